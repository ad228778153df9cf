"""`gaugediff train`: data, fit, tune, sample, judge."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from gaugediff.analysis.run import Run
from gaugediff.experiment.commands import parts
from gaugediff.experiment.commands.fitting import Stage, joined, stages_of
from gaugediff.experiment.commands.session import Session, probe_of, session_of
from gaugediff.experiment.commands.settle import Settled, settle
from gaugediff.experiment.commands.stored import as_it_began
from gaugediff.experiment.commands.tuning import tuned
from gaugediff.experiment.config.schema import Train
from gaugediff.experiment.console import Terminated
from gaugediff.experiment.runs.assessment import conclude
from gaugediff.experiment.runs.callbacks import BIN_NAMES, TIME_BINS
from gaugediff.experiment.runs.dashboards import log_result
from gaugediff.experiment.runs.directory import SAMPLES, Job
from gaugediff.experiment.runs.metrics import MetricsFile
from gaugediff.experiment.runs.sampling import Sampling
from gaugediff.ranks import Ranks
from gaugediff.storage.checkpoint import Checkpoint


def train(settings: Train | Settled[Train], directory: Path | Job) -> Run | None:
    """Train and evaluate in `directory`, going on from its checkpoint. The first rank gets the result."""
    job = directory if isinstance(directory, Job) else Job(directory)
    settled = as_it_began(settle(settings), job.directory)
    probe = probe_of(settled, job)
    main, *_ = stages = stages_of(settled)
    with session_of(stages, job, probe) as session:
        try:
            for stage in stages:
                if not stage.is_finished(session.directory):
                    stage.fit(session)
        except Terminated:
            if session.is_first:  # Lightning would kill the first rank on seeing another one fail
                raise
            return None
        checkpoint = joined(stages, session)
        checkpoint.load_into(main.module.model.network)
        model, directory = main.module.model.to(session.device).eval(), session.directory
        settled = tuned(stages, session, checkpoint.step)
        sampling = parts.draw_samples(settled, model, directory, directory / SAMPLES, Ranks.of_group())
        return _judge(main, settled, sampling, checkpoint, session) if session.is_first else None


def _judge(
    main: Stage, settled: Settled[Train], sampling: Sampling, checkpoint: Checkpoint, session: Session
) -> Run:
    directory = session.directory
    run = parts.assess(settled, sampling, main.reference(), directory, directory / SAMPLES)
    run = _with_history(run, MetricsFile(directory), checkpoint)
    run, figures = conclude(run, main.settled.settings.objective.budget, directory)
    log_result(session.loggers, run, figures, checkpoint.step)
    return run


def _with_history(run: Run, metrics: MetricsFile, checkpoint: Checkpoint) -> Run:
    rows = [row for row in metrics.rows() if "loss" in row]
    last = rows[-max(1, len(rows) // 5) :]
    bins = {k: [float(row[name]) for row in last if name in row] for k, name in enumerate(BIN_NAMES)}
    filled = [k for k in bins if bins[k]]
    by_time = (np.array(filled) + 0.5) / TIME_BINS, np.array([np.mean(bins[k]) for k in filled])
    curves = {name: metrics.curve(name) for name in ("val/loss", "val/own_loss", "train/loss")}
    facts = {"training steps": checkpoint.step, "training seconds": round(checkpoint.seconds, 1)}
    return replace(
        run,
        loss={"training": metrics.curve("loss")},
        nats={name: curve for name, curve in curves.items() if len(curve[0])},
        loss_by_time=by_time if filled else None,
        facts={**run.facts, **facts},
    )

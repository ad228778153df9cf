"""Where a training run logs: always metrics.csv, and wandb or TensorBoard beside it."""

import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path

from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger, WandbLogger

from gaugediff.analysis.report import figures
from gaugediff.analysis.run import Run
from gaugediff.analysis.verdict import Verdict
from gaugediff.experiment.extras import require_extra
from gaugediff.experiment.rundir import CONFIG, run_id
from gaugediff.experiment.schema import Dashboard, Train
from gaugediff.problems import unknown


def check_dashboard(dashboard: Dashboard) -> None:
    if dashboard.name not in (names := ("csv", "tensorboard", "wandb")):
        raise unknown("logger", dashboard.name, names)
    if dashboard.mode not in (modes := ("offline", "online")):
        raise unknown("logger.mode", dashboard.mode, modes)
    if dashboard.name == "tensorboard":
        require_extra("tensorboard")


def _wandb(settings: Train, directory: Path, sweep: str | None) -> Logger:
    online = settings.logger.mode == "online"
    os.environ.setdefault("WANDB_ERROR_REPORTING", "false")
    import wandb

    run = wandb.init(
        name=f"{sweep}/{directory.name}" if sweep else directory.name,
        dir=directory,
        id=run_id(directory),
        project=settings.logger.project,
        entity=settings.logger.entity,
        group=sweep,
        mode="online" if online else "offline",
        resume="allow" if online else None,
        config=asdict(settings),
        settings=wandb.Settings(console="off", silent=not online, x_disable_stats=not online),
    )
    return WandbLogger(experiment=run)


@contextmanager
def open_loggers(settings: Train, directory: Path, sweep: str | None, step: int) -> Iterator[list[Logger]]:
    """The loggers of one job that starts at `step`, CSV first."""
    (directory / "metrics.csv").unlink(missing_ok=True)  # the checkpoint's history refills it
    loggers: list[Logger] = [CSVLogger(directory, name="", version="", flush_logs_every_n_steps=1)]
    if settings.logger.name == "tensorboard":
        options = {"default_hp_metric": False, "purge_step": step + 1 if step else None, "flush_secs": 5}
        loggers.append(TensorBoardLogger(directory, name="", version="tensorboard", **options))  # type: ignore[arg-type]
        config = (directory / CONFIG).read_text(encoding="utf-8")
        loggers[-1].experiment.add_text("config", _verbatim(config))  # type: ignore[attr-defined]
    if settings.logger.name == "wandb":
        loggers.append(_wandb(settings, directory, sweep))
    try:
        yield loggers
    finally:
        if isinstance(loggers[-1], WandbLogger):  # or the next job of this process would log into this run
            loggers[-1].experiment.finish(exit_code=int(sys.exc_info()[0] is not None))


def _verbatim(text: str) -> str:
    return "\n".join(f"    {line}" for line in text.splitlines())


def metrics_of(verdict: Verdict, prefix: str) -> dict[str, float]:
    metrics = {f"{prefix}/worst_bias": verdict.worst_bias}
    for name, row in verdict.observables.items():
        values = {"mean": row.mean, "reference": row.target.mean, "bias": row.bias}
        metrics |= {f"{prefix}/{name}/{key}": value for key, value in values.items()}
    return metrics


def log_result(loggers: Sequence[Logger], run: Run, step: int) -> None:
    """The final numbers, the verdict and the report's figures."""
    metrics = metrics_of(run.verdict, "final")
    metrics |= {"final/staples": run.cost.staples, "final/objective": run.facts["objective"]}
    for logger in loggers:
        logger.log_metrics(metrics, step)
        if isinstance(logger, WandbLogger):
            heading, *rows = run.verdict.rows()
            logger.log_table("verdict", columns=heading, data=rows, step=step)
            logger.experiment.summary["sentence"] = run.verdict.sentence
            for name, figure in figures(run).items():
                logger.log_image(f"figures/{name}", [figure], step)
        if isinstance(logger, TensorBoardLogger):
            text = f"{run.verdict.table()}\n{run.verdict.sentence}"
            logger.experiment.add_text("verdict", _verbatim(text), step)
            for name, figure in figures(run).items():
                logger.experiment.add_figure(f"figures/{name}", figure, step)

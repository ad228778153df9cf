"""`gaugediff sample`."""

from dataclasses import replace
from pathlib import Path

from gaugediff.analysis.run import Run
from gaugediff.experiment.commands import parts
from gaugediff.experiment.commands.settle import Settled, settle
from gaugediff.experiment.commands.stored import config_of, stored_form
from gaugediff.experiment.config.schema import Sample
from gaugediff.experiment.runs.assessment import conclude
from gaugediff.experiment.runs.directory import Job, claim, is_started
from gaugediff.storage.atomic import prepare_target


def sample(settings: Sample | Settled[Sample], directory: Path | str | Job) -> Run:
    """Sample from a checkpoint into `settings.out`, and report in `directory`."""
    job, settled = directory if isinstance(directory, Job) else Job(Path(directory)), settle(settings)
    settings, theory = settled.settings, settled.theory
    assert settled.checkpoint is not None
    parts.check_evaluation(settled, theory)
    monte_carlo = parts.monte_carlo_of(settled, theory)
    checkpoint = replace(settled.checkpoint, network=settings.model or settled.checkpoint.network)
    network = parts.own_network(settings.model, theory) if "_target_" in settings.model else None
    model = checkpoint.model(settled.backend, settings.lattice, network).at(settings.beta)
    parts.check_model(settled, model)
    out = Path(settings.out or job.directory / "samples.h5")
    if settings.out and not is_started(job.directory):
        prepare_target(out, settings.overwrite)
    inputs = {**settled.code, **settled.files}
    with claim(job, config_of(settings), stored_form(job.directory, settings), inputs):
        sampling = parts.draw_samples(settled, model, job.directory, out)
        run = parts.assess(settled, sampling, parts.reference_of(settled, monte_carlo), job.directory, out)
        config = {**run.config, "model": checkpoint.network, "schedule": checkpoint.schedule}
        return conclude(replace(run, config=config), settings.objective.budget, job.directory)[0]

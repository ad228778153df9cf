"""`gaugediff sample`."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from gaugediff.analysis.run import Run
from gaugediff.experiment.commands import parts
from gaugediff.experiment.commands.settle import backend_of, settle
from gaugediff.experiment.config.schema import Sample
from gaugediff.experiment.runs.assessment import conclude
from gaugediff.experiment.runs.directory import Job, claim, is_started
from gaugediff.storage.atomic import prepare_target
from gaugediff.storage.checkpoint import Checkpoint


def sample(settings: Sample, directory: Path | str | Job) -> Run:
    """Sample from a checkpoint into `settings.out`, and report in `directory`."""
    job = directory if isinstance(directory, Job) else Job(Path(directory))
    code, files = settle(settings)
    checkpoint = Checkpoint.read(settings.checkpoint)
    theory = checkpoint.theory_on(settings.lattice).at(settings.beta)
    parts.check_evaluation(settings, theory)
    checkpoint = replace(checkpoint, network=settings.model or checkpoint.network)
    network = parts.own_network(settings.model, theory) if "_target_" in settings.model else None
    model = checkpoint.model(backend_of(settings), settings.lattice, network).at(settings.beta)
    out = Path(settings.out or job.directory / "samples.h5")
    if settings.out and not is_started(job.directory):
        prepare_target(out, settings.overwrite)
    stored = parts.stored_form(job.directory, settings)
    with claim(job, parts.config_of(settings), stored, code | files):
        reference = partial(parts.reference_of, settings, parts.monte_carlo_of(settings, theory, code))
        run = parts.evaluate(settings, model, reference, job.directory, out)
        assert run is not None
        config = {**run.config, "model": checkpoint.network, "schedule": checkpoint.schedule}
        return conclude(replace(run, config=config), settings.objective.budget, job.directory)[0]

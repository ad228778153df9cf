"""`gaugediff generate`."""

from collections.abc import Sequence
from dataclasses import asdict

from gaugediff.experiment.commands.parts import monte_carlo_of
from gaugediff.experiment.commands.settle import backend_of, settle, theory_of
from gaugediff.experiment.config.schema import Generate
from gaugediff.experiment.runs.memory import require_memory
from gaugediff.experiment.runs.provenance import provenance
from gaugediff.physics.theory import KEYS
from gaugediff.storage.atomic import prepare_target
from gaugediff.storage.hdf5 import Ensemble


def generate(settings: Generate, command: Sequence[str] = ()) -> Ensemble:
    """Write `settings.out`, going on from an interrupted run with the same settings."""
    code, _ = settle(settings)
    theory, config = theory_of(settings), asdict(settings)
    require_memory(theory, backend_of(settings), chains=min(settings.chains, settings.samples))
    prepare_target(settings.out, settings.overwrite)
    attributes = {"config": config, "provenance": provenance(command)}
    # Without Wilson's action, so that a job from before that setting is still the same one.
    job = {key: value for key, value in config.items() if key not in KEYS or key in theory.to_dict()}
    monte_carlo_of(settings, theory, code).write(
        settings.out, "generate", settings.samples, {"generate": job}, attributes, settings.overwrite
    )
    return Ensemble(settings.out)

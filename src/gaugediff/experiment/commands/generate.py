"""`gaugediff generate`."""

from collections.abc import Sequence
from dataclasses import asdict

from gaugediff.experiment.commands.parts import monte_carlo_of
from gaugediff.experiment.commands.settle import Settled, settle
from gaugediff.experiment.config.schema import Generate
from gaugediff.experiment.runs.memory import require_memory
from gaugediff.experiment.runs.provenance import provenance
from gaugediff.physics.theory import KEYS
from gaugediff.storage.atomic import prepare_target
from gaugediff.storage.hdf5 import Ensemble


def generate(settings: Generate | Settled[Generate], command: Sequence[str] = ()) -> Ensemble:
    """Write `settings.out`, going on from an interrupted run with the same settings."""
    settled = settle(settings)
    settings, theory, config = settled.settings, settled.theory, asdict(settled.settings)
    require_memory(theory, settled.backend, chains=min(settings.chains, settings.samples))
    prepare_target(settings.out, settings.overwrite)
    attributes = {"config": config, "provenance": provenance(command)}
    # Without Wilson's action, so that a job from before that setting is still the same one.
    job = {key: value for key, value in config.items() if key not in KEYS or key in theory.to_dict()}
    monte_carlo_of(settled, theory).write(
        settings.out, "generate", settings.samples, {"generate": job}, attributes, settings.overwrite
    )
    return Ensemble(settings.out)

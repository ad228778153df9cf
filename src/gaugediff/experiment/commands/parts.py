"""From settled settings to the parts that the commands share."""

from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

from torch import nn

from gaugediff.analysis.finish.watch import Watch
from gaugediff.analysis.inspection import require_theory_of
from gaugediff.analysis.invariance import classes_in_theory
from gaugediff.analysis.run import Run
from gaugediff.diffusion.model import ScoreModel
from gaugediff.diffusion.own_sampler import build_sampler, is_own
from gaugediff.experiment.commands.settle import Settled
from gaugediff.experiment.runs.directory import stored_provenance
from gaugediff.experiment.runs.ensembles import MonteCarlo
from gaugediff.experiment.runs.finishing import copies_to_write
from gaugediff.experiment.runs.memory import bytes_of, require_memory
from gaugediff.experiment.runs.plugins import imported, imported_observables
from gaugediff.experiment.runs.sampling import NEEDS_WEIGHTS, Sampling
from gaugediff.fields.backend import Backend
from gaugediff.fields.lattice import Lattice
from gaugediff.fields.randomness import generator
from gaugediff.fields.rehearsal import rehearsed
from gaugediff.montecarlo.heatbath import fastest_algorithm
from gaugediff.networks.axes import classes_in, finer
from gaugediff.networks.interface import network_context
from gaugediff.physics.actions import kind_of
from gaugediff.physics.observables import Observables, observables_for, plaquettes_apart, try_observables
from gaugediff.physics.theory import Theory
from gaugediff.problems import InputError
from gaugediff.ranks import ALONE, Ranks
from gaugediff.registry import Part, call, is_foreign
from gaugediff.storage.partial import require_room
from gaugediff.storage.source import Source


def own_network(part: Part, theory: Theory) -> nn.Module:
    """The network that `_target_` names. It gets what it asks for of the `network_context`."""
    settings, label = imported("model", part), f"the network {part['_target_']}"
    network = call(settings.pop("_target_"), label, settings, **network_context(theory))
    if not isinstance(network, nn.Module):
        raise InputError(f"{label} is not a torch.nn.Module")
    return network


def sampling_parts(settled: Settled[Any]) -> tuple[Part, Part]:
    """The sampler and the corrector."""
    return imported("sampler", settled.settings.sampler), imported("corrector", settled.settings.corrector)


def observables_of(settled: Settled[Any], theory: Theory) -> Observables:
    return observables_for(theory, imported_observables(settled.settings.observables))


def monte_carlo_of(settled: Settled[Any], theory: Theory) -> MonteCarlo:
    """Making it checks the algorithm."""
    settings = settled.settings
    foreign = is_foreign("algorithm", settings.algorithm) or kind_of(theory.gauge_action["name"])
    hashes = sorted(settled.code.values()) if foreign else []
    return MonteCarlo(
        theory, settings.algorithm, settled.backend, settings.seed, settings.chains, hashes, settled.start
    )


def check_evaluation(settled: Settled[Any], theory: Theory) -> None:
    """Find now whatever would stop the evaluation later."""
    settings, backend, reference = settled.settings, settled.backend, settled.reference
    backend.resolve(theory.group)
    require_memory(theory, backend, chains=min(settings.chains, settings.test))
    build_sampler(*sampling_parts(settled))
    if settings.sampler.get("name") == "exact":
        theory.require_value("sampler=exact")
    elif settings.chain and not is_own("sampler", settings.sampler):
        raise InputError(NEEDS_WEIGHTS)
    if settings.flow and theory.lattice.dimension != 4:
        raise InputError("flow needs four dimensions")
    if settings.finish:
        theory.require_known("finish")
    if settings.finish == "auto":
        Watch(theory, settings.samples, settings.finish_limit)
    if settings.finish and settings.finish_with == "heatbath" and fastest_algorithm(theory)["name"] == "hmc":
        raise InputError(f"there is no heat bath for {theory}: take finish_with=hmc")
    if reference is not None:
        if reference.group != theory.group or reference.lattice.dimension != theory.lattice.dimension:
            raise InputError(
                f"the reference holds {reference.group} on {reference.lattice}, and the model is of {theory}"
            )
        require_theory_of(reference, theory.on(reference.lattice), backend)
    if settings.observables:
        standard, every = observables_for(theory), observables_of(settled, theory)
        further = {name: every[name] for name in every if name not in standard}
        rehearsed(partial(_try_observables, further, theory, backend), theory.lattice)


def _try_observables(names: Observables, theory: Theory, backend: Backend, lattice: Lattice) -> None:
    rng = generator(0, device=backend.device)
    try_observables(backend.haar(theory.group, lattice, 2, rng), names, theory.fermions, rng)


def check_model(settled: Settled[Any], model: ScoreModel) -> None:
    """Likewise, once there is a model."""
    build_sampler(*sampling_parts(settled)).require_model(model)
    sampling_of(settled, model).require_memory()
    if settled.settings.lag:
        model.require_noise("lag=true")


def _finish_of(settings: Any) -> Part:
    """HMC has the steps and the preconditioning of the run's chains, if those are of HMC too."""
    alike = settings.algorithm["name"] == settings.finish_with == "hmc"
    shared = {key: value for key, value in settings.algorithm.items() if key in ("steps", "hasenbusch")}
    winds = settings.finish == "auto" and settings.algorithm.get("winding")
    return {"name": settings.finish_with, **(shared if alike else {}), **({"winding": True} if winds else {})}


def sampling_of(settled: Settled[Any], model: ScoreModel, ranks: Ranks = ALONE) -> Sampling:
    settings = settled.settings
    return Sampling(
        model,
        *sampling_parts(settled),
        settings.samples,
        settings.sample_batch,
        settings.seed,
        finish=settings.finish,
        finish_with=_finish_of(settings),
        finish_limit=settings.finish_limit,
        chain=settings.chain,
        traced=settings.diagnostics,
        overwrite=settings.overwrite,
        ranks=ranks,
    )


def reference_of(settled: Settled[Any], monte_carlo: MonteCarlo) -> Source | None:
    if settled.reference is None and settled.settings.test and monte_carlo.theory.is_known:
        return monte_carlo.cached(settled.settings.cache, "test", settled.settings.test)
    return settled.reference


def _record(settled: Settled[Any], directory: Path) -> dict[str, Any]:
    return {"config": asdict(settled.settings), "provenance": stored_provenance(directory)["starts"][-1]}


def require_room_for_samples(settled: Settled[Any], directory: Path, out: Path) -> None:
    settings = settled.settings
    size = bytes_of(settled.theory, settled.backend, settings.samples)
    require_room(out, f"samples={settings.samples}", size * copies_to_write(out, settings.finish))
    if settings.finish or settings.chain:
        require_room(directory / "raw.h5", f"samples={settings.samples}", size)


def draw_samples(
    settled: Settled[Any], model: ScoreModel, directory: Path, out: Path, ranks: Ranks
) -> Sampling:
    """Every rank takes part, also in any correction."""
    sampling = sampling_of(settled, model, ranks)
    sampling.draw(directory, raw := sampling.raw_path(directory, out), partial(_record, settled, directory))
    if raw != out:
        sampling.correct(raw, out)
    return sampling


def assess(
    settled: Settled[Any], sampling: Sampling, reference: Source | None, directory: Path, out: Path
) -> Run:
    from gaugediff.experiment.runs.assessment import Assessment  # `generate` need not wait for matplotlib

    settings, theory = settled.settings, sampling.model.theory
    classes = finer(classes_in(sampling.model), classes_in_theory(theory))
    names = {**observables_of(settled, theory), **dict.fromkeys(plaquettes_apart(classes))}
    run = Assessment(sampling, names, reference, settings.flow, settings.lag).run(directory, out)
    return replace(run, **_record(settled, directory))

"""From settled settings to the parts that `train` and `sample` share."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from torch import nn

from gaugediff.analysis.run import Run
from gaugediff.diffusion.drawing import build_sampler
from gaugediff.diffusion.model import ScoreModel
from gaugediff.experiment.commands.settle import backend_of
from gaugediff.experiment.config.schema import SCHEMAS, Common, Evaluation, parse
from gaugediff.experiment.runs.assessment import Assessment
from gaugediff.experiment.runs.directory import is_started, stored_config, stored_provenance
from gaugediff.experiment.runs.ensembles import MonteCarlo
from gaugediff.experiment.runs.memory import require_memory
from gaugediff.experiment.runs.plugins import instantiate
from gaugediff.experiment.runs.sampling import Sampling
from gaugediff.montecarlo.chains import build_algorithm
from gaugediff.physics.observables import measure, standard_observables
from gaugediff.physics.theory import Theory
from gaugediff.problems import InputError
from gaugediff.registry import Part, call, is_foreign
from gaugediff.storage.hdf5 import Ensemble


def config_of(settings: Common) -> dict[str, Any]:
    return {"command": type(settings).__name__.lower(), **asdict(settings)}


def stored_settings(directory: Path) -> Any:
    config = stored_config(directory)
    config.pop("id", None)
    command = config.pop("command")
    if command == "train" and "val_every" not in config:  # it began without validation, and on all its data
        config["data"]["val"] = 0
    return parse(SCHEMAS[command], config)


def stored_form(directory: Path, settings: Common) -> dict[str, Any] | None:
    """The config of the run in `directory` as it compares with `settings`, whichever release wrote it."""
    if not is_started(directory):
        return None
    stored = config_of(stored_settings(directory))
    if "data" in stored and "data" in vars(settings) and "val_every" not in stored_config(directory):
        data = vars(settings)["data"]
        data.val = 0 if data.val is None and not settings.overwrite else data.val
        stored["data"]["val"] = data.val
        given = vars(settings)["logger"]
        stored["logger"] = given if given.items() <= stored["logger"].items() else stored["logger"]
    return stored


def own_network(part: Part, theory: Theory) -> nn.Module:
    """The network that `_target_` names. It gets `group` and `lattice` if it asks for them."""
    factory = instantiate("model", part, partial=True)
    label = f"the network {part['_target_']}"
    network = call(factory.func, label, factory.keywords, group=theory.group, lattice=theory.lattice)
    if not isinstance(network, nn.Module):
        raise InputError(f"{label} is not a torch.nn.Module")
    return network


def monte_carlo_of(settings: Common, theory: Theory, code: Mapping[str, str]) -> MonteCarlo:
    build_algorithm(theory, settings.algorithm)
    hashes = sorted(code.values()) if is_foreign("algorithm", settings.algorithm) else []
    return MonteCarlo(
        theory, settings.algorithm, backend_of(settings), settings.seed, settings.chains, hashes
    )


def check_evaluation(settings: Evaluation, theory: Theory) -> None:
    """Find now whatever would stop the evaluation later."""
    backend = backend_of(settings)
    backend.resolve(theory.group)
    batches = {"sample_batch": min(settings.sample_batch, settings.samples)}
    require_memory(theory, backend, **batches, chains=min(settings.chains, settings.test))
    build_sampler(settings.sampler, settings.corrector)
    if settings.chain and settings.sampler["name"] != "exact":
        raise InputError("chain=true needs weighted samples: add sampler=exact")
    if settings.flow and theory.lattice.dimension != 4:
        raise InputError("flow needs four dimensions")
    build_algorithm(theory, settings.algorithm)
    if settings.observables:
        measure(backend.unit(theory.group, theory.lattice, 1), settings.observables)


def sampling_of(settings: Evaluation, model: ScoreModel) -> Sampling:
    return Sampling(
        model,
        settings.sampler,
        settings.corrector,
        settings.samples,
        settings.sample_batch,
        settings.seed,
        finish=settings.finish,
        chain=settings.chain,
        traced=settings.diagnostics,
        overwrite=settings.overwrite,
    )


def observables_of(settings: Evaluation, theory: Theory) -> list[str]:
    return list(dict.fromkeys([*standard_observables(theory.lattice), *settings.observables]))


def reference_of(settings: Evaluation, monte_carlo: MonteCarlo) -> Ensemble | None:
    return monte_carlo.cached(settings.cache, "test", settings.test) if settings.test else None


def evaluate(
    settings: Evaluation,
    model: ScoreModel,
    monte_carlo: MonteCarlo,
    directory: Path,
    out: Path,
    judge: bool = True,
) -> Run | None:
    """Every rank samples. The one that is to `judge` goes on to measure."""
    sampling, start = sampling_of(settings, model), stored_provenance(directory)["starts"][-1]
    raw = directory / "raw.h5" if settings.finish or settings.chain else out
    sampling.draw(directory, raw, {"config": asdict(settings), "provenance": start})
    if not judge:
        return None
    names, reference = observables_of(settings, model.theory), reference_of(settings, monte_carlo)
    run = Assessment(sampling, names, reference, settings.flow, settings.lag).run(directory, raw, out)
    return replace(run, config=asdict(settings), provenance=start)

"""From settled settings to the parts that `train` and `sample` share."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from torch import nn

from gaugediff.analysis.inspection import require_theory_of
from gaugediff.analysis.run import Run
from gaugediff.diffusion.drawing import build_sampler
from gaugediff.diffusion.model import ScoreModel, network_context
from gaugediff.experiment.commands.settle import PLAIN_THEORY, backend_of
from gaugediff.experiment.config.schema import SCHEMAS, Common, Evaluation, parse
from gaugediff.experiment.runs.assessment import Assessment
from gaugediff.experiment.runs.directory import is_started, stored_config, stored_provenance
from gaugediff.experiment.runs.ensembles import MonteCarlo
from gaugediff.experiment.runs.memory import require_memory
from gaugediff.experiment.runs.plugins import instantiate
from gaugediff.experiment.runs.sampling import Sampling
from gaugediff.experiment.runs.userdata import open_files
from gaugediff.fields.backend import Backend
from gaugediff.fields.randomness import generator
from gaugediff.montecarlo.chains import build_algorithm
from gaugediff.physics.actions import kind_of
from gaugediff.physics.observables import judged_observables, measure
from gaugediff.physics.theory import Theory
from gaugediff.problems import InputError
from gaugediff.registry import Part, call, is_foreign
from gaugediff.storage.source import Source


def config_of(settings: Common) -> dict[str, Any]:
    return {"command": type(settings).__name__.lower(), **asdict(settings)}


def stored_settings(directory: Path) -> Any:
    config = stored_config(directory)
    config.pop("id", None)
    command = config.pop("command")
    if command == "train" and "val_every" not in config:  # it began without validation, and on all its data
        config["data"]["val"] = 0
    return parse(SCHEMAS[command], (PLAIN_THEORY if command == "train" else {}) | config)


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
    """The network that `_target_` names. It gets what it asks for of the `network_context`."""
    factory = instantiate("model", part, partial=True)
    label = f"the network {part['_target_']}"
    network = call(factory.func, label, factory.keywords, **network_context(theory))
    if not isinstance(network, nn.Module):
        raise InputError(f"{label} is not a torch.nn.Module")
    return network


def monte_carlo_of(settings: Common, theory: Theory, code: Mapping[str, str]) -> MonteCarlo:
    if theory.is_known:
        build_algorithm(theory, settings.algorithm)
    foreign = is_foreign("algorithm", settings.algorithm) or kind_of(theory.gauge_action["name"])
    hashes = sorted(code.values()) if foreign else []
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
    if settings.sampler["name"] == "exact":
        theory.require_value("sampler=exact")
    if settings.finish:
        theory.require_known("finish")
    if theory.is_known:
        build_algorithm(theory, settings.algorithm)
    if settings.reference is not None:
        _check_reference(settings.reference, theory, backend)
    if settings.observables:
        measure(
            backend.haar(theory.group, theory.lattice, 1, generator(0, device=backend.device)),
            settings.observables,
            theory.fermions,
        )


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
    return judged_observables(theory.group, theory.lattice, settings.observables, theory.fermions)


def _check_reference(path: str, theory: Theory, backend: Backend) -> None:
    source = open_files(path, None, theory.group)
    if source.group != theory.group or source.lattice.dimension != theory.lattice.dimension:
        raise InputError(
            f"the reference holds {source.group} on {source.lattice}, and the model is of {theory}"
        )
    require_theory_of(source, theory.on(source.lattice), backend)


def reference_of(settings: Evaluation, monte_carlo: MonteCarlo) -> Source | None:
    if settings.reference is not None:
        return open_files(settings.reference, None, monte_carlo.theory.group)
    if settings.test and monte_carlo.theory.is_known:
        return monte_carlo.cached(settings.cache, "test", settings.test)
    return None


def evaluate(
    settings: Evaluation,
    model: ScoreModel,
    reference: Callable[[], Source | None],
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
    names = observables_of(settings, model.theory)
    run = Assessment(sampling, names, reference(), settings.flow, settings.lag).run(directory, raw, out)
    return replace(run, config=asdict(settings), provenance=start)

"""The fine theory of `refine`, and its finish, where the settings leave them open."""

import warnings
from typing import Any

from gaugediff.analysis.inspection import apparent_beta
from gaugediff.experiment.commands import adoption
from gaugediff.experiment.config.schema import Refine
from gaugediff.experiment.console import say
from gaugediff.fields.backend import Backend
from gaugediff.functions import is_chosen
from gaugediff.montecarlo.algorithms import of_chains
from gaugediff.montecarlo.heatbath import fastest_algorithm
from gaugediff.multiscale.blocking import doubled
from gaugediff.physics.actions import UNKNOWN, canonical_action
from gaugediff.physics.spacing import halving_beta
from gaugediff.physics.theory import Theory
from gaugediff.problems import InputError
from gaugediff.storage.checkpoint import Checkpoint
from gaugediff.storage.source import Source
from gaugediff.storage.statements import HEADER, doubt_of_beta


def coarse_theory(source: Source, fine: Theory) -> Theory | None:
    """If the files state a beta, and no other action than the fine one. With fermions no size follows."""
    if not fine.is_known or fine.fermions or "fermions" in source.dynamics or doubt_of_beta(source):
        return None
    is_alike = source.dynamics.get("action", adoption.PLAIN_THEORY["action"]) == fine.gauge_action
    return fine.on(source.lattice).at(source.beta) if is_alike else None


def apparent_theory(source: Source, fine: Theory, backend: Backend) -> tuple[Theory, float] | None:
    """For files that state nothing, and the error of its beta, if they are of Wilson's action too."""
    if source.beta is not None or source.dynamics or not (fine.is_wilson and fine.beta):
        return None
    beta, error = apparent_beta(source, coarse := fine.on(source.lattice), backend)
    if beta > 0:  # the error is right only for a theory close to that of the links
        beta, error = apparent_beta(source, coarse.at(beta), backend)
    return (coarse.at(beta), error) if 0 < 10 * error < beta else None


def _proposed_beta(source: Source, fine: Theory, backend: Backend) -> float:
    """A beta that only the links suggest is told, and not taken."""
    if (coarse := coarse_theory(source, fine)) and (beta := halving_beta(coarse)):
        say(f"note: taking beta={beta:g}, which halves the lattice spacing of beta = {coarse.beta:g}")
        return beta
    hint, seen = "", apparent_theory(source, fine, backend)
    if seen and (beta := halving_beta(seen[0])):
        hint = f": the links look like beta = {seen[0].beta:.2f} +- {seen[1]:.2f}, for which it is {beta:g}"
    raise InputError(f"beta must be given for the fine lattice, as in beta=...{hint}")


def _theory(draft: Refine, source: Source, beta: float | None) -> Theory:
    action = canonical_action(draft.action)
    return Theory(source.group, doubled(source.lattice), beta, action, draft.fermions)


def _model_theory(draft: Refine, source: Source, checkpoint: Checkpoint) -> Theory:
    trained = checkpoint.theory_on()
    if (trained.group, trained.lattice.dimension) != (source.group, source.lattice.dimension):
        raise InputError(f"the files hold {source.group} on {source.lattice}, and the model is of {trained}")
    theory = trained.on(doubled(source.lattice)).at(draft.beta)
    adoption.adopt_dynamics(draft, checkpoint)
    if _theory(draft, source, theory.to_dict()["beta"]) != theory:
        raise InputError(f"the model is of {trained}: drop action and fermions")
    return theory


def _stated_theory(draft: Refine, source: Source, backend: Backend) -> Theory:
    beta, quarks = draft.beta, dict(draft.fermions)
    is_foreign = source.dynamics.get("action") == UNKNOWN or "description" in source.attributes.get(
        HEADER, {}
    )
    if is_foreign and not is_chosen(draft.action):
        raise InputError("the files are of an action that gaugediff does not know: give action=...")
    adoption.adopt_theory(draft, source)
    if draft.action.get("name") == UNKNOWN["name"]:
        return _theory(draft, source, beta)
    theory = _theory(draft, source, 1.0 if beta is None else beta)
    if theory.fermions and "kappa" not in quarks:
        warnings.warn(
            f"keeping the files' {theory.fermions}, which is another quark mass on the fine lattice: give "
            "fermions.kappa",
            stacklevel=1,
        )
    return theory.at(_proposed_beta(source, theory, backend)) if beta is None else theory


def settle_theory(draft: Refine, source: Source, checkpoint: Checkpoint | None, backend: Backend) -> Theory:
    """The draft gets its canonical spelling, and keeps the coarse lattice."""
    if source.lattice.dimension < 2:
        raise InputError("a matrix model has no finer lattice")
    adoption.adopt_files(draft, source)
    theory = (
        _model_theory(draft, source, checkpoint) if checkpoint else _stated_theory(draft, source, backend)
    )
    stated: dict[str, Any] = adoption.PLAIN_THEORY | theory.to_dict()
    draft.beta, draft.action, draft.fermions = (
        stated["beta"],
        dict(stated["action"]),
        dict(stated["fermions"]),
    )
    return theory


def settle_finish(draft: Refine, theory: Theory) -> None:
    if draft.finish:
        theory.require_known("the finish", "give action=..., or finish=0")
    named = draft.algorithm.get("name", draft.finish_with)
    if draft.finish_with not in (None, named):
        raise InputError("give either algorithm or finish_with")
    default = fastest_algorithm(theory) if theory.is_known and named is None else {"name": named or "hmc"}
    draft.algorithm = default | draft.algorithm
    for key in of_chains(draft.algorithm):
        raise InputError(f"algorithm.{key} is for generate: the number of updates is finish=...")


def batch_for(theory: Theory) -> int:
    """Small configurations fill the lanes side by side, and large ones with their tiles."""
    links = theory.lattice.links
    return 32 if links <= 1 << 14 else max(1, min(4, (1 << 18) // links))

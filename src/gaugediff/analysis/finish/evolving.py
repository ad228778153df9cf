"""Exact updates of configurations that are in memory: a given number, or until nothing drifts."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import torch

from gaugediff.analysis.finish.convergence import convergence
from gaugediff.analysis.finish.watch import LIMIT, Look, Watch, joined
from gaugediff.arrays import takes_arrays
from gaugediff.fields.backend import Backend
from gaugediff.fields.field import Field
from gaugediff.fields.randomness import chosen_seed, generator
from gaugediff.montecarlo.algorithms import build_update, digest_of, of_chains
from gaugediff.montecarlo.evolution import Evolution, in_sequence, run_updates, side_by_side, tune
from gaugediff.montecarlo.heatbath import fastest_algorithm
from gaugediff.montecarlo.hmc import require_group
from gaugediff.physics.observables import ObservableChoice, Observables, chosen_observables, components
from gaugediff.physics.theory import Theory, require_theory
from gaugediff.problems import InputError, require_count
from gaugediff.registry import Choice, as_part


def observer(
    watch: Watch, begun: int, due: Sequence[int], seen: dict[int, list[Look]]
) -> Callable[..., None]:
    """For `run_updates` on links that have had `begun` updates. It adds the looks that are due to `seen`."""

    def observe(updates: int, links: Field) -> None:
        if (total := begun + updates) in due:
            seen.setdefault(total, []).append(watch.look(links, total))

    return observe


def _emptying(pieces: list[Field]) -> Iterator[Field]:
    """So that each is freed once it has been updated."""
    while pieces:
        yield pieces.pop(0)


def converge(
    algorithm: Any,
    watch: Watch,
    backend: Backend,
    start: Iterable[Field],
    rng: torch.Generator,
    own: Observables,
) -> Evolution:
    """Round after round, until the finish is done or has reached its limit."""
    theory, looks, done, pieces = watch.theory, dict[int, Look](), None, start
    for due in watch.rounds:
        begun, seen, parts = done.updates if done else 0, dict[int, list[Look]](), list[Evolution]()
        for piece in pieces:
            is_watched = sum(len(part.links) for part in parts) < watch.rows
            observe = observer(watch, begun, due if is_watched else (), seen)
            parts.append(run_updates(algorithm, theory, piece, due[-1] - begun, rng, own, observe))
        done = side_by_side(parts) if done is None else in_sequence(done, side_by_side(parts))
        for updates in due:
            ours = joined(seen[updates])
            theirs = components({name: x[updates] for name, x in done.history.items()})
            added = {name: x.cpu().numpy()[:, None] for name, x in theirs.items() if name not in ours}
            looks[updates] = {name: x[: watch.rows] for name, x in (ours | added).items()}
        if (found := convergence(looks, theory.group, added)).is_done:
            break
        pieces = (backend.pack(piece, theory.group) for piece in backend.split(done.links))
    assert done is not None
    return replace(done, convergence=found)


@takes_arrays
def evolve(
    theory: Theory,
    links: Any,
    updates: int | Literal["auto"],
    *,
    algorithm: Choice | None = None,
    observables: ObservableChoice = (),
    seed: int | None = None,
    backend: str = "auto",
    tuning: Mapping[str, Any] | None = None,
    limit: int = LIMIT,
) -> Evolution:
    """Run exact Monte Carlo updates on each configuration: exactly `updates`, or until nothing drifts.

    HMC first tunes its step, and with fermions its preconditioning, in 50 trajectories on copies of a few
    configurations. Those change neither the links nor their history.

    Args:
        theory: Whose distribution the updates keep.
        links: (B, *L, D, N, N), a model's samples, or the result of an earlier call. They are not changed.
        updates: How many to run. With "auto", the result's `convergence` says what was seen.
        algorithm: As for `generate`. By default it is the heat bath, if the theory has one, and else HMC.
        observables: What to measure at the start and after every update, as for `measure`. "auto" watches
            them besides its own.
        seed: Together with the links it decides the random numbers, so a continuation may keep it.
        backend: "auto", "numba", "emulated" or "torch".
        tuning: The `tuning` of an earlier result, which is then not repeated.
        limit: The most updates that "auto" runs. It warns if they were too few.
    """
    require_theory(theory)
    weights, links = getattr(links, "log_weights", None), getattr(links, "links", links)
    theory.require_fit(links)
    is_auto, names = isinstance(updates, str) and updates == "auto", chosen_observables(observables)
    count = limit if is_auto else require_count('updates, unless "auto",', updates, least=0)
    theory.require_known("evolve")
    settings = fastest_algorithm(theory) if algorithm is None else as_part(algorithm)
    for key in of_chains(settings):
        raise InputError(
            f"algorithm.{key} is for generate: evolve runs the given updates from the given links"
        )
    updater, chosen = build_update(theory, settings), Backend.of(links := links.detach(), backend)
    watch = Watch(theory, len(links), limit) if is_auto else None
    pieces = [chosen.pack(piece, theory.group) for piece in chosen.split(links)]
    for place in range(len(pieces)):
        require_group(pieces[place])
    seed, digest = chosen_seed(seed), digest_of(links)
    if tuning is not None:
        if not isinstance(tuning, Mapping) or tuning.keys() != updater.tuning.keys():
            raise InputError(f"tuning must be that of an earlier result of this algorithm, got {tuning!r}")
        updater.tuning = tuning
    elif count:
        tune(updater, theory, chosen, links, generator(seed, -1, "tuning", digest, device=links.device))
    rng = generator(seed, -1, "evolve", digest, device=links.device)
    if watch is None:
        done = side_by_side([run_updates(updater, theory, x, count, rng, names) for x in _emptying(pieces)])
    else:
        done = converge(updater, watch, chosen, _emptying(pieces), rng, names)
    if done.convergence and not done.convergence.is_done:
        warnings.warn(done.convergence.sentence, stacklevel=3)
    return replace(done, log_weights=weights)

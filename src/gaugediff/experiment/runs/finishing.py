"""Exact updates of an ensemble that need not fit in memory, batch by batch and resumably.

An automatic finish goes through all rows in each of its rounds. Beside its result it keeps the links after
the last round, and a record of all rounds.
"""

import io
import json
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gaugediff.analysis.finish.convergence import Convergence, convergence
from gaugediff.analysis.finish.evolving import converge
from gaugediff.analysis.finish.watch import LIMIT, Look, Watch, joined
from gaugediff.analysis.run import Cost, Finish
from gaugediff.experiment.console import progress
from gaugediff.experiment.runs.directory import EARLIER, ROUNDS
from gaugediff.fields.backend import Backend
from gaugediff.fields.cost import count_staples
from gaugediff.fields.field import Field
from gaugediff.fields.randomness import generator
from gaugediff.montecarlo.algorithms import build_update
from gaugediff.montecarlo.evolution import Evolution, run_updates, tune
from gaugediff.physics.theory import Theory
from gaugediff.problems import InputError
from gaugediff.ranks import ALONE, Ranks
from gaugediff.registry import Part
from gaugediff.storage.atomic import atomic_path
from gaugediff.storage.hdf5 import Ensemble
from gaugediff.storage.partial import EnsembleWriter

_SUMS = (
    "staples",
    "seconds",
    "acceptance",
    "watch_staples",
    "watch_seconds",
    "start_staples",
    "start_seconds",
)
_SAVE_EVERY = 2.0  # seconds: the state of a round grows with its rows
_RIVAL_CHAINS, _RIVAL_LINKS, _RIVAL_PATIENCE = 64, 1 << 20, 4


def is_done(path: Path, job: Mapping[str, Any]) -> bool:
    try:
        return path.exists() and Ensemble(path).attributes.get("job") == job
    except InputError:
        return False


def turns(ranks: Ranks, size: int, written: int, count: int) -> Iterator[list[range]]:
    """The rows of each rank's batch, turn by turn. In the last turn, some may have none."""
    for first in range(written, count, size * ranks.size):
        yield [range(count)[first + rank * size :][:size] for rank in range(ranks.size)]


def _beside(path: Path, suffix: str) -> Path:
    return Path(f"{path.expanduser().resolve()}{suffix}")


def copies_to_write(path: Path, updates: int | str) -> int:
    """How many times the ensemble's size the disk must take, beside what a stopped finish has left."""
    return 1 + (updates == "auto" and not _beside(path, EARLIER).exists())


def _tensors(looks: Mapping[int, list[Look]]) -> dict[int, dict[str, Tensor]]:
    return {n: {name: torch.from_numpy(x) for name, x in joined(parts).items()} for n, parts in looks.items()}


def _arrays(state: Mapping[str, Any]) -> dict[int, Look]:
    return {n: {name: x.numpy() for name, x in look.items()} for n, look in state.get("looks", {}).items()}


@dataclass(frozen=True)
class Target:
    """What the first rank reads and writes."""

    read: Callable[[range], Tensor]
    log_weights: np.ndarray | None
    path: Path
    job: Mapping[str, Any]
    attributes: Callable[[dict[str, Any]], Mapping[str, Any]]
    """Those of the result, from what the finish has to say."""
    overwrite: bool = False

    def past_rounds(self) -> list[dict[str, Any]]:
        with suppress(InputError, FileNotFoundError):
            stored = Ensemble(_beside(self.path, EARLIER)).attributes
            if stored["job"] == json.loads(json.dumps(self.job)):
                return torch.load(_beside(self.path, ROUNDS), weights_only=True)[: stored["rounds"]]
        return []

    def keep(self, writer: EnsembleWriter, rounds: list[dict[str, Any]]) -> None:
        """The record comes first, so that it is never behind the links."""
        torch.save(rounds, content := io.BytesIO())
        with atomic_path(_beside(self.path, ROUNDS), overwrite=True) as temporary:
            temporary.write_bytes(content.getbuffer())
        writer.finish({"job": self.job, "rounds": len(rounds)}, _beside(self.path, EARLIER))

    def tidy(self) -> None:
        for suffix in (EARLIER, ROUNDS):
            _beside(self.path, suffix).unlink(missing_ok=True)


@dataclass(frozen=True)
class Finishing:
    """`updates` of each of `count` configurations. The ranks take the batches in turn."""

    theory: Theory
    backend: Backend
    algorithm: Part
    updates: int | str
    count: int
    batch_size: int
    seed: int
    limit: int = LIMIT
    ranks: Ranks = ALONE
    stream: tuple[str, ...] = ("finish",)
    prepare: Callable[[Tensor, int], Field] | None = None
    """Makes the start from a batch that was read, and from the number of its first row."""

    @cached_property
    def watch(self) -> Watch | None:
        return Watch(self.theory, self.count, self.limit) if self.updates == "auto" else None

    def write(self, target: Target | None) -> None:
        """Every rank takes part, and the first one has the `target`."""
        plan = self.watch.rounds if self.watch else [[int(self.updates)]]
        past = target.past_rounds() if target else []
        for number in range(self.ranks.from_first(len(past)), len(plan)):
            begun = plan[number - 1][-1] if number else 0
            writer = self._writer(target, number) if target else None
            past.append(self._round(target, writer, begun, plan[number], past[0] if past else {}))
            is_last = True
            if target and writer:
                found = self._convergence(past)
                if is_last := found is None or found.is_done or number + 1 == len(plan):
                    writer.finish(target.attributes(self._summary(past, found)))
                    target.tidy()
                else:
                    target.keep(writer, past)
            if self.ranks.from_first(is_last):
                return

    def _writer(self, target: Target, number: int) -> EnsembleWriter:
        job = {**target.job, "round": number} if number else target.job
        shape = self.theory.group, self.theory.lattice, self.count
        weighted = target.log_weights is not None
        return EnsembleWriter(target.path, *shape, job, weighted, target.overwrite, self.backend.dtype)

    def _round(
        self,
        target: Target | None,
        writer: EnsembleWriter | None,
        begun: int,
        due: list[int],
        first: Mapping[str, Any],
    ) -> dict[str, Any]:
        """Returns the sums over its rows, its tuning and its looks. `first` is that of the first round."""
        ranks, state, read = self.ranks, dict[str, Any](), None
        if target and writer:
            state = dict.fromkeys(_SUMS, 0.0) | (writer.state or {})
            read = Ensemble(_beside(target.path, EARLIER)).read if begun else target.read
            if due[-1] and "tuning" not in state:
                state |= {"tuning": first["tuning"]} if begun else self._tuned(target)
        written, tuning = ranks.from_first((writer.written if writer else 0, state.get("tuning")))
        looks, saved = {n: [look] for n, look in _arrays(state).items()}, time.monotonic()
        label = f"updates {begun + 1} to {due[-1]}" if due[-1] else "writing"
        with progress(label, self.count, " configurations", initial=written, disable=not writer) as bar:
            for turn in turns(ranks, self.batch_size, written, self.count):
                links = ranks.dealt(lambda rank, turn=turn: read(turn[rank]))  # type: ignore[misc]
                own = self._batch(links, turn[ranks.rank].start, begun, due, tuning) if len(links) else None
                for result, rows in zip(ranks.collected(own), turn, strict=False):
                    if target and writer and result:
                        links, sums, seen = result
                        writer.append(links, None if target.log_weights is None else target.log_weights[rows])
                        state |= {key: state[key] + value * len(rows) for key, value in sums.items()}
                        looks |= {n: [*looks.get(n, ()), look] for n, look in seen.items()}
                        if not looks or time.monotonic() > saved + _SAVE_EVERY:
                            writer.save(state | {"looks": _tensors(looks)})
                            saved = time.monotonic()
                        bar.update(len(rows))
        return state | {"looks": _tensors(looks)}

    def _start(self, links: Tensor, first: int) -> Field:
        return self.prepare(links, first) if self.prepare else self.backend.pack(links, self.theory.group)

    def _tuned(self, target: Target) -> dict[str, Any]:
        """The tuning, and its cost for the whole run."""
        algorithm, rng = self._updater(None), generator(self.seed, "tuning", device=self.backend.device)
        rows = range(min(self.batch_size, self.count, 16))
        links = self._start(target.read(rows), 0).unpack() if algorithm.is_tunable else torch.empty(0)
        with count_staples() as cost:
            tune(algorithm, self.theory, self.backend, links, rng)
        return {"tuning": algorithm.tuning, "tuning_staples": cost.per_sample(self.theory.lattice, 1)}

    def _updater(self, tuning: Mapping[str, Any] | None) -> Any:
        algorithm = build_update(self.theory, self.algorithm)
        if tuning is not None:
            algorithm.tuning = tuning
        return algorithm

    def _batch(
        self, links: Tensor, first: int, begun: int, due: list[int], tuning: Any
    ) -> tuple[Tensor, dict[str, float], dict[int, Look]]:
        """The links, the costs for one of them, and the looks. Each batch has its own random stream."""
        theory, sums, seen = self.theory, dict.fromkeys(_SUMS, 0.0), dict[int, Look]()
        if not (due[-1] or self.prepare):
            return links, sums, seen

        def costed(kind: str, work: Callable[..., Any], *arguments: Any) -> Any:
            clock = time.perf_counter()
            with count_staples() as cost:
                result = work(*arguments)
            sums[f"{kind}_staples"] += cost.per_sample(theory.lattice, len(links))
            sums[f"{kind}_seconds"] += (time.perf_counter() - clock) / len(links)
            return result

        def observe(updates: int, field: Field) -> None:
            if self.watch and first < self.watch.rows and begun + updates in due:
                seen[begun + updates] = costed("watch", self.watch.look, field, begun + updates)

        def start() -> Field:
            return (
                self.backend.pack(links, theory.group)
                if begun
                else costed("start", self._start, links, first)
            )

        if not due[-1]:
            return start().unpack().cpu(), sums, seen
        rng = generator(self.seed, *self.stream, first, *[begun] * bool(begun), device=self.backend.device)
        done = run_updates(self._updater(tuning), theory, start(), due[-1] - begun, rng, {}, observe)
        return done.links.cpu(), sums | {key: getattr(done, key) for key in _SUMS[:3]}, seen

    def _convergence(self, rounds: list[dict[str, Any]]) -> Convergence | None:
        if self.watch is None:
            return None
        looks = {n: look for state in rounds for n, look in _arrays(state).items()}
        watched = {n: {name: x[: self.watch.rows] for name, x in look.items()} for n, look in looks.items()}
        return convergence(watched, self.theory.group)

    def _summary(self, rounds: list[dict[str, Any]], found: Convergence | None) -> dict[str, Any]:
        """The costs are for one configuration."""
        means = {key: sum(state[key] for state in rounds) / self.count for key in _SUMS}
        if found:
            lengths = np.diff([0, *found.looks[-len(rounds) :]])
            means["acceptance"] = np.average([x["acceptance"] for x in rounds], weights=lengths) / self.count
        tuned = {key: rounds[0][key] for key in ("tuning", "tuning_staples") if key in rounds[0]}
        facts = {"algorithm": self.algorithm["name"], "updates": found.updates if found else self.updates}
        return facts | means | tuned | ({"convergence": found.to_dict()} if found else {})

    def _rival(self, start: str, done: Mapping[str, Any]) -> Evolution:
        """The same finish of a few chains, with a limit that bounds the time that the report takes."""
        theory, backend = self.theory, self.backend
        assert self.watch is not None
        chains = max(self.watch.fewest, min(self.count, _RIVAL_CHAINS, _RIVAL_LINKS // theory.lattice.links))
        watch = Watch(theory, chains, min(self.limit, _RIVAL_PATIENCE * done["updates"]))
        rng = generator(self.seed, "rival", start, device=backend.device)
        links = backend.unit(theory.group, theory.lattice, chains)
        links = links.haar(rng) if start == "hot" else links
        return replace(
            converge(self._updater(done["tuning"]), watch, backend, [links], rng, {}), links=torch.empty(0)
        )

    def described(self, done: Mapping[str, Any], samples: Any, rivals: bool) -> Finish:
        """For a report, from the result's attribute `finish`."""
        cost, updates = Cost(done["staples"], done["seconds"]), done.get("updates", self.updates)
        finish = Finish(samples, updates, done["acceptance"], cost, self.algorithm["name"])
        if "convergence" not in done:
            return finish
        found = {}
        for start in progress("cold and hot starts", iterable=("cold", "hot"), delay=2) if rivals else ():
            try:
                found[start] = self._rival(start, done)
            except InputError as error:  # so far from equilibrium, the solver may fail
                warnings.warn(f"the report leaves out the {start} start: {error}", stacklevel=1)
        return replace(
            finish,
            convergence=Convergence.from_dict(done["convergence"]),
            watching=Cost(done["watch_staples"], done["watch_seconds"]),
            rivals=found,
        )

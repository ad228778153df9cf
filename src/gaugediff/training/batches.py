"""Batches of links whose order depends on a seed alone, so that a training resumes from one number."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from gaugediff.fields.randomness import generator
from gaugediff.fields.windows import Region, Window
from gaugediff.storage.source import BATCH_BYTES, Source

_VALIDATION_LINKS = 2**18
_VALIDATION_WINDOWS, _VALIDATION_REGIONS = 8, 4  # batches

Batch = Tensor | dict[str, Any]
"""Links, or a dict of `links` with their `beta`, or with what is `inside` a window or a `Region`."""


@dataclass(frozen=True)
class Reader:
    """Makes batches of an ensemble, which may be of its own `beta` or be seen through a `window`."""

    source: Source
    beta: float | None = None
    window: Window | None = None

    def __call__(self, rows: Sequence[int], *stream: Any) -> Batch:
        told: dict[str, Any] = {} if self.beta is None else {"beta": self.beta}
        if self.window is None:
            return {"links": self.source.read(rows), **told} if told else self.source.read(rows)
        # A large configuration gives many windows, and is dear to read.
        links = self.source.read(rows[: max(1, 4 * BATCH_BYTES // self.source.row_bytes)])
        return {
            "links": self.window.cut(links, len(rows), generator(*stream)),
            "inside": self.window.inside,
            **told,
        }


@dataclass(frozen=True, kw_only=True)
class RegionReader(Reader):
    """For a loss that cuts its own windows. A batch is one `region`, and says how to cut `count` of them."""

    window: Window
    region: Window
    count: int

    @property
    def steps(self) -> int:
        """In as many, the windows cover a region about once."""
        return max(1, self.region.part.sites // (self.count * self.window.part.sites))

    def __call__(self, rows: Sequence[int], *stream: Any) -> Batch:
        links = self.region.cut(self.source.read(rows[:1]), 1, generator(*stream))
        told = {} if self.beta is None else {"beta": self.beta}
        return {"links": links, "inside": Region(self.window, self.count, self.region.cuts, stream), **told}


def _shuffled(source: Source, rows: range, rng: torch.Generator) -> list[int]:
    """Weighted configurations are drawn with replacement, by their weights."""
    if source.log_weights is None:
        return (rows.start + torch.randperm(len(rows), generator=rng)).tolist()
    weights = torch.tensor(source.log_weights[rows.start : rows.stop]).softmax(0)
    return (rows.start + torch.multinomial(weights, len(rows), replacement=True, generator=rng)).tolist()


class Passes:
    """Passes over the first `count` configurations, each in a new order. Ranks take pieces in turn."""

    def __init__(
        self, reader: Reader, count: int, size: int, seed: int, rank: int = 0, ranks: int = 1
    ) -> None:
        self.reader, self.count, self.size, self.seed = reader, count, size, seed
        self.rank, self.ranks = rank, ranks
        self._orders: dict[int, list[int]] = {}

    def _order(self, index: int) -> list[int]:
        if index not in self._orders:
            self._orders = {
                index: _shuffled(self.reader.source, range(self.count), generator(self.seed, "order", index))
            }
        return self._orders[index]

    def rows(self, batch: int) -> list[int]:
        first = (batch * self.ranks + self.rank) * self.size
        places = (divmod(place, self.count) for place in range(first, first + self.size))
        return [self._order(index)[place] for index, place in places]

    def __getitem__(self, batch: int) -> Batch:
        return self.reader(self.rows(batch), self.seed, "windows", batch, self.rank)


class RegionPasses(Passes):
    """Each region comes for several steps in a row."""

    def __init__(self, reader: RegionReader, count: int, *order: int) -> None:
        super().__init__(reader, count, 1, *order)
        self._steps, self._held = reader.steps, dict[int, Batch]()

    def __getitem__(self, batch: int) -> Batch:
        if (number := batch // self._steps) not in self._held:
            self._held.clear()  # first, or two would be in memory
            self._held[number] = super().__getitem__(number)
        return self._held[number]


class TrainingBatches:
    """An iteration is an epoch, and goes on where the last one ended. The ensembles take turns.

    With `overfit`, a number or a share of an epoch's batches, only the first ones come, again and again.
    """

    def __init__(
        self, cycle: Sequence[Passes], position: int = 0, accumulated: int = 1, overfit: float = 0
    ) -> None:
        self.cycle, self.position, self.accumulated = cycle, position, accumulated
        self.period = min(len(self), overfit) if isinstance(overfit, int) else int(overfit * len(self))
        self.dataset = range(cycle[0].count)
        """Its length is where Lightning's search for a batch size ends."""

    def __len__(self) -> int:
        """Whole steps of the optimiser."""
        main = self.cycle[0]
        batches = main.count * len(self.cycle) / (self.cycle.count(main) * main.size * main.ranks)
        return math.ceil(batches / self.accumulated) * self.accumulated

    def __iter__(self) -> Iterator[Batch]:
        for _ in range(len(self)):
            position = self.position % self.period if self.period else self.position
            rounds, place = divmod(position, len(self.cycle))
            passes = self.cycle[place]
            self.position += 1
            yield passes[rounds * self.cycle.count(passes) + self.cycle[:place].count(passes)]

    def state_dict(self) -> dict[str, Any]:
        return {"position": self.position}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.position = state["position"]


class ValidationBatches:
    """The same on every rank, in a size that follows from the lattice, since noise is fixed by batch."""

    def __init__(self, parts: Sequence[tuple[Reader, range]]) -> None:
        self.batches: list[tuple[Reader, list[int]]] = []
        for reader, rows in parts:
            source, window = reader.source, reader.window
            plain = source.log_weights is None
            chosen = list(rows) if plain else _shuffled(source, rows, generator(0, "held out"))
            size = max(1, min(32, _VALIDATION_LINKS // (window.part if window else source.lattice).links))
            if isinstance(reader, RegionReader):
                chosen, size = chosen[:_VALIDATION_REGIONS], 1
            elif window is not None:
                chosen = [chosen[k % len(chosen)] for k in range(size * _VALIDATION_WINDOWS)]
            self.batches += [(reader, chosen[first : first + size]) for first in range(0, len(chosen), size)]

    def __len__(self) -> int:
        return len(self.batches)

    def __iter__(self) -> Iterator[Batch]:
        return (reader(rows, 0, "held-out windows", k) for k, (reader, rows) in enumerate(self.batches))

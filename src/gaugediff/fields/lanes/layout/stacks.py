"""The steps of a stack of layers, and where in its memory each one's fields and weights are."""

import math
from collections import Counter
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Literal, NamedTuple

import numpy as np
from torch import Tensor

from gaugediff.fields.devices import lasting
from gaugediff.fields.lanes.compiler.launch import Array
from gaugediff.fields.lanes.compiler.threads import threads
from gaugediff.fields.lanes.layout.arrays import carve, room
from gaugediff.fields.lanes.layout.targets import WARPS, by_target
from gaugediff.fields.lanes.layout.tasks import LAYER_CHUNK, tasks_in
from gaugediff.fields.lanes.layout.tiling import Tiling, tiled
from gaugediff.fields.lattice import halves

Stacks = tuple[tuple[int, ...], ...]
Kind = Literal["layer", "down", "up"]
_MOST_TURNS = 16  # each has calls of its own to prepare


class Step(NamedTuple):
    kind: Kind
    inputs: int
    outputs: int
    tiling: Tiling
    """Of its output."""
    place: Hashable
    """The name of its output's array."""
    chunks: int
    """A layer's tasks for one block."""

    @property
    def links(self) -> int:
        return self.tiling.tile.links


class Memory:
    """Named arrays of cells in one tensor."""

    def __init__(self, width: int) -> None:
        self.width, self.shapes = width, dict[Hashable, tuple[int, ...]]()

    def reserve(self, name: Hashable, *shape: int) -> None:
        """An array that serves several steps is as large as any needs. The last entry is a cell's size."""
        self.shapes[name] = tuple(map(max, self.shapes.get(name, shape), shape))

    @cached_property
    def room(self) -> int:
        return room(self.width, list(self.shapes.values()))

    def carved(self, memory: Tensor) -> dict[Hashable, Array]:
        return dict(zip(self.shapes, carve(memory, self.width, list(self.shapes.values())), strict=True))


@by_target
def _together(_: int, blocks: int, threads: int) -> int:
    """The next ones find their scratch space in the cache."""
    turns = [n for n in range(1, _MOST_TURNS + 1) if blocks % (n * threads) == 0]
    return blocks // max(turns, default=1)


@WARPS.replaces(_together)
def _together_in_warps(_: int, blocks: int, threads: int) -> int:
    return blocks


@dataclass(eq=False)
class Plan:
    """For `networks.operations.nested_layers`. `keep` is whether there will be a backward pass."""

    blocks: int
    inputs: int
    size: int
    width: int
    batch: int
    stacks: Stacks
    tiling: Tiling
    has_base: bool
    threads: int
    keep: bool = False

    def __post_init__(self) -> None:
        if len(self.stacks) % 2 == 0 or not all(counts and min(counts) > 0 for counts in self.stacks):
            raise ValueError(
                f"expected an odd number of stacks of positive channel counts, got {self.stacks}"
            )

    @cached_property
    def keeping(self) -> "Plan":
        return replace(self, keep=True)

    @cached_property
    def together(self) -> int:
        """The blocks that are worked on at one time."""
        return _together(self.width, self.blocks, self.threads)

    @property
    def turns(self) -> list[slice]:
        return [slice(first, first + self.together) for first in range(0, self.blocks, self.together)]

    def _walk(self) -> Iterator[tuple[Kind, int, Tiling]]:
        """Each step's kind, output channels and lattice."""
        tiling, channels, skips = self.tiling, self.inputs, []
        for k, counts in enumerate(self.stacks):
            if 0 < k <= len(self.stacks) // 2:
                if any(extent % 2 for extent in tiling.lattice.extents):
                    raise ValueError(f"lattice {tiling.lattice} cannot be halved")
                skips.append((channels, tiling))
                yield "down", channels, (tiling := tiled(halves(tiling.lattice)[0], 1))
            elif k:
                kept, tiling = skips.pop()
                if kept != channels:
                    raise ValueError(f"a skip of {kept} channels cannot take {channels}")
                yield "up", channels, tiling
            for channels in counts:
                yield "layer", channels, tiling

    @cached_property
    def steps(self) -> list[Step]:
        """The backward pass needs all their outputs. Without one, two arrays on each lattice take turns."""
        steps, done = list[Step](), Counter[Tiling]()
        for kind, outputs, tiling in self._walk():
            place = tiling, done[tiling] if self.keep else done[tiling] % 2
            inputs = steps[-1].outputs if steps else self.inputs
            chunks = tasks_in(self.width, tiling.tile.links, LAYER_CHUNK)
            steps.append(Step(kind, inputs, outputs, tiling, place, chunks))
            done[tiling] += 1
        return steps

    def _reserve_field(self, memory: Memory, name: Hashable, blocks: int, channels: int, step: Step) -> None:
        """Without the spare link, all channels would compete for the same sets of the cache."""
        memory.reserve(name, blocks, channels, step.links + 1, self.size)

    def staples_of(self, step: Step) -> Hashable:
        """Those of a layer's input. Unless they are kept, its output replaces them."""
        return ("staples", step.place) if self.keep else step.place

    @cached_property
    def forward(self) -> Memory:
        """The outputs but the last. A layer also has the factors that normalise it, and its mean input."""
        memory, blocks = Memory(self.width), self.blocks if self.keep else self.together
        for count, step in enumerate(self.steps, 1):
            if count < len(self.steps):
                self._reserve_field(memory, step.place, blocks, step.outputs, step)
            if step.kind == "layer":
                self._reserve_field(memory, self.staples_of(step), blocks, step.inputs, step)
                memory.reserve(("factors", step.place), blocks, step.outputs, step.links, 1)
                means = step.links if self.keep and not self.has_base else 0
                memory.reserve(("mean", step.place), blocks, means, self.size)
        return memory

    @cached_property
    def backward(self) -> Memory:
        """On each lattice, a gradient that each layer replaces, and the direction of the staples."""
        memory = Memory(self.width)
        for step in self.steps:
            channels = max(step.inputs, step.outputs)
            for which in range(2):
                self._reserve_field(memory, (step.tiling, which), self.together, channels, step)
        return memory

    @cached_property
    def _layers(self) -> dict[int, Step]:
        return {k: step for k, step in enumerate(self.steps) if step.kind == "layer"}

    @cached_property
    def staple_sums(self) -> float:
        return sum(step.inputs * step.links for step in self._layers.values()) / self.tiling.tile.links

    @cached_property
    def weight_count(self) -> int:
        return sum(step.inputs * step.outputs for step in self._layers.values()) * (4 + self.has_base)

    def _weights(self, by_task: bool) -> Memory:
        memory = Memory(self.width)
        for k, step in self._layers.items():
            rows = self.blocks * (step.chunks if by_task else 1)
            memory.reserve(k, rows, step.outputs, 4 + self.has_base, step.inputs, 1)
        return memory

    @cached_property
    def weights(self) -> Memory:
        """By the number of the step."""
        return self._weights(by_task=False)

    @cached_property
    def gradients(self) -> Memory:
        """Of the weights, with a row for each task."""
        return self._weights(by_task=True)

    def _sources(self, memory: Memory, lanes: np.ndarray) -> np.ndarray:
        """Each number's place in plain weights (rows, all weights), given the row of each lane."""
        parts, first = [], 0
        for rows, *shape in memory.shapes.values():
            starts = lanes.reshape(self.blocks, 1, -1).repeat(rows // self.blocks, 0) * self.weight_count
            parts.append((starts + first + np.arange(math.prod(shape))[:, None]).ravel())
            first += math.prod(shape)
        return np.concatenate(parts)

    @cached_property
    def weight_order(self) -> np.ndarray:
        """Takes plain weights to `weights`. Spare lanes repeat the last row."""
        lanes = np.arange(self.blocks * self.width).clip(max=self.batch - 1)
        return lasting(self._sources(self.weights, lanes))

    @cached_property
    def gradient_targets(self) -> np.ndarray:
        """The way back from `gradients`, to a row for each lane."""
        return self._sources(self.gradients, np.arange(self.blocks * self.width))


_plan = lru_cache(64)(Plan)


def plan_for(field: Tensor, batch: int, stacks: Stacks, tiling: Tiling, has_base: bool) -> Plan:
    blocks, inputs, _, size, width = field.shape
    return _plan(blocks, inputs, size, width, batch, stacks, tiling, has_base, threads())

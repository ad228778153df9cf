"""Fields of the numba backend: float32 (blocks, channels, links, 2 N^2, lanes)."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from gaugediff.fields.field import Factor, Field
from gaugediff.fields.group import SU
from gaugediff.fields.lanes import kernels, sweeps, tables, weighted
from gaugediff.fields.lanes.autograd import (
    Algebra,
    Direction,
    Dot,
    Pack,
    Product,
    Scale,
    Staples,
    Unpack,
    Weighted,
    adjoint,
    to_lanes,
)
from gaugediff.fields.lanes.launch import rows
from gaugediff.fields.lanes.stack import Stack
from gaugediff.fields.lattice import Lattice, staples_by_link


def _lane_count(batch: int, lattice: Lattice) -> int:
    """Sixteen, but one for a few large configurations, whose padding would cost more than it gains."""
    return 1 if batch <= 2 and lattice.links >= 1 << 16 else 16


def _refuse_gradients(*tensors: Tensor) -> None:
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
        raise NotImplementedError("this operation is differentiable on the torch backend only")


class LaneField(Field):
    @classmethod
    def pack(cls, links: Tensor) -> Self:
        lattice, n = Lattice.of(links), links.shape[-1]
        plain = torch.view_as_real(links.resolve_conj()).reshape(len(links), -1)
        data = Pack.run(plain, _lane_count(len(links), lattice), True)
        return cls(data.view(len(data), 1, lattice.links, 2 * n * n, -1), SU(n), lattice, len(links))

    def unpack(self) -> Tensor:
        n = self.group.n
        plain = self._from_lanes(self.data).view(self.batch, *self.lattice.link_shape, n, n, 2)
        return torch.view_as_complex(plain)

    @property
    def _width(self) -> int:
        return self.data.shape[-1]

    def _for_each(self, values: Tensor, *shape: int) -> Tensor:
        if values.shape != (self.batch, *shape):  # kernels check no bounds
            raise ValueError(f"expected values of shape {(self.batch, *shape)}, got {tuple(values.shape)}")
        return values

    def _from_lanes(self, packed: Tensor) -> Tensor:
        return Unpack.run(packed.reshape(len(packed), -1, self._width), self.batch)

    def _scaled(self, factor: Tensor) -> Self:
        return self._with(Scale.run(self.data, self._for_each(factor), True))

    def _factor(self, factor: Factor) -> np.ndarray:
        if not isinstance(factor, Tensor):
            factor = torch.from_numpy(np.full(self.batch, factor))
        _refuse_gradients(factor)
        return to_lanes(self._for_each(factor), self._width)

    def _sums(self) -> Tensor:
        return torch.from_numpy(np.zeros((self.data.shape[0], 1, self._width)))

    def _totals(self, sums: Tensor) -> Tensor:
        return torch.from_numpy(sums.numpy().ravel()[: self.batch])

    def _states(self, rng: torch.Generator, *count: int) -> Tensor:
        """The states of one generator per lane, or of `count` generators."""
        words = torch.randint(-(2**31), 2**31, (*count, self.batch, 4), generator=rng, dtype=torch.int32)
        lanes = words.numpy().take(np.arange(self.data.shape[0] * self._width), -2, mode="clip")
        blocks = lanes.reshape(*count, -1, self._width, 4).swapaxes(-1, -2).swapaxes(0, -3)
        return torch.from_numpy(blocks.copy())

    def _require_alike(self, *others: Any) -> None:
        shapes = {value.data.shape for value in (self, *others) if isinstance(value, Field)}
        if self.channels != 1 or len(shapes) > 1:  # kernels check no bounds
            raise ValueError(f"this operation takes single-channel fields of one shape, got {shapes}")

    def _run(self, kernel: Callable[..., None], out: Tensor, *arguments: Any) -> Tensor:
        """Call a kernel of single-channel fields that has no backward pass, and return `out`."""
        self._require_alike(*arguments)
        _refuse_gradients(*(value.data for value in arguments if isinstance(value, Field)))
        given = [rows(value.data) if isinstance(value, Field) else value for value in arguments]
        kernel(out.shape[0], rows(out) if out.ndim == 5 else out, *given)
        return out

    def _empty(self) -> Self:
        return self._with(self.data.new_empty(self.data.shape))

    def _make(self, kernel: Callable[..., None], *arguments: Any) -> Self:
        return self._with(self._run(kernel, self._empty().data, *arguments))

    def _with_broadcast(self, other: Self) -> Sequence[Tensor]:
        pair = self.data, other.data
        return pair if self.data.shape == other.data.shape else torch.broadcast_tensors(*pair)

    def product(self, other: Self, adjoint_left: bool = False, adjoint_right: bool = False) -> Self:
        return self._with(Product.run(*self._with_broadcast(other), adjoint_left, adjoint_right))

    def direction(self, target: Self, factor: Tensor) -> Self:
        if self.data.requires_grad or self.channels != 1 or self.data.shape != target.data.shape:
            return super().direction(target, factor)
        return self._with(Direction.run(target.data, self.data, self._for_each(factor)))

    def adjoint(self) -> Self:
        return self._with(adjoint(self.data))

    def algebra(self) -> Self:
        return self._with(Algebra.run(self.data))

    def traces(self) -> Tensor:
        diagonal = self.data.unflatten(3, (-1, 2))[:, :, :, :: self.group.n + 1]
        return torch.view_as_complex(self._from_lanes(diagonal.sum(3)).view(self.batch, -1, 2))

    def dot(self, other: Self) -> Tensor:
        return Dot.run(*self._with_broadcast(other), self.batch)

    def staples(self) -> Self:
        self._charge()
        return self._with(Staples.run(self.data, tables.plaquettes(self.lattice)))

    def _weighted(self, weights: Tensor, terms: int, *arguments: Any) -> Self:
        self._require_alike()
        _refuse_gradients(self.data)
        return self._with(Weighted.run(self.data, self._for_each(weights, terms), *arguments))

    def weighted_staples(self, weights: Tensor) -> Self:
        self._charge()
        return self._weighted(
            weights, 6, weighted.staples, weighted.staples_gradients, tables.plaquettes(self.lattice)
        )

    def quadratic(self, weights: Tensor) -> Self:
        return self._weighted(weights, 3, weighted.quadratic, weighted.quadratic_gradients)

    def layer(self, weights: Tensor, base: Self | None = None) -> Self:
        if weights.shape[2:] != (4 if base is None else 5, self.channels):
            raise ValueError(f"weights {tuple(weights.shape)} do not fit {self.channels} channels")
        return self.layers(weights.flatten(1), [weights.shape[1]], base)

    def layers(self, weights: Tensor, outputs: Sequence[int], base: Self | None = None) -> Self:
        channels, fixed = (self.channels, *outputs), None if base is None else base.data
        count = sum(map(math.prod, pairwise(channels))) * (4 if base is None else 5)
        single = (self.data.shape[0], 1, *self.data.shape[2:])
        if min(outputs, default=0) < 1 or (fixed is not None and fixed.shape != single):
            raise ValueError(f"expected positive channel counts and a base of one channel, got {channels}")
        self._charge(sum(channels[:-1]))
        return self._with(Stack.run(self.data, self._for_each(weights, count), fixed, channels, self.lattice))

    def plaquette_sum(self) -> Tensor:
        sums = self._run(kernels.plaquette_sum, self._sums(), self, tables.plaquettes(self.lattice))
        return self._totals(sums)

    def kick(self, factor: Factor, momentum: Self | None = None) -> Self:
        arguments = self, momentum or self, self._factor(factor), momentum is not None
        return self._with(self._run(kernels.kick, self.staples().data, *arguments))

    def move(self, step: Self, factor: Factor = 1.0) -> Self:
        return self._make(kernels.move, self, step, self._factor(factor))

    def leapfrog(self, momentum: Self, coupling: float, step: Factor, steps: int) -> tuple[Self, Self]:
        """In place, so that a block's links, momenta and staples stay in its thread's cache."""
        links, momentum = self.move(momentum, step / 2), self._with(momentum._copy())
        u, p, blocks = rows(links.data), rows(momentum.data), len(self.data)
        s, kick = rows(self._empty().data), self._factor(-coupling * step)
        staples = kernels.staples.bind(blocks, s, u, tables.plaquettes(self.lattice))
        whole, half = (
            kernels.kick_and_move.bind(blocks, u, p, s, kick, self._factor(x)) for x in (step, step / 2)
        )
        self._charge(steps)
        for advance in [whole] * (steps - 1) + [half]:
            staples()
            advance()
        return links, momentum

    def where(self, keep: Tensor, other: Self) -> Self:
        return self._make(kernels.choose, self, other, self._factor(keep))

    def distance_from_group(self) -> Tensor:
        return self._totals(self._run(kernels.distance_from_group, self._sums(), self))

    def project(self) -> Self:
        return self._make(kernels.project_group, self)

    def runge_kutta_stage(
        self, total: Self, step: Self, stage: Self, ahead: float, weight: float
    ) -> tuple[Self, Self]:
        sums, operands = self._empty(), (self, total, step, stage, float(ahead), float(weight))
        return self._make(kernels.runge_kutta_stage, sums, *operands), sums

    def reunitarise(self) -> Self:
        return self._make(kernels.orthonormalise, self)

    def noise(self, rng: torch.Generator, factor: Factor = 1.0) -> Self:
        return self._make(kernels.gaussian, self._states(rng), self._factor(factor))

    def random_walk(self, deviations: Tensor, rng: torch.Generator) -> tuple[Self, Self]:
        if not len(deviations):
            raise ValueError("a random walk needs at least one step")
        _refuse_gradients(deviations)
        total, factors = self._empty(), to_lanes(self._for_each(deviations.T, len(deviations)), self._width)
        states = self._states(rng, len(deviations))
        return self._make(kernels.random_walk, total, self, states, factors), total

    def haar(self, rng: torch.Generator) -> Self:
        return self._make(kernels.haar, self._states(rng))

    def _copy(self) -> Tensor:
        return self.data.clone(memory_format=torch.contiguous_format)

    def _scratch(self) -> Tensor:
        return self.data.new_empty(len(self.data), *self.data.shape[-2:])

    def subgroup_sweep(self, coupling: float, rng: torch.Generator | None) -> Self:
        self._charge()
        states = self._states(rng or torch.Generator())
        arguments = self._scratch(), states, staples_by_link(self.lattice), float(coupling), rng is not None
        return self._with(self._run(sweeps.subgroup_sweep, self._copy(), *arguments))

    def guided_move(self, drift: Self, noise: Self, stiffness: Tensor) -> tuple[Self, Self, Tensor]:
        self._charge()
        steps, log_jacobian = self._with(drift._copy()), self._sums()
        walk = staples_by_link(self.lattice), tables.sweep_order(self.lattice)
        arguments = steps, log_jacobian, self._scratch(), noise, self._factor(stiffness), *walk
        links = self._with(self._run(sweeps.guided_move, self._copy(), *arguments))
        return links, steps, self._totals(log_jacobian)

"""Fields of the numba backend: float32 (blocks, channels, links, 2 N^2, lanes)."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from gaugediff.fields.field import Factor, Field
from gaugediff.fields.group import SU
from gaugediff.fields.lanes import kernels, sweeps, tables
from gaugediff.fields.lanes.autograd import Algebra, Dot, Pack, Product, Staples, Unpack, adjoint, rows
from gaugediff.fields.lanes.layer import FusedLayer
from gaugediff.fields.lattice import Lattice, staples_by_link


def _lane_count(batch: int, lattice: Lattice) -> int:
    """Sixteen, but one for a few large configurations, whose padding would cost more than it gains."""
    return 1 if batch <= 2 and lattice.links >= 1 << 16 else 16


class LaneField(Field):
    @classmethod
    def pack(cls, links: Tensor) -> Self:
        lattice, n = Lattice.of(links), links.shape[-1]
        plain = torch.view_as_real(links.resolve_conj()).reshape(len(links), -1)
        data = Pack.apply(plain, _lane_count(len(links), lattice), True)
        return cls(data.view(len(data), 1, lattice.links, 2 * n * n, -1), SU(n), lattice, len(links))

    def unpack(self) -> Tensor:
        n = self.group.n
        plain = self._from_lanes(self.data).view(self.batch, *self.lattice.link_shape, n, n, 2)
        return torch.view_as_complex(plain)

    @property
    def _width(self) -> int:
        return self.data.shape[-1]

    def _to_lanes(self, values: Tensor) -> Tensor:
        """(B, ...) -> (blocks, ..., 1, lanes)."""
        if len(values) != self.batch:
            raise ValueError(f"expected one value for each of {self.batch} configurations, got {len(values)}")
        spare = -self.batch % self._width
        if spare:
            values = torch.cat([values, values[-1:].expand(spare, *values.shape[1:])])
        return values.unflatten(0, (-1, self._width)).movedim(1, -1).unsqueeze(-2).contiguous()

    def _from_lanes(self, packed: Tensor) -> Tensor:
        return Unpack.apply(packed.reshape(len(packed), -1, self._width), self.batch)

    def _spread(self, values: Tensor) -> Tensor:
        return self._to_lanes(values)[:, None, None]

    def _factor(self, factor: Factor) -> Tensor:
        if isinstance(factor, Tensor):
            return self._to_lanes(factor.float())
        return self.data.new_full((len(self.data), 1, self._width), factor)

    def _sums(self) -> Tensor:
        return self.data.new_zeros(len(self.data), 1, self._width, dtype=torch.float64)

    def _states(self, rng: torch.Generator) -> Tensor:
        """The states of one generator per lane."""
        words = torch.randint(-(2**31), 2**31, (self.batch, 4), generator=rng, dtype=torch.int32)
        return self._to_lanes(words).squeeze(-2)

    def _run(self, kernel: Callable[..., None], out: Tensor, *arguments: Any) -> Tensor:
        """Call a kernel of single-channel fields that has no backward pass, and return `out`."""
        shapes = {value.data.shape for value in (self, *arguments) if isinstance(value, Field)}
        if self.channels != 1 or len(shapes) > 1:  # kernels check no bounds
            raise ValueError(f"this operation takes single-channel fields of one shape, got {shapes}")
        given = [rows(value.data) if isinstance(value, Field) else value for value in arguments]
        if torch.is_grad_enabled() and any(
            isinstance(value, Tensor) and value.requires_grad for value in given
        ):
            raise NotImplementedError("this operation is differentiable on the torch backend only")
        kernel(len(out), rows(out) if out.ndim == 5 else out, *given)
        return out

    def _make(self, kernel: Callable[..., None], *arguments: Any) -> Self:
        return self._with(self._run(kernel, self.data.new_empty(self.data.shape), *arguments))

    def product(self, other: Self, adjoint_left: bool = False, adjoint_right: bool = False) -> Self:
        left, right = torch.broadcast_tensors(self.data, other.data)
        return self._with(Product.apply(left, right, adjoint_left, adjoint_right))

    def adjoint(self) -> Self:
        return self._with(adjoint(self.data))

    def algebra(self) -> Self:
        return self._with(Algebra.apply(self.data))

    def traces(self) -> Tensor:
        diagonal = self.data.unflatten(3, (-1, 2))[:, :, :, :: self.group.n + 1]
        return torch.view_as_complex(self._from_lanes(diagonal.sum(3)).view(self.batch, -1, 2))

    def dot(self, other: Self) -> Tensor:
        return Dot.apply(*torch.broadcast_tensors(self.data, other.data)).flatten()[: self.batch]

    def staples(self) -> Self:
        self._charge()
        return self._with(Staples.apply(self.data, tables.plaquettes(self.lattice)))

    def layer(self, weights: Tensor, base: Self | None = None) -> Self:
        expected = (4 if base is None else 5, self.channels)
        if weights.shape[2:] != expected or (base and base.data.shape != self.data[:, :1].shape):
            raise ValueError(
                f"weights {tuple(weights.shape)} or the base do not fit {self.channels} channels"
            )
        self._charge()
        fixed = None if base is None else base.data.contiguous()
        lanes = self._to_lanes(weights.float())
        keep = torch.is_grad_enabled()
        return self._with(FusedLayer.apply(self.data.contiguous(), lanes, fixed, self.lattice, keep))

    def plaquette_sum(self) -> Tensor:
        sums = self._run(kernels.plaquette_sum, self._sums(), self, tables.plaquettes(self.lattice))
        return sums.flatten()[: self.batch]

    def kick(self, factor: Factor, momentum: Self | None = None) -> Self:
        arguments = self, momentum or self, self._factor(factor), momentum is not None
        return self._with(self._run(kernels.kick, self.staples().data, *arguments))

    def move(self, step: Self, factor: Factor = 1.0) -> Self:
        return self._make(kernels.move, self, step, self._factor(factor))

    def leapfrog(self, momentum: Self, coupling: float, step: Factor, steps: int) -> tuple[Self, Self]:
        """In place, so that a block's links, momenta and staples stay in its thread's cache."""
        links, momentum = self.move(momentum, step / 2), self._with(momentum._copy())
        u, p, blocks = rows(links.data), rows(momentum.data), len(self.data)
        s, kick = torch.empty_like(u), self._factor(-coupling * step)
        staples = kernels.staples.bind(blocks, s, u, tables.plaquettes(self.lattice))
        whole, half = (
            kernels.kick_and_move.bind(blocks, u, p, s, kick, self._factor(x)) for x in (step, step / 2)
        )
        for advance in [whole] * (steps - 1) + [half]:
            self._charge()
            staples()
            advance()
        return links, momentum

    def where(self, keep: Tensor, other: Self) -> Self:
        return self._make(kernels.choose, self, other, self._factor(keep))

    def distance_from_group(self) -> Tensor:
        return self._run(kernels.distance_from_group, self._sums(), self).flatten()[: self.batch]

    def project(self) -> Self:
        return self._make(kernels.project_group, self)

    def reunitarise(self) -> Self:
        return self._make(kernels.orthonormalise, self)

    def noise(self, rng: torch.Generator, factor: Factor = 1.0) -> Self:
        return self._make(kernels.gaussian, self._states(rng), self._factor(factor))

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
        return links, steps, log_jacobian.flatten()[: self.batch]

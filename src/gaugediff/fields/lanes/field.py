"""Fields of the numba backend: float32 (blocks, channels, links, 2 N^2, lanes)."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from gaugediff.fields.field import Factor, Field
from gaugediff.fields.group import Group
from gaugediff.fields.lanes import kernels, tables
from gaugediff.fields.lanes.autograd import (
    Algebra,
    Dot,
    Pack,
    Product,
    Scale,
    Staples,
    Unpack,
    adjoint,
    refuse_gradients,
    to_lanes,
)
from gaugediff.fields.lanes.fused import FUSED
from gaugediff.fields.lanes.launch import rows, vector_width
from gaugediff.fields.lanes.values import Phase
from gaugediff.fields.lattice import Lattice


def _lane_count(batch: int, lattice: Lattice) -> int:
    """One for a few large configurations, whose padding would cost more than it gains."""
    return 1 if batch <= 2 and lattice.links >= 1 << 16 else vector_width()


class LaneField(Field):
    fused = FUSED

    @classmethod
    def of(cls, links: Tensor, group: Group) -> Self:
        return cls._of(links, group, Lattice.of(links), 1)

    @classmethod
    def _of(cls, matrices: Tensor, group: Group, lattice: Lattice, channels: int) -> Self:
        batch, n = len(matrices), matrices.shape[-1]
        plain = torch.view_as_real(matrices.resolve_conj()).reshape(batch, -1)
        data = Pack.run(plain, _lane_count(batch, lattice), True)
        return cls(data.view(len(data), channels, -1, 2 * n * n, data.shape[-1]), group, lattice, batch)

    def matrices(self) -> Tensor:
        n = self.group.n
        return torch.view_as_complex(self._from_lanes(self.data).view(self.batch, self.channels, -1, n, n, 2))

    def with_matrices(self, matrices: Tensor) -> Self:
        return self._of(matrices, self._group_of(matrices), self.lattice, matrices.shape[1])

    @property
    def _width(self) -> int:
        return self.data.shape[-1]

    @property
    def _phase(self) -> Phase:
        return None if self.group.special else True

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
        refuse_gradients(factor)
        return to_lanes(self._for_each(factor), self._width)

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
        refuse_gradients(*(value.data for value in arguments if isinstance(value, Field)))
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

    def adjoint(self) -> Self:
        return self._with(adjoint(self.data))

    def algebra(self) -> Self:
        return self._with(Algebra.run(self.data, self._phase))

    def traces(self) -> Tensor:
        diagonal = self.data.unflatten(3, (-1, 2))[:, :, :, :: self.group.n + 1]
        return torch.view_as_complex(self._from_lanes(diagonal.sum(3)).view(self.batch, -1, 2))

    def dot(self, other: Self) -> Tensor:
        return Dot.run(*self._with_broadcast(other), self.batch)

    def staples(self) -> Self:
        self._charge()
        return self._with(Staples.run(self.data, tables.plaquettes(self.lattice)))

    def move(self, step: Self, factor: Factor = 1.0) -> Self:
        return self._make(kernels.move, self, step, self._factor(factor), self._phase)

    def where(self, keep: Tensor, other: Self) -> Self:
        return self._make(kernels.choose, self, other, self._factor(keep))

    def project(self) -> Self:
        return self._make(kernels.project_group, self, self._phase)

    def reunitarise(self) -> Self:
        return self._make(kernels.orthonormalise, self, self._phase)

    def noise(self, rng: torch.Generator, factor: Factor = 1.0) -> Self:
        return self._make(kernels.gaussian, self._states(rng), self._factor(factor), self._phase)

    def haar(self, rng: torch.Generator) -> Self:
        return self._make(kernels.haar, self._states(rng), self._phase)

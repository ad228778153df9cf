"""The operations on matrices that every algorithm is written in. A backend provides the abstract ones."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import wraps
from types import MethodType
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from gaugediff.fields.cost import charge
from gaugediff.fields.devices import on_device
from gaugediff.fields.group import Group, U, determinant
from gaugediff.fields.lattice import Lattice
from gaugediff.registry import moved_from, parts

Factor = float | Tensor
"""One number, or one for each configuration."""


@dataclass(frozen=True, eq=False)
class Field(ABC):
    """A batch of fields with channels, each an N x N matrix on every link. No operation changes its input.

    `data` is the backend's own; its axis 1 is the channel and its axis 2 the link.
    Operations on group elements take a single channel.
    """

    data: Tensor
    group: Group
    lattice: Lattice
    batch: int

    fused: ClassVar[Mapping[str, Callable[..., Any]]] = {}
    """The backend's own versions of `fusable` functions, by name. It need not have any."""

    # What a backend provides.

    @classmethod
    @abstractmethod
    def of(cls, links: Tensor, group: Group) -> Self:
        """From a copy of (B, *L, D, N, N)."""

    @abstractmethod
    def matrices(self) -> Tensor:
        """Complex (B, channels, links, N, N)."""

    @abstractmethod
    def with_matrices(self, matrices: Tensor) -> Self:
        """A field of this backend and lattice that holds (B, channels, links, N, N). Another N is of U(N)."""

    @abstractmethod
    def _scaled(self, factor: Tensor) -> Self: ...

    @abstractmethod
    def where(self, keep: Tensor, other: Self) -> Self:
        """This field for the configurations with `keep` (B,), and `other` for the rest."""

    @abstractmethod
    def product(self, other: Self, adjoint_left: bool = False, adjoint_right: bool = False) -> Self:
        """The matrix product, link by link and channel by channel."""

    @abstractmethod
    def adjoint(self) -> Self:
        """The conjugate transpose."""

    @abstractmethod
    def algebra(self) -> Self:
        """The anti-Hermitian part, for SU(N) without its trace."""

    @abstractmethod
    def traces(self) -> Tensor:
        """Complex (B, links)."""

    @abstractmethod
    def dot(self, other: Self) -> Tensor:
        """The sum of Re Tr self^† other over links and channels, in float64, (B,)."""

    @abstractmethod
    def staples(self) -> Self:
        """S_mu(x), such that U_mu(x) S_mu(x) is the sum of the plaquettes that start with the link."""

    @abstractmethod
    def move(self, step: Self, factor: Factor = 1.0) -> Self:
        """exp(factor step) U, for an algebra field `step`."""

    @abstractmethod
    def project(self) -> Self:
        """`Group.project_group`, which commutes with gauge transformations."""

    @abstractmethod
    def reunitarise(self) -> Self:
        """Remove rounding errors from group elements, by Gram-Schmidt."""

    @abstractmethod
    def noise(self, rng: torch.Generator, factor: Factor = 1.0) -> Self:
        """factor xi_a T_a with standard normal xi_a, in this field's shape."""

    @abstractmethod
    def haar(self, rng: torch.Generator) -> Self:
        """Uniform group elements in this field's shape."""

    # What follows from those.

    @classmethod
    def padded(cls, lattice: Lattice, batch: int) -> float:
        """The configurations for which a field of this batch has room."""
        return batch

    def pack(self, links: Tensor) -> Self:
        """A field of this backend and group, from (B, *L, D, N, N)."""
        return self.of(links, self.group)

    def _group_of(self, matrices: Tensor) -> Group:
        return self.group if matrices.shape[-1] == self.group.n else U(matrices.shape[-1])

    def determinants(self) -> Self:
        """As a field of U(1)."""
        return (
            self if self.group.n == 1 else self.with_matrices(determinant(self.matrices())[..., None, None])
        )

    def unpack(self) -> Tensor:
        """To a new tensor (B, *L, D, N, N), or with several channels to (B, channels, *L, D, N, N)."""
        return self.matrices().resolve_conj().reshape(self._unpacked_shape).contiguous()

    @property
    def _unpacked_shape(self) -> tuple[int, ...]:
        n, channels = self.group.n, [self.channels] * (self.channels > 1)
        return self.batch, *channels, *self.lattice.link_shape, n, n

    @property
    def channels(self) -> int:
        return self.data.shape[1]

    @property
    def device(self) -> torch.device:
        return self.data.device

    @property
    def real_dtype(self) -> torch.dtype:
        return torch.float64 if self.data.dtype == torch.complex128 else torch.float32

    @property
    def complex_dtype(self) -> torch.dtype:
        return torch.complex128 if self.data.dtype == torch.complex128 else torch.complex64

    @property
    def _entries(self) -> int:
        return self.data.shape[2]

    def _with(self, data: Tensor) -> Self:
        return type(self)(data, self.group, self.lattice, self.batch)

    def _charge(self, sums: float | None = None) -> None:
        """Count staple sums, by default one for each channel. Only a field on all links has them."""
        if self._entries != self.lattice.links:
            raise ValueError(f"staples need all {self.lattice.links} links, got {self._entries}")
        charge(self.batch * self.lattice.links * (self.channels if sums is None else sums))

    def __add__(self, other: Self) -> Self:
        return self._with(self.data + other.data)

    def __sub__(self, other: Self) -> Self:
        return self._with(self.data - other.data)

    def __neg__(self) -> Self:
        return self._with(-self.data)

    def __mul__(self, factor: Factor) -> Self:
        return self._scaled(factor) if isinstance(factor, Tensor) else self._with(self.data * factor)

    __rmul__ = __mul__

    def __matmul__(self, other: Self) -> Self:
        return self.product(other)

    def plus(self, other: Self, factor: float) -> Self:
        """self + factor other, in one pass."""
        return self._with(torch.add(self.data, other.data, alpha=factor))

    def take(self, index: np.ndarray, lattice: Lattice | None = None) -> Self:
        """Entry l of the result is entry index[l]: a shift, a part, or the links of another `lattice`."""
        data = self._select(on_device(index, self.device))
        return type(self)(data, self.group, lattice or self.lattice, self.batch)

    def _select(self, index: Tensor) -> Tensor:
        return self.data.index_select(2, index)

    def join(self, others: Sequence[Self], axis: str) -> Self:
        """Append fields along the "channels" or the "links"."""
        dim = {"channels": 1, "links": 2}[axis]
        return self._with(torch.cat([self.data, *(other.data for other in others)], dim))

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if not name.startswith("_") and name in (methods := parts("field method")):
                return MethodType(methods[name], self)
            hint = ": it is a Field, and .unpack() gives its tensor" * hasattr(Tensor, name)
            raise AttributeError(f"'{type(self).__name__}' object has no attribute '{name}'{hint}")


Operation = TypeVar("Operation", bound=Callable[..., Any])


def fusable(plain: Operation) -> Operation:
    """Decorator: a backend may replace this function of a field by a kernel of the same name.

    The function is the definition, and runs on any backend. A kernel may decline with NotImplemented.
    """

    @wraps(plain)
    def dispatch(field: Field, *arguments: Any, **options: Any) -> Any:
        kernel = field.fused.get(plain.__name__)
        result = NotImplemented if kernel is None else kernel(field, *arguments, **options)
        return plain(field, *arguments, **options) if result is NotImplemented else result

    return cast(Operation, dispatch)


if not TYPE_CHECKING:
    __getattr__ = moved_from(__name__)

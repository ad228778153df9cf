"""The operations that every algorithm is written in, and that each backend provides."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from gaugediff.fields.cost import charge
from gaugediff.fields.group import SU
from gaugediff.fields.lattice import Lattice

Factor = float | Tensor
"""One number, or one for each configuration."""


@dataclass(frozen=True, eq=False)
class Field(ABC):
    """A batch of fields with channels, each an N x N matrix on every link. No operation changes its input.

    `data` is the backend's own; its axis 1 is the channel and its axis 2 the link.
    Operations on group elements take a single channel.
    """

    data: Tensor
    group: SU
    lattice: Lattice
    batch: int

    @classmethod
    @abstractmethod
    def pack(cls, links: Tensor) -> Self:
        """From (B, *L, D, N, N)."""

    @abstractmethod
    def unpack(self) -> Tensor:
        """To (B, *L, D, N, N)."""

    @property
    def channels(self) -> int:
        return self.data.shape[1]

    @property
    def device(self) -> torch.device:
        return self.data.device

    @property
    def real_dtype(self) -> torch.dtype:
        return self.data.dtype.to_real()

    def _with(self, data: Tensor) -> Self:
        return type(self)(data, self.group, self.lattice, self.batch)

    def _charge(self, sums: int | None = None) -> None:
        """Count staple sums, by default one for each channel. Only a field on all links has them."""
        if self.data.shape[2] != self.lattice.links:
            raise ValueError(f"staples need all {self.lattice.links} links, got {self.data.shape[2]}")
        charge(self.batch * self.lattice.links * (self.channels if sums is None else sums))

    @abstractmethod
    def _scaled(self, factor: Tensor) -> Self: ...

    def __add__(self, other: Self) -> Self:
        return self._with(self.data + other.data)

    def __sub__(self, other: Self) -> Self:
        return self._with(self.data - other.data)

    def __neg__(self) -> Self:
        return self._with(-self.data)

    def __mul__(self, factor: Factor) -> Self:
        return self._scaled(factor) if isinstance(factor, Tensor) else self._with(self.data * factor)

    __rmul__ = __mul__

    def plus(self, other: Self, factor: float) -> Self:
        """self + factor other, in one pass."""
        return self._with(torch.add(self.data, other.data, alpha=factor))

    def __matmul__(self, other: Self) -> Self:
        return self.product(other)

    @abstractmethod
    def where(self, keep: Tensor, other: Self) -> Self:
        """This field for the configurations with `keep` (B,), and `other` for the rest."""

    def take(self, index: np.ndarray, lattice: Lattice | None = None) -> Self:
        """Entry l of the result is entry index[l]: a shift, a part, or the links of another `lattice`."""
        data = self._select(torch.as_tensor(index, device=self.device))
        return type(self)(data, self.group, lattice or self.lattice, self.batch)

    def _select(self, index: Tensor) -> Tensor:
        return self.data.index_select(2, index)

    def join(self, others: Sequence[Self], axis: str) -> Self:
        """Append fields along the "channels" or the "links"."""
        dim = {"channels": 1, "links": 2}[axis]
        return self._with(torch.cat([self.data, *(other.data for other in others)], dim))

    @abstractmethod
    def product(self, other: Self, adjoint_left: bool = False, adjoint_right: bool = False) -> Self:
        """The matrix product, link by link and channel by channel."""

    @abstractmethod
    def adjoint(self) -> Self: ...

    @abstractmethod
    def algebra(self) -> Self:
        """The traceless anti-Hermitian part."""

    def direction(self, target: Self, factor: Tensor) -> Self:
        """factor algebra(target U^†), which points from these links towards a link-like `target`."""
        return target.product(self, adjoint_right=True).algebra() * factor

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
    def weighted_staples(self, weights: Tensor) -> Self:
        """`staples`, each times a polynomial in z = Tr(U staple) / N, the plaquette that it closes.

        The real `weights` (B, 6) are the coefficients of 1, z, conj(z), z^2, |z|^2 and conj(z)^2.
        """

    @abstractmethod
    def quadratic(self, weights: Tensor) -> Self:
        """w_1 M^2 + w_2 z M + w_3 conj(z) M on each link, with z = Tr M / N and real `weights` (B, 3)."""

    @abstractmethod
    def layer(self, weights: Tensor, base: Self | None = None) -> Self:
        """Algorithm 1 of the paper, with weights (B, outputs, 4, inputs) that mix the channels' staples:

            s_k = sum_i w_k[i] S(V_i),   tau = Tr(U s_3 - s_4^† U^†) / N,   U' = (1 + tau) U,
            X = U' + s_1^† - U' s_2 U',   output = sqrt(N) X / |X|,

        where U is the mean of the input channels V_i. Given a `base`, that is U, there are five kinds of
        weights, and X = sum_i w_5[i] V_i + tau U + s_1^† - U' s_2 U'.
        """

    def layers(self, weights: Tensor, outputs: Sequence[int], base: Self | None = None) -> Self:
        """A `layer` for each count of `outputs`. `weights` (B, all) are theirs, flattened and joined."""
        field, kinds = self, 4 if base is None else 5
        shapes = [(b, kinds, a) for a, b in pairwise([self.channels, *outputs])]
        for part, shape in zip(weights.split(list(map(math.prod, shapes)), 1), shapes, strict=True):
            field = field.layer(part.unflatten(1, shape), base)
        return field

    @abstractmethod
    def plaquette_sum(self) -> Tensor:
        """sum_p Re Tr U_p in float64, (B,)."""

    def kick(self, factor: Factor, momentum: Self | None = None) -> Self:
        """momentum + factor algebra(U S)."""
        change = (self @ self.staples()).algebra() * factor
        return change if momentum is None else momentum + change

    @abstractmethod
    def move(self, step: Self, factor: Factor = 1.0) -> Self:
        """exp(factor step) U, for an algebra field `step`."""

    def leapfrog(self, momentum: Self, coupling: float, step: Factor, steps: int) -> tuple[Self, Self]:
        """Links and momenta after `steps` steps in the potential -coupling sum_p Re Tr U_p."""
        return leapfrog(lambda u, h, p: u.kick(-coupling * h, p), self, momentum, step, steps)

    def distance_from_group(self) -> Tensor:
        """The sum of |U - reunitarised U|^2 in float64, (B,)."""
        miss = self - self.reunitarise()
        return miss.dot(miss)

    @abstractmethod
    def project(self) -> Self:
        """The polar factor with its determinant's phase divided out; commutes with gauge transformations."""

    def runge_kutta_stage(
        self, total: Self, step: Self, stage: Self, ahead: float, weight: float
    ) -> tuple[Self, Self]:
        """With the slope k = step stage: the next stage project(U + ahead k), and total + weight k."""
        slope = step @ stage
        return self.plus(slope, ahead).project(), total.plus(slope, weight)

    @abstractmethod
    def reunitarise(self) -> Self:
        """Remove rounding errors from group elements, by Gram-Schmidt."""

    @abstractmethod
    def noise(self, rng: torch.Generator, factor: Factor = 1.0) -> Self:
        """factor xi_a T_a with standard normal xi_a, in this field's shape."""

    def random_walk(self, deviations: Tensor, rng: torch.Generator) -> tuple[Self, Self]:
        """Move by `noise` of each size in `deviations` (steps, B). Returns the links and the steps' sum."""
        links, total = self, self * 0.0
        for deviation in deviations:
            step = links.noise(rng, deviation)
            links, total = links.move(step), total + step
        return links, total

    @abstractmethod
    def haar(self, rng: torch.Generator) -> Self:
        """Uniform group elements in this field's shape."""

    @abstractmethod
    def subgroup_sweep(self, coupling: float, rng: torch.Generator | None) -> Self:
        """A heat-bath sweep for exp(coupling sum_p Re Tr U_p); without `rng`, an overrelaxation sweep."""

    @abstractmethod
    def guided_move(self, drift: Self, noise: Self, stiffness: Tensor) -> tuple[Self, Self, Tensor]:
        """Move the sets of `independent_links` in turn, each by U -> exp(A) U with

            A = drift - k algebra(U S) + J noise,

        where k = `stiffness` (B,) and S holds the links moved so far. To first order the linear map J is the
        square root of 1 + H, with H the link's own block of the Hessian of k sum_p Re Tr U_p:

            J xi = c (xi + algebra(m xi + xi m)),   c = x + sqrt(1 + x^2),
            x = -k Re Tr(U S) / 2N,   m = -k / 4 times the traceless Hermitian part of U S.

        m is kept for N = 3 only: it vanishes for N = 2, and det J has no closed form beyond.
        Returns the links, A, and the sum of log |det J| in float64, (B,).
        """


F = TypeVar("F", bound=Field)


def leapfrog(
    kick: Callable[[F, Factor, F], F], links: F, momentum: F, step: Factor, steps: int
) -> tuple[F, F]:
    """Drift, kick, drift, so that each step takes one force. `kick(U, step, P)` is P + step force(U)."""
    links = links.move(momentum, step / 2)
    for remaining in reversed(range(steps)):
        momentum = kick(links, step, momentum)
        links = links.move(momentum, step if remaining else step / 2)
    return links, momentum

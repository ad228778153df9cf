"""The gauge group and its algebra, on plain tensors (..., N, N). Generators obey Tr T_a T_b = -delta_ab."""

import cmath
import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from gaugediff.fields.devices import is_launch_bound
from gaugediff.fields.transforms import is_transforming
from gaugediff.problems import InputError, require_count

TOLERANCE = 1e-4
"""How far an entry of U U^† or det U may be from its value in the group."""
_TILT = cmath.exp(1j)


def trace(matrix: Tensor) -> Tensor:
    """(..., N, N) -> (...)."""
    return matrix.diagonal(dim1=-2, dim2=-1).sum(-1)


def entries_slowest(matrix: Tensor) -> Tensor:
    """The same tensor with the matrix axes outermost in memory, where `matmul` is five times faster."""
    return matrix.movedim((-2, -1), (0, 1)).contiguous().movedim((0, 1), (-2, -1))


def _product(a: Tensor, b: Tensor, add: Callable[[Tensor, Tensor, Tensor], Tensor]) -> Tensor:
    left, right = a.resolve_conj().unsqueeze(-1), b.resolve_conj().unsqueeze(-3)
    if is_launch_bound(a, 4) and is_launch_bound(b, 4) and a.shape[-1] > 1:
        return (left * right).sum(-2)
    columns, rows = left.unbind(-2), right.unbind(-2)
    total = columns[0] * rows[0]
    for column, row in zip(columns[1:], rows[1:], strict=True):
        total = add(total, column, row)
    return total


class _Product(torch.autograd.Function):
    """With its own backward pass, which is two more such products rather than 2 N reductions."""

    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor) -> Tensor:
        ctx.save_for_backward(a, b)
        return _product(a, b, Tensor.addcmul_)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None]:
        (a, b), (for_a, for_b) = ctx.saved_tensors, ctx.needs_input_grad
        if a.ndim > 2 and gradient.stride(-3) != 1 == a.stride(-3):  # reductions lose the fast layout
            gradient = entries_slowest(gradient)
        return matmul(gradient, b.mH) if for_a else None, matmul(a.mH, gradient) if for_b else None


def matmul(a: Tensor, b: Tensor) -> Tensor:
    """a @ b by elementwise products, which TF32 does not round. For small N they are faster too."""
    return _product(a, b, torch.addcmul) if is_transforming() else _Product.apply(a, b)


def norm2(matrix: Tensor) -> Tensor:
    """Tr M^† M, (..., N, N) -> (..., 1, 1)."""
    return (matrix * matrix.conj()).sum((-2, -1), keepdim=True).real


def _adjugate(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The adjugate and the determinant (..., 1, 1) of a well-conditioned matrix, by Faddeev-LeVerrier."""
    n = matrix.shape[-1]
    identity, product = torch.eye(n, dtype=matrix.dtype, device=matrix.device), matrix
    adjugate = identity
    for k in range(1, n):
        adjugate = -product + trace(product)[..., None, None] / k * identity
        product = matmul(matrix, adjugate)
    return adjugate, trace(product)[..., None, None] / n


def determinant(matrix: Tensor) -> Tensor:
    """(..., N, N) -> (...)."""
    return _adjugate(matrix)[1][..., 0, 0]


def normal_like(like: Tensor, rng: torch.Generator) -> Tensor:
    """Complex entries with <|z|^2> = 1, in the same memory order; torch fills only flat tensors fast."""
    entries = torch.randn(like.numel(), generator=rng, dtype=like.dtype, device=like.device)
    return entries.as_strided(like.shape, torch.empty_like(like, device="meta").stride())


@dataclass(frozen=True)
class Group(ABC):
    """A group of unitary n x n matrices."""

    n: int
    special: ClassVar[bool]
    """Whether the determinant is 1."""

    def __post_init__(self) -> None:
        require_count("the number of colours", self.n, least=1 + self.special)

    @classmethod
    def parse(cls, name: object) -> Self:
        """From `su3`, `SU3`, `SU(3)`, `u1` and the like."""
        match = re.fullmatch(r"(s?)u(?:(\d+)|\((\d+)\))", str(name).strip().lower())
        n, kind = (0, U) if match is None else (int(match[2] or match[3]), SU if match[1] else U)
        if n < 1 + kind.special or not isinstance(group := kind(n), cls):
            raise InputError(f"unknown group '{name}': write su2, su3, u1, u2 and so on")
        return group

    @staticmethod
    def of(links: Tensor, name: object = None) -> "Group":
        """The named group of matrices (..., N, N). Without a name it is SU(N), or U(1) for N = 1."""
        n = links.shape[-1]
        group = (SU(n) if n > 1 else U(1)) if name is None else Group.parse(name)
        if group.n != n:
            raise InputError(f"links of shape {tuple(links.shape)} are not in {group}")
        return group

    @staticmethod
    def guess(links: Tensor) -> "Group":
        """`of` links (B, ..., N, N), but U(N) if all are unitary and any has another determinant than 1.

        Links that are not finite have no say. Those in neither group are not refused here.
        """
        group = Group.of(links)
        if links.is_meta or not group.special:
            return group
        misses, det = [], determinant if group.n <= 4 else torch.linalg.det  # ours loses digits at large N
        for chunk in links.detach().flatten(0, -3).split(1 << 18):
            u = entries_slowest(chunk)
            both = (matmul(u, u.mH) - group.identity(u)).abs().amax((1, 2)), (det(u) - 1).abs()
            misses.append(torch.stack(both).nan_to_num(0, 0).amax(1))
        unitarity, phase = map(float, torch.stack(misses).amax(0))
        # A determinant that has only drifted is no sign of U(N).
        return U(group.n) if unitarity <= TOLERANCE and phase > 10 * TOLERANCE else group

    @property
    def name(self) -> str:
        return f"{type(self).__name__.lower()}{self.n}"

    def __str__(self) -> str:
        return f"{type(self).__name__}({self.n})"

    @property
    def dimension(self) -> int:
        """The number of generators."""
        return self.n**2 - self.special

    @property
    def casimir(self) -> float:
        """C in sum_a T_a T_a = -C."""
        return self.dimension / self.n

    def identity(self, like: Tensor) -> Tensor:
        return torch.eye(self.n, dtype=like.dtype, device=like.device)

    @abstractmethod
    def project_algebra(self, matrix: Tensor) -> Tensor:
        """The orthogonal projection."""

    @abstractmethod
    def project_group(self, matrix: Tensor) -> Tensor:
        """A nearby element. Unlike Gram-Schmidt, this commutes with gauge transformations."""

    @abstractmethod
    def orthonormalise(self, matrix: Tensor) -> Tensor:
        """Gram-Schmidt on the rows."""

    def exp(self, algebra: Tensor) -> Tensor:
        """By a fixed Taylor polynomial and fixed squarings; NaN beyond its range, |A| = 32.

        torch.linalg.matrix_exp waits for the device to choose a degree. Squaring exp - 1 rather than exp
        keeps the precision of small steps.
        """
        is_slow = algebra.device.type == "cpu" and algebra.is_contiguous()
        if is_slow and algebra.shape[-1] > 1 and algebra.shape[:-2].numel() > 1:
            return self.exp(entries_slowest(algebra)).contiguous()
        squarings = 5 if algebra.dtype == torch.complex64 else 10
        a = algebra * torch.where(norm2(algebra) <= 32**2, 0.5**squarings, torch.nan)
        a2 = matmul(a, a)
        a3 = matmul(a2, a)
        c = [1 / math.factorial(k) for k in range(10)]
        excess = (a * c[7]).add_(a2, alpha=c[8]).add_(a3, alpha=c[9])
        for k in (4, 1):
            excess = matmul(a3, excess).add_(a, alpha=c[k]).add_(a2, alpha=c[k + 1]).add_(a3, alpha=c[k + 2])
        for _ in range(squarings):
            excess = matmul(excess, excess).add_(excess, alpha=2)
        return excess + self.identity(algebra)

    def log(self, links: Tensor) -> Tensor:
        """The algebra element A of least norm with exp(A) = U, so that exp(s A) is the shortest path to U."""
        u = U(self.n).orthonormalise(links.to(torch.complex128))
        # A Hermitian matrix with U's eigenvectors. The odd phase keeps conjugate eigenvalues apart.
        vectors = torch.linalg.eigh(u * _TILT + (u * _TILT).mH).eigenvectors
        angles = (vectors.conj() * (u @ vectors)).sum(-2).angle()
        if self.special:  # the angles sum to whole turns, which the outermost ones give back
            turns, rank = (angles.sum(-1, keepdim=True) / math.tau).round(), angles.argsort(-1).argsort(-1)
            angles = angles + math.tau * ((rank < -turns).double() - (rank >= self.n - turns).double())
        return ((vectors * (1j * angles[..., None, :])) @ vectors.mH).to(links.dtype)

    def generators(self, like: Tensor) -> Tensor:
        """The T_a, (dimension, N, N), in the precision and on the device of `like`."""
        units, basis = torch.eye(self.n**2, dtype=torch.complex128).view(self.n, self.n, self.n, self.n), []
        for j in range(self.n):
            for k in range(j):
                basis += [units[j, k] - units[k, j], 1j * (units[j, k] + units[k, j])]
            if j > 0:
                basis.append(1j * (sum(units[k, k] for k in range(j)) - j * units[j, j]))
        stacked = torch.stack(basis + ([] if self.special else [1j * self.identity(units)]))
        return (stacked / norm2(stacked).sqrt()).to(like.device, like.dtype)

    def gaussian_like(self, like: Tensor, rng: torch.Generator) -> Tensor:
        """xi_a T_a with independent standard normal xi_a."""
        entries = normal_like(like, rng)
        return math.sqrt(2) * self.project_algebra(entries)

    def haar(
        self, shape: tuple[int, ...], rng: torch.Generator, dtype: torch.dtype = torch.complex64
    ) -> Tensor:
        """Uniformly distributed elements (*shape, N, N), on the generator's device."""
        return self.orthonormalise(
            torch.randn((*shape, self.n, self.n), generator=rng, dtype=dtype, device=rng.device)
        )


def _polar_factor(matrix: Tensor) -> Tensor:
    for _ in range(6 if matrix.dtype == torch.complex64 else 8):  # an SVD would wait for the device
        adjugate, det = _adjugate(matrix)
        balance = det.abs() ** (-1 / matrix.shape[-1])  # Newton's step, scaled by the determinant
        matrix = matrix * (balance / 2) + (adjugate * (0.5 / (balance * det))).mH
    return matrix


def _orthonormal_rows(matrix: Tensor) -> list[Tensor]:
    rows: list[Tensor] = []
    for row in matrix.unbind(-2):
        for earlier in rows + rows:  # a second pass removes the rounding left by nearly parallel rows
            row = row - (earlier.conj() * row).sum(-1, keepdim=True) * earlier
        rows.append(row * (row.real.square() + row.imag.square()).sum(-1, keepdim=True).rsqrt())
    return rows


class U(Group):
    """The unitary group."""

    special = False

    def project_algebra(self, matrix: Tensor) -> Tensor:
        """The anti-Hermitian part."""
        return (matrix - matrix.mH) * 0.5

    def project_group(self, matrix: Tensor) -> Tensor:
        return _polar_factor(matrix)

    def orthonormalise(self, matrix: Tensor) -> Tensor:
        return torch.stack(_orthonormal_rows(matrix), -2)


class SU(Group):
    """The special unitary group."""

    special = True

    def project_algebra(self, matrix: Tensor) -> Tensor:
        """The traceless anti-Hermitian part."""
        part = (matrix - matrix.mH) * 0.5
        part.diagonal(dim1=-2, dim2=-1).sub_(trace(part)[..., None] / self.n)
        return part

    def project_group(self, matrix: Tensor) -> Tensor:
        """The unitary polar factor, divided by the principal N-th root of its determinant."""
        unitary = _polar_factor(matrix)
        return unitary * torch.exp(-1j * determinant(unitary).angle() / self.n)[..., None, None]

    def orthonormalise(self, matrix: Tensor) -> Tensor:
        """The determinant's phase is taken out of the last row."""
        rows = _orthonormal_rows(matrix)
        stacked = torch.stack([row.movedim(-1, 0) for row in rows]).movedim((0, 1), (-2, -1))
        return torch.stack([*rows[:-1], rows[-1] * determinant(stacked).conj()[..., None]], -2)

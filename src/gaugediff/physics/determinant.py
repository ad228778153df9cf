"""The fermions' term of the action: exact by dense algebra, and as pseudofermions for molecular dynamics."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from gaugediff.fields.cost import charge
from gaugediff.fields.devices import on_device
from gaugediff.fields.field import Factor, Field, fusable
from gaugediff.fields.group import Group
from gaugediff.fields.lattice import Lattice
from gaugediff.fields.spinors import boundary_signs, chiral, hop, hop_staples, hop_table, projectors, spins
from gaugediff.physics.differentiated import ByAutograd
from gaugediff.physics.dirac import Dirac, Fermions, inner
from gaugediff.physics.terms import Potential, Sum
from gaugediff.physics.wilson import staple_kick
from gaugediff.problems import InputError

DENSEST = 4096
"""The most rows of M, that is V / 2 times spins times N, for which the determinant is computed."""
_FORCE, _ENERGY = 1e-4, 1e-6
_SHIFT_ERROR = 0.25


def dense_rows(n: int, lattice: Lattice) -> int:
    return lattice.sites // 2 * spins(lattice) * n


def in_dense_pieces(links: Tensor) -> tuple[Tensor, ...]:
    return links.split(max(1, 2**20 // dense_rows(links.shape[-1], Lattice.of(links)) ** 2))


def log_determinant(links: Tensor, fermions: Fermions, mass: Tensor | None = None) -> Tensor:
    """log |det (D + mass)| for links (B, *L, D, N, N), in double precision and differentiable."""
    lattice, n, batch = Lattice.of(links), links.shape[-1], len(links)
    half, size, rows = lattice.sites // 2, spins(lattice), dense_rows(n, lattice)
    charge(batch * rows**3 / (9 * n**3 * (lattice.dimension - 1)))  # by the arithmetic of the LU factors
    u = links.to(torch.complex128).reshape(batch, -1, n, n)
    u = u * on_device(boundary_signs(lattice), u.device)[:, None, None]
    diagonal = chiral(u.new_ones(batch, size, 1), fermions.diagonal, fermions.diagonal.conjugate())[..., 0]
    diagonal = diagonal if mass is None else diagonal + mass[:, None]
    table, spin = hop_table(lattice, u.device), projectors(lattice.dimension, u).flatten(0, 1)
    places = table[..., :2].transpose(2, 3).flatten(2)
    colour = torch.cat([u[:, table[..., 2]], u[:, table[..., 3]].mH], 3)
    # All paths of two hops from each even site.
    paths = colour[:, 0, :, :, None] @ colour[:, 1, places[0]]
    turns = torch.einsum("pst,bt,qtr->bpqsr", spin, -(fermions.kappa**2) / diagonal, spin)
    blocks = torch.einsum("bxpqij,bpqsr->bxpqsirj", paths, turns).reshape(batch, -1, size * n, size * n)
    cells = (torch.arange(half, device=u.device)[:, None, None] * half + places[1][places[0]]).flatten()
    m = u.new_zeros(batch, half * half, size * n, size * n).index_add_(1, cells, blocks)
    m = m.unflatten(1, (half, half)).transpose(2, 3).reshape(batch, rows, rows)
    m.diagonal(dim1=1, dim2=2).add_(diagonal.repeat_interleave(n, 1).repeat(1, half))
    # One at a time: torch's batched LU can hang on several threads.
    logs = torch.stack([torch.linalg.slogdet(matrix).logabsdet for matrix in m])
    return logs + half * n * diagonal.abs().log().sum(1)


@fusable
def schur_staples(links: Field, x: Tensor, direct: Tensor, kappa: float, diagonal: complex) -> Field:
    """`hop_staples` for the change of Re y^† H A^-1 H x at a fixed y = direct - kappa^2 H A^-1 H x."""
    x_odd = chiral(hop(links, x, 1), 1 / diagonal, 1 / diagonal.conjugate())
    y = direct - kappa**2 * hop(links, x_odd, 0)
    y_odd = chiral(hop(links, chiral(y, 1, -1), 1), 1 / diagonal.conjugate(), -1 / diagonal)
    return hop_staples(links, torch.stack([y, y_odd], 2), torch.stack([x, x_odd], 2))


@dataclass(frozen=True)
class Pseudofermions(Potential):
    """phi^† W (M^† M)^-1 W^† phi, for a fixed phi on the even sites.

    W is 1 or, given a `ratio`, the M of quarks with that share of kappa and the same diagonal.

    Its poles, where the determinant changes sign, are walls to molecular dynamics. The force is that of
    M^† M + `shift`, which has none. Accept/reject with the true value keeps HMC exact.
    """

    fermions: Fermions
    phi: Tensor
    shift: float = 0.0
    start: tuple[Field, Tensor] | None = None
    """The links for which W^† phi = M^† eta was drawn, and eta. The value there is |eta|^2, with no solve."""
    ratio: float = 0.0
    dear: ClassVar[bool] = True

    def _source(self, dirac: Dirac) -> Tensor:
        """W^† phi."""
        if not self.ratio:
            return self.phi
        return self.ratio**2 * dirac.schur(self.phi, adjoint=True) + (
            1 - self.ratio**2
        ) * dirac.times_diagonal(self.phi, adjoint=True)

    def value(self, links: Field) -> Tensor:
        """In a form whose error is of second order in the solver's."""
        if self.start is not None and links is self.start[0]:
            eta = self.start[1]
            return inner(eta, eta)[:, 0]
        source = self._source(dirac := Dirac(self.fermions, links))
        image = dirac.schur(x := dirac.solve_normal(source, _ENERGY))
        return (2 * inner(source, x) - inner(image, image))[:, 0]

    def kick(self, links: Field, step: Factor, momentum: Field | None) -> Field:
        """With x = (M^† M)^-1 W^† phi and y = M x, the value changes by -2 Re (y - ratio^2 phi)^† dM x."""
        dirac = Dirac(self.fermions, links)
        x = dirac.solve_normal(self._source(dirac), _FORCE, self.shift)
        direct = dirac.times_diagonal(x) - self.ratio**2 * self.phi if self.ratio else dirac.times_diagonal(x)
        staples = schur_staples(dirac.links, x, direct, dirac.kappa, dirac.diagonal)
        return staple_kick(dirac.links, staples, 2 * dirac.kappa**2 * step, momentum)


def _noise(links: Field, rng: torch.Generator) -> Tensor:
    shape = links.batch, 1, links.lattice.sites // 2, spins(links.lattice), links.group.n
    return torch.randn(shape, generator=rng, dtype=links.complex_dtype, device=links.device)


@dataclass(frozen=True)
class Determinant(ByAutograd):
    """-log det(D^† D).

    With a `ratio`, its pseudofermions are those of heavier quarks, and others for the quotient of the two
    determinants (Hasenbusch, hep-lat/0107019). Together they have a less noisy force.
    """

    fermions: Fermions
    ratio: float = 0.0
    dear: ClassVar[bool] = True

    def require_value(self, purpose: str, n: int, lattice: Lattice) -> None:
        if (rows := dense_rows(n, lattice)) > DENSEST:
            raise InputError(
                f"{purpose} needs the exact fermion determinant, which on {lattice} has {rows} rows: "
                f"the limit is {DENSEST}, and a noisy estimate would not be valid"
            )

    def pieces(self, links: Tensor) -> tuple[Tensor, ...]:
        self.require_value("the action", links.shape[-1], Lattice.of(links))
        return in_dense_pieces(links)

    def of(self, links: Tensor) -> Tensor:
        return -2 * log_determinant(links, self.fermions)

    def refreshed(self, links: Field, rng: torch.Generator, shift: float = 0.0) -> Potential:
        phi = Dirac(self.fermions, links).schur(eta := _noise(links, rng), adjoint=True)
        if not self.ratio:
            return Pseudofermions(self.fermions, phi, shift, (links, eta))
        heavy = Dirac(Fermions(self.fermions.kappa * self.ratio, self.fermions.mu / self.ratio), links)
        phi = heavy.schur(heavy.solve_normal(phi, _ENERGY))
        quotient = Pseudofermions(self.fermions, phi, shift, (links, eta), self.ratio)
        return Sum((quotient, Determinant(heavy.fermions).refreshed(links, rng)))

    def preconditioned(self, ratio: float) -> "Determinant":
        return Determinant(self.fermions, ratio)

    def safe_shift(self, links: Field, rng: torch.Generator) -> float:
        """The energy error that a shift causes is about shift sqrt(Tr (M^† M)^-2)."""
        x = Dirac(self.fermions, links).solve_normal(_noise(links, rng), _FORCE)
        return _SHIFT_ERROR / inner(x, x).median().sqrt().item()

    def stiffness(self, group: Group, lattice: Lattice) -> float:
        """That of the plaquettes in the hopping expansion."""
        return (2 * lattice.dimension - 2) * 4 * spins(lattice) * min(self.fermions.kappa, 0.5) ** 4

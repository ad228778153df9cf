"""Wilson's Dirac operator D = A - kappa H with A = 1 + 2 i kappa mu gamma_5, antiperiodic in time."""

from dataclasses import dataclass

import torch
from torch import Tensor

from gaugediff.fields.field import Field, fusable
from gaugediff.fields.lattice import Lattice
from gaugediff.fields.plain import TorchField
from gaugediff.fields.spinors import antiperiodic, chiral, hop
from gaugediff.problems import InputError, require_finite, require_positive, unknown
from gaugediff.registry import Choice, Part, as_part
from gaugediff.values import spelled_number

MOST_ITERATIONS = 10_000
_BETWEEN_WAITS = 8  # iterations on a GPU; those after convergence change nothing


@dataclass(frozen=True)
class Fermions:
    """Two degenerate flavours, with the weight det(D^† D)."""

    kappa: float
    mu: float = 0.0

    @classmethod
    def parse(cls, choice: "Choice | Fermions | None") -> "Fermions | None":
        if choice is None or isinstance(choice, Fermions):
            return choice
        settings = {key: spelled_number(x) for key, x in as_part(choice).items() if x is not None}
        name = settings.pop("name", "wilson" if settings else "none")
        if name not in ("none", "wilson"):
            raise unknown("fermions", name, ("none", "wilson"))
        for key in settings.keys() - {"kappa", "mu"}:
            raise unknown("setting of the fermions,", key, ("kappa", "mu"))
        if name == "none":
            if settings:
                raise InputError(f"fermions.{next(iter(settings))} needs fermions=wilson")
            return None
        if "kappa" not in settings:
            raise InputError("fermions=wilson needs fermions.kappa")
        kappa = require_positive("fermions.kappa", settings["kappa"])
        return cls(kappa, require_finite("fermions.mu", settings.get("mu", 0)))

    def to_dict(self) -> Part:
        return {"name": "wilson", "kappa": self.kappa, "mu": self.mu}

    def __str__(self) -> str:
        return f"two flavours at kappa = {self.kappa:.10g}" + f", mu = {self.mu:.10g}" * bool(self.mu)

    @property
    def diagonal(self) -> complex:
        """A on the upper spins. The lower ones have its conjugate."""
        return complex(1, 2 * self.kappa * self.mu)


def require_chequered(lattice: Lattice) -> None:
    if lattice.dimension not in (2, 4) or any(extent % 2 for extent in lattice.extents):
        raise InputError(f"fermions need two or four dimensions and even extents, got {lattice}")


def inner(a: Tensor, b: Tensor) -> Tensor:
    """Re a^† b in float64, (B, sources)."""
    return (a.conj() * b).real.flatten(2).sum(2, dtype=torch.float64)


def _times(spinor: Tensor, upper: complex) -> Tensor:
    return chiral(spinor, upper, upper.conjugate())


def _schur(links: Field, spinor: Tensor, kappa: float, diagonal: complex, adjoint: bool) -> Tensor:
    if adjoint:
        return chiral(_schur(links, chiral(spinor, 1, -1), kappa, diagonal.conjugate(), False), 1, -1)
    return _times(spinor, diagonal) - kappa**2 * hop(links, _times(hop(links, spinor, 1), 1 / diagonal), 0)


@fusable
def conjugate_gradients(
    links: Field, source: Tensor, kappa: float, diagonal: complex, shift: float, tolerance: float, limit: int
) -> tuple[Tensor, Tensor]:
    """(M^† M + shift)^-1 source from a zero start, and the iterations (B, sources): over `limit` fails."""

    def scaled(spinor: Tensor, numerator: Tensor, denominator: Tensor) -> Tensor:
        return (
            spinor
            * torch.where(pending, numerator / denominator, 0).to(links.real_dtype)[..., None, None, None]
        )

    x, r, p, square = torch.zeros_like(source), source, source, inner(source, source)
    goal, iterations = tolerance**2 * square, torch.zeros_like(square, dtype=torch.int64)
    patience = 1 if source.device.type == "cpu" else _BETWEEN_WAITS
    for done in range(limit):
        pending = square > goal
        if done % patience == 0 and not pending.any():
            break
        image = _schur(links, p, kappa, diagonal, False)
        curvature, iterations, before = (
            inner(image, image) + shift * inner(p, p),
            iterations + pending,
            square,
        )
        x = x + scaled(p, square, curvature)
        r = r - scaled(_schur(links, image, kappa, diagonal, True) + shift * p, square, curvature)
        square = inner(r, r)
        p = r + scaled(p, square, before)
    return x, iterations + (square > goal)


class Dirac:
    """The operator on given links. Solves work on the even sites, with M = A - kappa^2 H A^-1 H."""

    def __init__(self, fermions: Fermions, links: Field) -> None:
        require_chequered(links.lattice)
        self.fermions, self.kappa, self.diagonal = fermions, fermions.kappa, fermions.diagonal
        self.links = antiperiodic(links)

    def hop(self, spinor: Tensor) -> Tensor:
        """kappa H, on a whole spinor."""
        return self.kappa * torch.stack([hop(self.links, spinor[:, :, 1 - p], p) for p in (0, 1)], 2)

    def __call__(self, spinor: Tensor) -> Tensor:
        return self.times_diagonal(spinor) - self.hop(spinor)

    def times_diagonal(self, spinor: Tensor, adjoint: bool = False) -> Tensor:
        """A."""
        return _times(spinor, self.diagonal.conjugate() if adjoint else self.diagonal)

    def over_diagonal(self, spinor: Tensor) -> Tensor:
        """A^-1."""
        return _times(spinor, 1 / self.diagonal)

    def schur(self, even: Tensor, adjoint: bool = False) -> Tensor:
        return _schur(self.links, even, self.kappa, self.diagonal, adjoint)

    def solve_normal(self, even: Tensor, tolerance: float, shift: float = 0.0) -> Tensor:
        """(M^† M + shift)^-1, to a relative residual of `tolerance`, or in double precision its square."""
        single = self.links.real_dtype == torch.float32
        settings = self.kappa, self.diagonal, shift, tolerance if single else tolerance**2, MOST_ITERATIONS
        x, iterations = conjugate_gradients(self.links, even, *settings)
        if single and (failed := iterations.amax(1) > MOST_ITERATIONS).any():  # a rare mode near zero
            for row in failed.nonzero():
                links = TorchField.of(self.links.unpack()[row].to(torch.complex128), self.links.group)
                solution, iterations[row] = conjugate_gradients(
                    links, even[row].to(torch.complex128), *settings
                )
                x[row] = solution.to(x.dtype)
                if iterations[row].max() > MOST_ITERATIONS:
                    break
        if iterations.max() > MOST_ITERATIONS:
            raise InputError(
                f"the solver did not converge in {MOST_ITERATIONS} iterations at kappa = {self.kappa:g}: "
                "lower kappa, or add a twisted mass mu. A clover ensemble's kappa means another mass here"
            )
        return x + 0 * even  # links that are not finite must not give a zero

    def solve(self, source: Tensor, tolerance: float = 1e-6) -> Tensor:
        """D^-1, on a whole spinor."""
        even, odd = source.unbind(2)
        reduced = even + self.kappa * hop(self.links, self.over_diagonal(odd), 0)
        x = self.solve_normal(self.schur(reduced, adjoint=True), tolerance)
        return torch.stack([x, self.over_diagonal(odd + self.kappa * hop(self.links, x, 1))], 2)

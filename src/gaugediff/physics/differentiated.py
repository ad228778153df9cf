"""Action terms that are written in PyTorch. Their derivatives come from autograd."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor

from gaugediff.fields.backend import Backend
from gaugediff.fields.cost import charge
from gaugediff.fields.field import Factor, Field
from gaugediff.fields.group import Group, matmul
from gaugediff.fields.lattice import Lattice
from gaugediff.fields.randomness import seeded_by
from gaugediff.fields.transforms import is_traced
from gaugediff.physics.terms import Term
from gaugediff.problems import InputError

_STEP = 1e-3


@contextmanager
def with_gradients() -> Iterator[None]:
    with torch.inference_mode(False), torch.enable_grad():
        yield


class ByAutograd(Term):
    @abstractmethod
    def of(self, links: Tensor) -> Tensor:
        """(B, *L, D, N, N) -> real (B,)."""

    def pieces(self, links: Tensor) -> tuple[Tensor, ...]:
        """The parts of a batch that fit in memory."""
        return (links,)

    def _values(self, links: Tensor) -> Tensor:
        return torch.cat([self.of(piece) for piece in self.pieces(links)]).double()

    def value(self, links: Field) -> Tensor:
        return self._values(links.unpack().to(torch.complex128))

    def _gradient(self, links: Tensor) -> Tensor:
        if is_traced(links):  # the force is differentiated in its turn
            return torch.func.grad(lambda u: self.of(u).sum())(links)
        with with_gradients():
            leaf = links.detach().clone().requires_grad_()
            return torch.autograd.grad(self.of(leaf).sum(), leaf)[0]

    def kick(self, links: Field, step: Factor, momentum: Field | None) -> Field:
        gradient = torch.cat([self._gradient(piece) for piece in self.pieces(links.unpack())])
        change = links.pack(gradient).product(links, adjoint_right=True).algebra() * -step
        return change if momentum is None else momentum + change

    def laplacian(self, links: Field) -> Tensor:
        """An estimate without bias: the second derivative in a Gaussian direction."""
        u = links.unpack().to(torch.complex128)
        return self._curvature(links.group, u, links.group.gaussian_like(u, seeded_by(u)))

    def _curvature(self, group: Group, links: Tensor, direction: Tensor) -> Tensor:
        turn = group.exp(_STEP * direction)
        ahead, behind = self._values(matmul(turn, links)), self._values(matmul(turn.mH, links))
        return (ahead + behind - 2 * self._values(links)) / _STEP**2

    def stiffness(self, group: Group, lattice: Lattice) -> float:
        return self._stiffness_along(0, group, lattice)

    def _stiffness_along(self, axis: int, group: Group, lattice: Lattice) -> float:
        unit = torch.eye(group.n, dtype=torch.complex128).repeat(1, *lattice.link_shape, 1, 1)
        direction = torch.zeros_like(unit)
        direction.view(-1)[axis * group.n**2].fill_(1j)
        direction = group.project_algebra(direction)
        self.kick(Backend("torch", dtype=unit.dtype).pack(unit, group), 1.0, None)  # faults show early
        return round(self._curvature(group, unit, direction / direction.norm()).item(), 3)


@dataclass(frozen=True)
class Differentiated(ByAutograd):
    """A user's function."""

    name: str
    function: Callable[[Tensor], Tensor]

    def of(self, links: Tensor) -> Tensor:
        charge(math.nan)  # nothing counts its work
        value = self.function(links.clone())  # it may write into them
        if not isinstance(value, Tensor) or value.shape != links.shape[:1] or not value.is_floating_point():
            found = (
                f"{value.dtype} {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
            )
            raise InputError(
                f"the action {self.name} must return one real number a configuration, not {found}"
            )
        if links.requires_grad and torch.is_grad_enabled() and not value.requires_grad:
            raise InputError(f"the action {self.name} is not differentiable: compute it with PyTorch alone")
        return value

    def steepest(self, group: Group, lattice: Lattice) -> float:
        return max(abs(self._stiffness_along(mu, group, lattice)) for mu in range(lattice.dimension))

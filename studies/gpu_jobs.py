"""Jobs that between them start every kernel of a GPU, for its table and for its tests."""

import math
from collections.abc import Callable, Sequence
from itertools import chain, pairwise
from typing import Any

import torch
from torch import Tensor

from gaugediff.diffusion.forward import blend, random_walk, squares
from gaugediff.diffusion.guided import curved_move, guided_move, moment_overlaps
from gaugediff.diffusion.kinetic import kinetic_step
from gaugediff.diffusion.ode import runge_kutta_stage
from gaugediff.fields.backend import Backend
from gaugediff.fields.field import Field
from gaugediff.fields.randomness import generator
from gaugediff.fields.spinors import antiperiodic, hop, spins
from gaugediff.montecarlo.heatbath import HeatBath, subgroup_sweep
from gaugediff.montecarlo.hmc import distance_from_group, plaquette_update
from gaugediff.networks import operations
from gaugediff.networks.moments import plaquette_moments, polynomials
from gaugediff.physics.determinant import schur_staples
from gaugediff.physics.dirac import conjugate_gradients
from gaugediff.physics.flow import wilson_flow
from gaugediff.physics.improved import improved_staples
from gaugediff.physics.observables import wilson_loop
from gaugediff.physics.theory import Theory
from gaugediff.physics.wilson import plaquette_kick, plaquette_trajectory

Results = Sequence[Tensor | Field]
_PLAIN = Backend("torch", dtype=torch.complex128)


class Jobs:
    """Each public method is one. The inputs are the same on every backend. Networks have `width` channels."""

    RANDOM = ("noise", "hmc", "heat_bath")
    """Backends differ in their random numbers, and in the order of a sweep."""

    def __init__(
        self, backend: Backend, theory: Theory, batch: int, width: int = 4, sources: int = 1
    ) -> None:
        self.backend, self.theory, self.batch, self.width = backend, theory, batch, width
        group, lattice, rng = theory.group, theory.lattice, generator(0)
        links = _PLAIN.haar(group, lattice, batch, rng)
        self.u, self.a = (backend.pack(field.unpack(), group) for field in (links, links.noise(rng)))
        shape = batch, sources, lattice.sites // 2, spins(lattice), group.n
        self.psi = torch.randn(shape, generator=rng, dtype=torch.complex128).to(backend.device, backend.dtype)
        self._numbers = torch.rand(batch, 1024, generator=rng).to(backend.device, backend.dtype.to_real())
        self.k = 0.2 * self._numbers[:, -1]

    @classmethod
    def names(cls) -> list[str]:
        return [name for name, value in vars(cls).items() if name[0] != "_" and callable(value)]

    def __call__(self, name: str) -> list[Tensor]:
        return [x.matrices() if isinstance(x, Field) else x for x in getattr(self, name)()]

    def _weights(self, *shape: int) -> Tensor:
        return 0.04 * self._numbers[:, : math.prod(shape)].unflatten(1, shape)

    def _rng(self) -> torch.Generator:
        return generator(1, device=self.backend.device)

    def _with_gradients(self, function: Callable[..., Field], *inputs: Any) -> Results:
        """For the fields and the weights that it takes."""
        leaves = [(x.matrices() if isinstance(x, Field) else x).detach().requires_grad_() for x in inputs]
        result = function(*(self.u.with_matrices(x) if x.is_complex() else x for x in leaves))
        other = self.a.join([self.a] * (result.channels - 1), "channels")
        return result, *torch.autograd.grad(result.dot(other).square().sum(), leaves)

    def methods(self) -> Results:
        u, a, k = self.u, self.a, self.k
        near = u.plus(a, 0.1)
        fields = (u @ a).algebra() * k, u.move(a, k).where(k > 0.1, -a), near.project(), near.reunitarise()
        return *fields, u.adjoint() * 2, u.traces(), distance_from_group(near), wilson_loop(u, 2, 1)

    def staples(self) -> Results:
        return *self._with_gradients(lambda v: v.staples(), self.u + self.a), plaquette_kick(
            self.u, self.k, self.a
        )

    def rectangles(self) -> Results:
        return self._with_gradients(lambda v: improved_staples(v, 0.7, -0.3), self.u * 1.1)

    def trajectory(self) -> Results:
        return plaquette_trajectory(self.u, self.a, 2.0, self.k + 0.2, 2)

    def flow(self) -> Results:
        return [wilson_flow(self.u, 0.02)]

    def _stack(self, stacks: list[list[int]], residual: bool = False) -> Results:
        count = (4 + residual) * sum(map(math.prod, pairwise([1, *chain(*stacks)])))

        def network(v: Field, w: Tensor) -> Field:
            return (
                operations.layers(v, w, stacks[0], v) if residual else operations.nested_layers(v, w, stacks)
            )

        return self._with_gradients(network, self.u, self._weights(count) + 0.05 * residual)

    def layers(self) -> Results:
        outputs = [self.width, self.width, 1]
        with torch.no_grad():
            sampled = operations.layers(self.u, self._weights(4 * self.width * (self.width + 2)), outputs)
        return sampled, *self._stack([outputs])

    def residual_layers(self) -> Results:
        return self._stack([[self.width, self.width]], True)

    def directions(self) -> Results:
        def network(v: Field, w: Tensor, factors: Tensor) -> Field:
            wide = operations.layers_by_direction(v, w, factors, [self.width])
            return (
                operations.add_to_centre(operations.by_direction(v, factors), operations.centre_of(v)) + wide
            )

        factors = self._weights(1, self.theory.lattice.dimension) + 1
        return self._with_gradients(network, self.u, self._weights(4 * self.width), factors)

    def halving(self) -> Results:
        return self._stack([[self.width]] * 3)

    def gated_layers(self) -> Results:
        weights = self._weights(2, self.width, (4 if self.theory.group.n == 1 else 8) * self.width + 1)
        mixing = self._weights(self.width, 1, 1) + 0.5

        def network(h: Field, first: Tensor, w: Tensor) -> Field:
            return operations.gated_layers(operations.mix_channels(h, first), self.u, w)

        return self._with_gradients(network, self.a, mixing, weights)

    def loops(self) -> Results:
        def network(first: Tensor, second: Tensor, gain: Tensor) -> Field:
            target = operations.weighted_staples(self.u, first) + operations.quadratic(
                self.u + self.a, second
            )
            return operations.direction(self.u, target, gain)

        return self._with_gradients(network, self._weights(6), self._weights(3), self.k)

    def moments(self) -> Results:
        moments = plaquette_moments(self.u)
        both = self._with_gradients(
            lambda w: Field.__add__(*polynomials(moments, self.u, w)), self._weights(2, 6)
        )
        return *both, moment_overlaps(moments, self.a)

    def matching(self) -> Results:
        u, a, k, score = self.u, self.a, self.k, self.a.matrices().detach().requires_grad_()
        miss, size = squares(u.with_matrices(score), target := blend(u.move(a), u, a, k, a @ u, 1 - k))
        return target, miss, size, *torch.autograd.grad(miss.square().sum(), score)

    def steps(self) -> Results:
        u, a, k = self.u, self.a, self.k
        stage = runge_kutta_stage(u, a, a * k, u.move(a, 0.1), 0.5, 0.3)
        return *stage, *kinetic_step(u, a, a * k, (u @ a).algebra(), 0.3, 0.8, 0.2, 0.1)

    def guided_moves(self) -> Results:
        given = self.u, self.a * 0.1, self.a * 0.3
        return *guided_move(*given, self.k), *curved_move(*given, self._weights(3))

    def hopping(self) -> Results:
        links, x = antiperiodic(self.u), self.psi[:, :1]
        return hop(links, self.psi, 1), schur_staples(links, x, x, 0.1, 1 + 0.1j)

    def solver(self) -> Results:
        return conjugate_gradients(self.u, self.psi, 0.1, 1 + 0.1j, 0.01, 1e-6, 100)[:1]

    def noise(self) -> Results:
        rng = self._rng()
        return self.u.haar(rng), *random_walk(self.u, self._weights(2).T + 0.3, rng)

    def hmc(self) -> Results:
        return plaquette_update(self.u, self.theory.coupling, self.k / 4, 3, self._rng())

    def heat_bath(self) -> Results:
        links = HeatBath(self.theory, 1).update(self.u, self._rng())[0]
        return [subgroup_sweep(links, 1.0, None, -0.1) if min(self.theory.lattice.extents) > 2 else links]

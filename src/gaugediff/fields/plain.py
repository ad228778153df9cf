"""Fields of the torch backend: complex (B, channels, links, N, N), for any N, device and precision."""

from functools import cache
from itertools import combinations
from typing import Self

import torch
from torch import Tensor

from gaugediff.fields.cost import charge
from gaugediff.fields.field import Factor, Field
from gaugediff.fields.group import SU, determinant, matmul, norm2, normal_like, trace
from gaugediff.fields.lattice import Lattice, independent_links, staples_by_link
from gaugediff.fields.subgroups import update_subgroups


def _links_fastest(data: Tensor) -> Tensor:
    """The same tensor with the link axis innermost in memory, so that elementwise work is vectorised."""
    return data.movedim(2, -1).contiguous().movedim(-1, 2)


@cache
def _link_sets(lattice: Lattice, device: torch.device) -> list[Tensor]:
    return [torch.as_tensor(index, device=device) for index in independent_links(lattice)]


@cache
def _staple_table(lattice: Lattice, device: torch.device) -> Tensor:
    return torch.as_tensor(staples_by_link(lattice).astype("int64"), device=device)


def _shift(matrices: Tensor, mu: int, step: int) -> Tensor:
    """M(x + step mu), for (B, channels, *L, N, N)."""
    return matrices.movedim((-2, -1), (2, 3)).roll(-step, 4 + mu).movedim((2, 3), (-2, -1))


def _mix(weights: Tensor, channels: Tensor) -> Tensor:
    """sum_i weights[b, o, i] channels[b, i], as one real matrix product."""
    real = torch.view_as_real(channels.movedim(2, -1).contiguous())
    return torch.view_as_complex((weights @ real.flatten(2)).unflatten(2, real.shape[2:])).movedim(-1, 2)


class TorchField(Field):
    @classmethod
    def pack(cls, links: Tensor) -> Self:
        lattice, n = Lattice.of(links), links.shape[-1]
        return cls(_links_fastest(links.reshape(len(links), 1, -1, n, n)), SU(n), lattice, len(links))

    def unpack(self) -> Tensor:
        n = self.group.n
        return self.data.resolve_conj().reshape(self.batch, *self.lattice.link_shape, n, n).contiguous()

    def _spread(self, values: Tensor) -> Tensor:
        return values[:, None, None, None, None]

    def _scaled(self, factor: Tensor) -> Self:
        return self._with(self.data * self._spread(factor.to(self.real_dtype)))

    def where(self, keep: Tensor, other: Self) -> Self:
        return self._with(torch.where(self._spread(keep), self.data, other.data))

    def _select(self, index: Tensor) -> Tensor:
        return self.data.movedim(2, -1)[..., index].movedim(-1, 2)

    def _directions(self) -> list[Tensor]:
        """U_mu as (B, channels, *L, N, N)."""
        by_direction = self.data.unflatten(2, self.lattice.link_shape).movedim((-3, -2, -1), (0, 3, 4))
        return list(by_direction.contiguous().movedim((3, 4), (-2, -1)))

    def product(self, other: Self, adjoint_left: bool = False, adjoint_right: bool = False) -> Self:
        left, right = self.data, other.data
        return self._with(matmul(left.mH if adjoint_left else left, right.mH if adjoint_right else right))

    def adjoint(self) -> Self:
        return self._with(self.data.mH.resolve_conj())

    def algebra(self) -> Self:
        return self._with(self.group.project_algebra(self.data))

    def traces(self) -> Tensor:
        return trace(self.data).flatten(1)

    def dot(self, other: Self) -> Tensor:
        return (self.data.conj() * other.data).sum((-2, -1)).real.sum((1, 2), dtype=torch.float64)

    def staples(self) -> Self:
        return self._staples(None)

    def weighted_staples(self, weights: Tensor) -> Self:
        return self._staples(weights.to(self.real_dtype))

    def _staples(self, weights: Tensor | None) -> Self:
        self._charge()
        u = self._directions()
        terms: list[list[Tensor]] = [[] for _ in u]
        for mu, nu in combinations(range(len(u)), 2):
            a, b, c, d = u[mu], _shift(u[nu], mu, 1), _shift(u[mu], nu, 1), u[nu]  # the plaquette a b c^† d^†
            x, y = matmul(b, c.mH), matmul(d.mH, a)
            if weights is not None:
                z = (x * y.mT).sum((-2, -1), keepdim=True) / self.group.n
                powers = 1, z, z.conj(), z * z, z * z.conj(), (z * z).conj()
                f = sum(w.view(-1, *[1] * (z.ndim - 1)) * p for w, p in zip(weights.T, powers, strict=True))
                x, y = x * f, y * f
            terms[mu].append(matmul(x, d.mH) + _shift(matmul(y, b), nu, -1).mH)
            terms[nu].append(_shift(matmul(c.mH, y), mu, -1) + matmul(a, x).mH)
        sums = [sum(rest, first).movedim((-2, -1), (2, 3)) for first, *rest in terms]
        return self._with(torch.stack(sums, -1).flatten(4).movedim(-1, 2))

    def quadratic(self, weights: Tensor) -> Self:
        m, w = self.data, [self._spread(weight) for weight in weights.to(self.real_dtype).T]
        z = trace(m)[..., None, None] / self.group.n
        return self._with(matmul(m, m) * w[0] + m * (z * w[1] + z.conj() * w[2]))

    def layer(self, weights: Tensor, base: Self | None = None) -> Self:
        w, staples, n = weights.to(self.real_dtype).unbind(2), self.staples().data, self.group.n
        u = self.data.movedim(2, -1).mean(1, keepdim=True).movedim(-1, 2) if base is None else base.data
        loops = (staples * u.mT).sum((-2, -1)) / n
        tau = torch.complex((w[2] - w[3]) @ loops.real, (w[2] + w[3]) @ loops.imag)[..., None, None]
        scaled = _links_fastest(u * (1 + tau))
        kept = scaled if base is None else _mix(w[4], self.data) + (scaled - u)
        x = kept + _mix(w[0], staples).mH - matmul(matmul(scaled, _mix(w[1], staples)), scaled)
        return self._with(x * (n / (norm2(x) + 1e-24)).sqrt())

    def plaquette_sum(self) -> Tensor:
        u, total = self._directions(), self.data.new_zeros(self.batch, dtype=torch.float64)
        for mu, nu in combinations(range(len(u)), 2):
            lower, upper = matmul(u[mu], _shift(u[nu], mu, 1)), matmul(u[nu], _shift(u[mu], nu, 1))
            total = total + (lower * upper.conj()).sum((-2, -1)).real.flatten(1).sum(1, dtype=torch.float64)
        return total

    def move(self, step: Self, factor: Factor = 1.0) -> Self:
        return self._with(matmul(self.group.exp((step * factor).data), self.data))

    def project(self) -> Self:
        return self._with(self.group.project_group(self.data))

    def reunitarise(self) -> Self:
        return self._with(_links_fastest(self.group.orthonormalise(self.data)))

    def noise(self, rng: torch.Generator, factor: Factor = 1.0) -> Self:
        return self._with(self.group.gaussian_like(self.data, rng)) * factor

    def haar(self, rng: torch.Generator) -> Self:
        return self._with(normal_like(self.data, rng)).reunitarise()

    def _loops_at(self, index: Tensor) -> Tensor:
        """U S on a set of links."""
        charge(self.batch * len(index))
        total = self.data.new_zeros(())
        for plane in _staple_table(self.lattice, self.device)[index].unbind(1):
            a, b, c, d, e, f = map(self._select, plane.unbind(1))
            total = matmul(a, matmul(c, b).mH) + matmul(matmul(e, d).mH, f) + total
        return matmul(self._select(index), total)

    def _replace_at(self, index: Tensor, values: Tensor) -> Self:
        data = self.data.clone()
        data[:, :, index] = values
        return self._with(data)

    def subgroup_sweep(self, coupling: float, rng: torch.Generator | None) -> Self:
        links = self
        for index in _link_sets(self.lattice, self.device):
            updated = update_subgroups(links._select(index), links._loops_at(index), coupling, rng)
            links = links._replace_at(index, updated)
        return links

    def guided_move(self, drift: Self, noise: Self, stiffness: Tensor) -> tuple[Self, Self, Tensor]:
        links, steps, group = self, drift, self.group
        log_jacobian = self.data.new_zeros(self.batch, dtype=torch.float64)
        for index in _link_sets(self.lattice, self.device):
            loops, xi = (
                links._loops_at(index) * self._spread(stiffness.to(self.real_dtype)),
                noise._select(index),
            )
            mean = trace(loops).real[..., None, None] / group.n
            log_scale = torch.asinh(mean * -0.5)
            log_det = group.dimension * log_scale[..., 0, 0]
            if group.n == 3:
                m = ((loops + loops.mH) / 2 - mean * group.identity(loops)) * -0.25
                xi = xi + 2 * group.project_algebra(matmul(m, xi))
                roots, cartan = (
                    determinant(group.identity(m) - m).real,
                    1 - norm2(m)[..., 0, 0] * (2 / 3),
                )
                log_det = log_det + (roots.square() * cartan).abs().log()
            step = group.project_algebra(drift._select(index) + xi * log_scale.exp() - loops)
            links = links._replace_at(index, matmul(group.exp(step), links._select(index)))
            steps = steps._replace_at(index, step)
            log_jacobian = log_jacobian + log_det.sum((1, 2), dtype=torch.float64)
        return links, steps, log_jacobian

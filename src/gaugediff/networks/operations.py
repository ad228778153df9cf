"""What networks do to fields, beyond the products and staples of `Field`."""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor

from gaugediff.fields.devices import on_device
from gaugediff.fields.field import Field, fusable
from gaugediff.fields.group import matmul, norm2, trace
from gaugediff.fields.lattice import halves
from gaugediff.fields.stencils import each, links_fastest, replaced, staple_sums


def _mix(weights: Tensor, channels: Tensor) -> Tensor:
    """sum_i weights[b, o, i] channels[b, i], as one real matrix product."""
    real = torch.view_as_real(channels.movedim(2, -1).contiguous())
    return torch.view_as_complex((weights @ real.flatten(2)).unflatten(2, real.shape[2:])).movedim(-1, 2)


@fusable
def layer(field: Field, weights: Tensor, base: Field | None = None) -> Field:
    """Algorithm 1 of the paper, with weights (B, outputs, 4, inputs) that mix the channels' staples:

        s_k = sum_i w_k[i] S(V_i),   tau = Tr(U s_3 - s_4^† U^†) / N,   U' = (1 + tau) U,
        X = U' + s_1^† - U' s_2 U',   output = sqrt(N) X / |X|,

    where U is the mean of the input channels V_i. Given a `base`, that is U, there are five kinds of
    weights, and X = sum_i w_5[i] V_i + tau U + s_1^† - U' s_2 U'.
    """
    v, staples = field.matrices(), field.staples().matrices()
    w, n = weights.to(field.real_dtype).unbind(2), field.group.n
    u = v.movedim(2, -1).mean(1, keepdim=True).movedim(-1, 2) if base is None else base.matrices()
    loops = (staples * u.mT).sum((-2, -1)) / n
    tau = torch.complex((w[2] - w[3]) @ loops.real, (w[2] + w[3]) @ loops.imag)[..., None, None]
    scaled = links_fastest(u * (1 + tau))
    kept = scaled if base is None else _mix(w[4], v) + (scaled - u)
    x = kept + _mix(w[0], staples).mH - matmul(matmul(scaled, _mix(w[1], staples)), scaled)
    return field.with_matrices(x * (n / (norm2(x) + 1e-24)).sqrt())


@fusable
def layers(field: Field, weights: Tensor, outputs: Sequence[int], base: Field | None = None) -> Field:
    """A `layer` for each count of `outputs`. `weights` (B, all) are theirs, flattened and joined."""
    shapes = [(b, 4 if base is None else 5, a) for a, b in pairwise([field.channels, *outputs])]
    for part, shape in zip(weights.split(list(map(math.prod, shapes)), 1), shapes, strict=True):
        field = layer(field, part.unflatten(1, shape), base)
    return field


@fusable
def joined_layers(
    field: Field, others: Sequence[Field], weights: Tensor, outputs: Sequence[int], base: Field | None
) -> Field:
    """`layers` on the channels of several fields, which a backend need not copy into one."""
    return layers(field.join(others, "channels"), weights, outputs, base)


@fusable
def downsample(fine: Field) -> Field:
    """U^c_mu(x) = U_mu(x) U_mu(x + mu), on the sites with even coordinates."""
    coarse, first, second, _ = halves(fine.lattice)
    return fine.take(first, coarse) @ fine.take(second, coarse)


@fusable
def upsample(coarse: Field, skip: Field) -> Field:
    """Split each coarse link with the skip's other half; links off the coarse grid are the skip's."""
    lattice, *places, _ = halves(skip.lattice)
    (first, second), matrices = (skip.take(place, lattice) for place in places), skip.matrices()
    parts = coarse.product(second, adjoint_right=True), first.product(coarse, adjoint_left=True)
    for place, part in zip(places, parts, strict=True):
        matrices = replaced(matrices, on_device(place, skip.device), part.matrices())
    return skip.with_matrices(matrices)


@fusable
def nested_layers(field: Field, weights: Tensor, stacks: Sequence[Sequence[int]]) -> Field:
    """A U-Net: `layers` for each of an odd number of `stacks`, on coarser lattices up to the middle one."""
    skips, depth = list[Field](), len(stacks) // 2
    for k, outputs in enumerate(stacks):
        if 0 < k <= depth:
            skips.append(field)
            field = downsample(field)
        elif k:
            field = upsample(field, skips.pop())
        count = 4 * sum(map(math.prod, pairwise([field.channels, *outputs])))
        field, weights = layers(field, weights[:, :count], outputs), weights[:, count:]
    return field


@fusable
def direction(links: Field, target: Field, factor: Tensor) -> Field:
    """factor algebra(target U^†), which points from the links towards a link-like `target`."""
    return target.product(links, adjoint_right=True).algebra() * factor


@fusable
def weighted_staples(links: Field, weights: Tensor) -> Field:
    """`Field.staples`, each times a polynomial in z = Tr(U staple) / N, the plaquette that it closes.

    The real `weights` (B, 6) are the coefficients of 1, z, conj(z), z^2, |z|^2 and conj(z)^2.
    """

    def polynomial(traces: Tensor) -> Tensor:
        z = traces / links.group.n
        first, *rest = (w.view(-1, *[1] * (z.ndim - 1)) for w in weights.to(links.real_dtype).T)
        powers = z, z.conj(), z * z, z * z.conj(), (z * z).conj()
        return sum((w * power for w, power in zip(rest, powers, strict=True)), first)

    return links.with_matrices(staple_sums(links.matrices(), links.lattice, polynomial))


@fusable
def quadratic(field: Field, weights: Tensor) -> Field:
    """w_1 M^2 + w_2 z M + w_3 conj(z) M on each link, with z = Tr M / N and real `weights` (B, 3)."""
    m, w = field.matrices(), [each(weight) for weight in weights.to(field.real_dtype).T]
    z = trace(m)[..., None, None] / field.group.n
    return field.with_matrices(matmul(m, m) * w[0] + m * (z * w[1] + z.conj() * w[2]))


def gated(state: Tensor) -> Tensor:
    """h / sqrt(1 + |h|^2 / N), for matrices (..., N, N)."""
    return state * (1 + norm2(state) / state.shape[-1]).rsqrt()


@fusable
def gated_layers(state: Field, links: Field, weights: Tensor) -> Field:
    """Residual layers on channels h that transform as loops do, g(x) h g(x)^†. Each layer is

        x_i = gated(h_i),   y_i = U S(x_i U) / (2 D - 2),   h_o += bias_o + sum_i w_oi . (x_i, y_i).

    The Hermitian part and the rest of x and of y have weights of their own, and for N > 1 so have those of
    their normalised traces. `weights` are (B, layers, outputs, inputs x 4 or 8 kinds, and then the bias).
    """
    h, u, n, width = state.matrices(), links.matrices(), links.group.n, state.channels
    identity = links.group.identity(u)
    for w in weights.to(state.real_dtype).unbind(1):
        x = gated(h)
        y = matmul(u, state.with_matrices(matmul(x, u)).staples().matrices()) / (
            2 * links.lattice.dimension - 2
        )
        sources = [x, y, *(trace(m)[..., None, None] / n * identity for m in (x, y) if n > 1)]
        kinds = w[..., :-1].unflatten(2, (width, -1, 2)).unbind(3)
        h = h + w[..., -1, None, None, None] * identity
        for m, pair in zip(sources, kinds, strict=True):
            h = h + _mix(pair[..., 0], (m + m.mH) / 2) + _mix(pair[..., 1], (m - m.mH) / 2)
    return state.with_matrices(h)


@fusable
def mix_channels(field: Field, weights: Tensor) -> Field:
    """sum_i w[b, o, i] M_i, with real `weights` (B, outputs, inputs, 1).

    A last axis of 2 weighs the real and the imaginary parts of U(1) apart.
    """
    m, w = field.matrices(), weights.to(field.real_dtype)
    if w.shape[-1] == 1:
        return field.with_matrices(_mix(w[..., 0], m))
    return field.with_matrices(_mix(w[..., 0], (m + m.mH) / 2) + _mix(w[..., 1], (m - m.mH) / 2))


@fusable
def by_direction(field: Field, factors: Tensor) -> Field:
    """Each matrix times the real `factors` (B, channels, D) of its channel and its direction."""
    on_links = factors.to(field.real_dtype).repeat(1, 1, field.lattice.sites)
    return field.with_matrices(field.matrices() * on_links[..., None, None])


@fusable
def layers_by_direction(
    field: Field, weights: Tensor, factors: Tensor, outputs: Sequence[int], base: Field | None = None
) -> Field:
    """`layers`, each with `factors` (B, all, D) on its inputs, and on how far its outputs are from a base."""
    for count in outputs:
        size, inputs = count * (4 if base is None else 5) * field.channels, field.channels
        field = layers(by_direction(field, factors[:, :inputs]), weights[:, :size], [count], base)
        weights, factors = weights[:, size:], factors[:, inputs:]
        if base is not None:
            field, factors = by_direction(field - base, factors[:, :count]) + base, factors[:, count:]
    return field


@fusable
def centre_of(field: Field) -> Field:
    """Tr M / N, as a field of U(1)."""
    return field.with_matrices(trace(field.matrices())[..., None, None] / field.group.n)


@fusable
def add_to_centre(field: Field, numbers: Field) -> Field:
    """M + z, for a field z of U(1)."""
    m = field.matrices()
    return field.with_matrices(m + numbers.matrices() * field.group.identity(m))

"""The methods of `Field` that work link by link. A row is one channel of one block of configurations."""

from typing import Any

from torch import Tensor

from gaugediff.fields.devices import constant
from gaugediff.fields.lanes.compiler import formulas, groups
from gaugediff.fields.lanes.compiler.formulas import add_in_double, dot, load, store
from gaugediff.fields.lanes.compiler.groups import algebra, exp
from gaugediff.fields.lanes.compiler.launch import Array, Kernel
from gaugediff.fields.lanes.compiler.tracing import adjoint
from gaugediff.fields.lanes.compiler.values import Phase, colours
from gaugediff.fields.lanes.kernels.operation import Operation, by_links, remember
from gaugediff.fields.lanes.layout.arrays import Sums, rows, to_lanes
from gaugediff.fields.lanes.layout.neighbours import across
from gaugediff.fields.lanes.layout.tasks import CHUNK, STREAM, chunk, tasks_of
from gaugediff.fields.lanes.layout.tiling import CELL, TURN


@Kernel
def shift(
    task: int,
    out: Array,
    missed: Array,
    field: Array,
    index: Array,
    members: Array,
    origins: Array,
    places: Array,
    turns: Array,
) -> None:
    """`Field.take` for tiles. It sets `missed` unless `index` is a shift, which takes cells to cells."""
    row, cells = chunk(task, out.shape[1], CHUNK)
    for cell in cells:
        if index[members[cell, 0]] >= len(places) or index[members[cell, 0]] < 0:
            missed[0] = 1
            return
        place = places[index[members[cell, 0]]]
        for lane in range(members.shape[1]):
            if index[members[cell, lane]] != origins[place & CELL, turns[place >> TURN, lane]]:
                missed[0] = 1
        store(out[row, cell], across(field[row], place, turns))


@Kernel
def product(task: int, out: Array, a: Array, b: Array, adjoint_left: bool, adjoint_right: bool) -> None:
    row, links = chunk(task, out.shape[1], CHUNK)
    for link in links:
        left = load(adjoint(a[row, link])) if adjoint_left else load(a[row, link])
        right = load(adjoint(b[row, link])) if adjoint_right else load(b[row, link])
        store(out[row, link], left @ right)


@Kernel
def project_algebra(task: int, out: Array, m: Array, phase: Phase) -> None:
    row, links = chunk(task, out.shape[1], CHUNK)
    for link in links:
        store(out[row, link], algebra(m[row, link], phase))


@Kernel
def scale(task: int, out: Array, m: Array, factor: Array) -> None:
    row, links = chunk(task, out.shape[1], CHUNK)
    block = row // (len(out) // len(factor))
    for link in links:
        store(out[row, link], m[row, link] * factor[block])


@Kernel
def project_group(task: int, out: Array, m: Array, phase: Phase) -> None:
    row, links = chunk(task, out.shape[1], CHUNK)
    for link in links:
        store(out[row, link], groups.project_group(m[row, link], phase))


@Kernel
def orthonormalise(task: int, out: Array, m: Array, phase: Phase) -> None:
    row, links = chunk(task, out.shape[1], CHUNK)
    for link in links:
        store(out[row, link], groups.orthonormalise(m[row, link], phase))


@Kernel
def gaussian(task: int, out: Array, state: Array, factor: Array, phase: Phase) -> None:
    row, links = chunk(task, out.shape[1], STREAM)
    for link in links:
        store(out[row, link], groups.gaussian(out[row, link], state[task], phase) * factor[row])


@Kernel
def haar(task: int, out: Array, state: Array, phase: Phase) -> None:
    row, links = chunk(task, out.shape[1], STREAM)
    for link in links:
        store(out[row, link], groups.haar(out[row, link], state[task], phase))


@Kernel
def move(
    task: int, out: Array, u: Array, a: Array, factor: Array, flag: Array, most: float, phase: Phase
) -> None:
    """Sets the `flag` if a step is longer than `most`."""
    row, links = chunk(task, out.shape[1], CHUNK)
    for link in links:
        step = a[row, link] * factor[row]
        groups.note_if_longer(flag[0], step, most)
        store(out[row, link], exp(step, phase) @ u[row, link])


@Kernel
def choose(task: int, out: Array, a: Array, b: Array, keep: Array) -> None:
    row, links = chunk(task, out.shape[1], CHUNK)
    for link in links:
        store(out[row, link], formulas.choose(keep[row], a[row, link], b[row, link]))


@Kernel
def inner(task: int, out: Array, a: Array, b: Array) -> None:
    row, links = chunk(task, a.shape[1], CHUNK)
    for link in links:
        add_in_double(out[task], dot(a[row, link], b[row, link]))


class Product(Operation):
    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor, adjoint_a: bool, adjoint_b: bool) -> Tensor:
        remember(ctx, a, b, adjoints=(adjoint_a, adjoint_b))
        return by_links(product, a, rows(a), rows(b), adjoint_a, adjoint_b)

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor | None, ...]:
        (a, b), (adjoint_a, adjoint_b) = ctx.saved_tensors, ctx.adjoints
        da = db = None
        if ctx.needs_input_grad[0]:
            da = Product.run(b, g, adjoint_b, True) if adjoint_a else Product.run(g, b, False, not adjoint_b)
        if ctx.needs_input_grad[1]:
            db = Product.run(g, a, True, adjoint_a) if adjoint_b else Product.run(a, g, not adjoint_a, False)
        return da, db, None, None


class Algebra(Operation):
    @staticmethod
    def forward(ctx: Any, m: Tensor, phase: Phase) -> Tensor:
        remember(ctx, phase=phase)
        return by_links(project_algebra, m, rows(m), phase)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return Algebra.run(gradient, ctx.phase), None  # an orthogonal projection


class Dot(Operation):
    """Two fields -> float64 (B,)."""

    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor, batch: int) -> Tensor:
        remember(ctx, a, b, square=a is b)
        sums = Sums(a, tasks_of(a))
        inner(len(sums.cells), sums.cells, rows(a), rows(b))
        return sums.totals(batch)[:, 0]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (a, b), (for_a, for_b, _) = ctx.saved_tensors, ctx.needs_input_grad
        if ctx.square:
            return Scale.run(a, 2 * gradient, False), None, None
        return (
            Scale.run(b, gradient, False) if for_a else None,
            Scale.run(a, gradient, False) if for_b else None,
            None,
        )


class Scale(Operation):
    """A field times factors (B,). Spare lanes take the last factor if `pad`, else zero, as gradients need."""

    @staticmethod
    def forward(ctx: Any, field: Tensor, factor: Tensor, pad: bool) -> Tensor:
        remember(ctx, field, factor)
        return by_links(scale, field, rows(field), to_lanes(factor, field.shape[-1], pad))

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (field, factor), (for_field, for_factor, _) = ctx.saved_tensors, ctx.needs_input_grad
        dfactor = Dot.run(field, gradient, len(factor)) if for_factor else None
        return Scale.run(gradient, factor, False) if for_field else None, dfactor, None


def adjoint_field(field: Tensor) -> Tensor:
    n = colours(field.shape[3])
    transposed = field.unflatten(3, (n, n, 2)).transpose(3, 4).flatten(3, 5)
    return transposed * constant((1, -1) * n * n, field.dtype, field.device)[:, None]

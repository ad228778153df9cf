"""`networks.operations.downsample` and `upsample`. The same two kernels make both backward passes."""

from typing import Any

from torch import Tensor

from gaugediff.fields.lanes.compiler.formulas import accumulate_product, store
from gaugediff.fields.lanes.compiler.launch import Array, Kernel
from gaugediff.fields.lanes.compiler.threads import Call, run
from gaugediff.fields.lanes.compiler.tracing import adjoint
from gaugediff.fields.lanes.kernels.operation import Operation, first_order, remember
from gaugediff.fields.lanes.layout.arrays import empty
from gaugediff.fields.lanes.layout.tasks import CHUNK, chunk, tasks_in
from gaugediff.fields.lattice import Lattice, halves


@Kernel
def _merge(
    task: int, out: Array, left: Array, right: Array, channels: int, first: Array, second: Array, add: bool
) -> None:
    row, links = chunk(task, len(first), CHUNK)
    own = divmod(row, channels)
    whole, a, b = out[own], left[own], right[own]
    for link in links:
        accumulate_product(whole[link], a[first[link]], b[second[link]], not add)


@Kernel
def _split(
    task: int,
    out: Array,
    coarse: Array,
    fine: Array,
    channels: int,
    first: Array,
    second: Array,
    owner: Array,
    add: bool,
) -> None:
    row, links = chunk(task, len(owner), CHUNK)
    own = divmod(row, channels)
    half, whole, other = out[own], coarse[own], fine[own]
    for link in links:
        k = owner[link]
        if k < 0:
            if not add:
                store(half[link], other[link])
        elif link == first[k]:
            accumulate_product(half[link], whole[k], adjoint(other[second[k]]), not add)
        else:
            accumulate_product(half[link], adjoint(other[first[k]]), whole[k], not add)


def merging(
    lattice: Lattice, channels: int, out: Array, left: Array, right: Array, add: bool = False
) -> Call:
    """On the coarse links of the fine `lattice`: the first half from `left` times the second from `right`."""
    _, first, second, _ = halves(lattice)
    return _merge.bind(
        len(out) * channels * tasks_in(out, len(first)), out, left, right, channels, first, second, add
    )


def splitting(
    lattice: Lattice, channels: int, out: Array, coarse: Array, fine: Array, add: bool = False
) -> Call:
    """Each half of a `coarse` link, given the other in `fine`. Unless they `add`, the rest are `fine`'s."""
    tasks = len(out) * channels * tasks_in(out, lattice.links)
    return _split.bind(tasks, out, coarse, fine, channels, *halves(lattice)[1:], add)


def upsample_backward(
    lattice: Lattice, channels: int, dcoarse: Array, dskip: Array, gradient: Array, coarse: Array, skip: Array
) -> list[Call]:
    return [
        splitting(lattice, channels, dskip, coarse, gradient),
        merging(lattice, channels, dcoarse, gradient, skip),
        merging(lattice, channels, dcoarse, skip, gradient, add=True),
    ]


class Downsample(Operation):
    @staticmethod
    def forward(ctx: Any, fine: Tensor, lattice: Lattice) -> Tensor:
        remember(ctx, fine, lattice=lattice)
        out = empty(fine, *fine.shape[:2], halves(lattice)[0].links, *fine.shape[3:])
        run([merging(lattice, fine.shape[1], out, fine, fine)])
        return out

    @staticmethod
    @first_order
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        (fine,) = ctx.saved_tensors
        out = empty(fine).zero_()
        run([splitting(ctx.lattice, fine.shape[1], out, gradient, fine, add=True)])
        return out, None


class Upsample(Operation):
    @staticmethod
    def forward(ctx: Any, coarse: Tensor, skip: Tensor, lattice: Lattice) -> Tensor:
        remember(ctx, coarse, skip, lattice=lattice)
        out = empty(skip)
        run([splitting(lattice, skip.shape[1], out, coarse, skip)])
        return out

    @staticmethod
    @first_order
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:
        coarse, skip = ctx.saved_tensors
        dcoarse, dskip = empty(coarse), empty(skip)
        run(upsample_backward(ctx.lattice, skip.shape[1], dcoarse, dskip, gradient, coarse, skip))
        return dcoarse, dskip, None

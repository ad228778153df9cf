"""How a kernel reads the links around a link, which may lie in another tile."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gaugediff.fields.lanes.compiler.formulas import add_staples, load
from gaugediff.fields.lanes.compiler.lowering import FOR_WARPS, inlined
from gaugediff.fields.lanes.compiler.machine import cpu
from gaugediff.fields.lanes.compiler.tracing import adjoint, ahead, cell_at
from gaugediff.fields.lanes.compiler.values import INT
from gaugediff.fields.lanes.layout.tiling import CELL, TURN

_PERMUTATIONS = {
    4: ("+avx2", "llvm.x86.avx.vpermilvar.ps"),
    8: ("+avx2", "llvm.x86.avx2.permps"),
    16: ("+avx512f", "llvm.x86.avx512.permvar.sf.512"),
}


def _item(context: Any, builder: ir.IRBuilder, kind: types.Array, array: ir.Value, *index: ir.Value) -> Any:
    return cgutils.get_item_pointer(
        context, builder, kind, context.make_array(kind)(context, builder, array), index
    )


def _permuted(builder: ir.IRBuilder, vector: ir.Value, order: ir.Value) -> ir.Value:
    """By the CPU's own instruction if it has one. LLVM does not always find it, and is then far slower."""
    kind = vector.type
    feature, name = _PERMUTATIONS.get(kind.count, (None, ""))
    if feature in cpu()[1].split(","):
        shape = ir.FunctionType(kind, [kind, order.type])
        return builder.call(cgutils.get_or_insert_function(builder.module, shape, name), [vector, order])
    result = kind(ir.Undefined)
    for lane in map(INT, range(kind.count)):
        pick = builder.extract_element(order, lane)
        result = builder.insert_element(result, builder.extract_element(vector, pick), lane)
    return result


@intrinsic
def across(_: Any, field: Any, place: Any, lanes: Any) -> Any:
    """In a kernel: the cell of `field` at a place, or a turned copy to read from. `lanes` are the `turns`."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        word = context.cast(builder, values[1], place, types.intp)
        if isinstance(lanes, types.NoneType):
            return builder.bitcast(
                _item(context, builder, field, values[0], word), context.get_value_type(field.dtype)
            )
        own = _item(context, builder, field, values[0], builder.and_(word, word.type(CELL)))
        turn, source = builder.lshr(word, word.type(TURN)), cell_at(context, builder, field.dtype, own)
        if FOR_WARPS.get():  # a thread reads another's lane where it lies
            offset = cell_at(context, builder, lanes.dtype, _item(context, builder, lanes, values[2], turn))
            moved = builder.gep(source.pointer, [builder.extract_element(offset.read(0), INT(0))])
            return builder.bitcast(moved, context.get_value_type(field.dtype))
        vector, turned = source.pointer.type.pointee, builder.icmp_unsigned("!=", turn, word.type(0))
        copy = cell_at(context, builder, field.dtype, cgutils.alloca_once(builder, vector, source.size))
        with builder.if_then(turned):
            row = _item(context, builder, lanes, values[2], turn, word.type(0))
            order = builder.load(builder.bitcast(row, ir.VectorType(INT, vector.count).as_pointer()), align=4)
            for index in range(source.size):
                copy.write(index, _permuted(builder, source.read(index), order))
        chosen = builder.select(turned, copy.pointer, source.pointer)
        return builder.bitcast(chosen, context.get_value_type(field.dtype))

    return field.dtype(field, place, lanes), emit


@inlined
def link_staples(out: Any, u: Any, table: Any, lanes: Any, following: Any) -> None:
    """In a kernel: stores the sum of one link's staples, given its row of `tables.staples`.

    Meanwhile it fetches those of the `following` row.
    """
    for plane in range(len(table)):
        k, q = table[plane], following[plane]
        a, b, c = across(u, k[0], lanes), across(u, k[1], lanes), u[k[2]]
        d, e, f = across(u, k[3], lanes), across(u, k[4], lanes), across(u, k[5], lanes)
        add_staples(
            out, plane == 0, a, b, c, d, e, f,
            ahead(u[q[0] & CELL]), ahead(u[q[1] & CELL]), ahead(u[q[2] & CELL]),
            ahead(u[q[3] & CELL]), ahead(u[q[4] & CELL]), ahead(u[q[5] & CELL]),
        )  # fmt: skip


@inlined
def staple(u: Any, table: Any, index: int, lanes: Any) -> Any:
    """One term of `link_staples`."""
    k = table[index // 2]
    if index % 2 == 0:
        return across(u, k[0], lanes) @ load(adjoint(across(u, k[1], lanes))) @ adjoint(u[k[2]])
    return adjoint(across(u, k[4], lanes) @ across(u, k[3], lanes)) @ across(u, k[5], lanes)

"""Arrays that a kernel makes. A task's scratch space is its own, apart from other tasks' cache lines."""

from itertools import accumulate
from typing import Any

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from gaugediff.fields.lanes.compiler.lowering import FOR_WARPS
from gaugediff.fields.lanes.compiler.tracing import cell_array, cell_at, cell_dtype, shape_of
from gaugediff.fields.lanes.compiler.values import INT

_LINE = 64  # bytes


def _vector(width: int) -> ir.VectorType:
    return ir.VectorType(ir.FloatType(), width)


def _on_stack(context: Any, builder: ir.IRBuilder, kind: types.Record) -> ir.Value:
    size, width = shape_of(kind)
    cell = cgutils.alloca_once(builder, _vector(width), size * cell_array(kind).shape[1] // width)
    return builder.bitcast(cell, context.get_value_type(kind))


@intrinsic
def spare_cell(_: Any, field: Any) -> Any:
    """In a kernel: an uninitialised cell like those of `field`."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        return _on_stack(context, builder, field.dtype)

    return field.dtype(field), emit


@intrinsic
def draft(_: Any, cell: Any) -> Any:
    """In a kernel: where to build up the value of a cell, to `finish` it. A GPU does that in registers."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        return _on_stack(context, builder, cell) if FOR_WARPS.get() else values[0]

    return cell(cell), emit


@intrinsic
def finish(_: Any, cell: Any, drafted: Any) -> Any:
    """In a kernel: afterwards the cell holds its `draft`."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        if FOR_WARPS.get():
            out, source = (cell_at(context, builder, cell, value) for value in values)
            for index in range(out.size):
                out.write(index, source.read(index))
        return context.get_dummy_value()

    return types.none(cell, drafted), emit


@intrinsic
def read_anew(_: Any, array: Any) -> Any:
    """In a kernel's loop: a GPU reads this array in each turn. LLVM would else hold it all in registers."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        if FOR_WARPS.get():
            address = builder.ptrtoint(context.make_array(array)(context, builder, values[0]).data, INT)
            builder.asm(ir.FunctionType(ir.VoidType(), [INT]), "", "r,~{memory}", [address], side_effect=True)
        return context.get_dummy_value()

    return types.none(array), emit


def _view(
    context: Any, builder: ir.IRBuilder, kind: types.Array, data: ir.Value, shape: list[ir.Value]
) -> Any:
    array, size = context.make_array(kind)(context, builder), shape[0].type(kind.dtype.size)
    strides = list(accumulate(shape[:0:-1], builder.mul, initial=size))[::-1]
    populate_array(array, builder.bitcast(data, array.data.type), shape, strides, size, None)
    return array._getvalue()


def _call_libc(builder: ir.IRBuilder, name: str, result: ir.Type, *values: ir.Value) -> ir.Value:
    shape = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, shape, name), values)


def _array(field: types.Array, size: int, length: types.Integer) -> Any:
    width = shape_of(field)[1]
    kind = types.Array(from_dtype(cell_dtype(np.dtype(np.float32), size, width)), 1, "C")

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        count, word = values[1], values[1].type
        if FOR_WARPS.get():  # a thread has no heap, and its own cells have no room for other lanes
            if not isinstance(length, types.IntegerLiteral):
                raise TypeError("on a GPU, the length of an array of scratch cells must be `Fixed`")
            data = cgutils.alloca_once(builder, _vector(width), size * length.literal_value)
            return _view(context, builder, kind, data, [count])
        lines = builder.udiv(
            builder.add(builder.mul(count, word(kind.dtype.size)), word(_LINE - 1)), word(_LINE)
        )
        data = _call_libc(
            builder, "aligned_alloc", cgutils.voidptr_t, word(_LINE), builder.mul(lines, word(_LINE))
        )
        return _view(context, builder, kind, data, [count])

    return kind(field, length if isinstance(length, types.IntegerLiteral) else types.intp), emit


@intrinsic
def shaped(_: Any, array: Any, shape: Any) -> Any:
    """In a kernel: a contiguous array, told its own shape again. `Fixed` counts make addresses cheap."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        counts = cgutils.unpack_tuple(builder, values[1])
        counts = [context.cast(builder, x, kind, types.intp) for x, kind in zip(counts, shape, strict=True)]
        data = context.make_array(array)(context, builder, values[0]).data
        return _view(context, builder, array, data, counts)

    return (array(array, shape), emit) if array.layout == "C" else None


@intrinsic(prefer_literal=True)
def spare_cells(_: Any, field: Any, count: Any) -> Any:
    """In a kernel: an array of `count` such cells, to `release`. Many would not fit on a thread's stack."""
    return _array(field, shape_of(field)[0], count)


@intrinsic(prefer_literal=True)
def spare_numbers(_: Any, field: Any, count: Any) -> Any:
    """The same for complex numbers."""
    return _array(field, 2, count)


@intrinsic
def release(_: Any, arrays: Any) -> Any:
    """In a kernel, before it ends: gives back a tuple of the arrays of `spare_cells` and `spare_numbers`."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        for kind, array in zip(arrays, cgutils.unpack_tuple(builder, values[0]), strict=True):
            data = context.make_array(kind)(context, builder, array).data
            if not FOR_WARPS.get():
                _call_libc(builder, "free", ir.VoidType(), builder.bitcast(data, cgutils.voidptr_t))
        return context.get_dummy_value()

    return types.none(arrays), emit

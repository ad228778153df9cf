"""Scratch space on a thread's stack. In an array, it would draw on the cache lines of the next task's."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import from_dtype, types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from gaugediff.fields.lanes.compiler.tracing import cell_dtype, shape_of


def _vector(width: int) -> ir.VectorType:
    return ir.VectorType(ir.FloatType(), width)


@intrinsic
def spare_cell(_: Any, field: Any) -> Any:
    """In a kernel: an uninitialised cell like those of `field`."""

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        size, width = shape_of(field)
        cell = cgutils.alloca_once(builder, _vector(width), size)
        return builder.bitcast(cell, context.get_value_type(field.dtype))

    return field.dtype(field), emit


def _array(field: types.Array, size: int) -> Any:
    width = shape_of(field)[1]
    kind = types.Array(from_dtype(cell_dtype(np.dtype(np.float32), size, width)), 1, "C")

    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        array, stride = context.make_array(kind)(context, builder), values[1].type(kind.dtype.size)
        data = builder.bitcast(builder.alloca(ir.ArrayType(_vector(width), size), values[1]), array.data.type)
        populate_array(array, data, [values[1]], [stride], stride, None)
        return array._getvalue()

    return kind(field, types.intp), emit


@intrinsic
def spare_cells(_: Any, field: Any, count: Any) -> Any:
    """In a kernel, outside its loops: an array of `count` such cells."""
    return _array(field, shape_of(field)[0])


@intrinsic
def spare_numbers(_: Any, field: Any, count: Any) -> Any:
    """The same for complex numbers."""
    return _array(field, 2)

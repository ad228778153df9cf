"""Makes lane values numba types, so that kernels can hold them and call formulas on them."""

import inspect
import operator
from collections.abc import Callable
from functools import cache
from itertools import takewhile
from typing import Annotated, Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.cgutils import get_item_pointer, get_or_insert_function
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from gaugediff.fields.lanes.compiler.lowering import FOR_WARPS, Library
from gaugediff.fields.lanes.compiler.memory import Cell, Cells, ThreadCell, prefetch_during
from gaugediff.fields.lanes.compiler.values import INT, Complex, Matrix, Real, assemble

WARP = 32  # the lanes of a GPU's cells. A CPU's have at most 16.
_FIELD = "gaugediff_lanes"
_MOST_AHEAD = 6  # cells that one formula prefetches


@cache
def cell_dtype(scalar: np.dtype, size: int, width: int) -> np.dtype:
    """An array element of `size` vectors. Through it N and the lane count reach kernels as types."""
    return np.dtype([(_FIELD, scalar, (size, width))])


class Lanes(types.Type):
    """A Real, Complex or Matrix in registers: `size` vectors of `width` floats."""

    def __init__(self, size: int, width: int) -> None:
        self.size, self.width = size, width
        super().__init__(f"Lanes({size}, {width})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.ArrayType(ir.VectorType(ir.FloatType(), lanes.width), lanes.size))


class _View(types.Type):
    """An array element that stays in memory, with the way in which it will be used."""

    def __init__(self, element: types.Record) -> None:
        self.dtype = element
        super().__init__(f"{type(self).__name__}({element})")

    @property
    def key(self) -> types.Record:
        return self.dtype


class Adjoint(_View):
    """As its adjoint."""


class Ahead(_View):
    """Later, so that it should be prefetched."""


@register_model(Adjoint)
@register_model(Ahead)
class _ViewModel(models.PrimitiveModel):
    def __init__(self, manager: Any, view: _View) -> None:
        super().__init__(manager, view, manager[view.dtype].get_value_type())


Like = Annotated[Matrix, "of the size of the first argument"]


def cell_array(kind: types.Type) -> Any:
    """The type of the numbers (size, width) of a cell, or of an array's cells. None for other types."""
    if isinstance(kind, Adjoint | types.Array):
        return cell_array(kind.dtype)
    return kind.typeof(_FIELD) if isinstance(kind, types.Record) and _FIELD in kind.fields else None


def shape_of(kind: types.Type) -> Any:
    """The size and the width in registers of a lane value, a cell or an array's cells. Else None."""
    if isinstance(kind, Lanes):
        return kind.size, kind.width
    if (array := cell_array(kind)) is None:
        return None
    size, width = array.shape
    return size, 1 if width == WARP else width


def cell_at(context: Any, builder: ir.IRBuilder, kind: types.Record, pointer: ir.Value) -> Cell:
    array, (size, width) = cell_array(kind), shape_of(kind)
    start = builder.bitcast(pointer, ir.VectorType(context.get_value_type(array.dtype), width).as_pointer())
    return ThreadCell(builder, start, size, array.shape[1]) if FOR_WARPS.get() else Cell(builder, start, size)


def _enter(context: Any, builder: ir.IRBuilder, kind: types.Type, value: ir.Value, width: int) -> Any:
    if isinstance(kind, Lanes):
        return assemble([Real(builder, builder.extract_value(value, index)) for index in range(kind.size)])
    if isinstance(kind, types.Record):
        cell = cell_at(context, builder, kind, value)
        return cell.hidden() if cell.size > 2 else cell
    if isinstance(kind, Adjoint):
        return _enter(context, builder, kind.dtype, value, width).value.H
    if isinstance(kind, Ahead):
        return _enter(context, builder, kind.dtype, value, width)
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder, value)

        def at(k: ir.Value) -> Cell:
            return _enter(
                context, builder, kind.dtype, get_item_pointer(context, builder, kind, array, [k]), 0
            )

        return Cells(builder, builder.extract_value(array.shape, 0), at)
    if isinstance(kind, types.NoneType | types.Boolean):
        return value if isinstance(kind, types.Boolean) else None
    vector = ir.VectorType(ir.FloatType(), width)(ir.Undefined)
    vector = builder.insert_element(vector, context.cast(builder, value, kind, types.float32), INT(0))
    return Real(builder, builder.shuffle_vector(vector, vector, ir.VectorType(INT, width)(None)))


def _leave(builder: ir.IRBuilder, value: Real | Complex | Matrix) -> ir.Value:
    parts = value.parts()
    bundle = ir.ArrayType(parts[0].vector.type, len(parts))(ir.Undefined)
    for index, part in enumerate(parts):
        bundle = builder.insert_value(bundle, part.vector, index)
    return bundle


def _lowering(key: Callable[..., Any], wants_cell: list[bool]) -> Callable[..., ir.Value]:
    """What numba calls for `key(...)` in a kernel. It runs `key` on lane values, which emits the code."""

    written: dict[Any, Library] = {}  # once for all kernels, since emitting code from Python is slow

    def define(context: Any, signature: Any, shape: ir.FunctionType, name: str) -> Library:
        width = next(shape[1] for shape in map(shape_of, signature.args) if shape is not None)
        library = Library(name)
        function = ir.Function(library.create_ir_module(name), shape, name)
        function.attributes.add("alwaysinline")
        builder = ir.IRBuilder(function.append_basic_block())
        given = zip(signature.args, function.args, strict=True)
        values = [_enter(context, builder, kind, argument, width) for kind, argument in given]
        pairs = zip(values, wants_cell, strict=False)
        answer = key(*(x.value if isinstance(x, Cell) and not as_cell else x for x, as_cell in pairs))
        builder.ret_void() if signature.return_type == types.none else builder.ret(_leave(builder, answer))
        prefetch_during(function, values[len(wants_cell) :])
        library.add_ir_module(function.module)
        return library

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, arguments: list[ir.Value]) -> ir.Value:
        void = signature.return_type == types.none
        if not FOR_WARPS.get():
            builder.function.attributes.alignstack = 64  # or LLVM spills vectors across cache lines
            builder.function.attributes.add("optsize")  # or it unrolls the short loops over channels
        builder.function.attributes.add("nounwind")  # llvmlite drops the alignment if it stands alone
        returned = ir.VoidType() if void else context.get_value_type(signature.return_type)
        shape = ir.FunctionType(returned, [argument.type for argument in arguments])
        name = f"{key.__module__}.{key.__name__}" + "".join(f".{kind._code}" for kind in signature.args)
        if (case := (signature.args, FOR_WARPS.get())) not in written:
            written[case] = define(context, signature, shape, name)
        context.add_linking_libs([written[case]])
        call = builder.call(get_or_insert_function(builder.module, shape, name), arguments)
        return context.get_dummy_value() if void else call

    return lower


def _define(
    key: Callable[..., Any], result: object, wants_cell: list[bool], *patterns: tuple[Any, ...]
) -> None:
    """Teach numba that `key(...)` in a kernel means the code that `key` emits on lane values."""

    def result_type(*kinds: types.Type) -> types.Type | None:
        kinds = tuple(takewhile(lambda kind: not isinstance(kind, Ahead), kinds))
        shapes = [shape for shape in map(shape_of, kinds) if shape is not None]
        if not shapes or len(kinds) != len(wants_cell):
            return None
        largest, width = shapes[0] if result is Like else max(shapes)
        return types.none if result is None else Lanes({Real: 1, Complex: 2}.get(result, largest), width)  # type: ignore[call-overload]

    names = [
        inspect.Parameter(f"a{i}", inspect.Parameter.POSITIONAL_ONLY, default=None)
        for i in range(len(wants_cell) + _MOST_AHEAD)
    ]
    result_type.__signature__ = inspect.Signature(names)  # type: ignore[attr-defined]
    type_callable(key)(lambda context: result_type)
    lower = _lowering(key, wants_cell)
    for pattern in patterns:
        lower_builtin(key, *pattern)(lower)


def formula(function: Callable[..., Any]) -> Callable[..., Any]:
    """Decorator: a function of lane values that both kernels and other formulas can call.

    An array element arrives as a `Cell` where the parameter is annotated so, and as its value otherwise.
    An array arrives as `Cells`, and a number as a `Real`. The return annotation gives the result's type.
    """
    signature = inspect.signature(function)
    wants_cell = [parameter.annotation is Cell for parameter in signature.parameters.values()]
    _define(function, signature.return_annotation, wants_cell, (types.VarArg(types.Any),))
    return function


@intrinsic
def ahead(_: Any, cell: Any) -> Any:
    """In a kernel, after a formula's arguments: a cell to prefetch meanwhile. It may lie beyond its array."""
    return Ahead(cell)(cell), lambda context, builder, signature, values: values[0]


def _adjoint(m: Matrix) -> Matrix:
    return m.H


_lower_adjoint = _lowering(_adjoint, [False])


@intrinsic
def adjoint(_: Any, m: Any) -> Any:
    """In a kernel: m^†. That of an array element is a view, which sees later stores to the element."""
    if isinstance(m, types.Record):
        return Adjoint(m)(m), lambda context, builder, signature, values: values[0]
    shape = shape_of(m)
    return shape and (Lanes(*shape)(m), _lower_adjoint)


for _operator in (operator.add, operator.sub, operator.mul, operator.matmul):
    _operands = (Lanes, Adjoint, types.Record, types.Number)
    _patterns = [(a, b) for a in _operands for b in _operands if (a, b) != (types.Number, types.Number)]
    _define(_operator, Matrix, [False, False], *_patterns)

"""Turns a kernel's Python into LLVM's code. numba does that, but optimises and assembles nothing."""

import inspect
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from functools import cache
from itertools import count
from typing import Any, NamedTuple, TypeVar
from unittest.mock import patch

import numpy as np
from llvmlite import binding, ir
from numba import config, types
from numba.core import compiler
from numba.core.codegen import CPUCodeLibrary
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys
from numba.extending import lower_builtin, type_callable
from numba.np.arrayobj import populate_array

from gaugediff.fields.lanes.compiler.machine import simplify, specialise

Function = TypeVar("Function", bound=Callable[..., Any])

WORD = ir.IntType(64)
ENTRY = ir.FunctionType(ir.VoidType(), [WORD, WORD.as_pointer()])
"""Runs one task of a frame. A frame's words are its entry, its number of tasks, and the arguments."""
FOR_WARPS = ContextVar("compiling for warps", default=False)
"""Whether the code that is being emitted is that of a GPU's thread."""
_ON_WARPS: dict[Callable[..., Any], Callable[..., Any]] = {}


class Fixed(int):
    """An argument whose value is compiled into the kernel, which then exists once for each value."""


class _Lowered(NamedTuple):
    result: types.Type
    fndesc: Any
    library: "Library"


class Library(CPUCodeLibrary):
    """A function, simplified once for all its callers. numba's own would also optimise and assemble it."""

    def __init__(self, name: str, simplified: bool = True) -> None:
        super().__init__(cpu_target.target_context.codegen(), name)
        self._simplified = simplified

    def add_llvm_module(self, module: binding.ModuleRef) -> None:
        if self._simplified:
            simplify(module)
        self._final_module = module

    def finalize(self) -> None:
        self._finalized = True

    def _get_module_for_linking(self) -> binding.ModuleRef:
        return self._final_module

    def needs(self) -> dict[CPUCodeLibrary, None]:
        """The libraries of all that it calls, in order, but not numba's runtime for counting references."""
        found: dict[CPUCodeLibrary, None] = {}
        for library in self._linking_libraries:
            if library not in found and library is not rtsys.library:
                found |= {library: None} | (library.needs() if isinstance(library, Library) else {})
        return found


def _lowered(function: Callable[..., Any], kinds: tuple[types.Type, ...], inline: bool) -> Any:
    for_warps = FOR_WARPS.get()
    return _lowered_once(
        _ON_WARPS.get(function, function) if for_warps else function, kinds, inline, for_warps
    )


@cache
def _lowered_once(function: Callable[..., Any], kinds: tuple[types.Type, ...], inline: bool, _: bool) -> Any:
    flags, contexts = compiler.Flags(), (cpu_target.typing_context, cpu_target.target_context)
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.enable_ssa = flags.no_rewrites = True
    flags.nrt, flags.error_model, flags.forceinline = False, "numpy", inline
    code = compiler.compile_extra(
        *contexts, function, kinds, None, flags, {}, Library(function.__name__, inline)
    )
    return _Lowered(code.signature.return_type, code.fndesc, code.library)


def inlined(function: Function) -> Function:
    """Decorator: numba code that kernels can call."""

    def result(*kinds: types.Type) -> types.Type:
        return _lowered(function, kinds, True).result

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Sequence[ir.Value]) -> ir.Value:
        code = _lowered(function, signature.args, True)
        context.add_linking_libs([code.library])
        return context.call_internal(builder, code.fndesc, signature, values)

    result.__signature__ = inspect.signature(function)  # type: ignore[attr-defined]
    type_callable(function)(lambda _: result)
    lower_builtin(function, types.VarArg(types.Any))(lower)
    return function


def on_warps(original: Callable[..., Any]) -> Callable[[Function], Function]:
    """Decorator: the code that a GPU runs in place of an `inlined` function."""
    return lambda function: _ON_WARPS.setdefault(original, function)  # type: ignore[return-value]


def scalar_kind(value: Any) -> tuple[types.Type, str]:
    """The type in a kernel of an argument that is no array, and the format of its word in a frame."""
    if value is None:
        return types.none, "q"
    if type(value) is Fixed:
        return types.literal(int(value)), "q"
    if isinstance(value, bool | np.bool_):
        return types.boolean, "?7x"
    return (types.int64, "q") if isinstance(value, int | np.integer) else (types.float64, "d")


def argument(context: Any, builder: ir.IRBuilder, kind: types.Type, word: Callable[[], ir.Value]) -> ir.Value:
    """From the next words of a frame, as `launch` writes them."""
    if isinstance(kind, types.Array):
        array, start = context.make_array(kind)(context, builder), word()
        shape, strides = ([word() for _ in range(kind.ndim)] for _ in range(2))
        size = context.get_abi_sizeof(context.get_data_type(kind.dtype))
        data = (builder.inttoptr if start.type == WORD else builder.bitcast)(start, array.data.type)
        populate_array(array, data, shape, strides, size, None)
        return array._getvalue()
    value = word()
    if kind == types.none:
        return context.get_dummy_value()
    if isinstance(kind, types.IntegerLiteral):
        return WORD(kind.literal_value)
    return (builder.bitcast if kind == types.float64 else builder.trunc)(value, context.get_value_type(kind))


def linked_with(
    builder: ir.IRBuilder,
    body: Callable[..., None],
    kinds: Sequence[types.Type],
    values: Sequence[ir.Value],
    inlining: str,
) -> binding.ModuleRef:
    """Ends the builder's function with a call of the body, for a task and arguments of these kinds."""
    plain, context = (types.int64, *kinds), cpu_target.target_context
    with patch.multiple(config, BOUNDSCHECK=None, DISABLE_JIT=False):  # a user's switches for their own code
        code = _lowered(body, plain, False)
    callee = context.declare_function(builder.module, code.fndesc)
    context.call_conv.call_function(builder, callee, types.none, plain, values, attrs=(inlining,))
    builder.ret_void()
    linked = binding.parse_assembly(str(builder.module))
    linked.link_in(code.library._get_module_for_linking(), preserve=True)
    specialise(linked, builder.function.name)
    for library in code.library.needs():
        linked.link_in(library._get_module_for_linking(), preserve=True)
    return linked


def with_entry(body: Callable[..., None], kinds: Sequence[types.Type], entry: str) -> binding.ModuleRef:
    """The body, and an `ENTRY` that calls it. Literals are left to LLVM, so that numba works once for all."""
    context = cpu_target.target_context
    function = ir.Function(context.create_module(entry), ENTRY, entry)
    builder, (task, frame), places = ir.IRBuilder(function.append_basic_block()), function.args, count(2)

    def word() -> ir.Value:
        return builder.load(builder.gep(frame, [WORD(next(places))]))

    values = [task, *(argument(context, builder, kind, word) for kind in kinds)]
    return linked_with(builder, body, list(map(types.unliteral, kinds)), values, "noinline")

"""Compiles a kernel for its arguments, and writes them into a frame that `threads` can run."""

from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from torch import Tensor

from gaugediff.fields.lanes.compiler.cache import compiled
from gaugediff.fields.lanes.compiler.threads import ENTRY, WORD, Call, run
from gaugediff.fields.lanes.compiler.tracing import cell_dtype

Array = Any
"""In a kernel: a NumPy array, of cells or of numbers."""


class Fixed(int):
    """An argument whose value is compiled into the kernel, which then exists once for each value."""


def _key(argument: Any) -> Any:
    kind = type(argument)
    return (argument.dtype, argument.ndim) if kind is np.ndarray else argument if kind is Fixed else kind


def _entry(context: Any, module: ir.Module, layout: ir.Type, kinds: Sequence[types.Type]) -> ir.Function:
    entry = ir.Function(module, ENTRY, module.get_unique_name("entry"))
    entry.linkage, kinds = "internal", (types.int64, *kinds)
    builder = ir.IRBuilder(entry.append_basic_block())
    frame = builder.load(builder.bitcast(entry.args[1], layout.as_pointer()))
    shape = context.call_conv.get_function_type(types.none, kinds)
    body = builder.inttoptr(builder.extract_value(frame, 2), shape.as_pointer())
    arguments = [builder.extract_value(frame, [3, index]) for index in range(len(kinds) - 1)]
    context.call_conv.call_function(builder, body, types.none, kinds, (entry.args[0], *arguments))
    builder.ret_void()
    return entry


@intrinsic
def _store_frame(_: Any, words: Any, tasks: Any, body: Any, arguments: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        start = context.make_array(words)(context, builder, values[0]).data
        frame = ir.LiteralStructType([WORD, WORD, WORD, values[3].type])(ir.Undefined)
        entry = builder.ptrtoint(_entry(context, builder.module, frame.type, arguments), WORD)
        for index, value in enumerate((entry, *values[1:])):
            frame = builder.insert_value(frame, value, index)
        builder.store(frame, builder.bitcast(start, frame.type.as_pointer()))
        return builder.ptrtoint(start, WORD)

    return types.int64(words, types.int64, types.int64, arguments), emit


def _write(words: Any, tasks: int, body: int, arguments: tuple[Any, ...]) -> int:
    return _store_frame(words, tasks, body, arguments)


def _writer(kinds: Sequence[types.Type]) -> tuple[Callable[..., int], int]:
    """`_write`, and the words of its frame. Without element types, one copy serves every group and width."""
    opaque = [types.Array(types.voidptr, x.ndim, "A") if isinstance(x, types.Array) else x for x in kinds]
    words = 3 + sum(5 + 2 * x.ndim if isinstance(x, types.Array) else 2 for x in kinds)
    signature = types.int64[::1], types.int64, types.int64, types.Tuple(opaque)
    return compiled(_write, signature, _nrt=False).entry_point, words


def cells(tensor: Tensor) -> np.ndarray:
    """View (..., size, width) as an array (...) of cells."""
    array = (tensor.detach() if tensor.requires_grad else tensor).contiguous().numpy()
    return np.ndarray(array.shape[:-2], cell_dtype(array.dtype, *array.shape[-2:]), array)


class Kernel:
    """Decorator: `f(tasks, *arguments)` runs `body(task, *arguments)` for each task, on torch's threads.

    Tensors arrive as arrays of cells; one that is written to must be contiguous.
    A body neither allocates nor raises.
    """

    def __init__(self, body: Callable[..., None]) -> None:
        self._body = body
        self._known: dict[tuple[Any, ...], tuple[int, Callable[..., int], int]] = {}

    def __call__(self, tasks: int, *arguments: Any) -> None:
        run([self.bind(tasks, *arguments)])

    def _compile(self, arguments: Sequence[Any]) -> tuple[int, Callable[..., int], int]:
        kinds = [types.literal(int(x)) if type(x) is Fixed else numba.typeof(x) for x in arguments]
        code = compiled(self._body, (types.int64, *kinds), _nrt=False, no_cpython_wrapper=True)
        address = code.library.get_pointer_to_function(code.fndesc.llvm_func_name)
        return address, *_writer(list(map(types.unliteral, kinds)))

    def bind(self, tasks: int, *given: Any) -> Call:
        """The call with its arguments prepared, for `threads.run`."""
        arguments = tuple([cells(value) if isinstance(value, Tensor) else value for value in given])
        if (known := self._known.get(key := tuple(map(_key, arguments)))) is None:
            known = self._known[key] = self._compile(arguments)
        body, write, size = known
        words = np.zeros(size, np.int64)
        return Call(write(words, tasks, body, arguments), words, arguments)

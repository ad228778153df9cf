"""Calls kernels, and spreads their tasks over threads."""

import threading
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numba
import numpy as np
import torch
from llvmlite import ir
from numba import types
from numba.core.cgutils import alloca_once_value, voidptr_t
from numba.extending import intrinsic
from torch import Tensor

from gaugediff.fields.lanes.compiler.cache import compiled
from gaugediff.fields.lanes.compiler.tracing import cell_dtype

Array = Any
"""In a kernel: a NumPy array, of cells or of numbers."""

_WORD = ir.IntType(64)
_TASK = ir.FunctionType(ir.VoidType(), [_WORD, _WORD, voidptr_t])
_this_thread = threading.local()


def _address(code: Any) -> int:
    return code.library.get_pointer_to_function(code.fndesc.llvm_func_name)


def _call(context: Any, builder: ir.IRBuilder, address: ir.Value, kinds: Any, values: Any) -> None:
    shape = context.call_conv.get_function_type(types.none, kinds)
    function = builder.inttoptr(address, shape.as_pointer())
    context.call_conv.call_function(builder, function, types.none, kinds, values)


# numba compiles the body of a prange loop four times over. So there is one such loop, which reaches each
# kernel through its address, and the unrolled kernels are compiled once.
@intrinsic
def _run_task(_: Any, entry: Any, body: Any, task: Any, frame: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        entry, body, task, frame = values
        builder.call(
            builder.inttoptr(entry, _TASK.as_pointer()), [body, task, builder.inttoptr(frame, voidptr_t)]
        )
        return context.get_dummy_value()

    return types.none(*[types.int64] * 4), emit


def _spread(entry: int, body: int, tasks: int, frame: int) -> None:
    for task in numba.prange(tasks):
        _run_task(entry, body, task, frame)


@intrinsic
def _hand_over(_: Any, spread: Any, body: Any, tasks: Any, arguments: Any) -> Any:
    def emit(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        spread, body, tasks, packed = values
        entry = ir.Function(builder.module, _TASK, builder.module.get_unique_name("entry"))
        entry.linkage = "internal"
        inner = ir.IRBuilder(entry.append_basic_block())
        frame = inner.load(inner.bitcast(entry.args[2], packed.type.as_pointer()))
        unpacked = [inner.extract_value(frame, index) for index in range(len(arguments))]
        _call(context, inner, entry.args[0], (types.int64, *arguments), (entry.args[1], *unpacked))
        inner.ret_void()
        words = [builder.ptrtoint(pointer, _WORD) for pointer in (entry, alloca_once_value(builder, packed))]
        _call(context, builder, spread, [types.int64] * 4, (words[0], body, tasks, words[1]))
        return context.get_dummy_value()

    return types.none(types.int64, types.int64, types.int64, arguments), emit


def _launch(spread: int, body: int, tasks: int, arguments: tuple[Any, ...]) -> None:
    _hand_over(spread, body, tasks, arguments)


def _launcher(kinds: Sequence[types.Type]) -> Callable[..., None]:
    """`_launch` only passes arrays on. Without their element types, one copy serves every group and width."""
    opaque = [types.Array(types.voidptr, x.ndim, "A") if isinstance(x, types.Array) else x for x in kinds]
    return compiled(_launch, (*[types.int64] * 3, types.Tuple(opaque)), _nrt=False).entry_point


@cache
def _spread_address(parallel: bool) -> int:
    threads = torch.get_num_threads()
    address = _address(compiled(_spread, (types.int64,) * 4, parallel=parallel))
    torch.set_num_threads(threads)  # starting numba's pool changes the count, through OpenMP
    return address


def threads() -> int:
    return min(torch.get_num_threads(), numba.config.NUMBA_NUM_THREADS)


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
        self._known: dict[tuple[Any, ...], tuple[int, Callable[..., None]]] = {}

    def __call__(self, tasks: int, *arguments: Any) -> None:
        self.bind(tasks, *arguments)()

    def bind(self, tasks: int, *given: Any) -> Callable[[], None]:
        """The call with its arguments prepared, for loops that work in place."""
        arguments = tuple([cells(value) if isinstance(value, Tensor) else value for value in given])
        key = tuple([(x.dtype, x.ndim) if type(x) is np.ndarray else type(x) for x in arguments])
        if (entry := self._known.get(key)) is None:
            kinds = numba.typeof(arguments)
            body = compiled(self._body, (types.int64, *kinds), _nrt=False, no_cpython_wrapper=True)
            entry = self._known[key] = _address(body), _launcher(kinds)
        count = threads() if tasks > 1 else 1
        spread = _spread_address(count > 1)
        if count > 1 and getattr(_this_thread, "threads", None) != count:  # asking numba is slow
            numba.set_num_threads(count)
            _this_thread.threads = count
        return partial(entry[1], spread, entry[0], tasks, arguments)

"""Compiles kernels, caches them on disk, and spreads their tasks over threads."""

import hashlib
import os
import tempfile
import threading
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
import numpy as np
import platformdirs
import torch
from llvmlite import binding, ir
from numba import types
from numba.core.cgutils import alloca_once_value, voidptr_t
from numba.extending import intrinsic
from torch import Tensor

from gaugediff.fields.lanes.compiler.tracing import cell_dtype

Array = Any
"""In a kernel: a NumPy array, of cells or of numbers."""

_WORD = ir.IntType(64)
_TASK = ir.FunctionType(ir.VoidType(), [_WORD, _WORD, voidptr_t])
_this_thread = threading.local()


def _features() -> str:
    return numba.config.CPU_FEATURES or binding.get_host_cpu_features().flatten()


@cache
def vector_width() -> int:
    """Sixteen lanes would take two registers each without AVX-512, and a matrix would no longer fit."""
    return 16 if "+avx512f" in _features() else 8


@cache
def cache_directory() -> Path | None:
    """Named after the CPU and every source file here.

    numba itself would miss an edit to a formula in another file. And it does not lock its cache, so unlike
    machines that share a home folder could get each other's code.
    """
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    cpu = numba.config.CPU_NAME or binding.get_host_cpu_name()
    digest = hashlib.sha256(sources + f"{numba.__version__} {_features()}".encode()).hexdigest()[:16]
    root = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir("gaugediff")
    directory = Path(root) / f"kernels-{cpu}-{digest}"
    try:
        directory.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=directory).close()
    except OSError:
        return None
    return directory


@cache
def _compile(function: Callable[..., Any], signature: tuple[types.Type, ...], **options: bool) -> Any:
    """numba's result for one signature.

    Each signature gets a copy of the function under its own name. Under one name, processes that fill the
    cache side by side can give two signatures the same file or symbol, and then run the wrong code.
    """
    copy = FunctionType(function.__code__, function.__globals__, function.__name__)
    copy.__qualname__ += "_" + hashlib.sha256(repr((signature, options)).encode()).hexdigest()[:16]
    directory, previous = cache_directory(), numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(directory or "")  # read once, when the function is decorated
    try:
        dispatcher = numba.njit(cache=directory is not None, nogil=True, error_model="numpy", **options)(copy)
    finally:
        numba.config.CACHE_DIR = previous
    dispatcher.compile(signature)
    return dispatcher.overloads[signature]


def _address(compiled: Any) -> int:
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)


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


@cache
def _spread_address(parallel: bool) -> int:
    threads = torch.get_num_threads()
    address = _address(_compile(_spread, (types.int64,) * 4, parallel=parallel))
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
            body = _compile(self._body, (types.int64, *kinds), _nrt=False, no_cpython_wrapper=True)
            launch = _compile(_launch, (*[types.int64] * 3, kinds)).entry_point
            entry = self._known[key] = _address(body), launch
        count = threads() if tasks > 1 else 1
        spread = _spread_address(count > 1)
        if count > 1 and getattr(_this_thread, "threads", None) != count:  # asking numba is slow
            numba.set_num_threads(count)
            _this_thread.threads = count
        return partial(entry[1], spread, entry[0], tasks, arguments)

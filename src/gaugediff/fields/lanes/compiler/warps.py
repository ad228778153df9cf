"""Compiles a kernel for a GPU and starts it there, or for tensors on the CPU in the emulation."""

import threading
from array import array
from collections.abc import Callable, Iterator, Sequence
from ctypes import c_int64
from functools import cached_property, partial
from struct import Struct
from typing import Any

import numba
import numpy as np
import torch
from numba import types
from numba.np.numpy_support import as_dtype

from gaugediff.fields.lanes.compiler import building, driver, emulation, ptx
from gaugediff.fields.lanes.compiler.device_array import DeviceArray, uploaded
from gaugediff.fields.lanes.compiler.lowering import Fixed, scalar_kind
from gaugediff.fields.lanes.compiler.ptx import BLOCK, Parameter
from gaugediff.fields.lanes.compiler.threads import Call


class Program:
    """A kernel for one list of parameters. Its `number` is the first word of its frames."""

    def __init__(
        self, number: int, body: Callable[..., None], parameters: Sequence[tuple[Parameter, str]]
    ) -> None:
        self.number, self.body, (self.parameters, formats) = number, body, zip(*parameters, strict=True)
        self.frame, self.lanes = Struct("2q" + "".join(formats)), ptx.lanes_of(self.parameters)
        self.name = building.name_of(body, self.parameters).replace(".", "_")

    def thread_code(self) -> bytes:
        make = building.in_llvm()(partial(ptx.thread_code, self.body, self.parameters))
        return building.built(self.body, f"{self.name}.thread", make)

    def _built(self, suffix: str, finish: Callable[..., bytes]) -> bytes:
        def make() -> bytes:
            code = self.thread_code()
            with building.in_llvm():
                return finish(code, self.parameters, self.name)

        return building.built(self.body, f"{self.name}.{suffix}", make)

    @cached_property
    def ptx(self) -> bytes:
        return self._built("ptx", ptx.ptx)

    @cached_property
    def on_host(self) -> int:
        """The address of `ptx.host_code`."""
        return building.loaded(self.body, self.name, partial(self._built, "host", ptx.host_code))

    @cached_property
    def arrays(self) -> list[tuple[int, int, int]]:
        """For each one: its place among the words after the first, its axes, and the bytes of an element."""
        place, found = 1, []
        for kind, empty in self.parameters:
            if isinstance(kind, types.Array):
                found.append((place, len(empty), as_dtype(kind.dtype).itemsize))
            place += 1 + 2 * len(empty)
        return found

    def emulate(self, words: np.ndarray, blocks: int) -> None:
        emulation.run(self.name, self.on_host, words, self.arrays, blocks * BLOCK)


PROGRAMS: list[Program] = []
_KNOWN: dict[tuple[Any, ...], Program] = {}
_LOCK = threading.Lock()


def _parameter(value: Any) -> tuple[Parameter, str]:
    if not isinstance(value, DeviceArray | np.ndarray):
        kind, words = scalar_kind(value)
        return Parameter(kind), words
    kind = types.Array(numba.from_dtype(value.dtype), len(value.shape), "C" if _is_dense(value) else "A")
    return Parameter(kind, tuple(n == 0 for n in value.shape)), f"{1 + 2 * len(value.shape)}q"


def _is_dense(value: DeviceArray | np.ndarray) -> bool:
    return value.tensor.is_contiguous() if isinstance(value, DeviceArray) else value.flags.c_contiguous


def bind(body: Callable[..., None], tasks: int, arguments: list[Any]) -> Call:
    """`Kernel.bind`, on the device of the first argument. NumPy's arrays are tables, which are `uploaded`."""
    device, key, words = arguments[0].tensor.device, list[Any]([body]), list[Any]()
    for value in arguments:
        if isinstance(value, DeviceArray | np.ndarray):
            if isinstance(value, DeviceArray) and value.tensor.device != device:
                raise ValueError(f"{body.__name__} got tensors on {device} and on {value.tensor.device}")
            start = value.tensor.data_ptr() if isinstance(value, DeviceArray) else uploaded(value, device)
            key += value.dtype, tuple(map(bool, value.shape)), _is_dense(value)
            words += start, *value.shape, *value.strides
        else:
            key.append(value if type(value) is Fixed else type(value))
            words.append(0 if value is None else value)
    with _LOCK:
        if (program := _KNOWN.get(tuple(key))) is None:
            program = _KNOWN[tuple(key)] = Program(len(PROGRAMS), body, list(map(_parameter, arguments)))
            PROGRAMS.append(program)
    frame = array("q", program.frame.pack(program.number, tasks, *words))
    return Call(frame, arguments, partial(_start, device))


def _launches(frames: Sequence[int]) -> Iterator[tuple[Program, np.ndarray, int]]:
    """Each one's program, its words after the first, and its blocks."""
    for frame in frames:
        program = PROGRAMS[c_int64.from_address(frame).value]
        words = np.asarray((c_int64 * (program.frame.size // 8 - 1)).from_address(frame + 8))
        if blocks := -(-int(words[0]) * program.lanes // BLOCK):
            yield program, words, blocks


def _start(device: torch.device, frames: Sequence[int], _: int) -> None:
    """`threads.run_frames` for a GPU. It does not wait for them."""
    if device.type == "cpu":
        for program, words, blocks in _launches(frames):
            program.emulate(words, blocks)
        return
    with driver.stream_of(device) as launch:
        for program, words, blocks in _launches(frames):
            launch(program.ptx, program.name, blocks, BLOCK, words)

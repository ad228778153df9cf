"""NVIDIA's driver for the pretend GPU. It checks each launch against its PTX, and runs the host's build."""

import re
import threading
from contextlib import ExitStack, contextmanager
from ctypes import c_int64
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pytest
import torch
from pretend import _Rules, pretend_gpu, tag_of
from torch.autograd.function import BackwardCFunction

from gaugediff.fields import selftest
from gaugediff.fields.lanes.compiler import driver, warps

bindings = pytest.importorskip("cuda.bindings.driver", reason="cuda-bindings is not installed")
_TRUSTED, _MISSING = selftest.trusted, selftest.missing
_DEVICE = 56  # an address on a GPU has its number, plus 1, from this bit on


class Driver(threading.local):
    """Each thread has a stack of contexts. A context is its device's number plus 1."""

    def __init__(self, gpu, modules, streams):
        self.gpu, self.modules, self.streams, self.contexts = gpu, modules, streams, []

    def cuDriverGetVersion(self):
        return 13000

    def cuInit(self, flags):
        assert flags == 0

    def cuDeviceGet(self, ordinal):
        return bindings.CUdevice(ordinal)

    def cuDevicePrimaryCtxRetain(self, device):
        return bindings.CUcontext(int(device) + 1)

    def cuCtxPushCurrent(self, context):
        self.contexts.append(int(context))

    def cuCtxPopCurrent(self):
        return bindings.CUcontext(self.contexts.pop())

    def cuModuleLoadData(self, image):
        assert image.index(b"\0") == len(image) - 1
        ((name, parameters),) = re.findall(r"\.entry (\w+)\((.*?)\)", image.decode(), re.DOTALL)
        kinds = [re.search(r"\.(ptr|f64)", line) for line in parameters.split(",")]
        self.modules.append((self.contexts[-1], name, [kind and kind[1] for kind in kinds]))
        return bindings.CUmodule(len(self.modules))

    def cuModuleGetFunction(self, module, name):
        assert self.modules[int(module) - 1][1] == name.decode()
        return bindings.CUfunction(int(module))

    def cuLaunchKernel(self, function, *arguments):
        blocks, *sizes, stream, pointers, extra = arguments
        context, name, kinds = self.modules[int(function) - 1]
        assert context == self.contexts[-1] and stream == self.streams[context - 1], (
            "another context or stream"
        )
        assert 0 < blocks < 2**31 and (*sizes, extra) == (1, 1, warps.BLOCK, 1, 1, 0, 0)
        words = np.array([c_int64.from_address(at).value for at in memoryview(pointers).cast("B").cast("Q")])
        assert len(words) == len(kinds), "another number of parameters"
        for place, (kind, word) in enumerate(zip(kinds, words.tolist(), strict=True)):
            if kind == "ptr":
                assert word >> _DEVICE == context or word in (0, context << _DEVICE), "not this GPU's memory"
                words[place] &= (1 << _DEVICE) - 1
            elif kind == "f64":
                assert word == 0 or 1e-30 < abs(words.view(np.float64)[place]) < 1e30, "not a real number"
            else:
                assert abs(word) < 1 << 40, "not an integer"
        self.gpu.counts["launches"] += 1
        next(program for program in warps.PROGRAMS if program.name == name).emulate(words, blocks)


def _succeeding(method):
    def call(*arguments):
        result = method(*arguments)
        return bindings.CUresult.CUDA_SUCCESS, *([] if result is None else [result])

    return call


def _forget():
    for function in (driver._context, driver._function, _TRUSTED, _MISSING):
        function.cache_clear()


@contextmanager
def gpu_with_driver(tested=True):
    """Its kernels have passed their self-test if they are `tested`."""
    with ExitStack() as stack:
        gpu, address, backward = (
            stack.enter_context(pretend_gpu()),
            torch.Tensor.data_ptr,
            BackwardCFunction.apply,
        )
        gpu.driver = Driver(gpu, [], [0x100, 0x200])

        def far_address(tensor):
            with torch._C.DisableTorchFunction():
                return address(tensor) + (0 if (tag := tag_of(tensor)) is None else tag + 1 << _DEVICE)

        def backward_under_rules(*arguments):
            with _Rules(gpu):  # `autograd.grad` has left them
                return backward(*arguments)

        calls = {
            name: _succeeding(getattr(gpu.driver, name)) for name in dir(Driver) if name.startswith("cu")
        }
        for patcher in (
            patch.multiple(bindings, **calls),
            patch.multiple(selftest, missing=_MISSING, trusted=(lambda _: True) if tested else _TRUSTED),
            patch.object(torch.Tensor, "data_ptr", far_address),
            patch.object(BackwardCFunction, "apply", backward_under_rules),
            patch(
                "torch.cuda.current_stream",
                lambda on: SimpleNamespace(cuda_stream=gpu.driver.streams[on.index]),
            ),
        ):
            stack.enter_context(patcher)
        stack.callback(_forget)
        _forget()
        yield gpu
        assert not gpu.driver.contexts

"""A pretend GPU with real values: CPU tensors whose storage has a tag, under CUDA's rules.

It counts what costs time on a real one: launches, uploads and waits. With `tf32`, matrix products round their
factors for as long as torch's switch allows it.
"""

from collections import Counter
from contextlib import ExitStack, contextmanager
from functools import cache
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_map_only

from gaugediff.fields import selftest

_UPLOADING = {"tensor", "as_tensor", "asarray", "new_tensor"}
_MIXING = {"copy_", "__set__", "_has_compatible_shallow_copy_type", "_parse_to", "backward", "grad", "to"}
_INDEXING = {"__getitem__", "__setitem__", "index_put_", "index_put"}
_WAITING = {"_local_scalar_dense", "nonzero", "_unique2", "equal", "masked_select", "_linalg_check_errors"}
_PRODUCTS = {"mm", "bmm", "addmm", "addmm_", "baddbmm"}
_FREE = {"empty", "empty_like", "new_empty", "empty_strided", "_unsafe_view", "lift_fresh"}
_CpuGenerator = torch.Generator


def _leaves(value):
    """As torch's `tree_leaves`, which would take most of the time."""
    if not isinstance(value, (list, tuple, dict)):
        return [value]
    found = []
    for item in value.values() if isinstance(value, dict) else value:
        found += _leaves(item) if isinstance(item, (list, tuple, dict)) else (item,)
    return found


@cache
def _about(operation):
    """Its name, whether it takes a generator, and whether its result is one of its arguments."""
    schema = operation._schema
    is_random = any(a.name == "generator" and a.kwarg_only for a in schema.arguments)
    return operation.__name__.partition(".")[0], is_random, operation.is_view or schema.is_mutable


def tag_of(value):
    if not isinstance(value, Tensor):
        return None
    with torch._C.DisableTorchFunction():
        return None if value.is_meta else getattr(value.untyped_storage(), "gpu", None)


def _tagged(value, tag):
    with torch._C.DisableTorchFunction():
        for tensor in _leaves(value):
            if isinstance(tensor, Tensor) and not tensor.is_meta:
                tensor.untyped_storage().gpu = tag
    return value


def _rounded(x):
    """To the ten bits of TF32."""
    if x.dtype == torch.complex64:
        return torch.complex(_rounded(x.real), _rounded(x.imag))
    return (
        ((x.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(x.dtype)
        if x.dtype == torch.float32
        else x
    )


class Gpu:
    def __init__(self):
        self.counts, self.used, self.current, self.ambient = Counter(), set(), 0, None
        self.rng, self.largest = _CpuGenerator().manual_seed(np.random.randint(2**31)), 0

    def index(self, device):
        """Of a CUDA device, and else None."""
        device = torch.device("cuda", device) if isinstance(device, int) else torch.device(device)
        return None if device.type != "cuda" else self.current if device.index is None else device.index

    def count(self, work):
        """Of the second call, since the first one uploads tables."""
        work()
        self.counts.clear()
        work()
        return self.counts


class _Rules(TorchFunctionMode):
    def __init__(self, gpu):
        super().__init__()
        self.gpu = gpu

    def _call(self, tag, function, *arguments, **options):
        before, self.gpu.ambient = self.gpu.ambient, tag
        try:
            return function(*arguments, **options)
        finally:
            self.gpu.ambient = before

    def _moved(self, name, tensor, *arguments, **options):
        source, dtype = tag_of(tensor), None
        if name == "to" and arguments and isinstance(arguments[0], Tensor):
            target, dtype = tag_of(arguments[0]), arguments[0].dtype
        elif name == "to":
            known = {key: value for key, value in options.items() if key != "copy"}
            device, dtype, *_ = torch._C._nn._parse_to(*arguments, **known)
            if device is not None and device.type == "meta":
                return tensor.to(*arguments, **options)
            target = source if device is None else self.gpu.index(device)
        else:
            target = None if name == "cpu" else self.gpu.index(*arguments or ["cuda"])
        if target != source:
            self.gpu.counts["waits" if target is None else "uploads"] += 1
        copy = target != source or options.get("copy", False)
        moved = self._call(target, tensor.to, dtype or tensor.dtype, copy=copy)
        return _tagged(moved, target)

    def __torch_function__(self, function, types, arguments=(), options=None):
        options, name = dict(options or {}), getattr(function, "__name__", "")
        first = arguments[0] if arguments else None
        if name == "__get__":
            tag, asked = tag_of(first), function.__self__.__name__
            if tag is not None and asked in ("device", "is_cuda", "is_cpu"):
                return {"device": torch.device("cuda", tag), "is_cuda": True, "is_cpu": False}[asked]
            return function(*arguments)
        if name in ("to", "cpu", "cuda"):
            return self._moved(name, *arguments, **options)
        if name == "__deepcopy__":  # its memo holds tensors of any device
            return _tagged(self._call(tag_of(first), function, *arguments), tag_of(first))
        if name in ("numpy", "__array__", "tolist") and tag_of(first) is not None:
            if name != "tolist" and not options.get("force"):
                raise TypeError("can't convert cuda device type tensor to numpy")
            self.gpu.counts["waits"] += 1
        values = _leaves((arguments, options))
        tags = {tag_of(value) for value in values} - {None}
        if len(tags) > 1:
            raise RuntimeError(f"{name} mixes the devices {tags}")
        tag = next(iter(tags), None)
        if options.get("device") is not None and name != "_parse_to":
            if (tag := self.gpu.index(options["device"])) is not None:
                options["device"] = "cpu"
        elif tag is not None:
            self._check_mixing(name, first, values)
        if (rng := options.get("generator")) is not None and (rng.device.type == "cuda") != (tag is not None):
            raise RuntimeError(f"{name} has a generator of {rng.device} for another device")
        result = self._call(tag, function, *arguments, **options)
        if name in _UPLOADING and tag is not None and tag_of(arguments[-1]) is None:
            self.gpu.counts["uploads"] += 1
            return _tagged(result.clone(), tag)
        return result

    def _check_mixing(self, name, first, values):
        hosts = [
            x for x in values if isinstance(x, Tensor) and tag_of(x) is None and x.ndim and not x.is_meta
        ]
        indices = name in _INDEXING and tag_of(first) is not None
        if hosts and name not in _MIXING and not (indices and not any(x.is_complex() for x in hosts)):
            raise RuntimeError(f"{name} mixes tensors of cuda and of the cpu")
        if (hosts and name in {*_INDEXING, "copy_"}) or any(isinstance(x, np.ndarray) for x in values):
            self.gpu.counts["uploads" if tag_of(first) is not None else "waits"] += 1


class _Work(TorchDispatchMode):
    def __init__(self, gpu):
        super().__init__()
        self.gpu = gpu

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        gpu, (name, is_random, is_in_place), options = self.gpu, _about(function), dict(options or {})
        inputs = [x for x in _leaves(arguments) if isinstance(x, Tensor)]
        tag = next((tag for x in inputs if (tag := tag_of(x)) is not None), gpu.ambient)
        if tag is None:
            return function(*arguments, **options)
        if name in _PRODUCTS and torch.get_float32_matmul_precision() != "highest":
            arguments = (*arguments[:-2], *tree_map_only(Tensor, _rounded, arguments[-2:]))
        if is_random:
            options["generator"] = options.get("generator") or gpu.rng
        result = function(*arguments, **options)
        masked = name == "index" and any(x.dtype == torch.bool for x in inputs[1:])
        gpu.counts["waits"] += (name in _WAITING or masked) and tag_of(inputs[0]) is not None
        gpu.counts["launches"] += not (function.is_view or name in _FREE)
        if is_in_place:
            return result
        gpu.used.add(tag)
        sizes = [x.nbytes for x in _leaves(result) if isinstance(x, Tensor)]
        gpu.largest = max([gpu.largest, *sizes])
        return _tagged(result, tag)


def _cuda(gpu):
    """What torch, Lightning and gaugediff ask of `torch.cuda`."""

    def set_device(device):
        gpu.current = gpu.index(device)

    return {
        **dict.fromkeys(["_lazy_init", "empty_cache", "synchronize"], lambda *_: None),
        **dict.fromkeys(["manual_seed", "manual_seed_all"], gpu.rng.manual_seed),
        "is_available": lambda: True,
        "device_count": lambda: 2,
        "current_device": lambda: gpu.current,
        "set_device": set_device,
        "get_rng_state": lambda *_: gpu.rng.get_state(),
        "set_rng_state": lambda state, *_: gpu.rng.set_state(state),
        "get_device_capability": lambda *_: (7, 0),
        "get_device_name": lambda *_: "pretend",
        "get_device_properties": lambda *_: SimpleNamespace(total_memory=16 << 30),
        "is_current_stream_capturing": lambda: False,
    }


@contextmanager
def pretend_gpu(tf32=False):
    gpu, precision = Gpu(), torch.get_float32_matmul_precision()

    class Generator(_CpuGenerator):
        def __new__(cls, device="cpu"):
            return super().__new__(cls) if gpu.index(device) is not None else _CpuGenerator()

        def __init__(self, device):
            self.index = gpu.index(device)

        @property
        def device(self):
            return torch.device("cuda", self.index)

        def clone_state(self):
            return Generator(self.device).set_state(self.get_state())

    with ExitStack() as stack:
        stack.enter_context(patch.multiple(torch.cuda, **_cuda(gpu)))
        stack.enter_context(patch.object(torch, "Generator", Generator))
        stack.enter_context(
            patch.multiple(selftest, trusted=lambda _: False, missing=lambda: "it has no driver")
        )
        stack.callback(torch.set_float32_matmul_precision, precision)
        torch.set_float32_matmul_precision("high" if tf32 else "highest")
        stack.enter_context(_Rules(gpu))
        stack.enter_context(_Work(gpu))
        yield gpu

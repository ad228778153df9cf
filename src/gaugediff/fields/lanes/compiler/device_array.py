"""Arrays in a GPU's memory, as its kernels take them."""

import math
import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gaugediff.fields.lanes.compiler.tracing import cell_dtype

_UPLOADED: dict[int, dict[torch.device, Tensor]] = {}
"""The bytes of tables, by the identity of the array that owns them."""


class DeviceArray:
    """A tensor as an array of cells or of numbers. It has NumPy's shape and views, but shows no values."""

    def __init__(self, tensor: Tensor, of_cells: bool) -> None:
        self.tensor, self._cell = tensor, tuple(tensor.shape[-2:]) if of_cells else ()
        self.shape = tuple(tensor.shape[: tensor.ndim - len(self._cell)])

    @property
    def dtype(self) -> np.dtype:
        scalar = np.dtype(str(self.tensor.dtype).removeprefix("torch."))
        return cell_dtype(scalar, *self._cell) if self._cell else scalar

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def strides(self) -> list[int]:
        return [step * self.tensor.itemsize for step in self.tensor.stride()[: len(self.shape)]]

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> "DeviceArray":
        return DeviceArray(self.tensor[index], bool(self._cell))

    def __iter__(self) -> Iterator["DeviceArray"]:
        return map(self.__getitem__, range(len(self)))

    def reshape(self, *shape: int) -> "DeviceArray":
        return DeviceArray(self.tensor.view(*shape, *self._cell), bool(self._cell))

    def ravel(self) -> "DeviceArray":
        return self.reshape(-1)


def uploaded(table: np.ndarray, device: torch.device) -> int:
    """The address of its copy. That is made once and lasts as long as the table, which must never change."""
    if not table.size:
        return 0
    owner = table.base if isinstance(table.base, np.ndarray) else table
    if (copies := _UPLOADED.get(id(owner))) is None:
        copies = _UPLOADED.setdefault(id(owner), {})
        weakref.finalize(owner, _UPLOADED.pop, id(owner), None)
    if device not in copies:
        copies.setdefault(device, torch.tensor(owner.ravel("K").view(np.uint8), device=device))
    return copies[device].data_ptr() + table.ctypes.data - owner.ctypes.data

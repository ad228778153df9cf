"""The choice between the implementations of `Field`."""

import math
from dataclasses import dataclass, replace
from functools import cache

import torch
from torch import Tensor

from gaugediff.fields import (
    openmp,  # noqa: F401  # makes forks safe, also before any kernel is needed
    selftest,
)
from gaugediff.fields.field import Field
from gaugediff.fields.group import Group
from gaugediff.fields.lattice import Lattice
from gaugediff.fields.plain import TorchField
from gaugediff.fields.signals import signals_held
from gaugediff.fields.transforms import is_traced, is_transforming
from gaugediff.problems import InputError, unknown

MOST_COLOURS = 8  # kernels are unrolled, and beyond take minutes to compile
_NAMES = ("auto", "numba", "emulated", "torch")
_DEVICE_ENTRIES = 1 << 22  # enough to fill a GPU, and with all its copies under 2 GB
_CACHED_LINKS = 1 << 15  # a field of this many links, with its staples and momenta, stays in the CPU's cache


@cache
def _lane_field(in_warps: bool) -> type[Field]:
    """Importing numba takes a while, and cannot be taken up again after an interruption."""
    with signals_held():
        from gaugediff.fields.lanes.field import LaneField
        from gaugediff.fields.lanes.warp_field import WarpField
    return WarpField if in_warps else LaneField


@dataclass(frozen=True)
class Backend:
    """`auto` is numba where that is possible: up to `MOST_COLOURS`, in single precision, on a CPU or a GPU.

    On a GPU its kernels must first pass their self-test. `emulated` runs a GPU's kernels on the CPU.
    """

    name: str = "auto"
    device: torch.device | str = "cpu"
    dtype: torch.dtype = torch.complex64

    def __post_init__(self) -> None:
        if self.name not in _NAMES:
            raise unknown("backend", self.name, _NAMES)
        if self.dtype not in (torch.complex64, torch.complex128):
            raise InputError(f"links are torch.complex64 or torch.complex128, not {self.dtype}")

    @classmethod
    def of(cls, links: Tensor, name: str = "auto") -> "Backend":
        """For the device and precision of these links."""
        Lattice.of(links)
        return cls(name, links.device, links.dtype).tracing(links)

    def tracing(self, *values: object) -> "Backend":
        """`auto` is torch for values that need derivatives, since the kernels give first ones only."""
        return replace(self, name="torch") if self.name == "auto" and is_traced(*values) else self

    def resolve(self, group: Group) -> str:
        kind, kinds = torch.device(self.device).type, ("cpu",) if self.name == "emulated" else ("cpu", "cuda")
        possible = group.n <= MOST_COLOURS and kind in kinds and self.dtype == torch.complex64
        if self.name == "auto":
            return "numba" if possible and (kind == "cpu" or selftest.trusted(self.gpu)) else "torch"
        if self.name != "torch" and not possible:
            raise InputError(
                f"the {self.name} backend runs up to {MOST_COLOURS} colours on {' or '.join(kinds)} in "
                f"single precision, not {group} on {self.device} in {self.dtype}: use backend=torch"
            )
        if self.name == "numba" and kind == "cuda" and (reason := selftest.missing()):
            raise InputError(f"the numba backend cannot run on {self.device}, since {reason}")
        return self.name

    @property
    def gpu(self) -> int:
        """The number of its CUDA device."""
        index = torch.device(self.device).index
        return torch.cuda.current_device() if index is None else index

    def pack(self, links: Tensor, group: Group | None = None) -> Field:
        """From (B, *L, D, N, N), moved to this backend's device and precision. U(N) must be named."""
        Lattice.of(links)
        links, group = links.to(self.device, self.dtype), group or Group.of(links)
        if (name := self.tracing(links).resolve(group)) == "torch":
            return TorchField.of(links, group)
        return _lane_field(name == "emulated" or links.is_cuda).of(links, group)

    def padded(self, group: Group, lattice: Lattice, batch: int) -> float:
        """The configurations for which a field of this batch has room."""
        if (name := self.resolve(group)) == "torch":
            return batch
        in_warps = name == "emulated" or torch.device(self.device).type == "cuda"
        return _lane_field(in_warps).padded(lattice, batch)

    def unit(self, group: Group, lattice: Lattice, batch: int) -> Field:
        """The cold start."""
        identity = torch.eye(group.n, dtype=self.dtype, device=self.device)
        return self.pack(identity.expand(batch, *lattice.link_shape, -1, -1), group)

    def haar(self, group: Group, lattice: Lattice, batch: int, rng: torch.Generator) -> Field:
        """The hot start."""
        return self.unit(group, lattice, batch).haar(rng)

    def split(self, links: Tensor) -> tuple[Tensor, ...]:
        """A batch (B, *L, D, N, N) in the pieces that run fastest one after another, and fit a GPU."""
        if is_transforming():
            return (links,)
        if torch.device(self.device).type != "cpu":
            size = max(1, _DEVICE_ENTRIES // math.prod(links.shape[1:]))
        else:
            size = 32 * max(1, _CACHED_LINKS // (32 * Lattice.of(links).links), torch.get_num_threads() // 2)
        return (links,) if len(links) <= size else links.split(size)

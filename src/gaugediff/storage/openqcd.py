"""Configurations exported by openQCD: the extents and the plaquette, then the links at each odd site."""

import struct
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gaugediff.problems import InputError
from gaugediff.storage.binary import BinaryFile
from gaugediff.storage.source import MAX_EXTENT, checked_sizes

_HEADER = struct.Struct("<4id")


def looks_like_openqcd(start: bytes) -> bool:
    """There is no magic number. Three likely extents are enough, so that a wrong fourth is named as such."""
    return (
        len(start) >= _HEADER.size and sum(0 < e <= MAX_EXTENT for e in _HEADER.unpack_from(start)[:4]) >= 3
    )


class OpenQcdFile(BinaryFile):
    mismatch_hint = "it is damaged, or not in openQCD's order (DDalphaAMG files have the same header)"

    def __init__(self, path: Path, start: bytes) -> None:
        t, x, y, z, plaquette_trace = _HEADER.unpack_from(start)
        super().__init__(path, *checked_sizes(3, (x, y, z, t)), _HEADER.size, "<c16")
        self.require_size(path.stat().st_size - _HEADER.size)
        if any(extent % 2 for extent in self.lattice.extents):
            raise InputError(f"openQCD lattices have even extents, but the header says {self.lattice}")
        self.stated = {"plaquette": plaquette_trace / 3}

    def _verify(self, data: NDArray[Any]) -> None:
        """The format has no checksum."""

    def _arrange(self, data: NDArray[Any]) -> NDArray[Any]:
        """The file runs over odd sites (t, x, y, z), holding U_mu(x) and U_mu(x - mu) for mu = t, x, y, z."""
        *space, time = self.lattice.extents
        odd = np.nonzero(np.indices((time, *space)).sum(0) % 2)
        pairs = data.reshape(-1, 4, 2, 3, 3)
        links = np.empty((time, *space, 4, 3, 3), data.dtype)
        for axis in range(4):
            mu = (axis - 1) % 4
            behind = tuple(coordinate - (other == axis) for other, coordinate in enumerate(odd))  # -1 wraps
            along = links[..., mu, :, :]
            along[odd], along[behind] = pairs[:, axis, 0], pairs[:, axis, 1]
        return np.moveaxis(links, 0, 3)

"""MILC's own format: a 96-byte header, then SU(3) links in single precision, in either byte order."""

import struct
from contextlib import suppress
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from gaugediff.problems import InputError
from gaugediff.storage import binary, statements
from gaugediff.storage.source import checked_sizes

BYTE_ORDERS = {struct.pack(f"{order}i", 20103): order for order in "<>"}
_HEADER, _HEADER_BYTES = "4x4i64xi2I", 96


class MilcFile(binary.BinaryFile):
    def __init__(self, path: Path, start: bytes) -> None:
        if len(start) < _HEADER_BYTES:
            raise InputError("the file is cut short in its MILC header")
        order = BYTE_ORDERS[start[:4]]
        *extents, site_list, suma, sumb = struct.unpack_from(order + _HEADER, start)
        if site_list:
            raise InputError("this MILC file is not in natural site order: save it with save_serial")
        super().__init__(path, *checked_sizes(3, extents), _HEADER_BYTES, f"{order}c8")
        self.require_size(path.stat().st_size - _HEADER_BYTES)
        self._sums = (suma, sumb)
        with suppress(OSError), path.with_name(f"{path.name}.info").open("rb") as stream:
            text = stream.read(binary.MAX_TEXT_BYTES).decode("utf-8", "replace")
            statements.state_milc(self, path, text)
            statements.state_remarks(self, text)

    def _verify(self, data: NDArray[Any]) -> None:
        binary.require_checksum(self._sums, binary.rotated_xor(binary.words(data)))

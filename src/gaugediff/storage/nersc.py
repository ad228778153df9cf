"""NERSC archive files: lines of `KEY = value`, then the links."""

import re
import time
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from gaugediff.problems import InputError
from gaugediff.storage import binary, statements
from gaugediff.storage.atomic import write_all
from gaugediff.storage.checks import averages
from gaugediff.storage.places import labelled_places
from gaugediff.storage.source import checked_sizes

START = re.compile(rb"(\xef\xbb\xbf)?\s*BEGIN_HEADER")
_END = re.compile(rb"\n[ \t]*END_HEADER[ \t\r]*\n")
_STATED = {"PLAQUETTE": "plaquette", "LINK_TRACE": "link trace"}
_DIMENSIONS = [f"DIMENSION_{axis}" for axis in (1, 2, 3, 4)]
_LABEL = "ENSEMBLE_LABEL"
_USED = {"DATATYPE", "FLOATING_POINT", "CHECKSUM", "BETA", _LABEL, *_STATED, *_DIMENSIONS}


class NerscFile(binary.BinaryFile):
    def __init__(self, path: Path) -> None:
        with path.open("rb") as stream:
            start = stream.read(binary.MAX_TEXT_BYTES)
        end = _END.search(start)
        if end is None:
            raise InputError("the NERSC header has no END_HEADER line: the file is cut short or damaged")
        header = _parse_header(text := start[: end.start()].decode("utf-8", "replace"))
        colours, row_counts = _parse_datatype(header.get("DATATYPE", ""))
        group, lattice = checked_sizes(colours, [binary.parse_integer(k, header.get(k)) for k in _DIMENSIONS])

        # Where the header leaves room for doubt, the size decides, and then the first row's length.
        size, first = path.stat().st_size - end.end(), start[end.end() :]
        choices = [
            (kind, rows) for kind in _number_types(header.get("FLOATING_POINT", "")) for rows in row_counts
        ]
        fitting = [(k, rows) for k, rows in choices if lattice.links * rows * colours * int(k[2:]) == size]
        unitary = [(kind, rows) for kind, rows in fitting if _starts_with_unit_row(first, kind, colours)]
        super().__init__(path, group, lattice, end.end(), *(unitary or fitting or choices)[0])
        self.require_size(size)

        self.beta = binary.parse_beta(path, header.get("BETA"))
        statements.state_milc(self, path, text)
        statements.state_remarks(self, text)
        self.place_rows(labelled_places(path, header.get(_LABEL)))
        self.stated = {
            name: binary.parse_real(key, header[key]) for key, name in _STATED.items() if key in header
        }
        checksum = header.get("CHECKSUM")
        self._checksum = None if checksum is None else binary.parse_integer("CHECKSUM", checksum, 16)

    def _verify(self, data: NDArray[Any]) -> None:
        if self._checksum is not None:
            binary.require_checksum((self._checksum,), (_checksum(data),))


def _parse_header(text: str) -> dict[str, str]:
    """The keys that we use and that have a value."""
    header: dict[str, str] = {}
    for line in re.sub(r"(?s)MILC_INFO.*?MILC_INFO", "", text).split("\n"):
        key, _, value = (part.strip() for part in line.partition("="))
        key, value = key.upper(), value.strip("\"'")
        if key in _USED and value and header.setdefault(key, value) != value and key != _LABEL:
            raise InputError(f"the header gives {key} twice, as {header[key][:40]!r} and {value[:40]!r}")
    return header


def _parse_datatype(text: str) -> tuple[int, list[int]]:
    """N, and how many rows may be stored."""
    match = re.fullmatch(r"4D_SU([0-9]{1,9})_GAUGE(_([12]|\1)X\1)?", text.upper())
    if match is None:
        raise InputError(
            f"the header's DATATYPE is {text[:40]!r}, not a gauge field such as 4D_SU3_GAUGE_3x3"
        )
    colours = int(match[1])
    if match[3] is None:  # for SU(2), programs differ on whether this name means one row or two
        return colours, [1, 2] if colours == 2 else [colours - 1]
    if int(match[3]) < colours - 1:
        raise InputError(f"the header's DATATYPE {text} stores too few rows to fix a link")
    return colours, [int(match[3])]


def _number_types(text: str) -> list[str]:
    """The NumPy types that a FLOATING_POINT value may stand for, the likeliest first."""
    match = re.fullmatch(r"(?:IEEE(32|64)(BIG|LITTLE)?)?", text.upper())
    if match is None:
        raise InputError(f"the header's FLOATING_POINT is {text[:40]!r}, not IEEE32 or IEEE64, BIG or LITTLE")
    sizes = [int(match[1]) // 4] if match[1] else [8, 16]
    return [f"{order}c{size}" for size in sizes for order in {"BIG": ">", "LITTLE": "<"}.get(match[2], "><")]


def _starts_with_unit_row(data: bytes, kind: str, colours: int) -> bool:
    row = np.frombuffer(data, kind, min(colours, len(data) // np.dtype(kind).itemsize))
    with np.errstate(all="ignore"):
        return bool(abs(np.linalg.norm(row) - 1) < 1e-3)


def _checksum(data: NDArray[Any]) -> int:
    return int(binary.words(data).sum(dtype=np.uint32))


def write_nersc(stream: BinaryIO, links: Tensor, number: int, label: str, beta: float | None) -> None:
    """One configuration (x, y, z, t, 4, N, N), big endian, with all rows."""
    data, n, measured = binary.stored_order(links), links.shape[-1], averages(links)
    header = {
        "HDR_VERSION": "1.0",
        "DATATYPE": f"4D_SU{n}_GAUGE_{n}x{n}",
        "STORAGE_FORMAT": "1.0",
        **dict(zip(_DIMENSIONS, links.shape[:4], strict=True)),
        **{key: f"{measured[name]:.15f}" for key, name in _STATED.items()},
        **{f"BOUNDARY_{axis}": "PERIODIC" for axis in (1, 2, 3, 4)},
        "CHECKSUM": f"{_checksum(data):08x}",
        "ENSEMBLE_ID": "gaugediff",
        _LABEL: label,
        "SEQUENCE_NUMBER": number + 1,  # GLU refuses 0
        **({} if beta is None else {"BETA": beta}),
        "CREATOR": "gaugediff",
        "CREATION_DATE": f"{time.asctime(time.gmtime())} UTC",
        "FLOATING_POINT": f"IEEE{4 * data.itemsize}BIG",
    }
    lines = ["BEGIN_HEADER", *(f"{key} = {value}" for key, value in header.items()), "END_HEADER", ""]
    stream.write("\n".join(lines).encode())
    write_all(stream, data)

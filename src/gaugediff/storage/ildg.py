"""ILDG and SciDAC gauge files, which are LIME containers."""

import itertools
import math
import re
import time
import warnings
import zlib
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from gaugediff.fields.lattice import Lattice
from gaugediff.problems import InputError
from gaugediff.storage import binary, lime, statements
from gaugediff.storage.checks import averages
from gaugediff.storage.layouts import plaquettes
from gaugediff.storage.places import labelled_places
from gaugediff.storage.source import checked_sizes

_FORMAT, _CHECKSUM, _XLF, _INFO = "ildg-format", "scidac-checksum", "xlf-info", "scidac-record-xml"
_FILE, _RECORD = "scidac-private-file-xml", "scidac-private-record-xml"
_GRID, _FILE_INFO, _LFN = "grid-format", "scidac-file-xml", "ildg-data-lfn"
_AXES = ("lx", "ly", "lz", "lt")
_BITS = {"32": 32, "F": 32, "64": 64, "D": 64}
T = TypeVar("T")


class IldgFile(binary.BinaryFile):
    def __init__(self, path: Path, lattice: Lattice | None) -> None:
        data, texts = _contents(path)
        extents, colours = _stated_extents(texts), _stated_colours(texts)
        if extents is None:
            if lattice is None:
                raise InputError(
                    "the file does not state its lattice size: give the lattice option, such as 4x4x4x8"
                )
            extents = lattice.extents
            self.group_hint = f"is {lattice} the right lattice size?"
        if len(extents) != 4:
            raise InputError(f"ILDG lattices have four extents, not {len(extents)}")
        _, lattice = checked_sizes(colours or 2, extents)
        # Type names vary, and Grid's for a gauge field holds "Vector". The size decides, and then the links.
        datatype = _tag(texts[_RECORD], "datatype") or ""
        other = not re.search("matrix|gauge", datatype.lower()) or re.search(
            "spin|propagator", datatype.lower()
        )
        foreign = f"it holds a {datatype[:50]!r}, not a gauge field" if datatype and other else ""
        try:
            colours, rows, bits = _layout(texts, data.size, lattice, colours)
            super().__init__(path, *checked_sizes(colours, extents), data.offset, f">c{bits // 4}", rows)
            self.require_size(data.size)
        except InputError as error:
            raise InputError(f"{error}; perhaps {foreign}") if foreign else error from None
        self.group_hint = f"perhaps {foreign}" if foreign else self.group_hint
        if not _stated_extents(texts) and self.rows == self.group.n:
            self._check_order()

        if texts[_XLF]:
            statements.state_xlf(self, path, texts[_XLF])
        else:
            statements.state_milc(self, path, f"{texts[_FILE_INFO]}\n{texts[_INFO]}")
        records = (texts[kind] for kind in (_XLF, _INFO, _FILE_INFO, _GRID))
        statements.state_remarks(self, "\n".join([*records, f"{_LFN} = {texts[_LFN]}"]))
        usqcd = texts[_INFO] if "usqcdInfo" in texts[_INFO] else ""
        self.place_rows(labelled_places(path, _tag(usqcd, "info")))
        plaquette = statements.xlf_entry(texts[_XLF], "plaquette") or _tag(usqcd, "plaq")
        for name, text in {"plaquette": plaquette, "link trace": _tag(usqcd, "linktr")}.items():
            if text and (value := binary.parse_real(name, text)):  # 0 stands for "not measured"
                self.stated[name] = value
        names = ("suma", "sumb") if texts[_CHECKSUM] else ()
        self._sums = tuple(binary.parse_integer(name, _tag(texts[_CHECKSUM], name), 16) for name in names)

    def _check_order(self) -> None:
        """The user's extents fit the size in any order, but only the right one gives the full plaquette."""
        data, n = (
            np.memmap(self.path, self.stored, "r", self.offset, self.data_bytes // self.stored.itemsize),
            self.group.n,
        )
        found = {
            Lattice(order): plaquettes(data.reshape(1, *order[::-1], 4, n, n))[3, 2, 1, 0]
            for order in sorted(set(itertools.permutations(self.lattice.extents)))
        }
        best = max(found, key=lambda lattice: found[lattice].mean)
        if found[best].exceeds(given := found[self.lattice]):
            warnings.warn(
                f"{self.path}: the plaquette is {given.mean:.3f} on {self.lattice}, but "
                f"{found[best].mean:.3f} on {best}: give the extents in the order x, y, z, t",
                stacklevel=2,
            )

    def _verify(self, data: NDArray[Any]) -> None:
        if self._sums:
            binary.require_checksum(self._sums, _checksum(data, self.lattice.sites))


def _contents(path: Path) -> tuple[lime.Record, dict[str, str]]:
    """The record of the links, and the text of the records that describe them (empty where absent)."""
    records = list(lime.records(path))
    fields = [record for record in records if record.kind in ("ildg-binary-data", "scidac-binary-data")]
    if not fields:
        raise InputError("this LIME file has no binary data: it is cut short, or is not a gauge file")
    if len(fields) > 1:
        raise InputError(f"this LIME file holds {len(fields)} fields, and a gauge file has one")
    texts = dict.fromkeys((_FORMAT, _CHECKSUM, _XLF, _INFO, _FILE, _RECORD, _GRID, _FILE_INFO, _LFN), "")
    with path.open("rb") as stream:
        for kind, record in {record.kind: record for record in records if record.kind in texts}.items():
            stream.seek(record.offset)
            texts[kind] = stream.read(min(record.size, binary.MAX_TEXT_BYTES)).decode("utf-8", "replace")
    return fields[0], texts


def _tag(xml: str, name: str) -> str | None:
    # Not an XML parser, because files in use hold records that are not well-formed.
    match = re.search(rf"<(?:\w{{1,20}}:)?{name}>([^<]*)<", xml)
    return (match[1].strip() or None) if match else None


def _agreed(name: str, ildg: T | None, scidac: T | None) -> T | None:
    if ildg is not None and scidac is not None and ildg != scidac:
        raise InputError(f"the header's {name} is {ildg} in the ILDG record, but {scidac} in the SciDAC one")
    return scidac if ildg is None else ildg


def _stated_extents(texts: dict[str, str]) -> tuple[int, ...] | None:
    axes, dims = {axis: _tag(texts[_FORMAT], axis) for axis in _AXES}, _tag(texts[_FILE], "dims")
    ildg = tuple(binary.parse_integer(*item) for item in axes.items()) if any(axes.values()) else None
    scidac = tuple(binary.parse_integer("dims", word) for word in dims.split()[:9]) if dims else None
    listed = re.search(r"<dimension>(.{0,500}?)</dimension>", texts[_GRID], re.DOTALL)
    grid = tuple(map(int, re.findall(r"<elem>\s*([0-9]{1,9})\s*<", listed[1]))) if listed else None
    return _agreed("lattice size", ildg, scidac) or grid or None


def _stated_colours(texts: dict[str, str]) -> int | None:
    field, colours = _tag(texts[_FORMAT], "field"), _tag(texts[_RECORD], "colors")
    match = re.fullmatch(r"su([0-9]{1,9})gauge", (field or "").lower())
    if field and not match:
        raise InputError(f"the header's field is {field[:40]!r}, not an SU(N) gauge field such as su3gauge")
    scidac = binary.parse_integer("colors", colours) if colours else None
    return _agreed("N", int(match[1]) if match else None, scidac)


def _layout(texts: dict[str, str], size: int, lattice: Lattice, colours: int | None) -> tuple[int, int, int]:
    """N, the rows that are stored, and the bits of a real number."""
    stated = [_tag(texts[record], "precision") for record in (_FORMAT, _RECORD)]
    for text in filter(None, stated):
        if text not in _BITS:
            raise InputError(f"the header's precision is {text[:40]!r}, not 32 or 64 (F or D)")
    ildg, scidac = (_BITS.get(text or "") for text in stated)
    count = _tag(texts[_FORMAT], "rows")
    rows = binary.parse_integer("rows", count) if count else colours
    if colours and rows:
        if rows not in (colours - 1, colours):
            raise InputError(f"the header's {rows} rows cannot hold a link of SU({colours})")
        # One writer's SciDAC record has the precision of its memory, and the ILDG record that of the file.
        if ildg and lattice.links * rows * colours * ildg == 4 * size:
            return colours, rows, ildg
    bits = _agreed("precision", ildg, scidac)
    if colours is None or bits is None:
        colours, bits = _infer(size, lattice, colours, bits)
    return colours, rows or colours, bits


def _infer(size: int, lattice: Lattice, colours: int | None, bits: int | None) -> tuple[int, int]:
    """N and the precision from the size. One pair at most fits, as twice a square is never a square."""
    for width in [bits] if bits else [32, 64]:
        n = colours or math.isqrt(4 * size // (lattice.links * width))
        if n > 1 and lattice.links * n**2 * width == 4 * size:
            return n, width
    raise InputError(
        f"the {size} bytes of data do not fit SU(N) links on {lattice}: is that lattice size right?"
    )


def _checksum(data: NDArray[Any], sites: int) -> tuple[int, int]:
    crcs = (zlib.crc32(site.data) for site in binary.words(data).reshape(sites, -1))
    return binary.rotated_xor(np.fromiter(crcs, np.uint32, sites))


def _xml(root: str, namespace: str = "", **children: object) -> str:
    body = "".join(f"<{name}>{value}</{name}>" for name, value in children.items())
    return f'<?xml version="1.0" encoding="UTF-8"?><{root}{namespace}>{body}</{root}>'


def write_ildg(stream: BinaryIO, links: Tensor, number: int, label: str, couplings: str) -> None:
    """One configuration (x, y, z, t, 4, N, N), with SciDAC's records too, and `couplings` for `xlf-info`."""
    data, n, extents = binary.stored_order(links), links.shape[-1], links.shape[:4]
    plaquette, link_trace = (f"{value:.15f}" for value in averages(links).values())
    suma, sumb = _checksum(data, math.prod(extents))
    letter = "F" if data.itemsize == 8 else "D"
    file = _xml("scidacFile", version=1.1, spacetime=4, dims="".join(f"{e} " for e in extents), volfmt=0)
    record = _xml(
        "scidacRecord",
        version=1.1,
        date=f"{time.asctime(time.gmtime())} UTC",
        recordtype=0,
        datatype=f"QDP_{letter}{n}_ColorMatrix",
        precision=letter,
        colors=n,
        spins=1,
        typesize=n**2 * data.itemsize,
        datacount=4,
    )
    layout = _xml(
        "ildgFormat",
        ' xmlns="http://www.lqcd.org/ildg"',
        version=1.0,
        field=f"su{n}gauge",
        precision=4 * data.itemsize,
        **dict(zip(_AXES, extents, strict=True)),
    )
    lime.write_message(stream, [(_FILE, file), (_FILE_INFO, _xml("info", creator="gaugediff"))])
    lime.write_message(
        stream,
        [
            (_RECORD, record),
            (_INFO, _xml("usqcdInfo", version=1.0, plaq=plaquette, linktr=link_trace, info=label)),
            (_FORMAT, layout),
            (_LFN, f"lfn://gaugediff/{suma:08x}{sumb:08x}.{number}"),  # Grid insists on one
            ("ildg-binary-data", binary.words(data).view("u1").data),
            (_CHECKSUM, _xml("scidacChecksum", version=1.0, suma=f"{suma:x}", sumb=f"{sumb:x}")),
        ],
    )
    lime.write_message(stream, [(_XLF, f"plaquette = {plaquette}\n trajectory nr = {number}\n{couplings}")])

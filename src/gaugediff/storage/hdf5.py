"""Our HDF5 ensembles: the attributes, and the reader. docs/formats.md describes the format."""

import json
import math
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gaugediff.fields.group import Group
from gaugediff.fields.lattice import Lattice
from gaugediff.problems import InputError, require_count, require_positive
from gaugediff.storage.atomic import PathLike, read_into
from gaugediff.storage.source import Source, checked_layout, complex_type, decoding, naming

FORMAT_VERSION = 1
MAGIC = b"\x89HDF\r\n\x1a\n"
UNFINISHED = "unfinished"
PLACES = "places"
_JSON_NAMES = "json_attributes"
_OWN_NAMES = ("format_version", "group", "lattice", UNFINISHED, _JSON_NAMES)


def encode_attributes(group: Group, lattice: Lattice, attributes: Mapping[str, Any]) -> dict[str, Any]:
    """HDF5 values: numbers and text as they are, None left out, anything else as JSON."""
    given = {name: value for name, value in attributes.items() if name not in _OWN_NAMES}
    given["beta"] = _beta(given)
    encoded = {
        "format_version": FORMAT_VERSION,
        "group": _text(group.name),
        "lattice": np.array(lattice.extents),
    }
    as_json = []
    for name, original in given.items():
        value = original.item() if isinstance(original, np.generic) else original
        if (
            (name == PLACES and value is not None)
            or isinstance(value, float)
            or (isinstance(value, int) and abs(value) < 2**63)
        ):
            encoded[name] = value
        elif isinstance(value, str) and value.isprintable():
            encoded[name] = _text(value)
        elif value is not None:
            encoded[name] = _text(json.dumps(value, default=_plain))
            as_json.append(name)
    return encoded | {_JSON_NAMES: _text(json.dumps(as_json))}


def _text(value: str) -> NDArray[np.bytes_]:
    # HDF5 keeps variable-length text in a heap that has no checksum, so damage there would go unseen.
    data = value.encode()
    return np.array(data, dtype=h5py.string_dtype("utf-8", max(1, len(data))))


def _plain(value: object) -> object:
    if isinstance(value, np.generic | np.ndarray | Tensor):
        return value.tolist()
    if isinstance(value, Path):
        return str(value)
    raise InputError(f"an attribute of type {type(value).__name__} cannot be stored")


def _decode_attributes(stored: Mapping[str, Any]) -> dict[str, Any]:
    plain = {}
    for name, original in stored.items():
        value = original.tolist() if isinstance(original, np.generic | np.ndarray) else original
        plain[name] = value.decode() if isinstance(value, bytes) else value
    as_json = json.loads(plain.pop(_JSON_NAMES, "[]"))
    return {name: json.loads(value) if name in as_json else value for name, value in plain.items()}


def _beta(attributes: Mapping[str, Any]) -> float | None:
    beta, theory = attributes.get("beta"), attributes.get("theory")
    if beta is None and isinstance(theory, Mapping):
        beta = theory.get("beta")
    return None if beta is None else require_positive("beta", np.asarray(beta).tolist(), or_zero=True)


def checked_weights(log_weights: object, count: int) -> NDArray[np.float64]:
    """One logarithm a configuration. A weight may be zero, but not infinite or NaN."""
    values = np.asarray(log_weights.detach().cpu() if isinstance(log_weights, Tensor) else log_weights)
    if values.shape != (count,) or values.dtype.kind not in "fiu":
        raise InputError(f"log_weights must be {count} real numbers, got {values.dtype} {values.shape}")
    if not (values < math.inf).all():
        raise InputError("log_weights contain NaN or +inf")
    return values.astype(np.float64)


class Ensemble(Source):
    """An HDF5 ensemble. No handle is kept open, so it can be pickled and used after a fork."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path).expanduser().absolute()
        with naming(self.path):
            self._stamp = self._current_stamp()
            with decoding("HDF5"), h5py.File(self.path, "r", locking=False) as file:
                self._describe(file)
            end = _stated_size(self.path)  # HDF5 itself ignores whatever follows
            if end is not None and self._stamp[1] > end:
                raise InputError(f"{self._stamp[1] - end} surplus bytes follow the end of the HDF5 data")
        self._verified = np.zeros(self._count, dtype=bool)

    def _describe(self, file: h5py.File) -> None:
        self.attributes = _decode_attributes(file.attrs)
        version = require_count("format_version", self.attributes.get("format_version", FORMAT_VERSION))
        if version > FORMAT_VERSION:
            raise InputError(f"format version {version} is newer than {FORMAT_VERSION}: upgrade gaugediff")
        if UNFINISHED in self.attributes:
            raise InputError("this ensemble is unfinished: run the command that was writing it again")
        links = _dataset(file, "links")
        if links is None:
            raise InputError("this HDF5 file has no dataset 'links'")
        self.group, self.lattice = checked_layout(links.shape)
        self.dtype, self._count = complex_type(links.dtype), len(links)
        # Compressed, chunked or byte-swapped copies have to go through h5py.
        self._offset = links.id.get_offset() if links.dtype.isnative and not file.userblock_size else None
        group = Group.parse(self.attributes.get("group", self.group.name))
        lattice = Lattice.parse(self.attributes.get("lattice", self.lattice))
        if (group.n, lattice) != (self.group.n, self.lattice):
            raise InputError(
                f"the attributes say {group} on {lattice}, but links has the shape {links.shape}"
            )
        self.group, self.beta = group, _beta(self.attributes)
        if "chains" in self.attributes:
            self.chains = require_count("chains", self.attributes["chains"])
        self._find_places()
        self._checksums = self._column(file, "checksums")
        weights = self._column(file, "log_weights")
        self.log_weights = None if weights is None else checked_weights(weights, self._count)

    def _find_places(self) -> None:
        """`write` stores one chain for links of which it knows nothing, and a user's file may store none."""
        if PLACES in self.attributes:
            places = np.array(self.attributes.pop(PLACES))
            if places.shape != (self._count, 3) or places.dtype.kind != "i":
                raise InputError(
                    f"{PLACES} must hold three whole numbers for each of {self._count} configurations"
                )
            self.place_rows(places)
        else:
            self.knows_chains = self.chains != 1 or bool(
                self.attributes.keys() & {"monte_carlo", "chain_acceptance"}
            )

    def _column(self, file: h5py.File, name: str) -> NDArray[Any] | None:
        dataset = _dataset(file, name)
        if dataset is not None and dataset.shape != (self._count,):
            raise InputError(
                f"{name} has the shape {dataset.shape}, but there are {self._count} configurations"
            )
        return None if dataset is None else dataset[:]

    def _current_stamp(self) -> tuple[int, int, int]:
        status = self.path.stat()
        return status.st_ino, status.st_size, status.st_mtime_ns

    def __len__(self) -> int:
        return self._count

    def _read(self, rows: NDArray[np.int64]) -> Tensor:
        links = torch.empty((len(rows), *self.row_shape), dtype=self.dtype)
        array = links.numpy()
        with naming(self.path):
            if (stamp := self._current_stamp()) != self._stamp:
                if self._checksums is None:
                    raise InputError("the file changed while it was in use")
                self._stamp, self._verified[:] = stamp, False
            self._fill(array, rows)
            self._verify(array, rows)
        return links

    def _fill(self, array: NDArray[Any], rows: NDArray[np.int64]) -> None:
        if self._offset is None:
            with decoding("HDF5"), h5py.File(self.path, "r", locking=False) as file:
                dataset = file["links"]
                for place, row in enumerate(rows):
                    array[place] = dataset[row]
            return
        size = self.row_bytes
        with self.path.open("rb") as stream:  # several times faster than h5py on scattered rows
            for place, row in enumerate(rows.tolist()):
                stream.seek(self._offset + row * size)
                if read_into(stream, array[place]) != size:
                    raise InputError(f"the file is cut short at configuration {row}")

    def _verify(self, array: NDArray[Any], rows: NDArray[np.int64]) -> None:
        """Check each configuration the first time it is read, so that later epochs pay nothing."""
        if self._checksums is None:
            return
        for place in np.flatnonzero(~self._verified[rows]):
            row = rows[place]
            weight = None if self.log_weights is None else self.log_weights[row]
            if checksum(array[place], weight) != self._checksums[row]:
                fault = "fails its checksum" + ("" if np.isfinite(array[place]).all() else " and holds NaN")
                raise InputError(
                    f"configuration {row} {fault}: the file is damaged "
                    "(if you edited it on purpose, delete its dataset 'checksums')"
                )
            self._verified[row] = True


def checksum(links: NDArray[Any], log_weight: np.float64 | None) -> int:
    """CRC-32 of one configuration's bytes, followed by those of its log weight."""
    return zlib.crc32(b"" if log_weight is None else log_weight.tobytes(), zlib.crc32(links.data))


def _dataset(file: h5py.File, name: str) -> h5py.Dataset | None:
    link = file.get(name, getlink=True)
    if link is None:
        return None
    dataset = file[name] if isinstance(link, h5py.HardLink) else None
    if not isinstance(dataset, h5py.Dataset) or dataset.external or dataset.is_virtual:
        raise InputError(f"'{name}' must be a dataset that is stored in the file itself")
    return dataset


def _stated_size(path: Path) -> int | None:
    """The end-of-file address in the superblock that we write (version 2, 8-byte addresses)."""
    with path.open("rb") as stream:
        superblock = stream.read(36)
    return int.from_bytes(superblock[28:], "little") if superblock.startswith(MAGIC + b"\2\10") else None

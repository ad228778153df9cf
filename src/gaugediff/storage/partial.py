"""Writing an HDF5 ensemble piece by piece, so that a crash loses only what came after the last save.

The data grow in `<name>.partial`. HDF5 lays that file out once; rows then go in by plain writes, which cannot
harm its structure. `<name>.partial.state` is replaced atomically and says how many rows are safe. Links
that belong to that state alternate between two further files, so that those of the last save stay whole.
"""

import errno
import fcntl
import io
import itertools
import json
import os
import shutil
import warnings
import weakref
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import torch
from torch import Tensor

from gaugediff.fields.group import Group
from gaugediff.fields.lattice import Lattice
from gaugediff.problems import InputError, require_count
from gaugediff.storage.atomic import (
    LONGEST_TRANSFER,
    PathLike,
    atomic_path,
    prepare_target,
    publish,
    read_into,
    write_all,
)
from gaugediff.storage.hdf5 import UNFINISHED, checked_weights, checksum, encode_attributes
from gaugediff.storage.source import checked_layout, decoding, naming

SUFFIXES = (".partial", ".partial.state")
_ATTRIBUTE_ROOM = 2**18
_LIBRARY_VERSION = ("v108", "v108")  # the oldest layout whose metadata carry checksums


def pending_job(path: PathLike) -> dict[str, Any] | None:
    """The job of an interrupted writer of `path`, if one has saved."""
    journal = _load_journal(Path(path).expanduser().resolve())
    return None if journal is None else json.loads(journal["job"])


def _companions(target: Path) -> list[Path]:
    return [target.with_name(target.name + suffix) for suffix in SUFFIXES]


def _aside(target: Path, turn: int) -> Path:
    return target.with_name(f"{target.name}.partial.chains{turn}")


def require_room(path: PathLike, what: str, size: int) -> None:
    """Refuse a file of `size` bytes that the disk cannot take, beside what it already holds of it."""
    target = Path(path).expanduser().resolve()
    held = sum(file.stat().st_blocks * 512 for file in (target, *_companions(target)) if file.is_file())
    free = shutil.disk_usage(next(folder for folder in target.parents if folder.exists())).free + held
    if size > free:
        raise InputError(
            f"{what} would take {size / 1e9:,.1f} GB, and the disk of {target.parent} has "
            f"{free / 1e9:,.1f} GB free: take fewer, or another disk"
        )


def _load_journal(target: Path) -> dict[str, Any] | None:
    data, journal = _companions(target)
    if not (data.exists() and journal.exists()):
        return None
    try:
        with naming(journal), decoding("state"):
            content = torch.load(journal, map_location="cpu", weights_only=True)
        if data.stat().st_size < content["size"]:
            raise InputError(f"{data} is cut short")
        if content.get("aside") and not (aside := _aside(target, content["aside"]["turn"])).exists():
            raise InputError(f"{aside} is missing")
    except InputError as error:
        warnings.warn(f"{error}; starting again", stacklevel=2)
        return None
    return content


class EnsembleWriter:
    """Writes `samples` configurations to `path`, going on from an interrupted writer with the same `job`.

    `written` rows are there already, and `state` is what was saved with them.
    """

    def __init__(
        self,
        path: PathLike,
        group: Group,
        lattice: Lattice,
        samples: int,
        job: Mapping[str, Any],
        weighted: bool = False,
        overwrite: bool = False,
        dtype: torch.dtype = torch.complex64,
    ) -> None:
        self.group, self.lattice, self.weighted, self.dtype = group, lattice, weighted, dtype
        self.samples = require_count("samples", samples)
        self._shape = (samples, *lattice.link_shape, group.n, group.n)
        checked_layout(self._shape)
        self._row_bytes = lattice.links * group.n**2 * dtype.itemsize
        self._identity = {
            "job": json.dumps(job, sort_keys=True),
            "layout": f"{self._shape} {dtype} {weighted}",
        }
        self._overwrite = overwrite
        self.path = prepare_target(path, overwrite)
        self._partial, self._journal = _companions(self.path)
        self._stream = os.fdopen(os.open(self._partial, os.O_RDWR | os.O_CREAT, 0o666), "r+b", buffering=0)
        self._close = weakref.finalize(self, self._stream.close)
        self._lock()
        self.written = 0
        self.state: dict[str, Any] | None = None
        self._aside: dict[str, Any] | None = None
        journal = _load_journal(self.path)
        if journal is not None and all(journal[key] == value for key, value in self._identity.items()):
            self.written, self.state = journal["written"], journal["state"]
            self._aside = journal.get("aside")
            self._offsets, self._structure, self._size = (
                journal[key] for key in ("offsets", "structure", "size")
            )
            return
        if journal is not None:
            warnings.warn(f"{self._partial} was begun with other settings; starting again", stacklevel=2)
        try:
            self._lay_out()
        except BaseException:
            self.discard()
            raise

    def _lock(self) -> None:
        try:
            fcntl.lockf(self._stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EACCES, errno.EAGAIN):  # anything else: this file system has no locks
                self._close()
                raise InputError(f"another process is writing {self.path}") from None

    def _lay_out(self) -> None:
        self._journal.unlink(missing_ok=True)
        self._reserve(self.samples * (self._row_bytes + 12))  # first, as HDF5 copes badly with a full disk
        self._stream.truncate(0)
        early = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
        early.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        layouts = {"links": (self._shape, f"<c{self.dtype.itemsize}"), "checksums": (self.samples, "<u4")}
        if self.weighted:
            layouts["log_weights"] = (self.samples, "<f8")
        with h5py.File(self._stream, "w", libver=_LIBRARY_VERSION) as file:
            file.attrs[UNFINISHED] = 1
            for name, layout in layouts.items():
                file.create_dataset(name, *layout, dcpl=early.copy(), fill_time="never")
            self._offsets = {name: file[name].id.get_offset() for name in layouts}
            spans = sorted((start, start + file[name].nbytes) for name, start in self._offsets.items())
        self._size = self._stream.seek(0, os.SEEK_END)
        # All that lies between the datasets is HDF5's own structure, which `finish` may have to restore.
        edges = [0, *itertools.chain(*spans), self._size]
        self._structure = {
            start: os.pread(self._stream.fileno(), end - start, start)
            for start, end in zip(edges[::2], edges[1::2], strict=True)
            if end > start
        }
        self._reserve(self._size)

    def _reserve(self, size: int) -> None:
        size += _ATTRIBUTE_ROOM
        try:
            held = os.fstat(self._stream.fileno()).st_blocks * 512
            if size - held > shutil.disk_usage(self.path.parent).free:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(self._stream.fileno(), 0, size)
        except OSError as error:
            if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL):
                message = f"{error.strerror} ({size / 1e6:.0f} MB are needed)"
                raise OSError(error.errno, message, str(self.path)) from None

    def _put(self, offset: int, data: bytes | memoryview) -> None:
        rest = memoryview(data).cast("B")
        while rest:
            done = os.pwrite(self._stream.fileno(), rest[:LONGEST_TRANSFER], offset)
            rest, offset = rest[done:], offset + done

    def _finite(self, links: Tensor) -> np.ndarray:
        array = links.detach().resolve_conj().to("cpu", self.dtype).contiguous().numpy()
        if not np.isfinite(array).all():
            raise InputError(f"links for {self.path} contain NaN or infinity: the computation diverged")
        return array

    def append(self, links: Tensor, log_weights: Tensor | np.ndarray | None = None) -> None:
        """Add links (B, *L, D, N, N), with their log weights (B,) if the ensemble is weighted."""
        count = len(links)
        if links.shape[1:] != self._shape[1:] or self.written + count > self.samples:
            raise InputError(f"links {tuple(links.shape)} do not fit at row {self.written} of {self._shape}")
        if torch.promote_types(links.dtype, self.dtype) != self.dtype:
            raise InputError(f"{links.dtype} links would lose precision in a {self.dtype} ensemble")
        if self.weighted != (log_weights is not None):
            raise InputError("log_weights go with every batch of a weighted ensemble, and with no other")
        array = self._finite(links)
        weights = None if log_weights is None else checked_weights(log_weights, count)
        sums = [checksum(array[row], None if weights is None else weights[row]) for row in range(count)]
        self._put(self._offsets["links"] + self.written * self._row_bytes, array.reshape(-1).view("u1").data)
        self._put(self._offsets["checksums"] + self.written * 4, np.array(sums, "<u4").tobytes())
        if weights is not None:
            self._put(self._offsets["log_weights"] + self.written * 8, weights.tobytes())
        self.written += count

    def _set_aside(self, batches: Iterable[Tensor]) -> dict[str, Any]:
        turn, sums = 1 - self._aside["turn"] if self._aside else 0, []
        with (
            atomic_path(_aside(self.path, turn), overwrite=True) as temporary,
            temporary.open("wb") as stream,
        ):
            for row in itertools.chain.from_iterable(map(self._finite, batches)):
                write_all(stream, row)
                sums.append(checksum(row, None))
        return {"turn": turn, "checksums": sums}

    def save(self, state: dict[str, Any], links: Iterable[Tensor] | None = None) -> None:
        """Make the rows so far durable, with `state` (plain values and tensors) for whoever resumes.

        `links` are batches that belong to the state, and that need not fit in memory together.
        """
        os.fsync(self._stream.fileno())
        aside = None if links is None else self._set_aside(links)
        layout = {"offsets": self._offsets, "structure": self._structure, "size": self._size, "aside": aside}
        content = io.BytesIO()  # writing to a full disk itself, torch would hide the cause
        torch.save(self._identity | layout | {"written": self.written, "state": state}, content)
        with atomic_path(self._journal, overwrite=True) as temporary:
            temporary.write_bytes(content.getbuffer())
        if self._aside:
            _aside(self.path, self._aside["turn"]).unlink(missing_ok=True)
        self._aside = aside

    def saved_links(self, rows: range, count: int) -> Tensor:
        """Some of the `count` links of the last save. If it had none, they are the last rows written."""
        if self._aside:
            path, start, sums = _aside(self.path, self._aside["turn"]), 0, self._aside["checksums"]
        else:
            first = self.written - count
            path, start = self._partial, self._offsets["links"] + first * self._row_bytes
            stored = os.pread(self._stream.fileno(), 4 * count, self._offsets["checksums"] + 4 * first)
            sums = np.frombuffer(stored, "<u4")
        links = torch.empty((len(rows), *self._shape[1:]), dtype=self.dtype)
        # Closing a second handle of the partial file would give up its lock.
        with path.open("rb") if self._aside else open(self._stream.fileno(), "rb", closefd=False) as stream:
            for row, array in zip(rows, links.numpy(), strict=True):
                stream.seek(start + row * self._row_bytes)
                if read_into(stream, array) != self._row_bytes or checksum(array, None) != sums[row]:
                    raise InputError(f"{path} is damaged: delete {self._journal} to start again")
        return links

    def finish(self, attributes: Mapping[str, Any], instead: Path | None = None) -> None:
        """Store the attributes and give the ensemble its name, or let it replace a file beside it."""
        if self.written != self.samples:
            raise InputError(f"{self.path} has only {self.written} of its {self.samples} configurations")
        encoded = encode_attributes(self.group, self.lattice, attributes)
        for offset, data in self._structure.items():  # undoes an earlier finish that was interrupted
            self._put(offset, data)
        with h5py.File(self._stream, "r+", libver=_LIBRARY_VERSION) as file:
            for name, value in encoded.items():
                file.attrs[name] = value
            del file.attrs[UNFINISHED]
        publish(self._partial, instead or self.path, self._overwrite or instead is not None)
        self.discard()

    def discard(self) -> None:
        """Delete the unfinished files."""
        for path in (self._journal, self._partial, _aside(self.path, 0), _aside(self.path, 1)):
            path.unlink(missing_ok=True)
        self._close()

"""What every store of configurations offers, and the sizes that are accepted from a file."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gaugediff.fields.group import SU, Group, U
from gaugediff.fields.lattice import Lattice
from gaugediff.machine import available
from gaugediff.problems import InputError, require_count
from gaugediff.storage.atomic import PathLike
from gaugediff.storage.places import Places, chains_of, chains_within, interleaved
from gaugediff.storage.repeats import Repeats

MAX_EXTENT = 2**16
MAX_COLOURS = 2**10
MAX_CONFIGURATIONS = 10**9
BATCH_BYTES = 2**25

Rows = slice | Sequence[int] | NDArray[np.integer] | Tensor


class Source(ABC):
    """Configurations of one group and lattice, read on demand."""

    group: Group
    lattice: Lattice
    dtype: torch.dtype
    attributes: dict[str, Any]
    beta: float | None = None
    remarks: Sequence[str] = ()
    """The lines of a header from which a person might tell the coupling."""
    log_weights: NDArray[np.float64] | None = None
    chains: int | None = None
    """Row i belongs to Markov chain i % chains, but for `IrregularChains`. None is independent samples."""
    knows_chains = False
    """Whether `chains` is more than a presumption."""
    _places: Places | None = None
    group_hint = ""
    """A likely reason, should the links turn out not to be in the group."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def _read(self, rows: NDArray[np.int64]) -> Tensor: ...

    @property
    def places(self) -> Places | None:
        """The chain of each row and its place in it, where these are known."""
        if self._places is None and self.knows_chains:
            return interleaved(self.chains, len(self))
        return self._places

    def place_rows(self, places: Places | None) -> None:
        if places is not None:
            self._places, self.chains, self.knows_chains = places, chains_of(places), True

    @property
    def dynamics(self) -> dict[str, Any]:
        """What a stored theory states beyond group, lattice and beta. Empty for Wilson's action."""
        theory = self.attributes.get("theory")
        stated = theory if isinstance(theory, dict) else {}
        return {key: value for key, value in stated.items() if key not in ("group", "lattice", "beta")}

    @property
    def row_shape(self) -> tuple[int, ...]:
        return (*self.lattice.link_shape, self.group.n, self.group.n)

    @property
    def row_bytes(self) -> int:
        return self.lattice.links * self.group.n**2 * self.dtype.itemsize

    def read(self, rows: Rows = slice(None)) -> Tensor:
        """The links (B, *L, D, N, N) of these configurations, in the order asked for."""
        count = len(self)
        chosen = range(count)[rows] if isinstance(rows, slice) else rows
        require_memory(len(chosen) * self.row_bytes)
        index = np.asarray(chosen)
        if index.size and (index.dtype.kind not in "iu" or index.min() < -count or index.max() >= count):
            raise IndexError(f"rows must be whole numbers below {count}")
        return self._read(index.astype(np.int64) % count)

    def batches(self, size: int | None = None) -> Iterator[Tensor]:
        """Every configuration in order, `size` at a time (by default, what fits in 32 MiB)."""
        step = max(1, BATCH_BYTES // self.row_bytes) if size is None else require_count("batch size", size)
        for start in range(0, len(self), step):
            yield self.read(slice(start, start + step))

    def distinct_batches(self, size: int | None = None) -> Iterator[Tensor]:
        """`batches`, for statistics: configurations that occur twice are reported."""
        repeats = Repeats(self.chains)
        for links in self.batches(size):
            known = len(repeats.pairs), len(repeats.stays)
            repeats.add(links)
            if (len(repeats.pairs), len(repeats.stays)) != known:
                self._check_repeats(repeats)
            yield links
        self._warn_of(repeats)

    def require_distinct(self, marks: Sequence[bytes]) -> None:
        """The checks of `distinct_batches`, from the `fingerprints` of all rows in order."""
        repeats = Repeats(self.chains)
        repeats.add_marks(marks)
        self._check_repeats(repeats)
        self._warn_of(repeats)

    def _warn_of(self, repeats: Repeats) -> None:
        if "chain_acceptance" not in self.attributes:  # such a chain may meet its own start again
            repeats.warn()

    def _check_repeats(self, repeats: Repeats) -> None:  # noqa: B027
        """Within one file they may be meant, as after resampling, and get a warning only."""


class Slice(Source):
    """A run of another source's configurations."""

    def __init__(self, whole: Source, rows: range) -> None:
        self.whole, self.rows, self.attributes = whole, rows, {}
        self.group, self.lattice, self.dtype = whole.group, whole.lattice, whole.dtype
        self.chains = chains_within(whole.chains, rows)
        self.log_weights = None if whole.log_weights is None else whole.log_weights[rows.start : rows.stop]

    def __len__(self) -> int:
        return len(self.rows)

    def _read(self, rows: NDArray[np.int64]) -> Tensor:
        return self.whole.read(rows + self.rows.start)


def checked_sizes(colours: int, extents: Sequence[int], least: int = 2) -> tuple[Group, Lattice]:
    """The group and lattice that a file states, if they are within the limits."""
    lattice = Lattice(tuple(map(int, extents)))
    if not all(0 < extent <= MAX_EXTENT for extent in extents):
        raise InputError(f"the lattice size {lattice} is impossible: extents go from 1 to {MAX_EXTENT}")
    if not least <= colours <= MAX_COLOURS:
        raise InputError(f"N = {colours} is impossible: it goes from {least} to {MAX_COLOURS}")
    return SU(colours) if colours > 1 else U(1), lattice


def checked_layout(shape: Sequence[int]) -> tuple[Group, Lattice]:
    """The group and lattice of a stored array (B, *L, D, N, N)."""
    if len(shape) < 5 or shape[-1] != shape[-2] or shape[-3] != len(shape) - 4:
        raise InputError(f"links must have the shape (B, *L, D, N, N) with D = len(L), got {tuple(shape)}")
    if not 0 < shape[0] <= MAX_CONFIGURATIONS:
        raise InputError(f"holds {shape[0]} configurations: a file has from 1 to {MAX_CONFIGURATIONS}")
    return checked_sizes(shape[-1], shape[1:-3], least=1)


def complex_type(stored: np.dtype) -> torch.dtype:
    if stored.kind != "c" or stored.itemsize > 16:
        raise InputError(f"links must be complex64 or complex128, got {stored}")
    return torch.complex64 if stored.itemsize == 8 else torch.complex128


def require_memory(size: int) -> None:
    # Asking the system takes longer than reading a small batch.
    if size > BATCH_BYTES and size > (memory := available()):
        raise InputError(
            f"reading it all at once needs {size / 1e9:.1f} GB of memory; there are {memory / 1e9:.1f}"
        )


@contextmanager
def naming(path: PathLike) -> Iterator[None]:
    """Put the file's name before any fault found while reading it."""
    try:
        yield
    except InputError as error:
        cause = str(error).removeprefix(f"{Path(path).absolute()}: ")  # an inner reader may have named it
        raise InputError(f"{path}: {cause}") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from None


@contextmanager
def decoding(what: str) -> Iterator[None]:
    """Report the failure of another library's parser, which may raise anything, as damage to the file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = (str(error).strip().splitlines() or [type(error).__name__])[0][:160]
        raise InputError(f"the {what} file is damaged or cut short: {cause}") from None

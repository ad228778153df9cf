"""Reading, writing and converting gauge configurations in every format. See docs/files.md."""

import hashlib
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from gaugediff.fields.group import Group
from gaugediff.fields.lattice import Lattice
from gaugediff.physics.theory import Theory
from gaugediff.problems import InputError, require_positive, unknown
from gaugediff.storage.atomic import PathLike, atomic_path
from gaugediff.storage.checks import require_in_group
from gaugediff.storage.collection import Collection
from gaugediff.storage.formats import Paths, list_files
from gaugediff.storage.hdf5 import PLACES, Ensemble, checked_weights
from gaugediff.storage.ildg import write_ildg
from gaugediff.storage.nersc import write_nersc
from gaugediff.storage.partial import EnsembleWriter, pending_job
from gaugediff.storage.places import IrregularChains, Places, given_places, interleaved, label
from gaugediff.storage.repeats import Repeats, fingerprints
from gaugediff.storage.source import Source, naming, require_memory
from gaugediff.storage.statements import HEADER, fits_xlf, xlf_lines
from gaugediff.storage.tensors import ArraySource, as_array
from gaugediff.values import plain, scalar

Progress = Callable[[int], object] | None
"""Called with the number of configurations written since the last call."""
Chains = int | Sequence[int | str] | np.ndarray | Tensor | None

_SUFFIXES = {".h5": "hdf5", ".hdf5": "hdf5", ".nersc": "nersc", ".ildg": "ildg", ".lime": "ildg"}
_PRECISIONS = {32: torch.complex64, 64: torch.complex128}


def open_source(
    paths: Paths,
    lattice: object = None,
    *,
    boundary: str = "periodic",
    group: object = None,
    layout: str | None = None,
    chains: Chains = None,
) -> Collection:
    """Files, folders or globs as one ensemble, in natural order. Links are read and checked on demand.

    `lattice` is needed by files that do not state theirs, and `group` by plain arrays of U(N) with N > 1.
    `boundary="antiperiodic"` removes the factor -1 from the time links of the last slice.
    `layout` is the order of a plain array's axes, such as "pyquda" or "tzyxd", if the shape does not tell.
    `chains` is the number of Markov chains that take turns, or the chain of each configuration. Without it,
    the files or their folders and names tell, and the source's `note` says how.
    """
    if boundary == "open":
        raise InputError("gaugediff works on periodic lattices: only gaugediff.read takes open boundaries")
    return _open(paths, lattice, boundary, group, layout, chains)


def _open(
    paths: Paths, lattice: object, boundary: str, group: object, layout: str | None, chains: Chains = None
) -> Collection:
    extents = None if lattice is None else Lattice.parse(plain(lattice))
    named = None if group is None else Group.parse(group)
    return Collection(list_files(paths), extents, boundary, named, layout, plain(chains))


def read(
    path: Paths,
    lattice: object = None,
    *,
    boundary: str = "periodic",
    group: object = None,
    layout: str | None = None,
) -> Tensor:
    """The links (B, *L, D, N, N) of a file, folder or glob, in the precision in which they are stored.

    The options are those of `open_source`, and `boundary="open"` lets the zero links of such a file through.
    """
    source = _open(path, lattice, boundary, group, layout)
    with naming(source.paths[0]):
        require_memory(len(source) * source.row_bytes)
    if source.log_weights is not None:
        warnings.warn(
            f"{source.paths[0]} has importance weights, and plain averages of its links are biased: "
            "use gaugediff.open_source(path).log_weights",
            stacklevel=2,
        )
    links = source.read()
    if len(source.paths) > 1:
        repeats = Repeats(source.chains)
        repeats.add(links)
        repeats.warn()
    return links


def write(
    path: PathLike,
    links: Tensor | np.ndarray,
    *,
    format: str | None = None,
    beta: float | None = None,
    log_weights: Tensor | np.ndarray | None = None,
    precision: int | None = None,
    overwrite: bool = False,
    group: object = None,
    theory: Theory | None = None,
    layout: str | None = None,
    chains: Chains = None,
) -> list[Path]:
    """Write links (B, *L, D, N, N) as "hdf5", "nersc" or "ildg" (by default, as the suffix says).

    NERSC and ILDG files hold one configuration, so a batch becomes name.0000.nersc, name.0001.nersc, ...
    U(N) with N > 1 needs `group`, or a `theory`, which an HDF5 file records whole. Links in another order
    need their `layout`, and those of several Markov chains their `chains`, as for `open_source`. Returns the
    files written.
    """
    array = as_array(links)
    source = ArraySource(lambda: array, layout)
    first = source.read([0])
    source.group = Group.of(first, theory.group if theory else group)
    if theory is not None:
        theory.require_fit(first)
        source.attributes, source.beta = {"theory": theory.to_dict()}, theory.to_dict()["beta"]
    if log_weights is not None:
        source.log_weights = checked_weights(log_weights, len(source))
    if chains is not None:
        source.place_rows(given_places(plain(chains), len(source)))
    for row in range(len(source)):
        with naming(f"cannot write configuration {row} to {path}"):
            require_in_group(source.read([row])[0], group=source.group)
    return export(source, path, format, scalar(beta), scalar(precision), overwrite, None)


def convert(
    source: Paths,
    target: PathLike,
    *,
    lattice: object = None,
    boundary: str = "periodic",
    format: str | None = None,
    beta: float | None = None,
    precision: int | None = None,
    overwrite: bool = False,
    progress: Progress = None,
    group: object = None,
    layout: str | None = None,
    chains: Chains = None,
) -> list[Path]:
    """Stream `source`, read as by `open_source`, into `target`, written as by `write`."""
    opened = open_source(source, lattice, boundary=boundary, group=group, layout=layout, chains=chains)
    return export(opened, target, format, beta, precision, overwrite, progress)


def collect(source: Source, out: PathLike, overwrite: bool = False, progress: Progress = None) -> Ensemble:
    """Stream a source, with its weights, into one HDF5 ensemble."""
    return Ensemble(export(source, out, "hdf5", None, None, overwrite, progress)[0])


def planned_files(
    path: PathLike, format: str | None, precision: int | None, group: Group, lattice: Lattice, count: int
) -> tuple[str, list[Path]]:
    """The format and the names that `export` would write, if it can."""
    target = Path(path).expanduser()
    format = _SUFFIXES.get(target.suffix.lower()) if format is None else format.lower()
    if format is None:
        raise InputError(f"{path}: end the name in .h5, .nersc or .ildg, or give the format")
    if format not in _SUFFIXES.values():
        raise unknown("format", format, set(_SUFFIXES.values()))
    if precision is not None and precision not in _PRECISIONS:
        raise InputError(f"precision must be 32 or 64, got {precision!r}")
    if format == "hdf5":
        return format, [target]
    if not group.special:
        raise InputError(f"{format.upper()} files are for SU(N), and this is {group}: use HDF5")
    if lattice.dimension != 4:
        raise InputError(f"{format.upper()} files are four-dimensional, and this is {lattice}: use HDF5")
    return format, _numbered(target, count)


def export(
    source: Source,
    path: PathLike,
    format: str | None,
    beta: float | None,
    precision: int | None,
    overwrite: bool,
    progress: Progress,
) -> list[Path]:
    """Stream a source into `path`, with the options of `write`."""
    format, targets = planned_files(path, format, precision, source.group, source.lattice, len(source))
    dtype = source.dtype if precision is None else _PRECISIONS[precision]
    beta = source.beta if beta is None else require_positive("beta", np.asarray(beta).tolist(), or_zero=True)
    if source.beta not in (None, beta):
        warnings.warn(f"writing beta = {beta}, though the source states {source.beta}", stacklevel=3)
    if format == "hdf5":
        _write_ensemble(source, targets[0], beta, dtype, overwrite, progress)
        return targets

    places = _lasting_places(source)
    writer = (
        partial(write_nersc, beta=beta)
        if format == "nersc"
        else partial(write_ildg, couplings=xlf_lines(source, beta))
    )
    with ExitStack() as stack:  # no file appears before all are written
        temporaries = [stack.enter_context(atomic_path(name, overwrite)) for name in targets]
        _warn_of_losses(source, format)
        for row, links in enumerate(_batches(source, 1)):
            with temporaries[row].open("wb") as stream:
                writer(stream, links[0].to(dtype), row, label(None if places is None else places[row]))
            if progress:
                progress(1)
    return targets


def _lasting_places(source: Source) -> Places | None:
    """A run that has no number yet gets one from its links, so that all its exports agree."""
    if (known := source.places) is None:
        return None
    places, runs = known.copy(), known[:, 0]
    for run in np.unique(runs[runs < 0]):
        rows = np.flatnonzero(runs == run)
        ends = b"".join(fingerprints(source.read([row]))[0] for row in (rows[0], rows[-1]))
        places[rows, 0] = int.from_bytes(hashlib.blake2b(ends, digest_size=6).digest())
    return places


def chain_attributes(source: Source) -> dict[str, object]:
    """The places are left out where `chains` implies them. It is 1 where it would misstate them."""
    chains, places = source.chains, source.places
    is_implied = (
        chains != 1 and places is not None and np.array_equal(places, interleaved(chains, len(source)))
    )
    if isinstance(chains, IrregularChains):
        chains = 1 if any(np.ptp(rows % chains) for rows in chains.rows) else int(chains)
    return {"chains": chains, PLACES: None if is_implied else _lasting_places(source)}


def _batches(source: Source, size: int | None = None) -> Iterator[Tensor]:
    """Files that are joined must not repeat each other."""
    joined = isinstance(source, Collection) and len(source.paths) > 1
    return source.distinct_batches(size) if joined else source.batches(size)


def _numbered(target: Path, count: int) -> list[Path]:
    if count == 1:
        return [target]
    if target.is_dir():
        raise InputError(f"{target} is a folder: give a name for the files, such as {target / 'conf'}")
    suffix = target.suffix if target.suffix.lower() in _SUFFIXES else ""
    stem = target.name.removesuffix(suffix)
    *names, following = (target.with_name(f"{stem}.{row:04d}{suffix}") for row in range(count + 1))
    if following.exists():
        warnings.warn(f"{following} is left from an earlier export, and is no part of this one", stacklevel=5)
    return names


def _warn_of_losses(source: Source, format: str) -> None:
    if source.log_weights is not None:
        warnings.warn(
            f"{format.upper()} files cannot hold importance weights: they are dropped, and plain averages "
            "over these files are biased",
            stacklevel=4,
        )
    lost = source.dynamics if format == "nersc" or not fits_xlf(source) else None
    if lost := lost or source.attributes.get(HEADER, {}).get("description"):
        warnings.warn(f"{format.upper()} files record beta alone, and not {lost}", stacklevel=4)


def _write_ensemble(
    source: Source, target: Path, beta: float | None, dtype: torch.dtype, overwrite: bool, progress: Progress
) -> None:
    if not overwrite and pending_job(target) is not None:
        raise InputError(
            f"{target} belongs to an interrupted run: choose another name, or ask to overwrite it"
        )
    weights = source.log_weights
    # The writer never saves, so there is nothing to resume and nothing worth keeping after a failure.
    writer = EnsembleWriter(
        target, source.group, source.lattice, len(source), {}, weights is not None, overwrite, dtype
    )
    try:
        for links in _batches(source):
            rows = slice(writer.written, writer.written + len(links))
            writer.append(links.to(dtype), None if weights is None else weights[rows])
            if progress:
                progress(len(links))
        attributes = source.attributes | {"beta": beta} | chain_attributes(source)
        if source.beta != beta and isinstance(theory := attributes.get("theory"), dict):
            attributes |= {"theory": theory | {"beta": beta}}
        writer.finish(attributes)
    except BaseException:
        writer.discard()
        raise


def stamps(paths: Iterable[Path]) -> dict[str, str]:
    """The size and time of each file: reading a large ensemble for a hash would take too long."""
    return {str(path): f"{path.stat().st_size} bytes, {path.stat().st_mtime_ns} ns" for path in paths}

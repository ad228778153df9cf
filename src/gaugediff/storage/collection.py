"""Files of any formats as one ensemble, with every configuration checked as it is read."""

import math
import warnings
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from gaugediff.fields.group import Group
from gaugediff.fields.lattice import Lattice
from gaugediff.problems import InputError, unknown
from gaugediff.storage.binary import BinaryFile
from gaugediff.storage.checks import GROUP_TOLERANCE, distance_from_group, last_time_links, require_in_group
from gaugediff.storage.formats import open_file
from gaugediff.storage.hdf5 import Ensemble
from gaugediff.storage.places import given_places
from gaugediff.storage.repeats import Repeats
from gaugediff.storage.replicas import group_files, presumed_in_words
from gaugediff.storage.source import Source, naming
from gaugediff.storage.statements import HEADER, same_dynamics
from gaugediff.storage.tensors import ArraySource

BOUNDARIES = ("periodic", "antiperiodic", "open")


def _give_group(part: Source, group: Group | None) -> None:
    """A plain array does not tell U(N) from SU(N)."""
    plain = isinstance(part, ArraySource) or (isinstance(part, Ensemble) and "group" not in part.attributes)
    if group is not None and plain and group.n == part.group.n:
        part.group = group
    if group not in (None, part.group):
        raise InputError(f"the files hold {part.group}, not {group}: drop group")


def _is_users_hdf5(part: Source) -> bool:
    return isinstance(part, Ensemble) and "format_version" not in part.attributes


class Collection(Source):
    """The configurations of `paths`, one file after another. Opening it reads little but the headers."""

    def __init__(
        self,
        paths: list[Path],
        lattice: Lattice | None,
        boundary: str,
        group: Group | None = None,
        layout: str | None = None,
        chains: object = None,
    ) -> None:
        if boundary not in BOUNDARIES:
            raise unknown("boundary", boundary, BOUNDARIES)
        self.paths, self.boundary = paths, boundary
        self._parts: list[Source] = []
        self._warned = False
        for path in paths:
            with naming(path):
                self._parts.append(open_file(path.absolute(), lattice, layout))
                _give_group(self._parts[-1], group)
                self._require_alike(self._parts[-1], lattice)
        self.layouts = {str(part.layout) for part in self._parts if isinstance(part, ArraySource)}
        """Those of the plain arrays among the files."""
        if layout is not None and not self.layouts:
            raise InputError(f"{paths[0]} has a fixed layout: that option is for .npy and .pt files")
        first = self._parts[0]
        self.group, self.lattice = first.group, first.lattice
        self.dtype = max((part.dtype for part in self._parts), key=lambda dtype: dtype.itemsize)
        self._starts = np.cumsum([0, *map(len, self._parts)])
        weights = [part.log_weights for part in self._parts if part.log_weights is not None]
        self.log_weights = np.concatenate(weights) if weights else None
        self.beta, self.chains = self._common_beta(), 1
        one_of_each = {part.beta: part for part in reversed(self._parts)}.values()
        by_rank = zip_longest(*(part.remarks for part in one_of_each))
        self.remarks = list(dict.fromkeys(line for lines in by_rank for line in lines if line))
        self.note = ""
        """How the configurations were grouped into Markov chains, unless that goes without saying."""
        if chains is None:
            self._find_chains()
        else:
            self.place_rows(given_places(chains, len(self)))
        self.attributes = first.attributes if len(paths) == 1 else self._common_theory()

    def _require_alike(self, part: Source, lattice: Lattice | None) -> None:
        first = self._parts[0]
        if lattice is not None and part.lattice != lattice:
            raise InputError(f"its lattice is {part.lattice}, not the {lattice} that was asked for")
        if (part.group, part.lattice) != (first.group, first.lattice):
            raise InputError(
                f"holds {part.group} on {part.lattice}, but {self.paths[0]} holds {first.group} on "
                f"{first.lattice}: an ensemble has one group and lattice size"
            )
        if (part.log_weights is None) != (first.log_weights is None):
            raise InputError(f"cannot join {self.paths[0]}, as only one of them has importance weights")

    def _common_theory(self) -> dict[str, Any]:
        """The attributes that state it. Our own record counts before a header."""
        pairs = sorted(
            zip(self.paths, self._parts, strict=True), key=lambda pair: HEADER in pair[1].attributes
        )
        stating = [(path, part) for path, part in pairs if isinstance(part.attributes.get("theory"), dict)]
        if not stating:
            return {key: value for key, value in pairs[-1][1].attributes.items() if key == HEADER}
        origin, first = stating[0]
        for path, part in stating:
            if not same_dynamics(part, first):
                fault = f"{path}: its action is not that of {origin}"
                if HEADER not in part.attributes:
                    raise InputError(fault)
                warnings.warn(f"{fault}, by its header: these files may not be one ensemble", stacklevel=2)
                return {}
        header = {key: value for key, value in first.attributes.items() if key == HEADER}
        return header | {"theory": first.attributes["theory"] | {"beta": self.beta}}

    def _common_beta(self) -> float | None:
        pairs = zip(self.paths, self._parts, strict=True)
        stated = [(path, part.beta) for path, part in pairs if part.beta is not None]
        for path, beta in stated:
            if not math.isclose(beta, stated[0][1], rel_tol=1e-6):
                fault = f"{path} states beta = {beta}, but {stated[0][0]} states {stated[0][1]}"
                if self.log_weights is not None:
                    raise InputError(f"{fault}: their importance weights cannot be joined")
                warnings.warn(f"{fault}: these files may not be one ensemble", stacklevel=2)
                return None
        return stated[0][1] if stated else None

    def _find_chains(self) -> None:
        first, *others = self._parts
        if others:
            places, self.note = group_files(self.paths, self._parts)
            self.place_rows(places)
        else:
            self.chains, self.knows_chains, self._places = first.chains, first.knows_chains, first._places
            self.note = "" if self.knows_chains or len(self) == 1 else presumed_in_words(len(self))
        if self.chains is None and len(self) > 1 and any(map(_is_users_hdf5, self._parts)):
            self.note = "no chains are stated, so the rows count as independent: else give the chains option"

    def _are_of_one_run(self, first: int, second: int) -> bool:
        """Whether one job made both rows, as if they were in one file."""
        if self.places is None:
            return False
        one, other = self.places[[first, second]].tolist()
        return one[0] == other[0] >= 0 and one != other

    def _check_repeats(self, repeats: Repeats) -> None:
        def across(pairs: list[tuple[int, int]]) -> list[list[Path]]:
            rows = np.reshape([pair for pair in pairs if not self._are_of_one_run(*pair)], (-1, 2))
            owners = np.searchsorted(self._starts, rows, side="right") - 1
            return [[self.paths[owner] for owner in pair] for pair in owners if pair[0] != pair[1]]

        if len(self.paths) == 1:
            return
        # One configuration a file is a chain, which may reject an update or meet its own start again.
        chain = len(self) == len(self.paths) and not any(part.knows_chains for part in self._parts)
        stays = across(repeats.stays[: 1 if chain else None])
        found = across(repeats.pairs)[1:] if chain else across(repeats.pairs) + stays
        if found:
            raise InputError(
                f"{found[0][1]} repeats configurations of {found[0][0]}, which would be counted twice: "
                "leave one out, and give each job its own seed"
            )
        if stays and not self._warned:
            self._warned = True
            first, second = stays[0]
            warnings.warn(
                f"{second} repeats {first}, which is right only after a rejected update", stacklevel=1
            )

    def __len__(self) -> int:
        return int(self._starts[-1])

    def _read(self, rows: NDArray[np.int64]) -> Tensor:
        if len(self._parts) == 1:
            return self._read_part(0, rows)
        links = torch.empty((len(rows), *self.row_shape), dtype=self.dtype)
        owners = np.searchsorted(self._starts, rows, side="right") - 1
        for owner in np.unique(owners):
            places = np.flatnonzero(owners == owner)
            links[places] = self._read_part(owner, rows[places] - self._starts[owner]).to(self.dtype)
        return links

    def _read_part(self, owner: int, rows: NDArray[np.int64]) -> Tensor:
        part, path = self._parts[owner], self.paths[owner]
        with naming(path):
            links = part.read(rows)
        for row, configuration in zip(rows, links, strict=True):
            with naming(path if len(part) == 1 else f"{path}, configuration {row}"):
                self._check(part, configuration)
        return links

    def _check(self, part: Source, links: Tensor) -> None:
        """Check one configuration, and take out its antiperiodic signs if that was asked for."""
        edge = last_time_links(links)
        stored = edge.clone()
        if self.boundary == "open":
            if edge.any():
                raise InputError("the boundary is not open: the time links of the last slice are not zero")
            edge.copy_(self.group.identity(links))
        elif self.boundary == "antiperiodic":
            if self.group.special and self.group.n % 2 and distance_from_group(edge).max() <= GROUP_TOLERANCE:
                raise InputError("the boundary is not antiperiodic: the links carry no signs to remove")
            edge.neg_()
        require_in_group(links, part.group_hint, self.group)
        edge.copy_(stored)
        if isinstance(part, BinaryFile):
            part.require_header_values(links)
        if self.boundary == "antiperiodic":
            edge.neg_()

"""The LightningDataModule: Monte Carlo ensembles, tensors or files."""

import os
import warnings
from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Number
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from numpy.typing import NDArray
from torch import Tensor

from gaugediff.analysis.asymmetries import Lacks, lacking_in_data
from gaugediff.analysis.inspection import contradiction, decorrelating_rows
from gaugediff.arrays import as_tensor
from gaugediff.diffusion.drawing import SampleSet
from gaugediff.diffusion.loss import Loss
from gaugediff.fields.backend import Backend
from gaugediff.fields.group import Group
from gaugediff.fields.lattice import Lattice
from gaugediff.fields.randomness import chosen_seed
from gaugediff.fields.windows import Window
from gaugediff.montecarlo.chains import build_algorithm
from gaugediff.montecarlo.generation import run_chains
from gaugediff.montecarlo.hmc import require_group
from gaugediff.networks.couplings import require_betas
from gaugediff.physics.theory import Theory, require_theory
from gaugediff.problems import InputError, require_count
from gaugediff.registry import Choice, as_part
from gaugediff.storage.files import open_source
from gaugediff.storage.hdf5 import checked_weights
from gaugediff.storage.repeats import require_apart
from gaugediff.storage.source import Source
from gaugediff.training.batches import (
    Passes,
    Reader,
    RegionPasses,
    RegionReader,
    TrainingBatches,
    ValidationBatches,
)
from gaugediff.training.trainers import accumulated_in
from gaugediff.values import plain, scalar

Data = Tensor | np.ndarray | SampleSet | Source | str | os.PathLike[str]

HELD_OUT = 256
VALIDATION_SEED, VALIDATION_CHAINS = 0, 16
"""Whatever the run's are, so that the `val/loss` of all runs of a theory can be compared."""


class _InMemory(Source):
    def __init__(self, links: Tensor, group: Group, log_weights: Tensor | None = None) -> None:
        self.lattice, self.group = Lattice.of(links), group
        self.log_weights = None if log_weights is None else checked_weights(log_weights, len(links))
        self.links, self.dtype, self.attributes = links.detach(), links.dtype, {}

    def __len__(self) -> int:
        return len(self.links)

    def _read(self, rows: NDArray[np.int64]) -> Tensor:
        return self.links[rows]


def validation_size(count: int, val: int | None, own: bool) -> int:
    """For `count` training configurations. If they are the user's `own`, these are held out of them."""
    size = min(HELD_OUT, count // 10 if own else count) if val is None else val
    if own and size >= count:
        raise InputError(f"holding out {size} of {count} configurations leaves none to train on")
    return size


def _is_made_for(source: Source, theory: Theory) -> bool:
    """What Monte Carlo made for this very theory needs no check."""
    stated = source.attributes.get("theory")
    return "monte_carlo" in source.attributes and stated == theory.on(source.lattice).to_dict()


def _opened(data: Any, theory: Theory, any_extents: bool = False) -> Source:
    if isinstance(data := as_tensor(data), SampleSet):
        theory.require_fit(data.links, any_extents)
        data = _InMemory(data.links, data.theory.group, data.log_weights)
    elif isinstance(data, Tensor):
        theory.require_fit(data, any_extents)
        backend = Backend.of(data.detach())
        for piece in backend.split(data.detach()):
            require_group(backend.pack(piece, theory.group))
        data = _InMemory(data, theory.group)
    unitary = None if theory.group.special else theory.group
    source = data if isinstance(data, Source) else open_source(data, group=unitary)
    theory.require_fit(torch.empty(1, *source.row_shape, dtype=source.dtype, device="meta"), any_extents)
    if source.group != theory.group:
        raise InputError(f"the data are of {source.group}, not of {theory}")
    if not _is_made_for(source, theory) and (
        fault := contradiction(source, theory.on(source.lattice), Backend())
    ):
        if not isinstance(source, _InMemory):
            raise InputError(fault)
        warnings.warn(fault, stacklevel=4)
    return source


class _Data:
    """The training and validation links at one coupling."""

    def __init__(self, theory: Theory, train: Any, val: Any, algorithm: Choice, chains: int) -> None:
        self.theory, self.algorithm, self.chains = theory, algorithm, chains
        self.train = require_count("train", train) if isinstance(train, Number) else _opened(train, theory)
        own, self._made = isinstance(self.train, Source), dict[tuple[int, str], Source]()
        if not own:
            build_algorithm(theory, as_part(algorithm))
        self.val: int | Source
        if val is None or isinstance(val, Number):
            count = len(self.train) if isinstance(self.train, Source) else self.train
            self.val = validation_size(
                count, None if val is None else require_count("val", val, least=0), own
            )
        else:
            self.val = _opened(val, theory)
        self.held_out = self.val if own and isinstance(self.val, int) else 0
        if isinstance(self.train, _InMemory) and isinstance(self.val, Source):
            require_apart([self.train.links], self.val.batches(), "the training and validation data")

    def _source(self, data: int | Source, seed: int, stream: str) -> Source:
        if isinstance(data, Source):
            return data
        if (seed, stream) not in self._made:
            chains = VALIDATION_CHAINS if stream == "validation" else self.chains
            links = run_chains(self.theory, data, self.algorithm, Backend(), seed, stream, chains)
            self._made[seed, stream] = _InMemory(links, self.theory.group)
        return self._made[seed, stream]

    @cached_property
    def _unused(self) -> int:
        """Where held-out data are all that a model is judged by, a gap keeps them independent."""
        if self.theory.is_known or not self.held_out or isinstance(self.train, int):
            return self.held_out
        return min(self.held_out + decorrelating_rows(self.train), len(self.train) - 1)

    def training(self, seed: int) -> tuple[Source, int]:
        source = self._source(self.train, seed, "train")
        return source, len(source) - self._unused

    def validation(self) -> tuple[Source, range] | None:
        if self.val == 0:
            return None
        if self.held_out and isinstance(self.train, Source):
            rows = range(len(self.train) - self.held_out, len(self.train))
            return self.train, rows if self.theory.is_known else rows[-HELD_OUT:]
        source = self._source(self.val, VALIDATION_SEED, "validation")
        return source, range(len(source))


def _at(data: Any, beta: float | None, name: str) -> Any:
    data = {scalar(key): item for key, item in data.items()} if isinstance(data, Mapping) else scalar(data)
    if beta is None or data is None or isinstance(data, Number):
        return data
    if not isinstance(data, Mapping) or beta not in data:
        raise InputError(
            f"with betas, {name} is a number, or a dict with your data for each: {beta:g} has none"
        )
    return data[beta]


class EnsembleDataModule(LightningDataModule):
    """Training and validation links for a theory. Batches follow from the seed, and resume exactly.

    Args:
        theory: The theory of the data. Files that contradict it are refused, and tensors get a warning.
        train: How many configurations Monte Carlo makes in memory, or your own: links (B, *L, D, N, N), a
            model's samples, a file, folder or glob, or the result of `open_source`. Weighted ones are drawn
            by their weights.
        val: The same for validation, or 0. Monte Carlo makes up to 256, the same for every `seed`. With
            your own training data, a number holds out their last ones: by default a tenth, and at most 256.
        batch_size: Configurations in a batch, for each process.
        others: Your own ensembles on other extents, which the training reads in between.
        others_every: Each of `others` gives one batch in this many.
        algorithm: The Monte Carlo, as for `generate`.
        chains: Markov chains that run side by side.
        seed: Decides the training data and their order. Without one, it is drawn from torch's generator.
        betas: Couplings that take turns, for a `ScoreModule` with the same. Own data are dicts by beta.
        window: Extents of the windows that are cut from the configurations at random, to train on instead.
        margin: The loss is on the links that are this many plaquettes away from a window's cuts.
    """

    def __init__(
        self,
        theory: Theory,
        train: int | Data | Mapping[float, Data] = 4096,
        val: int | Data | Mapping[float, Data] | None = None,
        *,
        batch_size: int = 32,
        others: Sequence[Data] = (),
        others_every: int = 8,
        algorithm: Choice = "hmc",
        chains: int = 64,
        seed: int | None = None,
        betas: Sequence[float] = (),
        window: object = None,
        margin: int = 2,
    ) -> None:
        super().__init__()
        require_theory(theory)
        self.theory, self.algorithm, self.chains = theory, algorithm, require_count("chains", chains)
        self.batch_size, self.seed = require_count("batch_size", batch_size), chosen_seed(scalar(seed))
        window, margin = plain(window), scalar(margin)
        self.window = None if window is None else Window(theory.lattice, Lattice.parse(window), margin)
        if window is not None and theory.fermions:
            raise InputError("the force of fermions cannot be computed on a window: take action=unknown")
        if (couplings := require_betas(betas)) and len(others):
            raise InputError("betas cannot be combined with ensembles on other extents")
        self._data = {
            beta: _Data(
                theory.at(beta), _at(train, beta, "train"), _at(val, beta, "val"), algorithm, self.chains
            )
            for beta in couplings or [None]  # type: ignore[list-item]
        }
        self._others = [_opened(data, theory, any_extents=True) for data in others]
        self._others_every = require_count("others_every", others_every, len(others) + 1)
        self._seed_is_given = seed is not None

    @cached_property
    def lacks(self) -> Lacks:
        """The symmetries that the user's own training data lack."""
        theory, found = self.theory, Lacks()
        *space, time = theory.lattice.extents
        sides = [*space, "antiperiodic" if theory.fermions else time]
        for data in self._data.values():
            if isinstance(data.train, Source) and not _is_made_for(data.train, data.theory):
                found |= lacking_in_data(data.train, theory.group, sides, centre=not theory.is_known)
        return found

    def setup(self, stage: str | None = None) -> None:
        if self.trainer is not None:  # each process has drawn its own
            self.seed = self.trainer.strategy.broadcast(self.seed)

    def training_rows(self) -> tuple[Source, int]:
        """The training data at the first beta, and how many of their first rows are trained on."""
        return next(iter(self._data.values())).training(self.seed)

    def _reader(self, source: Source, beta: float | None) -> Reader:
        module: Any = self.trainer and self.trainer.lightning_module
        loss, window, count = getattr(module, "loss", None), self.window, self.batch_size
        if window and isinstance(loss, Loss) and (region := loss.region_for(module.model, window, count)):
            return RegionReader(source, beta, window=window, region=region, count=count)
        return Reader(source, beta, window)

    def train_dataloader(self) -> TrainingBatches:
        place = (0, 1) if self.trainer is None else (self.trainer.global_rank, self.trainer.world_size)
        size, order, cycle = self.batch_size, (self.seed, *place), list[Passes]()
        for beta, data in self._data.items():
            source, count = data.training(self.seed)
            reader = self._reader(source, beta)
            if isinstance(reader, RegionReader):
                cycle.append(RegionPasses(reader, count, *order))
            else:
                cycle.append(Passes(reader, count, size, *order))
        if others := [Passes(Reader(other), len(other), size, *order) for other in self._others]:
            cycle = cycle * (self._others_every - len(others)) + others
        if self.trainer is None:
            return TrainingBatches(cycle)
        # A loader that Lightning asks for again goes on where the last one was.
        done = self.trainer.fit_loop.epoch_loop.batch_progress.total.ready
        overfit = self.trainer.overfit_batches  # type: ignore[attr-defined]
        return TrainingBatches(cycle, done, accumulated_in(self.trainer, 0), overfit)

    def val_dataloader(self) -> ValidationBatches | list[Any]:
        parts = [
            (self._reader(found[0], beta), found[1])
            for beta, data in self._data.items()
            if (found := data.validation())
        ]
        if not parts and self.trainer is not None and self.trainer.state.fn == "validate":
            raise InputError("there are no validation data: give the data module val")
        return ValidationBatches(parts) if parts else []

    def test_dataloader(self) -> None:
        raise InputError("the data module has no test data: give trainer.test a DataLoader of your links")

    def state_dict(self) -> dict[str, Any]:
        return {"seed": self.seed}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if not self._seed_is_given:
            self.seed = state_dict["seed"]

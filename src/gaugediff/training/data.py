"""The LightningDataModule: Monte Carlo ensembles, tensors or files."""

import os
from collections.abc import Sequence
from numbers import Number
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from numpy.typing import NDArray
from torch import Tensor

from gaugediff.fields.backend import Backend
from gaugediff.fields.group import SU
from gaugediff.fields.lattice import Lattice
from gaugediff.fields.randomness import chosen_seed
from gaugediff.montecarlo.chains import build_algorithm
from gaugediff.montecarlo.generation import run_chains
from gaugediff.montecarlo.hmc import require_group
from gaugediff.physics.theory import Theory, require_theory
from gaugediff.problems import InputError, require_count
from gaugediff.registry import Choice, as_part
from gaugediff.storage.files import open_source
from gaugediff.storage.repeats import require_apart
from gaugediff.storage.source import Source
from gaugediff.training.batches import Passes, TrainingBatches, ValidationBatches

Data = Tensor | Source | str | os.PathLike[str]

HELD_OUT = 256
VALIDATION_SEED, VALIDATION_CHAINS = 0, 16
"""Whatever the run's are, so that the `val/loss` of all runs of a theory can be compared."""


class _InMemory(Source):
    def __init__(self, links: Tensor) -> None:
        self.lattice, self.group = Lattice.of(links), SU(links.shape[-1])
        self.links, self.dtype, self.attributes = links.detach(), links.dtype, {}

    def __len__(self) -> int:
        return len(self.links)

    def _read(self, rows: NDArray[np.int64]) -> Tensor:
        return self.links[rows]


def held_out(count: int, val: int | None) -> int:
    """How many of a user's configurations validation gets."""
    kept = min(HELD_OUT, count // 10) if val is None else val
    if kept >= count:
        raise InputError(f"holding out {kept} of {count} configurations leaves none to train on")
    return kept


class EnsembleDataModule(LightningDataModule):
    """Training and validation links for a theory. Batches follow from the seed, and resume exactly.

    Args:
        theory: The theory of the data.
        train: How many configurations Monte Carlo makes in memory, or your own: links (B, *L, D, N, N), a
            file, folder or glob, or the result of `open_source`. Weighted ones are drawn by their weights.
        val: The same for validation, or 0. Monte Carlo makes up to 256, the same for every `seed`. With
            your own training data, a number holds out their last ones: by default a tenth, and at most 256.
        batch_size: Configurations in a batch, for each process.
        others: Your own ensembles on other extents, which the training reads in between.
        others_every: Each of `others` gives one batch in this many.
        algorithm: The Monte Carlo, as for `generate`.
        chains: Markov chains that run side by side.
        seed: Decides the training data and their order. Without one, it is drawn from torch's generator.
    """

    def __init__(
        self,
        theory: Theory,
        train: int | Data = 4096,
        val: int | Data | None = None,
        *,
        batch_size: int = 32,
        others: Sequence[Data] = (),
        others_every: int = 8,
        algorithm: Choice = "hmc",
        chains: int = 64,
        seed: int | None = None,
    ) -> None:
        super().__init__()
        require_theory(theory)
        build_algorithm(theory, as_part(algorithm))
        self.theory, self.algorithm, self.chains = theory, algorithm, require_count("chains", chains)
        self.batch_size, self.seed = require_count("batch_size", batch_size), chosen_seed(seed)
        self._train = require_count("train", train) if isinstance(train, Number) else self._open(train)
        self._val: int | Source | None = None
        if val is not None:
            self._val = require_count("val", val, least=0) if isinstance(val, Number) else self._open(val)
        self._others = [self._open(data, any_extents=True) for data in others]
        self._others_every = require_count("others_every", others_every, len(others) + 1)
        self._seed_is_given, self._made = seed is not None, dict[tuple[int, str], Source]()
        self._held_out, self._default_val = (
            0,
            min(HELD_OUT, self._train) if isinstance(self._train, int) else 0,
        )
        if isinstance(self._train, Source) and not isinstance(self._val, Source):
            self._held_out = held_out(len(self._train), self._val)
        if isinstance(self._train, _InMemory) and isinstance(self._val, Source):
            require_apart([self._train.links], self._val.batches(), "the training and validation data")

    def _open(self, data: Any, any_extents: bool = False) -> Source:
        if isinstance(data, Tensor):
            backend = Backend.of(data.detach())
            for piece in backend.split(data.detach()):
                require_group(backend.pack(piece))
            data = _InMemory(data)
        source = data if isinstance(data, Source) else open_source(data)
        self.theory.require_fit(
            torch.empty(1, *source.row_shape, dtype=source.dtype, device="meta"), any_extents
        )
        return source

    def _source(self, data: int | Source, seed: int, stream: str) -> Source:
        if isinstance(data, Source):
            return data
        if (seed, stream) not in self._made:
            chains = VALIDATION_CHAINS if stream == "validation" else self.chains
            links = run_chains(self.theory, data, self.algorithm, Backend(), seed, stream, chains)
            self._made[seed, stream] = _InMemory(links)
        return self._made[seed, stream]

    def setup(self, stage: str | None = None) -> None:
        if self.trainer is not None:  # each process has drawn its own
            self.seed = self.trainer.strategy.broadcast(self.seed)

    def train_dataloader(self) -> TrainingBatches:
        place = (0, 1) if self.trainer is None else (self.trainer.global_rank, self.trainer.world_size)
        source = self._source(self._train, self.seed, "train")
        main = Passes(source, len(source) - self._held_out, self.batch_size, self.seed, *place)
        others = [Passes(other, len(other), self.batch_size, self.seed, *place) for other in self._others]
        cycle = [main] * (self._others_every - len(others)) + others if others else [main]
        if self.trainer is None:
            return TrainingBatches(cycle)
        # A loader that Lightning asks for again goes on where the last one was.
        done = self.trainer.fit_loop.epoch_loop.batch_progress.total.ready
        return TrainingBatches(cycle, done, self.trainer.accumulate_grad_batches)

    def val_dataloader(self) -> ValidationBatches | list[Any]:
        if isinstance(self._train, Source) and not isinstance(self._val, Source):
            source, first = self._train, len(self._train) - self._held_out
        elif self._val == 0:
            return []
        else:
            source, first = self._source(self._val or self._default_val, VALIDATION_SEED, "validation"), 0
        return ValidationBatches(source, range(first, len(source))) if first < len(source) else []

    def state_dict(self) -> dict[str, Any]:
        return {"seed": self.seed}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if not self._seed_is_given:
            self.seed = state_dict["seed"]

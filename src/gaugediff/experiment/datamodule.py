"""Training batches, streamed from an HDF5 ensemble."""

import math
from collections.abc import Iterator
from functools import lru_cache

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor

from gaugediff.experiment.ensembles import monte_carlo
from gaugediff.experiment.resolve import backend_of
from gaugediff.experiment.schema import Train
from gaugediff.experiment.userdata import files_ensemble
from gaugediff.fields.randomness import generator
from gaugediff.physics.theory import Theory
from gaugediff.storage.hdf5 import Ensemble


class Batches:
    """The batches of some steps. Each depends on (seed, step, rank) alone, so resuming needs no state.

    The ranks read consecutive pieces of a shuffled order that is drawn anew for each pass.
    Weighted configurations are drawn with replacement, by their weights.
    """

    def __init__(
        self, ensemble: Ensemble, size: int, seed: int, steps: range, rank: int = 0, ranks: int = 1
    ) -> None:
        self.ensemble, self.size, self.seed, self.steps = ensemble, size, seed, steps
        self.rank, self.ranks = rank, ranks
        self._order = lru_cache(maxsize=2)(self._shuffle)

    def _shuffle(self, epoch: int) -> list[int]:
        count, rng = len(self.ensemble), generator(self.seed, "order", epoch)
        if self.ensemble.log_weights is None:
            return torch.randperm(count, generator=rng).tolist()
        weights = torch.tensor(self.ensemble.log_weights).softmax(0)
        return torch.multinomial(weights, count, replacement=True, generator=rng).tolist()

    def rows(self, step: int) -> list[int]:
        first = (step * self.ranks + self.rank) * self.size
        places = (divmod(place, len(self.ensemble)) for place in range(first, first + self.size))
        return [self._order(epoch)[index] for epoch, index in places]

    def __len__(self) -> int:
        return len(self.steps)

    def __iter__(self) -> Iterator[Tensor]:
        return (self.ensemble.read(self.rows(step)) for step in self.steps)


class EnsembleData(LightningDataModule):
    """The training ensemble, made on construction if the cache lacks it.

    That is before the Trainer starts other processes, which would time out waiting for a long generation.
    """

    def __init__(self, settings: Train, theory: Theory, start: int = 0) -> None:
        super().__init__()
        self.settings = settings
        if settings.data.train is None:
            self.ensemble = files_ensemble(settings, theory, backend_of(settings))
        else:
            self.ensemble = monte_carlo(settings, theory, "train", settings.data.train)
        stop = settings.steps
        if settings.epochs is not None:
            stop = math.ceil(
                settings.epochs * len(self.ensemble) / settings.batch_size / settings.trainer.count
            )
        self.steps = range(start, stop)

    def train_dataloader(self) -> Batches:
        assert self.trainer is not None
        rank, ranks = self.trainer.global_rank, self.trainer.world_size
        return Batches(self.ensemble, self.settings.batch_size, self.settings.seed, self.steps, rank, ranks)

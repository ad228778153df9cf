"""Lightning parts with ordinary arguments, for anybody's Trainer."""

from gaugediff.training.callbacks import SampleCallback
from gaugediff.training.data import EnsembleDataModule
from gaugediff.training.module import ScoreModule

__all__ = ["EnsembleDataModule", "SampleCallback", "ScoreModule"]

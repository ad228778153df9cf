"""Fitting a network to the symmetries that its action and its data lack, or else saying that it does not."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from gaugediff.analysis.asymmetries import Lacks
from gaugediff.analysis.invariance import classes_without, lacking_in_action
from gaugediff.diffusion.model import ScoreModel
from gaugediff.diffusion.symmetry import Move, equivariance, violations
from gaugediff.fields.lattice import Lattice
from gaugediff.fields.randomness import generator
from gaugediff.fields.rehearsal import rehearsed
from gaugediff.networks.axes import classes_in, tell_apart
from gaugediff.networks.lines import WindingLines
from gaugediff.physics.observables import axes_name
from gaugediff.physics.theory import Theory
from gaugediff.training.data import EnsembleDataModule

_ROUNDING, _NUDGE = 1e-4, 0.05
_GAUGE_ROUNDING = 1e-3  # of a score, after many layers in single precision
_STRIDES = (1, 2, 4)  # a U-Net has only the longer translations
_WORDS = {
    "gauge": "gauge transformations",
    "translation": "translations along",
    "rotation": "rotations in",
    "reflection": "reflections of",
    "conjugation": "charge conjugation",
    "centre": "the centre along",
}


@contextmanager
def _nudged(model: ScoreModel) -> Iterator[None]:
    """Weights that start at zero would feign a symmetry. Winding lines are not local, and are left out."""
    lines = {part.weights.coefficients for part in model.modules() if isinstance(part, WindingLines)}
    weights = [x for x in model.network.parameters() if not torch.nn.parameter.is_lazy(x)]
    kept, rng = [weight.data for weight in weights], generator(0, "nudge")
    try:
        for weight in weights:
            change = _NUDGE * torch.randn(weight.shape, generator=rng).to(weight.device)
            weight.data = weight.data * 0 if weight in lines else weight.data + change.to(weight.dtype)
        yield
    finally:
        for weight, data in zip(weights, kept, strict=True):
            weight.data = data


def _has(model: ScoreModel, move: Move, whole: Lattice) -> bool:
    """Winding lines can break the centre, but only where they span the `whole` lattice and not a window."""
    theory, strides = model.theory, [1]
    if move.symmetry == "translation":
        strides = [n for n in _STRIDES if n < theory.lattice.extents[move.axes[0]]]
    elif move.symmetry == "centre":
        mu, lines = move.axes[0], [part for part in model.modules() if isinstance(part, WindingLines)]
        if theory.lattice.extents[mu] == whole.extents[mu] and any(part.extents[mu] for part in lines):
            return False
    with _nudged(model):
        return any(x < _ROUNDING for x in violations(model, theory, [move.of(theory, n) for n in strides]))


def _in_words(moves: list[Move], lacks: Lacks, dimension: int) -> str:
    kinds = []
    for symmetry, words in _WORDS.items():
        if own := [move for move in moves if move.symmetry == symmetry]:
            axes = ", ".join(axes_name(dimension, *move.axes) for move in own)
            kinds.append(f"{words} {axes}".strip() + f" ({lacks[own[0]]})" * bool(lacks[own[0]]))
    return "; ".join(kinds)


class Asymmetries:
    """Those of one training."""

    def __init__(self, theory: Theory) -> None:
        self.theory, self._lattice, self._told = theory, theory.lattice, set[Move]()
        self._of_action, self._of_data = dict.fromkeys(lacking_in_action(theory), ""), Lacks()
        self._told_of_gauge = False

    def meet(self, data: EnsembleDataModule) -> None:
        self._lattice, self._of_data = data.theory.lattice, data.lacks

    def fit(self, model: ScoreModel) -> None:
        """A stated action decides alone, since the loss and the samplers rely on its force."""
        lacks = self._of_action if self.theory.is_known else self._of_data
        tell_apart(model.network, classes_without(lacks, self.theory.lattice.dimension))

    def warn(self, model: ScoreModel) -> None:
        """Of each symmetry that the network has and should not, once."""
        classes = classes_in(model) or (0,) * self.theory.lattice.dimension
        of_data = "the data lack" + ", though the stated action has it" * self.theory.is_known
        for subject, lacks in (("the action lacks", self._of_action), (of_data, self._of_data)):
            new = [x for x in lacks if x not in self._told and len({classes[mu] for mu in x.axes}) < 2]
            if kept := [move for move in new if _has(model, move, self._lattice)]:
                self._told.update(kept)
                warnings.warn(
                    f"the network has a symmetry that {subject}, so its samples will be biased: "
                    + _in_words(kept, lacks, self.theory.lattice.dimension),
                    stacklevel=1,
                )

    def warn_of_gauge(self, model: ScoreModel) -> None:
        """Once, if the network lacks the one symmetry that every theory has."""
        if self._told_of_gauge or (theory := self.theory).is_matrix_model:
            return
        found = rehearsed(lambda small: equivariance(model, theory.on(small), only="gauge"), theory.lattice)
        if (violation := found["gauge"]) > _GAUGE_ROUNDING:
            self._told_of_gauge = True
            warnings.warn(
                f"the network is not gauge-equivariant: a gauge transformation leaves an error of "
                f"{violation:.2g} times its score, so it must learn the symmetry from the data. "
                "See gaugediff.equivariance",
                stacklevel=1,
            )

"""The model that users hold: a score with the names of its parts, which draws samples and gives densities."""

import re
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from gaugediff.arrays import takes_arrays
from gaugediff.diffusion.drawing import SampleSet, draw
from gaugediff.diffusion.likelihood import exact_divergence, log_density, probed_divergence
from gaugediff.diffusion.own_sampler import build_sampler
from gaugediff.diffusion.recipe import Recipe, class_path
from gaugediff.diffusion.schedules import Schedule
from gaugediff.diffusion.score import Score
from gaugediff.fields.backend import Backend
from gaugediff.fields.randomness import chosen_seed, generator
from gaugediff.fields.transforms import refuse_transforms
from gaugediff.functions import FunctionChoice, name_of
from gaugediff.montecarlo.hmc import require_group
from gaugediff.networks.axes import axes_in_words, classes_in
from gaugediff.networks.building import build_network
from gaugediff.networks.couplings import require_betas
from gaugediff.networks.interface import method_of
from gaugediff.physics.theory import Theory
from gaugediff.problems import InputError, require_count
from gaugediff.registry import build, canonical

_FEW_COMPONENTS, _PROBES = 64, 2


class ScoreModel(Score):
    """A network with its theory, its noise schedule and its default sampler."""

    def __init__(
        self,
        network: nn.Module,
        schedule: Schedule,
        theory: Theory,
        backend: Backend,
        recipe: Recipe | None = None,
    ) -> None:
        super().__init__(network, schedule, theory, backend)
        self.recipe = recipe or Recipe({"_target_": class_path(network)}, {"_target_": class_path(schedule)})

    def _anew(self, schedule: Schedule, theory: Theory) -> "ScoreModel":
        return ScoreModel(self.network, schedule, theory, self.backend, self.recipe)

    def __repr__(self) -> str:
        name, size = self.network_name, sum(weight.numel() for weight in self.parameters())
        apart = f" that tell {axes_in_words(classes)} apart" if (classes := classes_in(self.network)) else ""
        sampler = name_of(self.recipe.sampler)
        return f"<model of {self.subject}; network {name} with {size} weights{apart}; sampler {sampler}>"

    @property
    def network_name(self) -> str:
        return self.recipe.network.get("name", super().network_name)

    @property
    def subject(self) -> str:
        """The theory in words, with the range of its couplings."""
        words, betas = str(self.theory), self.recipe.betas
        return (
            re.sub(r"\bbeta = [^,]*", rf"\g<0> (or {betas[0]:g} to {betas[-1]:g})", words) if betas else words
        )

    def at(self, beta: float | None) -> "ScoreModel":
        """The same weights at another coupling, if they were trained on many."""
        theory, betas = self.theory.at(beta), self.recipe.betas
        if theory != self.theory and not betas:
            raise InputError(
                f"the model is of {self.theory} alone: one for a range is trained with betas=[...]"
            )
        if betas and not betas[0] <= theory.beta <= betas[-1]:
            warnings.warn(
                f"beta = {theory.beta:g} is outside the model's range of {betas[0]:g} to {betas[-1]:g}: "
                "expect biased samples, or scattered weights",
                stacklevel=2,
            )
        return self._for(theory, self.conditions)

    @takes_arrays
    def log_prob(
        self, links: Tensor, *, probes: int | str | None = None, steps: int = 24, seed: int | None = None
    ) -> Tensor:
        """The log density of the ODE's samples at these links, relative to the Haar measure. float64 (B,).

        Args:
            links: (B, *L, D, N, N), on any lattice of the model's dimension.
            probes: How many random directions estimate the divergence at each stage, or "exact" for all
                directions. An estimate has no bias, but its exponential does, and is no valid weight. The
                default is "exact" up to 64 real components of a configuration, and else 2.
            steps: Runge-Kutta steps from the links to Haar noise. Double them to see their error.
            seed: Decides the probes. Without one, they are drawn from torch's global generator.
        """
        refuse_transforms("model.log_prob")
        self.require_noise("model.log_prob")
        links = links.links if isinstance(links, SampleSet) else links
        self.theory.require_fit(links, any_extents=True)
        if probes is None:
            components = links.shape[1:-2].numel() * self.theory.group.dimension
            probes = "exact" if components <= _FEW_COMPONENTS else _PROBES
        divergence: Any = exact_divergence
        if probes != "exact":
            rng = generator(chosen_seed(seed), "probes", device=self.backend.device)
            divergence = partial(
                probed_divergence, probes=require_count('probes, unless "exact",', probes), rng=rng
            )
        steps, found = require_count("steps", steps), []
        with self.evaluating():
            for piece in (links,) if self.conditions else self.backend.split(links):
                require_group(field := self.backend.pack(piece.detach(), self.theory.group))
                found.append(log_density(self, field, steps, divergence))
        return torch.cat(found).to(links.device)

    @takes_arrays
    def sample(
        self,
        count: int,
        *,
        lattice: object = None,
        sampler: FunctionChoice | None = None,
        corrector: FunctionChoice | None = None,
        seed: int | None = None,
        batch_size: int = 64,
        beta: float | None = None,
    ) -> SampleSet:
        """Draw `count` configurations, on the model's lattice or another one, and at any `beta` of its range.

        `sampler="exact"`, `{"name": "exact", "steps": 200}` or your own function replaces the model's
        sampler, and `{"steps": 4}` adjusts it; `corrector` likewise. With a seed and `batch_size`, the
        samples are those of `gaugediff sample` with that seed and `sample_batch`.
        """
        count, batch_size = require_count("count", count), require_count("batch_size", batch_size)
        recipe = self.recipe.sampling_with(sampler, corrector)
        model = (self if beta is None else self.at(beta)).on(lattice)
        samples = draw(
            model, build_sampler(recipe.sampler, recipe.corrector), count, chosen_seed(seed), batch_size
        )
        samples.require_finite()
        return samples


def build_model(
    theory: Theory,
    network: Mapping[str, Any] | nn.Module,
    schedule: Mapping[str, Any],
    backend: Backend,
    betas: Sequence[float] = (),
) -> ScoreModel:
    """A model from the settings of a registered network, or around a given one."""
    backend.resolve(theory.group)
    is_given = isinstance(network, nn.Module)
    described = {"_target_": class_path(network)} if is_given else canonical("network", network)  # type: ignore[arg-type]
    betas = require_betas(betas)
    module = build_network(network, theory, betas)
    # The kinetic sampler lingers near t = 0, where only a force pins the score down.
    sampler = {"name": method_of(module).sampler or ("kinetic" if theory.is_known else "ode")}
    recipe = Recipe(described, canonical("schedule", schedule), sampler, betas=betas)
    model = ScoreModel(module, build("schedule", schedule, theory=theory), theory, backend, recipe)
    return model.to(backend.device, backend.dtype.to_real())

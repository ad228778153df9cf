"""A network and its schedule, which together give the score T_a d_a log rho_t."""

import math
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor, nn

from gaugediff.diffusion.schedules import Schedule, Time
from gaugediff.fields.backend import Backend
from gaugediff.fields.cost import charge, count_staples
from gaugediff.fields.field import Factor, Field
from gaugediff.fields.randomness import chosen_seed
from gaugediff.networks.couplings import ManyCouplings, plain_network, require_betas
from gaugediff.networks.layers import FieldNetwork
from gaugediff.networks.lines import LINES, WindingLines
from gaugediff.physics.theory import Theory
from gaugediff.problems import InputError, require_count
from gaugediff.registry import Choice, Part, as_part, build, canonical

if TYPE_CHECKING:
    from gaugediff.diffusion.drawing import SampleSet


@dataclass(frozen=True)
class Recipe:
    """The names and settings of a model's parts.

    A network that is not registered has a `_target_`, its class, which is a note and is never imported.
    """

    network: Part
    schedule: Part
    sampler: Part = field(default_factory=lambda: {"name": "kinetic"})
    corrector: Part = field(default_factory=lambda: {"name": "none"})
    betas: list[float] = field(default_factory=list)


class ScoreModel(nn.Module):
    """A network with its theory, its noise schedule and its default sampler."""

    def __init__(
        self,
        network: nn.Module,
        schedule: Schedule,
        theory: Theory,
        backend: Backend,
        recipe: Recipe | None = None,
    ) -> None:
        super().__init__()
        self.network, self.schedule, self.theory, self.backend = network, schedule, theory, backend
        self.recipe = recipe or Recipe({"_target_": class_path(network)}, {"_target_": class_path(schedule)})
        # The steepness of the force, so that the network's output is of order one at any beta.
        self.size = theory.stiffness

    def __repr__(self) -> str:
        name, weights = self.recipe.network.get("name", type(self.network).__name__), self.parameters()
        size, sampler = sum(weight.numel() for weight in weights), self.recipe.sampler["name"]
        return f"<model of {self.subject}; network {name} with {size} weights; sampler {sampler}>"

    @property
    def subject(self) -> str:
        """The theory in words, with the range of its couplings."""
        words, betas = str(self.theory), self.recipe.betas
        return (
            re.sub(r"\bbeta = [^,]*", rf"\g<0> (or {betas[0]:g} to {betas[-1]:g})", words) if betas else words
        )

    def on(self, lattice: object) -> "ScoreModel":
        """The same weights on another lattice."""
        return self._for(self.theory.on(lattice))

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
        return self._for(theory)

    def _for(self, theory: Theory) -> "ScoreModel":
        if theory == self.theory:
            return self
        other = ScoreModel(self.network, self.schedule, theory, self.backend, self.recipe)
        other.training = self.training
        return other

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """The backend follows `.to(device)` and `.double()`."""
        probe = fn(torch.empty(0, dtype=self.backend.dtype.to_real(), device=self.backend.device))
        self.backend = replace(self.backend, device=probe.device, dtype=probe.dtype.to_complex())

        def convert(tensor: Tensor) -> Tensor:  # torch would drop the imaginary part, or leave the precision
            return tensor.to(probe.device, self.backend.dtype) if tensor.is_complex() else fn(tensor)

        return super()._apply(convert, recurse)

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """Evaluation mode, and afterwards the mode that each module had."""
        modes = [(module, module.training) for module in self.modules()]
        self.eval()
        try:
            yield
        finally:
            for module, training in modes:
                module.training = training

    def forward(self, t: Time, links: Field, factor: Factor = 1.0) -> Field:
        """The score, times `factor` at no extra cost."""
        signal = self.schedule.signal(t)
        scale: Factor
        if isinstance(t, Tensor):
            noisiness, scale = (1 - signal).to(links.real_dtype), signal * (self.size * factor)
        else:  # plain numbers, because each small tensor operation costs as much as a pass over a field
            noisiness = torch.full(
                (links.batch,), 1 - signal.item(), dtype=links.real_dtype, device=links.device
            )
            scale = self.size * signal.item() * factor
        network = (
            self.network.at(self.theory.beta) if isinstance(self.network, ManyCouplings) else self.network
        )
        on_fields = isinstance(plain_network(self.network), FieldNetwork)
        with count_staples() as cost:
            output = network(noisiness, links) if on_fields else _on_tensors(network, noisiness, links)
        if isinstance(lines := getattr(self.network, LINES, None), WindingLines):
            output = output + lines(noisiness, links)
        if not (on_fields and cost.links) and not self.theory.is_matrix_model:
            charge(math.nan)  # the network may have worked where nothing counts it
        return output * scale

    def score(self, t: Tensor, links: Tensor) -> Tensor:
        """The algebra field at times t (B,), in the shape, precision and device of links (B, *L, D, N, N)."""
        self.theory.require_fit(links, any_extents=True)
        if not isinstance(t, Tensor) or t.shape != links.shape[:1]:
            raise InputError(f"t must be a tensor of shape ({len(links)},), one time for each configuration")
        if t.device.type == "cpu" and not ((t >= 0) & (t <= 1)).all():
            raise InputError("diffusion times must lie between 0 and 1")
        backend = replace(self.backend, device=links.device, dtype=links.dtype)
        pieces = backend.split(links)
        times = t.to(links.device).split(len(pieces[0]))
        scores = [
            self(time, backend.pack(piece, self.theory.group)).unpack()
            for time, piece in zip(times, pieces, strict=True)
        ]
        return scores[0] if len(scores) == 1 else torch.cat(scores)

    def sample(
        self,
        count: int,
        *,
        lattice: object = None,
        sampler: Choice | None = None,
        corrector: Choice | None = None,
        seed: int | None = None,
        batch_size: int = 64,
        beta: float | None = None,
    ) -> "SampleSet":
        """Draw `count` configurations, on the model's lattice or another one, and at any `beta` of its range.

        `sampler="exact"` or `{"name": "exact", "steps": 200}` replaces the model's sampler, and
        `{"steps": 4}` adjusts it; `corrector` likewise. With a seed and `batch_size`, the samples are those
        of `gaugediff sample` with that seed and `sample_batch`.
        """
        from gaugediff.diffusion.drawing import build_sampler, chosen_parts, draw  # samplers import models

        count, batch_size = require_count("count", count), require_count("batch_size", batch_size)
        own = self.recipe
        parts = chosen_parts(as_part(sampler or {}), as_part(corrector or {}), own.sampler, own.corrector)
        model = (self if beta is None else self.at(beta)).on(lattice)
        samples = draw(model, build_sampler(*parts), count, chosen_seed(seed), batch_size)
        samples.require_finite()
        return samples


def _on_tensors(network: Callable[..., Any], noisiness: Tensor, links: Field) -> Field:
    given = links.unpack()
    output = network(noisiness, given)
    if not isinstance(output, Tensor) or output.shape != given.shape or not output.is_complex():
        found = f"{output.dtype} {tuple(output.shape)}" if isinstance(output, Tensor) else type(output)
        raise InputError(f"the network must return complex {tuple(given.shape)} like its links, not {found}")
    return links.pack(output.to(given.dtype)).algebra()


def class_path(value: object) -> str:
    return f"{type(value).__module__}.{type(value).__qualname__}"


def default_network(theory: Theory) -> str:
    return "mlp" if theory.is_matrix_model else "conv" if theory.group.special else "gated"


def network_context(theory: Theory) -> dict[str, Any]:
    """What a network's constructor gets, if it asks for it."""
    return {"group": theory.group, "lattice": theory.lattice, "anchored": theory.is_wilson}


def add_lines(network: nn.Module, theory: Theory) -> None:
    """Give a network the `WindingLines` that fermions need, and that an unknown action may."""
    if (
        (theory.fermions or not theory.is_known)
        and not theory.is_matrix_model
        and not hasattr(network, LINES)
    ):
        network.add_module(LINES, WindingLines(theory.lattice))


def build_model(
    theory: Theory,
    network: Mapping[str, Any] | nn.Module,
    schedule: Mapping[str, Any],
    backend: Backend,
    betas: Sequence[float] = (),
) -> ScoreModel:
    """A model from the settings of a registered network, or around a given one."""
    backend.resolve(theory.group)
    if isinstance(network, nn.Module):
        module, described = network, {"_target_": class_path(network)}
    else:
        described = canonical("network", network)
        module = build("network", described, **network_context(theory))
    recipe = Recipe(described, canonical("schedule", schedule), betas=require_betas(betas))
    if not theory.is_known:  # the kinetic sampler lingers near t = 0, where only a force pins the score down
        recipe = replace(recipe, sampler={"name": "ode"})
    if recipe.betas:
        theory.require_known("betas")
        module = ManyCouplings(module, recipe.betas)
    add_lines(module, theory)
    model = ScoreModel(module, build("schedule", schedule, theory=theory), theory, backend, recipe)
    return model.to(backend.device, backend.dtype.to_real())

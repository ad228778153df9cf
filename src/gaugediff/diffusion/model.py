"""A network and its schedule, which together give the score T_a d_a log rho_t."""

import numbers
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn

from gaugediff.arrays import as_tensor, takes_arrays
from gaugediff.diffusion.drawing import SampleSet, draw
from gaugediff.diffusion.forward import TARGETS, default_target, noised
from gaugediff.diffusion.likelihood import exact_divergence, log_density, probed_divergence
from gaugediff.diffusion.own_sampler import build_sampler
from gaugediff.diffusion.recipe import Recipe, class_path
from gaugediff.diffusion.schedules import Schedule, Time
from gaugediff.fields.backend import Backend
from gaugediff.fields.field import Factor, Field
from gaugediff.fields.randomness import chosen_seed, generator
from gaugediff.fields.transforms import is_transforming, refuse_transforms
from gaugediff.functions import FunctionChoice, name_of
from gaugediff.montecarlo.hmc import require_group
from gaugediff.networks.axes import axes_in_words, classes_in
from gaugediff.networks.building import build_network
from gaugediff.networks.couplings import require_betas
from gaugediff.networks.interface import Network, as_network, evaluate
from gaugediff.networks.sharing import evaluating
from gaugediff.physics.theory import Theory
from gaugediff.problems import InputError, require_count, unknown
from gaugediff.registry import build, canonical

_FEW_COMPONENTS, _PROBES = 64, 2


def _require_times(in_range: object) -> None:
    if not in_range:
        raise InputError("diffusion times must lie between 0 and 1")


class ScoreModel(nn.Module):
    """A network with its theory, its noise schedule and its default sampler."""

    theory: Theory
    """What it has learned, with the `group` and the `lattice`."""
    schedule: Schedule
    """`variance(t)` is that of all the noise up to t, and `rate(t)` its derivative. Both are float64."""

    def __init__(
        self,
        network: nn.Module,
        schedule: Schedule,
        theory: Theory,
        backend: Backend,
        recipe: Recipe | None = None,
    ) -> None:
        super().__init__()
        self.network, self.schedule, self.theory = network, schedule, theory
        self._place = [backend]  # shared by all models on these weights, which move together
        self.recipe = recipe or Recipe({"_target_": class_path(network)}, {"_target_": class_path(schedule)})
        self.conditions: dict[str, Any] = {}
        self._size = None if theory.has_own_action else theory.stiffness

    def __repr__(self) -> str:
        name, weights = self.recipe.network.get("name", type(self.network).__name__), self.parameters()
        size, sampler = sum(weight.numel() for weight in weights), name_of(self.recipe.sampler)
        apart = f" that tell {axes_in_words(classes)} apart" if (classes := classes_in(self.network)) else ""
        return f"<model of {self.subject}; network {name} with {size} weights{apart}; sampler {sampler}>"

    @property
    def backend(self) -> Backend:
        return self._place[0]

    @backend.setter
    def backend(self, backend: Backend) -> None:
        self._place = [backend]

    @property
    def size(self) -> float:
        """The steepness of the force. It sizes steps, and makes the network's output of order one."""
        if self._size is not None:
            return self._size
        return self.theory.steepest if classes_in(self.network) else self.theory.stiffness

    @size.setter
    def size(self, size: float) -> None:
        self._size = size

    @property
    def subject(self) -> str:
        """The theory in words, with the range of its couplings."""
        words, betas = str(self.theory), self.recipe.betas
        return (
            re.sub(r"\bbeta = [^,]*", rf"\g<0> (or {betas[0]:g} to {betas[-1]:g})", words) if betas else words
        )

    @property
    def condition_names(self) -> Sequence[str]:
        return as_network(self.network).condition_names

    @property
    def windows(self) -> Sequence[float]:
        return as_network(self.network).windows

    @property
    def default_parts(self) -> Mapping[str, str]:
        return as_network(self.network).default_parts

    @property
    def _latest(self) -> float:
        """Each score asks for it, and `as_network` would build a module each time."""
        return self.network.latest if isinstance(self.network, Network) else Network.latest

    @property
    def is_whole(self) -> bool:
        """Whether the network knows the score all the way to Haar noise."""
        return self._latest >= 1 or bool(self.conditions)

    def require_whole(self, purpose: str, kind: str = "") -> None:
        """`kind` is that of the network's own part which would do instead."""
        if not self.is_whole:
            own = f": take {kind}={self.default_parts[kind]}" if kind in self.default_parts else ""
            name = self.recipe.network.get("name", type(self.network).__name__)
            raise InputError(f"{purpose} needs a score from Haar noise, which the network {name} lacks{own}")

    # The same weights in other circumstances.

    def on(self, lattice: object) -> "ScoreModel":
        """The same weights on another lattice."""
        return self._for(self.theory.on(lattice), self.conditions)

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

    def given(self, **conditions: Any) -> "ScoreModel":
        """The same weights, with keyword arguments for a network that lists them in `condition_names`."""
        for name in conditions.keys() - set(self.condition_names):
            raise InputError(f"the network does not list '{name}' in its condition_names")
        return self._for(self.theory, self.conditions | conditions)

    def under(self, schedule: Schedule) -> "ScoreModel":
        """The same weights for another process, such as one with a range of noise of its own."""
        return self._for(self.theory, self.conditions, schedule)

    def _for(
        self, theory: Theory, conditions: dict[str, Any], schedule: Schedule | None = None
    ) -> "ScoreModel":
        if theory == self.theory and conditions is self.conditions and schedule is None:
            return self
        other = ScoreModel(self.network, schedule or self.schedule, theory, self.backend, self.recipe)
        other.training, other.conditions, other._place = self.training, conditions, self._place
        return other

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """The backend follows `.to(device)` and `.double()`."""
        probe = fn(torch.empty(0, dtype=self.backend.dtype.to_real(), device=self.backend.device))
        self._place[0] = replace(self.backend, device=probe.device, dtype=probe.dtype.to_complex())

        def convert(tensor: Tensor) -> Tensor:  # torch would drop the imaginary part, or leave the precision
            return tensor.to(probe.device, self.backend.dtype) if tensor.is_complex() else fn(tensor)

        return super()._apply(convert, recurse)

    def evaluating(self) -> AbstractContextManager[None]:
        return evaluating(self)

    # On fields.

    def pack(self, links: Tensor) -> Field:
        """Links (B, *L, D, N, N) as a `Field` of the model's backend, in their own precision and device."""
        self.theory.require_fit(links := as_tensor(links), any_extents=True)
        return self._backend_for(links).pack(links, self.theory.group)

    def _backend_for(self, links: Tensor) -> Backend:
        return replace(self.backend, device=links.device, dtype=links.dtype)

    def forward(self, t: Time, links: Field, factor: Factor = 1.0) -> Field:
        """The score, times `factor` at no extra cost."""
        if not isinstance(links, Field):
            raise InputError("model(t, links) takes a Field: for a tensor, call model.score(t, links)")
        signal = self.schedule.signal(t)
        known: dict[str, Any] = {"beta": self.theory.beta} if self.theory.is_known else {}
        scale: Factor
        if isinstance(t, Tensor):
            noisiness, scale = (1 - signal).to(links.real_dtype), signal * (self.size * factor)
        else:  # plain numbers, because each small tensor operation costs as much as a pass over a field
            known["time"] = 1 - signal.item()
            noisiness = torch.full((links.batch,), known["time"], dtype=links.real_dtype, device=links.device)
            scale = self.size * signal.item() * factor
        return evaluate(self.network, noisiness, links, known | self.conditions) * scale

    # On tensors.

    def _times(self, t: Time, links: Tensor) -> Tensor:
        self.theory.require_fit(links, any_extents=True)
        if isinstance(t, numbers.Real):
            _require_times(0 <= t <= 1)
            return torch.full(links.shape[:1], t, dtype=torch.float64, device=links.device)
        t = t.double().expand(len(links)) if isinstance(t, Tensor) and t.ndim == 0 else t
        if not isinstance(t, Tensor) or t.shape != links.shape[:1]:
            raise InputError(f"t must be a tensor of shape ({len(links)},), one time for each configuration")
        if t.device.type == "cpu" and not is_transforming():
            _require_times(((t >= 0) & (t <= 1)).all())
        return t.to(links.device)

    def _require_known(self, times: Tensor) -> None:
        if (1 - self.schedule.signal(times) > (latest := self._latest)).any():
            raise InputError(f"without conditions, this network knows the score only up to t = {latest:.2f}")

    def _scaled_score(self, t: Time, links: Tensor, factor: Callable[[Any], Any]) -> Tensor:
        times = self._times(t := as_tensor(t), links := as_tensor(links))
        if not (self.is_whole or is_transforming()):
            self._require_known(times)
        if torch.compiler.is_compiling():
            from gaugediff.diffusion._compiled import compiled_score

            return compiled_score(self, times, links, factor(times))
        backend = self._backend_for(links).tracing(links, times, *self.conditions.values())
        pieces = (links,) if self.conditions else backend.split(links)  # they may be batches
        is_shared, scores = isinstance(t, numbers.Real), []
        for time, piece in zip(times.split(len(pieces[0])), pieces, strict=True):
            field = backend.pack(piece, self.theory.group)
            score = self(float(t), field, float(factor(t))) if is_shared else self(time, field, factor(time))
            scores.append(score.unpack())
        return scores[0] if len(scores) == 1 else torch.cat(scores)

    def score(self, t: Time, links: Tensor) -> Tensor:
        """The algebra field at times t (B,), or at one time, in the shape of the links (B, *L, D, N, N)."""
        return self._scaled_score(t, links, lambda _: 1.0)

    def velocity(self, t: Time, links: Tensor) -> Tensor:
        """That of the ODE, dU/dt = velocity U, which is -rate(t) score / 2. It stays finite at t = 1."""
        return self._scaled_score(t, links, lambda time: self.schedule.rate(time) / -2)

    @torch.no_grad()
    def noise(
        self, t: Time, links: Tensor, rng: torch.Generator, *, target: str | None = None, steps: int = 4
    ) -> tuple[Tensor, Tensor]:
        """The links after the forward process up to times t, and a target whose mean given them is the score.

        `target` and `steps` are the settings `loss.target` and `loss.noise_steps`, with the same defaults.
        """
        refuse_transforms("model.noise")
        t, links = as_tensor(t), as_tensor(links)
        t, target = self._times(t, links).double().clamp_min(1e-12), target or default_target(self.theory)
        if target not in TARGETS:
            raise unknown("target", target, TARGETS)
        steps = require_count("steps", steps)
        noisy, mean = noised(self.theory, self.schedule, t, self.pack(links), rng, target, steps)
        return noisy.unpack(), mean.unpack()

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
        self.require_whole("model.log_prob")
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
    sampler = {
        "name": as_network(module).default_parts.get("sampler", "kinetic" if theory.is_known else "ode")
    }
    recipe = Recipe(described, canonical("schedule", schedule), sampler, betas=betas)
    model = ScoreModel(module, build("schedule", schedule, theory=theory), theory, backend, recipe)
    return model.to(backend.device, backend.dtype.to_real())

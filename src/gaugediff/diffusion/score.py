"""A network and its schedule, which together give the score T_a d_a log rho_t.

This is all that samplers, losses and the likelihood know of a model.
"""

import numbers
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from gaugediff.arrays import as_tensor
from gaugediff.diffusion.forward import TARGETS, default_target, noised
from gaugediff.diffusion.schedules import Schedule, Time
from gaugediff.fields.backend import Backend
from gaugediff.fields.field import Factor, Field
from gaugediff.fields.transforms import is_transforming, refuse_transforms
from gaugediff.networks.axes import classes_in
from gaugediff.networks.interface import as_network, evaluate, method_of
from gaugediff.networks.method import Method
from gaugediff.networks.sharing import evaluating
from gaugediff.physics.theory import Theory
from gaugediff.problems import InputError, require_count, unknown


def _require_times(in_range: object) -> None:
    if not in_range:
        raise InputError("diffusion times must lie between 0 and 1")


class Score(nn.Module):
    """A network with its theory and its noise schedule."""

    theory: Theory
    """What it has learned, with the `group` and the `lattice`."""
    schedule: Schedule
    """`variance(t)` is that of all the noise up to t, and `rate(t)` its derivative. Both are float64."""
    method: Method
    """The network's, given the model's conditions."""

    def __init__(self, network: nn.Module, schedule: Schedule, theory: Theory, backend: Backend) -> None:
        super().__init__()
        self.network, self.schedule, self.theory, self.method = network, schedule, theory, method_of(network)
        self._place = [backend]  # shared by all models on these weights, which move together
        self.conditions: dict[str, Any] = {}
        self._size = None if theory.has_own_action else theory.stiffness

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
    def network_name(self) -> str:
        return type(self.network).__name__

    @property
    def condition_names(self) -> Sequence[str]:
        return as_network(self.network).condition_names

    @property
    def windows(self) -> Sequence[float]:
        return as_network(self.network).windows

    def require_noise(self, purpose: str, kind: str = "") -> None:
        """`kind` is that of the method's own part, which would do instead."""
        if not self.method.reaches_noise:
            own = f": take {kind}={name}" if (name := getattr(self.method, kind, None)) else ""
            raise InputError(
                f"{purpose} needs a score from Haar noise, which the network {self.network_name} lacks{own}"
            )

    # The same weights in other circumstances.

    def on(self, lattice: object) -> Self:
        """The same weights on another lattice."""
        return self._for(self.theory.on(lattice), self.conditions)

    def given(self, **conditions: Any) -> Self:
        """The same weights, with keyword arguments for a network that lists them in `condition_names`."""
        for name in conditions.keys() - set(self.condition_names):
            raise InputError(f"the network does not list '{name}' in its condition_names")
        return self._for(self.theory, self.conditions | conditions)

    def under(self, schedule: Schedule) -> Self:
        """The same weights for another process, such as one with a range of noise of its own."""
        return self._for(self.theory, self.conditions, schedule)

    def _for(self, theory: Theory, conditions: dict[str, Any], schedule: Schedule | None = None) -> Self:
        if theory == self.theory and conditions is self.conditions and schedule is None:
            return self
        other = self._anew(schedule or self.schedule, theory)
        other.training, other.conditions, other._place = self.training, conditions, self._place
        other.method = other.method.given(conditions)
        return other

    def _anew(self, schedule: Schedule, theory: Theory) -> Any:
        return Score(self.network, schedule, theory, self.backend)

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
        if (1 - self.schedule.signal(times) > (latest := self.method.latest)).any():
            raise InputError(f"without conditions, this network knows the score only up to t = {latest:.2f}")

    def _scaled_score(self, t: Time, links: Tensor, factor: Callable[[Any], Any]) -> Tensor:
        times = self._times(t := as_tensor(t), links := as_tensor(links))
        if not (self.method.reaches_noise or is_transforming()):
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

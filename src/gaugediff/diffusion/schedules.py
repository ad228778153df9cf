"""Noise schedules. Times are floats or float64 tensors: in float32, 1 - t loses the paper's epsilon."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from gaugediff.physics.theory import Theory
from gaugediff.problems import InputError, require_positive
from gaugediff.registry import register

Time = float | Tensor


def _double(t: Time) -> Tensor:
    return torch.as_tensor(t, dtype=torch.float64)


def decay_rate(theory: Theory) -> float:
    """The terms of the action decay as exp(-rate v) under noise of variance v."""
    return theory.perimeter * theory.group.casimir / 2


class Schedule(ABC):
    @abstractmethod
    def rate(self, t: Time) -> Tensor:
        """sigma(t)^2."""

    @abstractmethod
    def variance(self, t: Time) -> Tensor:
        """v = sigma_cum(0, t)^2, the integral of the rate."""

    @abstractmethod
    def signal(self, t: Time) -> Tensor:
        """The size of the score relative to t = 0, roughly. Networks predict the score over this."""


@register("schedule", "paper")
class PaperSchedule(Schedule):
    """sigma = sigma0 / sqrt(1 - t + eps). The default sigma0 makes the plaquette fall linearly."""

    def __init__(self, theory: Theory, sigma0: float | None = None, eps: float = 1e-8) -> None:
        self.sigma0 = (
            decay_rate(theory) ** -0.5 if sigma0 is None else require_positive("schedule.sigma0", sigma0)
        )
        self.eps = require_positive("schedule.eps", eps)

    def rate(self, t: Time) -> Tensor:
        return self.sigma0**2 / self.signal(t)

    def variance(self, t: Time) -> Tensor:
        return self.sigma0**2 * torch.log1p(_double(t) / self.signal(t))

    def signal(self, t: Time) -> Tensor:
        return (1 - _double(t)) + self.eps


@register("schedule", "exponential")
class ExponentialSchedule(Schedule):
    """sigma = sigma0 growth^t. The default sigma0 leaves 1e-4 of the plaquette at t = 1."""

    def __init__(self, theory: Theory, sigma0: float | None = None, growth: float = 10.0) -> None:
        if require_positive("schedule.growth", growth) <= 1:
            raise InputError(f"schedule.growth must be above 1, got {growth}")
        self.exponent, self.decay = 2 * math.log(growth), decay_rate(theory)
        default = math.sqrt(math.log(1e4) / self.decay * self.exponent / math.expm1(self.exponent))
        self.sigma0 = default if sigma0 is None else require_positive("schedule.sigma0", sigma0)

    def rate(self, t: Time) -> Tensor:
        return self.sigma0**2 * torch.exp(self.exponent * _double(t))

    def variance(self, t: Time) -> Tensor:
        return self.sigma0**2 * torch.expm1(self.exponent * _double(t)) / self.exponent

    def signal(self, t: Time) -> Tensor:
        return torch.exp(-self.decay * self.variance(t))

"""Any network, told beta."""

import copy
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call

from gaugediff.problems import InputError, require_positive

_MOST_TERMS = 4


def require_betas(betas: object) -> list[float]:
    """In rising order. There are none, or at least two."""
    if isinstance(betas, str) or not isinstance(betas, Sequence):
        raise InputError(f"betas must be a list such as [4,6,8], got {betas!r}")
    found = sorted(require_positive("each of betas", beta) for beta in betas)
    if len(found) == 1 or len(set(found)) < len(found):
        raise InputError(f"betas must list at least two different couplings, each once, got {found}")
    return found


class ManyCouplings(nn.Module):
    """Each weight of `inner` becomes a polynomial in log beta, of at most third degree.

    All configurations of a batch have one beta, so a score costs what that of `inner` does. Beyond the ends
    of `betas`, the weights are those of the nearer end.
    """

    def __init__(self, inner: nn.Module, betas: Sequence[float]) -> None:
        super().__init__()
        self.betas, self.terms = list(betas), min(_MOST_TERMS, len(betas))
        self.inner = copy.deepcopy(inner)
        places = [
            pair for pair in self.inner.named_parameters(remove_duplicate=False) if pair[1].requires_grad
        ]
        numbers = {weight: k for k, weight in enumerate(dict.fromkeys(weight for _, weight in places))}
        self.places = {name: (numbers[weight], weight.shape) for name, weight in places}
        firsts = [torch.atleast_1d(weight.detach()) for weight in numbers]
        self.coefficients = nn.ParameterList(torch.cat([x, *[x * 0] * (self.terms - 1)]) for x in firsts)
        for name, weight in places:  # placeholders, which no optimiser or checkpoint sees
            home, _, attribute = name.rpartition(".")
            delattr(self.inner.get_submodule(home), attribute)
            self.inner.get_submodule(home).register_buffer(attribute, weight.new_empty(0), persistent=False)

    def __getattr__(self, name: str) -> Any:
        return (
            getattr(self.inner, name) if name in ("windows", "extrapolating") else super().__getattr__(name)
        )

    def _call(self, basis: list[float], t: Tensor, links: Any) -> Any:
        flat = [stacked.new_tensor(basis) @ stacked.view(self.terms, -1) for stacked in self.coefficients]
        weights = {name: flat[number].view(shape) for name, (number, shape) in self.places.items()}
        return functional_call(self.inner, weights, (t, links))

    def at(self, beta: float) -> Callable[[Tensor, Any], Any]:
        low, high = self.betas[0], self.betas[-1]
        angle = math.acos(2 * math.log(min(max(beta, low), high) / low) / math.log(high / low) - 1)
        return partial(self._call, [math.cos(k * angle) / (1 + k) for k in range(self.terms)])


def plain_network(network: nn.Module) -> nn.Module:
    """The network that does the work."""
    return network.inner if isinstance(network, ManyCouplings) else network

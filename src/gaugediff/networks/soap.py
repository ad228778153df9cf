"""SOAP (Vyas et al., arXiv:2409.11321): Adam in the eigenbasis of the gradient's covariance."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

_WIDEST = 1024  # eigenvectors of a larger matrix would cost more than the steps between them


def _blocks(weights: Iterable[Tensor]) -> list[list[Tensor]]:
    """Weights with the same first axis, in runs of at most `_WIDEST` columns."""
    blocks: list[list[Tensor]] = []
    for weight in weights:
        joined = [*blocks[-1], weight] if blocks else []
        if joined and weight.shape[:1] == joined[0].shape[:1] and _side_by_side(joined).shape[1] <= _WIDEST:
            blocks[-1] = joined
        else:
            blocks.append([weight])
    return blocks


def _side_by_side(tensors: Iterable[Tensor]) -> Tensor:
    return torch.cat([tensor.reshape(*(tensor.shape[:1] or (1,)), -1) for tensor in tensors], 1)


def _eigenvectors(covariance: Tensor) -> Tensor:
    scaled = covariance.double() / covariance.trace().clamp_min(1e-30)
    return torch.linalg.eigh(scaled.nan_to_num()).eigenvectors.to(covariance.dtype)


def _rotate(matrix: Tensor, bases: dict[int, Tensor]) -> Tensor:
    """Components along the columns of each axis's basis. An axis without one is left as it is."""
    for axis, basis in bases.items():
        matrix = matrix @ basis if axis else basis.T @ matrix
    return matrix


class SOAP(torch.optim.Optimizer):
    """Treats neighbouring real weights as one matrix.

    For time-dependent weights that is (time terms, all weights of all layers), so the basis captures how
    layers can stand in for each other, which is what makes these small networks hard for Adam.
    """

    def __init__(self, weights: Iterable[Tensor], lr: float = 0.01) -> None:
        defaults = {"lr": lr, "momentum": 0.9, "memory": 0.99, "interval": 25}
        super().__init__([{"params": list(weights)}], defaults)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Each block becomes a group."""
        weights = param_group["params"]
        for block in _blocks([weights] if isinstance(weights, Tensor) else weights):
            super().add_param_group(param_group | {"params": block})

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            weights = group["params"]
            gradient = _side_by_side(torch.zeros_like(w) if w.grad is None else w.grad for w in weights)
            change = self._direction(gradient, self.state[weights[0]], group)
            parts = change.split([weight.numel() // len(change) for weight in weights], 1)
            for weight, part in zip(weights, parts, strict=True):
                if weight.requires_grad:  # one that was frozen meanwhile would move with its block
                    weight.sub_(part.reshape(weight.shape), alpha=group["lr"])
        return loss

    @staticmethod
    def _direction(g: Tensor, state: dict[str, Any], group: dict[str, Any]) -> Tensor:
        if not state:
            axes = [axis for axis, size in enumerate(g.shape) if size <= _WIDEST]
            state.update(count=0, mean=torch.zeros_like(g), square=torch.zeros_like(g))
            state["bases"] = {axis: torch.eye(g.shape[axis], dtype=g.dtype, device=g.device) for axis in axes}
            state["covariances"] = {axis: torch.zeros_like(basis) for axis, basis in state["bases"].items()}
        state["count"] += 1
        count, bases, memory = state["count"], state["bases"], group["memory"]
        state["mean"].lerp_(g, 1 - group["momentum"])
        state["square"].lerp_(_rotate(g, bases).square(), 1 - memory)
        size = (state["square"] / (1 - memory**count)).sqrt()
        mean = _rotate(state["mean"], bases) / (1 - group["momentum"] ** count)
        step = mean / (size + 1e-4 * size.mean() + 1e-30)

        for axis, covariance in state["covariances"].items():
            vectors = g.T if axis else g
            covariance.addmm_(vectors, vectors.T, beta=memory)
        if count % (group["interval"] * (1 if count < 250 else 2)) == 0:
            state["bases"] = {axis: _eigenvectors(value) for axis, value in state["covariances"].items()}
            overlaps = {axis: (bases[axis].T @ new).square() for axis, new in state["bases"].items()}
            state["square"] = _rotate(state["square"], overlaps)
        return _rotate(step, {axis: basis.T for axis, basis in bases.items()})

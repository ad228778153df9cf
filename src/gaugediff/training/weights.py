"""Which weights a training changes, where the module has copied or added to the user's own."""

import warnings
from collections.abc import Iterable

from torch import Tensor, nn
from torch.optim import Optimizer

from gaugediff.diffusion.model import ScoreModel
from gaugediff.networks.axes import axis_weights
from gaugediff.networks.lines import WithLines
from gaugediff.problems import InputError


def _held(optimizer: Optimizer) -> set[Tensor]:
    return {weight for group in optimizer.param_groups for weight in group["params"]}


def _lines(module: nn.Module) -> list[Tensor]:
    wrappers = [part for part in module.modules() if isinstance(part, WithLines)]
    return [weight for wrapper in wrappers for weight in wrapper.winding_lines.parameters()]


def trainable(model: nn.Module) -> list[Tensor]:
    """The winding lines must not hide that the network itself is frozen."""
    own = set(model.parameters()) - set(_lines(model))
    if own and not any(weight.requires_grad for weight in own):
        raise InputError(
            "the network has no weights to train, as all are frozen: call network.requires_grad_(True), "
            "or give the whole model that gaugediff.load returns"
        )
    weights: list[Tensor] = [weight for weight in model.parameters() if weight.requires_grad]
    if not weights:
        raise InputError("the network has no weights to train")
    return weights


def _reached_by(losses: Tensor) -> set[Tensor]:
    """The weights that get a gradient."""
    waiting, seen = [losses.grad_fn], set()
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            waiting += [following for following, _ in node.next_functions]
    return {leaf for node in seen if isinstance(leaf := getattr(node, "variable", None), nn.Parameter)}


def warn_of_strays(losses: Tensor, model: nn.Module, holder: nn.Module | None, optimizer: Optimizer) -> None:
    """A loss may have weights of its own that the training knows nothing of."""
    own, held = _reached_by(losses) - set(model.parameters()), _held(optimizer)
    if strays := own - set(holder.parameters() if holder is not None else ()):
        warnings.warn(
            f"the loss depends on {len(strays)} weight tensor(s) that are "
            f"{'not' if strays <= held else 'neither trained nor'} saved: "
            "make the loss an nn.Module that holds them, or freeze them",
            stacklevel=1,
        )
    elif own - held:
        warnings.warn("the optimiser lacks weights of the loss, which are not trained", stacklevel=1)


def require_held(optimizer: Optimizer, weights: Iterable[Tensor]) -> None:
    if _held(optimizer).isdisjoint(weights):
        raise InputError(
            "the optimiser holds none of the module's trainable weights, which are copies for a loaded model "
            "and with betas: give what makes it from them, such as optimizer=torch.optim.Adam"
        )


def _follow_copy(optimizer: Optimizer, source: nn.Module, copy: nn.Module) -> None:
    """Make an optimiser of a model's weights train their copies, with the state that it has."""
    copies = dict(zip(source.parameters(), copy.parameters(), strict=False))  # new lines come last
    for group in optimizer.param_groups:
        group["params"][:] = [copies.get(weight, weight) for weight in group["params"]]
    for weight in copies.keys() & optimizer.state.keys():
        optimizer.state[copies[weight]] = optimizer.state.pop(weight)


def _include_lines(optimizer: Optimizer, given: object, model: nn.Module) -> None:
    """Add the winding lines that the module has put beside the `given` network, which its user never saw."""
    if isinstance(given, nn.Module) and not _lines(given) and (lines := _lines(model)):
        if "initial_lr" in optimizer.param_groups[0]:
            raise InputError(
                "this theory adds weights to the network, and the optimiser's scheduler would not know them: "
                "give a function that makes the scheduler, as in scheduler=lambda optimizer: ..."
            )
        optimizer.add_param_group({"params": lines})


def include_axis_weights(optimizer: Optimizer, model: nn.Module) -> None:
    """Into the first group, which a scheduler knows already. The user has made the optimiser without them."""
    held = _held(optimizer)
    optimizer.param_groups[0]["params"] += [weight for weight in axis_weights(model) if weight not in held]


def take_over(optimizer: Optimizer, given: object, model: ScoreModel) -> None:
    """Fit an optimiser that the user made for the `given` network to the model that was made of it."""
    if isinstance(given, ScoreModel):
        _follow_copy(optimizer, given, model)
    require_held(optimizer, model.parameters())
    _include_lines(optimizer, given, model)


def unmasked(state: dict[str, Tensor]) -> dict[str, Tensor]:
    """A state dict with the masks of torch's pruning applied, so that a new network can load it."""
    pruned = [key.removesuffix("_mask") for key in state if key.endswith("_mask")]
    state = dict(state)
    for name in pruned:
        if f"{name}_orig" in state:
            state[name] = state.pop(f"{name}_orig") * state.pop(f"{name}_mask")
    return state

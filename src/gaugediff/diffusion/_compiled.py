"""A score under `torch.compile`. Importing this loads the compiler, so that waits until it is at work.

The compiler's reader of bytecode knows no operators on fields. It is given the score as one call, which its
later stages trace by running it on tensors without values.
"""

from typing import Any
from weakref import WeakValueDictionary

import torch
from torch import Tensor
from torch.func import functional_call

from gaugediff.fields.field import Factor
from gaugediff.fields.plain import TorchField
from gaugediff.fields.transforms import without_values

_MODELS: WeakValueDictionary[int, Any] = WeakValueDictionary()


@torch.compiler.assume_constant_result
def _remember(model: Any) -> bool:
    _MODELS[id(model)] = model
    return True


@torch.compiler.allow_in_graph
def _score(
    number: int,
    mode: bool,
    t: Tensor,
    links: Tensor,
    factor: Factor,
    state: dict[str, Tensor],
    conditions: Any,
) -> Tensor:
    """The training `mode` is an argument so that a change of it compiles anew."""
    model = _MODELS[number].given(**conditions)
    with without_values(type(links) is not Tensor):
        return functional_call(
            model, dict(state), (t, TorchField.of(links, model.theory.group), factor)
        ).unpack()


def compiled_score(model: Any, t: Tensor, links: Tensor, factor: Factor) -> Tensor:
    _remember(model)
    state = {**dict(model.named_parameters()), **dict(model.named_buffers())}
    return _score(id(model), model.network.training, t, links, factor, state, model.conditions)

"""The network for a theory, with the wrappers that it needs."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

from torch import nn

from gaugediff.networks.couplings import ManyCouplings
from gaugediff.networks.interface import as_network, network_context
from gaugediff.networks.lines import with_lines_for
from gaugediff.physics.theory import Theory
from gaugediff.registry import build


def default_network(theory: Theory) -> str:
    return "mlp" if theory.is_matrix_model else "conv" if theory.group.special else "gated"


def build_network(
    network: Mapping[str, Any] | nn.Module, theory: Theory, betas: Sequence[float]
) -> nn.Module:
    """From the settings of a registered network, or around a given one."""
    module = (
        network if isinstance(network, nn.Module) else build("network", network, **network_context(theory))
    )
    if betas:
        theory.require_known("betas")
        module = ManyCouplings(module, betas)
    return with_lines_for(module, theory)


def adapted_copy(network: nn.Module, theory: Theory) -> nn.Module:
    """Of a trained network, to be trained for a theory with any coupling, action and extents."""
    module = with_lines_for(copy.deepcopy(network), theory)
    as_network(module).adapt_to(theory)
    return module

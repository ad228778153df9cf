"""A network for matrix models that respects conjugation, U -> g U g^†."""

from itertools import accumulate

import torch
from torch import Tensor, nn

from gaugediff.fields.group import Group, matmul, trace
from gaugediff.fields.lattice import Lattice
from gaugediff.networks.layers import root_embedding
from gaugediff.networks.mlp import dense, require_matrix
from gaugediff.registry import register


@register("network", "traces")
class MatrixTraces(nn.Module):
    """sum_k c_k U^k up to k = N - 1, or N in U(N). The complex c_k depend on time and on those traces.

    The gradient of every function of the eigenvalues has this form.
    """

    def __init__(self, group: Group, lattice: Lattice, width: int = 32, layers: int = 2) -> None:
        super().__init__()
        require_matrix("traces", lattice)
        self.powers = group.n - group.special
        self.dense = dense(
            2 * self.powers + root_embedding(torch.zeros(1)).shape[1], width, layers, 2 * self.powers
        )

    def forward(self, t: Tensor, links: Tensor) -> Tensor:
        powers = torch.stack(list(accumulate([links[:, 0, 0]] * self.powers, matmul)), 1)
        invariants = torch.view_as_real(trace(powers)).flatten(1) / links.shape[-1]
        coefficients = self.dense(torch.cat([invariants, root_embedding(t)], 1)).unflatten(1, (-1, 2))
        return (torch.view_as_complex(coefficients)[..., None, None] * powers).sum(1).view(links.shape)

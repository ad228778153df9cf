"""The paper's dense network for matrix models, in plain PyTorch."""

import torch
from torch import Tensor, nn

from gaugediff.fields.group import SU
from gaugediff.fields.lattice import MATRIX, Lattice
from gaugediff.networks.layers import time_embedding
from gaugediff.problems import InputError, require_count
from gaugediff.registry import register


@register("network", "mlp")
class MatrixMLP(nn.Module):
    def __init__(self, group: SU, lattice: Lattice, width: int = 64, layers: int = 3) -> None:
        super().__init__()
        if lattice != MATRIX:
            raise InputError("model=mlp sees one matrix at a time: it is for dimension=0")
        entries = 2 * group.n**2
        size, modules = entries + time_embedding(torch.zeros(1)).shape[1], list[nn.Module]()
        for _ in range(require_count("model.layers", layers)):
            modules += [nn.Linear(size, require_count("model.width", width)), nn.SiLU()]
            size = width
        self.dense = nn.Sequential(*modules, nn.Linear(size, entries))

    def forward(self, t: Tensor, links: Tensor) -> Tensor:
        entries = torch.view_as_real(links)
        output = self.dense(torch.cat([entries.flatten(1), time_embedding(t)], 1))
        return torch.view_as_complex(output.view(entries.shape))

"""What many tests of the numerics share."""

import numpy as np
import torch

from gaugediff.diffusion.model import build_model
from gaugediff.fields.backend import Backend
from gaugediff.fields.lattice import Lattice

DOUBLE = Backend("torch", dtype=torch.complex128)


def random_links(group, extents, batch, rng):
    return group.haar((batch, *Lattice(extents).link_shape), rng, torch.complex128)


def assert_near(found, expected, tolerance):
    """Relative to the largest entry."""
    assert found.shape == expected.shape
    assert (found - expected).abs().max() <= tolerance * expected.abs().max()


def assert_mean(values, expected, error=0.0):
    """Independent values agree with a number, of the given error, within four standard errors."""
    values = np.asarray(values, dtype=float)
    total = np.hypot(values.std(ddof=1) / np.sqrt(len(values)), error)
    assert abs(values.mean() - expected) < 4 * total, f"{values.mean()} +- {total} is not {expected}"


def scrambled_model(theory, network, backend, spread=0.2):
    """Every weight is random, also those that start at zero. They are the same on every backend."""
    model = build_model(theory, network, {"name": "paper"}, backend)
    rng = torch.Generator().manual_seed(5)
    for weight in model.parameters():
        weight.data.copy_(spread * torch.randn(weight.shape, generator=rng))
    return model


def quiet_trainer(**arguments):
    from lightning.pytorch import Trainer

    quiet = dict.fromkeys(
        ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
    )
    return Trainer(**quiet | {"accelerator": "cpu", "num_sanity_val_steps": 0} | arguments)

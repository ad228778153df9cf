"""Independent random streams from one seed."""

import hashlib
import numbers
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import torch

from gaugediff.compat import stored
from gaugediff.problems import InputError

_STATE_OFFSET, _STATE_WORDS = 24, 624  # of the Mersenne Twister in `Generator.get_state()`, 8 bytes a word
_GLOBAL_STREAM = threading.RLock()


@contextmanager
def rewinding(gpus: Sequence[torch.device] = ()) -> Iterator[None]:
    """Leaves torch's global generators as they were. Other threads' seeds wait, or they would be repeated."""
    with _GLOBAL_STREAM, torch.random.fork_rng(devices=list(gpus), device_type="cuda"):
        yield


def chosen_seed(seed: int | None) -> int:
    """`seed`, or without one a draw from torch's global generator."""
    if seed is None:
        with _GLOBAL_STREAM:
            return int(torch.randint(2**62, (), device="cpu"))
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral):
        raise InputError(f"seed must be a whole number or None, got {seed!r}")
    return int(seed)


def generator(seed: int, *stream: int | str, device: torch.device | str = "cpu") -> torch.Generator:
    """A generator that depends on the seed and on the stream's name, such as ("noise", step, rank).

    On a CPU `manual_seed` keeps 32 bits, so two of 100000 streams would be the same. We fill the generator's
    whole state instead.
    """
    name = "/".join(map(str, (seed, *stream))).encode()
    rng = torch.Generator(device).manual_seed(
        int.from_bytes(hashlib.sha256(name).digest()[:8], "little") >> 1
    )
    if rng.device.type == "cpu" and not stored.has_short_seed(stream):
        state = rng.get_state()
        words = state.numpy()[_STATE_OFFSET:][: 8 * _STATE_WORDS].view(np.uint64)
        words[:] = np.frombuffer(hashlib.shake_256(name).digest(4 * _STATE_WORDS), "<u4")
        rng.set_state(state)
    return rng


def seeded_by(links: torch.Tensor) -> torch.Generator:
    """For the noise of an estimate, which is then a function of the links and independent of other ones'."""
    digest = hashlib.sha256(links.numpy(force=True).tobytes()).digest()
    return generator(int.from_bytes(digest[:8], "little"), "estimate", -1, device=links.device)

import hashlib

import numpy as np
import torch

from gaugediff.fields.randomness import generator


def first_draws(rng):
    return tuple(torch.randint(2**62, (2,), generator=rng).tolist())


def test_the_streams_of_a_long_run_are_all_different():
    """The pairs whose seeds agree in the 32 bits that torch keeps."""
    seen, pairs = {}, []
    for step in range(300_000):
        short = generator_seed(f"0/noise/{step}/0") % 2**32
        pairs += [(seen[short], step)] if short in seen else []
        seen[short] = step
    assert len(pairs) > 3
    for pair in pairs:
        assert len({first_draws(generator(0, "noise", step, 0)) for step in pair}) == 2


def generator_seed(name):
    return int.from_bytes(hashlib.sha256(name.encode()).digest()[:8], "little") >> 1


def test_a_wide_stream_is_the_mersenne_twister_from_a_whole_state():
    twister = np.random.MT19937()
    key = np.frombuffer(hashlib.shake_256(b"7/noise/5/1").digest(4 * 624), "<u4")
    twister.state = {"bit_generator": "MT19937", "state": {"key": key, "pos": 624}}
    drawn = torch.randint(2**16, (1000,), generator=generator(7, "noise", 5, 1), dtype=torch.int32)
    assert drawn.tolist() == (twister.random_raw(1000) % 2**16).tolist()

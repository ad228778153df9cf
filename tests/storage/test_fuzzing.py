"""Seeded mutations of small files: each gives a clean error or the right links."""

import random
import re
import warnings

import numpy as np
import pytest
import torch
from storage.gauge_files import FORMATS, field, save

from gaugediff.problems import InputError
from gaugediff.storage.checks import GROUP_TOLERANCE
from gaugediff.storage.files import open_source

ROUNDS = 300
NUMBERS = [b"", b"0", b"-1", b"1", b"3", b"1073741824", b"9" * 30, b"nan", b"1e999", "²".encode()]


def mutate(content, rng):
    data = bytearray(content)
    for _ in range(rng.choice([1, 1, 2, 5])):
        near = rng.randrange(rng.choice([32, 600, 2000, len(content)]))  # headers lie at the two ends
        at = rng.choice([near, near, -1 - near]) % max(1, len(data))
        length, kind = rng.choice([1, 2, 4, 8, 144]), rng.randrange(7)
        if kind == 0:
            del data[at:]
        elif kind == 1:
            del data[at : at + length]
        elif kind == 2:
            data[at:at] = rng.randbytes(length)
        elif kind == 3:
            data[at : at + length] = rng.choice([bytes(length), b"\xff" * length, rng.randbytes(length)])
        elif kind == 4 and (number := re.compile(rb"[0-9]+").search(data, at)):
            data[number.start() : number.end()] = rng.choice(NUMBERS)
        elif data:
            data[at] ^= 1 << rng.randrange(8)
    return data


def word_sum(nersc):
    return np.frombuffer(nersc[nersc.index(b"\n", nersc.index(b"END_HEADER")) + 1 :], ">u4").sum(dtype="u4")


def checksum_can_tell(content, mutant, format):
    """A mutation can remove an optional checksum, and in NERSC's plain sum two changes can cancel."""
    if format == "nersc":
        return re.search(rb"\nCHECKSUM = \w", mutant) and word_sum(mutant) != word_sum(content)
    return b"scidac-checksum\0" in mutant if format == "ildg" else format not in ("openqcd", "npy")


@pytest.mark.parametrize("format", FORMATS)
def test_mutations(tmp_path, format):
    path = save(tmp_path / "conf", field(extents=(2, 2, 2, 4)), format)
    content, expected, refused = path.read_bytes(), open_source(path).read(), 0
    for seed in range(ROUNDS):
        mutant = mutate(content, random.Random(seed))
        path.write_bytes(mutant)
        try:
            with warnings.catch_warnings(action="ignore"):
                source = open_source(path)
                links = source.read()
        except InputError as error:
            assert str(error).startswith(str(path)) and str(error).isprintable(), (seed, error)
            refused += 1
        else:
            # Past the checksum, only damage that takes a link out of the group can be seen.
            tolerance = 0 if checksum_can_tell(content, mutant, format) else 10 * GROUP_TOLERANCE
            torch.testing.assert_close(links, expected, rtol=0, atol=tolerance, msg=f"seed {seed}")
            assert format != "hdf5" or (source.beta, source.chains) == (5.7, 1), seed
    assert refused > ROUNDS / 2

"""The memory of large fields."""

import ctypes
import platform
import subprocess
import sys

import numpy as np
import pytest
import torch
from checks import random_links, scrambled_model

from gaugediff.fields.backend import Backend
from gaugediff.fields.lanes.layout import heap
from gaugediff.montecarlo.hmc import HMC
from gaugediff.physics.theory import Theory

CHURN = """
from gaugediff.fields.lanes.layout import heap
heap.keep_freed_memory()
fields, places, small = [heap.empty(1 << 24) for _ in range(3)], set(), []
for step in range(60):
    fields[step % 3] = heap.empty(1 << 24)
    places.add(fields[step % 3].data_ptr())
    small.append(heap.empty(100))
print((max(places) - min(places)) / (1 << 26) + 1)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="another allocator")
def test_large_fields_fill_the_holes_of_their_like():
    """Four are alive at once. The process is new, so that its heap has no other holes."""
    span = subprocess.run([sys.executable, "-c", CHURN], capture_output=True, text=True, check=True).stdout
    assert float(span) < 6


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="another allocator")
def test_holes_that_nothing_fits_are_handed_back(monkeypatch):
    monkeypatch.setattr(heap, "_SLACK", 0)
    monkeypatch.setattr(heap, "_OTHERS", 0)
    heap.keep_freed_memory()
    fields = [heap.empty(1 << 22).zero_() for _ in range(3)]
    hole = np.ctypeslib.as_array((ctypes.c_float * (1 << 22)).from_address(fields.pop(1).data_ptr()))
    assert heap._glibc().absent(hole) == 0
    heap.empty(1 << 29)  # never touched
    assert heap._glibc().absent(hole) > 0.5 * hole.nbytes


def test_large_fields_are_aligned():
    assert all(field.data_ptr() % 64 == 0 for field in [heap.empty(heap.LARGE + k) for k in range(8)])


def test_the_source_of_the_memory_changes_no_bit(rng, monkeypatch):
    theory, backend = Theory("su3", "4x6", 2.0), Backend("numba")
    links = random_links(theory.group, (4, 6), 3, rng)

    def results():
        model = scrambled_model(theory, {"name": "unet"}, backend, 0.05)
        u = HMC(theory, 2).update(backend.pack(links), rng.manual_seed(0))[0]
        miss = model(0.3, u) * 2 - (u + 0.5 * u).plus(u, 3)
        miss.dot(miss).sum().backward()
        return [miss.unpack(), *(weight.grad for weight in model.parameters())]

    from_torch = results()
    monkeypatch.setattr(heap, "LARGE", 1)
    monkeypatch.setattr(heap, "_WATCHED", 1 << 17)
    assert all(map(torch.equal, from_torch, results()))

"""Runs a GPU's threads on the host, one after another, in a new order each time.

A kernel whose threads depend on each other thus gives other results from run to run. It works on copies of
its arrays between guard zones, which read as NaN, and which it must not change.
"""

from collections.abc import Sequence
from ctypes import CFUNCTYPE, c_int64, c_void_p, memmove

import numpy as np

from gaugediff.fields.lanes.compiler.tracing import WARP

_GUARD, _POISON = 1 << 14, 0xFF  # bytes, which hold a cell of SU(8), and their value
_ENTRY = CFUNCTYPE(None, c_void_p, c_void_p, c_int64)
_orders = np.random.default_rng(0)


def _spans(words: list[int], arrays: Sequence[tuple[int, int, int]]) -> list[tuple[int, int, list[int]]]:
    """Where the arrays start and end, and the places of their addresses. Those that overlap share a span."""
    spans: list[tuple[int, int, list[int]]] = []
    for place, axes, size in sorted(arrays, key=lambda array: words[array[0]]):
        start, *rest = words[place : place + 1 + 2 * axes]
        if all(shape := rest[:axes]):
            end = start + size + sum((n - 1) * step for n, step in zip(shape, rest[axes:], strict=True))
            first, last, places = spans.pop() if spans and start < spans[-1][1] else (start, end, [])
            spans.append((first, max(last, end), [*places, place]))
    return spans


def run(
    name: str, entry: int, given: np.ndarray, arrays: Sequence[tuple[int, int, int]], threads: int
) -> None:
    """`entry` is the address of `ptx.host_code`, and `arrays` are those of a `warps.Program`."""
    words, spans = given.copy(), _spans(given.tolist(), arrays)
    offsets = np.cumsum([_GUARD, *((end - start + 7) // 8 * 8 + _GUARD for start, end, _ in spans)]).tolist()
    memory = np.empty(offsets[-1], np.uint8)
    ends = [0, *(offset + end - start for offset, (start, end, _) in zip(offsets, spans, strict=False))]
    guards, base = [memory[end:offset] for end, offset in zip(ends, offsets, strict=True)], memory.ctypes.data
    for guard in guards:
        guard.fill(_POISON)
    for offset, (start, end, places) in zip(offsets, spans, strict=False):
        memmove(base + offset, start, end - start)
        words[places] += base + offset - start
    order = _orders.permutation(threads // WARP) * WARP + _orders.integers(WARP, size=threads // WARP)
    _ENTRY(entry)(words.ctypes.data, order.ctypes.data, len(order))
    if any(guard.min() != _POISON for guard in guards):
        raise RuntimeError(f"the kernel {name} wrote outside its arrays")
    for offset, (start, end, _) in zip(offsets, spans, strict=False):
        memmove(start, base + offset, end - start)

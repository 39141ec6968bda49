"""The kernels' form in C, if it was built, and how its work is shared among threads.

A thread takes a range of levels, and adds each level's rows in their order. No sum is split between threads, so their
number cannot change a bit. One call covers a bounded number of rows, and Ctrl-C is noticed between calls.
"""

import importlib
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxiv.runtime import map_in_threads, thread_count

try:
    C: Any = importlib.import_module("jaxiv.kernels._compiled")
except ImportError:  # jaxiv was installed without a C compiler
    C = None

THREADED_WORK = 1 << 20  # numbers read, below which starting a thread costs more than it saves
WORK_AT_ONCE = 1 << 26  # numbers read between two chances for Ctrl-C
_PROBE = 257  # codes that are looked at to give each thread as many rows


def host_backend() -> str:
    """Return the fastest form of the kernels on a CPU."""
    return "numpy" if C is None else "c"


def as_codes(codes: np.ndarray) -> np.ndarray:
    """Return the codes as contiguous int32. Wider ones that would wrap are refused."""
    if codes.dtype != np.int32 and len(codes) and not 0 <= codes.min() <= codes.max() < 2**31:
        raise ValueError("A code or a position is out of range.")
    return np.ascontiguousarray(codes, np.int32)


def as_column(column: np.ndarray) -> np.ndarray:
    """Return the column itself if C can read its dtype, and otherwise a copy that it can."""
    if column.dtype.kind == "f" and column.dtype.itemsize not in (4, 8):
        return column.astype(np.float64)
    return column if column.dtype.isnative else column.astype(column.dtype.newbyteorder("="))


def slices(count: int, size: int) -> list[slice]:
    """Cut `count` items into consecutive slices of this size."""
    return [slice(start, min(start + size, count)) for start in range(0, count, max(size, 1))]


def slices_for_threads(count: int, cost: int) -> list[slice]:
    """Cut items that each cost so many numbers into slices, for work whose result does not depend on the cuts."""
    parts = max(thread_count() if count * cost >= THREADED_WORK else 1, -(-count * cost // WORK_AT_ONCE))
    return slices(count, -(-count // parts))


def share_levels(add: Callable[[slice, int, int], None], codes: np.ndarray, levels: int, cost: int) -> None:
    """Call `add(rows, first, last)` so that each row is met once, among the levels first..last-1."""
    for rows in slices(len(codes), WORK_AT_ONCE // cost):
        count = rows.stop - rows.start
        threads = thread_count() if count * cost >= THREADED_WORK else 1
        if threads == 1:
            add(rows, 0, levels)
            continue
        probe = np.sort(codes[rows][:: count // _PROBE + 1]).clip(0, levels)
        edges = sorted({0, *probe[len(probe) * np.arange(1, threads) // threads].tolist()})
        shares = [(rows, first, last) for first, last in itertools.pairwise([*edges, levels])]
        list(map_in_threads(lambda share: add(*share), shares))

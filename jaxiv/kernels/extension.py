"""The kernels' form in C, if it was built, and how its work is shared among threads.

Sums are split in ways that do not depend on the number of threads, so it cannot change a bit. Either a thread takes a
range of levels and adds each level's rows in their order, or fixed parts of the rows are summed apart and then added
in order. One call covers a bounded number of rows, and Ctrl-C is noticed between calls.
"""

import functools
import importlib
import itertools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxiv import tuning
from jaxiv.runtime import map_in_threads, thread_count

try:
    C: Any = importlib.import_module("jaxiv.kernels._compiled")
except ImportError:  # jaxiv was installed without a C compiler
    C = None

_PARTS = 16
_WORK_PER_ENTRY = 64  # numbers that a part must read for each entry of a table of its own
_PROBE = 257  # codes that are looked at to give each thread as many rows


def host_backend() -> str:
    """Return the fastest form of the kernels on a CPU."""
    return "numpy" if C is None else "c"


def runs_in_c(backend: str) -> bool:
    """A fit that was pickled where C was built may be opened where it was not."""
    return backend == "c" and C is not None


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


def slices_for_threads(count: int, cost: int, *, fewest: int = 1) -> list[slice]:
    """Cut items that each cost so many numbers into slices, for work whose result does not depend on the cuts."""
    parts = max(thread_count() if count * cost >= tuning.THREADED_WORK else 1, -(-count * cost // tuning.WORK_AT_ONCE))
    return slices(count, max(-(-count // parts), fewest))


def share_levels(add: Callable[[slice, int, int], None], codes: np.ndarray, levels: int, cost: int) -> None:
    """Call `add(rows, first, last)` so that each row is met once, among the levels first..last-1."""
    for rows in slices(len(codes), tuning.WORK_AT_ONCE // cost):
        count = rows.stop - rows.start
        threads = thread_count() if count * cost >= tuning.THREADED_WORK else 1
        if threads == 1:
            add(rows, 0, levels)
            continue
        probe = np.sort(codes[rows][:: count // _PROBE + 1]).clip(0, levels)
        edges = sorted({0, *probe[len(probe) * np.arange(1, threads) // threads].tolist()})
        shares = [(rows, first, last) for first, last in itertools.pairwise([*edges, levels])]
        list(map_in_threads(lambda share: add(*share), shares))


def fixed_parts(count: int, cost: int, fewest: int) -> list[slice]:
    """Cut rows into parts of at least `fewest`, whatever the number of threads."""
    return slices(
        count, max(min(-(-count // _PARTS), tuning.WORK_AT_ONCE // cost), tuning.THREADED_WORK // 2 // cost, fewest)
    )


def is_small_table(table: np.ndarray, work: int) -> bool:
    """Tell whether a part of the rows, which reads so many numbers, can afford a copy of the table."""
    return _WORK_PER_ENTRY * table.size <= work


def add_by_level(
    add: Callable[[np.ndarray, slice, int, int], None],
    codes: np.ndarray,
    table: np.ndarray,
    cost: int,
    merge: Callable[[np.ndarray, np.ndarray], object] = operator.iadd,
) -> None:
    """Call `add(target, rows, first, last)` so that the table gains the sums of all rows.

    A small table is summed for each part of the rows, which spares every thread reading all of them.
    `merge(table, sums)` then takes in each part's.
    """
    parts = fixed_parts(len(codes), cost, _WORK_PER_ENTRY * table.size // cost)
    if len(parts) < _PARTS // 4:
        share_levels(functools.partial(add, table), codes, len(table), cost)
        return

    def of_part(rows: slice) -> np.ndarray:
        sums = np.zeros(table.shape)
        add(sums, rows, 0, len(table))
        return sums

    for sums in map_in_threads(of_part, parts):
        merge(table, sums)

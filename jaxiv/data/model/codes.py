"""Numbering whole numbers from zero in sorted order, by the quickest way that their range and order allow."""

import numpy as np

from jaxiv import kernels
from jaxiv.data.model.passes import map_pieces, take

EXACT_FLOATS = 2**53  # below this, float64 holds every whole number

# Ids index a table, and are not hashed, if they span no more than so many values a row, plus so many.
_SPAN_PER_ROW = 4
_FREE_SPAN = 1 << 16
_PROBE = 1000  # rows from which the order of sparse ids is judged. A wrong judgement costs only time.


def are_whole(values: np.ndarray) -> bool:
    """Return whether floats are all whole numbers, and small enough to be exact."""

    def check(rows: slice) -> bool:
        piece = values[rows]
        return max(-float(piece.min()), float(piece.max())) < EXACT_FLOATS and bool((piece == np.rint(piece)).all())

    return all(map_pieces(check, len(values)))


def code_integers(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the int32 codes and the sorted distinct values of whole numbers, which may be stored as floats."""
    if not len(values):
        return np.empty(0, np.int32), values
    ranges = map_pieces(lambda rows: (int(values[rows].min()), int(values[rows].max())), len(values))
    low = min(low for low, _ in ranges)
    high = max(high for _, high in ranges)
    if high - low < min(_SPAN_PER_ROW * len(values) + _FREE_SPAN, 2**31) and high < 2**63:
        return _code_by_table(values, low, high)
    keys = values if values.dtype == np.uint64 else values.astype(np.int64, copy=False)
    codes, distinct = _code_sparse(keys)
    return codes, distinct.astype(values.dtype, copy=False)


def renumber(codes: np.ndarray, order: np.ndarray, levels: int) -> np.ndarray:
    """Number the code `order[i]` as i, in place. The old codes are int32, and below `levels`."""
    ranks = np.empty(levels, np.int32)
    ranks[order] = np.arange(len(order), dtype=np.int32)
    return take(ranks, codes, out=codes)


def _code_by_table(values: np.ndarray, low: int, high: int) -> tuple[np.ndarray, np.ndarray]:
    codes, present = kernels.code_range(values, low, high - low + 1)
    if present.all():
        used = np.arange(len(present))
    else:
        used = np.flatnonzero(present)
        renumber(codes, used, len(present))
    used += low
    return codes, used.astype(values.dtype, copy=False)


def _code_sparse(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    step = len(keys) // _PROBE + 1
    repeats = keys[1::step] == keys[:-1:step]
    if 2 * np.count_nonzero(repeats) > len(repeats):
        return _code_runs(keys)
    sample = keys[::step]
    if (sample[:-1] <= sample[1:]).all():
        return _code_by_sorting(keys)
    return _code_by_hashing(keys)


def _code_runs(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Code only the first of each run of equal keys, as a panel has that is kept unit by unit."""
    starts = np.flatnonzero(_starts_run(keys))
    codes, distinct = _code_sparse(keys[starts])
    return np.repeat(codes, np.diff(starts, append=len(keys))), distinct


def _code_by_sorting(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Code keys that are nearly in order, such as cells of worker and firm by worker. A merge sort has little to do."""
    order = np.argsort(keys, kind="stable")
    ordered = keys[order]
    is_new = _starts_run(ordered)
    codes = np.empty(len(keys), np.int32)
    codes[order] = np.cumsum(is_new, dtype=np.int32) - 1
    return codes, ordered[is_new]


def _code_by_hashing(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    codes, first_rows = kernels.code_keys(keys)
    distinct = keys[first_rows]
    order = np.argsort(distinct)
    return renumber(codes, order, len(order)), distinct[order]


def _starts_run(keys: np.ndarray) -> np.ndarray:
    return np.concatenate([[True], keys[1:] != keys[:-1]])

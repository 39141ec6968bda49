"""Numbering whole numbers from zero in sorted order, by the quickest way that their range and order allow."""

import numpy as np

from jaxiv import kernels
from jaxiv.data.model.passes import map_pieces, take

EXACT_FLOATS = 2**53  # below this, float64 holds every whole number

# Ids index a table, and are not hashed, if they span no more than so many values a row, plus so many.
_SPAN_PER_ROW = 4
_FREE_SPAN = 1 << 16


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
    before = values[:-1]
    after = values[1:]
    if all(map_pieces(lambda rows: (before[rows] <= after[rows]).all(), len(after))):
        return _code_runs(values)
    return _code_by_hashing(values)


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


def _code_runs(ordered: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    starts = np.flatnonzero(np.concatenate([[True], ordered[:-1] != ordered[1:]]))
    lengths = np.diff(starts, append=len(ordered))
    return np.repeat(np.arange(len(starts), dtype=np.int32), lengths), ordered[starts]


def _code_by_hashing(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    keys = values if values.dtype == np.uint64 else values.astype(np.int64, copy=False)
    codes, first_rows = kernels.code_keys(keys)
    distinct = keys[first_rows].astype(values.dtype, copy=False)
    order = np.argsort(distinct)
    return renumber(codes, order, len(order)), distinct[order]

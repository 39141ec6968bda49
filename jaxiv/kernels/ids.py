"""The loops over ids and their codes, which run on the host.

Each function has its NumPy form beside the call to C. The two give the same result to the last bit, so C is used
wherever it was built, whatever the backend.
"""

import functools
import math
import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxiv.kernels import extension
from jaxiv.kernels.extension import add_by_level, as_codes, as_column, share_levels, slices, slices_for_threads
from jaxiv.runtime import map_in_threads

SEVERAL = -2  # from `enclosing_levels`, for a level that lies in more than one
_UNSEEN = -1
_PIECE = 1 << 16  # rows that NumPy works on in cache
_MARKS_PER_ROW = 8  # bytes in the table that a thread keeps of the ids it has seen
_KEYS_AT_ONCE = 1 << 23  # between two chances for Ctrl-C


def _require_codes(codes: np.ndarray, levels: int) -> None:
    if len(codes) and not 0 <= codes.min() <= codes.max() < levels:
        raise ValueError("A code or a position is out of range.")


def _require_same_length(*arrays: np.ndarray | None) -> None:
    if len({len(array) for array in arrays if array is not None}) > 1:
        raise ValueError("An array has the wrong length.")


class Survey(NamedTuple):
    """What one look at a column finds."""

    is_finite: bool
    checksum: int | None  # None if it would have taken a pass of its own


def survey(columns: Sequence[np.ndarray]) -> list[Survey]:
    """Tell whether each of these columns of one length is finite. C finds its `checksum` in the same pass."""
    if not columns:
        return []

    def in_numpy(rows: slice) -> list[Survey]:
        with np.errstate(all="ignore"):
            return [Survey(_is_finite(column[rows]), None) for column in columns]

    def in_c(rows: slice) -> list[Survey]:
        found = [extension.C.survey(as_column(column[rows]), rows.start) for column in columns]
        return [Survey(bool(is_finite), bits) for bits, is_finite in found]

    def joined(pieces: Sequence[Survey]) -> Survey:
        checksums = [piece.checksum for piece in pieces if piece.checksum is not None]
        return Survey(all(piece.is_finite for piece in pieces), sum(checksums) % 2**64 if checksums else None)

    parts = slices_for_threads(len(columns[0]), len(columns)) or [slice(0, 0)]
    by_part = map_in_threads(in_numpy if extension.C is None else in_c, parts)
    return list(map(joined, zip(*by_part, strict=True)))


def _is_finite(column: np.ndarray) -> bool:
    """Test float64 by its sum first, which takes half the time. A sum of narrower floats could overflow."""
    if column.itemsize == 8 and math.isfinite(np.add.reduce(column)):
        return True
    return all(np.isfinite(column[rows]).all() for rows in slices(len(column), _PIECE))


def checksum(column: np.ndarray, start: int = 0) -> int:
    """Return 64 bits that depend on every value and on its position, which is counted from `start`.

    The checksums of a column's pieces add up, modulo 2^64, to that of the whole.
    """
    column = as_column(column)

    def in_numpy(rows: slice) -> int:
        bits = np.arange(start + rows.start, start + rows.stop, dtype=np.uint64) * np.uint64(0xD1B54A32D192ED03)
        bits += column[rows].view(f"u{column.itemsize}")
        high = bits >> np.uint64(32)
        return int((bits + ((bits ^ high) & np.uint64(0xFFFFFFFF)) * high).sum())

    def in_c(rows: slice) -> int:
        return extension.C.survey(column[rows], start + rows.start)[0]

    if extension.C is None:
        return sum(map(in_numpy, slices(len(column), _PIECE))) % 2**64
    return sum(map_in_threads(in_c, slices_for_threads(len(column), 1))) % 2**64


def code_range(ids: np.ndarray, low: int, span: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each id less `low` as int32, and which of the `span` values from `low` on occur. The ids must be whole."""
    codes = np.empty(len(ids), np.int32)

    def present_in(rows: slice) -> np.ndarray:
        """Threads that marked one table would keep taking its cache lines from each other."""
        present = np.zeros(span, bool)
        extension.C.code_range(as_column(ids[rows]), low, codes[rows], present)
        return present

    if extension.C is not None and len(ids):
        parts = slices_for_threads(len(ids), 1, fewest=span // _MARKS_PER_ROW)
        return codes, functools.reduce(operator.ior, map_in_threads(present_in, parts))
    present = np.zeros(span, bool)
    for rows in slices(len(ids), _PIECE):
        offsets = np.subtract(ids[rows], low, dtype=np.int64, casting="unsafe")
        _require_codes(offsets, span)
        present[offsets] = True
        codes[rows] = offsets
    return codes, present


def code_keys(keys: np.ndarray, offsets: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Number keys from zero in the order in which they first come. Return the codes, and each key's first row.

    The keys are 64-bit integers. With `offsets` they are text as Arrow holds it: key i is the bytes
    keys[offsets[i]:offsets[i + 1]].
    """
    keys = np.ascontiguousarray(keys)
    offsets = None if offsets is None else np.ascontiguousarray(offsets, np.int64)
    count = len(keys) if offsets is None else len(offsets) - 1
    if extension.C is None:
        return _code_keys_in_arrow(keys, offsets, count)
    codes = np.empty(count, np.int32)
    first_rows = np.empty(count, np.int32)
    slots = np.zeros(3 << 12, np.uint64)  # three numbers for each
    outgrown = slots[:0]
    done = distinct = 0
    while done < count:
        stop = min(done + _KEYS_AT_ONCE, count)
        some = keys.view(np.uint8), None if offsets is None else offsets[: stop + 1]
        done, distinct = extension.C.code_keys(*some, outgrown, slots, codes[:stop], first_rows[:stop], done, distinct)
        outgrown = slots[:0]
        if done < stop:
            outgrown = slots
            slots = np.zeros(4 * len(slots), np.uint64)
    return codes, first_rows[:distinct].copy()


def _code_keys_in_arrow(keys: np.ndarray, offsets: np.ndarray | None, count: int) -> tuple[np.ndarray, np.ndarray]:
    import pyarrow as pa

    if offsets is None:
        array = pa.array(keys.view(np.int64))
    else:
        array = pa.Array.from_buffers(pa.large_binary(), count, [None, pa.py_buffer(offsets), pa.py_buffer(keys)])
    codes = array.dictionary_encode().indices.to_numpy(zero_copy_only=False, writable=True)
    first_rows = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
    return codes, first_rows.astype(np.int32)


def tabulate(codes: np.ndarray, others: np.ndarray | None, weights: np.ndarray | None, table: np.ndarray) -> np.ndarray:
    """Add each row's weight, or 1, to `table[code, other code]`, and return the table. None stands for column 0."""
    _require_same_length(codes, others, weights)
    if extension.C is None:
        for rows in slices(len(codes), _PIECE):
            _require_codes(codes[rows], len(table))
            if others is not None:
                _require_codes(others[rows], table.shape[1])
            amounts = 1.0 if weights is None else weights[rows].astype(np.float64, copy=False)
            if others is None:
                np.add.at(table[:, 0], codes[rows], amounts)
            else:
                np.add.at(table, (codes[rows], others[rows]), amounts)
        return table
    codes = as_codes(codes)

    def add(target: np.ndarray, rows: slice, first: int, last: int) -> None:
        seconds = None if others is None else as_codes(others[rows])
        amounts = None if weights is None else np.ascontiguousarray(weights[rows], np.float64)
        extension.C.tabulate(codes[rows], seconds, amounts, target, first, last)

    add_by_level(add, codes, table, 1)
    return table


def is_sorted(codes: np.ndarray) -> bool:
    before = codes[:-1]
    after = codes[1:]
    return not any((after[rows] < before[rows]).any() for rows in slices(len(after), 4 * _PIECE))


def sort_by_level(values: np.ndarray, codes: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return int32 or float64 values in the order of their codes, stably. `starts` says where each level begins."""
    _require_same_length(values, codes)
    if extension.C is None:
        _require_codes(codes, len(starts) - 1)
        # Keys that hold the row too are distinct, so NumPy's fastest sort keeps the order within a level.
        keys = codes.astype(np.int64) << 32
        keys |= np.arange(len(codes))
        keys.sort()
        return values.take(keys & 0xFFFFFFFF)
    codes = as_codes(codes)
    ordered = np.empty(len(codes), values.dtype)
    places = starts[:-1].astype(np.int32)

    def deal(rows: slice, first: int, last: int) -> None:
        extension.C.sort_by_level(codes[rows], values[rows], places, ordered, first, last)

    share_levels(deal, codes, len(places), 2)
    return ordered


def order_by_level(codes: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return the rows in the order of their codes, as `sort_by_level` does."""
    return sort_by_level(np.arange(len(codes), dtype=np.int32), codes, starts)


def enclosing_levels(codes: np.ndarray, levels: int, outer: np.ndarray) -> np.ndarray:
    """Return the outer code that all rows of each level have: `SEVERAL` if they differ, and -1 if there are none."""
    _require_same_length(codes, outer)
    enclosing = np.full(levels, _UNSEEN, np.int32)
    if extension.C is None:
        _require_codes(codes, levels)
        _require_codes(outer, 2**31)
        for rows in slices(len(codes), _PIECE):
            enclosing[codes[rows]] = outer[rows]
        for rows in slices(len(codes), _PIECE):
            enclosing[codes[rows][enclosing[codes[rows]] != outer[rows]]] = SEVERAL
        return enclosing
    codes = as_codes(codes)
    outer = as_codes(outer)

    def visit(rows: slice, first: int, last: int) -> None:
        extension.C.enclosing_levels(codes[rows], outer[rows], enclosing, first, last)

    share_levels(visit, codes, levels, 1)
    return enclosing


def last_rows(codes: np.ndarray, levels: int) -> np.ndarray:
    """Return the last row of each level as int32, and -1 for a level that has none."""
    last_row = np.full(levels, _UNSEEN, np.int32)
    if extension.C is None:
        _require_codes(codes, levels)
        for rows in slices(len(codes), _PIECE):
            last_row[codes[rows]] = np.arange(rows.start, rows.stop, dtype=np.int32)
        return last_row
    codes = as_codes(codes)
    share_levels(
        lambda rows, *share: extension.C.last_rows(codes[rows], rows.start, last_row, *share), codes, levels, 1
    )
    return last_row

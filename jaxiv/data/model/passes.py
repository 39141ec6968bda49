"""Simple passes over long columns, shared among threads and cut into pieces that stay in the cache."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from jaxiv.kernels.extension import slices_for_threads
from jaxiv.runtime import map_in_threads

T = TypeVar("T")

_PIECE = 1 << 17  # rows. In shorter pieces, the threads would spend their time waiting for the GIL.


def map_pieces(function: Callable[[slice], T], rows: int, *, cost: int = 1) -> list[T]:
    """Return `function` of each piece of the rows, in order. `cost` is the number of values that it reads in a row."""

    def work_through(share: slice) -> list[T]:
        starts = range(share.start, share.stop, _PIECE)
        return [function(slice(start, min(start + _PIECE, share.stop))) for start in starts]

    if rows * cost <= _PIECE:
        return work_through(slice(0, rows))
    results = []
    for share_results in map_in_threads(work_through, slices_for_threads(rows, cost)):
        results += share_results
    return results


def take(values: np.ndarray, positions: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """Return `values[positions]`, for positions that are known to be in range. `out` may be `positions` itself."""
    taken = np.empty(len(positions), values.dtype) if out is None else out

    def take_piece(rows: slice) -> None:
        if values.flags.c_contiguous and values.flags.aligned:
            values.take(positions[rows].astype(np.intp, copy=False), out=taken[rows], mode="clip")
        else:  # NumPy's take would copy the whole column for each piece
            taken[rows] = values[positions[rows]]

    map_pieces(take_piece, len(positions), cost=2)
    return taken


def find_nan(column: np.ndarray) -> tuple[np.ndarray, bool]:
    """Return the mask of a column's NaN, and whether it has an infinite value too."""
    is_nan = np.empty(len(column), bool)

    def scan(rows: slice) -> bool:
        np.isnan(column[rows], out=is_nan[rows])
        return bool(np.isinf(column[rows]).any())

    return is_nan, any(map_pieces(scan, len(column)))

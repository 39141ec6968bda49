"""Where each column lies, and how finely its values are known."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxiv.core.clusters.conditioning import inexact_in_float32
from jaxiv.core.clusters.moments import Totals

SINGLE_PRECISION = float(np.finfo(np.float32).eps) / 2
_DOUBLE_PRECISION = 4 * float(np.finfo(np.float64).eps)
_PROBE = 101  # rows that are looked at to place a column
_PIECE = 1 << 16


class Scale(NamedTuple):
    origin: np.ndarray  # a typical value, subtracted before anything is multiplied
    precision: np.ndarray  # the relative rounding error of a value
    error: np.ndarray  # the variance of a further, absolute error in a value
    variance: np.ndarray  # of a column before effects were absorbed from it; NaN if none were

    def rounding_ss(self, totals: Totals) -> np.ndarray:
        """The sum of squares of each column's error. Variation below it is not variation."""
        squares = np.diagonal(totals.pooled) + totals.weight * (self.origin + totals.mean) ** 2
        return self.precision**2 * squares + totals.weight * self.error

    def select(self, columns: Sequence[int]) -> "Scale":
        return Scale._make(values[list(columns)] for values in self)

    def rebase(self, basis: np.ndarray, rounding_ss_per_weight: np.ndarray) -> "Scale":
        """The scale of the columns times `basis`, which inherit the errors of the columns that they combine."""
        return Scale(
            self.origin @ basis, np.zeros_like(self.precision), rounding_ss_per_weight @ basis**2, self.variance
        )


def is_rounded(column: np.ndarray) -> bool:
    """Whether values were rounded to float32."""
    if column.dtype.kind != "f" or column.dtype.itemsize >= 8:
        return False
    pieces = (column[start : start + _PIECE].astype(np.float32) for start in range(0, len(column), _PIECE))
    return any(inexact_in_float32(piece).any() for piece in pieces)


def typical_values(columns: Sequence[np.ndarray], weights: np.ndarray | None = None) -> np.ndarray:
    """Return a value in the midst of each column. Taking it out first keeps an offset from costing digits."""
    rows: slice | np.ndarray = slice(None, None, len(columns[0]) // _PROBE + 1)
    if weights is not None and not weights[rows].all():
        rows = np.append(np.arange(len(weights))[rows][weights[rows] > 0], weights.argmax())
    probe = np.array([column[rows] for column in columns], np.float64)
    return np.sort(probe, axis=1)[:, probe.shape[1] // 2]


def measure(columns: Sequence[np.ndarray], linked: Sequence[bool] | None = None) -> Scale:
    """Place each column from a few of its rows.

    The rounding errors of `linked` columns, such as x and its square, move together and cancel where the columns do.
    So they are no reason to take the columns for collinear.
    """
    single = [not (linked and linked[at]) and is_rounded(column) for at, column in enumerate(columns)]
    precision = np.where(single, SINGLE_PRECISION, _DOUBLE_PRECISION)
    return Scale(typical_values(columns), precision, np.zeros(len(columns)), np.full(len(columns), np.nan))

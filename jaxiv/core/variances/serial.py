"""Scores that are correlated over time: within units (Newey and West 1987) or across all (Driscoll and Kraay 1998).

Rows that lie t periods apart have Bartlett's weight b(t) = max(0, 1 - |t| / (lags + 1)).
"""

import math
from collections.abc import Sequence

import numpy as np

from jaxiv.core.clusters.dependence import Dependence
from jaxiv.core.numerics.namespace import segment_sum
from jaxiv.core.variance_options import DriscollKraay, NeweyWest

_ROUNDING = 1e-9  # of a period


def is_staggered(time: np.ndarray) -> bool:
    """Tell whether some times lie a fraction of a period apart, as when firms close their years in different months."""
    gaps = time - time[0]
    return bool((abs(gaps - gaps.round()) > _ROUNDING).any())


class WithinUnits(Dependence):
    """Newey and West's weights: k_ij = b(t_i - t_j) within a unit, and 0 between units.

    Slide a window of lags + 1 periods along a unit. Two rows are both in it for the share b of its width, so the meat
    is the integral of W W' over that width, where W is the sum of the scores in the window. W changes only where a
    row enters or leaves. So the work does not grow with the lags, and gaps in time need no care.
    """

    name = "Newey-West"
    unit = "row"
    remedy = "use fewer lags"

    def __init__(self, lags: float, time: np.ndarray, units: np.ndarray | None = None) -> None:
        self.count = len(time)
        self.lags = lags
        units = np.zeros(len(time), np.int32) if units is None else units
        if lags == math.inf:  # which is the weight 1, as if a unit's rows had one time
            time = np.zeros(len(time))
            lags = 0
        moments = np.concatenate([time, time + (lags + 1)])
        owners = np.tile(units, 2)
        order = np.lexsort([moments, owners])
        leaves, self.rows = np.divmod(order[:-1], len(time))
        self.signs = 1.0 - 2 * leaves
        is_open = self.signs.cumsum() > 0
        self.shares = np.where(is_open, np.diff(moments[order]), 0) / (lags + 1)
        entries = order[order < len(time)]
        steps = np.diff(time[entries])[np.diff(units[entries]) == 0]
        if lags and len(steps) and steps.min() >= lags + 1:
            self.notes = (
                f"lags={lags} reaches no other row, since the times are at least {steps.min():g} periods apart. Lags "
                "count periods as lag() does: give more, or number the waves 1, 2, 3, ... in a column.",
            )

    def meat(self, scores: np.ndarray) -> np.ndarray:
        windows = scores.T.take(self.rows, axis=1)
        windows *= self.signs
        windows.cumsum(axis=1, out=windows)
        windows *= np.sqrt(self.shares)
        return windows @ windows.T

    def doubts(self) -> list[str]:
        return self._few_spans(f"spans of {self.lags + 1} periods", self.count)


class AcrossUnits(Dependence):
    """Driscoll and Kraay's weights: k_ij = b(t_i - t_j) for every pair, so the periods' sums are one series."""

    name = "Driscoll-Kraay"
    unit = "period"
    remedy = "use fewer lags"

    def __init__(self, lags: int, time: np.ndarray) -> None:
        periods, codes = np.unique(time, return_inverse=True)
        self.count = len(np.unique(np.floor(periods - periods[0] + _ROUNDING)))  # staggered dates are no more periods
        self.groupings = (codes,)
        self.series = WithinUnits(lags, periods)
        self.notes = self.series.notes

    def meat(self, scores: np.ndarray) -> np.ndarray:
        return self.series.meat(segment_sum(scores, self.groupings[0], self.series.count))

    def doubts(self) -> list[str]:
        return self._few_spans(f"spans of {self.series.lags + 1} periods", len(self.groupings[0]))


def dependence(
    options: NeweyWest | DriscollKraay, columns: Sequence[np.ndarray], weights: np.ndarray | None, backend: str
) -> Dependence:
    """Return the dependence of rows whose `columns` are the time and, unless they are one series, the unit."""
    lags = int(options.lags)
    return AcrossUnits(lags, columns[0]) if isinstance(options, DriscollKraay) else WithinUnits(lags, *columns)


def automatic_lags(time: np.ndarray, series: np.ndarray) -> int:
    """Return the lags that Newey and West's (1994) rule gives one series u of T periods, as ivreg2 applies it.

    With a_j the sum of u_t u_(t-j), and sums over j = 1..m where m = floor(20 (T / 100)^(2/9)),

        lags = min(m, floor(1.1447 (T r^2)^(1/3))),    r = 2 sum of j a_j / (a_0 + 2 sum of a_j).
    """
    order = np.argsort(time)
    time = time[order]
    series = series[order]
    most = int(20 * (len(time) / 100) ** (2 / 9))
    spectrum = series @ series
    slope = 0.0
    for lag in range(1, most + 1):
        earlier = np.searchsorted(time, time - lag)
        products = 2 * (series * series[earlier])[time[earlier] == time - lag].sum()
        spectrum += products
        slope += lag * products
    if not spectrum:
        return 0
    return int(min(most, 1.1447 * (len(time) * (slope / spectrum) ** 2) ** (1 / 3)))

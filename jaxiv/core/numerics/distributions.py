"""Reference distributions. Infinite degrees of freedom turn t into the normal, and F into a chi-square over its own.

On the host the normal needs no SciPy, whose import takes longer than all of a small fit.

One critical value of Student's t without SciPy, whose import would take many times as long as a small summary.
"""

import math
import statistics
from typing import Any

import numpy as np

from jaxiv.core.numerics.algebra import as_float, safe_sqrt
from jaxiv.core.numerics.namespace import Array, namespace, special

_erfc = np.frompyfunc(math.erfc, 1, 1)

_MANY = 1000  # degrees of freedom, from which the expansion is exact to rounding
_SMALLEST_LEVEL = 1e-6  # under it, a tail that is one less a sum would have too few digits


def normal_pvalue(statistic: Array) -> Array:
    """Two-sided."""
    scaled = abs(statistic) / math.sqrt(2)
    return np.asarray(_erfc(scaled), float) if namespace(scaled) is np else special(scaled).erfc(scaled)


def chi_square_pvalue(statistic: Array, df: Array) -> Array:
    xp = namespace(statistic, df)
    if xp is np and np.all(df == 1):
        return normal_pvalue(safe_sqrt(statistic))
    positive = statistic > 0
    shape = xp.maximum(as_float(df, statistic), 1) / 2
    return xp.where(positive, special(statistic, df).gammaincc(shape, xp.where(positive, statistic, 1) / 2), 1)


def wald_pvalue(wald: Array, restrictions: Array, df: Array | None) -> Array:
    """Against chi-square(restrictions) if `df` is None, and otherwise wald / restrictions against F."""
    if df is None:
        return chi_square_pvalue(wald, restrictions)
    xp = namespace(wald, restrictions, df)
    positive = wald > 0
    shape = xp.maximum(as_float(restrictions, wald), 1) / 2
    safe = xp.where(positive, wald, 1)
    return xp.where(positive, special(wald, restrictions, df).betainc(df / 2, shape, df / (df + safe)), 1)


def t_pvalue(statistic: np.ndarray, df: np.ndarray | float) -> np.ndarray:
    """Two-sided, on the host."""
    return normal_pvalue(statistic) if np.all(np.isinf(df)) else 2 * special().stdtr(df, -np.abs(statistic))


def t_critical(alpha: float, df: np.ndarray | float = math.inf) -> Array:
    """Two-sided, on the host."""
    return -statistics.NormalDist().inv_cdf(alpha / 2) if np.all(np.isinf(df)) else -special().stdtrit(df, alpha / 2)


def wald_critical(alpha: float, restrictions: int, df: float | None) -> float:
    """The Wald statistic whose `wald_pvalue` is alpha, on the host."""
    if restrictions == 1:
        return float(t_critical(alpha, math.inf if df is None else df)) ** 2
    if df is None:
        return float(special().chdtri(restrictions, alpha))
    return float(df * (1 / special().betaincinv(df / 2, restrictions / 2, alpha) - 1))


def expanded_critical(alpha: float, df: Any) -> Any:
    """Two-sided, by Fisher's expansion about the normal in powers of 1 / df."""
    z = -statistics.NormalDist().inv_cdf(alpha / 2)
    terms = (
        z,
        (z**3 + z) / 4,
        (5 * z**5 + 16 * z**3 + 3 * z) / 96,
        (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384,
        (79 * z**9 + 776 * z**7 + 1482 * z**5 - 1920 * z**3 - 945 * z) / 92160,
    )
    return sum(term / df**order for order, term in enumerate(terms))


def _beta_series(a: float, b: float, x: float) -> float:
    """The regularised incomplete beta function over x^a (1 - x)^b / B(a, b), for x up to a half."""
    total = term = 1 / a
    count = 0
    while term > 1e-17 * total:
        term *= (a + b + count) / (a + 1 + count) * x
        total = total + term
        count = count + 1
    return total


def student_critical(alpha: float, df: float) -> float:
    """Two-sided. The tail is convex, so Newton's steps rise to it from the normal's."""
    if alpha < _SMALLEST_LEVEL or not df >= 1:
        return float(t_critical(alpha, df))
    if df >= _MANY:
        return expanded_critical(alpha, df)
    t = expanded_critical(alpha, math.inf)
    step = math.inf
    scale = math.lgamma((df + 1) / 2) - math.lgamma(df / 2) - math.lgamma(0.5)
    while step > 1e-8 * t:
        x = df / (df + t * t)
        y = t * t / (df + t * t)
        front = math.exp(scale - df / 2 * math.log1p(t * t / df)) * math.sqrt(y)
        tail = front * _beta_series(df / 2, 0.5, x) if x < y else 1 - front * _beta_series(0.5, df / 2, y)
        step = (tail - alpha) * t / (2 * front)
        t += step
    return t

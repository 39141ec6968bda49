"""Reference distributions. Infinite degrees of freedom turn t into the normal, and F into a chi-square over its own.

On the host a few values are worked out here, since importing SciPy takes longer than fitting a million rows.
All of them come from one function: the tail of a Wald statistic, which is an incomplete beta function.
"""

import functools
import math
import sys
from collections.abc import Callable

import numpy as np

from jaxiv import tuning
from jaxiv.core.numerics.algebra import as_float, safe_sqrt
from jaxiv.core.numerics.namespace import Array, namespace, scan, special

_ENDLESS = 1e30  # degrees of freedom, at which F is its limit to the last digit
_LARGEST_LOG = math.log(sys.float_info.max)
_FRACTION_STEPS = 128  # enough for float64 with ten thousand restrictions
_STIRLING_FROM = 15  # from here the series below is exact to rounding
_STIRLING_SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)

_erfc = np.frompyfunc(math.erfc, 1, 1)


def _stirling_series(z: Array) -> Array:
    return sum(term * (1 / z) ** (2 * order + 1) for order, term in enumerate(_STIRLING_SERIES))


def _stirling_error(z: float) -> float:
    """Return what Stirling's formula leaves of log Gamma(z)."""
    if z < _STIRLING_FROM:
        return math.lgamma(z) - (z - 0.5) * math.log(z) + z - math.log(2 * math.pi) / 2
    return _stirling_series(z)


def _log_beta_kernel(a: float, b: float, x: float, y: float) -> float:
    """Return the log of x^a y^b / B(a, b), where y = 1 - x. Log-gammas of a large a would cancel."""
    gap = a * y - b * x
    log_x = math.log1p(-gap / a) if 2 * gap < a else math.log(x * (1 + b / a))
    log_y = math.log1p(gap / b) if -2 * gap < b else math.log(y) + math.log1p(a / b)
    correction = _stirling_error(a + b) - _stirling_error(a) - _stirling_error(b)
    return a * log_x + b * log_y + math.log(a * b / (a + b) / (2 * math.pi)) / 2 + correction


def _fraction_terms(a: Array, b: Array, x: Array, y: Array, step: Array) -> tuple[Array, Array]:
    """Return a numerator and a denominator of DiDonato and Morris's (1992) continued fraction, from step 1 on."""
    middle = step * (b - step) * x / (a + 2 * step - 1)
    numerator = middle * (a + step - 1) * (a + b + step - 1) * x / (a + 2 * step - 1)
    return numerator, step + middle + (a + step) * (a * y - b * x + 1 + step * (1 + y)) / (a + 2 * step + 1)


def _beta_fraction(a: float, b: float, x: float, y: float) -> float:
    """Return the beta kernel over I_x(a, b), by the continued fraction and Lentz's method."""
    value = upper = a * (a * y - b * x + 1) / (a + 1)
    lower = 0.0
    change = 0.0
    step = 0
    while abs(change - 1) > 1e-15:
        step += 1
        numerator, denominator = _fraction_terms(a, b, x, y, step)
        lower = 1 / (denominator + numerator * lower)
        upper = denominator + numerator / upper
        change = upper * lower
        value *= change
    return value


def _log_tail(wald: float, restrictions: float, df: float) -> tuple[float, float]:
    """Return the log of the p-value I_x(df / 2, restrictions / 2), and how fast it falls with the log of `wald`."""
    df = min(df, _ENDLESS)
    a = df / 2
    b = restrictions / 2
    x = df / (df + wald)
    y = wald / (df + wald)
    log_kernel = _log_beta_kernel(a, b, x, y)
    if a * y - b * x > min(a / 2, 0.9):  # each fraction converges fast on its own side of the mean
        fraction = _beta_fraction(a, b, x, y)
        return log_kernel - math.log(fraction), fraction
    log_tail = math.log1p(-math.exp(log_kernel) / _beta_fraction(b, a, y, x))
    return log_tail, math.exp(log_kernel - log_tail)


def _traced_tail(wald: Array, restrictions: Array, df: Array) -> Array:
    """Return the p-value of `_log_tail` under JAX, from a fixed number of steps.

    JAX's `betainc` has no derivative in `df`, loses float32's digits as `df` grows, and fails under `shard_map`.
    """
    xp = namespace(wald, restrictions, df)
    wald, restrictions, df = xp.broadcast_arrays(wald, restrictions, as_float(df, wald))
    wald = xp.minimum(wald, np.finfo(wald.dtype).max / 2)
    df = xp.minimum(df, _ENDLESS**0.5)  # its square fits in float32
    a = df / 2
    b = restrictions / 2
    x = df / (df + wald)
    y = wald / (df + wald)

    z = xp.stack([a + b, a, b])
    small = xp.minimum(z, _STIRLING_FROM)
    direct = special(z).gammaln(small) - (small - 0.5) * xp.log(small) + small - math.log(2 * math.pi) / 2
    errors = xp.where(z < _STIRLING_FROM, direct, _stirling_series(xp.maximum(z, _STIRLING_FROM - 1)))
    log_powers = a * (xp.log1p(b / a) - xp.log1p(wald / df)) + b * xp.log(y * (1 + a / b))
    kernel = xp.exp(log_powers + errors[0] - errors[1] - errors[2]) * xp.sqrt(a * b / (a + b) / (2 * math.pi))

    is_upper = a * y - b * x > xp.minimum(a / 2, 0.9)
    a, b, x, y = (xp.where(is_upper, mine, other) for mine, other in ((a, b), (b, a), (x, y), (y, x)))
    steps = np.arange(_FRACTION_STEPS, 0, -1, dtype=a.dtype).reshape((-1,) + (1,) * a.ndim)
    fractions = _fraction_terms(a[None], b[None], x[None], y[None], steps)
    rest = scan(lambda later, fraction: fraction[0] / (fraction[1] + later), xp.zeros_like(a), fractions)
    tail = kernel / (a * (a * y - b * x + 1) / (a + 1) + rest)
    return xp.where(is_upper, tail, 1 - tail)


def _one_pvalue(wald: float, restrictions: float, df: float) -> float:
    if not df > 0 or math.isnan(wald):
        return math.nan
    if wald < _ENDLESS**-2:
        return 1.0
    return 0.0 if math.isinf(wald) else math.exp(_log_tail(wald, restrictions, df)[0])


@functools.lru_cache(maxsize=256)
def _one_critical(alpha: float, restrictions: float, df: float) -> float:
    """The log of the p-value is concave in the log of the statistic, so Newton's steps converge from any start."""
    if not df > 0:
        return math.nan
    # The start is Laurent and Massart's (2000) bound for the chi-square.
    log_wald = math.log(restrictions + 2 * math.sqrt(-restrictions * math.log(alpha)) - 2 * math.log(alpha))
    step = math.inf
    while abs(step) > 1e-9:
        log_tail, slope = _log_tail(math.exp(log_wald), restrictions, df)
        step = (log_tail - math.log(alpha)) / slope
        log_wald += step
        if log_wald > _LARGEST_LOG:
            return math.inf
    return math.exp(log_wald)


def _are_few(*arrays: Array) -> bool:
    return namespace(*arrays) is np and np.broadcast(*arrays).size <= tuning.MOST_WITHOUT_SCIPY


def _for_each(function: Callable[..., float], *arrays: Array) -> Array:
    together = np.broadcast(*arrays)
    return np.reshape([function(*map(float, values)) for values in together], together.shape)[()]


def normal_pvalue(statistic: Array) -> Array:
    """Return the two-sided p-value."""
    scaled = abs(statistic) / math.sqrt(2)
    return np.asarray(_erfc(scaled), float) if namespace(scaled) is np else special(scaled).erfc(scaled)


def chi_square_pvalue(statistic: Array, df: Array) -> Array:
    return wald_pvalue(statistic, df, None)


def wald_pvalue(wald: Array, restrictions: Array, df: Array | None) -> Array:
    """Refer `wald` to chi-square(restrictions) if `df` is None, and otherwise wald / restrictions to F."""
    xp = namespace(wald, restrictions, df)
    if xp is np and df is None and np.all(restrictions == 1):
        return normal_pvalue(safe_sqrt(wald))
    positive = wald > 0
    wald = xp.where(positive, wald, 1)
    restrictions = xp.maximum(as_float(restrictions, wald), 1)
    if _are_few(wald, restrictions, df):
        pvalue = _for_each(_one_pvalue, wald, restrictions, math.inf if df is None else df)
    elif df is None:
        pvalue = special(wald, restrictions).gammaincc(restrictions / 2, wald / 2)
    elif xp is np:
        pvalue = special().betainc(df / 2, restrictions / 2, df / (df + wald))
    else:
        pvalue = _traced_tail(wald, restrictions, df)
    return xp.where(positive, pvalue, 1)


def t_pvalue(statistic: np.ndarray, df: np.ndarray | float) -> np.ndarray:
    """Return the two-sided p-value, on the host."""
    if np.all(np.isinf(df)):
        return normal_pvalue(statistic)
    if _are_few(statistic, df):
        return _for_each(lambda t, degrees: _one_pvalue(t * t, 1, degrees), statistic, df)
    return 2 * special().stdtr(df, -np.abs(statistic))


def t_critical(alpha: float, df: np.ndarray | float = math.inf) -> Array:
    """Return the two-sided critical value, on the host."""
    if np.all(np.isinf(df)):
        return math.sqrt(wald_critical(alpha, 1, None))
    if _are_few(df):
        return np.sqrt(_for_each(_one_critical, alpha, 1, df))
    return -special().stdtrit(df, alpha / 2)


def wald_critical(alpha: float, restrictions: float, df: float | None) -> float:
    """Return the Wald statistic whose `wald_pvalue` is alpha, on the host."""
    return _one_critical(float(alpha), float(restrictions), math.inf if df is None else float(df))


@functools.lru_cache(maxsize=256)
def noncentral_chi_square_quantile(probability: float, df: float, noncentrality: float) -> float:
    """Return a quantile, on the host. The law is a Poisson mixture of chi-squares with df + 2j degrees of freedom."""
    if not (df > 0 and 0 < noncentrality < math.inf):
        return wald_critical(1 - probability, df, None) if noncentrality == 0 else math.nan
    rate = noncentrality / 2
    reach = 9 * math.sqrt(rate) + 20  # the mixture has less than 1e-17 beyond
    counts = np.arange(max(math.floor(rate - reach), 0), rate + reach)
    log_weights = np.cumsum(np.log(np.append(1, rate / counts[1:])))
    weights = np.exp(log_weights - log_weights.max())
    weights /= weights.sum()
    shapes = df / 2 + counts

    # Newton's steps start from Patnaik's (1949) scaled chi-square.
    scale = (df + 2 * noncentrality) / (df + noncentrality)
    quantile = scale * wald_critical(1 - probability, (df + noncentrality) / scale, None)
    step = math.inf
    while abs(step) > 1e-9:
        log_tail, slope = _log_tail(quantile, 2 * shapes[0], math.inf)
        # With z half the quantile, these are z^a e^-z / Gamma(a). The tail grows by that over a from one a to the next.
        kernels = np.exp(log_tail + math.log(slope) + np.cumsum(np.log(np.append(1, quantile / 2 / shapes[:-1]))))
        tails = math.exp(log_tail) + np.cumsum(np.append(0, kernels[:-1] / shapes[:-1]))
        step = math.log(weights @ tails / (1 - probability)) * (weights @ tails) / (weights @ kernels)
        quantile *= math.exp(step)
    return quantile


def expanded_critical(alpha: float, df: Array) -> Array:
    """Approximate `t_critical` in array operations, by Fisher's expansion about the normal in powers of 1 / df."""
    z = t_critical(alpha)
    terms = (
        z,
        (z**3 + z) / 4,
        (5 * z**5 + 16 * z**3 + 3 * z) / 96,
        (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384,
        (79 * z**9 + 776 * z**7 + 1482 * z**5 - 1920 * z**3 - 945 * z) / 92160,
    )
    return sum(term / df**order for order, term in enumerate(terms))

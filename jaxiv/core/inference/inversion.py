"""Confidence sets from inverting a test, without a grid: any number of intervals, which may be unbounded.

Their number depends on the data, so this runs on the host, on forms that may have been made under `jit`.
"""

import math
from collections.abc import Sequence

import numpy as np

from jaxiv.core.inference.anderson_rubin import AndersonRubinForm, JackknifeForm
from jaxiv.core.inference.score import ScoreForm
from jaxiv.core.numerics.distributions import t_critical, wald_critical

Intervals = list[tuple[float, float]]


def between(ends: Sequence[float], *, unbounded_below: bool) -> Intervals:
    """Return the set that is entered and left in turn at these ascending points."""
    points = [float(end) for end in ends]
    if unbounded_below:
        points.insert(0, -math.inf)
    if len(points) % 2:
        points.append(math.inf)
    return list(zip(points[::2], points[1::2], strict=True))


def _solve_quadratic(constant: float, linear: float, square: float) -> Intervals:
    """Find where constant + linear b + square b^2 >= 0, by the form of the roots in which nothing cancels."""
    discriminant = linear**2 - 4 * square * constant
    if discriminant <= 0:
        return between([], unbounded_below=square > 0 or (square == 0 and constant >= 0))
    half = -(linear + math.copysign(math.sqrt(discriminant), linear)) / 2
    if square == 0:
        return between([constant / half], unbounded_below=linear < 0)
    return between(sorted([constant / half, half / square]), unbounded_below=square > 0)


def _solve_matrix_quadratic(constant: np.ndarray, linear: np.ndarray, square: np.ndarray) -> Intervals:
    """Find where constant + linear b + square b^2 is positive semidefinite.

    That can change only at a root of the determinant, which is an eigenvalue of the companion pencil. The eigenvalues
    separate the ends, and each end is then polished. b is the tangent of an angle, so infinity is a point like any.
    """
    from scipy import linalg, optimize

    size = np.abs(constant).max()
    unit = math.sqrt(size / (np.abs(square).max() or size))
    constant = constant / size
    linear = linear * unit / size
    square = square * unit**2 / size

    def least_eigenvalue(angle: float) -> float:
        cos = math.cos(angle)
        sin = math.sin(angle)
        return float(np.linalg.eigvalsh(cos**2 * constant + cos * sin * linear + sin**2 * square)[0])

    identity = np.eye(len(constant))
    zero = np.zeros_like(constant)
    roots = linalg.eigvals(np.block([[zero, identity], [-constant, -linear]]), linalg.block_diag(identity, square))
    # Rounding can turn two close real roots into a complex pair, so the real part of every root is looked at.
    angles = np.sort(np.arctan(roots[np.isfinite(roots)].real))
    probes = np.r_[-math.pi / 2, (angles[1:] + angles[:-1]) / 2, math.pi / 2]
    inside = np.array([least_eigenvalue(angle) >= 0 for angle in probes])
    changes = np.flatnonzero(inside[1:] != inside[:-1])
    ends = [unit * math.tan(optimize.brentq(least_eigenvalue, *probes[at : at + 2], xtol=1e-15)) for at in changes]
    return between(ends, unbounded_below=bool(inside[0]))


def nonnegative(form: np.ndarray) -> Intervals:
    """Return the b at which a (2, k, 2, k) form, contracted twice with (1, -b), is positive semidefinite."""
    constant = form[0, :, 0]
    linear = -form[0, :, 1] - form[1, :, 0]
    square = form[1, :, 1]
    if form.shape[1] == 1:
        return _solve_quadratic(constant.item(), linear.item(), square.item())
    return _solve_matrix_quadratic(constant, linear, square)


def _in_units(intervals: Intervals, form: AndersonRubinForm | JackknifeForm) -> Intervals:
    return [(float(form.centre + form.unit * low), float(form.centre + form.unit * high)) for low, high in intervals]


def anderson_rubin_set(form: AndersonRubinForm, alpha: float) -> Intervals:
    """Return the effects that the Wald form does not reject.

    With c the critical value, g'V^-1 g <= c exactly when c V - g g' is positive semidefinite.
    """
    slopes = form.slopes[:, form.kept]
    covariance = form.covariance[:, form.kept][..., form.kept]
    critical = wald_critical(alpha, slopes.shape[1], None if form.df is None else float(form.df))
    return _in_units(nonnegative(critical * covariance - np.multiply.outer(slopes, slopes)), form)


def score_set(form: ScoreForm, alpha: float) -> Intervals:
    """Return the effects of a lone treatment that the score test does not reject. It holds the UJIVE estimate."""
    kept = np.ones(1, bool)
    as_wald = AndersonRubinForm(form.moments, form.covariance, kept, form.df, form.centre[0], form.unit[0], form.status)
    return anderson_rubin_set(as_wald, alpha)


def _polynomial(form: np.ndarray) -> list[float]:
    """Return the coefficients, from the constant up, of a form that is contracted with (1, -b) along every axis."""
    degrees = np.indices(form.shape).sum(axis=0).ravel()
    return np.bincount(degrees, form.ravel() * (-1.0) ** degrees).tolist()


def _at_angle(polynomial: list[float], angle: float) -> float:
    """Return a polynomial's value at tan(angle) times cos(angle)^degree, which is finite at infinity too."""
    cos = math.cos(angle)
    sin = math.sin(angle)
    degree = len(polynomial) - 1
    return sum(term * sin**power * cos ** (degree - power) for power, term in enumerate(polynomial))


def _solve_quartic(signal: list[float], pairs: list[float], bound: float) -> Intervals:
    """Find where signal(b) <= bound sqrt(pairs(b)).

    That can change only at a root of signal^2 - bound^2 pairs. The roots separate the ends, which are then found by
    bisection, as squaring costs half their digits. b is the tangent of an angle, so infinity is a point like any.
    """

    def accepts(angle: float) -> bool:
        return _at_angle(signal, angle) <= bound * math.sqrt(max(_at_angle(pairs, angle), 0))

    def end(low: float, high: float, accepts_low: bool) -> float:
        while high - low > 1e-15 * max(abs(low), abs(high), 1e-6):
            middle = (low + high) / 2
            if accepts(middle) == accepts_low:
                low = middle
            else:
                high = middle
        return math.tan(low)

    quartic = np.convolve(signal, signal) - bound**2 * np.array(pairs)
    angles = np.sort(np.arctan(np.roots(quartic[::-1]).real))
    probes = [-math.pi / 2, *((angles[1:] + angles[:-1]) / 2).tolist(), math.pi / 2]
    inside = [accepts(angle) for angle in probes]
    ends = [
        end(probes[at], probes[at + 1], inside[at]) for at in range(len(probes) - 1) if inside[at] != inside[at + 1]
    ]
    return between(ends, unbounded_below=inside[0])


def jackknife_set(form: JackknifeForm, alpha: float) -> Intervals:
    """Return the effects that the jackknife form does not reject."""
    terms = form.terms
    count = int(form.count)
    if terms.essential:
        return [(-math.inf, math.inf)]
    if count == 1:
        slack = t_critical(alpha, float(terms.df)) ** 2 * terms.variance - terms.signal
        return _in_units(_solve_quadratic(*_polynomial(slack)), form)
    bound = (wald_critical(alpha, count, None) - count) / math.sqrt(2 * count)
    return _in_units(_solve_quartic(_polynomial(terms.signal), _polynomial(terms.pairs), bound), form)

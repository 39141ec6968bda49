"""The randomisation test of an effect, and the set of effects that it does not reject, without a grid.

With the slopes a and covariance V of `jaxiv.core.resampling.assignments`, and c = (1, -b), a draw counts against the
observed assignment where (c'a*)^2 c'Vc >= (c'a)^2 c'V*c. That is a quartic in b, so the p-value steps at its roots.
"""

import numpy as np

from jaxiv.core.inference.inversion import Intervals, between
from jaxiv.core.numerics.algebra import safe_reciprocal, safe_sqrt
from jaxiv.core.numerics.namespace import Array, Bool, Float, namespace, take
from jaxiv.core.resampling.assignments import Slopes, tie_tolerance

# Draws that tie at infinity part about 1 / tolerance out, so standardized effects beyond this count as infinite.
_FARTHEST = 1e6
_ROOTS_AT_ONCE = 1 << 14  # draws


def _at(slopes: Slopes, effects: Array) -> tuple[Array, Array]:
    """Return c'a and c'Vc as (draws, effects), with c scaled so that no effect overflows."""
    xp = namespace(slopes.coef, effects)
    first = 1 / xp.maximum(xp.abs(effects), 1)
    second = -xp.clip(effects, -1, 1)
    coef = slopes.coef[..., None]
    covariance = slopes.covariance[..., None]
    variance = first**2 * covariance[:, 0, 0] + 2 * first * second * covariance[:, 0, 1]
    return first * coef[:, 0] + second * coef[:, 1], xp.maximum(variance + second**2 * covariance[:, 1, 1], 0)


def statistic(observed: Slopes, effect: Float[Array, ""]) -> Float[Array, ""]:
    """Return the t of one assignment under this effect, or zero where it has no variance."""
    signal, variance = _at(observed, effect.reshape(1, 1))
    return (signal * safe_reciprocal(safe_sqrt(variance)))[0, 0]


def always_ties(observed: Slopes, drawn: Slopes) -> Bool[Array, " draws"]:
    """Mark the draws that tie under every effect, as the observed assignment and its mirror image do."""
    xp = namespace(observed.coef, drawn.coef)

    def are_close(left: Array, right: Array) -> Array:
        return xp.abs(left - right).max(axis=(1, 2)) <= tie_tolerance(left.dtype) * xp.abs(left).max()

    signals = (slopes.coef[:, :, None] * slopes.coef[:, None, :] for slopes in (observed, drawn))
    has_no_variance = xp.all(observed.covariance == 0)
    return are_close(observed.covariance, drawn.covariance) & (are_close(*signals) | has_no_variance)


def is_extreme(
    observed: Slopes, drawn: Slopes, effects: Float[Array, "#draws effects"]
) -> Bool[Array, "draws effects"]:
    """Tell whether each draw's |t| is at least the observed one under these effects. Ties count."""
    tie = tie_tolerance(observed.coef.dtype)
    signal, variance = _at(observed, effects)
    drawn_signal, drawn_variance = _at(drawn, effects)
    # The second term makes a tie of two statistics that are zero but for rounding.
    reaches = ((1 + tie) * drawn_signal**2 + tie**2 * drawn_variance) * variance >= signal**2 * drawn_variance
    return reaches | always_ties(observed, drawn)[:, None]


def pvalue(extreme: Array, draws: int, *, enumerated: bool) -> Array:
    """Return the share of extreme assignments. The observed one joins the draws, unless they are all there are."""
    return extreme / draws if enumerated else (1 + extreme) / (1 + draws)


def _polynomial(form: np.ndarray) -> np.ndarray:
    """Return the coefficients of each c'Fc, from that of b^2 down."""
    return np.stack([form[:, 1, 1], -2 * form[:, 0, 1], form[:, 0, 0]], axis=1)


def _roots(observed: Slopes, drawn: Slopes) -> Float[np.ndarray, "draws 4"]:
    """Return the real parts of each quartic's roots in ascending order, since rounding can make real ones complex."""
    signal, drawn_signal = (_polynomial(side.coef[:, :, None] * side.coef[:, None, :]) for side in (observed, drawn))
    variance, drawn_variance = (_polynomial(side.covariance) for side in (observed, drawn))
    drawn_signal *= 1 + tie_tolerance(signal.dtype)
    quartics = np.zeros((len(drawn_signal), 5))
    for power in range(3):
        quartics[:, power : power + 3] += drawn_signal * variance[0, power] - drawn_variance * signal[0, power]
    # A leading coefficient of zero is a root at infinity, which any beyond the farthest effect can stand for.
    least = np.maximum(1e-15 * np.abs(quartics).max(axis=1), np.finfo(float).tiny)
    leading = np.copysign(np.maximum(np.abs(quartics[:, 0]), least), quartics[:, 0])
    companions = np.tile(np.eye(4, k=-1), (len(quartics), 1, 1))
    companions[:, 0] = -quartics[:, 1:] / leading[:, None]
    return np.sort(np.linalg.eigvals(companions).real.clip(-_FARTHEST, _FARTHEST))


def randomization_set(observed: Slopes, drawn: Slopes, alpha: float, *, enumerated: bool) -> Intervals:
    """Return the effects whose p-value exceeds `alpha`, on the host."""
    draws = len(drawn.coef)
    far_below = 0
    crossings = []
    steps = []
    for start in range(0, draws, _ROOTS_AT_ONCE):
        part = take(drawn, slice(start, start + _ROOTS_AT_ONCE))
        roots = _roots(observed, part)
        angles = np.arctan(roots)
        probes = np.pad(np.tan((angles[:, 1:] + angles[:, :-1]) / 2), [(0, 0), (1, 1)])
        probes[:, [0, -1]] = -_FARTHEST, _FARTHEST
        extreme = is_extreme(observed, part, probes).astype(np.int8)
        changes = np.diff(extreme, axis=1)
        far_below += int(extreme[:, 0].sum())
        crossings.append(roots[changes != 0])
        steps.append(changes[changes != 0])
    points, places = np.unique(np.concatenate(crossings), return_inverse=True)
    counts = far_below + np.r_[0, np.bincount(places, np.concatenate(steps)).cumsum()]
    inside = pvalue(counts, draws, enumerated=enumerated) > alpha
    return between(points[inside[1:] != inside[:-1]].tolist(), unbounded_below=bool(inside[0]))

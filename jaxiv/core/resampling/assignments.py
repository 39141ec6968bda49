"""The units of an experiment, the statistic of any assignment of them, and the list of all assignments.

A unit j has the weight W_j, and the weighted totals A_j of an outcome and a treatment, net of the strata and the
covariates. With x_j its instrument less the stratum's weighted mean, and S the sum of W_j x_j^2, an assignment gives

    a = sum x_j A_j / S,    s_j = x_j (A_j - W_j x_j a) / S,    V = sum s_j s_j' / (1 - h_j),

where h_j = W_j x_j^2 / S + W_j / W_stratum. With c = (1, -b), the statistic for the effect b is t = c'a / sqrt(c'Vc).
Where clusters hold several units, s and W x^2 / S are summed by cluster, and h has no second term.

Imbens and Rosenbaum (2005) permute the instrument against y - b d. Studentising keeps that exact for a constant effect,
and makes it valid in large samples for an average one (Wu and Ding 2021; Aronow, Chang and Lopatto 2024).
"""

import math
from typing import NamedTuple

import numpy as np

from jaxiv.core.numerics.algebra import safe_reciprocal, safe_sqrt
from jaxiv.core.numerics.namespace import Array, Float, Int, namespace, rows_at, segment_sum


class Units(NamedTuple):
    """The units in the order of their strata. Those of weight zero come last, in a stratum of their own."""

    instrument: Float[Array, " units"]  # as it was assigned
    weight: Float[Array, " units"]
    totals: Float[Array, "units 2"]
    stratum: Int[Array, " units"]
    stratum_weight: Float[Array, " strata"]
    cluster: Int[Array, " units"] | None  # None if the units studentise the statistic
    stratum_leverage: Float[Array, " terms"]  # the second term of h, for each cluster or unit


class EffectScale(NamedTuple):
    """An effect of b on standardized totals is one of centre + unit b on the given ones."""

    centre: Float[Array, ""]
    unit: Float[Array, ""]  # zero if the treatment does not vary, or leaves nothing of the outcome


class Slopes(NamedTuple):
    """What the statistic needs of each assignment: a and V."""

    coef: Float[Array, "draws 2"]
    covariance: Float[Array, "draws 2 2"]


def tie_tolerance(dtype: np.dtype) -> float:
    """Return the relative difference within which two statistics are equal."""
    return max(1e-9, 256 * float(np.finfo(dtype).eps))


def standardized_totals(totals: Float[Array, "units 2"]) -> tuple[Float[Array, "units 2"], EffectScale]:
    """Make the totals orthonormal, so that c'Vc loses no digits to a large effect or to the columns' units."""
    xp = namespace(totals)
    outcome, treatment = totals.T
    treatment_length = safe_sqrt(xp.sum(treatment**2))
    treatment = treatment * safe_reciprocal(treatment_length)
    slope = xp.sum(outcome * treatment)
    left = outcome - slope * treatment
    length = safe_sqrt(xp.sum(left**2))
    length = xp.where(length > 64 * np.finfo(totals.dtype).eps * xp.abs(slope), length, 0)
    scale = EffectScale(slope * safe_reciprocal(treatment_length), length * safe_reciprocal(treatment_length))
    return xp.stack([left * safe_reciprocal(length), treatment], axis=1), scale


def arrange(
    instrument: Array, weight: Array, totals: Array, stratum: Array, strata: int, cluster: Array, clusters: int
) -> tuple[Units, Int[Array, " units"]]:
    """Sort the units by stratum, and return where each was. `cluster` may be None."""
    xp = namespace(weight, stratum)
    stratum = xp.where(weight > 0, stratum, strata).astype(np.int32)
    order = xp.argsort(stratum, stable=True)
    stratum = stratum[order]
    weight = weight[order]
    stratum_weight = segment_sum(weight, stratum, strata + 1)
    if cluster is None:
        leverage = weight * safe_reciprocal(stratum_weight)[stratum]
    else:
        cluster = cluster[order]
        leverage = xp.zeros(clusters, weight.dtype)
    return Units(instrument[order], weight, totals[order], stratum, stratum_weight, cluster, leverage), order


def slopes_of(units: Units, assignments: Float[Array, "units draws"]) -> Slopes:
    """Return a and V for each assignment. Both are zero for one that varies within no stratum."""
    xp = namespace(units.weight, assignments)
    precision = np.finfo(assignments.dtype)
    weight = units.weight[:, None]

    def by_cluster(values: Array) -> Array:
        return values if units.cluster is None else segment_sum(values, units.cluster, len(units.stratum_leverage))

    sums = segment_sum(weight * assignments, units.stratum, len(units.stratum_weight))
    means = sums * safe_reciprocal(units.stratum_weight)[:, None]
    deviations = assignments - rows_at(means, units.stratum)
    squares = by_cluster(weight * deviations**2)
    spread = squares.sum(axis=0)
    varies = spread > float(precision.eps) ** 1.5 * (sums * means).sum(axis=0)
    inverse = safe_reciprocal(xp.where(varies, spread, 0))[None, :]
    shares = squares * inverse
    room = 1 - shares - units.stratum_leverage[:, None]
    factors = safe_reciprocal(xp.where(room > tie_tolerance(assignments.dtype), room, 0))

    coef = []
    scores = []
    for totals in units.totals.T:
        parts = by_cluster(deviations * totals[:, None]) * inverse
        coef.append(parts.sum(axis=0))
        scores.append(parts - shares * coef[-1][None, :])
    outcome, both, treatment = ((factors * scores[i] * scores[j]).sum(axis=0) for i, j in ((0, 0), (0, 1), (1, 1)))
    return Slopes(xp.stack(coef, axis=1), xp.stack([outcome, both, both, treatment], axis=1).reshape(-1, 2, 2))


def log_assignments(instrument: np.ndarray, stratum: np.ndarray) -> float:
    """Return the logarithm of the number of distinct ways to permute the instrument within the strata."""
    values, codes = np.unique(instrument, return_inverse=True)
    alike = np.unique(stratum.astype(np.int64) * len(values) + codes, return_counts=True)[1]
    log_factorials = np.r_[0, np.log(np.arange(1, len(stratum) + 1)).cumsum()]
    return float(log_factorials[np.bincount(stratum)].sum() - log_factorials[alike].sum())


def numbered_assignments(units: Units, numbers: np.ndarray) -> Float[np.ndarray, "units draws"]:
    """Return the assignments at these places in a list of them all, on the host.

    A number has a digit for each stratum, which counts its arrangements in lexical order. Of the m arrangements of n
    values, m c / n begin with a value that occurs c times.
    """
    assignments = np.repeat(units.instrument[:, None], len(numbers), axis=1)
    changes = (units.instrument[1:] != units.instrument[:-1]) & (units.stratum[1:] == units.stratum[:-1])
    draws = np.arange(len(numbers))
    for stratum in np.unique(units.stratum[1:][changes]):
        start, stop = np.searchsorted(units.stratum, [stratum, stratum + 1])
        values, counts = np.unique(units.instrument[start:stop], return_counts=True)
        ways = math.prod(map(math.comb, counts.cumsum().tolist(), counts.tolist()))
        numbers, place = np.divmod(numbers, ways)
        left = np.repeat(counts[:, None], len(draws), axis=1)
        arrangements = np.full(len(draws), ways)
        for unit in range(start, stop):
            beginning_with = arrangements * left // (stop - unit)
            ends = beginning_with.cumsum(axis=0)
            chosen = (place >= ends).sum(axis=0)
            arrangements = beginning_with[chosen, draws]
            place = place - (ends[chosen, draws] - arrangements)
            left[chosen, draws] -= 1
            assignments[unit] = values[chosen]
    return assignments

"""Multipliers of the clusters' weights under which 2SFE averages their effects as one wishes (Theorem 2).

2SFE weights a cluster's LATE by its share of compliers times S_g, the sum of squares of the instrument within it.
Multiplying its rows' weights by M_g / S_g puts M_g in the place of S_g.
"""

from jaxiv.core.clusters.segments import Segments
from jaxiv.core.numerics.algebra import as_float, safe_reciprocal
from jaxiv.core.numerics.namespace import Array, Float, Int, namespace

TARGETS = ("compliers", "clusters")


def observed_spread(ones: Float[Array, " clusters"], zeros: Float[Array, " clusters"]) -> Float[Array, " clusters"]:
    """Return S_g = N_g p_g (1 - p_g), from the weights of the rows in which the instrument is 1 and 0."""
    return ones * zeros * safe_reciprocal(ones + zeros)


def expected_spread(probability: Array, weight: Array, squares: Array, sizes: Array) -> Float[Array, " clusters"]:
    """Return the mean of S_g if rows are assigned independently. `squares` sums the squares of the weights."""
    spread = probability * (1 - probability) * (weight - squares * safe_reciprocal(weight))
    return namespace(spread).where(sizes > 1, spread, 0)


def multipliers(weight: Array, spread: Array, target: str) -> Float[Array, " clusters"]:
    """Return M_g / S_g, or zero where S_g is. M_g is the cluster's weight for "compliers", and 1 for "clusters"."""
    return (weight if target == "compliers" else 1) * safe_reciprocal(spread)


def reweight_rows(
    segments: Segments, cluster: Int[Array, " rows"], instrument: Array, target: str, probability: Array = None
) -> Float[Array, " rows"]:
    """Return the rows' new weights: NaN where the instrument is not 0 or 1, or a probability is out of range."""
    xp = namespace(segments.row_weight)
    weights = segments.row_weight
    total = segments.accumulators.sum
    valid = (instrument == 0) | (instrument == 1)
    if probability is None:
        ones = total(xp.where(instrument == 1, weights, 0))
        zeros = total(xp.where(instrument == 0, weights, 0))
        spread = observed_spread(ones, zeros)
    else:
        chances = as_float(probability, weights) + xp.zeros_like(segments.weight)
        sizes = total(as_float(weights > 0, weights))
        spread = expected_spread(chances, segments.weight, total(weights**2), sizes)
        valid &= ((chances >= 0) & (chances <= 1))[cluster]
    reweighted = weights * multipliers(segments.weight, spread, target)[cluster]
    return xp.where(valid | (weights == 0), reweighted, xp.nan)

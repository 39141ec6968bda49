"""Replicates of a model whose effects cross the clusters, replicate from the fit's own residuals.

Let R hold the fit's residuals on the effects, and D the effects' columns once a grouping that is nested in the
clusters has been taken out, which no count of a cluster changes. With the counts c, the residuals are R - D a, where

    S a = B,    S = sum of c_g D_g' W D_g,    B = sum of c_g D_g' W R_g.

Both sides are linear in the counts, so a replicate adds up its own sparse system from shares that were made once. Its
cross-products are R' W R - B' a, whose error is the square of the error in a.

Where the grouping with most levels crosses the clusters too, it is best taken out under each replicate's own weights.
S is then not linear in the counts, and is applied by passes over the rows.
"""

from typing import NamedTuple

from jaxiv.core.absorption.effects import (
    MAX_ITERATIONS,
    Effect,
    EffectDesign,
    expand,
    look_up,
    orthogonal_slope,
    stacked_sums,
    stacked_totals,
    take_out,
    times,
    weighted_norm,
)
from jaxiv.core.absorption.projection import (
    Operator,
    SparseSystem,
    coarse_correction,
    conjugate_gradients,
    implicit_system,
    start_search,
)
from jaxiv.core.clusters.moments import Clusters, sum_clusters
from jaxiv.core.clusters.segments import group, group_rows
from jaxiv.core.numerics.algebra import diagonal, outer, safe_reciprocal
from jaxiv.core.numerics.namespace import Array, Bool, Float, Int, dot, segment_sum
from jaxiv.core.resampling.replicates import (
    Replicate,
    ResampleArrays,
    ResampleSpec,
    count_rows,
    from_clusters,
    from_gram,
)

_PRODUCT_TOLERANCE = 1e-9  # cross-products err by its square
_ROW_TOLERANCE = 1e-13  # the rows' residuals err by the tolerance itself
_DRIFT = 64  # how far the true residual may exceed the one that conjugate gradients keep
_LEAST_LEFT = 2.0**-8  # of a column's sum of squares


class ClusterShares(NamedTuple):
    """What clusters add to the rows of a table. Padding is zero."""

    cluster: Int[Array, " shares"]
    row: Int[Array, " shares"]
    values: Float[Array, "shares width"]

    def table(self, counts: Float[Array, " clusters"], rows: int) -> Float[Array, "rows width"]:
        return segment_sum(self.values * look_up(counts[:, None], self.cluster), self.row, rows)


class ResidualRows(NamedTuple):
    """R and the effects row by row, for the replicates that need each cluster's residuals."""

    values: Float[Array, "rows columns"]
    weights: Float[Array, " rows"]
    cluster: Int[Array, " rows"]
    nested: tuple[Effect, ...]
    others: tuple[Effect, ...]  # their codes number the unknowns


class LevelSystem(NamedTuple):
    """The clusters' shares in S and B, and the fit's own S, whose coarse correction serves every replicate."""

    entries: ClusterShares  # of the upper triangle of S, in a table whose first row stays zero
    sides: ClusterShares  # of B, and in a last column of the scale of each unknown
    layout: Int[Array, "width strips"]  # where each entry of the system's strips is in that table
    diagonal: Int[Array, " unknowns"]  # and each entry of its diagonal
    system: SparseSystem
    residuals: Clusters | ResidualRows


class EffectRows(NamedTuple):
    """R and the fit's design row by row, with the coarse correction of the fit's own S (see `SparseSystem`)."""

    values: Float[Array, "rows columns"]
    cluster: Int[Array, " rows"]
    design: EffectDesign  # with weights
    group: Int[Array, " unknowns"]
    coarse_inverse: Float[Array, "groups groups"]


def keeps_digits(left: Float[Array, "*batch columns"], squares: Array) -> Bool[Array, "*batch"]:
    """Tell whether what is left of these sums of squares is nearly as accurate as a plain refit would make it.

    It is not if a column vanishes in the replicate, or if the fit's effects were set by an outlier that it lacks.
    """
    return (left >= _LEAST_LEFT * squares).all(axis=-1)


def _search(multiply: Operator, precondition: Operator, right_side: Array, scale: Array, target: Array) -> Array:
    start = start_search(right_side, scale, target)
    end = conjugate_gradients(multiply, precondition, start, scale=scale, target=target, max_iterations=MAX_ITERATIONS)
    return end.solution


def _meets_target(left: Array, scale: Array, target: Array) -> Bool[Array, ""]:
    return (weighted_norm(left, safe_reciprocal(scale)) <= _DRIFT * target).all()


def _solve(levels: LevelSystem, counts: Array, target: Array) -> tuple[Array, Array, Array]:
    """Return the coefficients a, the cross-products that they explain, and whether they met the target."""
    sides = levels.sides.table(counts, len(levels.diagonal))
    entries = levels.entries.table(counts, levels.layout.size // 2 + len(levels.diagonal) + 1)
    right_side = sides[:, :-1]
    scale = sides[:, -1:]
    system = levels.system._replace(
        entry=entries[levels.layout], inverse_diagonal=safe_reciprocal(entries[levels.diagonal])
    )
    solution = _search(system.multiply, system.precondition, right_side, scale, target)
    left = right_side - system.multiply(solution)
    explained = dot(solution.T, right_side + left)  # once made symmetric, it has no error of the first order
    return solution, (explained + explained.T) / 2, _meets_target(left, scale, target)


def _from_levels(
    spec: ResampleSpec,
    arrays: ResampleArrays,
    levels: LevelSystem,
    sizes: Array,
    counts: Float[Array, " clusters"],
    *,
    se: bool,
) -> Replicate:
    """Standard errors need `ResidualRows`."""
    rows = levels.residuals
    if not isinstance(rows, ResidualRows):
        totals = sum_clusters(rows, counts)
        whole = totals.pooled + outer(totals.mean, totals.mean) * totals.weight
        _, explained, converged = _solve(levels, counts, _PRODUCT_TOLERANCE * diagonal(whole) ** 0.5)
        replicate = from_gram(spec, arrays, whole - explained, totals.weight, count_rows(sizes, counts))
        return replicate._replace(converged=converged & keeps_digits(diagonal(whole - explained), diagonal(whole)))

    size = weighted_norm(rows.values, (rows.weights * counts[rows.cluster])[:, None])
    solution, explained, converged = _solve(levels, counts, _ROW_TOLERANCE * size)
    values = rows.values
    for effect in rows.others:
        values = values - effect.spread(solution)
    values = take_out(values, rows.nested, rows.weights[:, None])
    clusters = group_rows(values, group(rows.weights, rows.cluster, len(counts)), rows.cluster)
    replicate = from_clusters(spec, arrays, clusters, sizes, counts, se=se)
    return replicate._replace(converged=converged & keeps_digits(size**2 - diagonal(explained), size**2))


def _reweighted(design: EffectDesign, weights: Float[Array, "rows 1"]) -> EffectDesign:
    def weighed(effect: Effect) -> Effect:
        return effect._replace(totals=effect.sums(times(weights, effect.values)))

    largest: list[Effect] = []
    for effect in design.largest:
        if effect.values is None:
            largest.append(weighed(effect))
        else:
            largest.append(orthogonal_slope(largest, effect.codes, len(effect.totals), effect.values, weights)[0])
    return EffectDesign(weights, tuple(largest), tuple(map(weighed, design.others)))


def _from_effect_rows(
    spec: ResampleSpec,
    arrays: ResampleArrays,
    rows: EffectRows,
    sizes: Array,
    counts: Float[Array, " clusters"],
    *,
    se: bool,
) -> Replicate:
    assert rows.design.weights is not None
    weights = rows.design.weights * counts[rows.cluster][:, None]
    design = _reweighted(rows.design, weights)
    size = weighted_norm(rows.values, weights)
    values = take_out(rows.values, design.largest, weights)
    converged: Array = True
    if design.others:
        system = implicit_system(design)
        scale = stacked_totals(design.others)
        reads_rows = se or not spec.choice.estimator_row.from_totals
        target = (_ROW_TOLERANCE if reads_rows else _PRODUCT_TOLERANCE) * size

        def precondition(residual: Array) -> Array:
            return system.precondition(residual) + coarse_correction(rows.group, rows.coarse_inverse, residual)

        solution = _search(system.multiply, precondition, stacked_sums(design.others, values * weights), scale, target)
        values = take_out(values - expand(design.others, solution), design.largest, weights)
        converged = _meets_target(stacked_sums(design.others, values * weights), scale, target)
    clusters = group_rows(values, group(rows.design.weights[:, 0], rows.cluster, len(counts)), rows.cluster)
    replicate = from_clusters(spec, arrays, clusters, sizes, counts, se=se)
    return replicate._replace(converged=converged & keeps_digits(weighted_norm(values, weights) ** 2, size**2))


def from_the_fit(
    spec: ResampleSpec,
    arrays: ResampleArrays,
    form: LevelSystem | EffectRows,
    sizes: Array,
    counts: Array,
    *,
    se: bool,
) -> Replicate:
    """Return the replicate with these counts of the clusters, from either form."""
    if isinstance(form, LevelSystem):
        return _from_levels(spec, arrays, form, sizes, counts, se=se)
    return _from_effect_rows(spec, arrays, form, sizes, counts, se=se)

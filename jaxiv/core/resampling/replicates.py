"""Fitting again with each cluster counted any number of times: a bootstrap draw, or a jackknife replicate.

Sums of the clusters' `additive_table` are the fast route. Reweighting the clusters themselves needs no table, and
also serves standard errors and the estimators that read each cluster. The two agree up to rounding.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxiv.core.choices import Choice
from jaxiv.core.clusters.layout import Layout
from jaxiv.core.clusters.moments import Clusters, Moments, Totals, pair_products, sum_clusters, unpack
from jaxiv.core.clusters.sample import ClusterSample
from jaxiv.core.estimators.procedures import Procedures
from jaxiv.core.estimators.scores import sandwich
from jaxiv.core.estimators.two_stage import Fitted, fit
from jaxiv.core.numerics.algebra import (
    as_float,
    batched,
    diagonal,
    outer,
    rank_tolerance,
    safe_reciprocal,
    safe_sqrt,
)
from jaxiv.core.numerics.namespace import (
    Array,
    Bool,
    Float,
    Int,
    dot,
    in_batches,
    namespace,
    set_at,
    stop_gradient,
    take,
    tree_map,
    widened,
)
from jaxiv.core.numerics.padding import round_down
from jaxiv.errors import JaxivError

_TABLE_ALLOWANCE = 1 << 25  # numbers; a table this small is worth making whatever it is made from
_SOLVED_AT_ONCE = 1 << 17  # entries of cross-product matrices; the solver holds about ten arrays of that size


class ResampleSpec(NamedTuple):
    """The static part of a sample's replicates, which is compiled into them."""

    layout: Layout
    procedures: Procedures
    choice: Choice

    @property
    def counts_rows(self) -> bool:
        """Whether the estimator needs the numbers of rows and of clusters in a resample."""
        return bool(self.choice.fuller) or not self.choice.estimator_row.from_totals

    @property
    def solves_at_once(self) -> int:
        """The number of replicates to solve side by side on a CPU: a power of two. An accelerator widens it."""
        return round_down(_SOLVED_AT_ONCE // (len(self.procedures) * self.layout.columns**2))


class ResampleArrays(NamedTuple):
    """The arrays that the replicates of a sample have in common."""

    contrasts: Float[Array, "terms coefficients"]  # takes the solver's coefficients to those that are wanted
    kept: Bool[Array, "procedures columns"]  # the columns that the whole sample supports
    origin: Float[Array, " columns"]
    rounding_ss: Float[Array, " columns"]
    spread: Float[Array, " columns"]  # each column's standard deviation in the whole sample
    levels: Float[Array, ""]  # absorbed levels for each cluster, on average


class Replicate(NamedTuple):
    """The estimates from a resample. NaN marks a term that its clusters do not identify."""

    coef: Float[Array, "*batch procedures terms"]
    se: Float[Array, "*batch procedures terms"] | None  # the plain sandwich
    status: Int[Array, "*batch procedures"]
    converged: Bool[Array, "*batch"]  # if not, the numbers are in doubt and a more careful route must replace them


class AdditiveTable(NamedTuple):
    """The clusters' `additive_table`, padded with rows of zeros."""

    rows: Float[Array, "slots width"]
    centre: Float[Array, " columns"]


def problem_of(sample: ClusterSample, fitted: Fitted, contrasts: Array) -> ResampleArrays:
    spread = stop_gradient(safe_sqrt(diagonal(sample.totals.pooled) * safe_reciprocal(sample.totals.weight)))
    levels = as_float(sample.absorbed_levels, spread) * safe_reciprocal(as_float(sample.nclusters, spread))
    return ResampleArrays(contrasts, fitted.factor.kept, sample.origin, sample.rounding_ss, spread, levels)


def table_width(columns: int) -> int:
    return 1 + columns + columns * (columns + 1)


def is_table_affordable(clusters: int, columns: int, held: int) -> bool:
    """Tell whether the additive table is small, or in proportion to the `held` numbers that it would be made from."""
    return clusters * table_width(columns) <= max(_TABLE_ALLOWANCE, 2 * held)


def additive_table(
    moments: Moments, centre: Float[Array, " columns"], sizes: Array = None
) -> Float[Array, "clusters width"]:
    """Return each cluster's weight, and its sums and products about `centre`, which add up across clusters.

    With `sizes`, two last columns count the rows and the clusters.
    """
    offset = moments.mean - centre[None, :]
    weight = moments.weight[:, None]
    parts = [weight, offset * weight, pair_products(offset) * weight, moments.within]
    if sizes is not None:
        parts += [as_float(sizes[:, None], weight), as_float(sizes[:, None] > 0, weight)]
    return namespace(*parts).concatenate(parts, axis=1)


def _undetermined(
    spec: ResampleSpec, arrays: ResampleArrays, fitted: Fitted, centre: Array
) -> Bool[Array, "*batch terms"]:
    """Find the terms that can be moved without changing the fit, since a covariate vanished or became collinear."""
    xp = namespace(fitted.coef)
    layout = spec.layout
    rank = fitted.influence.ndim
    lost = batched(arrays.kept & layout.mask(layout.x)[None, :], rank - 1) & ~fitted.factor.kept
    if xp is np and not lost.any():
        return np.zeros((1,) * (rank - 1), bool)
    null = xp.where(lost[..., None, :], fitted.factor.remainders, 0)
    shifts = xp.concatenate([null[..., layout.regressors, :], -dot(centre[..., None, None, :], null)], axis=-2)
    coefficient_units = xp.pad(safe_reciprocal(arrays.spread)[layout.regressors], (0, 1), constant_values=1)
    units = dot(abs(arrays.contrasts), coefficient_units)
    noticeable = rank_tolerance(null.dtype) ** 0.5 * outer(units, arrays.spread)
    return (abs(dot(batched(arrays.contrasts, rank), shifts)) > batched(noticeable, rank)).any(axis=-1)


def _replicate(
    spec: ResampleSpec,
    arrays: ResampleArrays,
    totals: Totals,
    counted: tuple[Array, Array],
    *,
    se: bool,
    rough: bool = False,
    **sample_fields: Array,
) -> Replicate:
    xp = namespace(*totals)
    nobs, nclusters = counted
    sample = ClusterSample(
        layout=spec.layout,
        totals=totals,
        origin=arrays.origin,
        rounding_ss=arrays.rounding_ss,
        nobs=nobs,
        nclusters=nclusters,
        absorbed_levels=arrays.levels * nclusters,
        classical=spec.choice.variance.classical,
        **sample_fields,
    )
    fitted = fit(sample, spec.procedures, spec.choice)
    centre = batched(arrays.origin, totals.mean.ndim) + totals.mean
    known = (fitted.status == 0)[..., None] & ~_undetermined(spec, arrays, fitted, centre)
    coef = dot(fitted.coef, batched(arrays.contrasts.T, fitted.coef.ndim))
    errors = None
    if se:
        variance = diagonal(sandwich(sample, spec.procedures, spec.choice, fitted, arrays.contrasts)[0])
        errors = xp.where(known, safe_sqrt(variance), np.nan)
    converged = xp.ones(totals.weight.shape, bool)
    if rough:
        alike = (fitted.factor.kept == batched(arrays.kept, fitted.factor.kept.ndim)).all(axis=-1)
        converged = (alike & (fitted.status == 0) & xp.isfinite(coef).all(axis=-1)).all(axis=-1)
    return Replicate(xp.where(known, coef, np.nan), errors, fitted.status, converged)


def from_gram(
    spec: ResampleSpec,
    arrays: ResampleArrays,
    gram: Float[Array, "*batch columns columns"],
    weight: Array,
    counted: tuple[Array, Array],
) -> Replicate:
    """Return the replicates with these cross-products of residuals on effects, and so many rows and clusters.

    The effects span the constant, and the clusters too if a procedure has cluster effects.
    """
    totals = Totals(weight, namespace(gram).zeros_like(gram[..., 0]), gram, gram)
    return _replicate(spec, arrays, totals, counted, se=False)


def from_sums(
    spec: ResampleSpec,
    arrays: ResampleArrays,
    sums: Float[Array, "*batch width"],
    centre: Float[Array, " columns"],
    *,
    rough: bool = False,
) -> Replicate:
    """Return the replicates whose clusters' rows of the additive table add up to `sums`.

    `rough` sums have too few digits to decide on a rank. A replicate that loses any is then left in doubt.
    """
    columns = spec.layout.columns
    pairs = columns * (columns + 1) // 2
    edges = np.cumsum([1, columns, pairs, pairs]).tolist()
    weight, first, second, within, counts = namespace(sums).split(sums, edges, axis=-1)
    offset = first * safe_reciprocal(weight)
    shift = outer(first, offset)
    mean = batched(centre, offset.ndim) + offset
    pooled = unpack(second + within, columns) - shift
    totals = Totals(weight[..., 0], mean, pooled, unpack(within, columns))
    counted = (counts[..., 0], counts[..., 1]) if spec.counts_rows else (totals.weight, totals.weight)
    cancellation_ss = stop_gradient(rank_tolerance(sums.dtype) * diagonal(shift))
    return _replicate(spec, arrays, totals, counted, se=False, rough=rough, cancellation_ss=cancellation_ss)


def count_rows(sizes: Array, counts: Float[Array, " clusters"]) -> tuple[Array, Array]:
    """Return the numbers of rows and of clusters in a resample."""
    return dot(counts, as_float(sizes, counts)), dot(counts, as_float(sizes > 0, counts))


def from_clusters(
    spec: ResampleSpec,
    arrays: ResampleArrays,
    clusters: Clusters,
    sizes: Array,
    counts: Float[Array, " clusters"],
    *,
    se: bool,
) -> Replicate:
    """Return the replicate in which each cluster, with `sizes` rows, stands for `counts` separate clusters."""
    totals = sum_clusters(clusters, counts)
    cancellation_ss = stop_gradient((rank_tolerance(counts.dtype) * totals.mean) ** 2 * totals.weight)
    return _replicate(
        spec,
        arrays,
        totals,
        count_rows(sizes, counts),
        se=se,
        cancellation_ss=cancellation_ss,
        blocks=(clusters,),
        counts=counts,
    )


def sums_of_others(rows: Float[Array, "clusters width"]) -> Float[Array, "clusters width"]:
    """Return for each row the sum of the other rows. Nothing is subtracted, so a dominant cluster leaves no trace."""
    xp = namespace(rows)
    zeros = xp.zeros_like(rows[:1])
    sums = xp.cumsum(xp.concatenate([zeros, rows[:-1]]), axis=0)
    sums += xp.cumsum(xp.concatenate([zeros, rows[:0:-1]]), axis=0)[::-1]
    return sums


def leave_one_out(sample: ClusterSample, spec: ResampleSpec, arrays: ResampleArrays) -> Replicate:
    """Return the replicate without each cluster of a sample of one block, with the clusters as the leading axis."""
    (clusters,) = sample.blocks
    centre = stop_gradient(sample.totals.mean)
    table = additive_table(clusters.as_moments(), centre, sample.sizes if spec.counts_rows else None)
    size = widened(spec.solves_at_once, table)
    return in_batches(lambda sums: from_sums(spec, arrays, sums, centre), sums_of_others(table), size)


def redo_unconverged(replicates: Replicate, redo: Callable[[np.ndarray], Replicate]) -> Replicate:
    """Replace the replicates that a fast route left in doubt. `redo` makes those with the given indices carefully.

    If Ctrl-C stops it, the replicates before the first that is still in doubt are kept.
    """
    unconverged = np.flatnonzero(~replicates.converged)
    if not len(unconverged):
        return replicates
    try:
        careful = redo(unconverged)
    except KeyboardInterrupt:
        if unconverged[0] == 0:
            raise
        return take(replicates, slice(unconverged[0]))
    if not careful.converged.all():
        raise JaxivError(
            "Absorbing the fixed effects did not converge on a resample of the clusters. Their levels are too weakly "
            "linked: use fewer or coarser effects."
        )
    done, left = np.split(unconverged, [len(careful.coef)])
    replicates = tree_map(lambda old, new: set_at(old.copy(), done, new), replicates, careful)
    return take(replicates, slice(left[0])) if len(left) else replicates

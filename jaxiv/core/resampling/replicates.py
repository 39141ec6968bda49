"""Fitting again with each cluster counted any number of times: a bootstrap draw, or a jackknife replicate.

Sums of the clusters' `additive_table` are the fast route. Reweighting the clusters themselves needs no table, and
also serves standard errors and the estimators that read each cluster. The two agree up to rounding.

The additive table may be held in float32, for devices that multiply it much faster than float64.
Only each cluster's departure from a typical cluster is rounded. The bulk of every sum, which is the typical row times
the number of clusters drawn, keeps all its digits.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxiv.core.absorption.effects import power_of_two
from jaxiv.core.choices import Choice
from jaxiv.core.clusters.moments import Clusters, Moments, Totals, pair_products, sum_clusters, unpack
from jaxiv.core.clusters.sample import ClusterSample, Layout
from jaxiv.core.estimators.scores import sandwich
from jaxiv.core.estimators.two_stage import Fitted, Procedures, fit
from jaxiv.core.numerics.algebra import as_float, batched, diagonal, outer, rank_tolerance, safe_reciprocal, safe_sqrt
from jaxiv.core.numerics.namespace import Array, Bool, Float, Int, dot, in_batches, namespace, stop_gradient, widened

_TABLE_ALLOWANCE = 1 << 25  # numbers; a table this small is worth making whatever it is made from
_SOLVED_AT_ONCE = 1 << 17  # entries of cross-product matrices; the solver holds about ten arrays of that size

_PROBE = 1001  # clusters that are looked at to find a typical one
_BLUR = 1e-4  # of a column's sum of squares; what is left of it below this has too few digits in float32


class ResampleSpec(NamedTuple):
    """What is compiled into the replicates of a sample."""

    layout: Layout
    procedures: Procedures
    choice: Choice

    @property
    def counts_rows(self) -> bool:
        return bool(self.choice.fuller) or not self.choice.estimator_row.from_totals

    @property
    def solves_at_once(self) -> int:
        """How many replicates to solve side by side on a CPU: a power of two. An accelerator widens it."""
        return 1 << max(_SOLVED_AT_ONCE // (len(self.procedures) * self.layout.columns**2), 1).bit_length() - 1


class ResampleArrays(NamedTuple):
    """The arrays that the replicates of a sample have in common."""

    contrasts: Float[Array, "terms coefficients"]  # takes the solver's coefficients to those that are wanted
    kept: Bool[Array, "procedures columns"]  # the columns that the whole sample supports
    origin: Float[Array, " columns"]
    rounding_ss: Float[Array, " columns"]
    spread: Float[Array, " columns"]  # each column's standard deviation in the whole sample
    levels: Float[Array, ""]  # absorbed levels for each cluster, on average


class Replicate(NamedTuple):
    """NaN marks a term that these clusters do not identify."""

    coef: Float[Array, "*batch procedures terms"]
    se: Float[Array, "*batch procedures terms"] | None  # the plain sandwich
    status: Int[Array, "*batch procedures"]
    converged: Bool[Array, "*batch"]  # if not, the numbers are in doubt and a more careful route must replace them


class AdditiveTable(NamedTuple):
    rows: Float[Array, "slots width"]
    centre: Float[Array, " columns"]


def problem_of(sample: ClusterSample, fitted: Fitted, contrasts: Array) -> ResampleArrays:
    spread = stop_gradient(safe_sqrt(diagonal(sample.totals.pooled) * safe_reciprocal(sample.totals.weight)))
    levels = as_float(sample.absorbed_levels, spread) * safe_reciprocal(as_float(sample.nclusters, spread))
    return ResampleArrays(contrasts, fitted.factor.kept, sample.origin, sample.rounding_ss, spread, levels)


def table_width(columns: int) -> int:
    return 1 + columns + columns * (columns + 1)


def is_table_affordable(clusters: int, columns: int, held: int) -> bool:
    """Whether the additive table is small, or in proportion to the `held` numbers that it would be made from."""
    return clusters * table_width(columns) <= max(_TABLE_ALLOWANCE, 2 * held)


def additive_table(
    moments: Moments, centre: Float[Array, " columns"], sizes: Array = None
) -> Float[Array, "clusters width"]:
    """Each cluster's weight, and its sums and products about `centre`, in a form that adds up across clusters.

    With `sizes`, two last columns count the rows and the clusters.
    """
    offset = moments.mean - centre[None, :]
    weight = moments.weight[:, None]
    parts = [weight, offset * weight, pair_products(offset) * weight, moments.within]
    parts += [] if sizes is None else [as_float(count[:, None], weight) for count in (sizes, sizes > 0)]
    return namespace(*parts).concatenate(parts, axis=1)


def _undetermined(
    task: ResampleSpec, problem: ResampleArrays, fitted: Fitted, centre: Array
) -> Bool[Array, "*batch terms"]:
    """The terms that can be moved without changing the fit, since a covariate vanished or became collinear."""
    xp = namespace(fitted.coef)
    layout = task.layout
    rank = fitted.influence.ndim
    lost = batched(problem.kept & layout.mask(layout.x)[None, :], rank - 1) & ~fitted.factor.kept
    null = xp.where(lost[..., None, :], fitted.factor.remainders, 0)
    shifts = xp.concatenate([null[..., layout.regressors, :], -dot(centre[..., None, None, :], null)], axis=-2)
    units = dot(
        abs(problem.contrasts), xp.pad(safe_reciprocal(problem.spread)[layout.regressors], (0, 1), constant_values=1)
    )
    noticeable = rank_tolerance(null.dtype) ** 0.5 * outer(units, problem.spread)
    return (abs(dot(batched(problem.contrasts, rank), shifts)) > batched(noticeable, rank)).any(axis=-1)


def _replicate(
    task: ResampleSpec,
    problem: ResampleArrays,
    totals: Totals,
    counted: tuple[Array, Array],
    *,
    se: bool,
    rough: bool = False,
    **more: Array,
) -> Replicate:
    xp = namespace(*totals)
    nobs, nclusters = counted
    sample = ClusterSample(
        layout=task.layout,
        totals=totals,
        origin=problem.origin,
        rounding_ss=problem.rounding_ss,
        nobs=nobs,
        nclusters=nclusters,
        absorbed_levels=problem.levels * nclusters,
        classical=task.choice.variance.classical,
        **more,
    )
    fitted = fit(sample, task.procedures, task.choice)
    centre = batched(problem.origin, totals.mean.ndim) + totals.mean
    known = (fitted.status == 0)[..., None] & ~_undetermined(task, problem, fitted, centre)
    coef = dot(fitted.coef, batched(problem.contrasts.T, fitted.coef.ndim))
    errors = None
    if se:
        variance = diagonal(sandwich(sample, task.procedures, task.choice, fitted, problem.contrasts)[0])
        errors = xp.where(known, safe_sqrt(variance), np.nan)
    settled = xp.ones(totals.weight.shape, bool)
    if rough:
        alike = (fitted.factor.kept == batched(problem.kept, fitted.factor.kept.ndim)).all(axis=-1)
        settled = (alike & (fitted.status == 0) & xp.isfinite(coef).all(axis=-1)).all(axis=-1)
    return Replicate(xp.where(known, coef, np.nan), errors, fitted.status, settled)


def from_gram(
    task: ResampleSpec,
    problem: ResampleArrays,
    gram: Float[Array, "*batch columns columns"],
    weight: Array,
    counted: tuple[Array, Array],
) -> Replicate:
    """The replicates with these cross-products of residuals on effects, and so many rows and clusters.

    The effects span the constant, and the clusters too if a procedure has cluster effects.
    """
    totals = Totals(weight, namespace(gram).zeros_like(gram[..., 0]), gram, gram)
    return _replicate(task, problem, totals, counted, se=False)


def from_sums(
    task: ResampleSpec,
    problem: ResampleArrays,
    sums: Float[Array, "*batch width"],
    centre: Float[Array, " columns"],
    *,
    rough: bool = False,
) -> Replicate:
    """The replicates whose clusters' rows of the additive table add up to `sums`.

    `rough` sums have too few digits to decide on a rank. A replicate that loses any is then left in doubt.
    """
    columns = task.layout.columns
    edges = np.cumsum([1, columns, *[columns * (columns + 1) // 2] * 2]).tolist()
    weight, first, second, within, counts = namespace(sums).split(sums, edges, axis=-1)
    offset = first * safe_reciprocal(weight)
    shift = outer(first, offset)
    mean = batched(centre, offset.ndim) + offset
    pooled = unpack(second + within, columns) - shift
    totals = Totals(weight[..., 0], mean, pooled, unpack(within, columns))
    counted = (counts[..., 0], counts[..., 1]) if task.counts_rows else (totals.weight, totals.weight)
    cancellation_ss = stop_gradient(rank_tolerance(sums.dtype) * diagonal(shift))
    return _replicate(task, problem, totals, counted, se=False, rough=rough, cancellation_ss=cancellation_ss)


def count_rows(sizes: Array, counts: Float[Array, " clusters"]) -> tuple[Array, Array]:
    """The rows and the clusters of a resample."""
    return dot(counts, as_float(sizes, counts)), dot(counts, as_float(sizes > 0, counts))


def from_clusters(
    task: ResampleSpec,
    problem: ResampleArrays,
    clusters: Clusters,
    sizes: Array,
    counts: Float[Array, " clusters"],
    *,
    se: bool,
) -> Replicate:
    """The replicate in which each cluster, with `sizes` rows, stands for `counts` separate clusters."""
    totals = sum_clusters(clusters, counts)
    cancellation_ss = stop_gradient((rank_tolerance(counts.dtype) * totals.mean) ** 2 * totals.weight)
    return _replicate(
        task,
        problem,
        totals,
        count_rows(sizes, counts),
        se=se,
        cancellation_ss=cancellation_ss,
        blocks=(clusters,),
        counts=counts,
    )


def others(rows: Float[Array, "clusters width"]) -> Float[Array, "clusters width"]:
    """For each row, the sum of the other rows. Nothing is subtracted, so a dominant cluster leaves no trace."""
    xp = namespace(rows)
    before = xp.cumsum(rows[:-1], axis=0)
    after = xp.cumsum(rows[:0:-1], axis=0)[::-1]
    return xp.pad(before, [(1, 0), (0, 0)]) + xp.pad(after, [(0, 1), (0, 0)])


@functools.singledispatch
def leave_one_out(sample: ClusterSample, task: ResampleSpec, problem: ResampleArrays) -> Replicate:
    """With the clusters as the leading axis. A table's samples register a way that works piece by piece."""
    (clusters,) = sample.blocks
    centre = stop_gradient(sample.totals.mean)
    table = additive_table(clusters.as_moments(), centre, sample.sizes if task.counts_rows else None)
    size = widened(task.solves_at_once, table)
    return in_batches(lambda sums: from_sums(task, problem, sums, centre), others(table), size)


class RoundedTable(NamedTuple):
    rows: Float[Array, "slots wider"]  # (row - typical) / unit, and then a 1 that counts the clusters
    typical: Float[Array, " width"]
    unit: Float[Array, " width"]  # keeps the entries within the range of float32
    centre: Float[Array, " columns"]

    def restored(self, sums: Float[Array, "draws wider"]) -> Float[Array, "draws width"]:
        """From sums of these rows to sums of the table's."""
        return sums[:, :-1] * self.unit[None, :] + sums[:, -1:] * self.typical[None, :]


def rounded(table: AdditiveTable, *, clusters: int) -> RoundedTable:
    """Of a table whose leading rows are these clusters. The median leaves a column that is mostly zero as it is."""
    xp = namespace(table.rows)
    probe = table.rows[: clusters : clusters // _PROBE + 1]
    typical = xp.sort(probe, axis=0)[len(probe) // 2]
    unit = power_of_two(xp.maximum(table.rows.max(axis=0), -table.rows.min(axis=0)))
    rows = ((table.rows - typical[None, :]) * (1 / unit)[None, :]).astype(np.float32)
    return RoundedTable(xp.pad(rows, [(0, 0), (0, 1)], constant_values=1), typical, unit, table.centre)


def blurred(problem: ResampleArrays, weight: Array) -> ResampleArrays:
    """The problem in which variation that float32 cannot resolve counts as none, for resamples of about this weight."""
    return problem._replace(rounding_ss=problem.rounding_ss + _BLUR * weight * problem.spread**2)

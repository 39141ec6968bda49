"""Draws of the pairs cluster bootstrap, in memory that is bounded.

Effects that cross the clusters have to be absorbed again from the rows in each replicate.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import jax
from jaxtyping import Int, PRNGKeyArray

from jaxiv.core.absorption.derivatives import absorb
from jaxiv.core.clusters.moments import Clusters, group_rows
from jaxiv.core.clusters.segments import group
from jaxiv.core.numerics.device import widening
from jaxiv.core.numerics.namespace import Array, Float, in_batches, stack
from jaxiv.core.resampling.levels import EffectRows, LevelSystem, from_the_fit
from jaxiv.core.resampling.replicates import (
    AdditiveTable,
    Replicate,
    ResampleArrays,
    ResampleSpec,
    RoundedTable,
    from_clusters,
    from_sums,
)
from jaxiv.core.resampling.weights import cluster_weights, resampled_sums

_REWEIGHTED_AT_ONCE = 1 << 20  # entries of the clusters' arrays, over the draws of a batch
_SUMMED_AT_ONCE = 1 << 23  # entries of the draws' sums

Table = AdditiveTable | RoundedTable


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CrossedRows:
    values: Array  # (rows, columns)
    weights: Array
    cluster: Array
    codes: tuple[Array, ...]  # of each grouping
    variables: tuple[Array, ...]  # of each varying slope
    effects: int = field(metadata={"static": True})
    terms: tuple[int, ...] = field(metadata={"static": True})  # the grouping of each effect, and then of each slope
    levels: tuple[int, ...] = field(metadata={"static": True})  # of each term


def from_rows(
    task: ResampleSpec,
    problem: ResampleArrays,
    rows: CrossedRows,
    sizes: Array,
    counts: Float[Array, " clusters"],
    *,
    se: bool,
) -> Replicate:
    """`from_clusters`, after absorbing the effects under these counts."""
    codes = [rows.codes[at] for at in rows.terms]
    weights = rows.weights * counts[rows.cluster]
    slopes = list(zip(codes[rows.effects :], rows.variables, strict=True))
    absorbed = absorb(rows.values, tuple(codes[: rows.effects]), levels=rows.levels, weights=weights, slopes=slopes)
    clusters = group_rows(absorbed.values, group(rows.weights, rows.cluster, len(counts)), rows.cluster)
    return from_clusters(task, problem, clusters, sizes, counts, se=se)._replace(converged=absorbed.converged)


ResampleData = Table | Clusters | LevelSystem | EffectRows | CrossedRows  # the forms in which clusters can be drawn

_REFITS: dict[type, Callable[..., Replicate]] = {
    LevelSystem: from_the_fit,
    EffectRows: from_the_fit,
    CrossedRows: from_rows,
}


def reweighted(
    task: ResampleSpec,
    problem: ResampleArrays,
    population: ResampleData,
    sizes: Array,
    counts_of: Callable[[Array], Array],
    indices: Int[Array, " replicates"],
    *,
    se: bool,
) -> Replicate:
    """The replicates with these indices, as many at once as suit the device. `counts_of` gives a batch its counts."""
    refit = partial(_REFITS.get(type(population), from_clusters), task, problem, population, sizes, se=se)

    def some(chunk: Array) -> Replicate:
        counts = counts_of(chunk)
        # An axis of length one would still turn every lookup and sum by level into its slower, batched form.
        return jax.vmap(refit)(counts) if len(chunk) > 1 else stack([refit(counts[0])])

    held = sum(leaf.size for leaf in jax.tree.leaves(population))
    most = min(task.solves_at_once * widening(), _REWEIGHTED_AT_ONCE * widening() // held)
    return in_batches(some, indices, max(most, 1))


def draw(
    task: ResampleSpec,
    problem: ResampleArrays,
    population: ResampleData,
    sizes: Array,
    key: PRNGKeyArray,
    indices: Int[Array, " draws"],
    count: Int[Array, ""],
    *,
    scheme: str,
    se: bool = False,
) -> Replicate:
    """The draws with these indices, of the `count` clusters in the leading slots. `sizes` has each slot's rows."""
    dtype = problem.origin.dtype
    if not isinstance(population, Table):
        counts_of = partial(cluster_weights, key, num_clusters=count, slots=len(sizes), scheme=scheme, dtype=dtype)
        return reweighted(task, problem, population, sizes, counts_of, indices, se=se)

    def summed(chunk: Array) -> Replicate:
        sums = resampled_sums(key, chunk, population.rows, count, scheme=scheme, dtype=population.centre.dtype)
        if isinstance(population, RoundedTable):
            sums = population.restored(sums)
        solve = partial(from_sums, task, problem, centre=population.centre, rough=isinstance(population, RoundedTable))
        return in_batches(solve, sums, task.solves_at_once * widening())

    return in_batches(summed, indices, max(_SUMMED_AT_ONCE // population.rows.shape[1], 1))

"""Draws of the pairs cluster bootstrap, in memory that is bounded.

The clusters come in one of the forms of `ResampleData`. A table is multiplied by the draws' weights, and any other form
is refitted under each draw's counts.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int, PRNGKeyArray

from jaxiv.core.absorption.derivatives import absorb
from jaxiv.core.clusters.moments import Clusters
from jaxiv.core.clusters.segments import group, group_rows
from jaxiv.core.numerics.algebra import power_of_two
from jaxiv.core.numerics.device import widening
from jaxiv.core.numerics.namespace import Array, Float, in_batches, stack
from jaxiv.core.resampling.levels import EffectRows, LevelSystem, from_the_fit
from jaxiv.core.resampling.replicates import (
    AdditiveTable,
    Replicate,
    ResampleArrays,
    ResampleSpec,
    from_clusters,
    from_sums,
)
from jaxiv.core.resampling.weights import cluster_weights, resampled_sums

_REWEIGHTED_AT_ONCE = 1 << 20  # entries of the clusters' arrays, over the draws of a batch
_SUMMED_AT_ONCE = 1 << 23  # entries of the draws' sums

_PROBE = 1001  # clusters that are looked at to find a typical one
_BLUR = 1e-4  # of a column's sum of squares; what is left of it below this has too few digits in float32


class RoundedTable(NamedTuple):
    """An additive table in float32, for devices that multiply that much faster than float64.

    Only each cluster's departure from a typical cluster is rounded. The bulk of every sum, which is the typical row
    times the number of clusters drawn, keeps all its digits.
    """

    rows: Float[Array, "slots wider"]  # (row - typical) / unit, and then a 1 that counts the clusters
    typical: Float[Array, " width"]
    unit: Float[Array, " width"]  # keeps the entries within the range of float32
    centre: Float[Array, " columns"]

    def restored(self, sums: Float[Array, "draws wider"]) -> Float[Array, "draws width"]:
        """Turn sums of these rows into sums of the additive table's."""
        return sums[:, :-1] * self.unit[None, :] + sums[:, -1:] * self.typical[None, :]


def rounded(table: AdditiveTable, *, clusters: int) -> RoundedTable:
    """Round a table whose leading rows are these clusters. The median leaves a column of mostly zeros as it is."""
    probe = table.rows[: clusters : clusters // _PROBE + 1]
    typical = jnp.sort(probe, axis=0)[len(probe) // 2]
    unit = power_of_two(jnp.maximum(table.rows.max(axis=0), -table.rows.min(axis=0)))
    rows = ((table.rows - typical[None, :]) * (1 / unit)[None, :]).astype(np.float32)
    return RoundedTable(jnp.pad(rows, [(0, 0), (0, 1)], constant_values=1), typical, unit, table.centre)


def blurred(arrays: ResampleArrays, weight: Array) -> ResampleArrays:
    """Count variation that float32 cannot resolve as none, in resamples of about this weight."""
    return arrays._replace(rounding_ss=arrays.rounding_ss + _BLUR * weight * arrays.spread**2)


Table = AdditiveTable | RoundedTable


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CrossedRows:
    """The rows before any effect was absorbed: the slowest form, and one that loses no digits."""

    values: Array  # (rows, columns)
    weights: Array
    cluster: Array
    codes: tuple[Array, ...]  # of each grouping
    variables: tuple[Array, ...]  # of each varying slope
    effects: int = field(metadata={"static": True})
    terms: tuple[int, ...] = field(metadata={"static": True})  # the grouping of each effect, and then of each slope
    levels: tuple[int, ...] = field(metadata={"static": True})  # of each term


def from_rows(
    spec: ResampleSpec,
    arrays: ResampleArrays,
    rows: CrossedRows,
    sizes: Array,
    counts: Float[Array, " clusters"],
    *,
    se: bool,
) -> Replicate:
    """Absorb the effects under these counts, and return the replicate."""
    codes = [rows.codes[at] for at in rows.terms]
    weights = rows.weights * counts[rows.cluster]
    slopes = list(zip(codes[rows.effects :], rows.variables, strict=True))
    absorbed = absorb(rows.values, tuple(codes[: rows.effects]), levels=rows.levels, weights=weights, slopes=slopes)
    clusters = group_rows(absorbed.values, group(rows.weights, rows.cluster, len(counts)), rows.cluster)
    return from_clusters(spec, arrays, clusters, sizes, counts, se=se)._replace(converged=absorbed.converged)


ResampleData = Table | Clusters | LevelSystem | EffectRows | CrossedRows  # the forms in which clusters can be drawn

_REFITS: dict[type, Callable[..., Replicate]] = {
    LevelSystem: from_the_fit,
    EffectRows: from_the_fit,
    CrossedRows: from_rows,
}


def reweighted(
    spec: ResampleSpec,
    arrays: ResampleArrays,
    data: ResampleData,
    sizes: Array,
    counts_of: Callable[[Array], Array],
    indices: Int[Array, " replicates"],
    *,
    se: bool,
) -> Replicate:
    """Make the replicates with these indices, as many at once as suit the device. `counts_of` gives their counts."""
    refit = partial(_REFITS.get(type(data), from_clusters), spec, arrays, data, sizes, se=se)

    def refit_batch(chunk: Array) -> Replicate:
        counts = counts_of(chunk)
        # An axis of length one would still turn every lookup and sum by level into its slower, batched form.
        return jax.vmap(refit)(counts) if len(chunk) > 1 else stack([refit(counts[0])])

    held = sum(leaf.size for leaf in jax.tree.leaves(data))
    most = min(spec.solves_at_once * widening(), _REWEIGHTED_AT_ONCE * widening() // held)
    return in_batches(refit_batch, indices, max(most, 1))


def draw(
    spec: ResampleSpec,
    arrays: ResampleArrays,
    data: ResampleData,
    sizes: Array,
    key: PRNGKeyArray,
    indices: Int[Array, " draws"],
    count: Int[Array, ""],
    *,
    scheme: str,
    se: bool = False,
) -> Replicate:
    """Make the draws with these indices from the `count` clusters in the leading slots, which have `sizes` rows."""
    dtype = arrays.origin.dtype
    if not isinstance(data, Table):
        counts_of = partial(cluster_weights, key, num_clusters=count, slots=len(sizes), scheme=scheme, dtype=dtype)
        return reweighted(spec, arrays, data, sizes, counts_of, indices, se=se)

    def solve_batch(chunk: Array) -> Replicate:
        sums = resampled_sums(key, chunk, data.rows, count, scheme=scheme, dtype=data.centre.dtype)
        if isinstance(data, RoundedTable):
            sums = data.restored(sums)
        solve = partial(from_sums, spec, arrays, centre=data.centre, rough=isinstance(data, RoundedTable))
        return in_batches(solve, sums, spec.solves_at_once * widening())

    return in_batches(solve_batch, indices, max(_SUMMED_AT_ONCE // data.rows.shape[1], 1))

"""The pairs cluster bootstrap as a pure function of arrays."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxiv.core.algebra import reciprocal, root
from jaxiv.core.inputs import stack_inputs
from jaxiv.core.moments import Clusters, as_moments
from jaxiv.core.procedures import Layout, procedure_names, stack_procedures
from jaxiv.core.replicates import (
    CrossedRows,
    Problem,
    Replicate,
    additive_table,
    from_counts,
    from_sums,
    is_table_affordable,
)
from jaxiv.core.resampling import cluster_weights, resampled_sums
from jaxiv.core.status import Status, nan_unless_success
from jaxiv.errors import check_integer
from jaxiv.limits import MAX_DRAWS

_SOLVED_AT_ONCE = 1 << 17  # entries of cross-product matrices; the solver holds about ten arrays of that size
_REWEIGHTED_AT_ONCE = 1 << 20  # entries of the clusters' arrays, over the draws of a batch
_SUMMED_AT_ONCE = 1 << 23  # entries of the draws' sums


class Bootstrap(NamedTuple):
    """The treatments' coefficients in each draw, by procedure. All procedures share the same resamples."""

    draws: dict[str, Float[Array, "draws treatments"]]  # NaN in a draw that failed
    se: dict[str, Float[Array, " treatments"]]  # the standard deviation of the other draws
    status: dict[str, Int[Array, " draws"]]


class Table(NamedTuple):
    """Clusters as the rows of an additive table."""

    rows: Float[Array, "slots width"]
    centre: Float[Array, " columns"]


Source = Table | Clusters | CrossedRows


def solves_at_once(layout: Layout, procedures: int) -> int:
    """How many replicates to solve side by side: a power of two."""
    return 1 << max(_SOLVED_AT_ONCE // (procedures * layout.columns**2), 1).bit_length() - 1


def _in_batches(function: Callable[[Array], Replicate], indices: Array, size: int) -> Replicate:
    """`function` of each batch of indices. The last batch is filled up, since a shorter one would compile apart."""
    if len(indices) <= size:
        return function(indices)
    batches = jnp.pad(indices, (0, -len(indices) % size)).reshape(-1, size)
    stacked = jax.lax.map(jax.checkpoint(function), batches)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[: len(indices)], stacked)


def draw(
    problem: Problem,
    source: Source,
    key: PRNGKeyArray,
    indices: Int[Array, " draws"],
    size: Int[Array, ""],
    *,
    slots: int,
    scheme: str,
    se: bool = False,
) -> Replicate:
    """The draws with these indices, of the `size` clusters in the leading slots, in memory that is bounded."""
    batch = solves_at_once(problem.layout, len(problem.report))

    def summed(chunk: Array) -> Replicate:
        assert isinstance(source, Table)
        sums = resampled_sums(key, chunk, source.rows, size, scheme=scheme)
        solve = jax.vmap(lambda at: from_sums(problem, sums[at], source.centre))
        return _in_batches(solve, jnp.arange(len(chunk)), batch)

    def reweighted(chunk: Array) -> Replicate:
        assert not isinstance(source, Table)
        counts = cluster_weights(key, chunk, size, slots=slots, scheme=scheme, dtype=problem.origin.dtype)
        return jax.vmap(partial(from_counts, problem, source, se=se))(counts)

    if isinstance(source, Table):
        return _in_batches(summed, indices, max(_SUMMED_AT_ONCE // source.rows.shape[1], 1))
    held = sum(leaf.size for leaf in jax.tree.leaves(source))
    return _in_batches(reweighted, indices, max(min(batch, _REWEIGHTED_AT_ONCE // held), 1))


def _standard_deviation(coef: Array, status: Array) -> Array:
    good = (status == Status.SUCCESS)[:, None]
    count = jnp.sum(good).astype(coef.dtype)
    centred = jnp.where(good, coef - jnp.sum(jnp.where(good, coef, 0), axis=0, keepdims=True) * reciprocal(count), 0)
    return jnp.where(count > 1, root(jnp.sum(centred**2, axis=0) * reciprocal(count - 1)), jnp.nan)


@partial(jax.jit, static_argnames=("num_clusters", "draws", "scheme", "ols"))
def bootstrap(
    y: ArrayLike,
    d: ArrayLike,
    z: ArrayLike,
    cluster: ArrayLike,
    num_clusters: int,
    *,
    key: PRNGKeyArray,
    draws: int = 1000,
    x: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    scheme: str = "multinomial",
    ols: bool = False,
) -> Bootstrap:
    """The pairs cluster bootstrap of the procedures of `compare`.

    A draw counts cluster g c_g times, and solves from the sum of c_g times the clusters' moments. The c_g are
    "multinomial" (G clusters drawn with replacement), or independent "poisson" or "bayesian" (exponential) weights.
    Clusters of weight zero take no part. With `jax.random.key(seed)` the draws are those of the table interface.
    """
    check_integer("draws", draws, 1, MAX_DRAWS)
    inputs = stack_inputs(y, d, z, cluster, num_clusters, x, weights)
    layout, rows, dtype = inputs.layout, inputs.rows, inputs.rows.values.dtype
    present = rows.weight > 0
    order = jnp.argsort(~present, stable=True)
    rows = rows._replace(weight=rows.weight[order], mean=rows.mean[order], cluster=jnp.argsort(order)[rows.cluster])

    names = procedure_names(covariates=layout.covariates > 0, ols=ols)
    treatments = jnp.eye(layout.treatments, len(layout.regressors) + 1, dtype=dtype)
    problem = Problem(
        layout=layout,
        procedures=stack_procedures(names),
        report=jnp.broadcast_to(treatments, (len(names), *treatments.shape)),
        kept=jnp.zeros((len(names), layout.columns), bool),  # no covariate is reported, so none can be missed
        origin=inputs.origin,
        floor=inputs.floor,
        spread=jnp.ones(layout.columns, dtype),
    )
    source: Source = rows
    if is_table_affordable(num_clusters, layout.columns, rows.values.size):
        centre = jnp.zeros(layout.columns, dtype)
        source = Table(additive_table(as_moments(rows), centre), centre)
    found = draw(problem, source, key, jnp.arange(draws), inputs.nclusters, slots=num_clusters, scheme=scheme)

    status = jnp.where(inputs.status != Status.SUCCESS, inputs.status, found.status)
    coef = nan_unless_success(status[:, :, None], found.coef)
    return Bootstrap(
        draws={name: coef[:, at] for at, name in enumerate(names)},
        se={name: _standard_deviation(coef[:, at], status[:, at]) for at, name in enumerate(names)},
        status={name: status[:, at] for at, name in enumerate(names)},
    )

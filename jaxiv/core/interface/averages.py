"""Averages over compliers, as pure functions of arrays: of the effect, by reweighted 2SFE, and of characteristics."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxiv.core.estimators.reweighting import TARGETS, reweight_rows
from jaxiv.core.interface.arguments import (
    Arrays,
    admit,
    admit_probability,
    checked_segments,
    require_cluster,
)
from jaxiv.core.interface.estimates import Estimate, estimate
from jaxiv.core.numerics.namespace import Array, Float, Int
from jaxiv.core.numerics.status import Status
from jaxiv.errors import JaxivError, check_choice


class ComplierMeans(NamedTuple):
    """Each column's mean among compliers, with its standard error, and its mean in the whole sample."""

    estimate: Float[Array, " *columns"]
    std_error: Float[Array, " *columns"]
    sample_mean: Float[Array, " *columns"]
    status: Int[Array, " *columns"]


def reweighted(
    y: ArrayLike,
    d: ArrayLike,
    z: ArrayLike,
    cluster: ArrayLike,
    num_clusters: int,
    *,
    x: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    target: str = "compliers",
    probability: ArrayLike | None = None,
    vcov: str = "CR0",
) -> Estimate:
    """Fit 2SFE with each row's weight times M_g / S_g, which by Theorem 2 of Zhao, Ding and Li sets what it averages.

    S_g is the instrument's sum of squares within the cluster, or its expectation given `probability`. Clusters in
    which it is zero drop out.

    Args:
        y, d, cluster, num_clusters, x, weights, vcov: As in `estimate`.
        z: One instrument that is 0 or 1. Another value gives NaN and the status BAD_WEIGHT.
        target: "compliers" makes M_g the cluster's weight, for the LATE of all compliers; "clusters" makes it 1. It is
            static.
        probability: The chance with which rows were assigned independently: one number, or one for each cluster.

    Returns:
        An `Estimate`.

    Examples:
        >>> import jax.numpy as jnp, jaxiv
        >>> z, cluster = jnp.array([0.0, 0, 1, 1, 0, 0, 0, 1]), jnp.repeat(jnp.arange(2), 4)
        >>> y = z * jnp.array([1.0, 3])[cluster]
        >>> print(f"{jaxiv.core.reweighted(y, z, z, cluster, 2).coef[0]:.2f}")
        2.00
    """
    arrays, count = admit(require_cluster(cluster), num_clusters, weights, y=y, d=d, z=z, x=x)
    _require_one_column(arrays, "z", "reweighted")
    chances = None if probability is None else admit_probability(probability, count)
    weights = _reweight(arrays, count, check_choice("target", target, TARGETS), chances)
    return estimate(
        **arrays.columns, cluster=arrays.cluster, num_clusters=count, weights=weights, within=True, vcov=vcov
    )


@partial(jax.jit, static_argnames=("num_clusters", "target"))
def _reweight(arrays: Arrays, num_clusters: int, target: str, probability: Array) -> Array:
    segments, codes, status = checked_segments(arrays, num_clusters)
    weights = reweight_rows(segments, codes, arrays.columns["z"].reshape(-1), target, probability)
    # Bad weights and codes go on as they are, for `estimate` to name.
    given = 1 if arrays.weights is None else arrays.weights.astype(weights.dtype)
    return jnp.where(status == Status.SUCCESS, weights, given)


def compliers(
    columns: ArrayLike,
    d: ArrayLike,
    z: ArrayLike,
    cluster: ArrayLike | None,
    num_clusters: int | None,
    *,
    x: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    within: bool = False,
    vcov: str = "CR0",
) -> ComplierMeans:
    """Estimate the means of some columns among compliers (Abadie 2003): for a column v, the effect of D on v D.

    Args:
        columns: A vector, or a matrix with a column for each characteristic.
        d, z: One treatment and one instrument, each 0 or 1. Another value gives NaN and the status NOT_FINITE.
        cluster, num_clusters, x, weights, within, vcov: As in `estimate`.

    Returns:
        A pytree of `estimate`, `std_error`, the weighted `sample_mean` and `status`.

    Examples:
        >>> import jax.numpy as jnp, jaxiv
        >>> z, d = jnp.array([0.0, 0, 1, 1, 0, 0, 1, 1]), jnp.array([0.0, 0, 1, 0, 0, 0, 1, 0])
        >>> age = jnp.array([30.0, 60, 20, 60, 30, 60, 40, 60])
        >>> found = jaxiv.core.compliers(age, d, z, jnp.arange(8) // 4, 2)
        >>> print(f"{found.estimate:.0f} {found.sample_mean:.0f}")
        30 45
    """
    arrays, count = admit(cluster, num_clusters, weights, columns=columns, d=d, z=z, x=x)
    _require_one_column(arrays, "d", "compliers")
    _require_one_column(arrays, "z", "compliers")
    outcomes, mean = _complier_outcomes(arrays)
    effect = estimate(
        outcomes,
        arrays.columns["d"],
        arrays.columns["z"],
        None if cluster is None else arrays.cluster,
        count,
        x=arrays.columns.get("x"),
        weights=arrays.weights,
        within=within,
        vcov=vcov,
    )
    return ComplierMeans(effect.coef[..., 0] + mean, effect.se[..., 0], mean, effect.status)


@jax.jit
def _complier_outcomes(arrays: Arrays) -> tuple[Array, Array]:
    """Return (columns - their mean) x D, and that mean. Without centring, an offset would cost digits."""
    values = arrays.columns["columns"]
    d = arrays.columns["d"].reshape(-1, 1)
    z = arrays.columns["z"].reshape(-1, 1)
    matrix = values.reshape(len(values), -1).astype(jnp.result_type(values.dtype, float))
    weights = (jnp.ones_like(d) if arrays.weights is None else arrays.weights[:, None]).astype(matrix.dtype)
    matrix = jnp.where((weights > 0) | jnp.isfinite(matrix), matrix, 0)  # a weightless row has a derivative too
    mean = (matrix * weights).sum(axis=0, keepdims=True) / weights.sum()
    binary = ((d == 0) | (d == 1)) & ((z == 0) | (z == 1))
    outcomes = jnp.where(binary, jnp.where(d == 1, matrix - mean, 0), jnp.nan)
    return outcomes.reshape(values.shape), mean.reshape(values.shape[1:])


def _require_one_column(arrays: Arrays, name: str, function: str) -> None:
    if arrays.width(name) != 1:
        raise JaxivError(f"{function} takes one column as {name}; got shape {arrays.columns[name].shape}.")

"""A caller's arrays, checked and stacked. Bad shapes raise; bad values are made harmless and set a status."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxiv.core.algebra import dot, reciprocal
from jaxiv.core.procedures import Layout
from jaxiv.core.segments import Rows, group_rows
from jaxiv.core.status import Status, first_failure
from jaxiv.errors import JaxivError


class Inputs(NamedTuple):
    rows: Rows  # of V = (Y, D, Z, X) less `origin`
    layout: Layout
    origin: Float[Array, " columns"]
    floor: Float[Array, " columns"]  # the sum of squares of each column's rounding error
    nobs: Int[Array, ""]  # rows and clusters of positive weight
    nclusters: Int[Array, ""]
    status: Int[Array, ""]


def as_matrix(name: str, value: ArrayLike | None, rows: int) -> Array:
    array = jnp.zeros((rows, 0), bool) if value is None else jnp.asarray(value)
    if array.ndim not in (1, 2) or array.shape[0] != rows:
        raise JaxivError(f"{name} must have shape ({rows},) or ({rows}, columns) to match cluster; got {array.shape}.")
    if jnp.iscomplexobj(array):
        raise JaxivError(f"{name} must be real; got {array.dtype}.")
    return array[:, None] if array.ndim == 1 else array


def check_codes(cluster: ArrayLike, num_clusters: int) -> Array:
    codes = jnp.asarray(cluster)
    if codes.ndim != 1 or codes.size == 0 or not jnp.issubdtype(codes.dtype, jnp.integer):
        raise JaxivError(f"cluster must be a vector of integer codes; got {codes.dtype} of shape {codes.shape}.")
    if num_clusters < 1:
        raise JaxivError(f"num_clusters must be positive; got {num_clusters}.")
    return codes


def clean_rows(values: Array, codes: Array, weights: ArrayLike | None, num_clusters: int) -> tuple[Rows, Array, Array]:
    """The rows about their mean, that mean, and a status. Whatever a row of weight zero holds is ignored."""
    weight = jnp.ones(codes.shape, values.dtype) if weights is None else jnp.asarray(weights).astype(values.dtype)
    if weight.shape != codes.shape:
        raise JaxivError(f"weights must have shape {codes.shape} to match cluster; got {weight.shape}.")
    valid_weight = jnp.isfinite(weight) & (weight >= 0)
    valid_code = (codes >= 0) & (codes.astype(int) < num_clusters)
    finite = jnp.isfinite(values)
    status = first_failure(
        (~jnp.all(valid_weight), Status.BAD_WEIGHT),
        (jnp.any(~valid_code & (weight > 0)), Status.BAD_CLUSTER),
        (jnp.any(~finite & (weight > 0)[:, None]), Status.NOT_FINITE),
    )
    weight = jnp.where(valid_weight & valid_code, weight, 0)
    values = jnp.where(finite, values, 0)
    origin = jax.lax.stop_gradient(dot(weight, values) * reciprocal(jnp.sum(weight)))
    codes = jnp.where(valid_code, codes, 0).astype(jnp.int32)
    return group_rows(values - origin[None, :], weight, codes, num_clusters), origin, status


def stack_inputs(
    y: ArrayLike,
    d: ArrayLike,
    z: ArrayLike,
    cluster: ArrayLike,
    num_clusters: int,
    x: ArrayLike | None,
    weights: ArrayLike | None,
) -> Inputs:
    codes = check_codes(cluster, num_clusters)
    parts = [as_matrix(name, value, codes.shape[0]) for name, value in zip("ydzx", (y, d, z, x), strict=True)]
    layout = Layout(*(part.shape[1] for part in parts[1:]))
    if parts[0].shape[1] != 1:
        raise JaxivError(f"y must be one outcome; got shape {parts[0].shape}.")
    if not 1 <= layout.treatments <= layout.instruments:
        raise JaxivError(
            f"There must be a treatment, and an instrument for each; got {layout.treatments} columns in d "
            f"and {layout.instruments} in z."
        )
    floats = [part.dtype for part in parts if jnp.issubdtype(part.dtype, jnp.floating)]
    dtype = jnp.result_type(jnp.float32, *floats) if floats else jnp.result_type(float)
    values = jnp.concatenate([part.astype(dtype) for part in parts], axis=1)
    rows, origin, status = clean_rows(values, codes, weights, num_clusters)

    squares = dot(rows.row_weight, rows.values**2) + jnp.sum(rows.row_weight) * origin**2
    floor = jax.lax.stop_gradient((4 * jnp.finfo(dtype).eps) ** 2 * squares)
    nclusters = jnp.sum(rows.weight > 0)
    status = first_failure((status != Status.SUCCESS, status), (nclusters < 2, Status.TOO_FEW_CLUSTERS))
    return Inputs(rows, layout, origin, floor, jnp.sum(rows.row_weight > 0), nclusters, status)

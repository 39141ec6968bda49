"""A caller's arguments on their way into compiled code: converted, checked, and brought to a common size about zero.

Bad types and shapes raise, where JAX would round or wrap them without a word. Bad values set a status, as does a dtype
that has lost their variation.
"""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jaxiv import tuning
from jaxiv.core.choices import Choice, choose
from jaxiv.core.clusters.conditioning import inexact_in_float32
from jaxiv.core.clusters.layout import Layout
from jaxiv.core.clusters.segments import Segments, group
from jaxiv.core.numerics.algebra import Orthogonal, cross, power_of_two
from jaxiv.core.numerics.namespace import dot
from jaxiv.core.numerics.status import Status, first_failure, inherited
from jaxiv.core.numerics.varying import alike, cond
from jaxiv.errors import JaxivError, check_integer, check_switch

T = TypeVar("T")

_INT32 = np.iinfo(np.int32)

_FEWEST_STEPS = 100  # a column must vary by this many rounding steps, in standard deviation, to be believed
_FEWEST_STEPS_16_BIT = 8  # a hundred steps are more than most such columns have
_REAL_REMAINDER = 1e-9  # of a sum of squares: more than the coefficients leave of a collinear column
_FLOAT32_STEP = float(np.finfo(np.float32).eps)

_MOST_CHUNKS = 16  # the reverse derivative of each chunk passes over all of y


class Arrays(NamedTuple):
    """NumPy or JAX arrays with one row per observation. Those that were not given are None."""

    cluster: Any
    weights: Any
    columns: dict[str, Any]

    @property
    def has_covariates(self) -> bool:
        return "x" in self.columns and self.columns["x"].size > 0

    def width(self, name: str) -> int:
        """Count the columns of a matrix, or 1 for a vector."""
        return math.prod(self.columns[name].shape[1:])


def admit(
    cluster: ArrayLike | None, num_clusters: int | None, weights: ArrayLike | None, **columns: ArrayLike | None
) -> tuple[Arrays, int]:
    """Check types and shapes, and warn the caller's caller of values that float32 does not hold.

    Independent rows, which have no `cluster`, are all given the code 0.
    """
    if isinstance(num_clusters, jax.core.Tracer):
        raise JaxivError("num_clusters sets the size of arrays and cannot be traced. Name it in static_argnames.")
    if cluster is None:
        name, first = next(iter(columns.items()))
        cluster = np.zeros(_as_array(name, first).shape[:1], np.int32)
        num_clusters = 1
    given = num_clusters.tolist() if isinstance(num_clusters, jax.Array) else num_clusters
    count = check_integer("num_clusters", given, 1, _INT32.max // 2)
    codes = _admit_codes(cluster, count)
    arrays = {}
    rounded = []
    for name, value in {**columns, "weights": weights}.items():
        if value is None and name in ("x", "weights"):
            continue
        arrays[name], changed = _to_jax_dtype(_as_array(name, value))
        _check_shape(name, arrays[name].shape, len(codes))
        if changed:
            rounded.append(name)
    if rounded:
        warnings.warn(
            f"Rounding {', '.join(rounded)} from 64 bits to float32, since JAX has float64 turned off. Call this "
            "under `with jax.enable_x64(True):` to keep the digits, or cast to float32 to accept the loss.",
            stacklevel=3,
        )
    row_weights = arrays.pop("weights", None)
    return alike(Arrays(codes, row_weights, arrays)), count


def admit_null(null: ArrayLike, arrays: Arrays) -> Array:
    """Check the effects under test, and return one for each treatment."""
    values = _as_array("null", null)
    treatments = arrays.width("d")
    if values.shape not in ((), (treatments,)):
        raise JaxivError(
            f"null must be one number, or one for each of {treatments} treatments; got shape {values.shape}."
        )
    return jnp.broadcast_to(values, (treatments,))


def admit_probability(probability: ArrayLike, count: int) -> Array:
    chances = _as_array("probability", probability)
    if chances.shape not in ((), (count,)):
        raise JaxivError(
            f"probability must be one number, or one for each of {count} clusters; got shape {chances.shape}."
        )
    return jnp.asarray(probability)


def require_cluster(cluster: ArrayLike | None) -> ArrayLike:
    if cluster is None:
        raise JaxivError("Comparing 2SLS with 2SFE needs a cluster. For independent rows use jaxiv.core.estimate.")
    return cluster


def require_key(key: Any) -> None:
    """Accept one JAX random key, typed or raw."""
    is_array = isinstance(key, jax.Array | np.ndarray)
    is_typed = is_array and key.ndim == 0 and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    is_raw = is_array and key.ndim == 1 and key.dtype == np.uint32
    if not (is_typed or is_raw):
        raise JaxivError(f"key must be one JAX random key, such as jax.random.key(0); got {key!r}.")


def static_switch(name: str, value: Any) -> bool:
    if isinstance(value, jax.core.Tracer):
        raise JaxivError(f"{name} chooses the computation and cannot be traced. Name it in static_argnames.")
    return check_switch(name, value)


def static_choice(
    cluster: object, within: object, vcov: object, estimator: object = "2sls", fuller: object = 1.0
) -> Choice:
    """Check the options that choose the estimator and the variance, none of which may be traced."""
    if isinstance(fuller, jax.core.Tracer):
        raise JaxivError("fuller chooses the computation and cannot be traced. Name it in static_argnames.")
    if cluster is None and static_switch("within", within):
        raise JaxivError("within=True takes out the clusters' means, so it needs a cluster.")
    return choose(estimator, vcov, fuller, ways=0 if cluster is None else None)


def _as_array(name: str, value: Any) -> Any:
    if isinstance(value, np.ma.MaskedArray):
        raise JaxivError(f"{name} is a masked array. Fill it, and give the masked rows a weight of zero.")
    if isinstance(value, list | tuple) and any(isinstance(item, jax.Array) for item in value):
        value = jnp.asarray(value)
    array = value if isinstance(value, jax.Array) else np.asarray(value)
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_)):
        raise JaxivError(f"{name} must hold real numbers; got {array.dtype}. Convert it, or use jaxiv.fit for a table.")
    return array


def _check_shape(name: str, shape: tuple[int, ...], rows: int) -> None:
    may_be_matrix = name != "weights"
    if shape == (rows,) or (may_be_matrix and shape[:-1] == (rows,)):
        return
    matrix = f" or ({rows}, columns)" if may_be_matrix else ""
    raise JaxivError(f"{name} must have shape ({rows},){matrix} to match cluster; got {shape}.")


def _admit_codes(cluster: ArrayLike, num_clusters: int) -> Any:
    codes = _as_array("cluster", cluster)
    if codes.ndim != 1 or codes.size == 0 or not jnp.issubdtype(codes.dtype, jnp.integer):
        raise JaxivError(
            f"cluster must be a vector of integer codes; got {codes.dtype} of shape {codes.shape}. "
            "np.unique(labels, return_inverse=True) makes them."
        )
    if not _jax_would_narrow(codes):
        return codes
    codes = np.asarray(codes)  # cut to 32 bits, 2^32 + 1 would pass for cluster 1
    return np.where((codes >= 0) & (codes < num_clusters), codes.astype(np.int32), np.int32(-1))


def _to_jax_dtype(array: Any) -> tuple[Any, bool]:
    """Return the array in a dtype that JAX will keep, and whether that changed a value."""
    if not _jax_would_narrow(array):
        return array, False
    array = np.asarray(array)
    if array.dtype.kind in "iu" and _INT32.min <= array.min(initial=0) and array.max(initial=0) <= _INT32.max:
        return array.astype(np.int32), False
    with np.errstate(over="ignore"):
        rounded = array.astype(np.float32)
    return rounded, not np.array_equal(rounded, array, equal_nan=True)


def _jax_would_narrow(array: Any) -> bool:
    return not isinstance(array, jax.core.Tracer) and jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype


class Columns(NamedTuple):
    """Standardized columns: the caller's are (values + origin) * scale. One that is not finite is held as zeros."""

    values: Float[Array, "rows columns"]
    origin: Float[Array, " columns"]
    scale: Float[Array, " columns"]  # powers of two, which change no digit
    finite: Bool[Array, " columns"]  # in the rows of positive weight
    spread: Float[Array, " columns"]  # the weighted sum of squares about the mean
    squares: Float[Array, " columns"]  # and about zero
    step: Float[Array, " columns"]  # the relative rounding step of the dtype in which each column arrived
    rounded: Bool[Array, " columns"]  # it arrived in float32 beside float64, and its values are not exact there

    @property
    def rounding_ss(self) -> Float[Array, "*columns"]:
        """The sum of squares of each column's rounding error."""
        working_error = float(4 * jnp.finfo(self.values.dtype).eps)
        return jnp.where(self.rounded, self.step / 2, working_error) ** 2 * self.squares

    @property
    def step_at_mean(self) -> Float[Array, "*columns"]:
        """The rounding step at each column's mean, in the caller's units."""
        return jnp.abs(self.origin) * self.scale * self.step

    def lost(self, spread: Float[Array, "*columns"]) -> Bool[Array, "*columns"]:
        """Say whether rounding is a sizeable part of a column's variation: overall, or the `spread` that a fit uses.

        Rounding may also leave a column exactly constant. That cannot be told from an honest constant, and is
        suspected only where a step exceeds 1. In float64, variation of a few tiny steps counts as none.
        """
        has_tiny_steps = (self.step < _FLOAT32_STEP) & (self.step_at_mean < 1 / _FEWEST_STEPS)
        negligible_ss = jnp.where(has_tiny_steps, self.rounding_ss, 0)
        least = jnp.where(self.step > _FLOAT32_STEP, _FEWEST_STEPS_16_BIT * self.step, _FEWEST_STEPS * self.step)

        def is_faint(sum_of_squares: Array) -> Array:
            return (negligible_ss < sum_of_squares) & (sum_of_squares < least**2 * self.squares)

        return is_faint(self.spread) | is_faint(spread) | self.flattened(self.spread)

    def flattened(self, spread: Float[Array, "*columns"]) -> Bool[Array, "*columns"]:
        """Say whether rounding may be why a column's `spread` is exactly zero."""
        return (spread == 0) & (self.step_at_mean > 1)


class Checked(NamedTuple):
    """All of a caller's arrays but the outcomes, with the status of their values."""

    segments: Segments
    cluster: Int[Array, " rows"]
    sizes: Int[Array, " clusters"]  # rows of positive weight
    columns: Columns  # (D, Z, X): the columns of `layout` from 1 on
    layout: Layout
    nobs: Int[Array, ""]  # rows and clusters of positive weight
    nclusters: Int[Array, ""]
    status: Int[Array, ""]


def check_arrays(arrays: Arrays, num_clusters: int, *, independent: bool) -> Checked:
    """Standardize (D, Z, X) and check their values. `independent` rows need not have two clusters."""
    parts = {name: as_matrix(array) for name, array in arrays.columns.items()}
    layout = Layout(*(parts[name].shape[1] if name in parts else 0 for name in "dzx"))
    if parts["y"].shape[1] == 0:
        raise JaxivError(f"y must have at least one outcome; got shape {parts['y'].shape}.")
    if not 1 <= layout.treatments <= layout.instruments:
        raise JaxivError(
            f"There must be a treatment, and an instrument for each; got {layout.treatments} columns in d "
            f"and {layout.instruments} in z."
        )
    segments, codes, status = checked_segments(arrays, num_clusters)
    columns = standardize([parts[name] for name in "dzx" if name in parts], segments)
    present = (segments.row_weight > 0).astype(jnp.int32)
    nobs = jnp.sum(present)
    nclusters = jnp.sum(segments.weight > 0)
    status = first_failure(
        inherited(status),
        (~jnp.all(columns.finite), Status.NOT_FINITE),
        ((nobs if independent else nclusters) < 2, Status.TOO_FEW_CLUSTERS),
    )
    return Checked(segments, codes, segments.accumulators.sum(present), columns, layout, nobs, nclusters, status)


def checked_segments(arrays: Arrays, num_clusters: int) -> tuple[Segments, Int[Array, " rows"], Int[Array, ""]]:
    """Group the rows by cluster, and return the groups, the rows' codes and a status.

    Weights are scaled to about 1. A row with a bad weight or code has weight zero.
    """
    dtype = _working_dtype(arrays)
    codes = _without_folding(arrays.cluster).astype(int)
    weight = _without_folding(jnp.ones(codes.shape, dtype) if arrays.weights is None else arrays.weights).astype(dtype)
    valid_weight = jnp.isfinite(weight) & (weight >= 0)
    valid_code = (codes >= 0) & (codes < num_clusters)
    status = first_failure(
        (~jnp.all(valid_weight), Status.BAD_WEIGHT), (jnp.any(~valid_code & (weight > 0)), Status.BAD_CLUSTER)
    )
    weight = jnp.where(valid_weight & valid_code, weight, 0)
    weight = weight / power_of_two(jnp.max(jax.lax.stop_gradient(weight)))
    codes = jnp.where(valid_code, codes, 0).astype(jnp.int32)
    return group(weight, codes, num_clusters), codes, status


def map_outcomes(function: Callable[[Columns], T], y: Array, segments: Segments) -> T:
    """Apply `function` to the standardized outcomes. Its results lead with an outcome axis, which a vector `y` loses.

    A large `y` is taken a few columns at a time, so that the same buffers serve again and again.
    """
    if y.ndim == 1:
        return jax.tree.map(lambda leaf: leaf[0], map_outcomes(function, y[:, None], segments))
    rows, outcomes = y.shape
    chunks = min(math.ceil(outcomes / max(tuning.OUTCOME_VALUES // rows, 1)), _MOST_CHUNKS)
    if chunks == 1:
        return function(standardize([_without_folding(y)], segments))
    width = math.ceil(outcomes / chunks)
    starts = np.minimum(np.arange(0, outcomes, width), outcomes - width)  # the last chunk overlaps the one before

    @jax.checkpoint
    def run_chunk(start: Array) -> T:
        # The branch makes XLA store the slice. Otherwise every later pass would pick it out of `y` again.
        take = partial(jax.lax.dynamic_slice_in_dim, y, start, width, axis=1)
        stored = cond(start >= 0, take, lambda: jnp.zeros_like(y[:, :width]))
        return function(standardize([stored], segments))

    chunk = np.arange(outcomes) // width
    position = np.arange(outcomes) - starts[chunk]
    return jax.tree.map(lambda leaf: leaf[chunk, position], jax.lax.map(run_chunk, starts))


def standardize(parts: list[Array], segments: Segments) -> Columns:
    """Put matrices side by side, and scale and centre them by their rows of positive weight."""
    dtype = segments.row_weight.dtype
    present = (segments.row_weight > 0)[:, None]
    raw = jnp.concatenate([part.astype(dtype) for part in parts], axis=1)
    fixed, fixed_segments = jax.lax.stop_gradient((raw, segments))
    magnitude = jnp.where(jnp.isnan(fixed), jnp.inf, jnp.abs(fixed))
    size = jnp.max(jnp.where(present, magnitude, 0), axis=0)
    finite = jnp.isfinite(size)
    scale = power_of_two(size)

    # A weightless row keeps its values, for the derivative in its weight, unless their products could overflow.
    scaled = raw * (1 / scale)[None, :]
    limit = jnp.where(finite, float(jnp.finfo(dtype).max) ** 0.25, 0).astype(dtype)
    scaled = jnp.where(jnp.abs(scaled) < limit[None, :], scaled, 0)
    fixed = jax.lax.stop_gradient(scaled)
    pivot = fixed[segments.anchor[jnp.argmax(fixed_segments.weight)]]  # which makes the mean of a constant exact
    origin = pivot + fixed_segments.mean(fixed - pivot[None, :])
    spread = fixed_segments.mean((fixed - origin[None, :]) ** 2) * fixed_segments.total

    steps = [jnp.finfo(part.dtype if jnp.issubdtype(part.dtype, jnp.floating) else dtype).eps for part in parts]
    step = jnp.asarray(np.repeat(steps, [part.shape[1] for part in parts]), dtype)
    rounded = jnp.concatenate([_is_rounded(part, present, dtype) for part in parts])
    squares = spread + fixed_segments.total * origin**2
    return Columns(scaled - origin[None, :], origin, scale, finite, spread, squares, step, rounded)


def dropped_in_error(
    factor: Orthogonal, centred: Float[Array, "rows columns"], weights: Array, spread: Array, columns: Columns
) -> Bool[Array, ""]:
    """Say whether a column that float32 cross-products make out to be collinear has, in the rows, a part of its own.

    `factor` has the outcome as its column 0, and the other arguments do not.
    """
    rounding = (columns.step / 2) ** 2 * columns.squares
    suspects = (factor.ill_conditioned & ~factor.kept)[1:]
    combinations, centred, weights, tolerance = jax.lax.stop_gradient(
        (factor.remainders[1:, 1:], centred, weights, _REAL_REMAINDER * spread + rounding)
    )

    def check_rows() -> Array:
        remainder_ss = cross(weights[:, None], dot(centred, combinations) ** 2)[0]
        return jnp.any(suspects & (remainder_ss > dot(tolerance, combinations**2)))

    return cond(jnp.any(suspects), check_rows, lambda: jnp.zeros((), bool))


def as_matrix(array: Array) -> Array:
    return _without_folding(array[:, None] if array.ndim == 1 else array)


def _without_folding(array: Array) -> Array:
    """Keep XLA from working slowly, as it compiles, through data that a caller's function closes over."""
    return jax.lax.optimization_barrier(array)


def _working_dtype(arrays: Arrays) -> np.dtype:
    """Return the widest float among the columns, and at least float32; JAX's default if they are all integers."""
    sizes = [part.dtype.itemsize for part in arrays.columns.values() if jnp.issubdtype(part.dtype, jnp.floating)]
    return np.dtype(f"float{8 * max(4, *sizes)}") if sizes else jnp.result_type(float)


def _is_rounded(part: Array, present: Array, dtype: np.dtype) -> Array:
    if part.dtype != jnp.float32 or dtype != jnp.float64:
        return jnp.zeros(part.shape[1], bool)
    return jnp.any(inexact_in_float32(jax.lax.stop_gradient(part)) & present, axis=0)

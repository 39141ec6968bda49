"""A caller's arguments on their way into compiled code: converted and checked.

Bad types and shapes raise, where JAX would round or wrap them without a word. Bad values set a status.
"""

import math
import reprlib
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Int

from jaxiv.core.choices import Choice, choose
from jaxiv.core.clusters.layout import Layout
from jaxiv.core.clusters.segments import Segments, count_rows, group, group_unweighted
from jaxiv.core.interface.columns import Columns, standardize
from jaxiv.core.interface.effects import Effects
from jaxiv.core.numerics.algebra import power_of_two
from jaxiv.core.numerics.products import reduce_together
from jaxiv.core.numerics.status import Status, first_failure, inherited
from jaxiv.core.numerics.varying import alike
from jaxiv.errors import JaxivError, check_integer, check_switch

_INT32 = np.iinfo(np.int32)


class Arrays(NamedTuple):
    """NumPy or JAX arrays with one row per observation. Those that were not given are None."""

    cluster: Any
    weights: Any
    columns: dict[str, Any]
    effects: Effects | None = None
    ridge: Any = None  # a scalar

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
    if cluster is None:
        name, first = next(iter(columns.items()))
        cluster = np.zeros(as_array(name, first).shape[:1], np.int32)
        num_clusters = 1
    count = admit_count("num_clusters", num_clusters)
    codes = admit_codes("cluster", cluster, count)
    arrays = {}
    rounded = []
    for name, value in {**columns, "weights": weights}.items():
        if value is None and name in ("x", "weights"):
            continue
        arrays[name], changed = _to_jax_dtype(as_array(name, value))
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


def admit_effects(effects: Any, rows: int, choice: Choice) -> Effects | None:
    """Check the codes and the numbers of levels of fixed effects, and that absorbing them serves this choice."""
    is_pair = isinstance(effects, tuple | list) and len(effects) == 2
    if not (is_pair and all(isinstance(part, tuple | list) for part in effects) and len(set(map(len, effects))) == 1):
        raise JaxivError(
            "effects must be a tuple of codes and a tuple of their numbers of levels, as in effects=((unit, year), "
            f"(units, years)) or effects=((unit,), (units,)); got {reprlib.repr(effects)}."
        )
    levels = tuple(admit_count(f"effects[1][{at}]", count) for at, count in enumerate(effects[1]))
    codes = tuple(admit_codes(f"effects[0][{at}]", effects[0][at], count) for at, count in enumerate(levels))
    for at, effect in enumerate(codes):
        if len(effect) != rows:
            raise JaxivError(f"effects[0][{at}] must have a code for each of the {rows} rows; got {len(effect)}.")
    if codes and (choice.variance.needs_effect_rows or choice.estimator_row.leaves_out):
        method = choice.vcov if choice.variance.needs_effect_rows else choice.estimator_row.label
        raise JaxivError(
            f"{method} leaves out or reweights rows, which moves the effects, so it does not take `effects`. "
            "Put their dummies in x, or use jaxiv.fit."
        )
    return Effects(codes, levels) if codes else None


def admit_null(null: ArrayLike, arrays: Arrays) -> Array:
    """Check the effects under test, and return one for each treatment."""
    values = as_array("null", null)
    treatments = arrays.width("d")
    if values.shape not in ((), (treatments,)):
        raise JaxivError(
            f"null must be one number, or one for each of {treatments} treatments; got shape {values.shape}."
        )
    return jnp.broadcast_to(values, (treatments,))


def admit_probability(probability: ArrayLike, count: int) -> Array:
    chances = as_array("probability", probability)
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


def as_array(name: str, value: Any) -> Any:
    if isinstance(value, np.ma.MaskedArray):
        raise JaxivError(f"{name} is a masked array. Fill it, and give the masked rows a weight of zero.")
    if isinstance(value, list | tuple) and any(isinstance(item, jax.Array) for item in value):
        value = jnp.asarray(value)
    array = value if isinstance(value, jax.Array) else np.asarray(value)
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_)):
        raise JaxivError(f"{name} must hold real numbers; got {array.dtype}. Convert it, or use jaxiv.fit for a table.")
    if any(map(jax.export.is_symbolic_dim, array.shape)):
        raise JaxivError(
            f"{name} has the symbolic shape {array.shape}, and sums are planned for a fixed size. Export a fixed "
            "number of rows, and pad smaller samples with rows of weight zero."
        )
    return array


def _check_shape(name: str, shape: tuple[int, ...], rows: int) -> None:
    may_be_matrix = name != "weights"
    if shape == (rows,) or (may_be_matrix and shape[:-1] == (rows,)):
        return
    matrix = f" or ({rows}, columns)" if may_be_matrix else ""
    raise JaxivError(f"{name} must have shape ({rows},){matrix} to match cluster; got {shape}.")


def admit_count(name: str, count: Any) -> int:
    if isinstance(count, jax.core.Tracer):
        remedy = "Name it in static_argnames" if name.isidentifier() else "Close over it, and pass in the codes alone"
        raise JaxivError(f"{name} sets the size of arrays and cannot be traced. {remedy}.")
    return check_integer(name, count.tolist() if isinstance(count, jax.Array) else count, 1, _INT32.max // 2)


def admit_codes(name: str, given: ArrayLike, count: int) -> Any:
    codes = as_array(name, given)
    if codes.ndim != 1 or codes.size == 0 or not jnp.issubdtype(codes.dtype, jnp.integer):
        raise JaxivError(
            f"{name} must be a vector of integer codes; got {codes.dtype} of shape {codes.shape}. "
            "np.unique(labels, return_inverse=True) makes them."
        )
    if not _jax_would_narrow(codes):
        return codes
    codes = np.asarray(codes)  # cut to 32 bits, 2^32 + 1 would pass for cluster 1
    return np.where((codes >= 0) & (codes < count), codes.astype(np.int32), np.int32(-1))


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


class Checked(NamedTuple):
    """All of a caller's arrays but the outcomes, with the status of their values."""

    segments: Segments
    cluster: Int[Array, " rows"]
    sizes: Int[Array, " clusters"]  # rows of positive weight
    effects: Effects | None  # with every code in range
    ridge: Array | None
    about_zero: bool  # the model has no constant, so nothing is centred
    columns: Columns  # (D, Z, X): the columns of `layout` from 1 on
    layout: Layout
    nobs: Int[Array, ""]  # rows and clusters of positive weight
    nclusters: Int[Array, ""]
    status: Int[Array, ""]


def check_arrays(arrays: Arrays, num_clusters: int, *, independent: bool, about_zero: bool) -> Checked:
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
    columns = standardize([parts[name] for name in "dzx" if name in parts], segments, about_zero=about_zero)
    ridge = None
    if arrays.ridge is not None:
        ridge = arrays.ridge.astype(columns.values.dtype)
        is_valid = jnp.isfinite(ridge) & (ridge >= 0)
        status = first_failure(inherited(status), (~is_valid, Status.BAD_WEIGHT))
        ridge = jnp.where(is_valid, ridge, 0)
    present = (segments.row_weight > 0).astype(jnp.int32)
    sizes = segments.accumulators.sum(present) if segments.is_weighted else count_rows(codes, num_clusters)
    nobs, nclusters = reduce_together(jax.lax.add, 0, sizes, (segments.weight > 0).astype(jnp.int32))
    status = first_failure(
        inherited(status),
        (~jnp.all(columns.finite), Status.NOT_FINITE),
        ((nobs if independent else nclusters) < 2, Status.TOO_FEW_CLUSTERS),
    )
    effects = _without_folding(arrays.effects)
    if effects is not None:
        effects = effects.where(effects.in_range())
    return Checked(segments, codes, sizes, effects, ridge, about_zero, columns, layout, nobs, nclusters, status)


def checked_segments(arrays: Arrays, num_clusters: int) -> tuple[Segments, Int[Array, " rows"], Int[Array, ""]]:
    """Group the rows by cluster, and return the groups, the rows' codes and a status.

    Weights are scaled to about 1. A row with a bad weight or code has the code 0, and weight zero if there are weights.
    """
    dtype = _working_dtype(arrays)
    codes = _without_folding(arrays.cluster).astype(int)
    valid_code = (codes >= 0) & (codes < num_clusters)
    if arrays.effects is not None:
        valid_code &= _without_folding(arrays.effects).in_range()
    codes = jnp.where(valid_code, codes, 0).astype(jnp.int32)
    if arrays.weights is None:
        status = first_failure((~jnp.all(valid_code), Status.BAD_CLUSTER))
        return group_unweighted(codes, num_clusters, dtype), codes, status
    weight = _without_folding(arrays.weights).astype(dtype)
    valid_weight = jnp.isfinite(weight) & (weight >= 0)
    bad_weight, bad_code = reduce_together(jax.lax.bitwise_or, False, ~valid_weight, ~valid_code & (weight > 0))
    status = first_failure((bad_weight, Status.BAD_WEIGHT), (bad_code, Status.BAD_CLUSTER))
    weight = jnp.where(valid_weight & valid_code, weight, 0)
    unit = power_of_two(jnp.max(jax.lax.stop_gradient(weight)))
    return group(weight / unit, codes, num_clusters)._replace(unit=unit), codes, status


def as_matrix(array: Array) -> Array:
    return _without_folding(array[:, None] if array.ndim == 1 else array)


def _without_folding(array: Any) -> Any:
    """Keep XLA from working slowly, as it compiles, through data that a caller's function closes over."""
    return jax.lax.optimization_barrier(array)


def _working_dtype(arrays: Arrays) -> np.dtype:
    """Return the widest float among the columns, and at least float32; JAX's default if they are all integers."""
    sizes = [part.dtype.itemsize for part in arrays.columns.values() if jnp.issubdtype(part.dtype, jnp.floating)]
    return np.dtype(f"float{8 * max(4, *sizes)}") if sizes else jnp.result_type(float)

"""The randomisation test as a pure function of arrays."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float, Int

from jaxiv.core.clusters.segments import Segments, group
from jaxiv.core.inference.randomization import is_extreme, pvalue, statistic
from jaxiv.core.interface.arguments import (
    Arrays,
    admit,
    admit_codes,
    admit_count,
    admit_null,
    as_matrix,
    checked_segments,
    require_key,
)
from jaxiv.core.interface.columns import standardize
from jaxiv.core.numerics.algebra import cross, orthogonalize, safe_reciprocal
from jaxiv.core.numerics.namespace import Array, dot
from jaxiv.core.numerics.status import Status, first_failure, inherited, nan_unless_success
from jaxiv.core.numerics.varying import alike
from jaxiv.core.resampling.assignments import arrange, slopes_of, standardized_totals
from jaxiv.core.resampling.shuffling import shuffled_slopes
from jaxiv.core.resampling.weights import key_words
from jaxiv.errors import JaxivError, check_integer
from jaxiv.limits import MAX_DRAWS


class RandomizationTest(NamedTuple):
    statistic: Float[Array, ""]
    pvalue: Float[Array, ""]
    status: Int[Array, ""]


def randomization(
    y: ArrayLike,
    d: ArrayLike,
    z: ArrayLike,
    unit: ArrayLike | None,
    num_units: int | None,
    null: ArrayLike = 0.0,
    *,
    strata: ArrayLike | None,
    key: jax.Array,
    draws: int = 999,
    x: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    cluster: ArrayLike | None = None,
) -> RandomizationTest:
    """Test a treatment's effect by assigning the instrument again, as the experiment did (Imbens and Rosenbaum 2005).

    A draw permutes the units' z within each stratum, and takes the robust t of y - null d on z, where y and d are net
    of the strata and of x. The p-value is (1 + the number of draws with |t*| >= |t|) / (1 + draws).

    Args:
        y, d, z: Vectors. For several outcomes use `jax.vmap`.
        unit, num_units: Each row's code for what was assigned whole, and their static number. None assigns each row.
        null: The effect that is tested. Under `jax.vmap` many share the work of the draws.
        strata: Each row's code for the block within which that was done, below the number of units; or None.
        key: With `jax.random.key(seed)` the draws are those of `Fit.randomization`, but they are never enumerated.
        draws: How many. It is static.
        x, weights: As in `estimate`. They must not depend on the assignment.
        cluster: Codes like `strata`, of clusters that hold several units each. They then studentise the statistic.

    Returns:
        A pytree of `statistic`, `pvalue` and `status`. The p-value is a count, so its derivative is zero.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxiv
        >>> village = jnp.arange(200) // 10
        >>> z = 1.0 * (village % 2)
        >>> y = z + jax.random.normal(jax.random.key(0), (200,))
        >>> test = jaxiv.core.randomization(y, z, z, village, 20, strata=None, key=jax.random.key(1))
        >>> bool(test.pvalue < 0.01)
        True
    """
    require_key(key)
    draws = check_integer("draws", draws, 1, MAX_DRAWS)
    arrays, _ = admit(None, None, weights, y=y, d=d, z=z, x=x)
    for name in "ydz":
        if arrays.width(name) != 1:
            raise JaxivError(f"randomization takes one column as {name}; got shape {arrays.columns[name].shape}.")
    rows = len(arrays.cluster)
    if unit is None:
        if num_units is not None:
            raise JaxivError(f"unit=None assigns each row, so num_units must be None too; got {num_units!r}.")
        unit = np.arange(rows, dtype=np.int32)
        num_units = rows
    count = admit_count("num_units", num_units)
    given = {"unit": unit, "strata": strata, "cluster": cluster}
    codes = {name: admit_codes(name, values, count) for name, values in given.items() if values is not None}
    for name, values in codes.items():
        if len(values) != rows:
            raise JaxivError(f"{name} must have a code for each of the {rows} rows; got {len(values)}.")
    arrays = arrays._replace(cluster=codes.pop("unit"))
    traced = alike((arrays, codes, admit_null(null, arrays)[0], key_words(jnp.asarray(key))))
    return _randomization(*traced, count, draws)


def _net_of_covariates(values: Array, origin: Array, strata: Segments) -> tuple[Array, Array]:
    """Return what the strata and the further columns leave of the first two, and whether that is just rounding."""
    eps = float(jnp.finfo(values.dtype).eps)
    squares = strata.sum((values + origin[None, :]) ** 2)
    deviations = strata.deviations(values)
    left = deviations[:, :2]
    if values.shape[1] > 2:
        covariates = deviations[:, 2:]
        weighted = covariates * strata.row_weight[:, None]
        inverse = orthogonalize(cross(weighted, covariates), (4 * eps) ** 2 * squares[2:]).inverse()
        for _ in range(2):  # the second round recovers what the normal equations lose
            left = left - dot(covariates, dot(inverse, cross(weighted, left)))
    return left, strata.sum(left**2) <= (16 * eps) ** 2 * squares[:2]


@partial(jax.jit, static_argnames=("count", "draws"))
def _randomization(
    arrays: Arrays, coarser: dict[str, Array], null: Array, words: Array, count: int, draws: int
) -> RandomizationTest:
    by_unit, unit, status = checked_segments(arrays, count)
    present = by_unit.row_weight > 0
    columns = standardize([as_matrix(arrays.columns[name]) for name in "zydx" if name in arrays.columns], by_unit)
    coarser = jax.lax.optimization_barrier(coarser)
    out_of_range = jnp.array([jnp.any(present & ((codes < 0) | (codes >= count))) for codes in coarser.values()], bool)
    coarser = {name: jnp.clip(codes.astype(np.int32), 0, count - 1) for name, codes in coarser.items()}

    of_rows = {"z": columns.values[:, 0], "strata": jnp.zeros_like(unit), **coarser}
    of_units = {name: values[by_unit.anchor] for name, values in of_rows.items()}
    splits = jnp.array([jnp.any(present & (of_units[name][unit] != of_rows[name])) for name in of_rows])
    strata = count if "strata" in coarser else 1
    by_stratum = group(by_unit.row_weight, of_rows["strata"], strata)
    left, vanished = _net_of_covariates(columns.values[:, 1:], columns.origin[1:], by_stratum)
    totals, scale = standardized_totals(by_unit.accumulators.sum(left * by_unit.row_weight[:, None]))
    units, _ = arrange(
        of_units["z"], by_unit.weight, totals, of_units["strata"], strata, of_units.get("cluster"), count
    )

    observed = slopes_of(units, units.instrument[:, None])
    drawn = shuffled_slopes(jnp.arange(draws, dtype=np.int32), jax.lax.stop_gradient(units), words)
    null = null.astype(totals.dtype)
    effect = jnp.where(jnp.isfinite(null), null, 0) * columns.scale[2] / columns.scale[1]
    effect = (effect - scale.centre) * safe_reciprocal(scale.unit)
    extreme = is_extreme(observed, drawn, effect.reshape(1, 1)).sum().astype(totals.dtype)
    status = first_failure(
        inherited(status),
        (jnp.any(out_of_range), Status.BAD_CLUSTER),
        (~jnp.all(columns.finite) | ~jnp.isfinite(null), Status.NOT_FINITE),
        (jnp.any(splits), Status.SPLIT_UNIT),
        (
            ~jnp.any(present[:, None] & (by_stratum.deviations(columns.values[:, :1]) != 0)),
            Status.NO_INSTRUMENT_VARIATION,
        ),
        (vanished[1], Status.NO_TREATMENT_VARIATION),
        (vanished[0] | (scale.unit == 0), Status.EXACT_FIT),
    )
    share = pvalue(extreme, draws, enumerated=False)
    return RandomizationTest(
        nan_unless_success(status, statistic(observed, effect)), nan_unless_success(status, share), status
    )

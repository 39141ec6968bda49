"""The pairs cluster bootstrap as a pure function of arrays."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float, Int, PRNGKeyArray

from jaxiv.core.choices import Choice, choose
from jaxiv.core.clusters.moments import Rows
from jaxiv.core.estimators.procedures import procedure_names, procedures_named
from jaxiv.core.estimators.two_stage import fit
from jaxiv.core.interface.arguments import Arrays, admit, require_cluster, require_key, static_switch
from jaxiv.core.interface.samples import ArraySample, for_each_outcome, units_and_status
from jaxiv.core.numerics.algebra import safe_reciprocal, safe_sqrt
from jaxiv.core.numerics.namespace import Array, take
from jaxiv.core.numerics.status import Status, first_failure, inherited, nan_unless_success
from jaxiv.core.resampling.pairs import ResampleData, draw
from jaxiv.core.resampling.replicates import (
    AdditiveTable,
    ResampleSpec,
    additive_table,
    is_table_affordable,
    problem_of,
)
from jaxiv.core.resampling.weights import SCHEMES
from jaxiv.errors import check_choice, check_integer
from jaxiv.limits import MAX_DRAWS


class Bootstrap(NamedTuple):
    """The treatments' coefficients in each draw, by procedure. All procedures share the same resamples.

    Attributes:
        draws: Of shape (draws, treatments), with NaN in a draw that failed.
        se: The standard deviation of the other draws.
        status: A `Status` for each draw.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxiv
        >>> z, cluster = jnp.tile(jnp.array([0.0, 1]), 4), jnp.repeat(jnp.arange(4), 2)
        >>> y = jnp.array([0.0, 1, 1, 3, 2, 5, 3, 7])
        >>> jaxiv.core.bootstrap(y, z, z, cluster, 4, key=jax.random.key(0), draws=50).status["2sfe"].shape
        (50,)
    """

    draws: dict[str, Float[Array, "*outcomes draws treatments"]]
    se: dict[str, Float[Array, "*outcomes treatments"]]
    status: dict[str, Int[Array, "*outcomes draws"]]


def bootstrap(
    y: ArrayLike,
    d: ArrayLike,
    z: ArrayLike,
    cluster: ArrayLike,
    num_clusters: int,
    *,
    key: jax.Array,
    draws: int = 1000,
    x: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    scheme: str = "multinomial",
    ols: bool = False,
    estimator: str = "2sls",
    fuller: float = 1.0,
) -> Bootstrap:
    """Run the pairs cluster bootstrap of the procedures of `compare`.

    A draw counts cluster g c_g times, and solves from the sum of c_g times the clusters' moments. The c_g are
    "multinomial" (G clusters drawn with replacement), or independent "poisson" or "bayesian" (exponential) weights.
    Clusters of weight zero take no part. With `jax.random.key(seed)` the draws are those of the table interface.
    The other arguments are those of `compare`. A matrix `y` gives a leading outcome axis, with the same resamples for
    every outcome. For a fixed key the results are differentiable in the data. `draws` and `scheme` are static.

    Returns:
        A `Bootstrap`, with `draws`, `se` and `status` by procedure.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxiv
        >>> z, cluster = jnp.tile(jnp.array([0.0, 1]), 4), jnp.repeat(jnp.arange(4), 2)
        >>> y = jnp.array([0.0, 1, 1, 3, 2, 5, 3, 7])
        >>> found = jaxiv.core.bootstrap(y, z, z, cluster, 4, key=jax.random.key(0), draws=50)
        >>> found.draws["2sfe"].shape, bool(0.4 < found.se["2sfe"][0] < 0.7)
        ((50, 1), True)
    """
    require_key(key)
    arrays, count = admit(require_cluster(cluster), num_clusters, weights, y=y, d=d, z=z, x=x)
    draws = check_integer("draws", draws, 1, MAX_DRAWS)
    scheme = check_choice("scheme", scheme, SCHEMES)
    return _bootstrap(arrays, key, count, draws, scheme, static_switch("ols", ols), choose(estimator, fuller=fuller))


@partial(jax.jit, static_argnames=("num_clusters", "draws", "scheme", "ols", "choice"))
def _bootstrap(
    arrays: Arrays, key: PRNGKeyArray, num_clusters: int, draws: int, scheme: str, ols: bool, choice: Choice
) -> Bootstrap:
    names = procedure_names(covariates=arrays.has_covariates, ols=ols)
    procedures = procedures_named(names)

    def of_sample(sample: ArraySample) -> Bootstrap:
        spec = ResampleSpec(sample.layout, procedures, choice)
        fitted = fit(sample, procedures, choice)
        treatments = sample.layout.treatments
        problem = problem_of(sample, fitted, sample.coefficient_basis()[:treatments])
        # No covariate is reported, so none can be missed.
        problem = problem._replace(kept=jnp.zeros_like(problem.kept))
        data, sizes = _clusters_to_resample(sample, spec)
        replicates = draw(spec, problem, data, sizes, key, jnp.arange(draws), sample.nclusters, scheme=scheme)
        units, status = units_and_status(sample, np.arange(len(sample.units)) < treatments, fitted.status)
        units = units[:treatments]
        status = first_failure(inherited(status[None, :]), inherited(replicates.status))
        coef = nan_unless_success(status[:, :, None], replicates.coef)
        result = Bootstrap(draws={}, se={}, status={})
        for index, name in enumerate(names):
            result.draws[name] = coef[:, index] * units[None, :]
            result.se[name] = _standard_deviation(coef[:, index], status[:, index]) * units
            result.status[name] = status[:, index]
        return result

    return for_each_outcome(of_sample, arrays, num_clusters, procedures, choice, in_turn=True)


def _clusters_to_resample(sample: ArraySample, spec: ResampleSpec) -> tuple[ResampleData, Array]:
    """Return the clusters and their sizes, with those of positive weight first and in the order of their codes."""
    (rows,) = sample.blocks
    assert isinstance(rows, Rows)
    order = jnp.argsort(rows.weight <= 0, stable=True)
    sizes = sample.sizes[order]
    affordable = is_table_affordable(len(order), sample.layout.columns, rows.deviations.size)
    if spec.choice.estimator_row.from_totals and affordable:
        centre = jnp.zeros_like(sample.origin)
        table = additive_table(take(rows.as_moments(), order), centre, sizes if spec.counts_rows else None)
        return AdditiveTable(table, centre), sizes
    cluster = jnp.argsort(order)[rows.cluster]
    return Rows(rows.weight[order], rows.mean[order], rows.deviations, rows.row_weight, cluster), sizes


def _standard_deviation(coef: Array, status: Array) -> Array:
    """Return the standard deviation of the draws that succeeded, or NaN if there are fewer than two."""
    good = (status == Status.SUCCESS)[:, None]
    count = jnp.sum(good).astype(coef.dtype)
    mean = jnp.sum(jnp.where(good, coef, 0), axis=0, keepdims=True) * safe_reciprocal(count)
    variance = jnp.sum(jnp.where(good, coef - mean, 0) ** 2, axis=0) * safe_reciprocal(count - 1)
    return jnp.where(count > 1, safe_sqrt(variance), jnp.nan)

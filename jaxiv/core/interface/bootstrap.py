"""The pairs cluster bootstrap as a pure function of arrays."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Float, Int, PRNGKeyArray

from jaxiv.core.choices import Choice
from jaxiv.core.clusters.moments import IndependentRows, Rows
from jaxiv.core.estimators.procedures import PROCEDURES, procedure_names, procedures_named
from jaxiv.core.estimators.two_stage import fit
from jaxiv.core.interface.arguments import Arrays, admit, require_key, static_choice, static_switch
from jaxiv.core.interface.samples import ArraySample, for_each_outcome, units_and_status
from jaxiv.core.numerics.algebra import power_of_two, safe_reciprocal, safe_sqrt
from jaxiv.core.numerics.namespace import Array, dot, stop_gradient, take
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
from jaxiv.errors import JaxivError, check_choice, check_integer
from jaxiv.limits import MAX_DRAWS


class Bootstrap(NamedTuple):
    """The treatments' coefficients in each draw, by procedure. All procedures share the same resamples.

    Attributes:
        draws: Of shape (draws, treatments), with NaN in a draw that failed. With a `statistic`, its values.
        se: The standard deviation of the draws that are not NaN.
        status: A `Status` for each draw.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxiv
        >>> z, cluster = jnp.tile(jnp.array([0.0, 1]), 4), jnp.repeat(jnp.arange(4), 2)
        >>> y = jnp.array([0.0, 1, 1, 3, 2, 5, 3, 7])
        >>> jaxiv.core.bootstrap(y, z, z, cluster, 4, key=jax.random.key(0), draws=50).status["2sfe"].shape
        (50,)
    """

    draws: dict[str, Float[Array, "..."]]
    se: dict[str, Float[Array, "..."]]
    status: dict[str, Int[Array, "*outcomes draws"]]


def bootstrap(
    y: ArrayLike,
    d: ArrayLike,
    z: ArrayLike,
    cluster: ArrayLike | None,
    num_clusters: int | None,
    *,
    key: jax.Array,
    draws: int = 1000,
    x: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    scheme: str = "multinomial",
    ols: bool = False,
    estimator: str = "2sls",
    fuller: float = 1.0,
    within: bool | None = None,
    statistic: Callable[[jax.Array], ArrayLike] | None = None,
) -> Bootstrap:
    """Run the pairs cluster bootstrap of the procedures of `compare`.

    A draw counts cluster g c_g times, and solves from the sum of c_g times the clusters' moments. The c_g are
    "multinomial" (G clusters drawn with replacement), or independent "poisson" or "bayesian" (exponential) weights.
    Clusters of weight zero take no part. With `jax.random.key(seed)` the draws are those of the table interface.
    The other arguments are those of `compare`. A matrix `y` gives a leading outcome axis, with the same resamples for
    every outcome. For a fixed key the results are differentiable in the data. `draws` and `scheme` are static.

    `within`, which is static, keeps only the procedures with cluster effects (True) or without them (False). With
    `cluster=None` rows are resampled, and there are only those without.

    `statistic` is a JAX function from a draw's coefficients to a number or an array, which is reported in their place.
    It gets the `coef` of `estimate`: treatments, covariates, and the intercept unless there are cluster effects. So the
    procedures that leave out `x` are not run. A coefficient that a draw does not identify is NaN, and a value that is
    not finite is NaN with the status `NOT_FINITE`.

    Returns:
        A `Bootstrap`, with `draws`, `se` and `status` by procedure.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxiv
        >>> z, cluster = jnp.tile(jnp.array([0.0, 1]), 4), jnp.repeat(jnp.arange(4), 2)
        >>> y = jnp.array([0.0, 1, 1, 3, 2, 5, 3, 7])
        >>> found = jaxiv.core.bootstrap(y, z, z, cluster, 4, key=jax.random.key(0), draws=50)
        >>> found.draws["2sfe"].shape, bool(0.4 < found.se["2sfe"][0] < 0.7)
        ((50, 1), True)
        >>> ratio = lambda coef: coef[1] / coef[0]
        >>> found = jaxiv.core.bootstrap(y, z, z, cluster, 4, key=jax.random.key(0), within=False, statistic=ratio)
        >>> found.draws["2sls"].shape
        (1000,)
    """
    require_key(key)
    arrays, count = admit(cluster, num_clusters, weights, y=y, d=d, z=z, x=x)
    draws = check_integer("draws", draws, 1, MAX_DRAWS)
    scheme = check_choice("scheme", scheme, SCHEMES)
    within = None if within is None else static_switch("within", within)
    choice = static_choice(cluster, bool(within), "CR0", estimator, fuller)
    names = procedure_names(covariates=arrays.has_covariates, ols=static_switch("ols", ols))
    if within is not None or cluster is None:
        names = tuple(name for name in names if PROCEDURES[name].within == bool(within))
    if statistic is None:
        return _of_treatments(arrays, key, _Plan(count, draws, scheme, names, choice, every_term=False))
    if not callable(statistic):
        raise JaxivError(f"statistic must be a function of the coefficients; got {type(statistic).__name__}.")
    names = tuple(name for name in names if PROCEDURES[name].adjusted == arrays.has_covariates)
    # The statistic stays out of the compiled draws, so a new one does not compile them again.
    drawn = _draw(arrays, key, _Plan(count, draws, scheme, names, choice, every_term=True))
    for name, found in drawn.items():
        _check_indices(statistic, name, np.ones(found.values.shape[-1], found.values.dtype))
    return _summarize({name: _evaluate(statistic, found) for name, found in drawn.items()})


class _Plan(NamedTuple):
    """The static arguments."""

    num_clusters: int
    draws: int
    scheme: str
    names: tuple[str, ...]
    choice: Choice
    every_term: bool  # or else the treatments alone


class _Draws(NamedTuple):
    """One procedure's draws, with NaN for what a draw does not identify."""

    values: Array
    status: Int[Array, "*outcomes draws"]
    estimate: Array = None  # of the whole sample; finite, and without a derivative


@partial(jax.jit, static_argnames="plan")
def _of_treatments(arrays: Arrays, key: PRNGKeyArray, plan: _Plan) -> Bootstrap:
    return _summarize(_draw(arrays, key, plan))


@partial(jax.jit, static_argnames="plan")
def _draw(arrays: Arrays, key: PRNGKeyArray, plan: _Plan) -> dict[str, _Draws]:
    procedures = procedures_named(plan.names)

    def of_sample(sample: ArraySample) -> dict[str, _Draws]:
        layout = sample.layout
        spec = ResampleSpec(layout, procedures, plan.choice)
        fitted = fit(sample, procedures, plan.choice)
        contrasts = sample.coefficient_basis()[: None if plan.every_term else layout.treatments]
        problem = problem_of(sample, fitted, contrasts)
        if not plan.every_term:  # no covariate is reported, so none can be missed
            problem = problem._replace(kept=jnp.zeros_like(problem.kept))
        data, sizes = _clusters_to_resample(sample, spec)
        replicates = draw(spec, problem, data, sizes, key, jnp.arange(plan.draws), sample.nclusters, scheme=plan.scheme)
        found = {}
        for index, name in enumerate(plan.names):
            terms = len(contrasts) - (plan.every_term and procedures[index].within)
            kept = jnp.pad(fitted.factor.kept[index, layout.x], (layout.treatments, 1), constant_values=True)
            units, status = units_and_status(sample, kept & (np.arange(len(kept)) < terms), fitted.status[index])
            status = first_failure(inherited(status), inherited(replicates.status[:, index]))
            coef = nan_unless_success(status[:, None], replicates.coef[:, index, :terms])
            estimate = stop_gradient(dot(contrasts, fitted.coef[index])[:terms] * units[:terms])
            found[name] = _Draws(coef * units[None, :terms], status, estimate)
        return found

    return for_each_outcome(of_sample, arrays, plan.num_clusters, procedures, plan.choice, in_turn=True)


def _check_indices(statistic: Callable[[Array], ArrayLike], name: str, coef: np.ndarray) -> None:
    """Try a statistic on a NumPy array, which refuses an index past its end where JAX would read the last entry."""
    try:
        # A function may use what NumPy's arrays lack, and any real fault shows when it meets the draws.
        with contextlib.suppress(AttributeError, TypeError, ValueError), np.errstate(all="ignore"):
            jax.eval_shape(lambda: statistic(coef))
    except IndexError as error:
        raise JaxivError(
            f"statistic cannot index the {len(coef)} coefficients of {name}: {error}. They are the treatments, the "
            "covariates and, without cluster effects, the intercept. within=False keeps the procedures that have one."
        ) from error


def _evaluate(statistic: Callable[[Array], ArrayLike], drawn: _Draws) -> _Draws:
    """Apply a statistic to each draw. One evaluation finds what is unknown, and another keeps NaN from the gradient."""
    coef = drawn.values

    def checked(one_draw: Array) -> Array:
        try:
            returned = statistic(one_draw)
        except TypeError as error:  # as JAX's errors of tracing are
            raise JaxivError(
                f"statistic cannot be traced on a vector of {len(one_draw)} coefficients: {error}\nIt must take that "
                "vector alone and use jax.numpy, with jnp.where in place of `if`."
            ) from error
        try:
            return jnp.asarray(returned).astype(coef.dtype)
        except (TypeError, ValueError) as error:
            raise JaxivError(f"statistic must return a number or an array; got {type(returned).__name__}.") from error

    of_draws = checked
    for _ in drawn.status.shape:
        of_draws = jax.vmap(of_draws)
    finite = jnp.isfinite(of_draws(stop_gradient(coef)))
    entries = tuple(range(drawn.status.ndim, finite.ndim))
    known = finite & jnp.expand_dims(drawn.status == Status.SUCCESS, entries)
    usable = known.any(axis=entries)[..., None] & ~jnp.isnan(coef)
    values = of_draws(jnp.where(usable, coef, drawn.estimate[..., None, :]))
    status = first_failure(inherited(drawn.status), (~known.all(axis=entries), Status.NOT_FINITE))
    return _Draws(jnp.where(known, values, jnp.nan), status)


@jax.jit
def _summarize(drawn: dict[str, _Draws]) -> Bootstrap:
    return Bootstrap(
        draws={name: found.values for name, found in drawn.items()},
        se={name: _standard_deviation(found.values, found.status.ndim - 1) for name, found in drawn.items()},
        status={name: found.status for name, found in drawn.items()},
    )


def _clusters_to_resample(sample: ArraySample, spec: ResampleSpec) -> tuple[ResampleData, Array]:
    """Return the clusters and their sizes, with those of positive weight first and in the order of their codes."""
    (rows,) = sample.blocks
    order = jnp.argsort(rows.weight <= 0, stable=True)
    sizes = (sample.sizes if isinstance(rows, Rows) else (rows.weight > 0).astype(jnp.int32))[order]
    columns = sample.layout.columns
    affordable = is_table_affordable(len(order), columns, len(sample.segments.row_weight) * columns)
    if spec.choice.estimator_row.from_totals and affordable:
        centre = jnp.zeros_like(sample.origin)
        table = additive_table(take(rows.as_moments(), order), centre, sizes if spec.counts_rows else None)
        return AdditiveTable(table, centre), sizes
    if isinstance(rows, IndependentRows):
        return IndependentRows(rows.weight[order], rows.columns[:, order]), sizes
    assert isinstance(rows, Rows)
    cluster = jnp.argsort(order)[rows.cluster]
    return Rows(rows.weight[order], rows.mean[order], rows.deviations, rows.row_weight, cluster), sizes


def _standard_deviation(values: Array, axis: int) -> Array:
    """Return the standard deviation of the values that are not NaN, or NaN if there are fewer than two."""
    known = ~jnp.isnan(values)
    values = jnp.where(known, values, 0)
    unit = power_of_two(jnp.abs(values).max(axis, keepdims=True))  # or their squares could leave the dtype's range
    values = values / unit
    count = known.sum(axis, keepdims=True).astype(values.dtype)
    mean = values.sum(axis, keepdims=True) * safe_reciprocal(count)
    variance = (jnp.where(known, values - mean, 0) ** 2).sum(axis, keepdims=True) * safe_reciprocal(count - 1)
    return jnp.where(count > 1, safe_sqrt(variance) * unit, jnp.nan).squeeze(axis)

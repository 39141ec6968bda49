"""The estimators as pure functions of arrays, with reweighted 2SFE, the compliers' means and residuals on effects."""

import contextlib
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxiv.core.absorption import derivatives
from jaxiv.core.choices import Choice, choose
from jaxiv.core.estimators.reweighting import TARGETS, reweight_rows
from jaxiv.core.estimators.two_stage import Procedure, Procedures, fit, procedure_names, procedures_named
from jaxiv.core.inference.heterogeneity import (
    EstimateWithScores,
    HeterogeneityTest,
    covariance_of_difference,
    estimate_with_scores,
    heterogeneity_test,
    is_stratified,
)
from jaxiv.core.interface.arguments import (
    Arrays,
    admit,
    as_matrix,
    checked_segments,
    require_cluster,
    standardize,
    static_choice,
    static_switch,
)
from jaxiv.core.interface.samples import ArraySample, for_each_outcome, units_and_status
from jaxiv.core.numerics.algebra import safe_sqrt
from jaxiv.core.numerics.namespace import Array, Bool, Float, Int
from jaxiv.core.numerics.status import Status, first_failure, inherited, nan_unless_success
from jaxiv.core.variances.covariance import Inference, infer
from jaxiv.errors import JaxivError, check_choice


class Estimate(NamedTuple):
    """One procedure's coefficients: treatments, then covariates, then the intercept unless there are effects.

    Attributes:
        coef: The estimates.
        se: Their standard errors; NaN where they would be rounding alone, as in an exact fit.
        vcov: Their covariance.
        kept: False for a collinear covariate, whose coefficient and error are zero.
        status: A `Status`; 0 is success.

    Examples:
        >>> import jax.numpy as jnp, jaxiv
        >>> z, cluster = jnp.array([0.0, 1, 1, 0, 0, 1, 0, 1]), jnp.array([0, 0, 0, 1, 1, 1, 2, 2])
        >>> y = jnp.array([4.0, 5, 7, 0, 2, 3, 1, 3])
        >>> jaxiv.core.compare(y, z, z, cluster, 3).estimates["2sls"].kept.tolist()
        [True, True]
    """

    coef: Float[Array, "*outcomes coefficients"]
    se: Float[Array, "*outcomes coefficients"]
    vcov: Float[Array, "*outcomes coefficients coefficients"]
    kept: Bool[Array, "*outcomes coefficients"]
    status: Int[Array, " *outcomes"]


class ArrayComparison(NamedTuple):
    """Canonical 2SLS beside 2SFE, as `jaxiv.core.compare` returns them.

    Attributes:
        estimates: An `Estimate` for each procedure, by name.
        heterogeneity: The test for the model as given.
        unadjusted_heterogeneity: The test for the pair without covariates.
        joint_vcov: The CR0 covariance of the treatments' coefficients, under 2SLS and then 2SFE.

    Examples:
        >>> import jax.numpy as jnp, jaxiv
        >>> z, cluster = jnp.array([0.0, 1, 1, 0, 0, 1, 0, 1]), jnp.array([0, 0, 0, 1, 1, 1, 2, 2])
        >>> y = jnp.array([4.0, 5, 7, 0, 2, 3, 1, 3])
        >>> sorted(jaxiv.core.compare(y, z, z, cluster, 3).estimates)
        ['2sfe', '2sls']
    """

    estimates: dict[str, Estimate]
    heterogeneity: HeterogeneityTest
    unadjusted_heterogeneity: HeterogeneityTest
    joint_vcov: Float[Array, "*outcomes 2*treatments 2*treatments"]


Comparison = ArrayComparison  # its public name


def _fit(
    sample: ArraySample, procedures: Procedures, choice: Choice, keep: int = 0
) -> tuple[list[Estimate], Inference, Array]:
    """Each procedure's own coefficients in the caller's units; and all in the sample's, with their statuses."""
    layout = sample.layout
    fitted = fit(sample, procedures, choice)
    found = infer(sample, procedures, choice, fitted, sample.coefficient_basis(), keep=keep)
    estimates = []
    for at, procedure in enumerate(procedures):
        slopes = range(layout.treatments + layout.covariates * procedure.adjusted)
        own = np.array([*slopes, *([] if procedure.within else [-1])])
        kept = jnp.pad(fitted.factor.kept[at, layout.x], (layout.treatments, 1), constant_values=True)
        units, status = units_and_status(sample, kept.at[-1].set(not procedure.within), fitted.status[at])
        units = units[own]
        kept = kept[own]
        covariance = found.covariance[at][own][:, own]
        coef = found.coef[at, own] * units
        se = safe_sqrt(jnp.diagonal(covariance)) * units
        status = first_failure(inherited(status), (~jnp.all(jnp.isfinite(coef) & jnp.isfinite(se)), Status.NOT_FINITE))
        known = (status == 0) & ((found.missing_se[at, own] == 0) | ~kept)
        vcov = jnp.where(known[:, None] & known[None, :], covariance * units[:, None] * units[None, :], jnp.nan)
        estimates.append(Estimate(nan_unless_success(status, coef), jnp.where(known, se, jnp.nan), vcov, kept, status))
    return estimates, found, jnp.stack([one.status for one in estimates])


def _pair(
    sample: ArraySample, pooled: EstimateWithScores, within: EstimateWithScores
) -> tuple[HeterogeneityTest, Array]:
    """The test and the joint covariance."""
    units = sample.units[: sample.layout.treatments]
    units = jnp.where(jnp.isinf(units), 1, units)
    test = heterogeneity_test(pooled, within, covariance_of_difference(sample, pooled, within), is_stratified(sample))
    joint = sample.covariance_of(jnp.concatenate([pooled.scores, within.scores], axis=1))
    both = jnp.tile(units, 2)
    status = first_failure(inherited(pooled.status), inherited(within.status))
    test = test._replace(difference=test.difference * units, std_error=test.std_error * units)
    return test, nan_unless_success(status, joint * both[:, None] * both[None, :])


@partial(jax.jit, static_argnames=("num_clusters", "within", "choice"))
def _estimate(arrays: Arrays, num_clusters: int, within: bool, choice: Choice) -> Estimate:
    procedures = (Procedure(within=within, adjusted=True, ols=False),)
    return for_each_outcome(lambda it: _fit(it, procedures, choice)[0][0], arrays, num_clusters, procedures, choice)


@partial(jax.jit, static_argnames=("num_clusters", "ols", "choice"))
def _compare(arrays: Arrays, num_clusters: int, ols: bool, choice: Choice) -> ArrayComparison:
    names = procedure_names(covariates=arrays.has_covariates, ols=ols)
    procedures = procedures_named(names)

    def one(sample: ArraySample) -> ArrayComparison:
        estimates, found, status = _fit(sample, procedures, choice, keep=sample.layout.treatments)
        sides = [
            estimate_with_scores(found, status, at) for at, procedure in enumerate(procedures) if not procedure.ols
        ]
        pairs = [_pair(sample, *sides[at : at + 2]) for at in range(0, len(sides), 2)]
        return ArrayComparison(dict(zip(names, estimates, strict=True)), pairs[-1][0], pairs[0][0], pairs[-1][1])

    return for_each_outcome(one, arrays, num_clusters, procedures, choice)


@partial(jax.jit, static_argnames="num_clusters")
def _demean(arrays: Arrays, num_clusters: int) -> Array:
    values = arrays.columns["values"]
    segments, _, status = checked_segments(arrays, num_clusters)
    columns = standardize([as_matrix(values)], segments)
    deviations = segments.deviations(columns.values) * columns.scale[None, :]
    valid = (status == Status.SUCCESS) & columns.finite
    return jnp.where(valid[None, :], deviations, jnp.nan).reshape(values.shape)


def estimate(
    y: ArrayLike,
    d: ArrayLike,
    z: ArrayLike,
    cluster: ArrayLike | None,
    num_clusters: int | None,
    *,
    x: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    within: bool = False,
    vcov: str = "CR0",
    estimator: str = "2sls",
    fuller: float = 1.0,
) -> Estimate:
    """Canonical 2SLS (Definition 2 of Zhao, Ding and Li) or, with `within`, 2SFE (Definition 3).

    Let R = (D, X, 1), and F its projection on (Z, X, 1); with `within`, cluster dummies stand for the 1. With weights
    W and residuals e = Y - R coef, Definition 1 gives

        coef = (F'WF)^-1 F'WY,    vcov = sum over clusters of v_g v_g',    v_g = (F'WF)^-1 F_g' W_g e_g.

    Args:
        y: The outcome, of shape (rows,). Shape (rows, outcomes) gives every result a leading outcome axis.
        d: Treatments, a vector or a matrix.
        z: At least as many instruments. For OLS, pass `d`.
        cluster: Integer codes from 0 to `num_clusters` - 1, in any order. Clusters may be empty. None for
            independent rows.
        num_clusters: Static under `jit`, as are `within`, `vcov`, `estimator` and `fuller`.
        x: Covariates, without a constant. One that is collinear is dropped: see `Estimate.kept`.
        weights: Analytic weights. A row of weight zero is absent, whatever it holds.
        within: Whether to include cluster fixed effects.
        vcov: "CR0", as above, or any other variance of `jaxiv.fit`. Under the HC and iid ones the errors are
            independent, and `cluster` serves `within` alone. `reliability` gives CR2's degrees of freedom.
        estimator, fuller: As in `jaxiv.fit`.

    Returns:
        An `Estimate`. Bad values in the data give NaN and a nonzero `Status`; bad shapes raise `JaxivError`.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxiv
        >>> z, cluster = jnp.array([0.0, 1, 0, 1, 0, 1]), jnp.array([0, 0, 1, 1, 2, 2])
        >>> d, y = jnp.array([0.0, 1, 0, 1, 0, 0]), jnp.array([1.0, 4, 2, 4, 3, 4])
        >>> effect = lambda y: jaxiv.core.estimate(y, d, z, cluster, 3, within=True).coef[0]
        >>> value, gradient = jax.value_and_grad(effect)(y)
        >>> print(f"{value:.2f} {gradient[1]:.2f}")
        3.00 0.50
    """
    arrays, count = admit(cluster, num_clusters, weights, y=y, d=d, z=z, x=x)
    return _estimate(
        arrays, count, static_switch("within", within), static_choice(cluster, within, vcov, estimator, fuller)
    )


def compare(
    y: ArrayLike,
    d: ArrayLike,
    z: ArrayLike,
    cluster: ArrayLike,
    num_clusters: int,
    *,
    x: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    ols: bool = False,
    vcov: str = "CR0",
    estimator: str = "2sls",
    fuller: float = 1.0,
) -> ArrayComparison:
    """Both estimators, with and without covariates, and the test for cluster heterogeneity.

    With v_g the scores of `estimate`, the statistic of Theorem 3 in Zhao, Ding and Li is

        t = (2SLS - 2SFE) / sqrt(sum over clusters of (v_g of 2SLS - v_g of 2SFE)^2),

    whatever `vcov` is. Several treatments give a Wald chi-square. The arguments are those of `estimate`; `ols`, which
    is static, adds the procedures in which the treatments are their own instruments. Each result has its own status.

    Returns:
        A `jaxiv.core.Comparison`, with `estimates` by procedure and the `heterogeneity` test.

    Examples:
        >>> import jax.numpy as jnp, jaxiv
        >>> z, cluster = jnp.array([0.0, 1, 1, 0, 0, 1, 0, 1]), jnp.array([0, 0, 0, 1, 1, 1, 2, 2])
        >>> y = jnp.array([4.0, 5, 7, 0, 2, 3, 1, 3])
        >>> both = jaxiv.core.compare(y, z, z, cluster, 3)
        >>> print(f"{both.estimates['2sls'].coef[0]:.2f} {both.estimates['2sfe'].coef[0]:.2f}")
        2.75 2.00
        >>> print(f"{both.heterogeneity.difference[0]:.2f}")
        0.75
    """
    arrays, count = admit(require_cluster(cluster), num_clusters, weights, y=y, d=d, z=z, x=x)
    return _compare(arrays, count, static_switch("ols", ols), choose(estimator, vcov, fuller))


def demean(values: ArrayLike, cluster: ArrayLike, num_clusters: int, *, weights: ArrayLike | None = None) -> Array:
    """`values`, a vector or a matrix, less their weighted cluster means: v_i - sum(w v) / sum(w) over i's cluster.

    This takes the place of the dummies in 2SFE (Definition 3 of Zhao, Ding and Li). The rows of a cluster without
    weight give zero. A bad weight or code makes everything NaN; a value that is not finite, its column.

    Args:
        values: Of shape (rows,) or (rows, columns).
        cluster, num_clusters, weights: As in `estimate`.

    Returns:
        An array of the shape of `values`.

    Examples:
        >>> import jax.numpy as jnp, jaxiv
        >>> jaxiv.core.demean(jnp.array([1.0, 10, 3, 14]), jnp.array([0, 1, 0, 1]), 2).tolist()
        [-1.0, -2.0, 1.0, 2.0]
    """
    return _demean(*admit(cluster, num_clusters, weights, values=values))


class ComplierMeans(NamedTuple):
    estimate: Float[Array, " *columns"]
    std_error: Float[Array, " *columns"]
    sample_mean: Float[Array, " *columns"]
    status: Int[Array, " *columns"]


def _require_one(arrays: Arrays, names: str, function: str) -> None:
    for name in names:
        if arrays.columns[name].shape[1:] not in ((), (1,)):
            raise JaxivError(f"{function} takes one column as {name}; got shape {arrays.columns[name].shape}.")


@partial(jax.jit, static_argnames=("num_clusters", "target"))
def _weights(arrays: Arrays, num_clusters: int, target: str, probability: Array) -> Array:
    segments, codes, status = checked_segments(arrays, num_clusters)
    weights = reweight_rows(segments, codes, arrays.columns["z"].reshape(-1), target, probability)
    # Bad weights and codes go on as they are, for `estimate` to name.
    return jnp.where(status == 0, weights, 1 if arrays.weights is None else arrays.weights.astype(weights.dtype))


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
    """2SFE with each row's weight times M_g / S_g, which by Theorem 2 of Zhao, Ding and Li sets what it averages.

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
    _require_one(arrays, "z", "reweighted")
    chances = None if probability is None else jnp.asarray(probability)
    if chances is not None and chances.shape not in ((), (count,)):
        raise JaxivError(
            f"probability must be one number, or one for each of {count} clusters; got shape {chances.shape}."
        )
    weights = _weights(arrays, count, check_choice("target", target, TARGETS), chances)
    return estimate(
        **arrays.columns, cluster=arrays.cluster, num_clusters=count, weights=weights, within=True, vcov=vcov
    )


@jax.jit
def _outcomes(arrays: Arrays) -> tuple[Array, Array]:
    """(columns - their mean) x D, since an offset would cost digits; and that mean."""
    values = arrays.columns["columns"]
    d, z = (arrays.columns[name].reshape(-1, 1) for name in "dz")
    matrix = values.reshape(len(values), -1).astype(jnp.result_type(values.dtype, float))
    weights = (jnp.ones_like(d) if arrays.weights is None else arrays.weights[:, None]).astype(matrix.dtype)
    matrix = jnp.where(weights > 0, matrix, 0)
    mean = (matrix * weights).sum(axis=0, keepdims=True) / weights.sum()
    binary = ((d == 0) | (d == 1)) & ((z == 0) | (z == 1))
    outcomes = jnp.where(binary, (matrix - mean) * d.astype(matrix.dtype), jnp.nan)
    return outcomes.reshape(values.shape), mean.reshape(values.shape[1:])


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
    """The means of some columns among compliers (Abadie 2003): for a column v, the effect of D on v D.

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
    _require_one(arrays, "dz", "compliers")
    outcomes, mean = _outcomes(arrays)
    others = {name: it for name, it in arrays.columns.items() if name != "columns"}
    others |= {"cluster": None if cluster is None else arrays.cluster, "weights": arrays.weights}
    found = estimate(outcomes, **others, num_clusters=count, within=within, vcov=vcov)
    return ComplierMeans(found.coef[..., 0] + mean, found.se[..., 0], mean, found.status)


def absorb(values: Any, codes: Sequence[Any], levels: Sequence[int], weights: Any = None) -> jax.Array:
    """`values`, a vector or a matrix, less their weighted fit on several fixed effects: v - D (D'WD)^+ D'W v.

    D holds the dummies of all the effects. By the theorem of Frisch, Waugh and Lovell, a regression on these residuals
    has the slopes of one that includes D. Effects may be nested, repeated or disconnected, and levels may be empty.

    It works under `jit`, `vmap` and `grad`. Derivatives of every order in `values` and `weights` are those of the
    exact projection, and do not go through the iterations.

    Args:
        values: Shape (rows,) or (rows, columns).
        codes: For each effect, a vector with each row's level as an integer from 0.
        levels: For each effect, the number of its levels. It sets the size of arrays, so it is static under `jit`.
        weights: Analytic weights. A row of weight 0 is absent, and its residual is 0.

    Returns:
        The residuals, in the shape of `values`. A column that the effects explain is exact zeros. A column is NaN if
        it holds a value that is not finite or if its iterations do not converge; all are if a weight is negative or
        not finite, or a code is out of range.

    Examples:
        >>> import jax.numpy as jnp, jaxiv
        >>> unit, year = jnp.array([0, 0, 1, 1]), jnp.array([0, 1, 0, 1])
        >>> jaxiv.core.absorb(jnp.array([1.0, 2, 3, 8]), (unit, year), (2, 2)).round(3).tolist()
        [1.0, -1.0, -1.0, 1.0]
    """
    if not isinstance(codes, tuple | list) or not isinstance(levels, tuple | list) or not 0 < len(codes) == len(levels):
        raise JaxivError(
            "codes and levels must be tuples with an entry for each effect, as in absorb(values, (unit, year), "
            f"(units, years)); got {_describe(codes)} and {_describe(levels)}."
        )
    effects = []
    for at, (effect, count) in enumerate(zip(codes, levels, strict=True)):
        with _named(at):
            effects.append(admit(effect, count, None)[0].cluster)
    for at, effect in enumerate(effects):
        if effect.shape != effects[0].shape:
            raise JaxivError(f"codes[{at}] must have shape {effects[0].shape} to match codes[0]; got {effect.shape}.")
    with _named(0):
        arrays, _ = admit(effects[0], levels[0], weights, values=values)
    given = arrays.columns["values"]
    matrix = given[:, None] if given.ndim == 1 else given
    found = derivatives.absorb(matrix, tuple(effects), levels=tuple(map(int, levels)), weights=arrays.weights)
    return found.values.reshape(given.shape)


def _describe(value: object) -> str:
    return f"{len(value)} entries" if isinstance(value, tuple | list) else f"a value of type {type(value).__name__}"


@contextlib.contextmanager
def _named(at: int) -> Iterator[None]:
    """An effect is checked as clusters are, but an error must name this function's arguments."""
    try:
        yield
    except JaxivError as error:
        message = str(error).replace("num_clusters", f"levels[{at}]").replace("cluster", f"codes[{at}]")
        raise JaxivError(message) from None

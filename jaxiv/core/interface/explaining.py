"""An estimate with the parts that a pipeline builds on: residuals, first-stage fits, influence and the criterion."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxiv.core.estimators.scores import sandwich
from jaxiv.core.estimators.two_stage import Fitted, fit
from jaxiv.core.interface.arguments import Arrays, admit, as_matrix
from jaxiv.core.interface.estimates import Estimate, report
from jaxiv.core.interface.options import Model, admit_model
from jaxiv.core.interface.samples import ArraySample, for_each_outcome
from jaxiv.core.numerics.algebra import safe_reciprocal
from jaxiv.core.numerics.namespace import Array, Float, dot, take
from jaxiv.core.numerics.status import nan_unless_success


class Explanation(NamedTuple):
    """An estimate and its parts, in the caller's units. Where the estimate failed they are NaN.

    Attributes:
        estimate: What `estimate` gives.
        residuals: y less its fit, and less any effects. A row of weight zero has its residual from the others' fit.
        fitted: d less the first stage's residuals.
        influence: How much each cluster moves each term; each row, where errors are independent.
        criterion: The residuals' weighted sum of squares that the instruments explain.

    Examples:
        >>> import jax.numpy as jnp, jaxiv
        >>> z, cluster = jnp.array([0.0, 1, 1, 0, 0, 1, 0, 1]), jnp.array([0, 0, 0, 1, 1, 1, 2, 2])
        >>> y = jnp.array([4.0, 5, 7, 0, 2, 3, 1, 3])
        >>> found = jaxiv.core.explain(y, z, z, cluster, 3)
        >>> found.residuals.shape, found.fitted.shape, found.influence.shape
        ((8,), (8, 1), (3, 2))
    """

    estimate: Estimate
    residuals: Float[Array, "*outcomes rows"]
    fitted: Float[Array, "*outcomes rows treatments"]
    influence: Float[Array, "*outcomes clusters terms"]
    criterion: Float[Array, " *outcomes"]


def explain(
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
    terms: str = "all",
    effects: tuple[Sequence[ArrayLike], Sequence[int]] | None = None,
    intercept: bool = True,
    ridge: ArrayLike = 0.0,
) -> Explanation:
    """Fit as `estimate` does, and return the parts of the fit as well. All are differentiable.

    The arguments are those of `estimate`. In its notation, and with H the instruments, the covariates, and the
    intercept or the effects,

        influence[g] = v_g,    criterion = e'WH (H'WH + P)^-1 H'We,

    where P is the penalty of `ridge`, if any. So `influence.T @ influence` is the CR0 covariance under any clustered
    `vcov`, and HC0 under the others, but for UJIVE's further term for many instruments. The criterion is the one that
    2SLS minimises (Hansen 1982).

    Returns:
        An `Explanation`. Under `jit`, the parts that go unused cost nothing.

    Examples:
        >>> import jax.numpy as jnp, jaxiv
        >>> z, cluster = jnp.array([0.0, 1, 0, 1, 0, 1]), jnp.array([0, 0, 1, 1, 2, 2])
        >>> d, y = jnp.array([0.0, 1, 0, 1, 0, 0]), jnp.array([1.0, 4, 2, 4, 3, 4])
        >>> found = jaxiv.core.explain(y, d, z, cluster, 3, within=True)
        >>> print(f"{jnp.linalg.norm(found.influence):.3f} {found.estimate.se[0]:.3f}")
        0.707 0.707
    """
    arrays, count = admit(cluster, num_clusters, weights, y=y, d=d, z=z, x=x)
    arrays, model = admit_model(arrays, cluster, within, vcov, estimator, fuller, terms, effects, intercept, ridge)
    return _explain(arrays, count, model)


@partial(jax.jit, static_argnames=("num_clusters", "model"))
def _explain(arrays: Arrays, num_clusters: int, model: Model) -> Explanation:
    procedures = (model.procedure,)
    within = model.procedure.within

    def of_sample(sample: ArraySample) -> Explanation:
        fits = fit(sample, procedures, model.choice)
        (estimate,), _ = report(sample, procedures, model.choice, fits, most=model.most_terms)
        count = len(estimate.coef)
        _, (scores,) = sandwich(sample, procedures, model.choice, fits, sample.coefficient_basis()[:count], count)
        units = sample.units[:count]
        influence = scores * jnp.where(jnp.isinf(units), 1, units)[None, :]

        fitted = take(fits, 0)
        mean = _mean_residual(sample, fitted, model)
        residuals = (sample.rows(fitted.residual[:, None], within=within)[:, 0] + mean) * sample.scale[0]
        predicted = _first_stage_fit(sample, fitted, as_matrix(arrays.columns["d"]), within=within)
        criterion = _criterion(sample, fitted, mean, within=within)
        parts = residuals, predicted, influence, criterion
        return Explanation(estimate, *(nan_unless_success(estimate.status, part) for part in parts))

    return for_each_outcome(of_sample, arrays, num_clusters, procedures, model.choice)


def _mean_residual(sample: ArraySample, fitted: Fitted, model: Model) -> Array:
    """Return the residuals' mean. It is 0 unless GMM has traded the intercept's moment against the others."""
    if model.procedure.within or not model.choice.estimator_row.two_step:
        return jnp.zeros((), fitted.coef.dtype)
    return dot(sample.origin + sample.totals.mean, fitted.residual) - fitted.coef[-1]


def _first_stage_fit(sample: ArraySample, fitted: Fitted, d: Array, *, within: bool) -> Array:
    treatments = sample.layout.d
    residuals = sample.rows(fitted.factor.remainders[:, treatments], within=within) * sample.scale[None, treatments]
    d = d.astype(residuals.dtype)
    return jnp.where(jnp.isfinite(d), d, 0) - residuals  # a row of weight zero may hold anything


def _criterion(sample: ArraySample, fitted: Fitted, mean: Array, *, within: bool) -> Array:
    moments = dot(sample.moments_of(fitted.residual, within=within)[:-1], fitted.factor.directions)
    explained = (moments**2 * safe_reciprocal(fitted.factor.pivots)).sum() + mean**2 * sample.totals.weight
    return explained * sample.scale[0] * sample.segments.unit * sample.scale[0]

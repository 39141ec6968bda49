"""From a fitted record to the coefficients that are reported and their covariance, by the chosen variance."""

import enum
from typing import NamedTuple

import numpy as np

from jaxiv.core.choices import Choice, Variance, load
from jaxiv.core.clusters.sample import ClusterSample
from jaxiv.core.estimators.procedures import Procedures
from jaxiv.core.estimators.scores import sandwich
from jaxiv.core.estimators.two_stage import Fitted, cross_products, kept_treatments
from jaxiv.core.numerics.algebra import as_float, diagonal, rank_tolerance, safe_reciprocal
from jaxiv.core.numerics.namespace import Array, Bool, Float, Int, dot, namespace
from jaxiv.core.numerics.status import first_failure


class MissingSE(enum.IntEnum):
    """Why a coefficient has no standard error."""

    NONE = 0
    NEGATIVE = 1  # as a two-way variance can be
    ZERO = 2  # every score is rounding: the model fits exactly, or too few clusters identify the coefficient
    LOST = 3  # the coefficient is not identified once a cluster is left out
    UNDEFINED = 4  # the variance gives the treatment alone an error


class RawCovariance(NamedTuple):
    """What the `covariance` of a file in this folder returns, before any small-sample factor."""

    covariance: Float[Array, "procedures terms terms"]
    df: Float[Array, "procedures terms"] | None = None  # if each term has its own
    lost: Bool[Array, "clusters procedures terms"] | None = None  # the term is not identified without the cluster


class Inference(NamedTuple):
    """The terms' estimates and covariance.

    Everything is finite but `df`; `missing_se` and the fit's status say what means anything.
    """

    coef: Float[Array, "procedures terms"]
    covariance: Float[Array, "procedures terms terms"]
    missing_se: Int[Array, "procedures terms"]
    df: Float[Array, "procedures terms"]  # of the reference t; infinite for the normal
    factor: Float[Array, " procedures"]  # the small-sample factor, which `covariance` includes
    rounding: Float[Array, "procedures terms"]  # the variance if the residuals were nothing but rounding error
    scores: list[Float[Array, "clusters kept"]]  # of each procedure's leading terms
    lost: Bool[Array, "clusters procedures terms"] | None


def small_sample(variance: Variance, sample: ClusterSample, slopes: Array, like: Array) -> tuple[Array, Array]:
    """Return the factor and the degrees of freedom of a regression with this many slopes, in the dtype of `like`."""
    xp = namespace(slopes, like)
    parameters = as_float(slopes, like) + 1 + as_float(sample.effect_parameters, like)
    rows = xp.maximum(as_float(sample.nobs, like), parameters + 1)
    clusters = xp.maximum(as_float(sample.nclusters, like), 2) + xp.zeros_like(rows)
    factor = variance.factor(rows, clusters, parameters) if variance.factor else xp.ones_like(rows)
    df = variance.df(rows, clusters, parameters) if variance.df else xp.full_like(rows, np.inf)
    return factor, df


def _rounding(sample: ClusterSample, procedures: Procedures, fitted: Fitted, contrasts: Array) -> Array:
    """Return the classical variance that each term would have if the residuals were nothing but rounding."""
    gram, rounding_ss, _ = cross_products(sample, procedures)
    error = rounding_ss + rank_tolerance(gram.dtype) ** 2 * abs(diagonal(gram))
    variance = (fitted.residual**2 * error).sum(axis=-1) * safe_reciprocal(as_float(sample.nobs, gram))
    bread_diagonal = (dot(contrasts[None], fitted.bread) * contrasts[None]).sum(axis=-1)
    return bread_diagonal * variance[:, None]


def infer(
    sample: ClusterSample,
    procedures: Procedures,
    choice: Choice,
    fitted: Fitted,
    contrasts: Float[Array, "terms coefficients"],
    *,
    keep: int = 0,
    found: tuple[Array, list[Array]] | None = None,
) -> Inference:
    """Return the terms contrasts @ coef of every procedure, with their covariance and the scores of the first `keep`.

    The covariance is the variance's small-sample factor times the `sandwich` (Definition 1), or times the `covariance`
    of the file that its row of `VARIANCES` names. `found` is the `sandwich`, if it came from a pass for several fits.
    """
    xp = namespace(fitted.coef)
    layout = sample.layout
    variance = choice.variance
    if found is None and not variance.classical:
        found = sandwich(sample, procedures, choice, fitted, contrasts, keep)
    plain, scores = found or (None, [])
    if variance.module is None:
        raw = RawCovariance(plain)
    else:
        covariance_of = load("variances", variance.module, "covariance")
        raw = covariance_of(sample, procedures, choice, fitted, contrasts)

    # A term whose scores are rounding has nothing but rounding in any other variance too.
    rounding = _rounding(sample, procedures, fitted, contrasts)
    squares = diagonal(raw.covariance if plain is None else plain)
    may_be_negative = not sample.dependence.independent
    undefined = sample.dependence.instrument_alone and (contrasts[:, layout.treatments :] != 0).any(axis=1)
    missing_se = first_failure(
        (undefined, MissingSE.UNDEFINED),
        ((squares < -rounding) & may_be_negative, MissingSE.NEGATIVE),
        (squares <= rounding, MissingSE.ZERO),
        (False if raw.lost is None else raw.lost.any(axis=0), MissingSE.LOST),
    )
    slopes = kept_treatments(sample, fitted).sum(axis=1) + fitted.factor.kept[:, layout.named].sum(axis=1)
    factor, df = small_sample(variance, sample, slopes, fitted.coef)
    return Inference(
        coef=dot(fitted.coef, contrasts.T),
        covariance=raw.covariance * factor[:, None, None],
        missing_se=missing_se,
        df=df[:, None] + xp.zeros_like(rounding) if raw.df is None else raw.df,
        factor=factor,
        rounding=rounding,
        scores=scores,
        lost=raw.lost,
    )

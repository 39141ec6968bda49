"""The Anderson-Rubin (1949) test, and the forms from which its confidence sets follow.

If the effect is b, the instruments have no coefficient in a regression of Y - D b on them and the covariates, whatever
the first stage. The Wald form tests that with the fit's variance. The jackknife form holds its level with few or
unequal clusters and with many instruments too.

Q spans the k instruments net of the covariates R, U = (Q, R) is orthonormal, and u is Y - D b net of R.
"""

from typing import NamedTuple

import numpy as np

from jaxiv.core.clusters.leverage import INVERSE, Power, least_gap, leverage_of, with_constant
from jaxiv.core.clusters.moments import Clusters, cluster_products
from jaxiv.core.estimators.instruments import Instruments
from jaxiv.core.estimators.second_stage import covariate_basis
from jaxiv.core.inference.regressions import Regressions
from jaxiv.core.numerics.algebra import as_float, cross, outer, safe_reciprocal, safe_sqrt
from jaxiv.core.numerics.distributions import chi_square_pvalue, wald_pvalue
from jaxiv.core.numerics.namespace import Array, Bool, Float, Int, cond, dot, namespace, stop_gradient, tree_map
from jaxiv.core.numerics.status import Status, first_failure, inherited, nan_unless_success
from jaxiv.core.variances.bias_reduced import corrected_scores

METHODS = ("wald", "jackknife", "score")


class AndersonRubinTest(NamedTuple):
    """A statistic against chi-square(df); or, under a variance with a t reference, over df and against F."""

    statistic: Float[Array, "*outcomes"]
    pvalue: Float[Array, "*outcomes"]
    df: Int[Array, "*outcomes"]  # the number of instruments
    status: Int[Array, "*outcomes"]
    df_denominator: Float[Array, "*outcomes"]  # of F; infinite for a chi-square


class AndersonRubinForm(NamedTuple):
    """The test of every effect of one treatment, centre + unit * b.

    Its coefficients g(b) and their covariance V(b) are `slopes` and `covariance` contracted with (1, -b). In these
    units the 2SLS residual and the treatment have the same length, so no offset or scale of the user's costs digits.
    """

    slopes: Float[Array, "2 instruments"]
    covariance: Float[Array, "2 instruments 2 instruments"]
    kept: Array
    df: Array | None
    centre: Float[Array, ""]
    unit: Float[Array, ""]
    status: Int[Array, ""]


def _under_null(instruments: Instruments, null: Float[Array, " treatments"]) -> Float[Array, " columns"]:
    """Return Y - D null, scaled so that a large null cannot overflow. The tests do not depend on its scale."""
    xp = namespace(instruments.gram, null)
    combination = xp.concatenate([xp.ones_like(null[:1]), -null])
    return dot(instruments.endogenous, combination / stop_gradient(abs(combination).max()))


def anderson_rubin_test(regressions: Regressions, null: Float[Array, " treatments"]) -> AndersonRubinTest:
    """Test an effect for each treatment by the Wald form (Anderson and Rubin 1949; Chernozhukov and Hansen 2008).

    With g = Q'u and V its covariance, g'V^-1 g is referred to chi-square(k), or g'V^-1 g / k to F(k, df).
    """
    xp = namespace(regressions.gram, null)
    test = regressions.test(_under_null(regressions, null))
    if regressions.df is None:
        statistic = test.wald
        denominator = xp.full_like(test.wald, xp.inf)
    else:
        statistic = test.wald * safe_reciprocal(as_float(regressions.count, null))
        denominator = regressions.df
    return AndersonRubinTest(statistic, test.pvalue, regressions.count, test.status, denominator)


def anderson_rubin_form(regressions: Regressions) -> AndersonRubinForm:
    """Return the Wald form as a function of the effect of a lone treatment."""
    variables, unit = regressions.standardized()
    slopes = regressions.coefficients(variables).T
    covariance = regressions.joint(variables)
    status = regressions.whiten(covariance[0, :, 0], regressions.residuals(variables[:, 0])).status
    return AndersonRubinForm(
        slopes=slopes,
        covariance=covariance,
        kept=regressions.kept,
        df=regressions.df,
        centre=-regressions.fitted.initial[1],  # the 2SLS estimate
        unit=unit,
        status=status,
    )


class JackknifeTerms(NamedTuple):
    """The parts of the statistic of `jackknife_test`, as forms to be contracted with a combination of variables."""

    signal: Float[Array, "v v"]  # (a Q'u)^2, or n
    variance: Float[Array, "v v"]  # V; with several instruments the sum of |s_g|^2, which only shows an exact fit
    pairs: Float[Array, "v v v v"]  # v; zero with one instrument
    df: Float[Array, ""]  # infinite with several instruments
    essential: Bool[Array, ""]  # the instruments rest on single clusters, so that nothing can be rejected


class JackknifeForm(NamedTuple):
    """The test of every effect of one treatment, centre + unit * b. The terms are contracted with (1, -b)."""

    terms: JackknifeTerms
    count: Int[Array, ""]  # of instruments
    centre: Float[Array, ""]
    unit: Float[Array, ""]
    status: Int[Array, ""]


def instrument_basis(instruments: Instruments, excluded: Array) -> Array:
    """Return U: these instruments, the covariates, and the constant unless there are cluster effects."""
    sample = instruments.sample
    procedure = instruments.procedure
    covariates = covariate_basis(sample, procedure, instruments.fitted)
    directions = namespace(excluded).concatenate([excluded, covariates], axis=1)
    return with_constant(directions, sample, within=procedure.within)


def _terms_of_one_instrument(instruments: Instruments, variables: Array) -> JackknifeTerms:
    xp = namespace(variables)
    dtype = variables.dtype
    kept = instruments.excluded.sum(axis=1, keepdims=True)  # those that were dropped are zero
    basis = instrument_basis(instruments, kept)
    contrast = xp.eye(basis.shape[1], 1, dtype=dtype)
    residuals = instruments.residuals(variables)
    scores = corrected_scores(
        instruments.sample, basis, contrast, residuals, within=instruments.procedure.within, power=INVERSE
    )
    slopes = instruments.coefficients(variables).sum(axis=0)
    signal = scores.bias[0] * outer(slopes, slopes)
    pairs = xp.zeros(4 * slopes.shape, dtype)
    return JackknifeTerms(signal, scores.covariance[0, :, 0], pairs, scores.df[0], scores.essential[0])


def _pair_sums(
    block: Clusters, basis: Array, variables: Array, centre: Array, *, within: bool, count: int
) -> tuple[Array, Array, Array]:
    """Return the sums of r_g'r_g, of s_g s_g' and of (s_g's_g)^2, for each choice of variables."""
    xp = namespace(block.weight, basis)
    moments = cluster_products(block, basis, variables, centre, within=within)
    scores = corrected = moments[:, :count]
    if basis.shape[1] > count:
        # (I - R R')^-1/2 = I + R F(R'R) R', where F is the excess of that power.
        excess = leverage_of(block, basis[:, count:], centre, within=within).function(Power(0.5, excess=True))
        shifts = xp.pad(excess(moments[:, count:]), [(0, 0), (count, 0), (0, 0)])
        corrected = scores + leverage_of(block, basis, centre, within=within).times(shifts)[:, :count]
    flat = scores.reshape(len(scores), -1)
    corrected = corrected.reshape(-1, variables.shape[1])
    lengths = (scores[..., None] * scores[:, :, None, :]).sum(axis=1).reshape(len(scores), -1)
    return cross(corrected, corrected), cross(flat, flat), cross(lengths, lengths)


def _terms_of_several_instruments(instruments: Instruments, variables: Array) -> JackknifeTerms:
    xp = namespace(variables)
    sample = instruments.sample
    slopes = instruments.coefficients(variables)
    count, size = slopes.shape
    basis = instrument_basis(instruments, instruments.excluded)
    own_products, spread, own_pairs = sample.total(
        _pair_sums, basis, variables, sample.totals.mean, within=instruments.procedure.within, count=count
    )
    spread = spread.reshape(count, size, count, size).transpose(1, 3, 0, 2)
    flat = spread.reshape(size**2, count**2)
    # The sum over all g and h of (s_ga's_hb)(s_gc's_hd) is that of the products of spread[a, c] and spread[b, d].
    all_pairs = dot(flat, flat.T).reshape(4 * (size,)).transpose(0, 2, 1, 3)
    pairs = all_pairs - own_pairs.reshape(all_pairs.shape)
    essential = abs(pairs).max() < least_gap(pairs.dtype) * abs(all_pairs).max()
    infinite = xp.full((), np.inf, pairs.dtype)
    return JackknifeTerms(
        signal=dot(slopes.T, slopes) - own_products,
        variance=xp.trace(spread, 0, 2, 3),
        pairs=2 * pairs,
        df=infinite,
        essential=essential,
    )


def _terms(instruments: Instruments, variables: Float[Array, "columns v"]) -> tuple[JackknifeTerms, Array]:
    """Return the terms for variables that are net of the covariates, and the status of a test of the first."""
    xp = namespace(variables)
    if instruments.excluded.shape[1] == 1:
        terms = _terms_of_one_instrument(instruments, variables)
    else:
        terms = cond(
            instruments.count > 1,
            lambda: _terms_of_several_instruments(instruments, variables),
            lambda: _terms_of_one_instrument(instruments, variables),
        )
    terms = tree_map(xp.asarray, terms)
    residual = variables[:, 0]
    residual = xp.where(instruments.count > 1, residual, instruments.residuals(residual))
    status = instruments.whiten(terms.variance[:1, :1], residual, np.int32(1)).status
    return terms, first_failure(inherited(instruments.fitted.status), (~terms.essential, status))


def jackknife_form(instruments: Instruments) -> JackknifeForm:
    """Return the jackknife form as a function of the effect of a lone treatment."""
    variables, unit = instruments.standardized()
    terms, status = _terms(instruments, variables)
    return JackknifeForm(terms, instruments.count, -instruments.fitted.initial[1], unit, status)


def _test(terms: JackknifeTerms, count: Array, status: Array, combination: Array) -> AndersonRubinTest:
    """Return the jackknife test of one combination of the terms' variables."""
    xp = namespace(terms.signal, combination)
    square = outer(combination, combination)
    signal = (terms.signal * square).sum()
    variance = (terms.variance * square).sum()
    pairs = (terms.pairs * square[:, :, None, None] * square[None, None]).sum()
    k = as_float(count, signal)
    lone = count <= 1
    t_squared = signal * safe_reciprocal(variance)
    chi_square = k + safe_sqrt(2 * k) * signal * safe_reciprocal(safe_sqrt(pairs))
    statistic = xp.where(lone, t_squared, chi_square)
    t_pvalue = wald_pvalue(statistic, 1, xp.where(lone, terms.df, 1))
    pvalue = xp.where(lone, t_pvalue, chi_square_pvalue(statistic, count))
    singular = (xp.where(lone, variance, pairs) <= 0) & ~terms.essential
    status = first_failure(inherited(status), (singular, Status.SINGULAR_COVARIANCE))
    statistic = xp.where(terms.essential, 0, statistic)
    pvalue = xp.where(terms.essential, 1, pvalue)
    return AndersonRubinTest(
        nan_unless_success(status, statistic), nan_unless_success(status, pvalue), count, status, terms.df
    )


def evaluate_form(form: JackknifeForm, null: Float[Array, ""]) -> AndersonRubinTest:
    """Return the test of one effect from the jackknife form, with no pass over the clusters."""
    combination = namespace(form.unit, null).stack([form.unit, form.centre - null])
    return _test(form.terms, form.count, form.status, combination / stop_gradient(abs(combination).max()))


def jackknife_test(instruments: Instruments, null: Float[Array, " treatments"]) -> tuple[AndersonRubinTest, Array]:
    """Test an effect for each treatment by the jackknife form, and say if the instruments rest on single clusters.

    With one instrument, V sums the squared changes in Q'u on leaving out each cluster, and a Q'u / sqrt(V) is referred
    to t(df), where a^2 is the bias of `corrected_scores` (Hansen 2025, applied to the reduced form).

    With more, s_g = Q_g'u_g and k + sqrt(2k) n / sqrt(v) is referred to chi-square(k) (Ligtenberg 2023), where

        n = |sum s_g|^2 - sum |r_g|^2,    v = 2 sum over g != h of (s_g's_h)^2,    r_g = Q_g'(I - R_g R_g')^-1/2 u_g.

    Ligtenberg has s_g for r_g. Fitting the covariates shrinks the residuals, which would leave n a positive mean.
    """
    xp = namespace(instruments.gram, null)
    variable = instruments.partial(_under_null(instruments, null))
    length = stop_gradient(safe_sqrt(dot(variable, dot(instruments.gram, variable))))
    terms, status = _terms(instruments, variable[:, None] / xp.where(length > 0, length, 1))
    return _test(terms, instruments.count, status, xp.ones_like(null[:1])), terms.essential

"""A fit's diagnostics: the tests of over-identification, rank and endogeneity, and the sums of squares.

The conventions are those of Stata's ivreg2 (Baum, Schaffer and Stillman 2007).
"""

from typing import NamedTuple

import numpy as np

from jaxiv.core.choices import corrected
from jaxiv.core.clusters.sample import ClusterSample
from jaxiv.core.estimators.instruments import Instruments
from jaxiv.core.estimators.procedures import Procedure
from jaxiv.core.estimators.two_stage import Fitted
from jaxiv.core.inference.regressions import Regressions
from jaxiv.core.numerics.algebra import (
    as_float,
    quadratic,
    safe_reciprocal,
)
from jaxiv.core.numerics.distributions import chi_square_pvalue
from jaxiv.core.numerics.namespace import Array, Float, Int, dot, eigh, namespace
from jaxiv.core.numerics.status import Status, first_failure, inherited, nan_unless_success
from jaxiv.core.variances.covariance import small_sample


class ChiSquareTest(NamedTuple):
    """A statistic with its p-value. Both are NaN unless `status` is 0."""

    statistic: Float[Array, "*outcomes"]
    pvalue: Float[Array, "*outcomes"]
    df: Int[Array, "*outcomes"]
    status: Int[Array, "*outcomes"]


def chi_square_test(statistic: Array, df: Array, status: Array) -> ChiSquareTest:
    """Refer a statistic to chi-square(df), unless `status` says that it means nothing."""
    pvalue = chi_square_pvalue(statistic, df)
    return ChiSquareTest(nan_unless_success(status, statistic), nan_unless_success(status, pvalue), df, status)


def hansen_test(instruments: Instruments) -> ChiSquareTest:
    """Test the over-identifying restrictions (Hansen 1982; under classical errors, Sargan 1958).

    With q treatments, m(b) = Q'(Y - D b) the k instruments' moments, and S their covariance at the 2SLS residuals,

        J = min over b of m(b)'S^-1 m(b),    against chi-square(k - q).

    The covariates' coefficients can meet their own moments exactly, so partialling them out leaves J as it is.
    """
    residual = instruments.fitted.initial
    df = instruments.count - instruments.sample.layout.treatments
    whitening = instruments.whiten(instruments.covariance(residual[:, None])[0, :, 0], residual)
    status = first_failure(
        inherited(instruments.fitted.status), (df == 0, Status.JUST_IDENTIFIED), inherited(whitening.status)
    )
    variables = namespace(residual).concatenate([residual[:, None], instruments.endogenous[:, 1:]], axis=1)
    return chi_square_test(whitening.criterion(instruments.coefficients(variables)), df, status)


class RankTests(NamedTuple):
    """The tests that the instruments fail to move some combination of the treatments. An exact fit has infinite Fs."""

    lm: ChiSquareTest
    kp_F: Float[Array, ""]
    cd_F: Float[Array, ""]
    status: Int[Array, ""]  # of `kp_F`


def rank_tests(regressions: Regressions) -> RankTests:
    """Test the rank of the first stage (Kleibergen and Paap 2006; Cragg and Donald 1993).

    Take the combination of the q treatments with the least squared canonical correlation c with the k excluded
    instruments. Its coefficients p are tested in the directions that the other combinations do not take up. With S
    their covariance at the combination itself, V that at its residual, and L the count of all the instruments,

        LM = p'S^-1 p, against chi-square(k - q + 1),    kp_F = p'V^-1 p / k,    cd_F = (N - L) / k * c / (1 - c).

    V has Stata's small-sample factor, whatever the fit's variance.
    """
    xp = namespace(regressions.gram)
    sample = regressions.sample
    count = regressions.count
    treatments = regressions.orthonormal(regressions.partial(regressions.endogenous[:, 1:]))
    slopes = regressions.coefficients(treatments)
    shares, vectors = eigh(dot(slopes.T, slopes))
    weakest = dot(treatments, vectors[:, 0])
    taken_by_others = dot(slopes, vectors[:, 1:])
    onto_free_directions = xp.eye(len(slopes), dtype=slopes.dtype) - dot(
        taken_by_others * safe_reciprocal(shares[1:])[None, :], taken_by_others.T
    )

    residuals = xp.stack([weakest, regressions.residuals(weakest)], axis=1)
    df = count - slopes.shape[1] + 1
    if slopes.shape[1] == 1:  # the weakest is a multiple of the treatment, whose first stage has the second covariance
        at_weakest = weakest[1] ** 2 * regressions.treatment_covariance
        at_residual = weakest[1] ** 2 * regressions.conditional_covariance[0, :, 0]
    else:
        joint = regressions.covariance(residuals)
        at_weakest = joint[0, :, 0]
        at_residual = joint[1, :, 1]
    moments = dot(slopes, vectors[:, 0])
    lm = regressions.whiten(quadratic(at_weakest, onto_free_directions), residuals[:, 0], df)
    wald = regressions.whiten(quadratic(at_residual, onto_free_directions), residuals[:, 1], df)

    used = count + regressions.fitted.factor.kept[sample.layout.named].sum(dtype=np.int32)
    factor, _ = small_sample(corrected(regressions.choice.variance), sample, used, slopes)
    residual_rows = (
        as_float(sample.nobs, slopes) - as_float(used, slopes) - 1 - as_float(sample.effect_parameters, slopes)
    )
    per_instrument = safe_reciprocal(as_float(count, slopes))
    exact = regressions.fits_exactly(residuals[:, 1])
    status = first_failure(inherited(regressions.fitted.status), (exact, Status.EXACT_FIT), inherited(wald.status))
    infinite = status == Status.EXACT_FIT
    kp_F = nan_unless_success(status, wald.square(moments) * per_instrument / factor)
    cd_F = residual_rows * per_instrument * shares[0] * safe_reciprocal(1 - shares[0])
    cd_F = nan_unless_success(regressions.fitted.status, cd_F)
    return RankTests(
        lm=chi_square_test(lm.square(moments), df, lm.status),
        kp_F=xp.where(infinite, np.inf, kp_F),
        cd_F=xp.where(infinite, np.inf, cd_F),
        status=status,
    )


def endogeneity_test(instruments: Instruments) -> ChiSquareTest:
    """Test that the treatments are exogenous, as endog() does in ivreg2.

        C = (Hansen's J with the treatments among the instruments) - (J without them).

    Both take S at the OLS residuals. C is referred to chi-square, with a degree of freedom for each added instrument.
    """
    xp = namespace(instruments.gram)
    gram = instruments.gram
    treatments = instruments.endogenous[:, 1:]
    all_instruments, residual = instruments.exogenous
    size = instruments.excluded.shape[1]
    df = (all_instruments[:, size:] != 0).any(axis=0).sum(dtype=np.int32)
    covariance = instruments.exogenous_covariance()
    moments = dot(all_instruments.T, dot(gram, xp.concatenate([residual[:, None], treatments], axis=1)))
    if_exogenous = instruments.whiten(covariance, residual, instruments.count + df)
    if_endogenous = instruments.whiten(covariance[:size, :size], residual)
    statistic = if_exogenous.criterion(moments) - if_endogenous.criterion(moments[:size])
    status = first_failure(
        inherited(instruments.fitted.status), (df == 0, Status.EXACT_FIT), inherited(if_exogenous.status)
    )
    return chi_square_test(xp.maximum(statistic, 0), df, status)


class Squares(NamedTuple):
    """Weighted sums of squares."""

    residual: Float[Array, ""]
    within: Float[Array, ""]  # of the outcome, net of the fixed effects


def sums_of_squares(sample: ClusterSample, procedure: Procedure, fitted: Fitted, *, has_effects: bool) -> Squares:
    """Return the sums of squares behind R-squared. The residuals are those of the treatments, not of their fit.

    GMM's residuals need not sum to zero. But effects are fitted by least squares, to what the other terms leave.
    """
    xp = namespace(fitted.coef)
    gram = sample.gram(procedure.within)
    layout = sample.layout
    on_dummies = dot(gram, fitted.factor.orthonormal()[:, layout.x.start : layout.named.start])
    net = gram - dot(on_dummies, on_dummies.T)
    residual = dot(fitted.residual, dot(net, fitted.residual))
    if not has_effects:
        mean_residual = dot(sample.origin + sample.totals.mean, fitted.residual) - fitted.coef[-1]
        residual = residual + sample.totals.weight * mean_residual**2
    return Squares(xp.maximum(residual, 0), net[0, 0])

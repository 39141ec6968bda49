"""Regressions on the instruments, and a fit's diagnostics: strength, rank, endogeneity, over-identification and fit.

The regressions follow the small-sample convention of the fit's variance. The tests of rank are Kleibergen and Paap's
(2006) and Cragg and Donald's (1993). That of the over-identifying restrictions is Hansen's (1982), or under classical
errors Sargan's (1958). Goodness of fit takes the residuals of the treatments themselves, not of their fit.

The conventions are those of Stata's ivreg2 (Baum, Schaffer and Stillman 2007).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxiv.core.choices import VARIANCES, Choice, corrected
from jaxiv.core.clusters.sample import ClusterSample
from jaxiv.core.estimators.instruments import Instruments
from jaxiv.core.estimators.two_stage import Fitted, Procedure
from jaxiv.core.numerics.algebra import (
    as_float,
    diagonal,
    invert_upper,
    orthogonalize,
    quadratic,
    rank_tolerance,
    safe_reciprocal,
    safe_sqrt,
)
from jaxiv.core.numerics.distributions import chi_square_pvalue, wald_pvalue
from jaxiv.core.numerics.namespace import Array, Float, Int, dot, eigh, namespace, stack
from jaxiv.core.numerics.status import Status, first_failure, inherited, nan_unless_success
from jaxiv.core.variances.covariance import small_sample


class WaldTest(NamedTuple):
    """That the instruments have no coefficient."""

    wald: Float[Array, ""]
    pvalue: Float[Array, ""]
    status: Int[Array, ""]


@dataclass(frozen=True, eq=False)
class Regressions(Instruments):
    choice: Choice

    @cached_property
    def _small_sample(self) -> tuple[Array, Array]:
        slopes = self.count + self.fitted.factor.kept[self.sample.layout.named].sum(dtype=self.count.dtype)
        return small_sample(VARIANCES[self.choice.auxiliary], self.sample, slopes, self.gram)

    @property
    def df(self) -> Array | None:
        """Of the denominator of F; None where the reference is a chi-square."""
        return None if VARIANCES[self.choice.auxiliary].df is None else self._small_sample[1]

    def joint(self, variables: Float[Array, "columns v"]) -> Float[Array, "v instruments v instruments"]:
        """The covariance of the variables' coefficients."""
        return self.factor * self.covariance(self.residuals(variables))

    @cached_property
    def conditional_covariance(self) -> Float[Array, "v instruments v instruments"]:
        """The covariance of the coefficients of `conditional_treatments`, with no small-sample factor."""
        return self.covariance(self.residuals(conditional_treatments(self)))

    @property
    def factor(self) -> Array:
        """The small-sample factor."""
        return self._small_sample[0]

    def test(self, variable: Float[Array, " columns"]) -> WaldTest:
        whitening = self.whiten(self.joint(variable[:, None])[0, :, 0], self.residuals(variable))
        wald = whitening.square(self.coefficients(variable))
        wald, pvalue = (
            nan_unless_success(whitening.status, it) for it in (wald, wald_pvalue(wald, self.count, self.df))
        )
        return WaldTest(wald, pvalue, whitening.status)

    @cached_property
    def _to_user(self) -> Array:
        """Takes coefficients on the orthonormal instruments to those on the user's."""
        z = self.sample.layout.z
        factor = self.fitted.factor
        loadings = factor.loadings[z, z] * safe_sqrt(factor.pivots[z])[:, None]
        if self.sample.basis is not None:
            loadings = dot(loadings, invert_upper(self.sample.basis[z, z]))
        return invert_upper(loadings)

    def regress(self, variable: Float[Array, " columns"], covariance: Array) -> tuple[Array, Array]:
        """Coefficients on the user's instruments and their errors, which are NaN where they would be rounding."""
        xp = namespace(covariance)
        to_user = self._to_user
        variance = diagonal(quadratic(covariance, to_user.T))
        noise = self.whiten(covariance, self.residuals(variable)).noise * (to_user**2).sum(axis=1)
        return dot(to_user, self.coefficients(variable)), xp.where(
            (variance > noise) | ~self.kept, safe_sqrt(variance), xp.nan
        )


class Strength(NamedTuple):
    """With p a treatment's coefficients on the k orthonormal instruments and V their covariance.

    `status` says why F is NaN; or EXACT_FIT, that it is infinite.
    """

    F: Float[Array, "*treatments"]  # p' V^-1 p / (k - treatments + 1)
    effective_F: Float[Array, "*treatments"]  # p'p / tr V (Montiel Olea and Pflueger 2013); for a lone treatment
    covariance: Float[Array, "*treatments instruments instruments"]
    status: Int[Array, "*treatments"]


def conditional_treatments(regressions: Regressions) -> Float[Array, "columns treatments"]:
    """Each treatment less its 2SLS fit on the others (Sanderson and Windmeijer 2016); a lone treatment itself."""
    treatments = regressions.endogenous[:, 1:]
    if treatments.shape[1] == 1:
        return treatments
    slopes = regressions.coefficients(treatments)
    inverse = orthogonalize(dot(slopes.T, slopes), np.zeros(1, slopes.dtype)).inverse()
    return dot(treatments, inverse * safe_reciprocal(diagonal(inverse))[None, :])


def _measure(regressions: Regressions, variable: Array, covariance: Array, treatments: int) -> Strength:
    xp = namespace(covariance)
    slopes = regressions.coefficients(variable)
    residual = regressions.residuals(variable)
    whitening = regressions.whiten(covariance, residual)
    exact = (whitening.status != 0) & regressions.fits_exactly(residual)
    status = first_failure(inherited(regressions.fitted.status), (exact, Status.EXACT_FIT), inherited(whitening.status))
    missing = xp.where(status == Status.EXACT_FIT, np.inf, np.nan).astype(slopes.dtype)
    statistic = whitening.square(slopes) * safe_reciprocal(as_float(regressions.count - treatments + 1, slopes))

    # The effective F inverts nothing, so it exists with more instruments than clusters, where it is needed most.
    trace = xp.trace(covariance)
    exists = (trace > whitening.noise) & ~whitening.indefinite & ~exact & (regressions.fitted.status == 0)
    exists &= ~regressions.confined
    effective = xp.where(exists, dot(slopes, slopes) * safe_reciprocal(trace), missing)
    effective = effective if treatments == 1 else xp.full_like(effective, np.nan)
    return Strength(xp.where(status == 0, statistic, missing), effective, covariance, status)


def _on_own_instruments(regressions: Regressions, variables: Array, at: int, found: Strength) -> Strength:
    """An F for a treatment whose covariance is singular for no fault of the data.

    A treatment that is zero outside a subgroup has neither a coefficient nor a variance on the instruments of other
    subgroups. Those are then no restrictions, and its F tests the rest.
    """
    xp = namespace(variables)
    variable = variables[:, at]
    slopes = regressions.coefficients(variables)
    tolerance = rank_tolerance(variables.dtype) ** 0.5
    slopes = slopes * safe_reciprocal(xp.sqrt((slopes**2).sum(axis=0)))[None, :]
    whitening = regressions.whiten(found.covariance, regressions.residuals(variable))
    rank = (whitening.root != 0).any(axis=0).sum(dtype=np.int32)

    # What the treatments' coefficients hold outside the span of the covariance.
    outside = slopes - dot(found.covariance, dot(whitening.root, dot(whitening.root.T, slopes)))
    products = dot(outside.T, outside)
    apart = orthogonalize(products, np.full(1, tolerance**2, products.dtype)).kept.sum(dtype=np.int32)
    df = rank - (variables.shape[1] - 1 - apart)
    singular = (found.status == Status.SINGULAR_COVARIANCE) | (found.status == Status.TOO_MANY_INSTRUMENTS)
    enough = as_float(regressions.sample.nclusters, slopes) > as_float(rank, slopes)
    holds = singular & enough & ~whitening.indefinite & (products[at, at] < tolerance**2) & (df > 0)
    statistic = whitening.square(regressions.coefficients(variable)) * safe_reciprocal(as_float(df, slopes))
    return found._replace(F=xp.where(holds, statistic, found.F), status=xp.where(holds, np.int32(0), found.status))


def strength(regressions: Regressions) -> Strength:
    """With several treatments, each one's F is conditional on the others."""
    variables = conditional_treatments(regressions)
    joint = regressions.factor * regressions.conditional_covariance
    count = variables.shape[1]
    found = [_measure(regressions, variables[:, at], joint[at, :, at], count) for at in range(count)]
    if count > 1:
        found = [_on_own_instruments(regressions, variables, at, one) for at, one in enumerate(found)]
    return stack(found)


class ChiSquareTest(NamedTuple):
    """A statistic with its p-value. Both are NaN unless `status` is 0."""

    statistic: Float[Array, "*outcomes"]
    pvalue: Float[Array, "*outcomes"]
    df: Int[Array, "*outcomes"]
    status: Int[Array, "*outcomes"]


def chi_square_test(statistic: Array, df: Array, status: Array) -> ChiSquareTest:
    pvalue = chi_square_pvalue(statistic, df)
    return ChiSquareTest(nan_unless_success(status, statistic), nan_unless_success(status, pvalue), df, status)


def hansen_test(instruments: Instruments) -> ChiSquareTest:
    """The criterion of two-step GMM at its minimum.

    The covariates' coefficients can meet their own moments exactly, so partialling them out leaves it as it is.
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
    """That some combination of the treatments is not moved by the instruments. An exact fit has infinite Fs."""

    lm: ChiSquareTest
    kp_F: Float[Array, ""]
    cd_F: Float[Array, ""]
    status: Int[Array, ""]  # of `kp_F`


def _orthonormal(instruments: Instruments, variables: Array, rounding_ss: Array = 0.0) -> Array:
    gram = quadratic(instruments.gram, variables)
    return dot(variables, orthogonalize(gram, namespace(gram).zeros_like(gram[0]) + rounding_ss).orthonormal())


def rank_tests(regressions: Regressions) -> RankTests:
    """They take the combination of the treatments with the least canonical correlation c with the instruments.

    Its coefficients are tested in the directions that the other combinations do not take up. The LM form has the
    covariance at the combination itself, and the Wald form at its residual.
    """
    xp = namespace(regressions.gram)
    sample = regressions.sample
    count = regressions.count
    treatments = _orthonormal(regressions, regressions.partial(regressions.endogenous[:, 1:]))
    slopes = regressions.coefficients(treatments)
    shares, vectors = eigh(dot(slopes.T, slopes))
    weakest = dot(treatments, vectors[:, 0])
    taken = dot(slopes, vectors[:, 1:])
    free = xp.eye(len(slopes), dtype=slopes.dtype) - dot(taken * safe_reciprocal(shares[1:])[None, :], taken.T)

    residuals = xp.stack([weakest, regressions.residuals(weakest)], axis=1)
    df = count - slopes.shape[1] + 1
    if slopes.shape[1] == 1:  # the weakest is a multiple of the treatment, whose first stage has the second covariance
        at_weakest = regressions.covariance(residuals[:, :1])[0, :, 0]
        at_residual = weakest[1] ** 2 * regressions.conditional_covariance[0, :, 0]
    else:
        joint = regressions.covariance(residuals)
        at_weakest, at_residual = joint[0, :, 0], joint[1, :, 1]
    moments = dot(slopes, vectors[:, 0])
    lm = regressions.whiten(quadratic(at_weakest, free), residuals[:, 0], df)
    wald = regressions.whiten(quadratic(at_residual, free), residuals[:, 1], df)

    used = count + regressions.fitted.factor.kept[sample.layout.named].sum(dtype=np.int32)
    factor, _ = small_sample(corrected(regressions.choice.variance), sample, used, slopes)
    rows = as_float(sample.nobs, slopes) - as_float(used, slopes) - 1 - as_float(sample.effect_parameters, slopes)
    per_instrument = safe_reciprocal(as_float(count, slopes))
    exact = regressions.fits_exactly(residuals[:, 1])
    status = first_failure(inherited(regressions.fitted.status), (exact, Status.EXACT_FIT), inherited(wald.status))
    infinite = status == Status.EXACT_FIT
    kp_F = nan_unless_success(status, wald.square(moments) * per_instrument / factor)
    cd_F = nan_unless_success(
        regressions.fitted.status, rows * per_instrument * shares[0] * safe_reciprocal(1 - shares[0])
    )
    test = chi_square_test(lm.square(moments), df, lm.status)
    return RankTests(test, xp.where(infinite, np.inf, kp_F), xp.where(infinite, np.inf, cd_F), status)


def endogeneity_test(instruments: Instruments) -> ChiSquareTest:
    """Hansen's J with the treatments among the instruments, less J without. Both take S at the OLS residuals."""
    xp = namespace(instruments.gram)
    sample = instruments.sample
    gram = instruments.gram
    treatments = instruments.endogenous[:, 1:]
    residual = instruments.partial(instruments.fitted.initial)
    regressors = _orthonormal(instruments, instruments.partial(treatments))
    residual = residual - dot(regressors, dot(regressors.T, dot(gram, residual)))
    unexplained = instruments.residuals(treatments)
    added = _orthonormal(instruments, unexplained, dot(instruments.error(), unexplained**2))
    df = (added != 0).any(axis=0).sum(dtype=np.int32)

    every = xp.concatenate([instruments.excluded, added], axis=1)
    size = instruments.excluded.shape[1]
    covariance = sample.covariance(every, residual[:, None], within=instruments.procedure.within)[:, 0, :, 0]
    moments = dot(every.T, dot(gram, xp.concatenate([residual[:, None], treatments], axis=1)))
    with_them = instruments.whiten(covariance, residual, instruments.count + df)
    without = instruments.whiten(covariance[:size, :size], residual)
    statistic = with_them.criterion(moments) - without.criterion(moments[:size])
    status = first_failure(
        inherited(instruments.fitted.status), (df == 0, Status.EXACT_FIT), inherited(with_them.status)
    )
    return chi_square_test(xp.maximum(statistic, 0), df, status)


class Squares(NamedTuple):
    """Weighted sums of squares."""

    residual: Float[Array, ""]
    within: Float[Array, ""]  # of the outcome, net of the fixed effects


def sums_of_squares(sample: ClusterSample, procedure: Procedure, fitted: Fitted) -> Squares:
    xp = namespace(fitted.coef)
    gram = sample.gram(procedure.within)
    layout = sample.layout
    # GMM leaves residuals that need not sum to zero.
    mean = 0 if procedure.within else dot(sample.origin + sample.totals.mean, fitted.residual) - fitted.coef[-1]
    residual = dot(fitted.residual, dot(gram, fitted.residual)) + sample.totals.weight * mean**2
    on_dummies = dot(gram[0], fitted.factor.orthonormal()[:, layout.x.start : layout.named.start])
    return Squares(xp.maximum(residual, 0), gram[0, 0] - dot(on_dummies, on_dummies))

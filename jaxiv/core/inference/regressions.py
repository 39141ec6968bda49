"""Regressions on the instruments, and the strength of the first stage.

They follow the small-sample convention of the fit's variance.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxiv.core.choices import VARIANCES, Choice
from jaxiv.core.estimators.instruments import Instruments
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
from jaxiv.core.numerics.distributions import wald_pvalue
from jaxiv.core.numerics.namespace import Array, Float, Int, dot, namespace, stack
from jaxiv.core.numerics.status import Status, first_failure, inherited, nan_unless_success
from jaxiv.core.variances.covariance import small_sample


class WaldTest(NamedTuple):
    """The test that the instruments have no coefficient in a regression."""

    wald: Float[Array, ""]
    pvalue: Float[Array, ""]
    status: Int[Array, ""]


@dataclass(frozen=True, eq=False)
class Regressions(Instruments):
    """Regressions of any variable on a fit's instruments and covariates, under the fit's kind of variance."""

    choice: Choice

    @cached_property
    def _small_sample(self) -> tuple[Array, Array]:
        slopes = self.count + self.fitted.factor.kept[self.sample.layout.named].sum(dtype=self.count.dtype)
        return small_sample(VARIANCES[self.choice.auxiliary], self.sample, slopes, self.gram)

    @property
    def df(self) -> Array | None:
        """The degrees of freedom of F's denominator, or None where the reference is a chi-square."""
        return None if VARIANCES[self.choice.auxiliary].df is None else self._small_sample[1]

    def joint(self, variables: Float[Array, "columns v"]) -> Float[Array, "v instruments v instruments"]:
        """Return the covariance of the variables' coefficients."""
        return self.factor * self.covariance(self.residuals(variables))

    @cached_property
    def conditional_covariance(self) -> Float[Array, "v instruments v instruments"]:
        """The covariance of the coefficients of `conditional_treatments`, with no small-sample factor."""
        return self.covariance(self.residuals(conditional_treatments(self)))

    @cached_property
    def treatment_covariance(self) -> Float[Array, "instruments instruments"]:
        """The covariance of the instruments' products with a lone treatment, net of the covariates alone."""
        return self.covariance(self.partial(self.endogenous[:, 1:]))[0, :, 0]

    @property
    def factor(self) -> Array:
        """The small-sample factor."""
        return self._small_sample[0]

    def test(self, variable: Float[Array, " columns"]) -> WaldTest:
        """Test that a variable's coefficients p are zero, by W = p'V^-1 p with V their covariance."""
        covariance = self.joint(variable[:, None])[0, :, 0]
        whitening = self.whiten(covariance, self.residuals(variable))
        wald = whitening.square(self.coefficients(variable))
        pvalue = wald_pvalue(wald, self.count, self.df)
        status = whitening.status
        return WaldTest(nan_unless_success(status, wald), nan_unless_success(status, pvalue), status)

    @cached_property
    def _to_user(self) -> Array:
        """The matrix that takes coefficients on the orthonormal instruments to those on the user's."""
        z = self.sample.layout.z
        factor = self.fitted.factor
        loadings = factor.loadings[z, z] * safe_sqrt(factor.pivots[z])[:, None]
        if self.sample.basis is not None:
            loadings = dot(loadings, invert_upper(self.sample.basis[z, z]))
        return invert_upper(loadings)

    def regress(self, variable: Float[Array, " columns"], covariance: Array) -> tuple[Array, Array]:
        """Return the coefficients on the user's instruments, and their errors or NaN where those are rounding."""
        xp = namespace(covariance)
        to_user = self._to_user
        variance = diagonal(quadratic(covariance, to_user.T))
        noise = self.whiten(covariance, self.residuals(variable)).noise * (to_user**2).sum(axis=1)
        std_error = xp.where((variance > noise) | ~self.kept, safe_sqrt(variance), xp.nan)
        return dot(to_user, self.coefficients(variable)), std_error


class UnderTheNull(Regressions):
    """Regressions whose tests impose the null on the covariance, as AKM0 does (Adao, Kolesar and Morales 2019)."""

    def joint(self, variables: Float[Array, "columns v"]) -> Float[Array, "v instruments v instruments"]:
        return self.factor * self.covariance(self.partial(variables))


class Strength(NamedTuple):
    """The first-stage statistics, from a treatment's coefficients p on the k instruments and their covariance V.

    `status` says why F is NaN; or EXACT_FIT, that it is infinite.
    """

    F: Float[Array, "*treatments"]  # p' V^-1 p / (k - treatments + 1)
    effective_F: Float[Array, "*treatments"]  # p'p / tr V (Montiel Olea and Pflueger 2013); for a lone treatment
    covariance: Float[Array, "*treatments instruments instruments"]
    status: Int[Array, "*treatments"]


def conditional_treatments(regressions: Regressions) -> Float[Array, "columns treatments"]:
    """Return each treatment less its 2SLS fit on the others (Sanderson and Windmeijer 2016), if there are any."""
    treatments = regressions.endogenous[:, 1:]
    if treatments.shape[1] == 1:
        return treatments
    slopes = regressions.coefficients(treatments)
    inverse = orthogonalize(dot(slopes.T, slopes), np.zeros(1, slopes.dtype)).inverse()
    return dot(treatments, inverse * safe_reciprocal(diagonal(inverse))[None, :])


def _measure(regressions: Regressions, variable: Array, covariance: Array, treatments: int) -> Strength:
    """Return the strength of the instruments for one of the `conditional_treatments`."""
    xp = namespace(covariance)
    slopes = regressions.coefficients(variable)
    residual = regressions.residuals(variable)
    whitening = regressions.whiten(covariance, residual)
    exact = (whitening.status != 0) & regressions.fits_exactly(residual)
    status = first_failure(inherited(regressions.fitted.status), (exact, Status.EXACT_FIT), inherited(whitening.status))
    missing = xp.where(status == Status.EXACT_FIT, np.inf, np.nan).astype(slopes.dtype)
    df = as_float(regressions.count - treatments + 1, slopes)
    statistic = whitening.square(slopes) * safe_reciprocal(df)

    # The effective F inverts nothing, so it exists with more instruments than clusters, where it is needed most.
    trace = xp.trace(covariance)
    exists = (trace > whitening.noise) & ~whitening.indefinite & ~exact & (regressions.fitted.status == 0)
    exists &= ~regressions.confined
    effective = xp.where(exists, dot(slopes, slopes) * safe_reciprocal(trace), missing)
    if treatments > 1:
        effective = xp.full_like(effective, np.nan)
    return Strength(xp.where(status == 0, statistic, missing), effective, covariance, status)


def _on_own_instruments(regressions: Regressions, variables: Array, at: int, measured: Strength) -> Strength:
    """Find an F for a treatment whose covariance is singular for no fault of the data.

    A treatment that is zero outside a subgroup has neither a coefficient nor a variance on the instruments of other
    subgroups. Those are then no restrictions, and its F tests the rest.
    """
    xp = namespace(variables)
    variable = variables[:, at]
    slopes = regressions.coefficients(variables)
    tolerance = rank_tolerance(variables.dtype) ** 0.5
    slopes = slopes * safe_reciprocal(xp.sqrt((slopes**2).sum(axis=0)))[None, :]
    whitening = regressions.whiten(measured.covariance, regressions.residuals(variable))
    rank = (whitening.root != 0).any(axis=0).sum(dtype=np.int32)

    # What the treatments' coefficients hold outside the span of the covariance.
    outside = slopes - dot(measured.covariance, dot(whitening.root, dot(whitening.root.T, slopes)))
    products = dot(outside.T, outside)
    outside_rank = orthogonalize(products, np.full(1, tolerance**2, products.dtype)).kept.sum(dtype=np.int32)
    df = rank - (variables.shape[1] - 1 - outside_rank)
    singular = (measured.status == Status.SINGULAR_COVARIANCE) | (measured.status == Status.TOO_MANY_INSTRUMENTS)
    enough_clusters = as_float(regressions.sample.nclusters, slopes) > as_float(rank, slopes)
    applies = singular & enough_clusters & ~whitening.indefinite & (products[at, at] < tolerance**2) & (df > 0)
    statistic = whitening.square(regressions.coefficients(variable)) * safe_reciprocal(as_float(df, slopes))
    return measured._replace(
        F=xp.where(applies, statistic, measured.F), status=xp.where(applies, np.int32(0), measured.status)
    )


def strength(regressions: Regressions) -> Strength:
    """Return each treatment's first-stage F, and the effective F of a lone one.

    With p its coefficients on the k orthonormal instruments, V their covariance, and q treatments,

        F = p'V^-1 p / (k - q + 1),    effective F = p'p / tr V  (Montiel Olea and Pflueger 2013).

    With several treatments, each one's F is conditional on the others (Sanderson and Windmeijer 2016).
    """
    variables = conditional_treatments(regressions)
    joint = regressions.factor * regressions.conditional_covariance
    count = variables.shape[1]
    strengths = [_measure(regressions, variables[:, at], joint[at, :, at], count) for at in range(count)]
    if count > 1:
        strengths = [_on_own_instruments(regressions, variables, at, measured) for at, measured in enumerate(strengths)]
    return stack(strengths)

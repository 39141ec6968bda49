"""The strength of the instruments for each treatment: the first-stage F and the effective F."""

import math
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from jaxiv.core.choices import VARIANCES
from jaxiv.core.inference.regressions import conditional_treatments, strength
from jaxiv.core.numerics.distributions import noncentral_chi_square_quantile
from jaxiv.core.numerics.status import Status
from jaxiv.core.variances.covariance import small_sample
from jaxiv.errors import JaxivError
from jaxiv.methods.instruments import (
    EXACT_FIRST_STAGE,
    reason_for,
    regressions_of,
    require_instruments,
    sample_instruments,
)
from jaxiv.pipeline.estimation import Estimation, FactorStage

_NAME = "The first stage"


class TreatmentStrength(NamedTuple):
    """One treatment's first-stage F, which has the fit's kind of variance unless it is `classical`."""

    F: float
    effective_F: float  # defined for a lone treatment
    reason: str | None = None  # why F is NaN or infinite
    variances: tuple[float, ...] = ()  # the eigenvalues of the coefficients' covariance, with a finite effective F
    classical: bool = False  # as for a factor that was absorbed

    @property
    def explanation(self) -> str | None:
        if not self.reason:
            return None
        return f"The first-stage F is {'undefined' if math.isnan(self.F) else 'infinite'}: {self.reason}."

    def critical_value(self, bias: float, alpha: float) -> float:
        """Return Montiel Olea and Pflueger's (2013) simplified critical value, by Patnaik's approximation."""
        if not self.variances:
            return math.nan
        shares = np.array(self.variances) / sum(self.variances)
        noncentrality = 1 / bias
        df = (1 + 2 * noncentrality) / (shares @ shares + 2 * noncentrality * shares.max())
        return float(noncentral_chi_square_quantile(1 - alpha, df, noncentrality * df) / df)


def _of_factor(estimation: Estimation, stage: FactorStage) -> tuple[TreatmentStrength, ...]:
    """Give the classical and the effective F, which need sums alone. The robust F would invert a matrix of levels."""
    regressions = sample_instruments(estimation)
    choice = estimation.context.choice
    rows = estimation.context.nobs
    treatments = len(estimation.context.terms.treatments)
    if stage.instruments is None or stage.rank is None or stage.rank >= rows:
        reason = stage.obstacle if stage.rank is None else "the instruments, covariates and effects fit every row"
        return (TreatmentStrength(math.nan, math.nan, reason, classical=True),) * treatments
    slopes = np.int32(estimation.slopes - treatments + stage.instruments)
    factor = float(small_sample(VARIANCES[choice.auxiliary], estimation.sample, slopes, regressions.gram)[0])
    restrictions = stage.instruments - treatments + 1

    by_treatment = []
    for variable in conditional_treatments(regressions).T:
        explained = regressions.coefficients(variable)
        residual = regressions.residuals(variable)
        reason = None
        if regressions.fits_exactly(residual):
            statistic = effective = math.inf
            reason = EXACT_FIRST_STAGE
        else:
            ratio = float(explained @ explained / (residual @ regressions.gram @ residual))
            if choice.variance.classical:
                statistic = effective = ratio * rows / factor / restrictions
            else:
                statistic = ratio * (rows - stage.rank) / restrictions
                effective = ratio / factor / stage.variance_share
        if treatments > 1:
            effective = math.nan
        by_treatment.append(TreatmentStrength(statistic, effective, reason, classical=True))
    return tuple(by_treatment)


def _of_columns(estimation: Estimation) -> tuple[TreatmentStrength, ...]:
    try:
        regressions = regressions_of(estimation, _NAME)
    except JaxivError as error:  # too few rows for the small-sample factor
        undefined = TreatmentStrength(math.nan, math.nan, str(error).removesuffix("."))
        return (undefined,) * len(estimation.context.terms.treatments)
    kept = np.ix_(regressions.kept, regressions.kept)
    by_treatment = []
    for statistic, effective, covariance, status in zip(*strength(regressions), strict=True):
        reason = EXACT_FIRST_STAGE if status == Status.EXACT_FIT else reason_for(status, estimation)
        variances = np.linalg.eigvalsh(covariance[kept]).tolist() if math.isfinite(effective) else []
        by_treatment.append(TreatmentStrength(float(statistic), float(effective), reason, tuple(variances)))
    return tuple(by_treatment)


# A summary asks for its table, its warnings and its further intervals.
_KNOWN_STRENGTHS: WeakKeyDictionary[Estimation, tuple[TreatmentStrength, ...]] = WeakKeyDictionary()


def strengths(estimation: Estimation) -> tuple[TreatmentStrength, ...]:
    """Return the strength for each treatment of an identified IV estimation."""
    if estimation not in _KNOWN_STRENGTHS:
        require_instruments(estimation, _NAME)
        stage = estimation.stage
        _KNOWN_STRENGTHS[estimation] = _of_columns(estimation) if stage is None else _of_factor(estimation, stage)
    return _KNOWN_STRENGTHS[estimation]

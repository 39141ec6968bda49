"""Whether the instruments identify the effects, whether they are needed, and Hansen's test of whether they agree."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxiv.core.inference.diagnostics import endogeneity_test, hansen_test, rank_tests
from jaxiv.core.numerics.distributions import chi_square_pvalue
from jaxiv.core.numerics.status import Status
from jaxiv.errors import JaxivError
from jaxiv.methods.instruments import (
    EXACT_FIRST_STAGE,
    instruments_of,
    reason_for,
    require_instruments,
    sample_instruments,
)
from jaxiv.methods.printable import Finding
from jaxiv.methods.warnings import hansen_warnings
from jaxiv.pipeline.estimation import Estimation
from jaxiv.pipeline.messages import why_singular
from jaxiv.report.document import Facts, Part
from jaxiv.report.summary import describe_endogeneity, describe_identification
from jaxiv.report.values import format_number, format_pvalue

_NAME = "Hansen's J"


@dataclass(frozen=True, repr=False)
class Identification(Finding):
    """The statistics of Stata's ivreg2 on the rank of the first stage.

    Attributes:
        procedure: The fit that they describe.
        kp_lm: Kleibergen and Paap's LM statistic; under classical errors, Anderson's.
        kp_lm_df: Its degrees of freedom, instruments - treatments + 1.
        kp_lm_pvalue: A small value rejects that the model is under-identified.
        kp_F: Kleibergen and Paap's Wald F, with ivreg2's small-sample factor whatever the fit's `vcov`.
        cd_F: Cragg and Donald's F, which takes errors to be independent and of one variance.
        reason: Why a statistic is NaN or infinite, if one is.

    Examples:
        >>> import jaxiv
        >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
        >>> fit = jaxiv.fit("y ~ x_unit | cluster | d ~ z", data, "cluster")
        >>> round(fit.identification().kp_F)
        548
    """

    procedure: str
    kp_lm: float
    kp_lm_df: int
    kp_lm_pvalue: float
    kp_F: float
    cd_F: float
    reason: str | None = None

    def _parts(self) -> list[Part]:
        facts = describe_identification(self.to_dict())
        parts: list[Part] = [Facts(facts)] if facts else []
        return [*parts, self.reason] if self.reason else parts


@dataclass(frozen=True, repr=False)
class Endogeneity(Finding):
    """The test that the treatments are exogenous, as by the option endog() of Stata's ivreg2.

    Attributes:
        procedure: The fit that it describes.
        statistic: A difference of two of Hansen's J, against chi-square(df).
        df: The number of treatments.
        pvalue: A small value says that OLS and the instruments estimate different things.
        reason: Why the test is undefined, if it is.

    Examples:
        >>> import jaxiv
        >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
        >>> fit = jaxiv.fit("y ~ x_unit | cluster | d ~ z", data, "cluster")
        >>> fit.endogeneity().pvalue < 0.05
        True
    """

    procedure: str
    statistic: float
    df: int
    pvalue: float
    reason: str | None = None

    def _parts(self) -> list[Part]:
        return [self.reason] if self.reason else [Facts([describe_endogeneity(self.to_dict())])]


def _require_any_moments(estimation: Estimation, method: str) -> None:
    dependence = estimation.context.clustering.dependence
    if dependence.instrument_alone:
        raise JaxivError(f"{method} is not defined under {dependence.name} errors. first_stage() has their F.")


def identification(estimation: Estimation) -> Identification:
    _require_any_moments(estimation, "The rank test")
    estimation = estimation.expanded("The rank test")
    regressions = instruments_of(estimation, "The rank test")
    lm, kp_F, cd_F, status = rank_tests(regressions)
    slopes = estimation.slopes - len(estimation.context.terms.treatments) + int(regressions.count)
    if status == Status.EXACT_FIT:
        reason: str | None = f"The F statistics are infinite: {EXACT_FIRST_STAGE}."
    elif estimation.count_parameters(slopes) >= estimation.context.nobs:  # where K is only an upper bound
        kp_F = cd_F = np.nan
        reason = "The F statistics are undefined: the first stage has no more rows than parameters."
    else:
        cause = reason_for(status or lm.status, estimation)
        reason = cause and f"A Kleibergen-Paap statistic is undefined: {cause}."
    return Identification(
        estimation.name, float(lm.statistic), int(lm.df), float(lm.pvalue), float(kp_F), float(cd_F), reason
    )


def endogeneity(estimation: Estimation) -> Endogeneity:
    _require_any_moments(estimation, "The endogeneity test")
    estimation = estimation.expanded("The endogeneity test")
    regressions = instruments_of(estimation, "The endogeneity test")
    test = endogeneity_test(regressions)
    if test.df:
        cause = why_singular(int(test.status), estimation.context, int(regressions.count + test.df))
    else:
        cause = EXACT_FIRST_STAGE
    reason = cause and f"The endogeneity test is undefined: {cause}."
    return Endogeneity(estimation.name, float(test.statistic), int(test.df), float(test.pvalue), reason)


def identification_records(estimation: Estimation) -> dict[str, Any]:
    """Return both tests for a summary, which omits what does not apply and expands no absorbed instrument."""
    try:
        estimation.context.require_columns("The rank test")
        return {
            "identification": identification(estimation)._record(),
            "endogeneity": endogeneity(estimation)._record(),
        }
    except JaxivError:
        return {"identification": None, "endogeneity": None}


@dataclass(frozen=True, repr=False)
class HansenJ(Finding):
    """The criterion of two-step efficient GMM at its minimum (Hansen 1982), as `Fit.hansen_j` returns it.

    The weight is the inverse of the uncentred covariance of the moments at the 2SLS residuals, with no small-sample
    factor under any `vcov`. Valid instruments that have different compliers can also be rejected.

    Attributes:
        procedure: The fit that it describes.
        statistic: J, against chi-square(df).
        df: The instruments less the treatments.
        pvalue: A small value says that the instruments do not agree on one effect.
        reason: Why the test is undefined and its numbers NaN, if they are.
        notes: A warning, if the clusters are too few for the test to have power.

    Examples:
        >>> import jaxiv
        >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
        >>> jaxiv.fit("y ~ x_unit | d ~ z + z:x_unit", data, "cluster").hansen_j().pvalue > 0.01
        True
    """

    procedure: str
    statistic: float
    df: int
    pvalue: float
    reason: str | None = None
    notes: tuple[str, ...] = ()

    def _parts(self) -> list[Part]:
        if self.reason:
            return [self.reason]
        test = f"chi-square({self.df}) = {format_number(self.statistic)}, p-value {format_pvalue(self.pvalue)}"
        return [
            Facts([(f"{_NAME} of {self.procedure}", test)]),
            "A small p-value says that the instruments estimate different effects: one is invalid, or their compliers "
            "differ.",
            *self.notes,
        ]


def _restrictions(estimation: Estimation) -> int:
    return int(instruments_of(estimation, _NAME).count) - len(estimation.context.terms.treatments)


def _sargan_of_factor(estimation: Estimation) -> HansenJ | None:
    """Return Sargan's test under classical errors, which needs no more of an absorbed factor than the sample has."""
    stage = estimation.stage
    if stage is None or stage.instruments is None or not estimation.context.choice.variance.classical:
        return None
    df = stage.instruments - estimation.sample.layout.treatments
    if df < 1:
        return None
    test = hansen_test(sample_instruments(estimation))
    if test.status:
        return None
    return HansenJ(estimation.name, float(test.statistic), df, float(chi_square_pvalue(test.statistic, np.int32(df))))


def hansen_j(estimation: Estimation) -> HansenJ:
    require_instruments(estimation, _NAME)
    sargan = _sargan_of_factor(estimation)
    if sargan is not None:
        return sargan
    estimation = estimation.expanded(_NAME)
    instruments = instruments_of(estimation, _NAME)
    if not _restrictions(estimation):
        dropped = len(estimation.context.terms.instruments) - instruments.count
        after = f" after dropping {dropped} (see the notes)" if dropped else ""
        raise JaxivError(
            f"{_NAME} needs more instruments than treatments, and this model has {instruments.count} of each{after}. "
            "A just-identified model has no restriction to test."
        )
    test = hansen_test(instruments)
    cause = reason_for(test.status, estimation)
    reason = cause and f"{_NAME} is undefined: {cause}."
    notes = tuple(hansen_warnings(estimation))
    return HansenJ(estimation.name, float(test.statistic), int(test.df), float(test.pvalue), reason, notes)


def hansen_record(estimation: Estimation) -> dict[str, Any] | None:
    """Return an identified IV estimation's test as a record, or None if it has none or would need expanding."""
    if estimation.stage:
        sargan = _sargan_of_factor(estimation)
        return None if sargan is None else sargan._record()
    return hansen_j(estimation)._record() if _restrictions(estimation) else None

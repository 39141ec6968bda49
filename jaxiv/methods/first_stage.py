"""The first stage and the reduced form: the treatments and the outcome regressed on the instruments."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxiv.core.choices import VARIANCES
from jaxiv.core.inference.regressions import Regressions
from jaxiv.errors import check_probability
from jaxiv.methods.coefficients import coefficient_table
from jaxiv.methods.instruments import reason_for, regressions_of, require_instruments
from jaxiv.methods.printable import Finding
from jaxiv.methods.specification_tests import hansen_record
from jaxiv.methods.strength import TreatmentStrength, strengths
from jaxiv.pipeline.driver import prefers_dummies
from jaxiv.pipeline.estimation import Estimation
from jaxiv.report.document import Facts, Part, TextTable
from jaxiv.report.values import format_number, format_pvalue, plain


@dataclass(frozen=True, eq=False, repr=False)
class _Regression(Finding):
    procedure: str
    vcov: str
    _df: float
    _estimate: pd.Series
    _std_error: np.ndarray
    _estimation: Estimation

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the instruments' coefficients.

        Args:
            alpha: One less the level of the intervals.

        Returns:
            A row per instrument, with the columns of `Fit.tidy`.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
            >>> fit = jaxiv.fit("y ~ x_unit | cluster | d ~ z", data, "cluster")
            >>> fit.first_stage().tidy().shape
            (1, 6)
        """
        estimate = self._estimate
        return coefficient_table(estimate.to_numpy(), self._std_error, estimate.index, df=self._df, alpha=alpha)

    def coef(self) -> pd.Series:
        """Return the instruments' coefficients.

        Returns:
            A Series on the rows of `tidy()`.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
            >>> fit = jaxiv.fit("y ~ x_unit | cluster | d ~ z", data, "cluster")
            >>> fit.first_stage().coef().round(2).to_dict()
            {'z': 0.51}
        """
        return self.tidy()["estimate"]

    def se(self) -> pd.Series:
        """Return the standard errors of the instruments' coefficients.

        Returns:
            A Series on the rows of `tidy()`.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
            >>> fit = jaxiv.fit("y ~ x_unit | cluster | d ~ z", data, "cluster")
            >>> fit.reduced_form().se().round(2).to_dict()
            {'z': 0.12}
        """
        return self.tidy()["std_error"]

    def to_dict(self, alpha: float = 0.05) -> dict[str, Any]:
        """Give the result as plain values, which serialise as strict JSON.

        Args:
            alpha: One less the level of the intervals.

        Returns:
            Its fields, and the rows of `tidy()` as `estimates`. An F that is not finite is None, with a `reason`.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
            >>> fit = jaxiv.fit("y ~ x_unit | cluster | d ~ z", data, "cluster")
            >>> fit.first_stage().to_dict()["kind"]
            'cluster-robust'
        """
        estimates = self.tidy(alpha).reset_index().to_dict("records")
        return super().to_dict() | plain({"alpha": alpha, "estimates": estimates})

    def _report(self, name: str, facts: list[tuple[str, str]], reason: str | None) -> list[Part]:
        table = self.tidy()[["estimate", "std_error", "statistic", "p_value"]].reset_index()
        rows = [[*cells, f"{t:.2f}", format_pvalue(p)] for *cells, t, p in table.to_numpy().tolist()]
        *treatment, _ = self._estimate.index.names  # several treatments have a level of their own
        header = [*map(str, treatment), "instrument", "estimate", "s.e.", "t", "p"]
        parts: list[Part] = [
            TextTable(header, rows, labels=self._estimate.index.nlevels),
            Facts([(name, f"{self.procedure}, {self.vcov}"), *facts]),
        ]
        return [*parts, reason] if reason else parts


@dataclass(frozen=True, eq=False, repr=False)
class FirstStage(_Regression):
    """The treatments regressed on the instruments, given the covariates and effects: see `Fit.first_stage`.

    Attributes:
        procedure: The fit that it describes.
        vcov: The fit's; but CR1 in the place of CR2 and CR3, and HC1 in that of HC2 and HC3.
        F: The Wald statistic of the instruments over their number. With several treatments it is a Series of Sanderson
            and Windmeijer's (2016) conditional F, which is small when the instruments cannot tell a treatment from the
            others.
        effective_F: Montiel Olea and Pflueger's (2013), which equals F for one instrument. None with several
            treatments.
        reason: Why an F is NaN or infinite, if one is.
        kind: The variance in `F`: "cluster-robust", "robust" or "classical".

    Examples:
        >>> import jaxiv
        >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
        >>> fit = jaxiv.fit("y ~ x_unit | cluster | d ~ z", data, "cluster")
        >>> round(fit.first_stage().F)
        551
    """

    F: float | pd.Series
    effective_F: float | None
    reason: str | None
    kind: str
    _strength: TreatmentStrength

    def critical_value(self, bias: float = 0.1, alpha: float = 0.05) -> float:
        """Return the effective F above which a test rejects that the instruments are weak.

        This is Montiel Olea and Pflueger's (2013) simplified, conservative value.

        Args:
            bias: Weak means that the bias of 2SLS may exceed this share of their worst case.
            alpha: The level of the test.

        Returns:
            The critical value, or NaN where there is no finite effective F.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
            >>> fit = jaxiv.fit("y ~ x_unit | cluster | d ~ z", data, "cluster")
            >>> round(fit.first_stage().critical_value(), 1)
            23.1
        """
        return self._strength.critical_value(check_probability("bias", bias), check_probability("alpha", alpha))

    def _facts(self) -> list[tuple[str, str]]:
        if isinstance(self.F, pd.Series):
            facts = [(f"Conditional F, {term}", format_number(value, 3)) for term, value in self.F.items()]
        else:
            facts = [("F", format_number(self.F, 3)), ("Effective F", format_number(self.effective_F, 3))]
        critical = self.critical_value()
        if math.isfinite(critical):
            facts.append(("Critical value", f"{critical:.2f} for the effective F (10% worst-case bias, 5% level)"))
        return facts

    def _parts(self) -> list[Part]:
        return self._report("First stage", self._facts(), self.reason)


@dataclass(frozen=True, eq=False, repr=False)
class AbsorbedFirstStage(FirstStage):
    """The first stage on a factor that was absorbed. `F` is classical, and `effective_F` has the fit's variance.

    `tidy` expands the factor to give each level's coefficient, and the summary and `to_dict` leave them out.
    `instruments` describes the factor.
    """

    instruments: str
    _expanded: Callable[[], FirstStage]

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        return self._expanded().tidy(alpha)

    def to_dict(self, alpha: float = 0.05) -> dict[str, Any]:
        return Finding.to_dict(self) | {"alpha": alpha, "estimates": []}

    def _parts(self) -> list[Part]:
        facts = [("First stage", f"{self.procedure}, {self.vcov}"), ("Instruments", self.instruments), *self._facts()]
        table = Facts([*facts, ("Kind of F", self.kind)])
        return [table, self.reason] if self.reason else [table]


@dataclass(frozen=True, eq=False, repr=False)
class ReducedForm(_Regression):
    """The outcome regressed on the instruments, given the covariates and effects: see `Fit.reduced_form`.

    Attributes:
        procedure: The fit that it describes.
        vcov: The fit's; but CR1 in the place of CR2 and CR3, and HC1 in that of HC2 and HC3.
        F, pvalue: The test that all the coefficients are zero, which is the Anderson-Rubin test of no effect.
        reason: Why F is not finite, if it is not.

    Examples:
        >>> import jaxiv
        >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
        >>> fit = jaxiv.fit("y ~ x_unit | cluster | d ~ z", data, "cluster")
        >>> fit.reduced_form().pvalue < 0.05
        True
    """

    F: float
    pvalue: float
    reason: str | None

    def _parts(self) -> list[Part]:
        test = f"{format_number(self.F, 3)}, p-value {format_pvalue(self.pvalue)}"
        return self._report("Reduced form", [("F", test)], self.reason)


def _regress(estimation: Estimation, regressions: Regressions, variable: np.ndarray) -> tuple[pd.Series, np.ndarray]:
    estimate, std_error = regressions.regress(variable, regressions.joint(variable[:, None])[0, :, 0])
    terms = pd.Index(estimation.context.terms.instruments, name="term")
    kept = regressions.kept
    return pd.Series(estimate[kept], index=terms[kept]), std_error[kept]


def _reference_df(regressions: Regressions) -> float:
    return math.inf if regressions.df is None else float(regressions.df)


def _kind(estimation: Estimation, strength: TreatmentStrength) -> str:
    variance = VARIANCES[estimation.context.choice.auxiliary]
    if strength.classical or variance.classical:
        return "classical"
    if variance.dependence is not None:
        return estimation.context.clustering.dependence.name
    return "cluster-robust" if variance.clustered else "robust"


def _strength_fields(estimation: Estimation) -> dict[str, Any]:
    """Return the fields of a `FirstStage` that need no coefficients."""
    by_treatment = strengths(estimation)
    first = by_treatment[0]
    reasons = [strength.explanation for strength in by_treatment if strength.explanation]
    fields = {
        "procedure": estimation.name,
        "vcov": estimation.context.choice.auxiliary,
        "reason": reasons[0] if reasons else None,
        "kind": _kind(estimation, first),
        "_strength": first,
        "_estimation": estimation,
    }
    if len(by_treatment) == 1:
        return fields | {"F": first.F, "effective_F": first.effective_F}
    index = pd.Index(estimation.context.terms.treatments, name="treatment")
    return fields | {"F": pd.Series([strength.F for strength in by_treatment], index, name="F"), "effective_F": None}


def _with_coefficients(estimation: Estimation, method: str) -> FirstStage:
    estimation = estimation.expanded(method)
    regressions = regressions_of(estimation, method)
    treatments = estimation.context.terms.treatments
    by_treatment = [_regress(estimation, regressions, treatment) for treatment in regressions.endogenous.T[1:]]
    estimates, errors = zip(*by_treatment, strict=True)
    return FirstStage(
        _df=_reference_df(regressions),
        _estimate=estimates[0] if len(treatments) == 1 else pd.concat(estimates, keys=treatments, names=["treatment"]),
        _std_error=np.concatenate(errors),
        **_strength_fields(estimation),
    )


def first_stage(estimation: Estimation) -> FirstStage:
    require_instruments(estimation, "The first stage")
    absorbed = estimation.context.absorbed_instrument
    if absorbed is None or (absorbed.expand and prefers_dummies(estimation.context.choice)):
        return _with_coefficients(estimation, "The first stage")
    return AbsorbedFirstStage(
        _df=math.nan,
        _estimate=pd.Series(dtype=float),
        _std_error=np.empty(0),
        instruments=f"{absorbed.factor.name}, absorbed with its {absorbed.factor.size:,} levels",
        _expanded=partial(_with_coefficients, estimation, "A table of first-stage coefficients"),
        **_strength_fields(estimation),
    )


def reduced_form(estimation: Estimation) -> ReducedForm:
    require_instruments(estimation, "The reduced form")
    estimation = estimation.expanded("The reduced form")
    regressions = regressions_of(estimation, "The reduced form")
    outcome = regressions.endogenous[:, 0]
    estimate, std_error = _regress(estimation, regressions, outcome)
    test = regressions.test(outcome)
    reason = reason_for(test.status, estimation)
    return ReducedForm(
        procedure=estimation.name,
        vcov=regressions.choice.auxiliary,
        _df=_reference_df(regressions),
        _estimate=estimate,
        _std_error=std_error,
        _estimation=estimation,
        F=float(test.wald / regressions.count),
        pvalue=float(test.pvalue),
        reason=reason and f"The reduced-form F is undefined: {reason}.",
    )


def instrument_records(estimations: Sequence[Estimation]) -> dict[str, Any]:
    """Return what a summary shows of identified IV estimations. A statistic that does not exist is NaN."""
    first_stages = [
        {
            "procedure": estimation.name,
            "term": term,
            "F": strength.F,
            "F_is_infinite": np.inf == strength.F,  # JSON has null for that, as for NaN
            "effective_F": strength.effective_F,
            "reason": strength.explanation,
            "kind": _kind(estimation, strength),
        }
        for estimation in estimations
        for term, strength in zip(estimation.context.terms.treatments, strengths(estimation), strict=True)
    ]
    hansen_tests = [record for record in map(hansen_record, estimations) if record is not None]
    return {"first_stage": first_stages, "hansen_j": hansen_tests}

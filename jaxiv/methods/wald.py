"""Wald tests and contrasts of a fit's terms, on the fit's own covariance."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxiv.core.estimators.second_stage import second_stage
from jaxiv.core.inference.reliability import FEW_CLUSTERS
from jaxiv.core.numerics.algebra import orthogonalize
from jaxiv.core.numerics.distributions import wald_pvalue
from jaxiv.core.variances.covariance import infer
from jaxiv.core.variances.hotelling import hotelling
from jaxiv.errors import JaxivError, quoted
from jaxiv.methods.coefficients import coefficient_table, interval_labels
from jaxiv.methods.factor_names import with_levels
from jaxiv.methods.jackknife import TWO_WAY
from jaxiv.methods.printable import Finding
from jaxiv.methods.restrictions import Restrictions, as_equations, parse_combination, parse_restrictions
from jaxiv.pipeline.estimation import Estimation, SharedSample
from jaxiv.pipeline.replicating import resampling_samples, with_effect_rows
from jaxiv.pipeline.two_way import two_way_jackknife
from jaxiv.report.document import Facts, Part
from jaxiv.report.values import format_number, format_pvalue, plain

_REPEATED = 1e-9  # relative: a restriction that adds less than this to the earlier ones follows from them


@dataclass(frozen=True, repr=False)
class Wald(Finding):
    """The test of linear restrictions R b = r.

    Attributes:
        procedure: The fit that it describes.
        restrictions: As they were given.
        statistic: The chi-square form (R b - r)' (R V R')^-1 (R b - r).
        F: `statistic` over `df`. The HTZ test scales that by (eta - df + 1) / eta.
        df: The number of restrictions, less any that follow from the others.
        df_denominator: The fit's degrees of freedom, or the HTZ test's eta - df + 1; infinite where the reference is
            chi-square(df).
        pvalue: From chi-square(df) if the fit's reference is normal, and otherwise from F(df, df_denominator).
        notes: What was left out or is approximate.
        method: "HTZ" under CR2 (Pustejovsky and Tipton 2018); "two-way jackknife", whose statistic is the least of
            its three covariances'; and otherwise "Wald".

    Examples:
        >>> import jaxiv
        >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
        >>> fit = jaxiv.fit("y ~ x_unit | cluster | d ~ z", data, "cluster")
        >>> fit.wald("d = x_unit").pvalue > 0.05
        True
    """

    procedure: str
    restrictions: str
    statistic: float
    F: float
    df: int
    df_denominator: float
    pvalue: float
    notes: tuple[str, ...]
    method: str = "Wald"

    def _parts(self) -> list[Part]:
        test = f"chi-square({self.df}) = {format_number(self.statistic)}"
        if math.isfinite(self.df_denominator):
            test = f"F({self.df}, {round(self.df_denominator, 1):.10g}) = {format_number(self.F)}"
        if self.method != "Wald":
            test = f"{self.method} {test}"
        facts = [
            ("Wald test", f"{self.procedure}: {self.restrictions}"),
            ("Test", f"{test}, p-value {format_pvalue(self.pvalue)}"),
        ]
        return [Facts(facts), *self.notes]


@dataclass(frozen=True, repr=False)
class Contrast(Finding):
    """A linear combination of a fit's terms.

    Attributes:
        procedure: The fit that it describes.
        combination: As it was given.
        estimate, std_error: The combination c'b, and the root of c'Vc.
        statistic, pvalue: The two-sided test that it is zero.
        df: The degrees of freedom of the reference t distribution; infinite for the normal.

    Examples:
        >>> import jaxiv
        >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
        >>> fit = jaxiv.fit("y ~ x_unit | cluster | d ~ z", data, "cluster")
        >>> round(fit.contrast("d - x_unit").estimate, 2)
        -0.23
    """

    procedure: str
    combination: str
    estimate: float
    std_error: float
    statistic: float
    pvalue: float
    df: float

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the contrast.

        Args:
            alpha: One less the level of the intervals.

        Returns:
            One row with the columns of `Fit.tidy`.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
            >>> fit = jaxiv.fit("y ~ x_unit | cluster | d ~ z", data, "cluster")
            >>> fit.contrast("d - x_unit").tidy().shape
            (1, 6)
        """
        index = pd.Index([self.combination], name="term")
        return coefficient_table(np.array([self.estimate]), np.array([self.std_error]), index, df=self.df, alpha=alpha)

    def confint(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the Wald interval of the contrast.

        Args:
            alpha: One less its level.

        Returns:
            One row with the columns of `Fit.confint`.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
            >>> fit = jaxiv.fit("y ~ x_unit | cluster | d ~ z", data, "cluster")
            >>> fit.contrast("d - x_unit").confint().iloc[0].round(2).tolist()
            [-0.64, 0.18]
        """
        return self.tidy(alpha)[["conf_low", "conf_high"]].set_axis(interval_labels(alpha), axis=1)

    def to_dict(self, alpha: float = 0.05) -> dict[str, Any]:
        """Give the result as plain values, which serialise as strict JSON.

        Args:
            alpha: One less the level of the interval.

        Returns:
            Its fields by name, with `conf_low` and `conf_high`.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
            >>> fit = jaxiv.fit("y ~ x_unit | cluster | d ~ z", data, "cluster")
            >>> fit.contrast("d - x_unit").to_dict()["combination"]
            'd - x_unit'
        """
        return super().to_dict() | plain({"alpha": alpha, **self.tidy(alpha).iloc[0][["conf_low", "conf_high"]]})

    def _parts(self) -> list[Part]:
        low, high = map(format_number, self.confint().iloc[0])
        facts = [
            ("Contrast", f"{self.procedure}: {self.combination}"),
            ("Estimate", f"{format_number(self.estimate)} ({format_number(self.std_error)})"),
            ("Test", f"t = {self.statistic:.2f}, p-value {format_pvalue(self.pvalue)}"),
            ("95% interval", f"[{low}, {high}]"),
        ]
        return [Facts(facts)]


def _used_terms(estimation: Estimation, matrix: np.ndarray) -> np.ndarray:
    estimation.require_identified()
    used = np.flatnonzero(matrix.any(axis=0))
    missing = [estimation.terms[at] for at in used if np.isnan(estimation.std_error[at])]
    if missing:
        raise JaxivError(f"The test needs a standard error for {quoted(missing)}, and there is none. See the notes.")
    return used


def independent(std_error: np.ndarray, given: Restrictions) -> Restrictions:
    """Leave out the restrictions that follow from earlier ones."""
    errors = np.nan_to_num(std_error)
    kept: list[int] = []
    rows = given.matrix * errors
    tolerance = _REPEATED * np.abs(given.values).max()
    for at, row in enumerate(rows):
        weights = np.linalg.lstsq(rows[kept].T, row)[0]
        if np.linalg.norm(row - weights @ rows[kept]) > _REPEATED * np.linalg.norm(row):
            kept.append(at)
        elif not math.isclose(weights @ given.values[kept], given.values[at], abs_tol=tolerance):
            raise JaxivError("The restrictions contradict one another, so no coefficients could meet them.")
    if not kept:
        raise JaxivError("The restrictions hold whatever the coefficients are, so there is nothing to test.")
    return Restrictions(given.matrix[kept], given.values[kept])


class _Discrepancies(NamedTuple):
    """R b - r, for restrictions that are equivalent to those given."""

    values: np.ndarray
    covariances: np.ndarray  # one; or the two-way jackknife's three
    df: np.ndarray  # of each
    eta: float | None = None  # of them all, for the HTZ test


def _mixing(estimation: Estimation, given: Restrictions) -> np.ndarray:
    """Return the matrix that makes several restrictions nearly uncorrelated."""
    if len(given.values) == 1:
        return np.eye(1)
    scaled = given.matrix @ estimation.transform * np.sqrt(np.abs(estimation.fitted.bread.diagonal()))
    return np.linalg.inv(np.linalg.qr(scaled.T).R.T)


def _inferred_anew(estimation: Estimation, given: Restrictions) -> _Discrepancies:
    """Return the discrepancies from the clusters themselves."""
    choice = estimation.context.choice
    mixing = _mixing(estimation, given)
    if estimation.candidates is not None:
        values = mixing @ (given.matrix @ estimation.transform) @ estimation.fitted.coef - mixing @ given.values
        found = two_way_jackknife(estimation, mixing @ given.matrix)
        known = found.missing_se == 0
        return _Discrepancies(values, found.candidates * np.outer(known, known), estimation.df[:1])
    shared = SharedSample([estimation], estimation.sample)
    if choice.variance.leverage_power:
        (shared,) = with_effect_rows([estimation])
    elif choice.variance.needs_effect_rows or choice.estimator_row.leaves_out:
        (shared,) = resampling_samples([estimation], choice.vcov)
    (solution,) = shared.members
    contrasts = mixing @ (given.matrix @ solution.transform)
    values = contrasts @ solution.fitted.coef - mixing @ given.values
    if choice.variance.own_df and len(contrasts) > 1:
        stage = second_stage(shared.sample, solution.procedure, solution.fitted, contrasts)
        test = hotelling(shared.sample, stage, solution.fitted.residual, within=solution.procedure.within)
        if test is not None:
            known = test.covariance.diagonal() > _rounding(estimation) * (stage.contrasts**2).sum(axis=0)
            return _Discrepancies(
                values, test.covariance[None] * np.outer(known, known), np.full(1, test.eta), test.eta
            )
    inference = infer(shared.sample, shared.procedures, choice, shared.fitted, contrasts)
    known = inference.missing_se[0] == 0
    return _Discrepancies(values, inference.covariance * np.outer(known, known), inference.df[0])


def _rounding(estimation: Estimation) -> float:
    """Return the variance of the errors if the residuals were nothing but rounding."""
    contrast = estimation.transform[-1]
    return estimation.rounding[-1] / (contrast @ estimation.fitted.bread @ contrast)


def _discrepancies(estimation: Estimation, given: Restrictions) -> _Discrepancies:
    used = _used_terms(estimation, given.matrix)
    own_df = estimation.context.choice.variance.df is None and np.isfinite(estimation.df[used]).any()
    if own_df or estimation.sample.basis is not None:  # nearly collinear terms cancel in R V R'
        return _inferred_anew(estimation, given)
    matrix = given.matrix[:, used]
    covariances = estimation.covariance[None] if estimation.candidates is None else estimation.candidates
    covariances = matrix @ covariances[:, used][:, :, used] @ matrix.T
    return _Discrepancies(matrix @ estimation.coef[used] - given.values, covariances, estimation.df[used[:1]])


def _statistic(estimation: Estimation, found: _Discrepancies) -> float:
    """Return the least Wald statistic of the covariances that are positive definite."""
    clustering = estimation.context.clustering
    count = len(found.values)
    factors = [orthogonalize(covariance, np.zeros(1)) for covariance in found.covariances]
    statistics = [np.sum((found.values @ factor.orthonormal()) ** 2) for factor in factors if factor.kept.all()]
    if not statistics or count >= clustering.count:
        raise JaxivError(
            f"The covariance of these {count} restrictions is singular: {clustering.count:,} {clustering.unit}s, or "
            "those that identify the terms, are too few to test so many. Test fewer."
        )
    return float(min(statistics))


def _remedy(estimation: Estimation) -> str:
    clustering = estimation.context.clustering
    if not clustering.independent:
        return 'Test fewer: the HTZ test of vcov="CR2" allows for that, but needs independent clusters.'
    estimator = "" if estimation.context.choice.estimator_row.is_2sls else "2SLS with "
    clusters = "" if clustering.names else " and each row as a cluster"
    return f'Use {estimator}vcov="CR2"{clusters}, for the HTZ test.'


def _doubts(estimation: Estimation, found: _Discrepancies) -> list[str]:
    """Say why a test of several restrictions may not hold its level."""
    choice = estimation.context.choice
    clustering = estimation.context.clustering
    count = len(found.values)
    if count == 1 or choice.variance.classical:
        return []
    if found.eta is not None:
        if found.eta > count - 1:
            return []
        return [f"Too few clusters inform these {count} restrictions for the test to reject, so p is 1. Test fewer."]
    if choice.variance.own_df:
        return ["The restrictions are too many for the HTZ test. This takes the least of their degrees of freedom."]
    if clustering.count >= FEW_CLUSTERS * count:
        return []
    return [
        f"This is a large-sample test, and may reject too often: there are only {clustering.count:,} "
        f"{clustering.unit}s for {count:,} restrictions. {_remedy(estimation)}"
    ]


def _method(estimation: Estimation, found: _Discrepancies) -> str:
    if estimation.candidates is not None:
        return TWO_WAY
    is_satterthwaite = estimation.context.choice.variance.own_df and len(found.values) == 1
    return "HTZ" if is_satterthwaite or found.eta is not None else "Wald"


def wald(estimation: Estimation, restrictions: Any) -> Wald:
    texts = as_equations(restrictions)
    written_out = with_levels(texts, estimation.context.formula, estimation.terms)
    given = parse_restrictions(written_out, estimation.terms)
    used = _used_terms(estimation, given.matrix)
    found = _discrepancies(estimation, independent(estimation.std_error, given))
    statistic = _statistic(estimation, found)
    count = len(found.values)
    df = float(found.df.min())
    scaled = statistic
    if found.eta is not None:
        df = max(found.eta - count + 1, 0.0)
        scaled *= df / found.eta
    pvalue = float(wald_pvalue(scaled, count, df if math.isfinite(df) else None)) if df else 1.0
    notes = []
    if written_out != texts:
        notes.append(f"The terms tested are {quoted(estimation.terms[at] for at in used)}.")
    if count < len(given.values):
        notes.append(f"Left out {len(given.values) - count} of the restrictions, which follow from the others.")
    notes += _doubts(estimation, found)
    method = _method(estimation, found)
    return Wald(estimation.name, ", ".join(texts), statistic, scaled / count, count, df, pvalue, tuple(notes), method)


def contrast(estimation: Estimation, combination: Any) -> Contrast:
    weights, constant = parse_combination(combination, estimation.terms)
    found = _discrepancies(estimation, Restrictions(weights[None], np.array([-constant])))
    variance = found.covariances.max()
    if not variance > 0:
        raise JaxivError(
            f"{combination!r} has no standard error: too few {estimation.context.clustering.unit}s identify it."
        )
    (df,) = found.df
    row = coefficient_table(found.values, np.sqrt([variance]), pd.Index([0]), df=df, alpha=0.05).iloc[0]
    numbers = map(float, (row.estimate, row.std_error, row.statistic, row.p_value, df))
    return Contrast(estimation.name, combination, *numbers)

"""Wald tests and contrasts of a fit's terms, on the fit's own covariance."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxiv.core.numerics.algebra import orthogonalize
from jaxiv.core.numerics.distributions import wald_pvalue
from jaxiv.core.variances.covariance import infer
from jaxiv.errors import JaxivError, quoted
from jaxiv.methods.coefficients import coefficient_table, interval_labels
from jaxiv.methods.printable import Finding
from jaxiv.methods.restrictions import Restrictions, as_equations, parse_combination, parse_restrictions
from jaxiv.pipeline.estimation import Estimation, SharedSample
from jaxiv.pipeline.replicating import resampling_samples, with_effect_rows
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
        F: `statistic` over `df`.
        df: The number of restrictions, less any that follow from the others.
        df_denominator: The fit's degrees of freedom; infinite where the reference is chi-square(df).
        pvalue: From chi-square(df) if the fit's reference is normal, and otherwise from F(df, df_denominator).
        notes: What was left out or is approximate.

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

    def _parts(self) -> list[Part]:
        test = f"chi-square({self.df}) = {format_number(self.statistic)}"
        if math.isfinite(self.df_denominator):
            test = f"F({self.df}, {round(self.df_denominator, 1):.10g}) = {format_number(self.F)}"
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


def _independent(estimation: Estimation, given: Restrictions) -> Restrictions:
    """Leave out the restrictions that follow from earlier ones."""
    errors = np.nan_to_num(estimation.std_error)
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


def _inferred_anew(estimation: Estimation, given: Restrictions) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return `_discrepancies` from the clusters themselves, for equivalent and nearly uncorrelated restrictions."""
    choice = estimation.context.choice
    shared = SharedSample([estimation], estimation.sample)
    if choice.variance.leverage_power:
        (shared,) = with_effect_rows([estimation])
    elif choice.variance.needs_effect_rows or choice.estimator_row.leaves_out:
        (shared,) = resampling_samples([estimation], choice.vcov)
    fitted = shared.fitted
    contrasts = given.matrix @ shared.members[0].transform
    mixing = np.eye(len(given.values))
    if len(contrasts) > 1:
        scaled = contrasts * np.sqrt(np.abs(fitted.bread[0].diagonal()))
        mixing = np.linalg.inv(np.linalg.qr(scaled.T).R.T)
    inference = infer(shared.sample, shared.procedures, choice, fitted, mixing @ contrasts)
    known = inference.missing_se[0] == 0
    covariance = inference.covariance[0] * np.outer(known, known)
    return inference.coef[0] - mixing @ given.values, covariance, inference.df[0]


def _discrepancies(estimation: Estimation, given: Restrictions) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return R b - r, its covariance, and the degrees of freedom of each."""
    used = _used_terms(estimation, given.matrix)
    own_df = estimation.context.choice.variance.df is None and np.isfinite(estimation.df[used]).any()
    if own_df or estimation.sample.basis is not None:  # nearly collinear terms cancel in R V R'
        return _inferred_anew(estimation, given)
    matrix = given.matrix[:, used]
    covariance = matrix @ estimation.covariance[np.ix_(used, used)] @ matrix.T
    return matrix @ estimation.coef[used] - given.values, covariance, np.full(len(matrix), estimation.df[used[0]])


def wald(estimation: Estimation, restrictions: Any) -> Wald:
    texts = as_equations(restrictions)
    given = parse_restrictions(texts, estimation.terms)
    _used_terms(estimation, given.matrix)
    independent = _independent(estimation, given)
    clustering = estimation.context.clustering
    discrepancies, covariance, dfs = _discrepancies(estimation, independent)
    factor = orthogonalize(covariance, np.zeros(1))
    count = len(discrepancies)
    if not factor.kept.all() or count >= clustering.count:
        raise JaxivError(
            f"The covariance of these {count} restrictions is singular: {clustering.count:,} {clustering.unit}s, or "
            "those that identify the terms, are too few to test so many. Test fewer."
        )
    statistic = np.sum((discrepancies @ factor.orthonormal()) ** 2)
    df = float(dfs.min())
    notes = []
    if count < len(given.values):
        notes.append(f"Left out {len(given.values) - count} of the restrictions, which follow from the others.")
    if dfs.min() < dfs.max():
        notes.append("The denominator's degrees of freedom are the least of the restrictions', an approximation.")
    pvalue = float(wald_pvalue(statistic, count, df if math.isfinite(df) else None))
    text = ", ".join(texts)
    return Wald(estimation.name, text, float(statistic), float(statistic / count), count, df, pvalue, tuple(notes))


def contrast(estimation: Estimation, combination: Any) -> Contrast:
    weights, constant = parse_combination(combination, estimation.terms)
    estimate, covariance, (df,) = _discrepancies(estimation, Restrictions(weights[None], np.array([-constant])))
    if not covariance.item() > 0:
        raise JaxivError(
            f"{combination!r} has no standard error: too few {estimation.context.clustering.unit}s identify it."
        )
    row = coefficient_table(estimate, np.sqrt(covariance[0]), pd.Index([0]), df=df, alpha=0.05).iloc[0]
    numbers = map(float, (row.estimate, row.std_error, row.statistic, row.p_value, df))
    return Contrast(estimation.name, combination, *numbers)

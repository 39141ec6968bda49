"""Wald tests and contrasts of a fit's terms, on the fit's own covariance.

Linear restrictions and combinations of a fit's terms, read from text. Nothing in the text is ever run.

formulaic's parser of constraints cannot take names such as `d:x` or `C(year)[T.2]` unless they are quoted.
"""

import ast
import itertools
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxiv.core.numerics.algebra import orthogonalize
from jaxiv.core.numerics.distributions import wald_pvalue
from jaxiv.core.variances.covariance import infer
from jaxiv.errors import JaxivError, quoted, suggest
from jaxiv.limits import MAX_FORMULA_LENGTH
from jaxiv.methods.coefficients import coefficient_table, interval_labels
from jaxiv.methods.printable import Finding
from jaxiv.pipeline.estimation import Estimation, SharedSample
from jaxiv.pipeline.replicating import resampling_samples
from jaxiv.report.document import Facts, Part
from jaxiv.report.values import format_number, format_pvalue, plain

_PLACE = "__term{}__"
_NUMBER = r"(?<![\w.])(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?(?![\w.])"

_REPEATED = 1e-9  # relative: a restriction that adds less than this to the earlier ones follows from them


class Restrictions(NamedTuple):
    """matrix @ coef = values."""

    matrix: np.ndarray
    values: np.ndarray


def _pattern(term: str) -> str:
    """The name, with any spacing around its punctuation, bare or in backticks."""
    loose = r"\s*".join(map(re.escape, re.findall(r"\w+|\S", term)))
    return rf"`{re.escape(term)}`|(?<![\w.]){loose}(?![\w.])"


def _with_places(text: str, terms: Sequence[str]) -> str:
    """Each term's name is replaced by a plain identifier, the longest names first. A number stays a number."""
    squeezed = "".join(text.split())
    order = sorted(
        (at for at, term in enumerate(terms) if "".join(term.split()) in squeezed), key=lambda at: -len(terms[at])
    )
    patterns = [f"(?P<t{at}>{_pattern(terms[at])})" for at in order if not re.fullmatch(_NUMBER, terms[at])]
    patterns += [f"(?P<t{at}>`{re.escape(terms[at])}`)" for at in order if re.fullmatch(_NUMBER, terms[at])]
    return re.sub("|".join(patterns), lambda it: _PLACE.format(str(it.lastgroup)[1:]), text) if patterns else text


def _linear(node: ast.expr, terms: Sequence[str]) -> np.ndarray:
    """A coefficient for each term, and then a constant."""
    unit = np.zeros(len(terms) + 1)
    match node:
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            unit[-1] = value
            return unit
        case ast.Name(id=name) if (place := re.fullmatch(_PLACE.format(r"(\d+)"), name)) and int(place[1]) < len(terms):
            unit[int(place[1])] = 1
            return unit
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            return _linear(operand, terms) * (-1 if isinstance(sign, ast.USub) else 1)
        case ast.BinOp(op=ast.Add() | ast.Sub()):
            while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):  # a sum may be long
                unit += _linear(node.right, terms) * (-1 if isinstance(node.op, ast.Sub) else 1)
                node = node.left
            return unit + _linear(node, terms)
        case ast.BinOp(left=left, op=operator, right=right):
            first = _linear(left, terms)
            second = _linear(right, terms)
            if isinstance(operator, ast.Mult) and not (first[:-1].any() and second[:-1].any()):
                return first * second[-1] if first[:-1].any() else second * first[-1]
            if isinstance(operator, ast.Div) and not second[:-1].any() and second[-1]:
                return first / second[-1]
            raise JaxivError("Terms can be added, and multiplied or divided by numbers other than zero; no more.")
    name = re.sub(_PLACE.format(r"(\d+)"), lambda it: (*terms, it[0])[min(int(it[1]), len(terms))], ast.unparse(node))
    raise JaxivError(f"The fit has no term {name!r}.{suggest(name, terms)} It has {quoted(terms)}.")


def _sides(text: str, terms: Sequence[str]) -> list[list[np.ndarray]]:
    """For each part between commas, its expressions between equals signs."""
    if len(text) > MAX_FORMULA_LENGTH:
        raise JaxivError(f"The text has {len(text):,} characters, and the limit is {MAX_FORMULA_LENGTH:,}.")
    source = " ".join(re.sub(r"(?<![<>!=])==?", "==", _with_places(text, terms)).split())
    try:
        whole = ast.parse(source, mode="eval").body
        parts = whole.elts if isinstance(whole, ast.Tuple) else [whole]
        if any(not isinstance(op, ast.Eq) for part in parts for op in getattr(part, "ops", ())):
            raise JaxivError(f"A restriction is an equation; got {text!r}.")
        chains = [[part.left, *part.comparators] if isinstance(part, ast.Compare) else [part] for part in parts]
        with np.errstate(over="raise", invalid="raise"):
            found = [[_linear(side, terms) for side in chain] for chain in chains]
        if found and all(np.isfinite(chain).all() for chain in found):
            return found
    except JaxivError:
        raise
    except (SyntaxError, ValueError, ArithmeticError, RecursionError, MemoryError):
        pass
    raise JaxivError(f"Cannot read {text[:200]!r}. Write it as in 'a = b, 2 * c = 1', with the terms {quoted(terms)}.")


def parse_restrictions(given: object, terms: Sequence[str]) -> Restrictions:
    """From a text, or a list of texts. An expression that stands alone is set equal to zero."""
    texts = [given] if isinstance(given, str) else list(given) if np.iterable(given) else []  # type: ignore[call-overload]
    if not texts or not all(isinstance(text, str) for text in texts):
        raise JaxivError(f"Give restrictions as text, such as 'a = b, c = 0', or as a list of terms; got {given!r}.")
    rows = [
        row
        for text in texts
        for chain in _sides(text, terms)
        for row in ([left - right for left, right in itertools.pairwise(chain)] or chain)
    ]
    return Restrictions(np.array(rows)[:, :-1], -np.array(rows)[:, -1])


def parse_combination(given: object, terms: Sequence[str]) -> tuple[np.ndarray, float]:
    """A weight for each term, and a constant."""
    found = _sides(given, terms) if isinstance(given, str) else []
    if len(found) != 1 or len(found[0]) != 1 or not found[0][0][:-1].any():
        raise JaxivError(
            f"contrast takes one combination of terms, such as 'a + 2 * b'; got {given!r}. For equations use wald."
        )
    return found[0][0][:-1], float(found[0][0][-1])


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
        df: Of the reference t distribution; infinite for the normal.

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
        """The contrast as a table.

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
        """The Wald interval of the contrast.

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
        """The result as plain values, which serialise as strict JSON.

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
        return super().to_dict() | plain({"alpha": alpha, **self.tidy(alpha).iloc[0, -2:]})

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
    if missing := [estimation.terms[at] for at in used if np.isnan(estimation.std_error[at])]:
        raise JaxivError(f"The test needs a standard error for {quoted(missing)}, and there is none. See the notes.")
    return used


def _independent(estimation: Estimation, given: Restrictions) -> Restrictions:
    """Without the restrictions that follow from earlier ones."""
    errors = np.nan_to_num(estimation.std_error)
    kept = list[int]()
    rows = given.matrix * errors
    for at, row in enumerate(rows):
        weights = np.linalg.lstsq(rows[kept].T, row)[0]
        if np.linalg.norm(row - weights @ rows[kept]) > _REPEATED * np.linalg.norm(row):
            kept.append(at)
        elif not math.isclose(
            weights @ given.values[kept], given.values[at], abs_tol=_REPEATED * np.abs(given.values).max()
        ):
            raise JaxivError("The restrictions contradict one another, so no coefficients could meet them.")
    if not kept:
        raise JaxivError("The restrictions hold whatever the coefficients are, so there is nothing to test.")
    return Restrictions(given.matrix[kept], given.values[kept])


def _inferred_anew(estimation: Estimation, given: Restrictions) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`_gaps` from the clusters themselves, for equivalent restrictions that are as near uncorrelated as can be."""
    choice = estimation.context.choice
    shared = SharedSample([estimation], estimation.sample)
    if choice.variance.needs_effect_rows or choice.estimator_row.leaves_out:
        (shared,) = resampling_samples([estimation], choice.vcov)
    fitted = shared.fitted
    contrasts = given.matrix @ shared.members[0].transform
    mixing = np.eye(len(given.values))
    if len(contrasts) > 1:
        mixing = np.linalg.inv(np.linalg.qr((contrasts * np.sqrt(np.abs(fitted.bread[0].diagonal()))).T).R.T)
    found = infer(shared.sample, shared.procedures, choice, fitted, mixing @ contrasts)
    known = found.missing_se[0] == 0
    return found.coef[0] - mixing @ given.values, found.covariance[0] * np.outer(known, known), found.df[0]


def _gaps(estimation: Estimation, given: Restrictions) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """R b - r, its covariance, and the degrees of freedom of each."""
    used = _used_terms(estimation, given.matrix)
    own_df = estimation.context.choice.variance.df is None and np.isfinite(estimation.df[used]).any()
    if own_df or estimation.sample.basis is not None:  # nearly collinear terms cancel in R V R'
        return _inferred_anew(estimation, given)
    matrix = given.matrix[:, used]
    covariance = matrix @ estimation.covariance[np.ix_(used, used)] @ matrix.T
    return matrix @ estimation.coef[used] - given.values, covariance, np.full(len(matrix), estimation.df[used[0]])


def wald(estimation: Estimation, restrictions: Any) -> Wald:
    texts = restrictions if isinstance(restrictions, str) or not np.iterable(restrictions) else list(restrictions)
    given = parse_restrictions(texts, estimation.terms)
    _used_terms(estimation, given.matrix)
    independent = _independent(estimation, given)
    clustering = estimation.context.clustering
    gaps, covariance, dfs = _gaps(estimation, independent)
    factor = orthogonalize(covariance, np.zeros(1))
    count = len(gaps)
    if not factor.kept.all() or count >= clustering.count:
        raise JaxivError(
            f"The covariance of these {count} restrictions is singular: {clustering.count:,} {clustering.unit}s, or "
            "those that identify the terms, are too few to test so many. Test fewer."
        )
    statistic = np.sum((gaps @ factor.orthonormal()) ** 2)
    df = float(dfs.min())
    notes = []
    if count < len(given.values):
        notes.append(f"Left out {len(given.values) - count} of the restrictions, which follow from the others.")
    if dfs.min() < dfs.max():
        notes.append("The denominator's degrees of freedom are the least of the restrictions', an approximation.")
    pvalue = float(wald_pvalue(statistic, count, df if math.isfinite(df) else None))
    text = texts if isinstance(texts, str) else ", ".join(texts)
    return Wald(estimation.name, text, float(statistic), float(statistic / count), count, df, pvalue, tuple(notes))


def contrast(estimation: Estimation, combination: Any) -> Contrast:
    weights, constant = parse_combination(combination, estimation.terms)
    (estimate,), ((variance,),), (df,) = _gaps(estimation, Restrictions(weights[None], np.array([-constant])))
    if not variance > 0:
        raise JaxivError(
            f"{combination!r} has no standard error: too few {estimation.context.clustering.unit}s identify it."
        )
    row = coefficient_table(np.array([estimate]), np.sqrt([variance]), pd.Index([0]), df=df, alpha=0.05).iloc[0]
    numbers = map(float, (row.estimate, row.std_error, row.statistic, row.p_value, df))
    return Contrast(estimation.name, combination, *numbers)

"""`jaxiv.joint`: tests across fits, subgroups and outcomes."""

import math
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxiv.core.inference import multiplicity
from jaxiv.core.inference.reliability import FEW_CLUSTERS
from jaxiv.core.numerics.algebra import orthogonalize
from jaxiv.core.numerics.distributions import wald_pvalue
from jaxiv.errors import JaxivError, check_choice, check_integer, quoted
from jaxiv.execution.checksums import verified_once
from jaxiv.limits import MAX_DRAWS, MAX_SEED
from jaxiv.methods.coefficients import coefficient_table
from jaxiv.methods.joint import choose_terms, describe_errors, joint_covariance, require_joinable
from jaxiv.methods.printable import bullets_if_any, counted
from jaxiv.methods.restrictions import Restrictions, as_equations, parse_combination, parse_restrictions
from jaxiv.methods.wald import Contrast, Wald, independent
from jaxiv.report.document import Facts, Part, TextTable
from jaxiv.report.values import SCHEMA_VERSION, format_number, format_pvalue, plain
from jaxiv.results.fit import Fit
from jaxiv.results.presentation import Presentation
from jaxiv.showable import Showable

_METHODS = {"holm": "Holm", "bh": "BH", "romano-wolf": "Romano-Wolf"}
_DRAWS = 99_999
_CANCELLED = 1e-12  # of the variances in a combination: what rounding leaves where two fits are the same
_NEGATIVE = -1e-8  # an eigenvalue of the correlations that is no rounding error
_PROCEDURE = "across fits"


class Joint(Showable):
    """One coefficient of each of several fits, with their covariance: see `jaxiv.joint`.

    Printing it shows the estimates, their adjusted p-values, and the test that all are zero.

    Examples:
        >>> import jaxiv
        >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
        >>> list(jaxiv.joint(jaxiv.compare("y ~ 1 | d ~ z", data, "cluster")).coef().index)
        ['2sls', '2sfe']
    """

    def __init__(self, fits: Mapping[Hashable, Fit], term: object) -> None:
        self._keys = list(fits)
        self._fits = {str(key): fit for key, fit in fits.items()}
        estimations = {name: fit._estimation for name, fit in self._fits.items()}
        require_joinable(estimations)
        places = choose_terms(estimations, term)
        chosen = list(zip(estimations.values(), places, strict=True))
        self._first = chosen[0][0]
        self._terms = [estimation.terms[place] for estimation, place in chosen]
        self._coef = np.array([estimation.coef[place] for estimation, place in chosen])
        self._df = np.array([estimation.df[place] for estimation, place in chosen])
        self._covariance, self._count, self._matching_notes = joint_covariance(estimations, places)
        self._std_error = np.sqrt(self._covariance.diagonal())

    def _index(self) -> pd.Index:
        return pd.Index(self._keys, name="fit", tupleize_cols=False)

    @cached_property
    @verified_once()
    def notes(self) -> list[str]:
        """What is doubtful in the matching, and the fits' own notes. One that only some have follows their names."""
        names_by_note: dict[str, list[str]] = {}
        for name, fit in self._fits.items():
            for note in fit.notes:
                names_by_note.setdefault(str(note), []).append(name)
        notes = list(self._matching_notes)
        for note, names in names_by_note.items():
            notes.append(note if len(names) == len(self._fits) else f"{', '.join(names)}: {note}")
        return notes

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the coefficients, each as its own fit gives it.

        Args:
            alpha: One less the level of the intervals.

        Returns:
            A row per fit, with the columns of `Fit.tidy`.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Homogeneous().sample(seed=0).eval("above = y > 0")
            >>> both = jaxiv.joint(jaxiv.fit("y + above ~ 1 | cluster | d ~ z", data, "cluster"))
            >>> both.tidy().shape
            (2, 6)
        """
        return coefficient_table(self._coef, self._std_error, self._index(), df=self._df, alpha=alpha)

    def coef(self) -> pd.Series:
        """Return the estimates.

        Returns:
            A Series by fit.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Homogeneous().sample(seed=0).eval("above = y > 0")
            >>> both = jaxiv.joint(jaxiv.fit("y + above ~ 1 | cluster | d ~ z", data, "cluster"))
            >>> list(both.coef().index)
            ['y', 'above']
        """
        return self.tidy()["estimate"]

    def se(self) -> pd.Series:
        """Return the standard errors, which are the fits' own.

        Returns:
            A Series by fit.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Homogeneous().sample(seed=0).eval("above = y > 0")
            >>> both = jaxiv.joint(jaxiv.fit("y + above ~ 1 | cluster | d ~ z", data, "cluster"))
            >>> bool((both.se() > 0).all())
            True
        """
        return self.tidy()["std_error"]

    def vcov(self) -> pd.DataFrame:
        """Return the covariance of the estimates.

        Returns:
            A DataFrame with a row and a column per fit.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Homogeneous().sample(seed=0).eval("above = y > 0")
            >>> both = jaxiv.joint(jaxiv.fit("y + above ~ 1 | cluster | d ~ z", data, "cluster"))
            >>> bool(both.vcov().loc["y", "above"] > 0)
            True
        """
        return pd.DataFrame(self._covariance, index=self._index(), columns=self._index(), copy=True)

    def _whitening(self, matrix: np.ndarray) -> tuple[np.ndarray, float]:
        """Return what makes these combinations uncorrelated with variance one, and their degrees of freedom."""
        rounding = _CANCELLED * (abs(matrix) @ self._std_error) ** 2
        factor = orthogonalize(matrix @ self._covariance @ matrix.T, rounding)
        if not factor.kept.all() or len(matrix) >= self._count:
            raise JaxivError(
                "These combinations of the fits have no positive definite covariance: a fit repeats others, or "
                f"{counted(self._count, self._first.context.clustering.unit)} are too few. Test fewer."
            )
        return factor.orthonormal(), float(self._df[matrix.any(axis=0)].min())

    def _test(self, text: str, given: Restrictions) -> Wald:
        matrix, values = independent(self._std_error, given)
        whitening, df = self._whitening(matrix)
        statistic = float(np.sum(((matrix @ self._coef - values) @ whitening) ** 2))
        count = len(values)
        pvalue = float(wald_pvalue(statistic, count, df if math.isfinite(df) else None))
        repeated = len(given.values) - count
        notes = [f"Left out {repeated} of the restrictions, which follow from the others."] if repeated else []
        if count > 1 and self._count < FEW_CLUSTERS * count:
            clusters = counted(self._count, self._first.context.clustering.unit)
            notes.append(f"The test may reject too often: there are only {clusters} for {count:,} restrictions.")
        return Wald(_PROCEDURE, text, statistic, statistic / count, count, df, pvalue, tuple(notes))

    def wald(self, restrictions: str | Sequence[str] | Mapping[str, float]) -> Wald:
        """Run the Wald test of linear restrictions across the fits, on their joint covariance.

        Where the fits refer to t, the test refers to F with the least degrees of freedom of those that it involves.

        Args:
            restrictions: Equations in the fits' names, such as `"men = women"`, in any form that `Fit.wald` takes.
                A name that is a number goes in backticks.

        Returns:
            The test, with `statistic` (the chi-square form), `F`, `df` and `pvalue`.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Homogeneous().sample(seed=0).eval("above = y > 0")
            >>> both = jaxiv.joint(jaxiv.fit("y + above ~ 1 | cluster | d ~ z", data, "cluster"))
            >>> both.wald("y = 0, above = 0").df
            2
        """
        texts = as_equations(restrictions)
        given = parse_restrictions(texts, list(self._fits))
        if not given.matrix.any():
            raise JaxivError(
                f"The restrictions {', '.join(texts)!r} involve none of the fits {quoted(self._fits)}. Put a name that "
                "is a number in backticks, as in '`1990` = `2000`'."
            )
        return self._test(", ".join(texts), given)

    def contrast(self, combination: str) -> Contrast:
        """Estimate a linear combination of the fits' coefficients, with its standard error.

        Args:
            combination: Such as `"men - women"`.

        Returns:
            The contrast, with `estimate`, `std_error`, `pvalue` and `confint(alpha)`.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Homogeneous().sample(seed=0).eval("above = y > 0")
            >>> both = jaxiv.joint(jaxiv.fit("y + above ~ 1 | cluster | d ~ z", data, "cluster"))
            >>> bool(both.contrast("y - above").std_error < both.se()["y"])
            True
        """
        weights, constant = parse_combination(combination, list(self._fits))
        whitening, df = self._whitening(weights[None])
        estimate = np.array([weights @ self._coef + constant])
        row = coefficient_table(estimate, 1 / abs(whitening[0]), pd.Index([0]), df=df, alpha=0.05).iloc[0]
        return Contrast(
            _PROCEDURE, combination, *map(float, (row.estimate, row.std_error, row.statistic, row.p_value, df))
        )

    def _correlation(self) -> np.ndarray | None:
        """Return the estimates' correlation, or None if a variance that can be negative has made it indefinite."""
        correlation = self._covariance / np.outer(self._std_error, self._std_error)
        return correlation if np.linalg.eigvalsh(correlation)[0] > _NEGATIVE else None

    def adjusted(self, method: str = "holm", *, draws: int = _DRAWS, seed: int = 0) -> pd.Series:
        """Return the p-values that the coefficients are zero, adjusted for testing them all.

        Args:
            method: "holm" or "romano-wolf" bounds the chance of any false rejection, and the latter gains power from
                the estimates' correlation. "bh" is Benjamini and Hochberg's, which bounds their expected share.
            draws: How many normal vectors with that correlation Romano and Wolf's takes.
            seed: For those draws.

        Returns:
            A Series by fit.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Homogeneous().sample(seed=0).eval("above = y > 0")
            >>> both = jaxiv.joint(jaxiv.fit("y + above ~ 1 | cluster | d ~ z", data, "cluster"))
            >>> bool((both.adjusted("holm") >= both.tidy()["p_value"]).all())
            True
        """
        method = check_choice("method", method, _METHODS)
        draws = check_integer("draws", draws, 1, MAX_DRAWS)
        seed = check_integer("seed", seed, 0, MAX_SEED)
        pvalues = self.tidy()["p_value"].to_numpy()
        if method == "holm":
            adjusted = multiplicity.holm(pvalues)
        elif method == "bh":
            adjusted = multiplicity.benjamini_hochberg(pvalues)
        elif (correlation := self._correlation()) is not None:
            adjusted = multiplicity.romano_wolf(pvalues, correlation, draws, seed)
        else:
            raise JaxivError(
                f"Under {describe_errors(self._first)} some combination of these fits has a negative variance, so "
                'Romano and Wolf\'s method has nothing to draw from. Use method="holm".'
            )
        return pd.Series(adjusted, index=self._index(), name=method)

    def _every_adjustment(self, seed: int) -> dict[str, np.ndarray]:
        """Return the p-values of every method, which are NaN for one that does not apply."""
        methods = list(_METHODS) if self._correlation() is not None else ["holm", "bh"]
        missing = dict.fromkeys(_METHODS, np.full(len(self._fits), np.nan))
        return missing | {method: self.adjusted(method, seed=seed).to_numpy() for method in methods}

    def _all_zero(self) -> Wald | None:
        count = len(self._fits)
        try:
            return self._test("all are zero", Restrictions(np.eye(count), np.zeros(count)))
        except JaxivError:  # wald() gives the reason
            return None

    def to_dict(self, alpha: float = 0.05, *, seed: int = 0) -> dict[str, Any]:
        """Give the result as plain values, which serialise as strict JSON.

        Args:
            alpha: One less the level of the intervals.
            seed: For Romano and Wolf's 99,999 draws.

        Returns:
            The `estimates`, each with `p_holm`, `p_bh` and `p_romano_wolf`; their `covariance`; and the test
            `all_zero`, which is None if that covariance is singular.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Homogeneous().sample(seed=0).eval("above = y > 0")
            >>> both = jaxiv.joint(jaxiv.fit("y + above ~ 1 | cluster | d ~ z", data, "cluster"))
            >>> [row["fit"] for row in both.to_dict()["estimates"]]
            ['y', 'above']
        """
        table = self.tidy(alpha).reset_index(drop=True)
        table.insert(0, "fit", list(self._fits))
        table.insert(1, "term", self._terms)
        for method, pvalues in self._every_adjustment(seed).items():
            table[f"p_{method.replace('-', '_')}"] = pvalues
        table["df"] = self._df
        table["nobs"] = [fit.nobs for fit in self._fits.values()]
        context = self._first.context
        all_zero = self._all_zero()
        record = {
            "schema_version": SCHEMA_VERSION,
            "kind": "joint",
            "vcov": context.choice.label,
            "cluster": context.clustering.names,
            "nclusters": self._count,
            "alpha": alpha,
            "draws": _DRAWS,
            "seed": seed,
            "estimates": table.to_dict("records"),
            "covariance": self._covariance,
            "all_zero": all_zero and all_zero.to_dict(),
            "notes": self.notes,
        }
        return plain(record)

    def plot(self, alpha: float = 0.05, *, ax: Any = None) -> Any:
        """Draw each fit's estimate and its own Wald interval. It needs the `plot` extra.

        Args:
            alpha: One less the level of the intervals.
            ax: The matplotlib axes to draw on; by default those of a new figure.

        Returns:
            The axes.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Homogeneous().sample(seed=0).eval("above = y > 0")
            >>> both = jaxiv.joint(jaxiv.fit("y + above ~ 1 | cluster | d ~ z", data, "cluster"))
            >>> [label.get_text() for label in both.plot().get_yticklabels()]
            ['y', 'above']
        """
        from jaxiv.report.plots import plot_coefficients

        rows: dict[str, Any] = dict(zip(self._fits, self.tidy(alpha).to_dict("records"), strict=True))
        term = self._terms[0] if len(set(self._terms)) == 1 else None
        return plot_coefficients({"": rows}, list(rows), term, alpha, ax)

    def _findings(self, seed: int) -> list[Part]:
        """Return the summary without the notes."""
        tidy = self.tidy()
        pvalues = [tidy["p_value"].to_numpy(), *self._every_adjustment(seed).values()]
        columns: list[Any] = [list(self._fits), self._terms, tidy["estimate"], tidy["std_error"]]
        columns += [list(map(format_pvalue, column)) for column in pvalues]
        columns.append([fit.nobs for fit in self._fits.values()])
        header = ["fit", "term", "estimate", "s.e.", "p", *(f"{label} p" for label in _METHODS.values()), "N"]
        clustering = self._first.context.clustering
        matched = "Clusters are matched by label" if clustering.names else "Rows are matched by index"
        facts = [
            ("Variance", describe_errors(self._first)),
            ("Samples", f"{matched}, and the fits have {counted(self._count, clustering.unit)} in all"),
            ("Adjusted", f"For {len(self._fits):,} tests. BH is Benjamini-Hochberg; Romano-Wolf took {_DRAWS:,} draws"),
        ]
        if (test := self._all_zero()) is not None:
            finding = f"{_statistic_of(test)}, p-value {format_pvalue(test.pvalue)}"
            facts.append(("All are zero", ". ".join([finding, *test.notes])))
        return [TextTable(header, list(zip(*columns, strict=True)), labels=2), Facts(facts)]

    def _parts(self) -> list[Part]:
        return [*self._findings(0), *bullets_if_any(self.notes)]


def _statistic_of(test: Wald) -> str:
    if math.isfinite(test.df_denominator):
        return f"F({test.df}, {test.df_denominator:.10g}) = {format_number(test.F)}"
    return f"chi-square({test.df}) = {format_number(test.statistic)}"


def _named_fits(results: object, prefix: str = "") -> Iterator[tuple[Hashable, Fit]]:
    """Yield each fit with its key. One among several outcomes or procedures has the outer key before its own."""
    items: Iterable[tuple[Hashable, object]]
    if isinstance(results, Mapping):
        items = results.items()
    elif isinstance(results, list | tuple):
        items = [(f"({number})", result) for number, result in enumerate(results, start=1)]
    elif isinstance(results, Fit):
        raise JaxivError("joint takes several fits, and results is one. For its own terms, use its wald().")
    else:
        raise JaxivError(
            "results must be a dict of fits, such as {'men': a, 'women': b}, or what jaxiv.fit returns for several "
            f"outcomes; got a {type(results).__name__}."
        )
    for key, result in items:
        if isinstance(result, Fit):
            yield f"{prefix}{key}" if prefix else key, result
        else:
            yield from _named_fits(result, f"{prefix}{key}: ")


@verified_once()
def joint(
    results: Presentation | Sequence[Presentation] | Mapping[Any, Presentation],
    *,
    term: str | Mapping[Any, str] | None = None,
) -> Joint:
    """Take one coefficient of each of several fits, to test across subgroups, outcomes or specifications.

    Their covariance is the sum over clusters of the products of the fits' scores, each scaled by the root of its fit's
    small-sample factor, as in Stata's suest. Clusters are matched by label, and with no clusters rows are matched by
    the table's index, so the samples may differ or overlap. The fits need the same `vcov` and `cluster`.

    Args:
        results: A dict of fits by name, or what `fit` returns for several outcomes, or a comparison. The fits of a
            list are named (1), (2) and so on.
        term: The coefficient, or a dict of them by the fits' names. By default it is the treatment's.

    Returns:
        The estimates, with `vcov()`, `wald()`, `contrast()`, `adjusted()` and `plot()`.

    Raises:
        JaxivError: If the scores do not give a fit's variance, as under CR2, HC2, HC3, classical errors or UJIVE; or
            if the rows cannot be matched.

    Examples:
        >>> import jaxiv
        >>> data = jaxiv.designs.Homogeneous().sample(seed=0)
        >>> low = jaxiv.fit("y ~ x_unit | d ~ z", data, "cluster", subset="x_unit < 0")
        >>> high = jaxiv.fit("y ~ x_unit | d ~ z", data, "cluster", subset="x_unit >= 0")
        >>> jaxiv.joint({"low": low, "high": high}).wald("low = high").pvalue > 0.05
        True
    """
    named = list(_named_fits(results))
    names = [str(key) for key, _ in named]
    if not names or len(set(names)) < len(names) or not all(map(str.strip, names)):
        raise JaxivError(
            f"results must hold fits with distinct names that are not blank; got {quoted(names) or 'none'}."
        )
    return Joint(dict(named), term)

"""Several fits side by side, as a paper prints them, drawn from their `to_dict`.

A `Fit` works in maketables, which also writes Word and Typst, but this table is not built on it. Its version 0.2 writes
no plain text, Markdown, CSV or JSON, and puts `&`, `%` and `$` from a name into LaTeX unescaped. It also requires
IPython, Great Tables and python-docx, and took 0.4 s of CPU time to import once pandas was loaded.
"""

import json
import math
import numbers
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxiv.core.choices import ESTIMATORS
from jaxiv.core.estimators.two_stage import PROCEDURES
from jaxiv.errors import JaxivError, check_choice, check_integer, suggest
from jaxiv.report.document import STYLES, Cell, Part, Starred, TextTable, render_document, render_table
from jaxiv.report.values import SCHEMA_VERSION, Labels, display_names, factor_of, gather_labels

Record = Mapping[str, Any]
Patterns = str | Sequence[str] | None

_INTERCEPT = "Intercept"

FORMATS = (*STYLES, "json", "csv")
_USUAL_LEVELS = (0.1, 0.05, 0.01)
_MOST_DIGITS = 15


class FitColumn(NamedTuple):
    """One procedure's results for one outcome. The fields are the keys of a column in JSON."""

    heading: str
    outcome: str
    procedure: str
    compared: bool  # it is one of a comparison's procedures
    estimator: str
    treatments: list[str]
    has_covariates: bool
    estimates: list[Record]
    effects: list[str]
    vcov: str
    cluster: list[str]
    weights: str | None
    nobs: int
    nclusters: int | None
    first_stage_F: dict[str, float | None]
    r2: float | None
    r2_within: float | None
    notes: list[str]


def _column(record: Record, name: str, heading: str) -> FitColumn:
    procedure = PROCEDURES[name]
    cluster = list(record["cluster"])
    effects = list(record["effects"])
    comparison = record["kind"] == "compare"
    if comparison and procedure.within and cluster[0] not in effects:
        effects.insert(0, cluster[0])
    return FitColumn(
        heading=heading,
        outcome=record["outcome"],
        procedure=name,
        compared=comparison or record.get("compared", False),
        estimator="OLS" if procedure.ols else ESTIMATORS[record["estimator"]].label,
        treatments=record["treatments"],
        has_covariates=procedure.adjusted and bool(record["covariates"]),
        estimates=[row for row in record["estimates"] if row["procedure"] == name],
        effects=effects,
        vcov=record["vcov"]["kind"],
        cluster=cluster,
        weights=record["weights"],
        nobs=record["nobs"],
        nclusters=record["nclusters"] if cluster else None,
        first_stage_F={row["term"]: row["F"] for row in record["first_stage"] if row["procedure"] == name},
        r2=record.get("r2"),
        r2_within=record.get("r2_within"),
        notes=record["notes"],
    )


def single_records(records: Iterable[Record]) -> Iterator[Record]:
    """Unpack the records of several outcomes.

    Args:
        records: The `to_dict` of fits, comparisons or several outcomes.

    Returns:
        Those of fits and comparisons, in order.

    >>> list(single_records([{"kind": "outcomes", "results": [{"kind": "fit"}]}, {"kind": "compare"}]))
    [{'kind': 'fit'}, {'kind': 'compare'}]
    """
    for record in records:
        yield from record["results"] if record["kind"] == "outcomes" else [record]


def fit_columns(records: Sequence[Record], headings: Sequence[str | None]) -> list[FitColumn]:
    """Give each outcome and procedure a column.

    Args:
        records: The `to_dict` of fits, comparisons or several outcomes.
        headings: One for each record, or None to number its columns.

    Returns:
        The columns, from left to right.

    >>> import jaxiv
    >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
    >>> record = jaxiv.compare("y ~ 1 | d ~ z", data, "cluster").to_dict()
    >>> [(column.heading, column.effects) for column in fit_columns([record], [None])]
    [('(1)', []), ('(2)', ['cluster'])]
    """
    columns: list[FitColumn] = []
    for record, heading in zip(records, headings, strict=True):
        for one in single_records([record]):
            for name in dict.fromkeys(row["procedure"] for row in one["estimates"]):
                columns.append(_column(one, name, f"({len(columns) + 1})" if heading is None else heading))
    return columns


def _matching(argument: str, patterns: Patterns, terms: Sequence[str]) -> list[str]:
    listed: list[Any] = [patterns] if isinstance(patterns, str) or not isinstance(patterns, Iterable) else [*patterns]
    if not all(isinstance(it, str) for it in listed):
        raise JaxivError(f"{argument} must be a term's name or a list of them; got {patterns!r}.")
    found = []
    for pattern in listed:
        wild = re.compile(".*".join(map(re.escape, re.split(r"\*+", pattern))), re.DOTALL)
        factor = factor_of(f"{pattern}[]")
        matches = [term for term in terms if term == pattern]
        matches = matches or [it for it in terms if wild.fullmatch(it) or (factor and factor_of(it) == factor)]
        if not matches and (argument, pattern) != ("drop", _INTERCEPT):  # fixed effects have dropped it already
            known = ", ".join(map(repr, terms[:12])) + ", ..." * (len(terms) > 12)
            raise JaxivError(
                f"{argument} names {pattern!r}, which is no term of these fits.{suggest(pattern, terms)} "
                f"They have {known}; a * stands for any text."
            )
        found += matches
    return list(dict.fromkeys(found))


def choose_terms(columns: Sequence[FitColumn], keep: Patterns, drop: Patterns, order: Patterns) -> list[str]:
    """Choose the terms that get a row. Each of the choices is a name, a factor, a pattern with *, or a list of them.

    Args:
        columns: The table's.
        keep: The terms to show, in this order. None keeps all: treatments first, and the intercept last.
        drop: Terms to leave out.
        order: Terms to move to the top.

    Returns:
        The terms, from top to bottom.

    >>> import jaxiv
    >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
    >>> columns = fit_columns([jaxiv.fit("y ~ z + d", data).to_dict()], [None])
    >>> choose_terms(columns, None, "Inter*", "d")
    ['d', 'z']
    """
    treatments = {term for column in columns for term in column.treatments}
    every = list(dict.fromkeys(row["term"] for column in columns for row in column.estimates))
    every.sort(key=lambda term: (term not in treatments, term == _INTERCEPT))
    kept = every if keep is None else _matching("keep", keep, every)
    dropped = set() if drop is None else set(_matching("drop", drop, every))
    first = [] if order is None else _matching("order", order, every)
    shown = set(kept) - dropped
    if not shown:
        raise JaxivError(f"keep={keep!r} and drop={drop!r} leave no term to show. Keep at least one.")
    return [term for term in dict.fromkeys([*first, *kept]) if term in shown]


def _levels(stars: Any) -> tuple[float, ...]:
    if isinstance(stars, bool | np.bool_):
        return _USUAL_LEVELS if stars else ()
    levels = list(stars) if isinstance(stars, list | tuple) else [stars]
    if not all(isinstance(it, numbers.Real) and 0 < float(it) < 1 for it in levels) or len(set(levels)) < len(levels):
        raise JaxivError(
            f"stars must be True, False or distinct levels between 0 and 1, such as [0.05]; got {stars!r}."
        )
    return tuple(sorted(map(float, levels), reverse=True))


def _rounded(value: float | None, digits: int | None) -> str:
    if value is None or math.isnan(value):
        return "NaN"
    if digits is None and value:
        magnitude = math.floor(math.log10(abs(value)))
        if not -6 < magnitude < 10:
            return f"{value:.2e}"
        digits = max(3, 1 - magnitude)
    return f"{value:z.{3 if digits is None else digits}f}"


class _Statistic(NamedTuple):
    """A row below the estimates."""

    label: str
    values: Sequence[str | float | None]  # None where it does not apply
    digits: int = 3


def _cells(row: _Statistic) -> list[Cell]:
    return ["" if it is None else _rounded(it, row.digits) if isinstance(it, float) else it for it in row.values]


class SideBySide:
    """A table with a column for each fit. `jaxiv.table` describes the options.

    Args:
        records: The `to_dict` of fits, comparisons or several outcomes. A comparison's has no covariates or R-squared.
        headings: One for each record, or None to number the columns.

    >>> import jaxiv
    >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0).eval("above = y > 0")
    >>> record = jaxiv.fit("y + above ~ 1 | cluster | d ~ z", data, "cluster").to_dict()
    >>> SideBySide([record]).render("text").splitlines()[1].split()
    ['y', 'above']
    """

    def __init__(
        self,
        records: Sequence[Record],
        headings: Sequence[str | None] | None = None,
        *,
        labels: Labels = None,
        keep: Patterns = None,
        drop: Patterns = None,
        order: Patterns = None,
        digits: int | None = None,
        stars: bool | Sequence[float] = False,
    ) -> None:
        self._columns = columns = fit_columns(records, headings or [None] * len(records))
        self._terms = choose_terms(columns, keep, drop, order)
        self._digits = None if digits is None else check_integer("digits", digits, 0, _MOST_DIGITS)
        self._levels = _levels(stars)
        self._estimates = [{row["term"]: row for row in column.estimates} for column in columns]
        others = [
            name
            for it in columns
            for name in (it.outcome, *it.treatments, *it.effects, *it.cluster, it.weights)
            if name is not None
        ]
        self._names = display_names([*self._terms, *others], gather_labels(single_records(records), labels))

    def _each(self, read: Callable[[FitColumn], Any]) -> list[Any]:
        return list(map(read, self._columns))

    def _stars(self, row: Record) -> int:
        return 0 if row["p_value"] is None else sum(row["p_value"] < level for level in self._levels)

    def _subheaders(self) -> list[_Statistic]:
        return [
            _Statistic("Outcome", self._each(lambda it: self._names[it.outcome])),
            _Statistic("Procedure", self._each(lambda it: it.procedure if it.compared else None)),
        ][: 1 + any(column.compared for column in self._columns)]

    def _specification(self) -> Iterator[_Statistic]:
        shown = set(self._terms) | {"Intercept"}
        for column, rows in zip(self._columns, self._estimates, strict=True):
            covariates = rows.keys() - {*column.treatments, "Intercept"}
            if column.has_covariates and not (covariates and covariates <= shown):
                yield _Statistic("Covariates", self._each(lambda it: "Yes" if it.has_covariates else "No"))
                break
        for effect in dict.fromkeys(effect for column in self._columns for effect in column.effects):
            present = ["Yes" if effect in column.effects else "No" for column in self._columns]
            yield _Statistic(f"Fixed effects: {self._names[effect]}", present)
        yield _Statistic("Estimator", self._each(lambda it: it.estimator))
        yield _Statistic("Weights", self._each(lambda it: it.weights and self._names[it.weights]))
        yield _Statistic("Variance", self._each(lambda it: it.vcov))
        clusters = [" and ".join(self._names[name] for name in column.cluster) for column in self._columns]
        yield _Statistic("Clustered by", [names or None for names in clusters])

    def _strengths(self) -> Iterator[_Statistic]:
        found = [{term: math.nan if F is None else F for term, F in it.first_stage_F.items()} for it in self._columns]
        yield _Statistic("First-stage F", [next(iter(it.values())) if len(it) == 1 else None for it in found], 2)
        for term in dict.fromkeys(term for it in found if len(it) > 1 for term in it):
            values = [it.get(term) if len(it) > 1 else None for it in found]
            yield _Statistic(f"Conditional first-stage F: {self._names[term]}", values, 2)

    def _statistics(self) -> list[_Statistic]:
        rows = [
            *self._specification(),
            _Statistic("N", self._each(lambda it: it.nobs)),
            _Statistic("Clusters", self._each(lambda it: it.nclusters)),
            *self._strengths(),
            _Statistic("R\N{SUPERSCRIPT TWO}", self._each(lambda it: it.r2)),
            _Statistic("Within R\N{SUPERSCRIPT TWO}", self._each(lambda it: it.r2_within)),
        ]
        return [row for row in rows if any(value is not None for value in row.values)]

    def _footnote(self) -> str:
        sentences = ["Standard errors are in parentheses."]
        if self._levels:
            sentences.append(", ".join(f"{'*' * at} p < {it:g}" for at, it in enumerate(self._levels, 1)) + ".")
        if any(len(column.cluster) > 1 for column in self._columns):
            sentences.append("With two-way clustering, the smaller number of clusters is shown.")
        if any(it[term]["std_error"] is None for it in self._estimates for term in self._terms if term in it):
            sentences.append("NaN marks what could not be estimated; the notes of that fit say why.")
        return " ".join(sentences)

    def parts(self) -> list[Part]:
        """Round the table for people.

        Returns:
            The table and its footnote, for `render_document`.

        >>> import jaxiv
        >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
        >>> SideBySide([jaxiv.fit("y ~ d", data).to_dict()], stars=[0.05]).parts()[-1]
        'Standard errors are in parentheses. * p < 0.05.'
        """
        subheaders = self._subheaders()
        rows: list[list[Cell]] = [["", *_cells(row)] for row in subheaders]
        for term in self._terms:
            found = [estimates.get(term) for estimates in self._estimates]
            estimates = (Starred(_rounded(it["estimate"], self._digits), self._stars(it)) if it else "" for it in found)
            errors = (f"({_rounded(it['std_error'], self._digits)})" if it else "" for it in found)
            rows += [[self._names[term], *estimates], ["", *errors]]
        below = [[row.label, *_cells(row)] for row in self._statistics()]
        header = ["", *self._each(lambda it: it.heading)]
        table = TextTable(header, rows + below, subheaders=len(subheaders), rules=[len(rows)], centred=True)
        return [table, self._footnote()]

    def _full_precision(self) -> TextTable:
        rows: list[list[Cell]] = [["", row.label, *row.values] for row in self._subheaders()]
        for term in self._terms:
            name = self._names[term]
            found = [estimates.get(term) for estimates in self._estimates]
            for key in ("estimate", "std_error", "p_value"):
                rows.append([name, key, *(it[key] if it else None for it in found)])
            if self._levels:
                rows.append([name, "stars", *("*" * self._stars(it) if it else None for it in found)])
        rows += [["", row.label, *row.values] for row in self._statistics()]
        return TextTable(["term", "statistic", *self._each(lambda it: it.heading)], rows)

    def _record(self) -> dict[str, Any]:
        def shown(estimates: Mapping[str, Record]) -> list[Record]:
            rows = [estimates[term] for term in self._terms if term in estimates]
            return [{**row, "stars": self._stars(row)} for row in rows] if self._levels else rows

        columns = zip(self._columns, self._estimates, strict=True)
        return {
            "schema_version": SCHEMA_VERSION,
            "kind": "table",
            "terms": self._terms,
            "labels": {name: label for name, label in self._names.items() if label != name},
            "star_levels": self._levels,
            "columns": [column._replace(estimates=shown(estimates))._asdict() for column, estimates in columns],
        }

    def render(self, style: str) -> str:
        """Write the table.

        Args:
            style: "text", "markdown", "latex" or "html"; or "csv" or "json", which keep every digit.

        Returns:
            The table, with no final line break.

        >>> import jaxiv
        >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
        >>> SideBySide([jaxiv.fit("y ~ d", data).to_dict()]).render("csv").splitlines()[:2]
        ['term,statistic,(1)', ',Outcome,y']
        """
        style = check_choice("format", style, FORMATS)
        if style == "json":
            return json.dumps(self._record(), indent=2, allow_nan=False)
        return render_table(self._full_precision(), style) if style == "csv" else render_document(self.parts(), style)

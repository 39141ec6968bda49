"""Several fits side by side, as a paper prints them, drawn from their `to_dict`.

A `Fit` works in maketables, which also writes Word and Typst, but this table is not built on it. Its version 0.2 writes
no plain text, Markdown, CSV or JSON, and puts `&`, `%` and `$` from a name into LaTeX unescaped. It also requires
IPython, Great Tables and python-docx, and took 0.4 s of CPU time to import once pandas was loaded.
"""

import itertools
import math
import numbers
import re
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxiv.core.choices import ESTIMATORS
from jaxiv.core.estimators.procedures import PROCEDURES
from jaxiv.errors import JaxivError, check_choice, check_integer, suggest
from jaxiv.report.document import STYLES, Cell, Part, Starred, TextTable, render_document, render_table
from jaxiv.report.values import (
    SCHEMA_VERSION,
    Labels,
    Record,
    display_names,
    factor_of,
    first_stage_F,
    gather_labels,
    identity_of,
    plain,
    to_json,
)

Patterns = str | Sequence[str] | None  # each a term's name, a factor's, or a pattern with *

FORMATS = (*STYLES, "json", "csv")

_INTERCEPT = "Intercept"
_USUAL_LEVELS = (0.1, 0.05, 0.01)
_MOST_DIGITS = 15
_TERMS_IN_AN_ERROR = 12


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
    covariates: list[str]  # those that were kept
    stage: str | None  # "First stage" or "Reduced form", whose `treatments` are the instruments
    conditional_F: bool  # the model has several treatments
    outcome_mean: float | None  # if it was asked for


class _Statistic(NamedTuple):
    """A row above or below the estimates."""

    label: str
    values: Sequence[str | float | None]  # None where it does not apply
    digits: int | None = 3
    plain: bool = False  # whole numbers have no separators, since they may be years

    def cells(self) -> list[Cell]:
        cells: list[Cell] = []
        for value in self.values:
            if isinstance(value, float):
                cells.append(_round(value, self.digits))
            elif self.plain and value is not None:
                cells.append(str(value))
            else:
                cells.append("" if value is None else value)
        return cells


class SideBySide:
    """A table with a column for each outcome and procedure of some records. `jaxiv.table` describes the options.

    `headings` has an entry for each record; None numbers its columns. A comparison's record has no covariates or
    R-squared.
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
        rows: Mapping[str, Sequence[Any]] | None = None,
    ) -> None:
        self._columns = spelt_alike(columns_of(records, headings or [None] * len(records)))
        self._terms = choose_terms(self._columns, keep, drop, order)
        self._own_rows = _checked_rows(rows, len(self._columns))
        self._digits = None if digits is None else check_integer("digits", digits, 0, _MOST_DIGITS)
        self._levels = _star_levels(stars)
        self._estimates = [{row["term"]: row for row in column.estimates} for column in self._columns]
        names = list(self._terms)
        for column in self._columns:
            names += [column.outcome, *column.treatments, *column.first_stage_F, *column.effects, *column.cluster]
            if column.weights is not None:
                names.append(column.weights)
        results = [result for record in records for result in _by_outcome(record)]
        self._names = display_names(names, gather_labels(results, labels))

    def render(self, style: str) -> str:
        """Write the table in one of `FORMATS`. CSV and JSON keep every digit."""
        style = check_choice("format", style, FORMATS)
        if style == "json":
            return to_json(self._record())
        if style == "csv":
            return render_table(self._full_precision(), style)
        return render_document(self.parts(), style)

    def parts(self) -> list[Part]:
        """Return the table, rounded for people, and its footnote."""
        subheaders = self._subheaders()
        rows: list[list[Cell]] = [["", *row.cells()] for row in subheaders]
        for term in self._terms:
            estimates = self._estimates_of(term)
            rows.append([self._names[term], *(self._starred(row) if row else "" for row in estimates)])
            rows.append(["", *(f"({_round(row['std_error'], self._digits)})" if row else "" for row in estimates)])
        below = [[row.label, *row.cells()] for row in self._statistics()]
        header = ["", *(column.heading for column in self._columns)]
        table = TextTable(header, rows + below, subheaders=len(subheaders), rules=[len(rows)], centred=True)
        return [table, self._footnote()]

    def _full_precision(self) -> TextTable:
        rows: list[list[Cell]] = [["", row.label, *row.values] for row in self._subheaders()]
        for term in self._terms:
            name = self._names[term]
            estimates = self._estimates_of(term)
            for key in ("estimate", "std_error", "p_value"):
                rows.append([name, key, *(row[key] if row else None for row in estimates)])
            if self._levels:
                rows.append([name, "stars", *("*" * self._stars(row) if row else None for row in estimates)])
        rows += [["", row.label, *row.values] for row in self._statistics()]
        return TextTable(["term", "statistic", *(column.heading for column in self._columns)], rows)

    def _record(self) -> Record:
        columns = []
        for column, by_term in zip(self._columns, self._estimates, strict=True):
            rows = [by_term[term] for term in self._terms if term in by_term]
            if self._levels:
                rows = [{**row, "stars": self._stars(row)} for row in rows]
            columns.append(column._replace(estimates=rows, first_stage_F=plain(column.first_stage_F))._asdict())
        return {
            "schema_version": SCHEMA_VERSION,
            "kind": "table",
            "terms": self._terms,
            "labels": {name: label for name, label in self._names.items() if label != name},
            "star_levels": self._levels,
            "columns": columns,
            "rows": plain(self._own_rows),
        }

    def _estimates_of(self, term: str) -> list[Record | None]:
        """Return a term's estimate in each column, or None where the column lacks it."""
        return [by_term.get(term) for by_term in self._estimates]

    def _stars(self, row: Record) -> int:
        return 0 if row["p_value"] is None else sum(row["p_value"] < level for level in self._levels)

    def _starred(self, row: Record) -> Starred:
        return Starred(_round(row["estimate"], self._digits), self._stars(row))

    def _subheaders(self) -> list[_Statistic]:
        columns = self._columns
        rows = [_Statistic("Outcome", [self._names[column.outcome] for column in columns])]
        if any(column.stage for column in columns):
            rows.append(_Statistic("Stage", [column.stage for column in columns]))
        if any(column.compared for column in columns):
            rows.append(_Statistic("Procedure", [column.procedure if column.compared else None for column in columns]))
        return rows

    def _statistics(self) -> list[_Statistic]:
        """Return the user's rows, and then the others that apply to some column and that those do not replace."""
        columns = self._columns
        given = [_Statistic(label, values, self._digits, plain=True) for label, values in self._own_rows.items()]
        rows = [
            *self._specification(),
            _Statistic("Outcome mean", [column.outcome_mean for column in columns], self._digits),
            _Statistic("N", [column.nobs for column in columns]),
            _Statistic("Clusters", [column.nclusters for column in columns]),
            *self._first_stages(),
            _Statistic("R\N{SUPERSCRIPT TWO}", [column.r2 for column in columns]),
            _Statistic("Within R\N{SUPERSCRIPT TWO}", [column.r2_within for column in columns]),
        ]
        applying = [row for row in rows if any(value is not None for value in row.values)]
        return [*given, *(row for row in applying if row.label not in self._own_rows)]

    def _specification(self) -> Iterator[_Statistic]:
        columns = self._columns
        if any(map(self._hides_covariates, columns)):
            yield _Statistic("Covariates", ["Yes" if column.has_covariates else "No" for column in columns])
        for effect in dict.fromkeys(effect for column in columns for effect in column.effects):
            present = ["Yes" if _has_effect(column, effect) else "No" for column in columns]
            yield _Statistic(f"Fixed effects: {self._names[effect]}", present)
        yield _Statistic("Estimator", [column.estimator for column in columns])
        yield _Statistic("Weights", [column.weights and self._names[column.weights] for column in columns])
        yield _Statistic("Variance", [column.vcov for column in columns])
        clusters = [" and ".join(self._names[name] for name in column.cluster) for column in columns]
        yield _Statistic("Clustered by", [names or None for names in clusters])

    def _hides_covariates(self, column: FitColumn) -> bool:
        reported = {row["term"] for row in column.estimates} - {*column.treatments, _INTERCEPT}
        return column.has_covariates and not (reported and reported <= set(self._terms))

    def _first_stages(self) -> Iterator[_Statistic]:
        """Yield one row for the fits that have one treatment, and a row for each treatment of the others."""
        single: list[float | None] = []
        conditional = []
        for column in self._columns:
            by_term = {term: math.nan if F is None else F for term, F in column.first_stage_F.items()}
            single.append(next(iter(by_term.values())) if by_term and not column.conditional_F else None)
            conditional.append(by_term if column.conditional_F else {})
        yield _Statistic("First-stage F", single, digits=2)
        for term in dict.fromkeys(term for by_term in conditional for term in by_term):
            values = [by_term.get(term) for by_term in conditional]
            yield _Statistic(f"Conditional first-stage F: {self._names[term]}", values, digits=2)

    def _footnote(self) -> str:
        sentences = ["Standard errors are in parentheses."]
        if self._levels:
            legend = [f"{'*' * stars} p < {level:g}" for stars, level in enumerate(self._levels, start=1)]
            sentences.append(", ".join(legend) + ".")
        if any(len(column.cluster) > 2 for column in self._columns):
            sentences.append("With several ways of clustering, the smallest number of clusters is shown.")
        elif any(len(column.cluster) > 1 for column in self._columns):
            sentences.append("With two-way clustering, the smaller number of clusters is shown.")
        if any(column.weights and column.outcome_mean is not None for column in self._columns):
            sentences.append("The outcome's mean has the fit's weights.")
        if any(row and row["std_error"] is None for term in self._terms for row in self._estimates_of(term)):
            sentences.append("NaN marks what could not be estimated; the notes of that fit say why.")
        return " ".join(sentences)


def _by_outcome(record: Record) -> Sequence[Record]:
    return record["results"] if record["kind"] == "outcomes" else [record]


def _checked_rows(rows: object, count: int) -> dict[str, list[str | float | None]]:
    if not isinstance(rows, Mapping | None) or not all(isinstance(label, str) for label in rows or ()):
        raise JaxivError(f"rows must be a dict such as {{'Sample': ['All', 'Men']}}; got {rows!r:.80}.")
    checked = {}
    for label, values in (rows or {}).items():
        is_list = isinstance(values, list | tuple | range) or getattr(values, "ndim", None) == 1
        if not is_list or len(values) != count:
            raise JaxivError(
                f"rows needs a list with a value for each of the {count} columns, and None for a blank; "
                f"{label!r} has {values!r:.80}."
            )
        checked[label] = [_checked_cell(label, value) for value in values]
    return checked


def _checked_cell(label: str, value: object) -> str | float | None:
    if isinstance(value, bool | np.bool_):
        return "Yes" if value else "No"
    if isinstance(value, numbers.Integral):
        return int(value)
    if isinstance(value, numbers.Real):
        return None if math.isnan(value) else float(value)
    if value is None or value is pd.NA:
        return None
    if not isinstance(value, str):
        raise JaxivError(f"rows takes text, numbers, True, False and None; {label!r} has {value!r:.60}.")
    return value


def columns_of(records: Sequence[Record], headings: Sequence[str | None]) -> list[FitColumn]:
    """Return a column for each outcome and procedure of the records."""
    columns: list[FitColumn] = []
    for record, heading in zip(records, headings, strict=True):
        for result in _by_outcome(record):
            for name in dict.fromkeys(row["procedure"] for row in result["estimates"]):
                columns.append(_column(result, name, f"({len(columns) + 1})" if heading is None else heading))
    return columns


def _column(record: Record, name: str, heading: str) -> FitColumn:
    procedure = PROCEDURES[name]
    cluster = list(record["cluster"])
    effects = list(record["effects"])
    comparison = record["kind"] == "compare"
    if comparison and procedure.within and _effect_identity(cluster[0]) not in map(_effect_identity, effects):
        effects.insert(0, cluster[0])
    estimates = [row for row in record["estimates"] if row["procedure"] == name]
    terms = {row["term"] for row in estimates}
    stage = record.get("stage")
    first_stages = {row["term"]: first_stage_F(row) for row in record["first_stage"] if row["procedure"] == name}
    return FitColumn(
        heading=heading,
        outcome=record["outcome"],
        procedure=name,
        compared=comparison or record.get("compared", False),
        estimator="OLS" if procedure.ols or stage else ESTIMATORS[record["estimator"]].label,
        treatments=record["treatments"],
        has_covariates=procedure.adjusted and bool(record["covariates"]),
        estimates=estimates,
        effects=effects,
        vcov=record["vcov"].get("label", record["vcov"]["kind"]),
        cluster=cluster,
        weights=record["weights"],
        nobs=record["nobs"],
        nclusters=record["nclusters"] if cluster else None,
        first_stage_F=first_stages,
        r2=record.get("r2"),
        r2_within=record.get("r2_within"),
        notes=record["notes"],
        covariates=[term for term in record["covariates"] if stage or term in terms],
        stage=stage,
        conditional_F=record.get("conditional_F", len(first_stages) > 1),
        outcome_mean=record.get("outcome_mean"),
    )


def _effect_identity(name: str) -> Hashable:
    """Return what the spellings of an effect share, as s^t and t^s do, or of a varying slope such as s^t[x]."""
    cells, _, variable = name.partition("[")
    return identity_of(cells), identity_of(variable)


def _first_spellings(names: Sequence[Sequence[str]], identity: Callable[[str], Hashable]) -> dict[str, str]:
    """Map the columns' names to the first of the same identity. Names that one column tells apart stay as they are."""
    first: dict[Hashable, str] = {}
    distinct: set[Hashable] = set()
    for of_column in names:
        counts = Counter(map(identity, dict.fromkeys(of_column)))
        distinct.update(key for key, count in counts.items() if count > 1)
    spellings = {}
    for name in itertools.chain(*names):
        key = identity(name)
        spellings[name] = name if key in distinct else first.setdefault(key, name)
    return spellings


def spelt_alike(columns: Sequence[FitColumn]) -> list[FitColumn]:
    """Give each term, effect and cluster variable one name in all the columns."""
    terms = _first_spellings([[row["term"] for row in column.estimates] for column in columns], identity_of)
    lists = [column.effects for column in columns] + [column.cluster for column in columns]
    groupings = _first_spellings(lists, _effect_identity)
    return [
        column._replace(
            treatments=[terms.get(term, term) for term in column.treatments],
            estimates=[{**row, "term": terms[row["term"]]} for row in column.estimates],
            effects=[groupings[name] for name in column.effects],
            cluster=[groupings[name] for name in column.cluster],
            first_stage_F={terms.get(term, term): F for term, F in column.first_stage_F.items()},
        )
        for column in columns
    ]


def _has_effect(column: FitColumn, effect: str) -> bool:
    """Tell whether an effect is absorbed, or is among the covariates, as s^t is in C(s):C(t) and g[t] in C(g):t."""
    if effect in column.effects or effect in map(factor_of, column.covariates):
        return True
    groups, _, slope = effect.partition("[")
    factors = {name.strip("`") for name in identity_of(groups)}
    slopes = identity_of(slope.removesuffix("]")) if slope else ()
    for sides in map(identity_of, column.covariates):
        others = tuple(side for side in sides if factor_of(side) is None)
        if others == slopes and set(map(factor_of, sides)) - {None} == factors:
            return True
    return False


def choose_terms(columns: Sequence[FitColumn], keep: Patterns, drop: Patterns, order: Patterns) -> list[str]:
    """Return the terms that get a row, from top to bottom. By default treatments come first, and the intercept last."""
    treatments = {term for column in columns for term in column.treatments}
    terms = list(dict.fromkeys(row["term"] for column in columns for row in column.estimates))
    terms.sort(key=lambda term: (term not in treatments, term == _INTERCEPT))
    kept = terms if keep is None else _matching_terms("keep", keep, terms)
    dropped = [] if drop is None else _matching_terms("drop", drop, terms)
    first = [] if order is None else _matching_terms("order", order, terms)
    shown = set(kept) - set(dropped)
    if not shown:
        raise JaxivError(f"drop={drop!r} leaves none of the terms {kept!r:.80} to show. Name another in keep.")
    return [term for term in dict.fromkeys([*first, *kept]) if term in shown]


def _matching_terms(argument: str, patterns: Patterns, terms: Sequence[str]) -> list[str]:
    listed: list[Any] = [patterns] if isinstance(patterns, str) or not isinstance(patterns, Iterable) else [*patterns]
    if isinstance(patterns, Mapping) or not all(isinstance(pattern, str) for pattern in listed):
        raise JaxivError(f"{argument} must be a term's name or a list of them; got {patterns!r}.")
    matched = []
    for pattern in listed:
        matches = _match(pattern, terms)
        if not matches and (argument, pattern) != ("drop", _INTERCEPT):  # fixed effects have dropped it already
            known = ", ".join(map(repr, terms[:_TERMS_IN_AN_ERROR]))
            if len(terms) > _TERMS_IN_AN_ERROR:
                known += ", ..."
            raise JaxivError(
                f"{argument} names {pattern!r}, which is no term of these fits.{suggest(pattern, terms)} "
                f"They have {known}; a * stands for any text."
            )
        matched += matches
    return matched


def _match(pattern: str, terms: Sequence[str]) -> list[str]:
    """Return the term of this name in any spelling, or those that fit its wildcards or are levels of its factor."""
    if pattern in terms:
        return [pattern]
    if respelt := [term for term in terms if identity_of(term) == identity_of(pattern)]:
        return respelt
    wildcard = re.compile(".*".join(map(re.escape, re.split(r"\*+", pattern))), re.DOTALL)
    factor = factor_of(f"{pattern}[]")
    matches = [term for term in terms if wildcard.fullmatch(term) or (factor and factor_of(term) == factor)]
    return matches or [term for term in terms if _is_by_level(term, pattern, factor)]


def _is_by_level(term: str, variable: str, factor: str | None) -> bool:
    """Tell whether a term is a slope in one level, as in an event study, and has this variable or factor."""
    sides = identity_of(term)
    factors = set(map(factor_of, sides)) - {None}
    return bool(factors) and (variable in sides or factor in factors)


def _star_levels(stars: Any) -> tuple[float, ...]:
    if isinstance(stars, bool | np.bool_):
        return _USUAL_LEVELS if stars else ()
    levels = list(stars) if isinstance(stars, list | tuple) else [stars]
    in_range = all(isinstance(level, numbers.Real) and 0 < float(level) < 1 for level in levels)
    if not in_range or len(set(levels)) < len(levels):
        raise JaxivError(
            f"stars must be True, False or distinct levels between 0 and 1, such as [0.05]; got {stars!r}."
        )
    return tuple(sorted(map(float, levels), reverse=True))


def _round(value: float | None, decimals: int | None) -> str:
    """Round to `decimals`; by default to three, or to as many more as show two significant digits."""
    if value is None or math.isnan(value):
        return "NaN"
    if decimals is None and math.isfinite(value):
        magnitude = math.floor(math.log10(abs(value))) if value else 0
        if not -6 < magnitude < 10:
            return f"{value:.2e}"
        decimals = max(3, 1 - magnitude)
    return f"{value:z.{decimals or 0}f}"

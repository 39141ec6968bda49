"""The opening of the HTML report: the estimate to quote, its interval, why, and what to bear in mind."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from jaxiv.core.choices import ESTIMATORS, VARIANCES
from jaxiv.core.estimators.procedures import PROCEDURES
from jaxiv.report.document import Bullets, Facts, Heading, Part, TextTable
from jaxiv.report.values import Record, format_number, format_percent, format_set

MOST_TERMS = 12  # shown in the opening and in a plot; the details have them all
_OUTSIDE = "The estimate lies outside the interval, which does not rest on it. It may be biased."


class Conclusion(NamedTuple):
    """What to say first of one outcome."""

    record: Record  # the fit to quote, from `column_record`
    intervals: Sequence[tuple[float, float]] | None  # for its one treatment; None to quote the record's Wald intervals
    method: str | None  # how `intervals` were made
    reasons: Sequence[str]
    warnings: Sequence[str]
    recommended: bool = False  # the fit was chosen from a comparison


def conclusion_parts(conclusions: Sequence[Conclusion], names: Mapping[str, str]) -> list[Part]:
    """Word the finding for all outcomes: the estimates and intervals, how they were made, why, and the warnings.

    `names` says what to call each variable and term.
    """
    outcomes = [names[conclusion.record["outcome"]] for conclusion in conclusions]

    def fact(by_outcome: Iterable[str]) -> str:
        return "; ".join(_merge_sentences(outcomes, ([text] for text in by_outcome)))

    chosen = "Recommended" if conclusions[0].recommended else "Estimator"
    facts = [
        (chosen, fact(_describe_estimator(conclusion.record, names) for conclusion in conclusions)),
        ("Interval", fact(map(_describe_interval, conclusions))),
        ("Sample", fact(_describe_sample(conclusion.record, names) for conclusion in conclusions)),
    ]
    parts = [*_headline(conclusions, names), Facts(facts)]
    reasons = _merge_sentences(outcomes, (conclusion.reasons for conclusion in conclusions))
    if reasons:
        parts += [Heading("Why"), Bullets(reasons)]
    warnings = _merge_sentences(outcomes, map(_warnings, conclusions))
    if warnings:
        parts += [Heading("Bear in mind"), Bullets(warnings)]
    return parts


def report_title(records: Sequence[Record], names: Mapping[str, str]) -> str:
    """Say what a report on these fits is about. More than two outcomes or treatments are counted, not named."""

    def listed(variables: Sequence[str], plural: str) -> str:
        if len(variables) > 2:
            return f"{len(variables)} {plural}"
        return " and ".join(_in_prose(names[variable]) for variable in variables)

    outcomes = listed([record["outcome"] for record in records], "outcomes")
    if _is_ols(records[0]):
        return f"Regression of {outcomes}"
    return f"Effect of {listed(records[0]['treatments'], 'treatments')} on {outcomes}"


def leading_terms(record: Record) -> list[str]:
    """Return the terms that a result is about: the treatments, or for OLS the slopes, or else the intercept."""
    slopes = [row["term"] for row in record["estimates"] if row["term"] != "Intercept"]
    return record["treatments"] or slopes or ["Intercept"]


def _is_ols(record: Record) -> bool:
    return PROCEDURES[record["estimates"][0]["procedure"]].ols


def _in_prose(name: str) -> str:
    return f"\N{LEFT DOUBLE QUOTATION MARK}{name}\N{RIGHT DOUBLE QUOTATION MARK}" if " " in name else name


def _headline(conclusions: Sequence[Conclusion], names: Mapping[str, str]) -> list[Part]:
    """Give one estimate in a sentence, or several in a table."""
    record = conclusions[0].record
    level = f"{format_percent(1 - record['alpha'])} interval"
    rows = [row for conclusion in conclusions for row in _headline_rows(conclusion, names)]
    if len(rows) == 1:
        outcome, term, estimate, interval = rows[0]
        if _is_ols(record):
            subject = f"coefficient of {_in_prose(term)}"
        else:
            subject = f"effect of {_in_prose(term)} on {_in_prose(outcome)}"
        return [f"The estimated {subject} is {estimate}. Its {level} is {interval}."]
    header = ("outcome", "term", "estimate", level)
    varying_labels = [column for column in (0, 1) if len({row[column] for row in rows}) > 1]
    shown = [*varying_labels, 2, 3]
    cells = [[row[column] for column in shown] for row in rows]
    parts: list[Part] = [TextTable([header[column] for column in shown], cells, labels=len(varying_labels))]
    if any(len(leading_terms(conclusion.record)) > MOST_TERMS for conclusion in conclusions):
        parts.append(f"These are the first {MOST_TERMS} terms. The details below have them all.")
    return parts


def _headline_rows(conclusion: Conclusion, names: Mapping[str, str]) -> Iterator[tuple[str, str, str, str]]:
    """Yield the outcome and each leading term, with its estimate and interval."""
    record = conclusion.record
    by_term = {row["term"]: row for row in record["estimates"]}
    for term in leading_terms(record)[:MOST_TERMS]:
        row = by_term[term]
        intervals = [(row["conf_low"], row["conf_high"])] if conclusion.intervals is None else conclusion.intervals
        interval = format_set(intervals).replace("inf", "\N{INFINITY}")
        yield names[record["outcome"]], names[term], format_number(row["estimate"]), interval


def _describe_estimator(record: Record, names: Mapping[str, str]) -> str:
    name = record["estimates"][0]["procedure"]
    procedure = PROCEDURES[name]
    text = "OLS" if procedure.ols else ESTIMATORS[record["estimator"]].label
    controls = []
    if procedure.adjusted and not procedure.ols:
        controls.append("covariates")
    if record["effects"]:
        controls.append(f"fixed effects for {', '.join(names[effect] for effect in record['effects'])}")
    if controls:
        text += f" with {' and '.join(controls)}"
    return f"{text} ({name})"


def _describe_interval(conclusion: Conclusion) -> str:
    vcov = conclusion.record["vcov"]
    return conclusion.method or f"Wald, from {vcov.get('label', vcov['kind'])} standard errors"


def _describe_sample(record: Record, names: Mapping[str, str]) -> str:
    weighted = "" if record["weights"] is None else f", weighted by {names[record['weights']]}"
    if VARIANCES[record["vcov"]["kind"]].dependence is not None:  # its G need not count clusters
        return f"{record['nobs']:,} rows{weighted}"
    clusters = [names[column] for column in record["cluster"]]
    if not clusters:
        return f"{record['nobs']:,} independent rows{weighted}"
    if len(clusters) > 1:
        ways = "two" if len(clusters) == 2 else len(clusters)
        return f"{record['nobs']:,} rows, clustered {ways} ways by {' and '.join(clusters)}{weighted}"
    return f"{record['nobs']:,} rows in {record['nclusters']:,} clusters by {clusters[0]}{weighted}"


def _warnings(conclusion: Conclusion) -> Sequence[str]:
    if not conclusion.intervals:
        return conclusion.warnings
    record = conclusion.record
    estimates = [row["estimate"] for row in record["estimates"] if row["term"] in record["treatments"]]
    inside = any(low <= estimate <= high for estimate in estimates for low, high in conclusion.intervals)
    return conclusion.warnings if inside else [_OUTSIDE, *conclusion.warnings]


def _merge_sentences(outcomes: Sequence[str], by_outcome: Iterable[Sequence[str]]) -> list[str]:
    """List each sentence once. One that holds for only some of the outcomes starts with their names."""
    holds_for: dict[str, list[str]] = {}
    for outcome, sentences in zip(outcomes, by_outcome, strict=True):
        for sentence in dict.fromkeys(sentences):
            holds_for.setdefault(sentence, []).append(outcome)
    return [
        sentence if len(concerned) == len(outcomes) else f"{', '.join(concerned)}: {sentence}"
        for sentence, concerned in holds_for.items()
    ]

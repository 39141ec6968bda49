"""The opening of the HTML report: the estimate to quote, its interval, why, and what to bear in mind."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from jaxiv.core.choices import ESTIMATORS
from jaxiv.core.estimators.two_stage import PROCEDURES
from jaxiv.report.document import Bullets, Facts, Heading, Part, TextTable
from jaxiv.report.values import format_number

Record = Mapping[str, Any]
MOST_TERMS = 12  # in the opening and in a plot; the details have them all
_OUTSIDE = "The estimate lies outside the interval, which does not rest on it. It may be biased."


class Conclusion(NamedTuple):
    """What to say first of one outcome."""

    record: Record  # of the fit to quote, from `column_record`
    intervals: Sequence[tuple[float, float]] | None  # for its one treatment; None to quote the record's Wald intervals
    method: str | None  # of `intervals`
    reasons: Sequence[str]
    warnings: Sequence[str]
    recommended: bool = False  # the fit was chosen from a comparison


def leading_terms(record: Record) -> list[str]:
    """Choose the terms that a result is about.

    Args:
        record: The `to_dict` of a fit or a comparison.

    Returns:
        The treatments; for OLS the slopes, or the intercept if there is none.

    >>> leading_terms({"treatments": [], "estimates": [{"term": "Intercept"}, {"term": "age"}]})
    ['age']
    """
    slopes = [row["term"] for row in record["estimates"] if row["term"] != "Intercept"]
    return record["treatments"] or slopes or ["Intercept"]


def _is_ols(record: Record) -> bool:
    return PROCEDURES[record["estimates"][0]["procedure"]].ols


def _in_prose(name: str) -> str:
    return f"\N{LEFT DOUBLE QUOTATION MARK}{name}\N{RIGHT DOUBLE QUOTATION MARK}" if " " in name else name


def report_title(records: Sequence[Record], names: Mapping[str, str]) -> str:
    """Say what a report is about.

    Args:
        records: The `to_dict` of the fit that is quoted for each outcome.
        names: What to call each variable.

    Returns:
        The title, which counts outcomes and treatments where there are more than two.

    >>> record = {"outcome": "y", "treatments": ["d"], "estimates": [{"procedure": "2sls"}]}
    >>> report_title([record], {"y": "pay", "d": "training"})
    'Effect of training on pay'
    """

    def listed(items: Sequence[str], noun: str) -> str:
        return " and ".join(_in_prose(names[it]) for it in items) if len(items) < 3 else f"{len(items)} {noun}"

    outcomes = listed([record["outcome"] for record in records], "outcomes")
    if _is_ols(records[0]):
        return f"Regression of {outcomes}"
    return f"Effect of {listed(records[0]['treatments'], 'treatments')} on {outcomes}"


def _ends(low: float | None, high: float | None) -> str:
    opening = "(" if low == -math.inf else "["
    closing = ")" if high == math.inf else "]"
    return f"{opening}{format_number(low)}, {format_number(high)}{closing}".replace("inf", "\N{INFINITY}")


def _rows(found: Conclusion) -> Iterator[tuple[str, str, str]]:
    """Each leading term, with its estimate and interval."""
    rows = {row["term"]: row for row in found.record["estimates"]}
    for row in (rows[term] for term in leading_terms(found.record)[:MOST_TERMS]):
        intervals = [(row["conf_low"], row["conf_high"])] if found.intervals is None else found.intervals
        yield row["term"], format_number(row["estimate"]), " and ".join(_ends(*it) for it in intervals) or "empty"


def _estimator(found: Conclusion, names: Mapping[str, str]) -> str:
    name = found.record["estimates"][0]["procedure"]
    procedure = PROCEDURES[name]
    label = "OLS" if procedure.ols else ESTIMATORS[found.record["estimator"]].label
    effects = [names[it] for it in found.record["effects"]]
    extras = ["covariates"] * (procedure.adjusted and not procedure.ols)
    extras += [f"fixed effects for {', '.join(effects)}"] * bool(effects)
    return f"{label}{' with ' if extras else ''}{' and '.join(extras)} ({name})"


def _interval(found: Conclusion) -> str:
    return found.method or f"Wald, from {found.record['vcov']['kind']} standard errors"


def _sample(found: Conclusion, names: Mapping[str, str]) -> str:
    record = found.record
    weighted = "" if record["weights"] is None else f", weighted by {names[record['weights']]}"
    if not record["cluster"]:
        return f"{record['nobs']:,} independent rows{weighted}"
    if len(clusters := [names[it] for it in record["cluster"]]) > 1:
        return f"{record['nobs']:,} rows, clustered two ways by {' and '.join(clusters)}{weighted}"
    return f"{record['nobs']:,} rows in {record['nclusters']:,} clusters by {clusters[0]}{weighted}"


def _warnings(found: Conclusion) -> list[str]:
    rows = (row for row in found.record["estimates"] if row["term"] in found.record["treatments"])
    if found.intervals and not any(low <= row["estimate"] <= high for row in rows for low, high in found.intervals):
        return [_OUTSIDE, *found.warnings]
    return [*found.warnings]


def _merged(
    conclusions: Sequence[Conclusion], names: Mapping[str, str], read: Callable[[Conclusion], Sequence[str]]
) -> list[str]:
    """Each sentence once. One that holds for only some of the outcomes starts with them."""
    concerned: dict[str, list[str]] = {}
    for found in conclusions:
        for sentence in dict.fromkeys(read(found)):
            concerned.setdefault(sentence, []).append(names[found.record["outcome"]])
    return [it if len(whom) == len(conclusions) else f"{', '.join(whom)}: {it}" for it, whom in concerned.items()]


def _headline(conclusions: Sequence[Conclusion], names: Mapping[str, str]) -> list[Part]:
    record = conclusions[0].record
    level = f"{100 * (1 - record['alpha']):.10g}% interval"
    rows = [[names[it.record["outcome"]], names[term], *rest] for it in conclusions for term, *rest in _rows(it)]
    if len(rows) == 1:
        outcome, term, estimate, interval = rows[0]
        term = _in_prose(term)
        outcome = _in_prose(outcome)
        subject = f"coefficient of {term}" if _is_ols(record) else f"effect of {term} on {outcome}"
        return [f"The estimated {subject} is {estimate}. Its {level} is {interval}."]
    naming = [at for at in (0, 1) if len({row[at] for row in rows}) > 1]
    header, *cells = ([row[at] for at in (*naming, 2, 3)] for row in [["outcome", "term", "estimate", level], *rows])
    more = any(len(leading_terms(it.record)) > MOST_TERMS for it in conclusions)
    rest = [f"These are the first {MOST_TERMS} terms. The details below have them all."] * more
    return [TextTable(header, cells, labels=len(naming)), *rest]


def conclusion_parts(conclusions: Sequence[Conclusion], names: Mapping[str, str]) -> list[Part]:
    """Word the finding.

    Args:
        conclusions: One for each outcome.
        names: What to call each variable and term.

    Returns:
        The estimates with their intervals, how they were made, why, and the warnings.

    >>> import jaxiv, pandas as pd
    >>> data = pd.DataFrame({"y": [1, 2, 4, 7], "d": [0, 1, 2, 3], "z": [0, 0, 1, 1]})
    >>> record = jaxiv.fit("y ~ 1 | d ~ z", data).to_dict()
    >>> found = Conclusion(record, [(1.5, 2.5)], "Anderson-Rubin", [], [])
    >>> conclusion_parts([found], {"y": "pay", "d": "training"})[0]
    'The estimated effect of training on pay is 2.000. Its 95% interval is [1.500, 2.500].'
    """
    chosen = "Recommended" if conclusions[0].recommended else "Estimator"
    described = {
        chosen: _merged(conclusions, names, lambda it: [_estimator(it, names)]),
        "Interval": _merged(conclusions, names, lambda it: [_interval(it)]),
        "Sample": _merged(conclusions, names, lambda it: [_sample(it, names)]),
    }
    parts = [*_headline(conclusions, names), Facts([(label, "; ".join(texts)) for label, texts in described.items()])]
    reasons, warnings = (_merged(conclusions, names, read) for read in (lambda it: it.reasons, _warnings))
    for title, sentences in (("Why", reasons), ("Bear in mind", warnings)):
        parts += [Heading(title), Bullets(sentences)] if sentences else []
    return parts

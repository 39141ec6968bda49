"""The HTML report: which estimate and interval it opens with, and which pictures and details follow."""

import os
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import starmap
from pathlib import Path
from typing import Any, NamedTuple

from jaxiv import __version__
from jaxiv.errors import JaxivError
from jaxiv.methods.anderson_rubin import JACKKNIFE, ONE_EFFECT
from jaxiv.methods.bootstrap import PairsBootstrap
from jaxiv.methods.decomposition import Decomposition
from jaxiv.methods.jackknife import TWO_WAY
from jaxiv.methods.recommendation import Recommendation, RecommendedSets, recommended_sets
from jaxiv.methods.score import SCORE
from jaxiv.methods.warnings import has_several_instruments
from jaxiv.report.conclusion import MOST_TERMS, Conclusion, conclusion_parts, leading_terms, report_title
from jaxiv.report.document import Heading, Part, TextTable
from jaxiv.report.escaping import told_apart
from jaxiv.report.page import Picture, Section, check_page_path, fits_in_picture, render_page, write_whole
from jaxiv.report.plots import plot_estimates
from jaxiv.report.side_by_side import SideBySide
from jaxiv.report.summary import bootstrap_parts, summary_parts
from jaxiv.report.values import Labels, Record, display_names, format_set, gather_labels
from jaxiv.results import sections
from jaxiv.results.records import column_record
from jaxiv.results.sections import Result, Supplement

_AS_WRITTEN = "This is the model as it was written."
_WALD_DIFFERS = " The Wald intervals in the plots and details need strong instruments, so they can differ."
_WHY_THIS_INTERVAL = {
    JACKKNIFE: 'The interval is that of anderson_rubin(method="jackknife"), which allows for weak or many instruments '
    "and for a few influential {}s." + _WALD_DIFFERS,
    SCORE: 'The interval is that of anderson_rubin(method="score"), which allows for instruments that are weak or many '
    "or identify different effects, and for a few influential {}s." + _WALD_DIFFERS,
    TWO_WAY: 'The interval is the two-way jackknife\'s, as under vcov="CR3". It needs strong instruments.',
}
_NO_INSTRUMENT = "With no instrument, a coefficient is an effect only if its regressor is as good as random."
_WALD = "The intervals are Wald intervals, which need strong instruments and a large sample. {}"

Names = Mapping[str, str]

_COLUMNS_ON_PAPER = 5
_HEADERS_OF_TERMS = ("term", "treatment", "instrument")
_FOOTER = (
    f"jaxiv {__version__}. The methods are those of Zhao, Ding and Li, Two-stage Least Squares with "
    "Clustered Data under the Local Average Treatment Effect Framework."
)


def _conclusion(fit: Result, alpha: float, reasons: Sequence[str], caveats: Sequence[str]) -> Conclusion:
    return Conclusion(column_record(fit, alpha), None, None, reasons, list(dict.fromkeys([*fit.notes, *caveats])))


def _with_interval(conclusion: Conclusion, sets: Recommendation | RecommendedSets) -> Conclusion:
    if sets.interval is None or sets.method is None:
        return conclusion
    unit = "cluster" if conclusion.record["cluster"] else "row"
    reasons = [*conclusion.reasons, _WHY_THIS_INTERVAL[sets.method].format(unit)]
    if sets.one_effect_interval is not None:
        reasons.append(f"The {JACKKNIFE} set is {format_set(sets.one_effect_interval)}. It holds {ONE_EFFECT}.")
    return conclusion._replace(intervals=sets.interval, method=sets.method, reasons=reasons)


def _conclusion_of_fit(fit: Result, alpha: float) -> Conclusion:
    if fit._estimation.procedure.ols:
        return _conclusion(fit, alpha, [_AS_WRITTEN], [_NO_INSTRUMENT])
    sets = recommended_sets(fit._estimation, alpha)
    caveats = sets.caveats if sets.interval else [_WALD.format(" ".join(sets.caveats))]
    return _with_interval(_conclusion(fit, alpha, [_AS_WRITTEN], caveats), sets)


def conclude(result: Result, alpha: float, findings: Sequence[Supplement]) -> Conclusion:
    """Choose what to quote: the fit itself, or the procedure that a comparison's `findings` recommend.

    The estimate comes with the recommended set, or with Wald intervals where there is no such set.
    """
    advice = next((supplement.finding for supplement in findings if supplement.key == "recommendation"), None)
    if advice is None:
        return _conclusion_of_fit(result, alpha)
    if not isinstance(advice, Recommendation):
        raise JaxivError(advice)
    conclusion = _conclusion(result[advice.procedure], alpha, [*advice.reasons, advice.interpretation], advice.caveats)
    conclusion = conclusion._replace(recommended=True)
    return _with_interval(conclusion, advice)


class _Reported(NamedTuple):
    """All that the report holds on one outcome."""

    result: Result
    record: Record
    findings: list[Supplement]
    draws: PairsBootstrap | None


def _tests(result: Result, alpha: float) -> list[Supplement]:
    """Return the score test where instruments are several, and the jackknife form or else the Wald form."""
    estimations = [fit._estimation for fit in sections.main_fits(result)]
    scores = []
    if result._context.clustering.independent and any(map(has_several_instruments, estimations)):
        scores = sections.anderson_rubin(result, alpha, required=False, method="score")
    tests = sections.anderson_rubin(result, alpha, required=False, method="jackknife")
    refused = all(isinstance(supplement.finding, str) for supplement in tests)
    return scores + (sections.anderson_rubin(result, alpha, required=False) if refused else tests)


def _gather(result: Result, alpha: float, draws: object, asked: Sequence[Supplement]) -> _Reported:
    if draws is not None and not (isinstance(draws, PairsBootstrap) and draws._context is result._context):
        raise JaxivError("bootstrap must be what this result's own .bootstrap() returned.")
    if not isinstance(result, Mapping):
        result._estimation.require_identified()
    record = result._record(alpha)
    usual = list(sections.diagnostics(result, alpha))
    if record["treatments"]:
        usual += _tests(result, alpha)
    replaced = {supplement.title for supplement in asked}
    kept = [supplement for supplement in usual if supplement.title not in replaced]
    return _Reported(result, record, [*kept, *asked], draws)


def _variables(record: Record) -> list[str]:
    roles = ("treatments", "instruments", "covariates", "effects", "cluster")
    listed = [record["outcome"], *(name for role in roles for name in record[role]), record["weights"]]
    return [name for name in listed if name is not None]


def _estimates_picture(record: Record, names: Names) -> Picture:
    def short_name(number: int, term: str) -> str:
        """Return the label if it fits, else the term's own name if no label is the same, else a number."""
        if fits_in_picture(names[term]):
            return names[term]
        if term not in names.values() and fits_in_picture(term):
            return term
        return f"term {number}"

    terms = leading_terms(record)[:MOST_TERMS]
    drawn = {term: short_name(number, term) for number, term in enumerate(terms, 1)}
    caption = f"The estimates with their Wald intervals, from {record['vcov']['kind']} standard errors."
    legend = [f"{drawn[term]} is {names[term]}" for term in terms if drawn[term] != names[term]]
    if legend:
        caption += f" Here {'; '.join(legend)}."
    rows = sum(row["term"] in drawn for row in record["estimates"])
    return Picture(caption, partial(plot_estimates, record, terms=drawn), 0.9 + 0.3 * rows)


def _pictures(reported: _Reported, names: Names, alpha: float) -> Iterator[Picture]:
    yield _estimates_picture(reported.record, names)
    for finding in (supplement.finding for supplement in reported.findings):
        if isinstance(finding, Decomposition):
            yield Picture("Each cluster's own estimate against its weight in 2SFE.", finding.plot)
    draws = reported.draws
    if draws is not None:
        term = leading_terms(reported.record)[0]

        def violins(ax: Any) -> None:
            draws.plot(ax, term=term, alpha=alpha).set_ylabel("Coefficient")  # the caption has its name
            ax.xaxis.label.set_fontsize("small")

        yield Picture(f"The bootstrap draws of the coefficient of {names[term]}.", violins)


def _labelled(part: Part, names: Names) -> Part:
    """Return a table with labels in the place of its terms, and any other part as it is."""
    if not isinstance(part, TextTable):
        return part

    def label(cell: Any, header: str) -> Any:
        return names.get(str(cell), cell) if header in _HEADERS_OF_TERMS else cell

    rows = [list(starmap(label, zip(row, part.header, strict=True))) for row in part.rows]
    return part._replace(rows=rows)


def _details(reported: _Reported, alpha: float) -> Iterator[Section]:
    # The section's title would repeat the summary's, which is its first part.
    yield Section("Estimates, tests and notes", summary_parts(reported.record)[1:])
    by_title: dict[str, list[Part]] = {}
    for supplement in reported.findings:
        if supplement.key == "recommendation":  # it opens the page
            continue
        parts = by_title.setdefault(supplement.title.removesuffix(f": {supplement.procedure}"), [])
        if supplement.procedure and reported.record["kind"] == "compare":
            parts.append(Heading(supplement.procedure))
        parts += supplement.parts()
    yield from starmap(Section, by_title.items())
    if reported.draws is not None:
        yield Section("Bootstrap", bootstrap_parts(reported.draws.to_dict(alpha)))


def _side_by_side(records: Sequence[Record], labels: Labels) -> Section:
    parts: list[Part] = []
    for start in range(0, len(records), _COLUMNS_ON_PAPER):
        parts += SideBySide(records[start : start + _COLUMNS_ON_PAPER], labels=labels).parts()
    return Section("Outcomes side by side", parts)


def _page(reported: Sequence[_Reported], alpha: float, labels: Labels) -> str:
    conclusions = [conclude(outcome.result, alpha, outcome.findings) for outcome in reported]
    records = [conclusion.record for conclusion in conclusions]
    several = len(reported) > 1
    variables = list(dict.fromkeys(name for record in records for name in _variables(record)))
    terms = (row["term"] for record in records for row in record["estimates"])
    names = display_names([*variables, *terms], gather_labels(records, labels))
    outcomes = told_apart(names[record["outcome"]] for record in records)

    pictures: list[Picture] = []
    details = [_side_by_side(records, labels)] if several else []
    for outcome in reported:
        prefix = f"{outcomes[names[outcome.record['outcome']]]}: " if several else ""
        pictures += [picture._replace(caption=prefix + picture.caption) for picture in _pictures(outcome, names, alpha)]
        for title, parts in _details(outcome, alpha):
            details.append(Section(prefix + title, [_labelled(part, names) for part in parts]))
    relabelled = [[name, names[name]] for name in variables if names[name] != name]
    if relabelled:
        details.append(Section("Names and labels", [TextTable(["name", "label"], relabelled, labels=2)]))
    finding = conclusion_parts(conclusions, names)
    return render_page(report_title(records, names), records[0]["formula"], finding, pictures, details, _FOOTER)


def _refuse_overwriting(path: str | os.PathLike[str], data_files: Sequence[Path]) -> None:
    target = Path(path).expanduser()
    if target.exists() and any(file.exists() and file.samefile(target) for file in data_files):
        raise JaxivError(
            f"Will not write the report over {os.fspath(path)!r}, which holds the data. Name another file."
        )


def write_report(
    result: Any,
    path: str | os.PathLike[str],
    alpha: float,
    bootstrap: Any,
    asked: Sequence[Sequence[Supplement]] = (),
    *,
    labels: Labels = None,
    assignment: str | None = None,
) -> None:
    """Write the page of `report()`, whose arguments these are, and of the command's --report.

    `asked` has further findings for each outcome. They take the place of the usual ones with the same titles.
    """
    several = not hasattr(result, "_context")
    results: Mapping[str, Result] = result if several else {"": result}
    if several and not isinstance(bootstrap, Mapping | None):
        raise JaxivError("With several outcomes, bootstrap must map each outcome to its own .bootstrap().")
    draws = (bootstrap or {}) if several else {"": bootstrap}
    first = next(iter(results.values()))
    _refuse_overwriting(path, first._context.files)
    check_page_path(path)
    gather_labels([], labels)  # refuse bad ones before the work is done
    if assignment is not None and not isinstance(first, Mapping):
        raise JaxivError("assignment chooses between a comparison's estimators, and this is one fit. Use compare.")
    reported = []
    for at, (outcome, of_outcome) in enumerate(results.items()):
        findings = [] if assignment is None else [sections.recommendation(of_outcome, alpha, assignment)]
        if asked:
            findings += asked[at]
        reported.append(_gather(of_outcome, alpha, draws.get(outcome), findings))
    write_whole(path, _page(reported, alpha, labels))

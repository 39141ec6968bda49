"""The HTML report: which estimate and interval it opens with, and which pictures and details follow."""

import os
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import starmap
from pathlib import Path
from typing import Any, NamedTuple

from jaxiv import __version__
from jaxiv.errors import JaxivError
from jaxiv.methods.anderson_rubin import JACKKNIFE
from jaxiv.methods.bootstrap import PairsBootstrap
from jaxiv.methods.decomposition import Decomposition
from jaxiv.methods.recommendation import Recommendation
from jaxiv.report.conclusion import MOST_TERMS, Conclusion, conclusion_parts, leading_terms, report_title
from jaxiv.report.document import Heading, Part, TextTable
from jaxiv.report.escaping import told_apart
from jaxiv.report.page import Picture, Section, check_page_path, fits_in_picture, render_page, write_whole
from jaxiv.report.plots import plot_estimates
from jaxiv.report.side_by_side import SideBySide
from jaxiv.report.summary import bootstrap_parts, summary_parts
from jaxiv.report.values import Labels, Record, display_names, gather_labels
from jaxiv.results import sections
from jaxiv.results.records import column_record
from jaxiv.results.sections import Result, Supplement

_AS_WRITTEN = "This is the model as it was written."
_WHY_THIS_INTERVAL = (
    'The interval is that of anderson_rubin(method="jackknife"), which allows for weak or many instruments and for a '
    "few influential {}s. The Wald intervals in the plots and details need strong instruments, so they can differ."
)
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
    return Conclusion(column_record(fit, alpha), None, None, reasons, [*fit.notes, *caveats])


def _with_interval(found: Conclusion, intervals: Sequence[tuple[float, float]], method: str) -> Conclusion:
    reason = _WHY_THIS_INTERVAL.format("cluster" if found.record["cluster"] else "row")
    return found._replace(intervals=intervals, method=method, reasons=[*found.reasons, reason])


def _of_fit(fit: Result, alpha: float) -> Conclusion:
    if fit._estimation.procedure.ols:
        return _conclusion(fit, alpha, [_AS_WRITTEN], [_NO_INSTRUMENT])
    try:
        test = fit.anderson_rubin(alpha, method="jackknife")
        return _with_interval(_conclusion(fit, alpha, [_AS_WRITTEN], test.notes), test.intervals, JACKKNIFE)
    except JaxivError as error:
        return _conclusion(fit, alpha, [_AS_WRITTEN], [_WALD.format(error)])


def conclude(result: Result, alpha: float, findings: Sequence[Supplement]) -> Conclusion:
    """Choose what to quote: the fit itself, or the procedure of a comparison that is recommended.

    Args:
        result: A `Fit` or a `Comparison`.
        alpha: One less the level of the interval.
        findings: The result's diagnostics, which for a comparison hold the recommendation.

    Returns:
        The estimate with the jackknife Anderson-Rubin set, or with Wald intervals where there is no such set.

    >>> import jaxiv
    >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
    >>> conclude(jaxiv.fit("y ~ 1 | cluster | d ~ z", data, "cluster"), 0.05, []).method
    'jackknife Anderson-Rubin'
    """
    advice = next((one.finding for one in findings if one.key == "recommendation"), None)
    if advice is None:
        return _of_fit(result, alpha)
    if not isinstance(advice, Recommendation):
        raise JaxivError(advice)
    found = _conclusion(result[advice.procedure], alpha, [*advice.reasons, advice.interpretation], advice.caveats)
    found = found._replace(recommended=True)
    if advice.interval is None or advice.method is None:
        return found
    return _with_interval(found, advice.interval, advice.method)


class _Reported(NamedTuple):
    """All that the report holds on one outcome."""

    result: Result
    record: Record
    findings: list[Supplement]
    draws: PairsBootstrap | None


def _gather(result: Result, alpha: float, draws: object, asked: Sequence[Supplement]) -> _Reported:
    if draws is not None and not (isinstance(draws, PairsBootstrap) and draws._context is result._context):
        raise JaxivError("bootstrap must be what this result's own .bootstrap() returned.")
    if not isinstance(result, Mapping):
        result._estimation.require_identified()
    record = result._record(alpha)
    found = list(sections.diagnostics(result, alpha))
    if record["treatments"]:
        tests = sections.anderson_rubin(result, alpha, required=False, method="jackknife")
        refused = all(isinstance(one.finding, str) for one in tests)
        found += sections.anderson_rubin(result, alpha, required=False) if refused else tests
    replaced = {one.title for one in asked}
    return _Reported(result, record, [*(one for one in found if one.title not in replaced), *asked], draws)


def _variables(record: Record) -> list[str]:
    roles = ("treatments", "instruments", "covariates", "effects", "cluster")
    listed = [record["outcome"], *(name for role in roles for name in record[role]), record["weights"]]
    return [name for name in listed if name is not None]


def _estimates_picture(record: Record, names: Names) -> Picture:
    def short(at: int, term: str) -> str:
        unused = [term] * (term not in names.values())
        return next(filter(fits_in_picture, [names[term], *unused]), f"term {at}")

    terms = leading_terms(record)[:MOST_TERMS]
    drawn = {term: short(at, term) for at, term in enumerate(terms, 1)}
    key = "; ".join(f"{drawn[it]} is {names[it]}" for it in terms if drawn[it] != names[it])
    key = key and f" Here {key}."
    caption = f"The estimates with their Wald intervals, from {record['vcov']['kind']} standard errors.{key}"
    rows = sum(row["term"] in drawn for row in record["estimates"])
    return Picture(caption, partial(plot_estimates, record, terms=drawn), 0.9 + 0.3 * rows)


def _pictures(one: _Reported, names: Names, alpha: float) -> Iterator[Picture]:
    yield _estimates_picture(one.record, names)
    for finding in (it.finding for it in one.findings):
        if isinstance(finding, Decomposition):
            yield Picture("Each cluster's own estimate against its weight in 2SFE.", finding.plot)
    if (draws := one.draws) is not None:
        term = leading_terms(one.record)[0]

        def violins(ax: Any) -> None:
            draws.plot(ax, term=term, alpha=alpha).set_ylabel("Coefficient")  # the caption has its name
            ax.xaxis.label.set_fontsize("small")

        yield Picture(f"The bootstrap draws of the coefficient of {names[term]}.", violins)


def _labelled(part: Part, names: Names) -> Part:
    if not isinstance(part, TextTable):
        return part
    terms = [title in _HEADERS_OF_TERMS for title in part.header]
    rows = [[names.get(str(it), it) if term else it for it, term in zip(row, terms, strict=True)] for row in part.rows]
    return part._replace(rows=rows)


def _details(one: _Reported, alpha: float) -> Iterator[Section]:
    yield Section("Estimates, tests and notes", summary_parts(one.record)[1:])  # the title would repeat the summary's
    by_title: dict[str, list[Part]] = {}
    for found in (it for it in one.findings if it.key != "recommendation"):  # which opens the page
        title = found.title.removesuffix(f": {found.procedure}")
        heading = [Heading(found.procedure)] if found.procedure and one.record["kind"] == "compare" else []
        by_title.setdefault(title, []).extend([*heading, *found.parts()])
    yield from starmap(Section, by_title.items())
    if one.draws is not None:
        yield Section("Bootstrap", bootstrap_parts(one.draws.to_dict(alpha)))


def _side_by_side(records: Sequence[Record], labels: Labels) -> Section:
    groups = (records[at : at + _COLUMNS_ON_PAPER] for at in range(0, len(records), _COLUMNS_ON_PAPER))
    return Section("Outcomes side by side", [part for it in groups for part in SideBySide(it, labels=labels).parts()])


def _page(reported: Sequence[_Reported], alpha: float, labels: Labels) -> str:
    conclusions = [conclude(one.result, alpha, one.findings) for one in reported]
    records = [it.record for it in conclusions]
    several = len(reported) > 1
    variables = list(dict.fromkeys(name for record in records for name in _variables(record)))
    terms = (row["term"] for record in records for row in record["estimates"])
    names = display_names([*variables, *terms], gather_labels(records, labels))
    outcomes = told_apart(names[record["outcome"]] for record in records)

    pictures: list[Picture] = []
    details = [_side_by_side(records, labels)] if several else []
    for one in reported:
        prefix = f"{outcomes[names[one.record['outcome']]]}: " * several
        pictures += [it._replace(caption=prefix + it.caption) for it in _pictures(one, names, alpha)]
        for title, parts in _details(one, alpha):
            details.append(Section(prefix + title, [_labelled(part, names) for part in parts]))
    if relabelled := [[name, names[name]] for name in variables if names[name] != name]:
        details.append(Section("Names and labels", [TextTable(["name", "label"], relabelled, labels=2)]))
    finding = conclusion_parts(conclusions, names)
    return render_page(report_title(records, names), records[0]["formula"], finding, pictures, details, _FOOTER)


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
    """Write the page of `report()` and of the command's --report.

    Args:
        result: A fit, a comparison, or several outcomes.
        path: The file, whose name ends in .html.
        alpha: One less the level of the intervals.
        bootstrap: The result's own, or None. With several outcomes, a mapping from each to its own.
        asked: Further findings for each outcome. They take the place of the usual ones with the same titles.
        labels: As for `jaxiv.table`.
        assignment: As for a comparison's `recommendation`.

    >>> import jaxiv
    >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
    >>> write_report(jaxiv.fit("y ~ d", data), "ols.html", 0.05, None)
    >>> "<h1>Regression of y</h1>" in Path("ols.html").read_text(encoding="utf-8")
    True
    """
    several = not hasattr(result, "_context")
    results: Mapping[str, Result] = result if several else {"": result}
    if several and not isinstance(bootstrap, Mapping | None):
        raise JaxivError("With several outcomes, bootstrap must map each outcome to its own .bootstrap().")
    draws = (bootstrap or {}) if several else {"": bootstrap}
    context = next(iter(results.values()))._context
    target = Path(path).expanduser()
    if target.exists() and any(file.exists() and file.samefile(target) for file in context.files):
        raise JaxivError(
            f"Will not write the report over {os.fspath(path)!r}, which holds the data. Name another file."
        )
    check_page_path(path)
    gather_labels([], labels)  # refuse bad ones before the work is done
    if assignment is not None and not isinstance(next(iter(results.values())), Mapping):
        raise JaxivError("assignment chooses between a comparison's estimators, and this is one fit. Use compare.")
    reported = []
    for at, (outcome, one) in enumerate(results.items()):
        advice = [] if assignment is None else [sections.recommendation(one, alpha, assignment)]
        reported.append(_gather(one, alpha, draws.get(outcome), [*advice, *(asked[at] if asked else ())]))
    write_whole(path, _page(reported, alpha, labels))

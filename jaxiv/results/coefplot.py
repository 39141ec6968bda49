"""`jaxiv.coefplot`: the estimates of several fits in one figure."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from jaxiv.errors import check_probability, quoted
from jaxiv.execution.checksums import verified_once
from jaxiv.methods.event_study import EventPath, Period, base_period, event_paths, in_time_order, studied_terms
from jaxiv.pipeline.estimation import INTERCEPT
from jaxiv.report.plots import plot_coefficients, plot_event_study
from jaxiv.report.side_by_side import FitColumn, Patterns, choose_terms, columns_of, spelt_alike
from jaxiv.report.values import Labels, Record, display_names, gather_labels
from jaxiv.results.columns import Gathered, Results, gather_columns


def _fit_names(columns: Sequence[FitColumn], headings: Sequence[str | None], labels: Mapping[str, str]) -> list[str]:
    """Name each fit by its heading, and by what tells it from the others that have the same heading or none."""
    outcomes = display_names([column.outcome for column in columns], labels)
    traits = []
    for column in columns:
        kind = column.stage or (column.procedure if column.compared else column.estimator)
        traits.append((outcomes[column.outcome], kind))
    names = []
    for heading, of_column in zip(headings, traits, strict=True):
        alike = [other for other_heading, other in zip(headings, traits, strict=True) if other_heading == heading]
        telling = [trait for at, trait in enumerate(of_column) if any(other[at] != trait for other in alike)]
        names.append(", ".join(telling if heading is None else [heading, *telling]))
    if len(set(names)) < len(names):
        return [f"({number}) {name}".strip() for number, name in enumerate(names, start=1)]
    return names


def _leading_terms(columns: Sequence[FitColumn], given: Gathered) -> list[str]:
    """Return the treatments, and for a fit that has none of them its event study's terms or its slopes."""
    treatments = [term for column in columns for term in column.treatments]
    terms = list(treatments)
    for column, record, estimation in zip(columns, given.records, given.estimations, strict=True):
        if not any(row["term"] in treatments for row in column.estimates):
            terms += studied_terms(estimation, [row["term"] for row in record["estimates"] if row["term"] != INTERCEPT])
    return terms or [INTERCEPT]


def _warn_of_gaps(columns: Sequence[FitColumn], names: Sequence[str], terms: Sequence[str]) -> None:
    """Say what the figure lacks, since a point with no interval would look precise."""
    for name, column in zip(names, columns, strict=True):
        fit = f"The fit {name!r}" if name else "The fit"
        rows = [row for row in column.estimates if row["term"] in terms]
        if not rows:
            warnings.warn(f"{fit} has none of these terms, and is not drawn.", stacklevel=4)
        elif missing := [row["term"] for row in rows if row["std_error"] is None]:
            warnings.warn(f"{fit} has no interval for {quoted(missing)}; its notes say why.", stacklevel=4)


def _paths(columns: Sequence[FitColumn], given: Gathered, terms: Sequence[str]) -> list[tuple[int, EventPath]]:
    """Return each path with the place of its fit, if all the terms that are shown lie on paths along one variable."""
    found = []
    for at, (column, record) in enumerate(zip(columns, given.records, strict=True)):
        rows = zip(record["estimates"], column.estimates, strict=True)
        shown = [written["term"] for written, respelt in rows if respelt["term"] in terms]
        paths = event_paths(given.estimations[at], shown)
        if sum(len(path.terms) for path in paths) < len(shown):
            return []
        found += [(at, path) for path in paths]
    is_one_level = len(terms) == 1 and found and found[0][1].named_base is None
    return found if len({path.time for _, path in found}) == 1 and not is_one_level else []


def _draw_paths(
    paths: Sequence[tuple[int, EventPath]],
    given: Gathered,
    names: Sequence[str],
    labels: Mapping[str, str],
    alpha: float,
    ax: Any,
) -> Any:
    slopes = display_names([path.slope for _, path in paths], labels)
    places = [at for at, _ in paths]
    series: dict[str, dict[Period, Record | None]] = {}
    for at, path in paths:
        by_term = {row["term"]: row for row in given.records[at]["estimates"]}
        base = base_period(given.estimations[at], path, list(by_term))
        name = [names[at], slopes[path.slope] if places.count(at) > 1 else ""]
        points: dict[Period, Record | None] = {} if base is None else {base: None}
        points |= {period: by_term[term] for period, term in path.terms.items()}
        series[", ".join(filter(None, name))] = points
    at, path = paths[0]
    periods = [period for points in series.values() for period in points]
    periods = in_time_order(periods, given.estimations[at], path.factor)
    subject = slopes[path.slope] if len(slopes) == 1 else None
    return plot_event_study(series, periods, labels.get(path.time, path.time), subject, alpha, ax)


@verified_once()
def coefplot(
    results: Results,
    *,
    keep: Patterns = None,
    drop: Patterns = None,
    order: Patterns = None,
    labels: Labels = None,
    alpha: float = 0.05,
    ax: Any = None,
) -> Any:
    """Draw the estimates of one or several fits, with their Wald intervals. It needs the `plot` extra.

    Terms that differ only in the level of a factor are drawn as an event study, if the levels are numbers or dates or
    the formula names a base. They then stand in time order, with the base period as a hollow point at zero.

    Args:
        results: What `table` takes: fits, comparisons, first stages and reduced forms. A dict's keys name them.
        keep: The terms to draw, named as in `table`. By default they are the treatments; for OLS, the terms of an
            event study, or else the slopes.
        drop: Terms to leave out.
        order: Terms to move to the top.
        labels: What to call variables or terms, as in `table`.
        alpha: One less the level of the intervals.
        ax: The matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes. `ax.figure.savefig("figure.pdf")` writes the figure.

    Examples:
        >>> import jaxiv
        >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
        >>> ols, iv = (jaxiv.fit(model, data, "cluster") for model in ("y ~ d | cluster", "y ~ 1 | cluster | d ~ z"))
        >>> jaxiv.coefplot({"OLS": ols, "IV": iv}, labels={"d": "enrolment"}).get_xlabel()
        'Coefficient of enrolment, with its 95% interval'
    """
    given = gather_columns("coefplot", results, check_probability("alpha", alpha))
    columns = spelt_alike(columns_of(given.records, given.headings))
    terms = choose_terms(columns, _leading_terms(columns, given) if keep is None else keep, drop, order)
    all_labels = gather_labels(given.records, labels)
    names = _fit_names(columns, given.headings, all_labels)
    _warn_of_gaps(columns, names, terms)
    if paths := _paths(columns, given, terms):
        return _draw_paths(paths, given, names, all_labels, alpha, ax)
    shown = display_names(terms, all_labels)
    series = {}
    for name, column in zip(names, columns, strict=True):
        if rows := {shown[row["term"]]: row for row in column.estimates if row["term"] in shown}:
            series[name] = rows
    if len(terms) > 1 or len(series) == 1:
        return plot_coefficients(series, list(shown.values()), None, alpha, ax)
    (term,) = shown.values()
    return plot_coefficients({"": {name: rows[term] for name, rows in series.items()}}, list(series), term, alpha, ax)

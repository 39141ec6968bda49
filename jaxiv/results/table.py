"""`jaxiv.table`: fits, comparisons and outcomes side by side."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from jaxiv.errors import JaxivError, check_choice
from jaxiv.report.document import notebook_html
from jaxiv.report.side_by_side import FORMATS, Patterns, SideBySide
from jaxiv.report.values import Labels, Record
from jaxiv.results.fit import Fit
from jaxiv.results.presentation import Presentation
from jaxiv.results.records import column_record

_FOR_READING = ("text", "markdown", "html")  # in the other formats it is the source that a user wants to see


class TableText(str):
    """A string that a notebook shows as a table."""

    _html: str | None = None

    def _repr_html_(self) -> str | None:
        return self._html

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


def _records(result: object) -> Iterator[Record]:
    """Yield a record for each fit, since a comparison's own record leaves the covariates out."""
    if isinstance(result, Fit):
        yield column_record(result)
    elif isinstance(result, Presentation) and isinstance(result, Mapping):
        for inner in result.values():
            yield from _records(inner)
    else:
        raise JaxivError(
            f"table takes what jaxiv.fit and jaxiv.compare return, or a list or dict of those; got a "
            f"{type(result).__name__}. To set another package's models beside a Fit, use maketables."
        )


def _headed(results: Any) -> list[tuple[str | None, object]]:
    """Return each result with its heading, which only a dict gives."""
    if isinstance(results, Presentation | str) or not isinstance(results, Iterable) or hasattr(results, "columns"):
        return [(None, results)]
    if isinstance(results, Mapping):
        return [(str(heading), result) for heading, result in results.items()]
    return [(None, result) for result in results]


def table(
    results: Presentation | Iterable[Presentation] | Mapping[str, Presentation],
    format: str = "text",
    *,
    labels: Labels = None,
    keep: Patterns = None,
    drop: Patterns = None,
    order: Patterns = None,
    digits: int | None = None,
    stars: bool | Sequence[float] = False,
) -> str:
    """Set fits side by side in one table, with each estimate over its standard error.

    Below the estimates are rows for the fixed effects, the estimator, the variance, the clusters, N, the first-stage F
    and R-squared.

    Args:
        results: What `fit` or `compare` returned, a list of such results, or a dict whose keys head their columns.
            A fit gives one column, a comparison one for each procedure, and several outcomes each give their own.
        format: "text", "markdown", "latex" or "html"; or "csv" or "json", which keep every digit.
        labels: What to call variables or terms, by their names. These add to the variable labels of a Stata, SPSS or
            SAS file, and take precedence. False shows the names alone.
        keep: The terms to show, in this order. A factor's name stands for its levels, and * for any text.
        drop: Terms to leave out, named in the same way.
        order: Terms to move to the top, named in the same way.
        digits: The decimals of estimates and errors. By default three, or enough for two significant digits.
        stars: True marks p-values below 0.1, 0.05 and 0.01, and adds the legend. A list gives other levels.

    Returns:
        The table as a string. A notebook shows that of "text", "markdown" or "html" as an HTML table.

    Raises:
        JaxivError: If an option is bad, or names a term that no fit has.

    Examples:
        >>> import jaxiv
        >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
        >>> ols, iv = (jaxiv.fit(model, data, "cluster") for model in ("y ~ d | cluster", "y ~ 1 | cluster | d ~ z"))
        >>> text = jaxiv.table({"OLS": ols, "IV": iv}, labels={"y": "Income", "d": "Enrolled"}, digits=2)
        >>> for line in text.splitlines()[:7]:
        ...     print(line)
                                  OLS      IV
                                Income   Income
        ----------------------------------------
        Enrolled                 0.00     0.01
                                (0.05)   (0.07)
        ----------------------------------------
        Fixed effects: cluster    Yes      Yes
    """
    style = check_choice("format", format, FORMATS)
    columns = [(heading, record) for heading, result in _headed(results) for record in _records(result)]
    if not columns:
        raise JaxivError("table needs at least one result of jaxiv.fit or jaxiv.compare; got none.")
    headings, records = zip(*columns, strict=True)
    side_by_side = SideBySide(
        records, headings, labels=labels, keep=keep, drop=drop, order=order, digits=digits, stars=stars
    )
    text = TableText(side_by_side.render(style))
    text._html = notebook_html(side_by_side.parts()) if style in _FOR_READING else None
    return text

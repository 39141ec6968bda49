"""`jaxiv.table`: fits, comparisons, outcomes, first stages and reduced forms side by side."""

from collections.abc import Mapping, Sequence
from typing import Any

from jaxiv.errors import check_choice, check_switch
from jaxiv.execution.checksums import verified_once
from jaxiv.report.document import notebook_html
from jaxiv.report.side_by_side import FORMATS, Patterns, SideBySide
from jaxiv.report.values import Labels
from jaxiv.results.columns import Results, gather_columns

_FOR_READING = ("text", "markdown", "html")  # in the other formats it is the source that a user wants to see


class TableText(str):
    """A string that a notebook shows as a table."""

    _html: str | None = None

    def _repr_html_(self) -> str | None:
        return self._html

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


@verified_once()
def table(
    results: Results,
    format: str = "text",
    *,
    labels: Labels = None,
    keep: Patterns = None,
    drop: Patterns = None,
    order: Patterns = None,
    digits: int | None = None,
    stars: bool | Sequence[float] = False,
    rows: Mapping[str, Sequence[Any]] | None = None,
    outcome_mean: bool = False,
) -> str:
    """Set fits side by side in one table, with each estimate over its standard error.

    Below the estimates are rows for the fixed effects, the estimator, the variance, the clusters, N, the first-stage F
    and R-squared.

    Args:
        results: What `fit` or `compare` returned, a list of such results, or a dict whose keys head their columns.
            A fit gives one column, a comparison one for each procedure, and several outcomes each give their own.
            So do a fit's `first_stage()`, for each treatment, and its `reduced_form()`.
        format: "text", "markdown", "latex" or "html"; or "csv" or "json", which keep every digit.
        labels: What to call variables or terms, by their names. These add to the variable labels of a Stata, SPSS or
            SAS file, and take precedence. False shows the names alone.
        keep: The terms to show, in this order. A factor's name stands for its levels, and * for any text.
        drop: Terms to leave out, named in the same way.
        order: Terms to move to the top, named in the same way.
        digits: The decimals of estimates and errors. By default three, or enough for two significant digits.
        stars: True marks p-values below 0.1, 0.05 and 0.01, and adds the legend. A list gives other levels.
        rows: Further rows below the estimates, as a dict from each label to a value for each column: text, a number,
            True or False for Yes or No, or None for a blank. One replaces the table's own row with that label.
        outcome_mean: Whether to add the mean of each column's outcome, in the fit's rows and with its weights.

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
    headings, records, _ = gather_columns("table", results, means=check_switch("outcome_mean", outcome_mean))
    side_by_side = SideBySide(
        records, headings, labels=labels, keep=keep, drop=drop, order=order, digits=digits, stars=stars, rows=rows
    )
    text = TableText(side_by_side.render(style))
    text._html = notebook_html(side_by_side.parts()) if style in _FOR_READING else None
    return text

"""What fits, comparisons and several outcomes add to a result's ways of showing itself."""

from __future__ import annotations

import abc
import os
from typing import TYPE_CHECKING, Any

from jaxiv.errors import check_choice
from jaxiv.showable import Showable

if TYPE_CHECKING:
    from jaxiv.report.document import Part
    from jaxiv.report.values import Labels


class Presentation(Showable):
    """Text and markup for a result, all drawn from its `to_dict`."""

    @abc.abstractmethod
    def to_dict(self, alpha: float = 0.05) -> dict[str, Any]:
        """Return plain values that serialise as strict JSON, with intervals at the level 1 - `alpha`."""

    @abc.abstractmethod
    def _record(self, alpha: float) -> dict[str, Any]:
        """Return `to_dict` with notes that still have their kinds, by which a summary goes."""

    def summary(self, alpha: float = 0.05, *, format: str = "text") -> str:
        """Give the estimates, the sample, the variance convention, the tests and the notes.

        Printing the result shows the same, and a notebook shows it as HTML.

        Args:
            alpha: One less the level of the intervals.
            format: "text", "markdown", "latex", "html", "json", or "csv" for the estimates alone with every digit.

        Returns:
            The summary, with names from the data escaped.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
            >>> result = jaxiv.compare("y ~ 1 | d ~ z", data, "cluster")
            >>> [line.split(",")[:2] for line in result.summary(format="csv").splitlines()]
            [['procedure', 'term'], ['2sls', 'd'], ['2sfe', 'd']]
        """
        from jaxiv.report.document import STYLES
        from jaxiv.report.summary import render_record

        style = check_choice("format", format, (*STYLES, "json", "csv"))
        return render_record(self._record(alpha), style)

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        alpha: float = 0.05,
        bootstrap: Any = None,
        labels: Labels = None,
        assignment: str | None = None,
    ) -> None:
        """Write one self-contained HTML page: the finding, then the plots, then details that fold away.

        The finding is the estimate to quote, with its jackknife Anderson-Rubin interval where there is one, the reasons
        and the warnings. For a comparison it is that of `recommendation()`. The page needs the `plot` extra.

        Args:
            path: The file, whose name ends in .html. It is written whole or not at all, and never over the data.
            alpha: One less the level of the intervals.
            bootstrap: What this result's `bootstrap()` returned, to be included.
            labels: What to call variables or terms, by their names. These add to the variable labels of a Stata, SPSS
                or SAS file, and take precedence. False shows the names alone.
            assignment: For a comparison, how the instrument was assigned, as `recommendation()` takes it.

        Examples:
            >>> import jaxiv, pathlib
            >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
            >>> result = jaxiv.fit("y ~ 1 | cluster | d ~ z", data, "cluster")
            >>> result.report("study.html", labels={"y": "income", "d": "enrolment"})
            >>> "Effect of enrolment on income" in pathlib.Path("study.html").read_text(encoding="utf-8")
            True
        """
        from jaxiv.results.html_report import write_report

        write_report(self, path, alpha, bootstrap, labels=labels, assignment=assignment)

    def _parts(self) -> list[Part]:
        from jaxiv.report.summary import summary_parts

        return summary_parts(self._record(0.05))

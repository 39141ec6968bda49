"""The base class of results that print. It imports `report/` only when one is shown, so that a fit need not."""

import abc
import importlib
from typing import Any

from jaxiv.errors import check_choice


class Showable(abc.ABC):
    """A result that says in `_parts` how it reads."""

    @abc.abstractmethod
    def _parts(self) -> list[Any]:
        """Return the result's sentences, lists and tables."""

    def summary(self, *, format: str = "text") -> str:
        """Give the numbers and what they mean. Printing the result shows the same, and a notebook shows it as HTML.

        Args:
            format: "text", "markdown", "latex" or "html".

        Returns:
            The summary, with names from the data escaped.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
            >>> first = jaxiv.fit("y ~ 1 | cluster | d ~ z", data, "cluster").first_stage()
            >>> first.summary(format="markdown").startswith("| instrument |")
            True
        """
        document = importlib.import_module("jaxiv.report.document")
        return document.render_document(self._parts(), check_choice("format", format, document.STYLES))

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return importlib.import_module("jaxiv.report.document").notebook_html(self._parts())

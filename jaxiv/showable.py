"""The base class of results that print. It imports `report/` only when one is shown, so that a fit need not."""

import abc
import inspect
from typing import TYPE_CHECKING

from jaxiv.errors import check_choice
from jaxiv.signatures import checked

if TYPE_CHECKING:
    from jaxiv.report.document import Part


class Showable(abc.ABC):
    """A result that says in `_parts` how it reads."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name, member in list(vars(cls).items()):
            if inspect.isfunction(member) and not name.startswith("_"):
                setattr(cls, name, checked(member))

    @abc.abstractmethod
    def _parts(self) -> list["Part"]:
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
        from jaxiv.report.document import STYLES, render_document

        return render_document(self._parts(), check_choice("format", format, STYLES))

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        from jaxiv.report.document import notebook_html

        return notebook_html(self._parts())

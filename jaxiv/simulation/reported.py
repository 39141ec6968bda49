"""How the results of this layer show themselves."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

from jaxiv.errors import check_choice
from jaxiv.report.document import STYLES, Part, render_document
from jaxiv.report.simulation_text import Record, note_parts


class Reported(abc.ABC):
    """A result whose text and HTML are drawn from its `to_dict`."""

    _parts: ClassVar[Callable[[Record], list[Part]]]

    @abc.abstractmethod
    def to_dict(self) -> dict[str, Any]: ...

    def summary(self, *, format: str = "text") -> str:
        """`format` may also be "markdown", "latex" or "html"."""
        record, style = self.to_dict(), check_choice("format", format, STYLES)
        return render_document([*type(self)._parts(record), *note_parts(record)], style)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self.summary(format="html")

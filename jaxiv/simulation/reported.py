"""How the results of this layer show themselves."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

from jaxiv.report.document import Part, render_document
from jaxiv.report.simulation_text import Record, note_parts


class Reported(abc.ABC):
    """A result whose text and HTML are drawn from its `to_dict`."""

    _parts: ClassVar[Callable[[Record], list[Part]]]

    @abc.abstractmethod
    def to_dict(self) -> dict[str, Any]: ...

    def _render(self, style: str) -> str:
        record = self.to_dict()
        return render_document([*type(self)._parts(record), *note_parts(record)], style)

    def summary(self) -> str:
        return self._render("text")

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return self._render("html")

"""The ways in which a result shows itself."""

from typing import Any

from jaxiv.report.summary import render_summary


class Presentation:
    """Text and markup for any result that has `to_dict`."""

    def to_dict(self, alpha: float = 0.05) -> dict[str, Any]:
        raise NotImplementedError

    def summary(self, alpha: float = 0.05) -> str:
        return render_summary(self.to_dict(alpha))

    def __repr__(self) -> str:
        return self.summary()


class MakeTables:
    """The plug-in interface of the maketables package."""

"""What every plot starts from."""

from typing import Any

from jaxiv.errors import import_extra

POOLED_COLOUR, WITHIN_COLOUR = "#D55E00", "#0072B2"  # from the Okabe-Ito palette, which colour-blind readers can tell


def new_axes(ax: Any = None, *, columns: int = 1, size: tuple[float, float] = (7, 4)) -> Any:
    """The caller's axes, or those of a new figure: an array of them if there are several columns."""
    if ax is not None:
        return ax
    pyplot = import_extra("matplotlib.pyplot", extra="plot", feature="Plotting")
    return pyplot.subplots(1, columns, figsize=size, layout="constrained")[1]


def literal(text: object) -> str:
    """A user's label, kept from being read as mathematics."""
    return str(text).replace("$", r"\$")

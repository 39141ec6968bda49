"""Instrumental-variable estimation with clustered data, in JAX.

The names in `__all__` are the public interface, with those of `jaxiv.core`, `jaxiv.designs` and `jaxiv.theory`.
They load on first use, so importing jaxiv imports neither JAX nor pandas.
"""

import importlib
from typing import TYPE_CHECKING

from jaxiv import runtime as _runtime  # noqa: F401 (it must be there before a fork, to notice one)
from jaxiv.errors import JaxivError

if TYPE_CHECKING:
    from jaxiv import core, designs, theory
    from jaxiv.core.variance_options import Conley, DriscollKraay, NeweyWest, ShiftShare
    from jaxiv.results.coefplot import coefplot
    from jaxiv.results.comparison import Comparison
    from jaxiv.results.entry import compare, fit
    from jaxiv.results.fit import Fit
    from jaxiv.results.joint import joint
    from jaxiv.results.table import table
    from jaxiv.simulation.engine import simulate
    from jaxiv.simulation.planning import plan
    from jaxiv.simulation.reproduction import reproduce

__version__ = "0.3.0"
__all__ = [
    "Comparison",
    "Conley",
    "DriscollKraay",
    "Fit",
    "JaxivError",
    "NeweyWest",
    "ShiftShare",
    "coefplot",
    "compare",
    "core",
    "designs",
    "fit",
    "joint",
    "plan",
    "reproduce",
    "simulate",
    "table",
    "theory",
]

_HOMES = {
    "Comparison": "jaxiv.results.comparison",
    "Conley": "jaxiv.core.variance_options",
    "DriscollKraay": "jaxiv.core.variance_options",
    "Fit": "jaxiv.results.fit",
    "NeweyWest": "jaxiv.core.variance_options",
    "ShiftShare": "jaxiv.core.variance_options",
    "coefplot": "jaxiv.results.coefplot",
    "compare": "jaxiv.results.entry",
    "fit": "jaxiv.results.entry",
    "joint": "jaxiv.results.joint",
    "plan": "jaxiv.simulation.planning",
    "reproduce": "jaxiv.simulation.reproduction",
    "simulate": "jaxiv.simulation.engine",
    "table": "jaxiv.results.table",
}


def __getattr__(name: str) -> object:
    if name in _HOMES:
        return getattr(importlib.import_module(_HOMES[name]), name)
    if name in __all__:
        return importlib.import_module(f"jaxiv.{name}")
    raise AttributeError(f"module 'jaxiv' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

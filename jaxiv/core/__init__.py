"""Arrays in, pytrees out: pure functions for use under jit, vmap and grad.

The names load on first use, since small tables run this package's algebra on NumPy and need no JAX.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from jaxiv.core.inference.heterogeneity import HeterogeneityTest
    from jaxiv.core.interface.averages import compliers, reweighted
    from jaxiv.core.interface.bootstrap import Bootstrap, bootstrap
    from jaxiv.core.interface.diagnostics import (
        anderson_rubin,
        first_stage,
        hansen_j,
        heterogeneity,
        reliability,
        wild_bootstrap,
    )
    from jaxiv.core.interface.estimates import Comparison, Estimate, compare, estimate
    from jaxiv.core.interface.explaining import Explanation, explain
    from jaxiv.core.interface.randomization import randomization
    from jaxiv.core.interface.residuals import absorb, demean
    from jaxiv.core.numerics.status import Status

__all__ = [
    "Bootstrap",
    "Comparison",
    "Estimate",
    "Explanation",
    "HeterogeneityTest",
    "Status",
    "absorb",
    "anderson_rubin",
    "bootstrap",
    "compare",
    "compliers",
    "demean",
    "estimate",
    "explain",
    "first_stage",
    "hansen_j",
    "heterogeneity",
    "randomization",
    "reliability",
    "reweighted",
    "wild_bootstrap",
]

_HOMES = {
    "inference.heterogeneity": ("HeterogeneityTest",),
    "interface.averages": ("compliers", "reweighted"),
    "interface.bootstrap": ("Bootstrap", "bootstrap"),
    "interface.diagnostics": (
        "anderson_rubin",
        "first_stage",
        "hansen_j",
        "heterogeneity",
        "reliability",
        "wild_bootstrap",
    ),
    "interface.estimates": ("Comparison", "Estimate", "compare", "estimate"),
    "interface.explaining": ("Explanation", "explain"),
    "interface.randomization": ("randomization",),
    "interface.residuals": ("absorb", "demean"),
    "numerics.status": ("Status",),
}


def __getattr__(name: str) -> object:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)

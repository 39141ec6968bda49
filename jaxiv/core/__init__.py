"""Arrays in, pytrees out: pure functions for use under jit, vmap and grad."""

from jaxiv.core.bootstrapping import Bootstrap, bootstrap
from jaxiv.core.estimators import Comparison, Estimate, compare, demean, estimate
from jaxiv.core.heterogeneity import HeterogeneityTest
from jaxiv.core.status import Status

__all__ = [
    "Bootstrap",
    "Comparison",
    "Estimate",
    "HeterogeneityTest",
    "Status",
    "bootstrap",
    "compare",
    "demean",
    "estimate",
]

"""Arrays in, pytrees out: pure functions for use under jit, vmap and grad."""

from jaxiv.core.estimators import Comparison, Estimate, compare, demean, estimate
from jaxiv.core.heterogeneity import HeterogeneityTest
from jaxiv.core.status import Status

__all__ = ["Comparison", "Estimate", "HeterogeneityTest", "Status", "compare", "demean", "estimate"]

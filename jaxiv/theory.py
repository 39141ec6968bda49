"""The paper's Theorems 1 and 2 and Proposition 2, as pure and differentiable JAX functions."""

from jaxiv.core.theory import (
    adjustment_ratio,
    assignment,
    canonical_weights,
    correlation_range,
    cutoff,
    limits,
    variance_ratio,
    variances,
    within_weights,
)

__all__ = [
    "adjustment_ratio",
    "assignment",
    "canonical_weights",
    "correlation_range",
    "cutoff",
    "limits",
    "variance_ratio",
    "variances",
    "within_weights",
]

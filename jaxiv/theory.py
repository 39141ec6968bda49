"""The paper's Theorems 1 and 2 and Proposition 2, as pure and differentiable JAX functions."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from jax import numpy as jnp

from jaxiv.core import theory
from jaxiv.errors import JaxivError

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


def _as_array(argument: str, value: Any) -> Any:
    try:
        return jnp.asarray(value)
    except (TypeError, ValueError):
        raise JaxivError(f"{argument} must be a number or an array of numbers; got {value!r:.60}.") from None


def _on_jax(formula: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a formula, which follows its arguments' library, so that it returns JAX arrays whatever it is passed."""

    @functools.wraps(formula, assigned=("__name__", "__qualname__", "__doc__"))
    def converted(*args: Any, **kwargs: Any) -> Any:
        given = inspect.signature(formula).bind(*args, **kwargs).arguments
        return formula(**{name: _as_array(name, value) for name, value in given.items()})

    return converted


adjustment_ratio = _on_jax(theory.adjustment_ratio)
assignment = _on_jax(theory.assignment)
canonical_weights = _on_jax(theory.canonical_weights)
correlation_range = _on_jax(theory.correlation_range)
cutoff = _on_jax(theory.cutoff)
limits = _on_jax(theory.limits)
variance_ratio = _on_jax(theory.variance_ratio)
variances = _on_jax(theory.variances)
within_weights = _on_jax(theory.within_weights)

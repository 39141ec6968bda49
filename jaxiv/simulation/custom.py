"""A user's own function as a design."""

import functools
import hashlib
import inspect
import re
import uuid
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxiv.core.resampling.weights import seed_words
from jaxiv.errors import JaxivError
from jaxiv.runtime import in_float64
from jaxiv.simulation.design import Design, DrawingRule, Sampler


class Custom(Design):
    """Your own design: `function(key, **parameters)`, written in JAX, which returns a `Sample`.

    Floats and arrays among the parameters are traced, so sweeping them compiles nothing. Integers, booleans, text
    and tuples are compiled in, and may set shapes.

    Args:
        function: Takes a JAX key and the parameters.
        **parameters: Passed to it by name.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxiv
        >>> def draw(key, effect):
        ...     z, error = jax.random.normal(key, (2, 100))
        ...     d = z + error
        ...     return jaxiv.designs.Sample(effect * d + error, d, z, jnp.arange(100) // 5, 20, effect)
        >>> jaxiv.designs.Custom(draw, effect=2.0).sample(seed=0).shape
        (100, 4)
    """

    def __init__(self, function: Callable[..., Any], /, **parameters: Any) -> None:
        if not callable(function):
            raise JaxivError(
                "A design is one of jaxiv.designs, such as Homogeneous(), or a JAX function from a key to a Sample; "
                f"got {type(function).__name__}."
            )
        try:
            inspect.signature(function).bind("key", **parameters)
        except TypeError as error:
            raise JaxivError(
                f"The design cannot be called with a key and the parameters given: {error}. "
                "Pass its parameters as jaxiv.designs.Custom(function, name=value)."
            ) from error
        for name, value in parameters.items():
            if not _is_traced(value) and not _is_setting(value):
                raise JaxivError(
                    f"The parameter {name} must be a number, an array of numbers, text, or a tuple of numbers or "
                    f"text; got {type(value).__name__}."
                )
        self.function = function
        self.parameters = parameters

    def __repr__(self) -> str:
        name, parameters = self._describe()
        arguments = [name, *(f"{key}={value!r}" for key, value in parameters.items())]
        return f"Custom({', '.join(arguments)})"

    def _describe(self) -> tuple[str, dict[str, Any]]:
        return getattr(self.function, "__name__", type(self.function).__name__), dict(self.parameters)

    @in_float64
    def _drawing_rule(self) -> DrawingRule:
        traced = {name: np.asarray(value) for name, value in self.parameters.items() if _is_traced(value)}
        settings = tuple((name, value) for name, value in self.parameters.items() if name not in traced)
        unnamed = Sampler(self.function, "", settings)
        digest, rows = _trace(unnamed, traced)
        if _trace(unnamed, traced)[0] != digest:
            raise JaxivError(
                "The design gives different data for the same key, as it does if it draws from numpy.random or random. "
                "Those numbers would be drawn once and repeated in every replication. Draw with jax.random from the "
                "key, or make fixed arrays outside the function."
            )
        return DrawingRule(Sampler(self.function, _token(self.function) + digest, settings), traced, rows)


def _is_traced(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "biuf"
    return isinstance(value, float | np.floating | jax.Array)


def _is_setting(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(isinstance(entry, float) or _is_setting(entry) for entry in value)
    return isinstance(value, int | np.integer | np.bool_ | str | None)


@functools.lru_cache(maxsize=64)
def _token(function: Callable[..., Any]) -> str:
    """Name a function alike in every process. A Dask worker unpickles a new copy of it for each task."""
    return uuid.uuid4().hex


def _trace(sampler: Sampler, parameters: dict[str, Any]) -> tuple[str, int]:
    """Return a digest of what the function computes, constants included, and its number of rows."""
    try:
        # A new lambda defeats JAX's cache of traces, which would hide a change in a global that the function reads.
        trace = jax.make_jaxpr(lambda *inputs: sampler.draw(*inputs), return_shape=True)
        jaxpr, shapes = trace(seed_words(0), parameters)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise JaxivError(
            f"JAX cannot trace the design: {str(error).splitlines()[0].rstrip('.')}. Use jax.numpy, with jnp.where in "
            "place of `if`, and keep shapes fixed: a Sample's nobs or mask leaves rows out."
        ) from error
    without_addresses = re.sub(r"0x[0-9a-f]+", "", f"{jaxpr} {shapes}")
    digest = hashlib.sha256(without_addresses.encode())
    for constant in jaxpr.consts:
        is_key = jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    return digest.hexdigest(), shapes.cluster.shape[0]

"""A user's own functions, as a design or as an estimator."""

import contextlib
import dataclasses
import functools
import hashlib
import inspect
import re
import uuid
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array, Float

from jaxiv.core.resampling.weights import seed_words
from jaxiv.errors import JaxivError
from jaxiv.runtime import in_float64
from jaxiv.simulation.design import Design, DrawingRule, Drawn, Sample, Sampler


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
        digest, drawn = _fingerprint("design", unnamed.draw, seed_words(0), traced)
        sampler = Sampler(self.function, _token(self.function) + digest, settings)
        return DrawingRule(sampler, traced, drawn.cluster.shape[0], drawn.form)


@dataclasses.dataclass(frozen=True)
class CustomEstimator:
    """A function from a `Sample` to an estimate and its error. Equal ones share compiled code."""

    function: Callable[[Sample], Any] = dataclasses.field(compare=False)
    name: str
    identity: str = ""
    ignores_mask: bool = False  # the design leaves rows out, and the function never looks at which

    def __call__(self, drawn: Drawn) -> Float[Array, "2 treatments"]:
        returned = self.function(drawn.as_sample())
        treatments = drawn.layout.treatments
        if isinstance(returned, tuple | list) and len(returned) == 2:
            with contextlib.suppress(TypeError, ValueError):
                return jnp.stack([jnp.asarray(part).astype(float).reshape(treatments) for part in returned])
        each = "one number" if treatments == 1 else f"{treatments} numbers, one for each treatment"
        raise JaxivError(
            f"The estimator must return a pair, an estimate and its standard error, each {each}; got "
            f"{type(returned).__name__} with the shapes {jax.tree.map(np.shape, returned)}."
        )


@in_float64
def custom_estimator(function: Callable[[Sample], Any], rule: DrawingRule) -> CustomEstimator:
    """Check a function by tracing it on a design's samples."""
    try:
        inspect.signature(function).bind("sample")
    except TypeError as error:
        raise JaxivError(f"The estimator cannot be called with a Sample alone: {error}.") from error
    name = getattr(function, "__name__", "")
    estimator = CustomEstimator(function, name if name.isidentifier() else "estimator")
    drawn = jax.eval_shape(rule.sampler.draw, seed_words(0), rule.parameters)
    digest, _ = _fingerprint("estimator", estimator, drawn)
    ignores_mask = rule.form.masked and not _reads_mask(estimator, drawn)
    return dataclasses.replace(estimator, identity=_token(function) + digest, ignores_mask=ignores_mask)


def _reads_mask(estimator: CustomEstimator, drawn: Drawn) -> bool:
    def estimate(present: Array, nobs: Array, rest: Drawn) -> Array:
        return estimator(dataclasses.replace(rest, present=present, nobs=nobs))

    _, used = dce_jaxpr(jax.make_jaxpr(estimate)(drawn.present, drawn.nobs, drawn).jaxpr, [True])
    return any(used[:2])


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


def _fingerprint(role: str, function: Callable[..., Any], *inputs: Any) -> tuple[str, Any]:
    """Return a digest of what a design or an estimator computes, constants included, and the shapes that it returns."""
    digest, shapes = _trace(role, function, inputs)
    if _trace(role, function, inputs)[0] != digest:
        raise JaxivError(
            f"The {role} gives different results for the same input, as it does if it draws from numpy.random or "
            "random. Those numbers would be drawn once and repeated in every replication. Draw with jax.random from "
            "the design's key, or make fixed arrays outside the function."
        )
    return digest, shapes


def _trace(role: str, function: Callable[..., Any], inputs: tuple) -> tuple[str, Any]:
    try:
        # A new lambda defeats JAX's cache of traces, which would hide a change in a global that the function reads.
        jaxpr, shapes = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*inputs)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise JaxivError(
            f"JAX cannot trace the {role}: {str(error).splitlines()[0].rstrip('.')}. Use jax.numpy, with jnp.where in "
            "place of `if`, and keep shapes fixed: a Sample's nobs or mask leaves rows out."
        ) from error
    without_addresses = re.sub(r"0x[0-9a-f]+", "", f"{jaxpr} {shapes}")
    digest = hashlib.sha256(without_addresses.encode())
    for constant in jaxpr.consts:
        is_key = jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    return digest.hexdigest(), shapes

"""What every design offers, and the wrapper for a user's own function."""

import abc
import dataclasses
import functools
import hashlib
import inspect
import uuid
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, UInt32

from jaxiv.errors import JaxivError, check_integer
from jaxiv.execution.runtime import in_float64, to_host
from jaxiv.limits import MAX_DRAWS, MAX_SEED
from jaxiv.simulation.sample import Drawn, check_sample


@dataclasses.dataclass(frozen=True)
class Sampler:
    """The part of a design that is compiled in. Equal samplers share compiled code, also on a Dask worker."""

    function: Callable[..., Any] = dataclasses.field(compare=False)
    identity: str
    settings: tuple[tuple[str, Any], ...]

    def draw(self, seed: UInt32[Array, "2"], replication: ArrayLike, parameters: dict[str, Any]) -> Drawn:
        key = jax.random.fold_in(jax.random.wrap_key_data(seed, impl="threefry2x32"), replication)
        return check_sample(self.function(key, **dict(self.settings), **parameters))


class Program(NamedTuple):
    sampler: Sampler
    parameters: dict[str, Any]  # traced, so a new value compiles nothing
    rows: int  # padding included


def builtin_program(function: Callable[..., Any], rows: int, settings: dict[str, Any], **parameters: Any) -> Program:
    sampler = Sampler(function, f"{function.__module__}.{function.__name__}", tuple(settings.items()))
    return Program(sampler, {name: np.asarray(value) for name, value in parameters.items()}, rows)


def seed_words(seed: int) -> np.ndarray:
    """The data of `jax.random.key(seed)`, whatever JAX's settings."""
    return np.array(divmod(check_integer("seed", seed, 0, MAX_SEED), 2**32), np.uint32)


_draw_one = jax.jit(Sampler.draw, static_argnums=0)


class Design(abc.ABC):
    """A way to draw data sets with a known effect."""

    @abc.abstractmethod
    def _program(self) -> Program: ...

    def _describe(self) -> tuple[str, dict[str, Any]]:
        """The design's name and parameters, for reports."""
        return type(self).__name__, dict(vars(self))

    def _check(self, name: str, check: Callable[..., Any], *bounds: Any) -> None:
        """Replace a field of a frozen design by its checked value."""
        vars(self)[name] = check(name, getattr(self, name), *bounds)

    @in_float64
    def sample(self, seed: int = 0, *, replication: int = 0) -> pd.DataFrame:
        """The data that `simulate` fits in this replication: y, d, z, cluster and the covariates."""
        index = np.int32(check_integer("replication", replication, 0, MAX_DRAWS - 1))
        sampler, parameters, rows = self._program()
        drawn = to_host(_draw_one(sampler, seed_words(seed), index, parameters))
        if drawn.overflowed:
            raise JaxivError(
                f"Replication {replication} drew more rows than the {rows:,} that its design has room for."
            )
        frame = pd.DataFrame(
            {name: column[drawn.present] for name, column in zip(drawn.names, drawn.columns, strict=True)}
        )
        frame.insert(3, "cluster", drawn.cluster[drawn.present].astype(np.int64))
        return frame


@functools.lru_cache(maxsize=64)
def _token(function: Callable[..., Any]) -> str:
    """Stands for a function in every process. A Dask worker unpickles a new copy of it for each task."""
    return uuid.uuid4().hex


def _is_traced(value: Any) -> bool:
    return isinstance(value, float | np.floating | np.ndarray | jax.Array)


class Custom(Design):
    """Your own design: `function(key, **parameters)`, written in JAX, which returns a `Sample`.

    Floats and arrays among the parameters are traced, so sweeping them compiles nothing. Integers, booleans, text
    and tuples are compiled in, and may set shapes.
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
            if not _is_traced(value) and not isinstance(value, int | np.integer | str | tuple | None):
                raise JaxivError(
                    f"The parameter {name} must be a number, an array, text or a tuple; got {type(value).__name__}."
                )
        self.function, self.parameters = function, parameters

    def __repr__(self) -> str:
        name, parameters = self._describe()
        return f"Custom({', '.join([name, *(f'{key}={value!r}' for key, value in parameters.items())])})"

    def _describe(self) -> tuple[str, dict[str, Any]]:
        return getattr(self.function, "__name__", type(self.function).__name__), dict(self.parameters)

    @in_float64
    def _program(self) -> Program:
        traced = {name: np.asarray(value) for name, value in self.parameters.items() if _is_traced(value)}
        settings = tuple((name, value) for name, value in self.parameters.items() if name not in traced)
        draw = Sampler(self.function, "", settings).draw
        # Tracing afresh shows when a global that the function reads has changed; `jit` would run the old code.
        jaxpr, shapes = jax.make_jaxpr(lambda *inputs: draw(*inputs), return_shape=True)(seed_words(0), 0, traced)
        digest = hashlib.sha256(f"{jaxpr} {shapes}".encode())
        for constant in jaxpr.consts:
            is_key = jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key)
            digest.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
        identity = _token(self.function) + digest.hexdigest()
        return Program(Sampler(self.function, identity, settings), traced, shapes.cluster.shape[0])

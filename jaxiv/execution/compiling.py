"""Compiling draws and replications, for which XLA's defaults would often take longer than all the arithmetic."""

import enum
import functools
import threading
from collections.abc import Callable
from typing import Any

from jaxiv.runtime import devices, on_cpu


class Effort(enum.Enum):
    """How hard a CPU's compiler tries. None of these allows it to reorder arithmetic."""

    SOME = enum.auto()  # for small data, and for replications, which it runs as fast
    FULL = enum.auto()
    WIDE = enum.auto()  # fully, with the widest vectors, which pay for long runs of a random generator


_OPTIONS: dict[Effort, dict[str, Any]] = {
    # The older loop emitter compiles these small programs in half the time. Eight modules keep the cores busy.
    Effort.SOME: {
        "xla_cpu_use_fusion_emitters": False,
        "xla_cpu_parallel_codegen_split_count": 8,
        "xla_backend_optimization_level": 1,
        "xla_cpu_prefer_vector_width": 512,
    },
    Effort.FULL: {},
    Effort.WIDE: {"xla_cpu_prefer_vector_width": 512},
}
_SMALL = 1 << 19  # numbers, which take far less time to get through than optimising fully would
_MOST_PROGRAMS = 96  # each holds some dozens of memory maps, of which a process may have about 65,000
_CHOOSING = threading.Lock()


def effort_for(numbers: int) -> Effort:
    """Choose the effort from the numbers that a program passes over. Nothing else may move its last digit."""
    return Effort.FULL if numbers > _SMALL else Effort.SOME


@functools.cache
def _options(effort: Effort) -> dict[str, Any]:
    """XLA's options come and go between releases, so they are tried on an empty program."""
    import jax

    options = _OPTIONS[effort]
    while options:
        try:
            jax.jit(lambda: None).lower().compile(options)
            break
        except jax.errors.JaxRuntimeError as error:
            options = {name: value for name, value in options.items() if name not in str(error)}
            if not any(name in str(error) for name in _OPTIONS[effort]):
                return {}
    return options


@functools.lru_cache(maxsize=_MOST_PROGRAMS)
def _program(
    function: Callable[..., Any], effort: Effort, settings: tuple, plain: bool, *key: Any
) -> Callable[..., Any]:
    import jax

    # JAX keeps compiled code for as long as its function lives, so it is given one that can be let go.
    def mortal(*arrays: Any) -> Any:
        return function(*arrays, **dict(settings))

    mortal.__name__ = function.__name__
    options = dict(_options(effort)) if on_cpu() else {}
    if plain:  # the caller has turned optimising off, which this level would override
        options.pop("xla_backend_optimization_level", None)
    return jax.jit(mortal, compiler_options=options)


def compiled(function: Callable[..., Any], effort: Effort, **settings: Any) -> Callable[..., Any]:
    """Return a module-level function under `jit`, with these hashable keyword arguments bound.

    Each set of shapes has a program of its own, and only those that were used last stay compiled.
    """
    import jax

    platform = devices()[0].platform
    plain = jax.config.read("jax_disable_most_optimizations")

    def call(*arrays: Any) -> Any:
        shapes = tuple(getattr(leaf, "shape", None) for leaf in jax.tree.leaves(arrays))
        with _CHOOSING:  # or two threads would each compile their own
            program = _program(function, effort, tuple(settings.items()), plain, platform, shapes)
        return program(*arrays)

    return call

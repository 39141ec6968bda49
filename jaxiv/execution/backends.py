"""Which form of the kernels passes over a table's rows: C, NumPy or JAX. The statistics are the same."""

import functools
import importlib.util
import os

from jaxiv import tuning
from jaxiv.errors import check_choice
from jaxiv.kernels.extension import host_backend
from jaxiv.memory import room_under_limits
from jaxiv.runtime import is_forked, on_cpu

BACKENDS = ("auto", "numpy", "jax")
_ROOM_FOR_JAX = 2 << 30  # bytes of address space; its threads and its compiler abort if they find none
_PLUGINS = ("jax_plugins", "libtpu")  # JAX finds an accelerator through one of these packages


def check_backend(backend: object) -> str:
    """Return the user's choice among `BACKENDS`. None leaves it to the environment."""
    if backend is None:
        return check_choice("JAXIV_BACKEND", os.environ.get("JAXIV_BACKEND") or "auto", BACKENDS)
    return check_choice("backend", backend, BACKENDS)


def can_start_jax() -> bool:
    return not is_forked() and room_under_limits() > _ROOM_FOR_JAX


@functools.cache
def _has_plugin() -> bool:
    """Searching the path takes a twentieth of a fit to a million rows, so it is done once."""
    return any(map(importlib.util.find_spec, _PLUGINS))


def _has_accelerator() -> bool:
    """JAX is asked only where it may have one, since importing it takes longer than most fits."""
    return _has_plugin() and can_start_jax() and not on_cpu()


def choose_backend(backend: str, values: int) -> str:
    """Return "c", "numpy" or "jax", for a table with this many values in its model's columns."""
    if backend != "auto":
        return backend
    platforms = os.environ.get("JAX_PLATFORMS")
    if platforms and "cpu" not in platforms.lower():  # the user insists on another device
        return "jax"
    return "jax" if values > tuning.SMALL_TABLE and _has_accelerator() else host_backend()

"""The device that compiled work runs on, and how much more than a CPU's cache it can take at a time."""

from typing import Any

_ASSUMED_MEMORY = 1 << 33  # bytes, for an accelerator that does not say
_BYTES_PER_WIDENING = 1 << 28  # the largest tiles hold about 16 MB with their temporaries, so they take a sixteenth


def devices_in_use() -> tuple[Any, ...]:
    """Return the caller's `jax.default_device`, or else all of this process's."""
    import jax

    chosen = jax.default_device.value
    return tuple(jax.local_devices(backend=chosen)) if isinstance(chosen, str | None) else (chosen,)


def accelerator_memory() -> tuple[int, int] | None:
    """Return the bytes that JAX may take on the accelerator in use and those that it has taken, or None on a CPU."""
    device = devices_in_use()[0]
    if device.platform == "cpu":
        return None
    stats = device.memory_stats() or {}
    return stats.get("bytes_limit") or _ASSUMED_MEMORY, stats.get("bytes_in_use", 0)


def widening() -> int:
    """Return the factor on a tile that suits a CPU's cache: a power of two, so that tiles keep to a few shapes."""
    from jaxiv.core.numerics.padding import round_down  # `jaxiv --help` loads this module, and must not load NumPy

    memory = accelerator_memory()
    return 1 if memory is None else round_down(memory[0] // _BYTES_PER_WIDENING)

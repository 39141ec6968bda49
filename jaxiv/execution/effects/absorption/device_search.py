"""Conjugate gradients on the device, in runs short enough to be interrupted."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jaxiv.core.absorption.effects import Effect, EffectDesign
from jaxiv.core.absorption.projection import ImplicitSystem, Search, SparseSystem, conjugate_gradients, start_search
from jaxiv.core.numerics.padding import bucket, pad
from jaxiv.execution.compiling import Effort, compiled
from jaxiv.runtime import in_float64


def _slots(levels: int) -> int:
    return bucket(levels, smallest=32)


def _advance(system: ImplicitSystem | SparseSystem, search: Search, scale: Any, target: Any, limit: Any) -> Any:
    """The search carried on, and whether it has ended. The host waits for that alone."""
    end = conjugate_gradients(
        system.multiply, system.precondition, search, scale=scale, target=target, max_iterations=limit
    )
    return end, ~end.active.any()


class DeviceSearch:
    """Conjugate gradients on a system that is sent to the device once. The unknowns are padded at the end."""

    @in_float64
    def __init__(self, system: ImplicitSystem | SparseSystem, scale: np.ndarray) -> None:
        self.padded_scale = pad(scale, len(system.inverse_diagonal))
        self.system, self.scale = jax.device_put((system, self.padded_scale))
        self.advance = compiled(_advance, Effort.FULL)

    @in_float64
    def __call__(self, right_side: np.ndarray, target: np.ndarray, limits: Iterable[int]) -> tuple[np.ndarray, int]:
        scale = self.padded_scale
        search, target = jax.device_put((start_search(pad(right_side, len(scale)), scale, target), target))
        for limit in limits:
            search, ended = self.advance(self.system, search, self.scale, target, jax.device_put(np.int32(limit)))
            if jax.device_get(ended):
                break
        solution, iterations = jax.device_get((search.solution, search.iterations))
        return solution[: len(right_side)].copy(), int(iterations)


def padded_system(system: ImplicitSystem) -> ImplicitSystem:
    """The same system in one of a few shapes. Only the last effect gains levels, so no unknown moves."""
    weights, largest, others = system.design
    size = bucket(len(largest[0].codes))
    unknowns = len(system.inverse_diagonal)

    def padded(effect: Effect, levels: int) -> Effect:
        values = None if effect.values is None else pad(effect.values, size)
        return Effect(pad(effect.codes.astype(np.int32, copy=False), size), pad(effect.totals, levels), values)

    extra = [0] * (len(others) - 1) + [_slots(unknowns) - unknowns]
    design = EffectDesign(
        pad(np.ones((len(largest[0].codes), 1)) if weights is None else weights, size),
        tuple(padded(effect, _slots(len(effect.totals))) for effect in largest),
        tuple(padded(effect, len(effect.totals) + more) for effect, more in zip(others, extra, strict=True)),
    )
    return ImplicitSystem(design, pad(system.inverse_diagonal, _slots(unknowns)))

"""The normal equations of the effects, in the form that suits their sizes (see `jaxiv.core.absorption.projection`).

With C the weighted products of the largest grouping's columns and the others', S = D'WD - C' diag(1 / totals) C.
"""

import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxiv.core.absorption.effects import EffectDesign, expand, stacked_sums, stacked_totals, times
from jaxiv.core.absorption.projection import Operator, conjugate_gradients, implicit_system, start_search
from jaxiv.core.numerics.algebra import safe_reciprocal
from jaxiv.execution.effects.absorption.dense_system import (
    Coupling,
    crossed,
    fits_densely,
    inverse_root,
    through_largest,
)
from jaxiv.execution.progress import progress_bar

_PAUSE = 0.25  # seconds between two chances for Ctrl-C

# From a right side, a target for each column's residual and the iterations allowed, to a solution and those spent.
Solver = Callable[[np.ndarray, np.ndarray, int], tuple[np.ndarray, int]]


class Equations(NamedTuple):
    """Products with C and with its transpose, and a solver for S."""

    to_largest: Callable[[np.ndarray, slice], np.ndarray]  # some rows of the product
    to_others: Operator
    solve: Solver
    gap: float = 0  # if S is solved directly, its least positive eigenvalue on the scale of the levels' weights


def iteration_limits(allowed: int) -> Iterator[int]:
    """Rising limits that are about `_PAUSE` apart, so that a compiled loop can be interrupted and can show progress."""
    done = 0
    step = 4
    with progress_bar(None, unit="iterations") as advance:
        while done < allowed:
            started = time.perf_counter()
            step = min(step, allowed - done)
            done += step
            yield done
            advance(step)
            step = max(min(int(step * _PAUSE / (time.perf_counter() - started + 1e-6)), 64 * step), 1)


def _on_host(multiply: Operator, precondition: Operator, scale: np.ndarray) -> Solver:
    def solve(right_side: np.ndarray, target: np.ndarray, allowed: int) -> tuple[np.ndarray, int]:
        search = start_search(right_side, scale, target)
        for limit in iteration_limits(allowed) if search.active.any() else ():
            search = conjugate_gradients(
                multiply, precondition, search, scale=scale, target=target, max_iterations=limit
            )
            if not search.active.any():
                break
        return search.solution, int(search.iterations)

    return solve


def _direct(coupling: Coupling, matrix: np.ndarray, scale: np.ndarray) -> Equations:
    root, gap = inverse_root(matrix, scale)
    inverse_scale = safe_reciprocal(scale)
    iterate = _on_host(matrix.dot, lambda residual: inverse_scale * residual + root @ (root.T @ residual), scale)

    def solve(right_side: np.ndarray, target: np.ndarray, allowed: int) -> tuple[np.ndarray, int]:
        # Something is left to iterate on only where a link between levels is too faint to tell from rounding.
        solution = root @ (root.T @ right_side)
        rest, spent = iterate(right_side - matrix @ solution, 16 * target, allowed)
        return solution + rest, spent

    return Equations(coupling.to_largest, coupling.to_others, solve, gap)


def equations(design: EffectDesign, *, compiled: bool) -> Equations:
    weights, largest, others = design
    rows = len(largest[0].codes)
    scale = stacked_totals(others)
    inverse = safe_reciprocal(stacked_totals(largest))
    few = len(scale) <= min(max(128, 3 * rows ** (1 / 3)), 512)  # so that decomposing S costs less than a few passes
    if few and fits_densely(len(inverse) * len(scale), rows):
        coupling = crossed(largest, others, weights)
        matrix = np.diag(scale[:, 0]) if len(others) == 1 else crossed(others, others, weights)
        return _direct(Coupling(None, coupling), matrix - through_largest(coupling, inverse), scale)
    if not compiled:
        system = implicit_system(design)
        return Equations(
            lambda unknowns, levels: stacked_sums(largest, times(expand(others, unknowns), weights))[levels],
            lambda means: stacked_sums(others, times(expand(largest, means), weights)),
            _on_host(system.multiply, system.precondition, scale),
        )

    from jaxiv.execution.effects.absorption import (
        device_search,
        sparse_system,  # JAX and scipy.sparse are slow to import
    )

    sparse_coupling, reduced = sparse_system.reduce(design)
    if reduced is not None and few:
        return _direct(sparse_coupling, reduced.dense(), scale)
    if reduced is None:
        search = device_search.DeviceSearch(device_search.padded_system(implicit_system(design)), scale, rows)
    else:
        search = device_search.DeviceSearch(
            sparse_system.preconditioned(reduced, scale[:, 0], rows), scale, reduced.inner.nnz
        )
    return Equations(
        sparse_coupling.to_largest,
        sparse_coupling.to_others,
        lambda right_side, target, allowed: search(right_side, target, iteration_limits(allowed)),
    )

"""Solving the reduced system S a = b: directly if it is small, and otherwise by conjugate gradients."""

import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxiv import tuning
from jaxiv.core.absorption.effects import EffectDesign, stacked_totals, weighted_norm
from jaxiv.core.absorption.projection import Operator, conjugate_gradients, implicit_system, start_search
from jaxiv.core.numerics.algebra import safe_reciprocal
from jaxiv.execution.effects.absorption.inverse import NEGLIGIBLE, generalized_inverse
from jaxiv.execution.effects.absorption.linking import link
from jaxiv.execution.effects.absorption.schur import Bordered, SchurComplement, schur_complement
from jaxiv.execution.progress import progress_bar
from jaxiv.kernels import tabulate
from jaxiv.kernels.extension import host_backend
from jaxiv.kernels.sparse import QUAD
from jaxiv.runtime import map_in_threads

_PAUSE = 0.25  # seconds between two chances for Ctrl-C
_THREADED = 1 << 13  # unknowns, from which an iteration is worth sharing among threads
_RUN = 6  # iterations on the host between two looks at their progress
_GOOD_PROGRESS = 8  # by which a run must shrink the residual for the diagonal preconditioner to be kept
_DIRECT_STEPS = 4  # for each row, in the cubes of the blocks' sizes: decomposing them then costs about one pass
_WIDEST_BLOCK = 128
_NARROWEST_BLOCK = 12  # a smaller one takes no less time

# From a right side, a target for each column's residual and the iterations allowed, to a solution and those spent.
Solver = Callable[[np.ndarray, np.ndarray, int], tuple[np.ndarray, int]]


class Equations(NamedTuple):
    schur: SchurComplement
    solve: Solver
    gap: float = 0  # if S is solved directly, its least positive eigenvalue on the scale of the levels' weights
    matrix: np.ndarray | None = None  # and S itself, if it is one block


def iteration_limits(allowed: int) -> Iterator[int]:
    """Yield rising limits about `_PAUSE` apart, so that a compiled loop can be interrupted and can show progress."""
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


def _iterate(
    multiply: Operator,
    precondition: Operator,
    scale: np.ndarray,
    right_side: np.ndarray,
    target: np.ndarray,
    allowed: int,
    patience: float = np.inf,
) -> tuple[np.ndarray, int, bool]:
    """Return a solution, the iterations spent, and whether they were cut short as too slow after `patience` of them."""
    inverse_scale = safe_reciprocal(scale)
    # Columns do not depend on one another, so threads take groups of them. NumPy runs along the unknowns.
    groups = np.array_split(np.arange(len(target)), -(-len(target) // QUAD) if len(scale) >= _THREADED else 1)
    searches = [start_search(np.asfortranarray(right_side[:, own]), scale, target[own]) for own in groups]
    limit = 0
    is_slow = False

    def run(at: int) -> bool:
        """Carry on one group's search, and tell whether it is slow."""
        before = weighted_norm(searches[at].residual, inverse_scale)
        settings = {"scale": scale, "target": target[groups[at]], "max_iterations": limit}
        searches[at] = search = conjugate_gradients(multiply, precondition, searches[at], **settings)
        return (search.active & (_GOOD_PROGRESS * weighted_norm(search.residual, inverse_scale) > before)).any()

    with progress_bar(None, unit="iterations") as advance:
        while limit < allowed and not is_slow and any(search.active.any() for search in searches):
            limit = min(limit + _RUN, allowed)
            is_slow = sum(map_in_threads(run, range(len(groups)))) > 0 and limit >= patience
            advance(_RUN)
    solution = np.hstack([search.solution for search in searches])
    return solution, max(int(search.iterations) for search in searches), is_slow


class _BlockDiagonal(NamedTuple):
    """A block-diagonal matrix as a stack of blocks, which are padded to one size."""

    stack: np.ndarray
    places: np.ndarray  # of each unknown among the stack's rows

    def padded(self, unknowns: np.ndarray) -> np.ndarray:
        padded = np.zeros((*self.stack.shape[:2], unknowns.shape[1]))
        padded.reshape(-1, unknowns.shape[1])[self.places] = unknowns
        return padded

    def times(self, unknowns: np.ndarray) -> np.ndarray:
        return (self.stack @ self.padded(unknowns)).reshape(-1, unknowns.shape[1])[self.places]


def _small_blocks(formed: Bordered, rows: int) -> _BlockDiagonal | None:
    """Return S by its unlinked sets of levels if all are small, as those of state^year are if no unit changes state."""
    matrix = formed.inner
    affordable = _DIRECT_STEPS * rows
    if formed.border.size or matrix.height * max(int(matrix.lengths.max()), _NARROWEST_BLOCK) ** 2 > affordable:
        return None
    entry_rows = matrix.entry_rows()
    least = link(np.arange(matrix.height, dtype=np.int32), entry_rows, matrix.columns)
    _, block, sizes = np.unique(least, return_inverse=True, return_counts=True)
    width = int(sizes.max())
    if width > _WIDEST_BLOCK or len(sizes) * max(width, _NARROWEST_BLOCK) ** 3 > affordable:
        return None
    within = np.argsort(np.argsort(block, kind="stable")) - (np.cumsum(sizes) - sizes)[block]
    places = block * width + within
    stack = tabulate(places[entry_rows], within[matrix.columns], matrix.values, np.zeros((len(sizes) * width, width)))
    return _BlockDiagonal(stack.reshape(-1, width, width), places)


def _direct(schur: SchurComplement, matrix: _BlockDiagonal, scale: np.ndarray) -> Equations:
    found = generalized_inverse(matrix.stack, matrix.padded(scale)[..., 0], by_eigenvalues=True)
    inverse = matrix._replace(stack=found.matrix)

    def precondition(residual: np.ndarray) -> np.ndarray:
        return safe_reciprocal(scale) * residual + inverse.times(residual)

    def solve(right_side: np.ndarray, target: np.ndarray, allowed: int) -> tuple[np.ndarray, int]:
        # Something is left to iterate on only where a link between levels is too faint to tell from rounding.
        solution = inverse.times(right_side)
        left = right_side - matrix.times(solution)
        rest, spent, _ = _iterate(matrix.times, precondition, scale, left, 16 * target, allowed)
        return solution + rest, spent

    return Equations(schur, solve, found.gap, matrix.stack[0] if len(matrix.stack) == 1 else None)


class _HostSearch:
    """Conjugate gradients with a diagonal preconditioner, and with a coarse correction once that proves too slow."""

    def __init__(self, schur: SchurComplement, formed: Bordered | None, scale: np.ndarray) -> None:
        self._schur = schur
        self._formed = formed
        self._scale = scale
        diagonal = (schur if formed is None else formed).diagonal()[:, None]
        self._inverse_diagonal = safe_reciprocal(np.where(diagonal > NEGLIGIBLE * scale, diagonal, scale))
        self._with_coarse: Operator | None = None

    def _multiply(self, unknowns: np.ndarray) -> np.ndarray:
        if self._formed is None:
            return np.asfortranarray(self._schur.times(unknowns))
        return self._formed.times(unknowns, self._schur.backend)

    def _by_diagonal(self, residual: np.ndarray) -> np.ndarray:
        return self._inverse_diagonal * residual

    def _in_two_levels(self) -> Operator:
        from jaxiv.execution.effects.absorption.preconditioning import coarse_space  # few fits need it

        assert self._formed is not None
        coarse = coarse_space(self._formed, self._scale[:, 0], self._schur.rows)
        return lambda residual: self._by_diagonal(residual) + coarse.correction(residual)

    def __call__(self, right_side: np.ndarray, target: np.ndarray, allowed: int) -> tuple[np.ndarray, int]:
        if self._with_coarse is not None:
            return _iterate(self._multiply, self._with_coarse, self._scale, right_side, target, allowed)[:2]
        patience = np.inf
        if self._formed is not None and self._formed.inner.height:
            patience = tuning.DIAGONAL_PATIENCE / (len(self._formed.inner.columns) + 20 * right_side.size)
        found = _iterate(self._multiply, self._by_diagonal, self._scale, right_side, target, allowed, patience)
        solution, spent, is_slow = found
        if not is_slow:
            return solution, spent
        self._with_coarse = self._in_two_levels()
        rest, more = self(right_side - self._multiply(solution), target, allowed - spent)
        return solution + rest, spent + more


def _device_search(design: EffectDesign, formed: Bordered | None, scale: np.ndarray, rows: int) -> Solver:
    from jaxiv.execution.effects.absorption import device_search, preconditioning  # JAX is slow to import

    if formed is None:
        search = device_search.DeviceSearch(device_search.padded_system(implicit_system(design)), scale)
    else:
        search = device_search.DeviceSearch(preconditioning.preconditioned(formed, scale[:, 0], rows), scale)
    return lambda right_side, target, allowed: search(right_side, target, iteration_limits(allowed))


def equations(design: EffectDesign, backend: str) -> Equations:
    """Form the reduced system on the host, and choose how to solve it."""
    schur = schur_complement(design, host_backend() if backend == "jax" else backend)
    formed = schur.formed()
    scale = stacked_totals(design.others)
    most_direct = min(max(128, 3 * schur.rows ** (1 / 3)), 512)  # so that decomposing S costs less than a few passes
    if formed is not None and len(scale) <= most_direct:
        return _direct(schur, _BlockDiagonal(formed.dense()[None], np.arange(len(scale))), scale)
    if formed is not None and (blocks := _small_blocks(formed, schur.rows)) is not None:
        return _direct(schur, blocks, scale)
    if backend == "jax":
        return Equations(schur, _device_search(design, formed, scale, schur.rows))
    return Equations(schur, _HostSearch(schur, formed, scale))

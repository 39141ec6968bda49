"""Products of effects' columns as dense matrices, and their inverses."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxiv.core.absorption.effects import Effect
from jaxiv.core.numerics.algebra import safe_reciprocal

NEGLIGIBLE = 1e-11  # relative to a level's weight, what rounding can leave of an entry or eigenvalue of 0
_PIECE = 1 << 16
_FEW_CELLS = 1 << 18


class Coupling(NamedTuple):
    """C: its columns for the effects with many levels, as a sparse matrix or None, and then for those with few."""

    many: Any
    few: np.ndarray

    def to_largest(self, unknowns: np.ndarray, levels: slice) -> np.ndarray:
        split = len(unknowns) - self.few.shape[1]
        product = self.few[levels] @ unknowns[split:]
        return product if self.many is None else product + self.many[levels] @ unknowns[:split]

    def to_others(self, means: np.ndarray) -> np.ndarray:
        return np.concatenate([part.T @ means for part in self if part is not None])


def fits_densely(cells: int, rows: int) -> bool:
    return cells <= max(2 * rows, _FEW_CELLS)


def cell_weights(first: Effect, second: Effect, weights: np.ndarray | None, rows: slice) -> np.ndarray | None:
    """What each row adds to the product of two effects' columns; None for ones."""
    factors = [it[rows, 0] for it in (weights, first.values, second.values) if it is not None]
    return None if not factors else factors[0] if len(factors) == 1 else np.prod(factors, axis=0)


def crossed(firsts: Sequence[Effect], seconds: Sequence[Effect], weights: np.ndarray | None) -> np.ndarray:
    """The weighted products of two sets of columns, as a dense matrix."""
    tops, lefts = (np.cumsum([0, *(len(it.totals) for it in side)]) for side in (firsts, seconds))
    table = np.zeros(tops[-1] * lefts[-1])
    for start in range(0, len(firsts[0].codes) if seconds else 0, _PIECE):
        rows = slice(start, start + _PIECE)
        for first, top in zip(firsts, tops, strict=False):
            place = np.multiply(first.codes[rows], lefts[-1], dtype=np.intp)
            for second, left in zip(seconds, lefts, strict=False):
                shares = cell_weights(first, second, weights, rows)
                cells = np.add(place, second.codes[rows], dtype=np.intp)
                np.add.at(table[top * lefts[-1] + left :], cells, 1.0 if shares is None else shares)
    return table.reshape(tops[-1], lefts[-1])


def through_largest(coupling: np.ndarray, inverse: np.ndarray) -> np.ndarray:
    """C' diag(inverse) C, without a second array of the size of C."""
    width = coupling.shape[1]
    product = np.zeros((width, width))
    step = max(_PIECE // (width + 1), width)
    for start in range(0, len(coupling), step):
        part = coupling[start : start + step]
        product += (part * inverse[start : start + step]).T @ part
    return product


def inverse_root(matrix: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, float]:
    """R with R R' a generalised inverse, the rank being judged against `scale`; and the least eigenvalue kept."""
    unit = safe_reciprocal(np.sqrt(scale))
    eigenvalues, vectors = np.linalg.eigh(unit * matrix * unit.T)
    kept = eigenvalues > NEGLIGIBLE
    return unit * vectors[:, kept] / np.sqrt(eigenvalues[kept]), float(eigenvalues[kept].min(initial=1))

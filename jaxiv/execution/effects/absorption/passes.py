"""Passes over the rows that sum the residuals in every level. Rows may come in any order."""

from collections.abc import Sequence

import numpy as np

from jaxiv.core.absorption.effects import Effect, EffectDesign, LevelSums, sweep
from jaxiv.execution.effects.absorption.design import rows_of


def centred(columns: Sequence[np.ndarray], origin: np.ndarray, rows: slice | np.ndarray, out: np.ndarray) -> np.ndarray:
    """Some rows of the columns in float64, less their origin, written to `out`: (columns, rows)."""
    for target, column, shift in zip(out, columns, origin, strict=True):
        if isinstance(rows, slice) or column.dtype != np.float64 or not column.flags.c_contiguous:
            np.subtract(column[rows], shift, out=target, dtype=np.float64)
        else:  # without a temporary, or a check of bounds
            np.subtract(column.take(rows, out=target, mode="clip"), shift, out=target)
    return out


def clear_absent(block: np.ndarray, weights: np.ndarray | None, rows: slice | np.ndarray) -> None:
    if weights is not None and not (present := weights[rows, 0] > 0).all():
        block[:, ~present] = 0


def pass_on_host(
    columns: Sequence[np.ndarray],
    origin: np.ndarray,
    design: EffectDesign,
    coefficients: Sequence[np.ndarray] | None,
    bound: np.ndarray | None,
) -> LevelSums:
    count = len(columns[0])
    sums = None
    size = max(1 << 14, len(design.largest[0].totals))
    for start in range(0, count, size):
        rows = slice(start, min(start + size, count))
        block = centred(columns, origin, rows, np.empty((len(columns), rows.stop - start)))
        clear_absent(block, design.weights, rows)
        effects: list[tuple[Effect, ...]] = [tuple(rows_of(it, rows) for it in part) for part in design[1:]]
        weights = None if design.weights is None else design.weights[rows]
        sums = sweep(sums, block, EffectDesign(weights, *effects), coefficients, bound)
    assert sums is not None
    return sums

"""The passes over a view's rows. Below, v is a row followed by a 1, and w is its weight.

This file makes room for the results and picks the form that fills them in: `native` or `reference`.
"""

import importlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxiv.core.numerics.padding import aligned_zeros
from jaxiv.kernels.extension import runs_in_c
from jaxiv.kernels.view import FittedEffect, RowView

_CACHE_LINE = 8  # numbers


def _form(view: RowView) -> Any:
    return importlib.import_module("jaxiv.kernels.native" if runs_in_c(view.backend) else "jaxiv.kernels.reference")


def _level_table(levels: int, width: int) -> np.ndarray:
    """Shuffled rows miss the cache for each line that they touch, so a level that nearly fills a line gets it."""
    stride = _CACHE_LINE if width == _CACHE_LINE - 1 else width
    return aligned_zeros((levels, stride))[:, :width]


def _symmetric(upper: np.ndarray) -> np.ndarray:
    return np.where(np.tri(len(upper), dtype=bool), upper.T, upper)


def residuals(view: RowView, at: slice | np.ndarray, combinations: np.ndarray | None = None) -> np.ndarray:
    """Return the view's rows at these positions, as (columns, rows).

    With `combinations`, of shape (columns + 1, count), return each row's v @ combinations in their place.
    """
    positions = range(view.nobs)[at] if isinstance(at, slice) else at
    if isinstance(positions, range) and positions.step != 1:
        positions = np.asarray(positions, np.intp)
    out = np.empty((len(view.columns) if combinations is None else combinations.shape[1], len(positions)))
    if out.size:
        _form(view).residuals(view, positions, combinations, out)
    return out


def cross_products(view: RowView) -> np.ndarray:
    """Return the sum of w v v'. Its last row holds the columns' weighted sums, and then the total weight."""
    return _symmetric(_form(view).cross_products(view, diagonal=False))


def sums_of_squares(view: RowView) -> np.ndarray:
    """Return each column's weighted sum of squares, without its products with the others."""
    return _form(view).cross_products(view, diagonal=True)[0, :-1]


def level_sums(
    view: RowView,
    codes: np.ndarray,
    levels: int,
    *,
    values: np.ndarray | None = None,
    combinations: np.ndarray | None = None,
    squared: bool = False,
    grid: np.ndarray | None = None,
) -> np.ndarray:
    """Return the sums of w v over the rows of each level, as (levels, columns + 1).

    Args:
        values: A further factor on each row's weight, such as the variable of a varying slope.
        combinations: A matrix R of shape (columns + 1, count). The sums are then those of w (v @ R)' v, of shape
            (levels, count, columns + 1). With a fit's residual as R, they give each cluster's score.
        squared: Sum w (v @ R)^2 in their place, as (levels, count).
        grid: A power of two for each entry of v. Multiples of it are summed apart from what they leave, and so
            without rounding (Rump, Ogita and Oishi 2008).
    """
    size = len(view.columns) + 1
    if combinations is None:
        shape: tuple[int, ...] = (size,) if grid is None else (2, size)
    else:
        shape = (combinations.shape[1],) if squared else (combinations.shape[1], size)
    table = _level_table(levels, int(np.prod(shape)))
    if table.shape[1]:
        _form(view).level_sums(view, codes, values, combinations, squared, grid, table)
    sums = table.reshape(levels, *shape)
    return sums if grid is None else sums.sum(axis=1)


def effect_sums(
    view: RowView, effects: Sequence[tuple[np.ndarray, int, np.ndarray | None]]
) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the `level_sums` for each (codes, levels, values), and the `sums_of_squares`, in fewer passes."""
    size = len(view.columns) + 1
    targets = [FittedEffect(codes, _level_table(levels, size), values) for codes, levels, values in effects]
    squares = _form(view).effect_sums(view, targets)
    return [target.table for target in targets], squares


def moment_table(levels: int, columns: int, *, within: bool) -> np.ndarray:
    """Return an empty table for `level_moments`, with or without room for the within products."""
    return _level_table(levels, (columns + 1) * (columns + 2) // 2 if within else columns + 1)


def level_moments(view: RowView, codes: np.ndarray, table: np.ndarray) -> None:
    """Merge the view's rows into a table of moments, in place.

    A level's row holds its weight, its mean, and the upper triangle of its cross-products about that mean. A column
    that is constant in a level has that very value as its mean, and products of exactly zero.
    """
    _form(view).level_moments(view, codes, table)


def level_means(
    view: RowView, codes: np.ndarray, levels: int, *, are_sorted: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each level's weight and mean, and the rows' cross-products about those means. The view has no centre.

    One pass mostly finds all three. C takes two unless the codes `are_sorted`, since products that were summed by each
    thread's share of the levels would depend on the number of threads.
    """
    table = moment_table(levels, len(view.columns), within=False)
    weights = table[:, 0]
    means = table[:, 1:]
    if view.nobs and (are_sorted or not runs_in_c(view.backend)):
        within = _form(view).level_means(view, codes, table)
        if within is not None:
            return weights, means, _symmetric(within)
    else:
        level_moments(view, codes, table)
    return weights, means, cross_products(view._replace(centre=FittedEffect(codes, means)))[:-1, :-1]

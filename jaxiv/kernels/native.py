"""The passes of `rows` in C: their arguments, and their division among threads."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxiv.kernels import extension
from jaxiv.kernels.extension import add_by_level, as_codes, as_column, fixed_parts, is_small_table, slices_for_threads
from jaxiv.kernels.ids import is_sorted
from jaxiv.kernels.view import FittedEffect, RowView
from jaxiv.runtime import map_in_threads

_PASS_SAVED = 8  # how many times larger a copied table may be, if the copies save a whole pass
_PRODUCTS_PER_READ = 16  # multiplications that take as long as reading one number


def _doubles(array: np.ndarray | None) -> np.ndarray | None:
    """C takes float64 whose last axis is contiguous."""
    if array is None or (array.dtype == np.float64 and array.strides[-1] == 8 and array.flags.aligned):
        return array
    return np.array(array, np.float64, order="C")


def _effect(effect: FittedEffect) -> tuple[Any, ...]:
    return None if effect.codes is None else as_codes(effect.codes), _doubles(effect.table), _doubles(effect.values)


def _reader(view: RowView) -> tuple[Any, ...]:
    """Return the view as `open_reader` in c/tiles.h takes it."""
    effects = view.effects if view.centre is None else (*view.effects, view.centre)
    return (
        view.nobs,
        tuple(map(as_column, view.columns)),
        _doubles(view.origin),
        None if view.weights is None else as_column(view.weights),
        tuple(map(_effect, effects)),
        len(view.effects),
        None if view.basis is None else _doubles(np.pad(view.basis, [(0, 1), (0, 0)])),
    )


def _padded(size: int) -> int:
    """Return the width of a row of so many numbers in C's tiles."""
    return -(-size // 8) * 8


def _cost(view: RowView, products: int = 0) -> int:
    """Return the work on a row, in numbers read, if so many products are formed of each."""
    size = len(view.columns) + 1
    products += 0 if view.basis is None else size
    return size * (1 + len(view.effects)) + size * products // _PRODUCTS_PER_READ


def residuals(view: RowView, positions: range | np.ndarray, combinations: np.ndarray | None, out: np.ndarray) -> None:
    reader = _reader(view)
    matrix = _doubles(combinations)

    def fill(some: slice) -> None:
        chosen = positions[some]
        if isinstance(chosen, range):
            extension.C.residuals(reader, None, chosen.start, matrix, out[:, some])
        else:
            extension.C.residuals(reader, as_codes(chosen), 0, matrix, out[:, some])

    list(map_in_threads(fill, slices_for_threads(len(positions), _cost(view, len(out)))))


def cross_products(view: RowView, *, diagonal: bool) -> np.ndarray:
    reader = _reader(view)
    size = len(view.columns) + 1
    width = _padded(size)
    height = 1 if diagonal else size

    def products(rows: slice) -> np.ndarray:
        upper = np.zeros((1 if diagonal else width, width))
        extension.C.cross_products(reader, rows.start, rows.stop, diagonal, upper, ())
        return upper[:height, :size]

    parts = fixed_parts(view.nobs, _cost(view, height), 4 * height)
    return sum(map_in_threads(products, parts), np.zeros((height, size)))


def level_sums(
    view: RowView,
    codes: np.ndarray,
    values: np.ndarray | None,
    combinations: np.ndarray | None,
    squared: bool,
    grid: np.ndarray | None,
    table: np.ndarray,
) -> None:
    codes = _row_codes(view, codes)
    terms = _reader(view), codes, _doubles(values), _doubles(combinations), squared, _doubles(grid)

    def add(target: np.ndarray, rows: slice, first: int, last: int) -> None:
        extension.C.level_sums(*terms, target, rows.start, rows.stop, first, last)

    add_by_level(add, codes, table, _cost(view) + table.shape[1] // 4)


def _cut_between_levels(parts: list[slice], codes: np.ndarray) -> list[slice]:
    """Move the start of each part back to the first row of its level. The codes are sorted."""
    first_levels = codes[[part.start for part in parts]]
    edges = np.unique(np.searchsorted(codes, first_levels)).tolist()
    return list(map(slice, edges, [*edges[1:], len(codes)]))


def effect_sums(view: RowView, targets: Sequence[FittedEffect]) -> np.ndarray:
    """One pass fills every table that its threads need not share, and any other takes a pass of its own.

    Each part of the rows has its own copy of a small table. A large one is filled in place if its codes are sorted,
    since the parts can then be cut between its levels.
    """
    reader = _reader(view)
    columns = len(view.columns)
    cost = _cost(view) + (columns + 1) * len(targets) // 4
    parts = fixed_parts(view.nobs, cost, 1)
    small = []
    in_place: list[FittedEffect] = []
    for target in targets:
        codes = _row_codes(view, target.codes)
        if len(parts) < 2 or (in_place and target.codes is in_place[0].codes):
            in_place.append(target)
        elif is_small_table(target.table, view.nobs * cost // len(parts)):
            small.append(target)
        elif not in_place and is_sorted(codes):
            in_place.append(target)
            parts = _cut_between_levels(parts, codes)
        elif is_small_table(target.table, _PASS_SAVED * view.nobs * cost // len(parts)):
            small.append(target)
        else:
            level_sums(view, codes, target.values, None, False, None, target.table)
    shared = tuple(map(_effect, in_place))
    copied = tuple(map(_effect, small))

    def of_part(rows: slice) -> list[np.ndarray]:
        squares = np.zeros((1, _padded(columns + 1)))
        own = tuple((codes, np.zeros(table.shape), values) for codes, table, values in copied)
        extension.C.cross_products(reader, rows.start, rows.stop, True, squares, shared + own)
        return [squares[0, :columns], *(table for _, table, _ in own)]

    totals = [np.zeros(columns), *(target.table for target in small)]
    for sums in map_in_threads(of_part, parts):
        for total, part in zip(totals, sums, strict=True):
            total += part
    return totals[0]


def level_moments(view: RowView, codes: np.ndarray, table: np.ndarray) -> None:
    codes = _row_codes(view, codes)
    reader = _reader(view)
    columns = len(view.columns)

    def add(target: np.ndarray, rows: slice, first: int, last: int) -> None:
        extension.C.level_moments(reader, codes, target, None, rows.start, rows.stop, first, last)

    def merge(target: np.ndarray, part: np.ndarray) -> None:
        """Merge each level's mean as a row that has the level's weight, and add its own within products."""
        levels = len(part)
        means = _reader(RowView(list(part[:, 1 : columns + 1].T), np.zeros(columns), part[:, 0], "c"))
        extension.C.level_moments(means, np.arange(levels, dtype=np.int32), target, None, 0, levels, 0, levels)
        target[:, columns + 1 :] += part[:, columns + 1 :]

    add_by_level(add, codes, table, _cost(view) + table.shape[1] // 4, merge)


def level_means(view: RowView, codes: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Fill the table's weights and means, and return the upper triangle of the within products. Codes are sorted."""
    codes = _row_codes(view, codes)
    reader = _reader(view)
    columns = len(view.columns)
    width = _padded(columns + 1)

    def products(rows: slice) -> np.ndarray:
        upper = np.zeros((width, width))
        extension.C.level_moments(reader, codes, table, upper, rows.start, rows.stop, 0, len(table))
        return upper[:columns, :columns]

    parts = _cut_between_levels(fixed_parts(view.nobs, _cost(view, columns), 4 * columns), codes)
    return sum(map_in_threads(products, parts), np.zeros((columns, columns)))


def _row_codes(view: RowView, codes: np.ndarray | None) -> np.ndarray:
    if codes is None or len(codes) != view.nobs:
        raise ValueError("An array has the wrong length.")
    return as_codes(codes)

"""Estimating the effects from the sums in the effect cells.

The large effects are constant in a cell, so their normal equations are those of the cells' weighted means. The small
effects' dummies T follow by Frisch and Waugh (1933): what the large effects leave of T is its variation within the
cells, which the sums give, and the residuals of its means. V is the model's columns less their origin.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxiv.core.absorption.effects import ROUNDING
from jaxiv.data.formula.expansion import Cells
from jaxiv.data.model.arrays import Grouping
from jaxiv.data.model.level_counts import ids_of
from jaxiv.data.model.numbering import Combinations
from jaxiv.data.model.rows import UsedRows
from jaxiv.data.table import ChangedDataError
from jaxiv.execution.effects.absorption import solve_effects
from jaxiv.execution.effects.absorption.inverse import generalized_inverse
from jaxiv.execution.progress import progress_bar
from jaxiv.execution.scale import Scale
from jaxiv.kernels import FittedEffect
from jaxiv.kernels.extension import slices
from jaxiv.pipeline.sample_plans import ABSORPTION_ERROR
from jaxiv.pipeline.streaming.batches import BatchRecipe
from jaxiv.pipeline.streaming.effect_cells import EffectCellSums, dummy_ranges

_MEANS_AT_ONCE = 1 << 25  # of the dummies' means in the cells, that are solved for at a time
_FEWEST_COLUMNS = 4  # that are solved for at a time
_CELLS_IN_CACHE = 1 << 14  # whose residuals are formed at a time
_CANCELLED = 1e-4  # below this share of a sum of squares, a difference of two solutions has lost two digits
_EXACT_ERROR = ROUNDING * float(np.finfo(np.float64).eps)  # what absorbing one effect may leave of a column, relatively


class EffectEstimates(NamedTuple):
    """What the effects explain of each column, by the labels of their levels."""

    levels: list[Combinations]
    tables: list[np.ndarray]  # (levels, columns)

    def in_rows(self, rows: UsedRows) -> tuple[FittedEffect, ...]:
        """Return the effects with the codes of these rows. A level that the first pass did not meet is an error."""
        codes = [levels.find(ids_of(levels.names, rows)) for levels in self.levels]
        if any(effect_codes.min() < 0 for effect_codes in codes):
            raise ChangedDataError
        return tuple(map(FittedEffect, codes, self.tables))


class _CellEquations(NamedTuple):
    """The least squares of V on the large effects and some of the dummies."""

    sums: EffectCellSums
    codes: Sequence[np.ndarray]  # of the cells, for each large effect
    dummies: np.ndarray  # the columns of T that are fitted
    backend: str

    def solve(self) -> tuple[list[np.ndarray], np.ndarray]:
        """Return the coefficients (levels, columns) of each large effect, and those of the dummies."""
        count = len(self.dummies)
        width = self.sums.mean.shape[1]
        if not count:
            return self._fit_large(self.sums.mean.T), np.zeros((0, width))
        tables = self._fit_large_to_all()
        within, between = self._net_products(tables)
        slopes = self._dummy_coefficients(within + between[:count])
        combination = np.vstack([-slopes, np.eye(width)])  # takes [T, V] to V - T @ slopes
        tables = [table @ combination for table in tables]
        remaining = np.einsum("ac,ab,bc->c", combination, between, combination)
        cancelled = np.flatnonzero(remaining < _CANCELLED * between.diagonal()[count:])
        if len(cancelled):
            for table, refitted in zip(tables, self._fit_large_net_of(slopes, cancelled), strict=True):
                table[:, cancelled] = refitted
        return tables, slopes

    def _fit_large(self, means: np.ndarray) -> list[np.ndarray]:
        """Return each large effect's coefficients for these means, of shape (columns, cells)."""
        return solve_effects(list(means), self.codes, self.sums.weight, backend=self.backend).estimates()[0]

    def _dummy_means(self, cells: slice, dummies: slice = slice(None)) -> np.ndarray:
        """Return the means of T as (dummies, cells)."""
        sums = self.sums.dummy_sums[cells].take(self.dummies[dummies], axis=1)
        return np.divide(sums.T, self.sums.weight[cells], order="C")

    def _fit_large_to_all(self) -> list[np.ndarray]:
        """Return each large effect's coefficients for the columns of [T, V]."""
        count = len(self.dummies)
        total = count + self.sums.mean.shape[1]
        tables = [np.empty((int(codes.max()) + 1, total)) for codes in self.codes]
        step = max(_MEANS_AT_ONCE // len(self.sums.weight), _FEWEST_COLUMNS)
        with progress_bar(total, unit="columns") as advance:

            def fill(columns: slice, means: np.ndarray) -> None:
                for table, coefficients in zip(tables, self._fit_large(means), strict=True):
                    table[:, columns] = coefficients
                advance(len(means))

            for dummies in slices(count, step):
                fill(dummies, self._dummy_means(slice(None), dummies))
            fill(slice(count, total), self.sums.mean.T)
        return tables

    def _net_products(self, tables: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Return the products of [T, V] net of the large effects: within the cells (T's rows only), and between."""
        sums = self.sums
        within = np.hstack([sums.dummy_products[np.ix_(self.dummies, self.dummies)], sums.level_sums[self.dummies]])
        between = np.zeros((within.shape[1], within.shape[1]))
        for cells in slices(len(sums.weight), _CELLS_IN_CACHE):
            means = np.hstack([self._dummy_means(cells).T, sums.mean[cells]])
            weight = sums.weight[cells, None]
            within -= (means[:, : len(self.dummies)] * weight).T @ means
            for codes, table in zip(self.codes, tables, strict=True):
                means -= table.take(codes[cells], axis=0)
            between += (means * weight).T @ means
        return within, between

    def _dummy_coefficients(self, net: np.ndarray) -> np.ndarray:
        """Solve T'M[T, V] by a generalised inverse, since dummies may repeat other effects."""
        count = len(self.dummies)
        weights = self.sums.dummy_products.diagonal()[self.dummies]
        return generalized_inverse(net[:, :count], weights, by_eigenvalues=True).matrix @ net[:, count:]

    def _fit_large_net_of(self, slopes: np.ndarray, columns: np.ndarray) -> list[np.ndarray]:
        """Return each large effect's coefficients for these columns of V - T @ slopes."""
        parts = [
            self.sums.mean[cells, columns].T - slopes[:, columns].T @ self._dummy_means(cells)
            for cells in slices(len(self.sums.weight), _CELLS_IN_CACHE)
        ]
        return self._fit_large(np.hstack(parts))


def _numbered_levels(cells: Cells, effect: Grouping) -> Combinations:
    levels = Combinations(cells)
    levels.add([effect.labels.get_level_values(at) for at in range(len(cells))])
    return levels


def estimate_effects(recipe: BatchRecipe, sums: EffectCellSums, absorbed: Mapping[Cells, Grouping]) -> EffectEstimates:
    """Return the estimates of the `absorbed` effects, whose first rows are the cells."""
    ranges = dummy_ranges(recipe.coding.level_counts.few_levels())
    count = len(sums.weight)
    large = [cells for cells in absorbed if cells not in ranges]
    small = [cells for cells in absorbed if cells in ranges]
    # Each small effect leaves out its first level. Without a large effect, a constant makes up for that.
    dummies = np.array([dummy for cells in small for dummy in ranges[cells][1:]], np.intp)
    codes = [absorbed[cells].codes[:count] for cells in large] or [np.zeros(count, np.int32)]
    tables, slopes = _CellEquations(sums, codes, dummies, recipe.backend).solve()
    constant = 0 if large else tables.pop()
    by_dummy = np.zeros_like(sums.level_sums)
    by_dummy[dummies] = slopes
    tables += [by_dummy[ranges[cells]] for cells in small]
    tables[-1] += constant
    return EffectEstimates([_numbered_levels(cells, absorbed[cells]) for cells in large + small], tables)


def residual_scale(recipe: BatchRecipe, sums: EffectCellSums, squares: np.ndarray, absorbed: Sequence[Cells]) -> Scale:
    """Return the scale of the effects' residuals, which carry the rounding of the columns and of the solution."""
    origin, precision, _, _ = recipe.scale
    total = sums.weight.sum()
    variance = np.maximum(squares / total - (sums.weight @ sums.mean / total) ** 2, 0)
    error = np.maximum(precision, _EXACT_ERROR) ** 2 * (variance + origin**2)
    if len(absorbed) > 1 or absorbed[0] in recipe.coding.level_counts.few_levels():
        error += ABSORPTION_ERROR**2 * variance
    return Scale(np.zeros(len(variance)), precision, error, variance)

"""Regressions of a model's rows on its controls, and on its instruments too, with the hat matrices of both."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import qr

from jaxiv.data.model.arrays import Grouping, ModelData
from jaxiv.execution.effects.absorption import SolvedEffects, solve_effects
from jaxiv.execution.effects.absorption.design import Slopes
from jaxiv.execution.effects.leverage.cluster_blocks import ClusteredHat
from jaxiv.execution.effects.leverage.hat_matrix import effect_hat
from jaxiv.execution.partition import Partition, each_row, partition
from jaxiv.execution.scale import measure
from jaxiv.pipeline.rows import take_rows
from jaxiv.pipeline.sample_plans import constant_effect, fewest_effects

_ABSORPTION_ERROR = 1e-10  # relative to a column's spread


def _slopes_of(model: ModelData) -> Slopes:
    return [(slope.grouping.codes, slope.values) for slope in model.slopes]


@dataclass(frozen=True, eq=False)
class SortedRows:
    """A model's rows in the order of their clusters. Under two-way clustering they stay as they are."""

    model: ModelData
    clusters: Partition
    order: np.ndarray | None  # where these rows were

    @cached_property
    def roots(self) -> np.ndarray | None:
        weights = self.model.weights
        return None if weights is None else np.sqrt(np.asarray(weights, np.float64) / weights.max())

    def scaled(self, values: np.ndarray) -> np.ndarray:
        return values if self.roots is None else values * self.roots

    def unscaled(self, values: np.ndarray) -> np.ndarray:
        return values if self.roots is None else values / self.roots

    def as_given(self, column: np.ndarray) -> np.ndarray:
        """Return a scaled column unscaled, and in the order of the model as it was given."""
        if self.order is None:
            return self.unscaled(column)
        restored = np.empty_like(column)
        restored[self.order] = self.unscaled(column)
        return restored


def sort_rows(model: ModelData) -> SortedRows:
    if len(model.clusters) != 1:
        return SortedRows(model, each_row(model.nobs), None)
    clusters = partition(model.clusters[0].codes)
    if clusters.rows is None:
        return SortedRows(model, clusters, None)
    order = clusters.rows.astype(np.intp)
    in_order = take_rows(model, order)
    return SortedRows(in_order, Partition(in_order.clusters[0].codes, clusters.count), order)


def _orthonormal(columns: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Return a basis for the combinations of these (columns, rows) that are larger than their errors."""
    columns = columns / np.where(error > 0, error, np.inf)[:, None]
    if len(columns) < 2:
        lengths = np.sqrt(np.einsum("cr,cr->c", columns, columns))
        return columns[lengths > 1] / lengths[lengths > 1, None]
    basis, triangle = qr(columns.T, overwrite_a=True, mode="economic", check_finite=False)
    rotation, sizes, _ = np.linalg.svd(triangle, full_matrices=False)
    return basis.T if (sizes > 1).all() else rotation[:, sizes > 1].T @ basis.T


@dataclass(frozen=True, eq=False)
class RowRegression:
    """The outcome and the treatments regressed on effects and columns, all scaled by the roots of the weights."""

    rows: SortedRows
    effects: list[Grouping]
    basis: np.ndarray  # (columns, rows): orthonormal, for what the effects leave of the columns
    residuals: np.ndarray  # (1 + treatments, rows)

    @cached_property
    def hat(self) -> ClusteredHat:
        """The hat matrix, which may raise `TooManyLevels`."""
        model = self.rows.model
        hat = effect_hat([effect.codes for effect in self.effects], model.weights, _slopes_of(model))
        return ClusteredHat(hat, self.basis, self.rows.clusters)

    def residuals_of(self, scaled: np.ndarray) -> np.ndarray:
        """Return what the same regression leaves of another column."""
        columns = [self.rows.unscaled(scaled)]
        (left,) = self.rows.scaled(_solve(self.rows.model, self.effects, columns).residuals(columns))
        return left - (self.basis @ left) @ self.basis


def _solve(model: ModelData, effects: list[Grouping], columns: Sequence[np.ndarray]) -> SolvedEffects:
    return solve_effects(columns, [effect.codes for effect in effects], model.weights, slopes=_slopes_of(model))


def _regress(
    rows: SortedRows, effects: list[Grouping], columns: Sequence[np.ndarray], share: np.ndarray
) -> RowRegression:
    """Regress the leading columns on the effects and on the others, `share` of each of which may be error."""
    model = rows.model
    count = len(columns) - len(share)
    solved = _solve(model, effects, columns)
    left = rows.scaled(solved.residuals(columns))
    spread = np.sqrt(solved.variance[count:])
    origin = abs(solved.origin[count:])
    weight = model.nobs if rows.roots is None else rows.roots @ rows.roots
    basis = _orthonormal(left[count:], np.sqrt(weight) * (_ABSORPTION_ERROR * spread + share * (spread + origin)))
    return RowRegression(rows, effects, basis, left[:count] - (left[:count] @ basis.T) @ basis)


def regress_rows(
    rows: SortedRows, covariates: Sequence[np.ndarray], instruments: Sequence[np.ndarray], *, within: bool
) -> tuple[RowRegression, RowRegression]:
    """Regress on these covariates and the model's effects; and on these instruments and any instrument factor too."""
    model = rows.model
    effects = fewest_effects(model, within=within) or [constant_effect(model.nobs)]

    def precision(columns: Sequence[np.ndarray]) -> np.ndarray:
        return 2 * measure(columns).precision if len(columns) else np.zeros(0)

    variables = model.columns[: 1 + len(model.terms.treatments)]
    short = _regress(rows, effects, [*variables, *covariates], precision(covariates))
    # Starting from the first regression keeps its span inside the second's, whatever is dropped.
    columns = [*rows.unscaled(short.residuals), *rows.unscaled(short.basis), *instruments]
    share = np.concatenate([np.full(len(short.basis), 1e-7), precision(instruments)])
    if model.instrument_factor is not None:
        effects = fewest_effects(model, model.instrument_factor, within=within)
    return short, _regress(rows, effects, columns, share)

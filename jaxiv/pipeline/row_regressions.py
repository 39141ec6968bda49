"""Regressions of a model's rows on its controls, and on its instruments too, with the hat matrices of both."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.linalg import qr

from jaxiv.data.model.arrays import Grouping, ModelData
from jaxiv.data.model.grouping import is_nested
from jaxiv.execution.checksums import Checksums
from jaxiv.execution.effects.absorption import solve_effects
from jaxiv.execution.effects.absorption.design import Slopes
from jaxiv.execution.effects.leverage.cluster_blocks import ClusteredHat
from jaxiv.execution.effects.leverage.hat_matrix import effect_hat
from jaxiv.execution.partition import Partition, each_row, partition
from jaxiv.execution.scale import measure

_ABSORPTION_ERROR = 1e-10  # relative to a column's spread


def slopes_of(model: ModelData) -> Slopes:
    return [(slope.grouping.codes, slope.values) for slope in model.slopes]


def take_rows(model: ModelData, rows: np.ndarray) -> ModelData:
    """These rows in this order, less the levels that have none. Groupings that were one object stay so."""
    made: dict[int, Grouping] = {}

    def regroup(grouping: Grouping) -> Grouping:
        if id(grouping) not in made:
            codes = grouping.codes.take(rows)
            labels = grouping.labels
            if len(rows) < len(grouping.codes):
                present = np.bincount(codes, minlength=grouping.size) > 0
                codes = (np.cumsum(present, dtype=np.int32) - 1)[codes]
                labels = labels[present]
            made[id(grouping)] = replace(grouping, codes=codes, labels=labels)
        return made[id(grouping)]

    return replace(
        model,
        columns=tuple(column[rows] for column in model.columns),
        weights=None if model.weights is None else model.weights[rows],
        clusters=tuple(map(regroup, model.clusters)),
        effects=tuple(map(regroup, model.effects)),
        slopes=tuple(replace(it, grouping=regroup(it.grouping), values=it.values[rows]) for it in model.slopes),
        instrument_factor=model.instrument_factor and regroup(model.instrument_factor),
        positions=rows if model.positions is None else model.positions[rows],
        checksums=Checksums(),
    )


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
        """A scaled column, unscaled and in the first order."""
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


def _fewest(effects: Sequence[Grouping]) -> list[Grouping]:
    needed: list[Grouping] = []
    for effect in sorted(effects, key=lambda it: -it.size):
        if not any(is_nested(finer, effect) for finer in needed):
            needed.append(effect)
    return needed


def _orthonormal(columns: np.ndarray, error: np.ndarray) -> np.ndarray:
    """A basis for the combinations of these (columns, rows) that are larger than their errors."""
    columns = columns / np.where(error > 0, error, np.inf)[:, None]
    if len(columns) < 2:
        lengths = np.sqrt(np.einsum("cr,cr->c", columns, columns))
        return columns[lengths > 1] / lengths[lengths > 1, None]
    basis, triangle = qr(columns.T, overwrite_a=True, mode="economic", check_finite=False)
    rotation, sizes, _ = np.linalg.svd(triangle, full_matrices=False)
    return basis.T if (sizes > 1).all() else rotation[:, sizes > 1].T @ basis.T


@dataclass(frozen=True, eq=False)
class RowRegression:
    """Of the outcome and the treatments on effects and columns. All is scaled by the roots of the weights."""

    rows: SortedRows
    effects: list[Grouping]
    basis: np.ndarray  # (columns, rows): orthonormal, for what the effects leave of the columns
    residuals: np.ndarray  # (1 + treatments, rows)

    @cached_property
    def hat(self) -> ClusteredHat:
        """It may raise `TooManyLevels`."""
        model = self.rows.model
        hat = effect_hat([effect.codes for effect in self.effects], model.weights, slopes_of(model))
        return ClusteredHat(hat, self.basis, self.rows.clusters)


def _regress(
    rows: SortedRows, effects: Sequence[Grouping], columns: Sequence[np.ndarray], share: np.ndarray
) -> RowRegression:
    """Of the leading columns on the others, for each of which `share` of its size may be error."""
    model = rows.model
    effects = _fewest(effects)
    count = len(columns) - len(share)
    solved = solve_effects(columns, [it.codes for it in effects], model.weights, slopes=slopes_of(model))
    left = rows.scaled(solved.residuals(columns))
    spread = np.sqrt(solved.variance[count:])
    origin = abs(solved.origin[count:])
    weight = model.nobs if rows.roots is None else rows.roots @ rows.roots
    basis = _orthonormal(left[count:], np.sqrt(weight) * (_ABSORPTION_ERROR * spread + share * (spread + origin)))
    return RowRegression(rows, effects, basis, left[:count] - (left[:count] @ basis.T) @ basis)


def regress_rows(
    rows: SortedRows, covariates: Sequence[np.ndarray], instruments: Sequence[np.ndarray], *, within: bool
) -> tuple[RowRegression, RowRegression]:
    """On these covariates and the model's effects; and on these instruments and its instrument factor as well."""
    model = rows.model
    effects = [*model.clusters[:within], *model.effects]
    effects = effects or [Grouping("", np.zeros(model.nobs, np.int32), pd.RangeIndex(1))]

    def precision(columns: Sequence[np.ndarray]) -> np.ndarray:
        return 2 * measure(columns).precision if len(columns) else np.zeros(0)

    variables = model.columns[: 1 + len(model.terms.treatments)]
    short = _regress(rows, effects, [*variables, *covariates], precision(covariates))
    # Starting from the first regression keeps its span inside the second's, whatever is dropped.
    columns = [*rows.unscaled(short.residuals), *rows.unscaled(short.basis), *instruments]
    share = np.concatenate([np.full(len(short.basis), 1e-7), precision(instruments)])
    factor = [] if model.instrument_factor is None else [model.instrument_factor]
    return short, _regress(rows, [*short.effects, *factor], columns, share)

"""Streaming a model whose effects cross the clusters, at any number of levels.

The first pass sums the columns in each effect cell, from which the effects are solved. The second subtracts their
estimates from each batch, and reduces what is left to the clusters' moments.

An effect cell is a combination of the levels of the large effects that occurs, such as a worker at a firm. An effect of
few levels, such as the year, would make a cell of nearly every row. So it is summed apart: each cell holds its weight
in each of those levels.

The large effects are constant in a cell, so their normal equations are those of the cells' weighted means. The dummies
T of the effects with few levels follow by Frisch and Waugh: what the large effects leave of T is its variation within
the cells, which the sums give, and the residuals of its means.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxiv import kernels
from jaxiv.core.absorption.effects import ROUNDING
from jaxiv.core.clusters.moments import Moments
from jaxiv.data.formula.expansion import Cells
from jaxiv.data.model.arrays import Grouping, ModelData
from jaxiv.data.model.grouping import interact
from jaxiv.data.model.level_counts import codes_among, few_clusters_warning, ids_of
from jaxiv.data.model.numbering import Combinations
from jaxiv.data.model.spec import ModelSpec
from jaxiv.data.sources.streams import Batch, Stream
from jaxiv.data.table import ChangedDataError
from jaxiv.execution.backends import choose_backend
from jaxiv.execution.effects.absorption import solve_effects
from jaxiv.execution.merging import MergedMoments, make_room, pool
from jaxiv.execution.progress import progress_bar
from jaxiv.execution.samples import Rebasing, TableSample, from_moments
from jaxiv.execution.scale import SINGLE_PRECISION, Scale
from jaxiv.kernels import FittedEffect, RowView
from jaxiv.pipeline import effects
from jaxiv.pipeline.request import Request
from jaxiv.pipeline.streaming.batches import (
    BatchColumns,
    BatchRecipe,
    BatchStats,
    CellAccumulator,
    NoRoom,
    Reduced,
    read_batch,
    take_pass,
)
from jaxiv.pipeline.streaming.one_pass import (
    StreamedOutcome,
    columns_in,
    group_cells,
    procedures_of,
    stand_in,
    streamed_context,
)
from jaxiv.pipeline.streaming.streamed_rows import StreamedEffect, StreamedRows, require_same_squares

# of the dummies' means that are solved for at a time
_VALUES = 1 << 25
_FEWEST_COLUMNS = 4
_SOLVE_PIECE = 1 << 14  # cells whose residuals are formed in cache
_COLLINEAR = 1e-12  # the share of the dummies' weight that rounding may leave where they repeat other effects
_CANCELLED = 1e-4  # below this share of a sum of squares, a difference of two solutions has lost two digits

# what solving may leave of a column, relatively
_EXACT = ROUNDING * float(np.finfo(np.float64).eps)
_ITERATED = 1e-8
_PIECE = 1 << 13  # rows whose residuals are formed in cache


class EffectCellSums(NamedTuple):
    """V is the columns less their origin, and all sums are weighted."""

    weight: np.ndarray  # (cells,)
    mean: np.ndarray  # (cells, columns)
    squares: np.ndarray  # of each column over all rows
    apart: np.ndarray  # (cells, dummies): the sums of T
    crossed: np.ndarray  # T'T
    by_level: np.ndarray  # T'V

    def variance(self) -> np.ndarray:
        total = self.weight.sum()
        return np.maximum(self.squares / total - (self.weight @ self.mean / total) ** 2, 0)


def _estimates(columns: np.ndarray, codes: Sequence[np.ndarray], weight: np.ndarray, backend: str) -> list[np.ndarray]:
    return solve_effects(list(columns), codes, weight, backend=backend).estimates()[0]


def _dummy_means(sums: EffectCellSums, effect_cells: slice, dummies: np.ndarray) -> np.ndarray:
    """(dummies, cells)"""
    return np.divide(sums.apart[effect_cells].take(dummies, axis=1).T, sums.weight[effect_cells], order="C")


def _pieces(sums: EffectCellSums) -> list[slice]:
    return [slice(start, start + _SOLVE_PIECE) for start in range(0, len(sums.weight), _SOLVE_PIECE)]


def _net_products(
    sums: EffectCellSums, dummies: np.ndarray, codes: Sequence[np.ndarray], tables: Sequence[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The cross-products of [T, V] net of the large effects: within the cells (T's rows only), and between them."""
    within = np.hstack([sums.crossed[np.ix_(dummies, dummies)], sums.by_level[dummies]])
    between = 0
    for piece in _pieces(sums):
        means = np.hstack([_dummy_means(sums, piece, dummies).T, sums.mean[piece]])
        weight = sums.weight[piece, None]
        within -= (means[:, : len(dummies)] * weight).T @ means
        for level, table in zip(codes, tables, strict=True):
            means -= table.take(level[piece], axis=0)
        between += (means * weight).T @ means
    return within, np.asarray(between)


def solve_effect_cells(
    sums: EffectCellSums, codes: Sequence[np.ndarray], dummies: np.ndarray, *, backend: str
) -> tuple[list[np.ndarray], np.ndarray]:
    """The coefficients (levels, columns) of each effect with these codes of the cells, and those of these dummies."""
    count = len(dummies)
    width = sums.mean.shape[1]
    if not count:
        return _estimates(sums.mean.T, codes, sums.weight, backend), np.zeros((0, width))
    tables = [np.empty((int(level.max()) + 1, count + width)) for level in codes]

    def solve(columns: np.ndarray, at: slice) -> None:
        for table, found in zip(tables, _estimates(columns, codes, sums.weight, backend), strict=True):
            table[:, at] = found
        advance(len(columns))

    step = max(_VALUES // len(sums.weight), _FEWEST_COLUMNS)
    with progress_bar(count + width, unit="columns") as advance:
        for start in range(0, count, step):
            at = slice(start, min(start + step, count))
            solve(_dummy_means(sums, slice(None), dummies[at]), at)
        solve(sums.mean.T, slice(count, None))
    within, between = _net_products(sums, dummies, codes, tables)
    net = within + between[:count]
    unit = np.sqrt(sums.crossed.diagonal()[dummies])[:, None]
    values, vectors = np.linalg.eigh(net[:, :count] / unit / unit.T)
    root = vectors[:, values > _COLLINEAR] / np.sqrt(values[values > _COLLINEAR]) / unit
    slopes = root @ (root.T @ net[:, count:])
    combination = np.vstack([-slopes, np.eye(width)])
    tables = [table @ combination for table in tables]
    left = np.einsum("ac,ab,bc->c", combination, between, combination)
    if len(again := np.flatnonzero(left < _CANCELLED * between.diagonal()[count:])):
        parts = [sums.mean[it, again].T - slopes[:, again].T @ _dummy_means(sums, it, dummies) for it in _pieces(sums)]
        for table, found in zip(tables, _estimates(np.hstack(parts), codes, sums.weight, backend), strict=True):
            table[:, again] = found
    return tables, slopes


class EffectCells(NamedTuple):
    """The cells, and some actual rows that show which groupings are nested in which.

    Those are one row of each cell and then the `witnesses`: a row of each combination of the few levels, and one in
    which a cell has a second level of an effect, if any has.
    """

    ids: tuple[Grouping, ...]  # each id column of the large groupings, with the cells as its rows
    sums: EffectCellSums | None  # None if no row was used
    few: np.ndarray  # (cells, few-level groupings): the levels of each cell's row
    witnesses: np.ndarray  # (rows, 1 + few-level groupings): the cell and the levels
    batch_stats: BatchStats


class EffectCellAccumulator:
    def __init__(self, recipe: BatchRecipe, ids: Sequence[str], few: Mapping[Cells, pd.Index]) -> None:
        self._recipe = recipe
        self._levels = few
        self._effect_cells = Combinations(ids)
        self._count = 0
        self._batch_stats = BatchStats()
        self._starts = np.cumsum([0, *map(len, few.values())])
        width = recipe.layout.columns
        levels = int(self._starts[-1])
        self._means = MergedMoments(width, pairs=False)
        self._squares = np.zeros(width)
        self._apart = np.zeros((0, levels), np.uint8 if recipe.coding.spec.weights is None else np.float64)
        self._crossed = np.zeros((levels, levels))
        self._by_level = np.zeros((levels, width))
        self._few = np.zeros((0, len(few)), np.uint8)
        self._witnesses = np.zeros((0, 1 + len(few)), np.int32)

    def _number(self, ids: Sequence[object], few: np.ndarray) -> np.ndarray:
        """The cell of each row. A new one takes the levels of one of its rows."""
        known = self._count
        places = self._effect_cells.add(ids) if ids else np.zeros(len(few), np.int32)  # type: ignore[arg-type]
        self._count = self._effect_cells.size if ids else 1
        if self._count * (len(self._squares) + 1 + len(ids) + self._apart[:1].nbytes / 8) > self._recipe.room:
            raise NoRoom("the effects' levels come in so many combinations that they would take more memory than rows")
        make_room(self._apart, self._count)
        make_room(self._few, self._count)
        fresh = np.flatnonzero(places >= known)
        row = np.empty(self._count - known, np.intp)
        row[places[fresh] - known] = fresh
        self._few[known : self._count] = few[row]
        return places

    def _witness(self, places: np.ndarray, few: np.ndarray) -> None:
        if not self._levels:
            return
        places = np.concatenate([self._witnesses[:, 0], places])
        few = np.concatenate([self._witnesses[:, 1:].astype(np.uint8), few])
        kinds = 2 * few + (few != self._few.take(places, axis=0))
        new = ~pd.DataFrame(kinds).duplicated().to_numpy()
        self._witnesses = np.column_stack([places[new], few[new]])

    def _widen_counts(self, places: np.ndarray) -> None:
        if self._apart.dtype.kind == "u":  # counts, of which none exceeds its cell's
            most = int(self._means.weight[places].max())
            self._apart = self._apart.astype(np.promote_types(self._apart.dtype, np.min_scalar_type(most)), copy=False)

    def add(self, batch: Batch) -> None:
        found, batch_stats = read_batch(self._recipe, batch)
        self._batch_stats = self._batch_stats.and_(batch_stats)
        if found is None:
            return
        rows = found.rows
        weights = found.weights
        total = int(self._starts[-1])
        few = np.empty((len(rows), len(self._levels)), np.uint8)
        for at, (cells, levels) in enumerate(self._levels.items()):
            few[:, at] = codes_among(levels, cells, rows)
        places = self._number(ids_of(self._effect_cells.names, rows), few)
        self._witness(places, few)
        view = RowView(found.columns, self._recipe.scale.origin, weights, self._recipe.backend)
        self._squares += kernels.cross_products(view, apart=len(found.columns)).diagonal()[:-1]
        self._means.add_rows(places, view)
        self._widen_counts(places)
        dummies = [codes + start for codes, start in zip(few.T, self._starts[:-1], strict=True)]
        for dummy in dummies:
            entries = places.astype(np.int64) * total + dummy
            np.add.at(self._apart.reshape(-1), entries, self._apart.dtype.type(1) if weights is None else weights)
            self._by_level += kernels.level_sums(view, dummy, total)[:, :-1]
        for first, second in itertools.product(dummies, repeat=2):
            self._crossed += np.bincount(first * total + second, weights, total * total).reshape(total, total)

    def merge(self, part: EffectCells) -> None:
        self._batch_stats = self._batch_stats.and_(part.batch_stats)
        if (sums := part.sums) is None:
            return
        places = self._number(part.ids, part.few)
        self._witness(places, part.few)
        self._witness(places[part.witnesses[:, 0]], part.witnesses[:, 1:].astype(np.uint8))
        self._means.add(places, Moments._make((sums.weight, sums.mean, np.empty((len(places), 0)))))
        self._widen_counts(places)
        self._apart[places] += sums.apart
        self._squares += sums.squares
        self._crossed += sums.crossed
        self._by_level += sums.by_level

    def result(self) -> EffectCells:
        few = self._few[: self._count]
        apart = self._apart[: self._count]
        if not self._count:
            return EffectCells((), None, few, self._witnesses, self._batch_stats)
        weight, mean, _ = map(np.asarray, self._means.moments())
        sums = EffectCellSums(weight, mean, self._squares, apart, self._crossed, self._by_level)
        return EffectCells(
            self._effect_cells.groupings() if self._effect_cells.names else (),
            sums,
            few,
            self._witnesses,
            self._batch_stats,
        )


class _Estimates(NamedTuple):
    """What the effects explain of each column, by the labels of their levels."""

    levels: list[Combinations]
    tables: list[np.ndarray]  # (levels, columns)

    def fitted(self, found: BatchColumns) -> tuple[FittedEffect, ...]:
        codes = [levels.find(ids_of(levels.names, found.rows)) for levels in self.levels]
        if any(level.min() < 0 for level in codes):
            raise ChangedDataError
        return tuple(map(FittedEffect, codes, self.tables))


class _ProcedureGroup(NamedTuple):
    """Procedures that absorb the same effects."""

    names: tuple[str, ...]
    absorbed: tuple[Grouping, ...]
    estimates: _Estimates | None
    scale: Scale


class _Solved(NamedTuple):
    """All that is kept of the first pass."""

    recipe: BatchRecipe
    model: ModelData
    procedure_groups: list[_ProcedureGroup]
    batch_stats: BatchStats
    squares: np.ndarray
    crossing: dict[str, tuple[str, ...]]  # the effects that cross the clusters, and any doubt about each

    def accumulator(
        self, procedure_group: _ProcedureGroup, basis: np.ndarray | None = None
    ) -> partial[CellAccumulator]:
        ids = columns_in(self.recipe.coding.spec.cluster_cells)
        estimates = procedure_group.estimates
        return partial(CellAccumulator, self.recipe, ids, basis, estimates and estimates.fitted)


def _effect_cell_accumulator(recipe: BatchRecipe) -> partial[EffectCellAccumulator]:
    """A single way of clustering always tells cells apart, so that they show the clusters in which a level occurs."""
    spec = recipe.coding.spec
    few = recipe.coding.level_counts.few_levels()
    large = [cells for cells in spec.cluster_cells + spec.effects if cells not in few]
    return partial(
        EffectCellAccumulator, recipe, columns_in([*large, *spec.cluster_cells * (len(spec.cluster_cells) == 1)]), few
    )


def _by_labels(cells: Cells, effect: Grouping) -> Combinations:
    levels = Combinations(cells)
    levels.add([effect.labels.get_level_values(at) for at in range(len(cells))])
    return levels


def _estimate(
    recipe: BatchRecipe, sums: EffectCellSums, absorbed: dict[Cells, Grouping], backend: str
) -> tuple[_Estimates, Scale]:
    few = recipe.coding.level_counts.few_levels()
    count = len(sums.weight)
    starts = dict(zip(few, np.cumsum([0, *map(len, few.values())]), strict=False))
    large = {cells: effect.codes[:count] for cells, effect in absorbed.items() if cells not in few}
    apart = {cells: starts[cells] + np.arange(1, len(few[cells])) for cells in absorbed if cells in few}
    dummies = np.concatenate([np.empty(0, np.intp), *apart.values()])
    tables, slopes = solve_effect_cells(
        sums, list(large.values()) or [np.zeros(count, np.int32)], dummies, backend=backend
    )
    constant = 0 if large else tables.pop()
    by_level = np.zeros((sums.apart.shape[1], sums.mean.shape[1]))
    by_level[dummies] = slopes
    tables += [by_level[starts[cells] :][: len(few[cells])] for cells in apart]
    tables[-1] += constant
    levels = [_by_labels(cells, absorbed[cells]) for cells in (*large, *apart)]
    scale = recipe.scale
    spread = sums.variance()
    error = np.maximum(scale.precision, _EXACT) ** 2 * (spread + scale.origin**2)
    error += (len(absorbed) > 1 or not large) * _ITERATED**2 * spread
    return _Estimates(levels, tables), Scale(np.zeros(len(spread)), scale.precision, error, spread)


def _warnings(recipe: BatchRecipe, effect: Grouping, cells: Cells, cluster: Grouping) -> tuple[str, ...]:
    clusters_per_level = recipe.coding.level_counts.crossing_cluster_counts().get(cells)
    if clusters_per_level is None:
        pairs = interact(effect, cluster)
        level = np.empty(pairs.size, np.int32)
        level[pairs.codes] = effect.codes
        clusters_per_level = np.bincount(level)
    return few_clusters_warning(effect.name, clusters_per_level, cluster.size)


def _solve(request: Request, recipe: BatchRecipe, effect_cells: EffectCells) -> _Solved:
    if (sums := effect_cells.sums) is None:
        raise ChangedDataError
    recipe = recipe._replace(scale=recipe.scale._replace(precision=np.asarray(effect_cells.batch_stats.precision)))
    spec = recipe.coding.spec
    extra, *levels = effect_cells.witnesses.T
    ids = [replace(it, codes=np.concatenate([it.codes, it.codes[extra]])) for it in effect_cells.ids]
    few = {
        cells: Grouping("^".join(cells), np.concatenate([own, more], dtype=np.int32), labels)
        for (cells, labels), own, more in zip(
            recipe.coding.level_counts.few_levels().items(), effect_cells.few.T, levels, strict=True
        )
    }
    model = stand_in(recipe, spec.effects, ids, few)
    cells_of = {"^".join(cells): cells for cells in spec.cluster_cells + spec.effects}
    # The labels of a cluster such as a^b are text, where batches have its parts.
    parts = dict(zip(spec.cluster_cells, stand_in(recipe, spec.cluster_cells, ids, few).effects, strict=True))
    backend = choose_backend(request.backend, sums.mean.size + sums.apart.size)
    procedure_groups = []
    for names, absorbed in effects.procedures_by_effects(model, procedures_of(request, recipe, model)):
        by_cells = {cells_of[it.name]: parts.get(cells_of[it.name], it) for it in absorbed}
        found = _estimate(recipe, sums, by_cells, backend) if absorbed else (None, recipe.scale)
        procedure_groups.append(_ProcedureGroup(names, absorbed, *found))
    used = {effect.name: effect for procedure_group in procedure_groups for effect in procedure_group.absorbed}
    crossing = effects.crossed_effects(list(used.values()), model) if len(model.clusters) == 1 else ()
    warnings = {it.name: _warnings(recipe, it, cells_of[it.name], model.clusters[0]) for it in crossing}
    return _Solved(recipe, model, procedure_groups, effect_cells.batch_stats, sums.squares, warnings)


@dataclass(frozen=True)
class _ResidualSamples:
    """The samples of procedures that absorb the same effects. New coordinates take another pass over the data."""

    stream: Stream
    solved: _Solved
    procedure_group: _ProcedureGroup
    backend: str
    waiting: list[Reduced] = field(default_factory=list)  # the second pass, which is let go once it is a sample

    def make(self, rebasing: Rebasing | None) -> TableSample:
        recipe = self.solved.recipe
        scale = self.procedure_group.scale
        if rebasing is None and self.waiting:
            cells, batch_stats = self.waiting.pop()
        else:
            accumulator = self.solved.accumulator(self.procedure_group, None if rebasing is None else rebasing.basis)
            ((cells, batch_stats),) = take_pass(self.stream, recipe.coding.spec, [accumulator])
        if cells is None or batch_stats.drops != self.solved.batch_stats.drops:
            raise ChangedDataError
        require_same_squares(np.asarray(batch_stats.squares), self.solved.squares)
        clustering, clusters = group_cells(stand_in(recipe, (), cells.ids, {}), cells)
        pooled = pool(cells.moments, clusters)
        sample = from_moments(pooled, clustering.sizes, recipe.layout, scale, rebasing, backend=self.backend)
        if rebasing is not None or not self.procedure_group.absorbed:
            return sample
        # As in memory, a column made from float32 has vanished if no more is left of it than that would round away.
        rounding = (
            SINGLE_PRECISION**2 * (scale.variance + recipe.scale.origin**2) * effects.linked_columns(recipe.terms)
        )
        vanished = sample.totals.pooled.diagonal() <= rounding * sample.totals.weight
        scale = scale._replace(error=np.maximum(scale.error, vanished * rounding))
        return replace(sample, scale=scale, rounding_ss=scale.rounding_ss(sample.totals))


def _outcome(
    request: Request,
    stream: Stream,
    solved: _Solved,
    reduced: Iterator[Reduced],
    read: Callable[[str], ModelData] | None,
) -> StreamedOutcome:
    recipe = solved.recipe
    own = [next(reduced) for _ in solved.procedure_groups]
    if (cells := own[0].cells) is None:
        raise ChangedDataError
    clustering, _ = group_cells(stand_in(recipe, (), cells.ids, {}), cells)
    context = streamed_context(request, recipe, solved.model, clustering, solved.batch_stats)
    bare = replace(solved.model, clusters=(), effects=())
    whole = None if read is None else partial(read, recipe.terms.outcomes[0])
    rows = StreamedRows(bare, tuple(solved.crossing), whole, clustering.sizes, recipe.scale.origin, solved.squares)
    sets = []
    warnings = dict[str, tuple[str, ...]]()
    for procedure_group, first in zip(solved.procedure_groups, own, strict=True):
        samples = _ResidualSamples(stream, solved, procedure_group, context.backend, [first])
        absorbed = tuple(StreamedEffect(effect, rows) for effect in procedure_group.absorbed)
        sets.append(effects.ColumnSet(procedure_group.names, recipe.layout, samples.make, absorbed))
        warnings |= dict.fromkeys(procedure_group.names, sum((solved.crossing.get(it.name, ()) for it in absorbed), ()))
    return StreamedOutcome(replace(context, rows=rows if solved.crossing else None), sets, warnings)


def stream_twice(
    request: Request,
    stream: Stream,
    spec: ModelSpec,
    recipes: Sequence[BatchRecipe],
    read: Callable[[str], ModelData] | None,
) -> list[StreamedOutcome]:
    """For each outcome's recipe. `read` gives an outcome's rows whole, if a method may ask for that later."""
    effect_cells = take_pass(stream, spec, list(map(_effect_cell_accumulator, recipes)))
    solved = [_solve(request, recipe._replace(checks=True), effect_cells.pop(0)) for recipe in recipes]
    reduced = iter(
        take_pass(
            stream,
            spec,
            [one.accumulator(procedure_group) for one in solved for procedure_group in one.procedure_groups],
        )
    )
    return [_outcome(request, stream, one, reduced, read) for one in solved]

"""What must be known of all batches before any of them can be reduced: the levels of factors and of effects."""

import functools
import itertools
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxiv.data.formula.expansion import Cells
from jaxiv.data.model.arrays import Grouping
from jaxiv.data.model.grouping import Values, group, interact, is_nested, label_order
from jaxiv.data.model.rows import UsedRows, complete_rows
from jaxiv.data.model.spec import ModelSpec
from jaxiv.data.model.terms import find_levels
from jaxiv.data.sources.streams import Batch
from jaxiv.data.table import ChangedDataError, NeedsAllRows

FEW_LEVELS = 40  # an effect with no more is streamed as dummies, or summed apart from the large ones

_ABSORBED_SHARE = 0.15  # a normal interval whose variance is short by this share covers 93%
_MANY_CLUSTERS = math.ceil(
    FEW_LEVELS / _ABSORBED_SHARE
)  # one level in so many clusters rules out `few_clusters_warning`

# For each level of an effect, up to _MANY_HOMES of the clusters in which it occurs; None if it has many levels.
ClustersPerLevel = dict[object, frozenset[object]] | None


@dataclass(frozen=True)
class LevelCounts:
    levels: Mapping[str, pd.Index]  # of each factor, as they were met
    categories: Mapping[str, pd.Index]  # the order that a categorical column declares, if all batches agree on it
    clusters_per_level: Mapping[Cells, ClustersPerLevel]  # of each effect and each way of clustering
    crossing: frozenset[Cells]  # effects of which some batch had a level in several clusters
    spellings: frozenset[tuple[str, str]] = frozenset()  # each factor of numbers in text, with each spelling

    def ordered_levels(self) -> dict[str, pd.Index]:
        """The levels in the order that they would have in memory."""
        # Such levels are the numbers unless that merges two, as with 1.1 and 1.10, which no single batch can tell.
        for name, count in Counter(name for name, _ in self.spellings).items():
            if count != len(self.levels[name]):
                raise NeedsAllRows(f"some levels of {name} are the same number, and another term reads them so")
        return {
            name: self.categories[name][self.categories[name].isin(met)]
            if name in self.categories
            else met[label_order(met)]
            for name, met in self.levels.items()
        }

    def few_levels(self) -> dict[Cells, pd.Index]:
        """The levels of each grouping that has few, in the order that they would have in memory."""
        met = {
            cells: pd.Index(list(clusters_per_level), tupleize_cols=len(cells) > 1)
            for cells, clusters_per_level in self._few().items()
        }
        return {cells: levels[label_order(levels)] for cells, levels in met.items()}

    def crossing_cluster_counts(self) -> dict[Cells, np.ndarray]:
        """For each effect of few levels that is not nested in the clusters, in how many of them each level occurs."""
        counts = {
            cells: np.array(list(map(len, clusters_per_level.values())))
            for cells, clusters_per_level in self._few().items()
        }
        return {cells: count for cells, count in counts.items() if count.max() > 1}

    def _few(self) -> dict[Cells, dict[object, frozenset[object]]]:
        return {
            cells: clusters_per_level
            for cells, clusters_per_level in self.clusters_per_level.items()
            if clusters_per_level is not None
        }


def rows_of(spec: ModelSpec, batch: Batch) -> UsedRows:
    """The complete rows of a batch, for a plan with one outcome. There may be none."""
    own = {*spec.columns_of(spec.formula.outcomes + spec.formula.right_side), *spec.ids, spec.weights}
    columns = replace(batch.columns, values={name: it for name, it in batch.columns.values.items() if name in own})
    (rows,) = complete_rows(spec, columns, batch.labels)
    return rows


def ids_of(names: Iterable[str], rows: UsedRows) -> list[Values]:
    return [rows.take(rows.inputs.as_labels(name)) for name in names]


def _grouping(cells: Cells, rows: UsedRows) -> Grouping:
    return functools.reduce(interact, map(group, cells, ids_of(cells, rows)))


def codes_among(levels: pd.Index, cells: Cells, rows: UsedRows) -> np.ndarray:
    """Each row's place among the few levels that an earlier pass found."""
    met = _grouping(cells, rows)
    places = levels.to_flat_index().get_indexer(met.labels.to_flat_index())
    if places.min() < 0:
        raise ChangedDataError
    return places[met.codes]


def _clusters_per_level(effect: Grouping, cluster: Grouping) -> ClustersPerLevel:
    if effect.size > FEW_LEVELS:
        return None
    met = np.zeros((effect.size, cluster.size), bool)
    met[effect.codes, cluster.codes] = True
    clusters_per_level = (frozenset(cluster.labels[np.flatnonzero(row)[:_MANY_CLUSTERS]]) for row in met)
    return dict(zip(effect.labels, clusters_per_level, strict=True))


def few_clusters_warning(effect: str, clusters_per_level: np.ndarray, clusters: int) -> tuple[str, ...]:
    """The warning, if any, about an effect whose levels each occur in so many clusters.

    A level that is fitted to m clusters takes about 1/m of their scores' variance out of the residuals.
    """
    shared = clusters_per_level[clusters_per_level > 1]
    if len(shared) <= max(_ABSORBED_SHARE, 2 / clusters) * shared.sum():
        return ()
    return (
        f"Standard errors may be too small: each level of the effect {effect!r} is fitted to few "
        'clusters, and absorbs part of their errors. Use clusters that contain the levels, or vcov="CR3".',
    )


def count_levels(spec: ModelSpec, batch: Batch) -> LevelCounts | None:
    rows = rows_of(spec, batch)
    if not len(rows):
        return None
    counted = dict.fromkeys(spec.effects + spec.cluster_cells)
    made = {cells: _grouping(cells, rows) for cells in counted}
    cluster = made[spec.cluster_cells[0]]
    levels = find_levels(spec, rows)
    columns = {
        variable: rows.inputs.bare(variable)
        if variable.code is None
        else (rows.evaluated.get(variable) or rows.inputs.evaluate(variable, rows.positions)).column.values
        for variable in spec.formula.regressors
        if variable.code is None or variable.name in levels
    }
    stored = {variable: values for variable, values in columns.items() if isinstance(values, pd.Categorical)}
    return LevelCounts(
        levels,
        {variable.name: values.categories for variable, values in stored.items()},
        {cells: _clusters_per_level(made[cells], cluster) for cells in counted},
        frozenset(cells for cells in spec.effects if not is_nested(made[cells], cluster)),
        frozenset(_spellings(spec, rows)),
    )


def _spellings(spec: ModelSpec, rows: UsedRows) -> Iterator[tuple[str, str]]:
    for variable in spec.formula.regressors:
        if variable.is_factor and variable.code is None:
            labels = rows.inputs.as_labels(spec.spelling[variable.columns[0]])
            if labels.dtype.kind == "O" and rows.inputs.bare(variable) is not labels:
                yield from ((variable.name, text) for text in pd.Series(rows.take(labels)).unique())


def _merge_clusters_per_level(first: ClustersPerLevel, second: ClustersPerLevel) -> ClustersPerLevel:
    if first is None or second is None or len(first | second) > FEW_LEVELS:
        return None
    return {
        level: frozenset(itertools.islice({*first.get(level, ()), *second.get(level, ())}, _MANY_CLUSTERS))
        for level in first | second
    }


class LevelAccumulator:
    """The level counts of the batches so far. None until one has rows."""

    def __init__(self, spec: ModelSpec) -> None:
        self._spec = spec
        self._total: LevelCounts | None = None

    def add(self, batch: Batch) -> None:
        self.merge(count_levels(self._spec, batch))

    def merge(self, part: LevelCounts | None) -> None:
        if part is None:
            return
        total = self._total or part
        levels = {**part.levels, **total.levels}
        self._total = LevelCounts(
            {name: met.append(part.levels.get(name, met[:0])).unique() for name, met in levels.items()},
            {name: order for name, order in total.categories.items() if order.equals(part.categories.get(name))},
            {
                cells: _merge_clusters_per_level(clusters_per_level, part.clusters_per_level[cells])
                for cells, clusters_per_level in total.clusters_per_level.items()
            },
            total.crossing | part.crossing,
            total.spellings | part.spellings,
        )

    def result(self) -> LevelCounts | None:
        return self._total

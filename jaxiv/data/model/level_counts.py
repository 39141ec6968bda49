"""What must be known of all batches before any of them can be reduced: the levels of factors and of effects."""

import functools
import itertools
import math
from collections import Counter
from collections.abc import Container, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxiv import kernels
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
# One level that occurs in so many clusters rules out `few_clusters_warning`.
_MANY_CLUSTERS = math.ceil(FEW_LEVELS / _ABSORBED_SHARE)

# For each level of an effect, up to _MANY_CLUSTERS of the clusters in which it occurs; None if it has many levels.
ClustersOfLevels = dict[object, frozenset[object]] | None


@dataclass(frozen=True)
class LevelCounts:
    """The levels that some batches held."""

    levels: Mapping[str, pd.Index]  # of each factor, as they were met
    categories: Mapping[str, pd.Index]  # the order that a categorical column declares, if all batches agree on it
    clusters_of_levels: Mapping[Cells, ClustersOfLevels]  # for each effect and each way of clustering
    crossing: frozenset[Cells]  # effects of which some batch had a level in several clusters
    spellings: frozenset[tuple[str, str]] = frozenset()  # each factor of numbers in text, with each spelling

    def merged_with(self, other: "LevelCounts") -> "LevelCounts":
        """Return the counts of these batches and some later ones."""
        levels = dict(self.levels)
        for name, met in other.levels.items():
            levels[name] = levels.get(name, met).append(met).unique()
        categories = {
            name: order for name, order in self.categories.items() if order.equals(other.categories.get(name))
        }
        clusters_of_levels = {
            cells: _merge_clusters_of_levels(clusters, other.clusters_of_levels[cells])
            for cells, clusters in self.clusters_of_levels.items()
        }
        crossing = self.crossing | other.crossing
        return LevelCounts(levels, categories, clusters_of_levels, crossing, self.spellings | other.spellings)

    def ordered_levels(self) -> dict[str, pd.Index]:
        """Return each factor's levels, in the order that they would have in memory."""
        # Such levels are the numbers unless that merges two, as with 1.1 and 1.10, which no single batch can tell.
        for name, count in Counter(name for name, _ in self.spellings).items():
            if count != len(self.levels[name]):
                raise NeedsAllRows(f"some levels of {name} are the same number, and another term reads them so")
        ordered = {}
        for name, met in self.levels.items():
            declared = self.categories.get(name)
            ordered[name] = met[label_order(met)] if declared is None else declared[declared.isin(met)]
        return ordered

    def few_levels(self) -> dict[Cells, pd.Index]:
        """Return the levels of each grouping that has few, in the order that they would have in memory."""
        ordered = {}
        for cells, clusters in self.clusters_of_levels.items():
            if clusters is not None:
                met = pd.Index(list(clusters), tupleize_cols=len(cells) > 1)
                ordered[cells] = met[label_order(met)]
        return ordered

    def crossing_cluster_counts(self) -> dict[Cells, np.ndarray]:
        """Return, for each effect of few levels that crosses the clusters, in how many of them each level occurs."""
        crossing = {}
        for cells, clusters in self.clusters_of_levels.items():
            if clusters is not None:
                counts = np.array(list(map(len, clusters.values())))
                if counts.max() > 1:
                    crossing[cells] = counts
        return crossing


def rows_of(spec: ModelSpec, batch: Batch) -> UsedRows:
    """Return the complete rows of a batch, for a model with one outcome. There may be none."""
    used = {*spec.columns_of(spec.variables), *spec.ids, spec.weights}
    values = {name: column for name, column in batch.columns.values.items() if name in used}
    (rows,) = complete_rows(spec, replace(batch.columns, values=values), batch.labels)
    return rows


def ids_of(names: Iterable[str], rows: UsedRows) -> list[Values]:
    """Return these id columns in the rows that are used."""
    return [rows.take(rows.inputs.as_labels(name)) for name in names]


def _grouping(cells: Cells, rows: UsedRows) -> Grouping:
    return functools.reduce(interact, map(group, cells, ids_of(cells, rows)))


def codes_among(levels: pd.Index, cells: Cells, rows: UsedRows) -> np.ndarray:
    """Return each row's place among the few levels that an earlier pass found."""
    grouping = _grouping(cells, rows)
    places = levels.to_flat_index().get_indexer(grouping.labels.to_flat_index())
    if places.min() < 0:
        raise ChangedDataError
    return places[grouping.codes]


def count_clusters_per_level(effect: Grouping, cluster: Grouping) -> np.ndarray:
    """Return the number of clusters in which each level of an effect occurs."""
    pairs = interact(effect, cluster)
    return np.bincount(effect.codes[kernels.last_rows(pairs.codes, pairs.size)])


def few_clusters_warning(effect: str, clusters_per_level: np.ndarray, clusters: int) -> tuple[str, ...]:
    """Return the warning, if any, about an effect whose levels each occur in so many clusters.

    A level that is fitted to m clusters takes about 1/m of their scores' variance out of the residuals.
    """
    shared = clusters_per_level[clusters_per_level > 1]
    if len(shared) <= max(_ABSORBED_SHARE, 2 / clusters) * shared.sum():
        return ()
    return (
        f"Standard errors may be too small: each level of the effect {effect!r} is fitted to few "
        'clusters, and absorbs part of their errors. Use clusters that contain the levels, or vcov="CR3".',
    )


def _clusters_of_levels(effect: Grouping, cluster: Grouping) -> ClustersOfLevels:
    if effect.size > FEW_LEVELS:
        return None
    occurs = np.zeros((effect.size, cluster.size), bool)
    occurs[effect.codes, cluster.codes] = True
    clusters = [frozenset(cluster.labels[np.flatnonzero(row)[:_MANY_CLUSTERS]]) for row in occurs]
    return dict(zip(effect.labels, clusters, strict=True))


def _merge_clusters_of_levels(first: ClustersOfLevels, second: ClustersOfLevels) -> ClustersOfLevels:
    if first is None or second is None or len(first | second) > FEW_LEVELS:
        return None
    merged = {}
    for level in first | second:
        clusters = {*first.get(level, ()), *second.get(level, ())}
        merged[level] = frozenset(itertools.islice(clusters, _MANY_CLUSTERS))
    return merged


def _declared_categories(spec: ModelSpec, rows: UsedRows, factors: Container[str]) -> dict[str, pd.Index]:
    categories = {}
    for variable in spec.formula.regressors:
        if variable.code is None:
            values = rows.inputs.bare(variable)
        elif variable.name in factors:
            evaluated = rows.evaluated.get(variable) or rows.inputs.evaluate(variable, rows.positions)
            values = evaluated.column.values
        else:
            continue
        if isinstance(values, pd.Categorical):
            categories[variable.name] = values.categories
    return categories


def _spellings(spec: ModelSpec, rows: UsedRows) -> Iterator[tuple[str, str]]:
    """Yield each factor that is text read as numbers, with each way in which a level is written."""
    for variable in spec.formula.regressors:
        if variable.is_factor and variable.code is None:
            labels = rows.inputs.as_labels(spec.spelling[variable.columns[0]])
            if labels.dtype.kind == "O" and rows.inputs.bare(variable) is not labels:
                yield from ((variable.name, text) for text in pd.Series(rows.take(labels)).unique())


def count_levels(spec: ModelSpec, rows: UsedRows) -> LevelCounts:
    """Return the levels in the rows of one batch, of which there must be some."""
    groupings = {cells: _grouping(cells, rows) for cells in dict.fromkeys(spec.effects + spec.cluster_cells)}
    cluster = groupings[spec.cluster_cells[0]]
    levels = find_levels(spec, rows)
    return LevelCounts(
        levels=levels,
        categories=_declared_categories(spec, rows, levels),
        clusters_of_levels={cells: _clusters_of_levels(grouping, cluster) for cells, grouping in groupings.items()},
        crossing=frozenset(cells for cells in spec.effects if not is_nested(groupings[cells], cluster)),
        spellings=frozenset(_spellings(spec, rows)),
    )


class LevelAccumulator:
    """The level counts of the batches so far, which are None until one has rows."""

    def __init__(self, spec: ModelSpec) -> None:
        self._spec = spec
        self._total: LevelCounts | None = None

    def add(self, batch: Batch) -> None:
        rows = rows_of(self._spec, batch)
        if len(rows):
            self.merge(count_levels(self._spec, rows))

    def merge(self, part: LevelCounts | None) -> None:
        if part is not None:
            self._total = part if self._total is None else self._total.merged_with(part)

    def result(self) -> LevelCounts | None:
        return self._total

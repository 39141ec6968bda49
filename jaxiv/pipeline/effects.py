"""From a model's rows to the samples that its procedures are solved on, absorbing fixed effects on the way."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxiv.core.clusters.sample import Layout
from jaxiv.core.estimators.two_stage import PROCEDURES
from jaxiv.data.model.arrays import Grouping, ModelData, Terms
from jaxiv.data.model.grouping import interact, is_nested
from jaxiv.execution.building import SampleBuilder
from jaxiv.execution.effects.absorption import SolvedEffects, solve_effects
from jaxiv.execution.partition import Partition, each_row
from jaxiv.execution.scale import SINGLE_PRECISION, Scale, measure
from jaxiv.execution.solving import BuildSample
from jaxiv.kernels import RowView
from jaxiv.pipeline.estimation import INTERCEPT, Clustering

_ABSORPTION_ERROR = 1e-8  # relative to a column's spread: a safe bound on what an iterative absorption leaves


class ColumnSet(NamedTuple):
    """Procedures that are solved on the same columns."""

    names: tuple[str, ...]
    layout: Layout
    build_sample: BuildSample
    absorbed: tuple[Grouping, ...] = ()


@dataclass(frozen=True)
class SlopedGrouping(Grouping):
    """A varying slope among the effects that are absorbed: each level's dummy times `values`."""

    values: np.ndarray


def split_absorbed(absorbed: Sequence[Grouping]) -> tuple[list[np.ndarray], list[tuple[np.ndarray, np.ndarray]]]:
    """The effects' codes and the slopes, as absorption takes them."""
    slopes = [(it.codes, it.values) for it in absorbed if isinstance(it, SlopedGrouping)]
    return [it.codes for it in absorbed if not isinstance(it, SlopedGrouping)], slopes


def count_columns(effect: Grouping) -> int:
    """What it adds to a model that has a constant."""
    return effect.size - (not isinstance(effect, SlopedGrouping))


def effect_names(model: ModelData) -> tuple[str, ...]:
    return *(it.name for it in model.effects), *(f"{it.grouping.name}[{it.name}]" for it in model.slopes)


def layout_of(terms: Terms, controls: int = 0) -> Layout:
    return Layout(len(terms.treatments), len(terms.instruments), len(terms.covariates) + controls, controls)


def linked_columns(terms: Terms, controls: int = 0) -> list[bool]:
    """For each column, whether it shares the rounding of a float32 column with others."""
    names = [*terms.outcomes, *terms.treatments, *terms.instruments, *[None] * controls, *terms.covariates]
    return [name in terms.from_float32 for name in names]


def row_labels(model: ModelData) -> pd.Index:
    """The table's labels of the rows that are used; their positions, if it has none."""
    if model.index is None:
        return (
            pd.RangeIndex(model.nobs, name="position")
            if model.positions is None
            else pd.Index(model.positions, name="position")
        )
    return model.index if model.positions is None else model.index.take(model.positions)


def cluster_codes(model: ModelData) -> np.ndarray:
    """Under the first cluster variable. With none, each row is a cluster."""
    return model.clusters[0].codes if model.clusters else np.arange(model.nobs, dtype=np.int32)


def partition_rows(model: ModelData) -> Partition:
    return Partition(model.clusters[0].codes, model.clusters[0].size) if model.clusters else each_row(model.nobs)


def group_clusters(model: ModelData) -> tuple[Clustering, Partition]:
    if not (clusters := model.clusters):
        return Clustering((), row_labels(model), each_row(model.nobs).sizes), each_row(model.nobs)
    cells = clusters[0] if len(clusters) == 1 else interact(*clusters)
    rows = Partition(cells.codes, cells.size)
    ways = []
    for way in clusters if len(clusters) > 1 else ():
        ways.append(np.empty(cells.size, np.int32))
        ways[-1][cells.codes] = way.codes
    return Clustering(tuple(way.name for way in clusters), cells.labels, rows.sizes, tuple(ways)), rows


def effect_parameters(model: ModelData) -> int:
    """What the effects add to K in CR1. As in fixest, every slope counts, in a nested effect too."""
    slopes = sum(it.grouping.size for it in model.slopes)
    return slopes + sum(it.size - 1 for it in model.effects if not any(is_nested(it, way) for way in model.clusters))


def has_cluster_effects(model: ModelData) -> bool:
    """Whether the formula's effects span the cluster indicators, which makes the estimator 2SFE."""
    return any(is_nested(effect, cluster) for effect in model.effects for cluster in model.clusters[:1])


def effects_to_absorb(model: ModelData, *, within: bool) -> tuple[Grouping, ...]:
    """The fewest effects that span the formula's, and the clusters' if `within`; none if demeaning does it all."""
    needed: list[Grouping] = []
    for effect in sorted([*model.clusters[:within], *model.effects], key=lambda it: -it.size):
        if not any(is_nested(finer, effect) for finer in needed):
            needed.append(effect)
    if model.slopes:
        constant = Grouping(INTERCEPT, np.zeros(model.nobs, np.int32), pd.Index([INTERCEPT]))
        named = zip(effect_names(model)[len(model.effects) :], model.slopes, strict=True)
        slopes = [SlopedGrouping(name, it.grouping.codes, it.grouping.labels, it.values) for name, it in named]
        return *(needed or [constant]), *slopes
    demeaned = within and len(model.clusters) == 1 and len(needed) == 1 and needed[0] is model.clusters[0]
    return () if demeaned else tuple(needed)


def solve(
    columns: Sequence[np.ndarray],
    weights: np.ndarray | None,
    absorbed: Sequence[Grouping],
    scale: Scale,
    *,
    backend: str,
) -> tuple[SolvedEffects, Scale]:
    """The columns' effects, and the scale of the residuals, which carry the rounding of what was there."""
    codes, slopes = split_absorbed(absorbed)
    solved = solve_effects(columns, codes, weights, backend=backend, slopes=slopes)
    spread = solved.variance
    error = scale.precision**2 * (spread + scale.origin**2) + (len(absorbed) > 1) * _ABSORPTION_ERROR**2 * spread
    return solved, scale._replace(origin=np.zeros(len(columns)), error=error, variance=spread)


def _unless_rounding(solved: SolvedEffects, linked: Sequence[bool]) -> SolvedEffects:
    """A linked column vanishes if the effects leave no more of it than float32 would have rounded away."""
    if not any(linked):
        return solved
    is_rounding = solved.remaining <= SINGLE_PRECISION**2 * (solved.variance + solved.origin**2)
    return replace(solved, vanished=solved.vanished | (is_rounding & np.array(linked)))


def absorbed_sets(
    model: ModelData,
    names: Sequence[str],
    absorbed: tuple[Grouping, ...],
    rows: Partition,
    controls: int = 0,
    *,
    backend: str,
) -> list[ColumnSet]:
    """A set for each outcome.

    `controls` counts columns of `model` that come before its named covariates and stand for further effects.
    """
    linked = linked_columns(model.terms, controls)
    scale = measure(model.columns, linked)
    view = RowView(model.columns, scale.origin, model.weights, backend)
    if absorbed:
        solved, scale = solve(model.columns, model.weights, absorbed, scale, backend=backend)
        view = _unless_rounding(solved, linked).view(model.columns, model.weights)
    layout = layout_of(model.terms, controls)
    are_cells = rows.count > model.clusters[0].size if model.clusters else False
    has_own_effects = any(it.codes is rows.codes and not isinstance(it, SlopedGrouping) for it in absorbed)
    builder = SampleBuilder(view, rows, layout, scale, model.checksums, has_own_effects, are_cells)
    outcomes = range(len(model.terms.outcomes))
    return [ColumnSet(tuple(names), layout, partial(builder.build, at), absorbed) for at in outcomes]


def procedures_by_effects(model: ModelData, names: Sequence[str]) -> list[tuple[tuple[str, ...], tuple[Grouping, ...]]]:
    """The procedures, split by the effects that they absorb: without and with the clusters', where that differs."""
    split = {within: tuple(name for name in names if PROCEDURES[name].within == within) for within in (False, True)}
    found = [
        (procedure_group, effects_to_absorb(model, within=within))
        for within, procedure_group in split.items()
        if procedure_group
    ]
    alike = len({tuple(map(id, absorbed)) for _, absorbed in found}) == 1
    return [(tuple(names), found[0][1])] if alike else found


def column_sets(
    model: ModelData, names: Sequence[str], rows: Partition, *, backend: str
) -> list[tuple[ColumnSet, ...]]:
    """Each outcome's sets."""
    by_effects = [
        absorbed_sets(model, procedure_group, absorbed, rows, backend=backend)
        for procedure_group, absorbed in procedures_by_effects(model, names)
    ]
    return list(zip(*by_effects, strict=True))


def crossed_effects(absorbed: Sequence[Grouping], model: ModelData) -> tuple[Grouping, ...]:
    """Effects whose estimates depend on which clusters are present."""
    return tuple(effect for effect in absorbed if not any(is_nested(effect, cluster) for cluster in model.clusters[:1]))

"""From a model's rows to the plans of its samples: what the clusters are, and which effects each procedure absorbs."""

import importlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from jaxiv.core.choices import Choice
from jaxiv.core.clusters.dependence import MultiWay, TwoWay
from jaxiv.core.clusters.layout import Layout
from jaxiv.core.estimators.procedures import PROCEDURES
from jaxiv.data.model.arrays import Grouping, ModelData, Terms, VaryingSlope
from jaxiv.data.model.grouping import interact, is_nested
from jaxiv.execution.building import SampleBuilder
from jaxiv.execution.partition import Partition, each_row
from jaxiv.execution.scale import SINGLE_PRECISION, Scale, measure
from jaxiv.execution.solving import BuildSample
from jaxiv.kernels import RowView, last_rows
from jaxiv.pipeline.effect_counts import CountEffects, EffectCounter
from jaxiv.pipeline.estimation import INTERCEPT, Clustering

if TYPE_CHECKING:
    from jaxiv.execution.effects.absorption import SolvedEffects

ABSORPTION_ERROR = 1e-8  # relative to a column's spread: a safe bound on what an iterative absorption leaves


class SamplePlan(NamedTuple):
    """Procedures that are solved on one sample, and how to build it."""

    names: tuple[str, ...]
    build_sample: BuildSample
    count_effects: CountEffects
    absorbed: tuple[Grouping, ...] = ()
    crossing: tuple[Grouping, ...] = ()  # those of the absorbed effects that are not nested in the clusters


@dataclass(frozen=True)
class SlopedGrouping(Grouping):
    """A varying slope among the effects that are absorbed: each level's dummy times `values`."""

    values: np.ndarray


def split_absorbed(absorbed: Sequence[Grouping]) -> tuple[list[np.ndarray], list[tuple[np.ndarray, np.ndarray]]]:
    """Return the effects' codes and the slopes, as absorption takes them."""
    codes = [effect.codes for effect in absorbed if not isinstance(effect, SlopedGrouping)]
    slopes = [(effect.codes, effect.values) for effect in absorbed if isinstance(effect, SlopedGrouping)]
    return codes, slopes


def count_columns(effect: Grouping) -> int:
    """Count the dummies that an effect adds to a model with a constant."""
    return effect.size if isinstance(effect, SlopedGrouping) else effect.size - 1


def constant_effect(rows: int) -> Grouping:
    """Return the intercept as an effect with one level."""
    return Grouping(INTERCEPT, np.zeros(rows, np.int32), pd.Index([INTERCEPT]))


def slope_names(model: ModelData) -> tuple[str, ...]:
    return tuple(f"{slope.grouping.name}[{slope.name}]" for slope in model.slopes)


def effect_names(model: ModelData) -> tuple[str, ...]:
    return *(effect.name for effect in model.effects), *slope_names(model)


def layout_of(terms: Terms, controls: int = 0) -> Layout:
    return Layout(len(terms.treatments), len(terms.instruments), len(terms.covariates) + controls, controls)


def linked_columns(terms: Terms, controls: int = 0) -> list[bool]:
    """Say of each column whether it shares the rounding of a float32 column with others."""
    names = [*terms.outcomes, *terms.treatments, *terms.instruments, *[None] * controls, *terms.covariates]
    return [name in terms.from_float32 for name in names]


def row_labels(model: ModelData) -> pd.Index:
    """Return the table's labels of the rows that are used; their positions, if it has none."""
    if model.index is not None:
        return model.index if model.positions is None else model.index.take(model.positions)
    if model.positions is None:
        return pd.RangeIndex(model.nobs, name="position")
    return pd.Index(model.positions, name="position")


def partition_rows(model: ModelData) -> Partition:
    """Divide the rows by the first cluster variable. With none, each row is a cluster."""
    return Partition(model.clusters[0].codes, model.clusters[0].size) if model.clusters else each_row(model.nobs)


def group_clusters(model: ModelData, choice: Choice, backend: str = "numpy") -> tuple[Clustering, Partition]:
    """Return the clusters of the model's samples, with their dependence, and the cluster of each row."""
    names = tuple(way.name for way in model.clusters)
    if choice.variance.dependence is not None:
        module = importlib.import_module(f"jaxiv.{choice.variance.dependence}")
        dependence = module.dependence(choice.options, model.variance_columns, model.weights, backend)
        partition = each_row(model.nobs)
        return Clustering(names, row_labels(model), partition.sizes, dependence), partition
    if len(names) < 2:
        partition = partition_rows(model)
        labels = model.clusters[0].labels if names else row_labels(model)
        return Clustering(names, labels, partition.sizes), partition
    cells = reduce(interact, model.clusters)
    one_row = last_rows(cells.codes, cells.size)
    groupings = tuple(way.codes.take(one_row) for way in model.clusters)
    kind = TwoWay if len(names) == 2 else MultiWay
    partition = Partition(cells.codes, cells.size)
    return Clustering(names, cells.labels, partition.sizes, kind(names, groupings)), partition


def _is_in_clusters(effect: Grouping, model: ModelData) -> bool:
    return bool(model.clusters) and is_nested(effect, model.clusters[0])


def has_cluster_effects(model: ModelData) -> bool:
    """Tell whether the formula's effects span the cluster indicators, which makes the estimator 2SFE."""
    return any(_is_in_clusters(effect, model) for effect in model.effects)


def crossing_effects(absorbed: Sequence[Grouping], model: ModelData) -> tuple[Grouping, ...]:
    """Return the effects whose estimates depend on which clusters are present."""
    return tuple(effect for effect in absorbed if not _is_in_clusters(effect, model))


def fewest_effects(model: ModelData, *more: Grouping, within: bool) -> list[Grouping]:
    """Return the fewest effects that span the formula's and `more`, and the clusters' if `within`."""
    spanned = [model.clusters[0], *model.effects, *more] if within else [*model.effects, *more]
    needed: list[Grouping] = []
    for effect in sorted(spanned, key=lambda effect: -effect.size):
        if not any(is_nested(finer, effect) for finer in needed):
            needed.append(effect)
    return needed


def _refines(finer: VaryingSlope, slope: VaryingSlope) -> bool:
    """Tell whether a slope on the same variable in smaller groups spans this one."""
    is_larger = finer.grouping.size > slope.grouping.size
    return finer.name == slope.name and is_larger and is_nested(finer.grouping, slope.grouping)


def effects_to_absorb(model: ModelData, *, within: bool, by_row: bool = False) -> tuple[Grouping, ...]:
    """Return the effects and slopes that a procedure absorbs; none if demeaning within the clusters does it all.

    `by_row` says that the sample's clusters are the rows, so that it cannot demean.
    """
    needed = fewest_effects(model, within=within)
    if model.slopes:
        named = zip(slope_names(model), model.slopes, strict=True)
        slopes = [
            SlopedGrouping(name, slope.grouping.codes, slope.grouping.labels, slope.values)
            for name, slope in named
            if not any(_refines(finer, slope) for finer in model.slopes)
        ]
        return *(needed or [constant_effect(model.nobs)]), *slopes
    demeans = within and len(model.clusters) == 1 and not by_row
    if demeans and len(needed) == 1 and needed[0] is model.clusters[0]:
        return ()
    return tuple(needed)


def procedures_by_effects(
    model: ModelData, names: Sequence[str], *, by_row: bool = False
) -> list[tuple[tuple[str, ...], tuple[Grouping, ...]]]:
    """Split the procedures by the effects that they absorb: without and with the clusters', where that differs."""
    groups = []
    for within in (False, True):
        members = tuple(name for name in names if PROCEDURES[name].within == within)
        if members:
            groups.append((members, effects_to_absorb(model, within=within, by_row=by_row)))
    distinct = {tuple(map(id, absorbed)) for _, absorbed in groups}
    return [(tuple(names), groups[0][1])] if len(distinct) == 1 else groups


def absorb(
    columns: Sequence[np.ndarray],
    weights: np.ndarray | None,
    absorbed: Sequence[Grouping],
    scale: Scale,
    *,
    backend: str,
) -> tuple["SolvedEffects", Scale]:
    """Return the columns' effects, and the scale of the residuals, which carry the rounding of what was there."""
    from jaxiv.execution.effects.absorption import solve_effects

    codes, slopes = split_absorbed(absorbed)
    solved = solve_effects(columns, codes, weights, backend=backend, slopes=slopes)
    spread = solved.variance
    # One effect is solved directly, but each row of a level adds to the rounding of its sum.
    of_sums = min(len(columns[0]) * float(np.finfo(np.float64).eps), ABSORPTION_ERROR)
    of_solution = ABSORPTION_ERROR if len(absorbed) > 1 else of_sums
    error = scale.precision**2 * (spread + scale.origin**2) + of_solution**2 * spread
    return solved, scale._replace(origin=np.zeros(len(columns)), error=error, variance=spread)


def float32_rounding(variance: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """Return the variance that rounding to float32 adds to columns with this variance and these typical values."""
    return SINGLE_PRECISION**2 * (variance + origin**2)


def _unless_rounding(solved: "SolvedEffects", linked: Sequence[bool]) -> "SolvedEffects":
    """A linked column vanishes if the effects leave no more of it than float32 would have rounded away."""
    if not any(linked):
        return solved
    is_rounding = solved.remaining <= float32_rounding(solved.variance, solved.origin)
    return replace(solved, vanished=solved.vanished | (is_rounding & np.array(linked)))


def plans_absorbing(
    model: ModelData,
    names: Sequence[str],
    absorbed: tuple[Grouping, ...],
    partition: Partition,
    controls: int = 0,
    *,
    backend: str,
) -> list[SamplePlan]:
    """Absorb these effects from the model's columns, and return the plan of each outcome's sample.

    `controls` counts columns of `model` that come before its named covariates and stand for further effects.
    """
    linked = linked_columns(model.terms, controls)
    scale = measure(model.columns, linked)
    view = RowView(model.columns, scale.origin, model.weights, backend)
    solved = None
    if absorbed:
        solved, scale = absorb(model.columns, model.weights, absorbed, scale, backend=backend)
        view = _unless_rounding(solved, linked).view(model.columns, model.weights)
    are_demeaned = any(codes is partition.codes for codes in split_absorbed(absorbed)[0])
    are_cells = bool(model.clusters) and partition.count > model.clusters[0].size
    layout = layout_of(model.terms, controls)
    builder = SampleBuilder(view, partition, layout, scale, model.checksums, are_demeaned, are_cells)
    crossing = crossing_effects(absorbed, model)
    outcomes = range(len(model.terms.outcomes))
    effects = [effect for effect in absorbed if not isinstance(effect, SlopedGrouping)]
    slopes = [effect for effect in absorbed if isinstance(effect, SlopedGrouping)]
    counter = EffectCounter(effects, model.clusters, slopes, solved)
    return [SamplePlan(tuple(names), partial(builder.build, at), counter, absorbed, crossing) for at in outcomes]


def plan_samples(
    model: ModelData, names: Sequence[str], partition: Partition, *, backend: str
) -> list[tuple[SamplePlan, ...]]:
    """Return, for each outcome, the plans of the samples that these procedures need."""
    by_effects = [
        plans_absorbing(model, members, absorbed, partition, backend=backend)
        for members, absorbed in procedures_by_effects(model, names, by_row=partition.each_row)
    ]
    return list(zip(*by_effects, strict=True))

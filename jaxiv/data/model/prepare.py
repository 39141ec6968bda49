"""From a formula and a table to the checked arrays of a model."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxiv import tuning
from jaxiv.core.choices import VarianceColumn
from jaxiv.data.formula.expansion import Cells
from jaxiv.data.model.arrays import Clock, Grouping, KnownGroups, ModelData, ModelRecipe, VaryingSlope
from jaxiv.data.model.grouping import Values, find_singletons, group, interact, join_labels, lookalike_notes
from jaxiv.data.model.inputs import read_twice
from jaxiv.data.model.rows import UsedRows, and_others, complete_rows
from jaxiv.data.model.spec import ModelSpec, make_spec
from jaxiv.data.model.terms import ModelMatrix, continuous_notes, evaluate_terms
from jaxiv.data.table import Table
from jaxiv.errors import JaxivError
from jaxiv.execution.checksums import Checksums
from jaxiv.limits import MAX_ROWS
from jaxiv.memory import require_memory
from jaxiv.runtime import map_in_threads

_ADVICE = "Pass a Polars or Arrow table, or a frame of pandas 3, which need no copy."
_Groupings = tuple[Grouping, ...]


def prepare(
    formula: str,
    table: Table,
    *,
    cluster: str | Sequence[str] | None,
    weights: str | None = None,
    drop_singletons: bool = False,
    cluster_effects: bool = False,
    panel: Sequence[str] | None = None,
    variance_columns: Sequence[VarianceColumn] = (),
    subset: str | None = None,
    absorb_instrument: bool = False,
) -> list[ModelData]:
    """Return a model for each set of outcomes with the same complete rows, in the order of their first outcomes.

    `drop_singletons` drops rows that are alone in a level of an effect, until there are none. The first cluster
    variable counts as an effect if `cluster_effects` says that it will be absorbed, or if the formula has no other.
    `panel` names the unit and the time, for `lag`, `lead` and `diff`.
    `absorb_instrument` says that the caller can absorb an `instrument_factor`.
    """
    spec = make_spec(
        formula,
        table.names,
        cluster=cluster,
        weights=weights,
        panel=panel,
        variance_columns=variance_columns,
        subset=subset,
    )
    columns, labels = read_twice(table, spec.roles, spec.relabelled, spec.variables, spec.spelling)
    size = len(next(iter(columns.values.values())))
    if size > MAX_ROWS:
        raise JaxivError(f"The data have {size:,} rows, and the limit in memory is {MAX_ROWS:,}. Read them in batches.")

    models = []
    for rows in complete_rows(spec, columns, labels):
        panel_index = rows.inputs.panel
        rows.drops.require_rows("" if panel_index is None else panel_index.explain_no_neighbours())
        ids = {name: rows.inputs.as_labels(name) for name in spec.ids}
        clusters, effects, sloped = _group_all(spec, rows, ids)
        absorbed = (*effects, *clusters[:1]) if cluster_effects or not effects else effects
        if drop_singletons and absorbed:
            singletons = find_singletons(absorbed)
            if singletons.any():
                rows = _without_singletons(rows, singletons)
                rows.drops.require_rows()
                clusters, effects, sloped = _group_all(spec, rows, ids)
        for grouping in clusters:
            require_clusters(grouping)
        design = evaluate_terms(spec, rows, absorb_instrument=absorb_instrument)
        notes = spec.notes + columns.notes + labels.notes + rows.notes + rows.drops.notes() + design.notes
        notes += (*lookalike_notes(clusters + effects + sloped), *continuous_notes(spec, effects))
        if panel_index is not None:
            notes += panel_index.notes
        slope_names = [slope.variable.name for slope in spec.formula.slopes]
        model = ModelData(
            terms=design.terms,
            columns=design.columns,
            weights=None if spec.weights is None else np.asarray(rows.take(rows.source[spec.weights])),
            clusters=clusters,
            effects=effects,
            positions=rows.positions,
            notes=tuple(dict.fromkeys(notes)),
            index=columns.index,
            slopes=tuple(map(VaryingSlope, sloped, slope_names, design.slopes)),
            instrument_factor=design.instrument_factor,
            recipe=_recipe(spec, design, effects, sloped, None if panel_index is None else panel_index.clock),
            labels=spec.in_both_spellings(columns.labels),
            variance_columns=tuple(_variance_column(rows, column) for column in spec.variance_columns),
        )
        models.append(_guarded(model, rows, exposed=columns.exposed))
    return models


def _variance_column(rows: UsedRows, column: VarianceColumn) -> Any:
    if column.is_time or column.is_unit:
        panel = rows.inputs.panel
        assert panel is not None
        return np.asarray(rows.take(panel.periods() if column.is_time else panel.units()))
    if column.is_label:
        grouping = group(column.name, rows.take(rows.inputs.as_labels(column.name)))
        return pd.Categorical.from_codes(grouping.codes, grouping.labels) if column.keeps_labels else grouping.codes
    values = np.array(rows.take(rows.source[column.name]), np.float64)
    if column.bounds is not None:
        low, high = column.bounds
        bad = ~((low <= values) & (values <= high))
        if bad.any():
            row = int(bad.argmax())
            raise JaxivError(
                f"Column {column.name!r} is {'missing' if np.isnan(values[row]) else values[row]} in "
                f"{rows.locate(row)}{and_others(bad)}. The variance needs {column.meaning}, from {low} to {high}. "
                "Correct the column, or remove such rows from the data."
            )
    return values


def _guarded(model: ModelData, rows: UsedRows, *, exposed: bool) -> ModelData:
    """Keep later edits of the table from going unnoticed: the columns are copied, or else get a checksum.

    Small ones are always copied. So are those that an ordinary edit would reach, if the model has clusters or effects:
    such a fit is to go on answering after the edit.
    """
    arrays = [*model.columns, *(slope.values for slope in model.slopes)]
    if model.weights is not None:
        arrays.append(model.weights)
    stored = {id(source): source for source in rows.source.values() if isinstance(source, np.ndarray)}

    def is_shared(array: np.ndarray) -> bool:
        return id(array) in stored or any(np.may_share_memory(array, source) for source in stored.values())

    shared = list(filter(is_shared, arrays))
    has_groups = bool(model.clusters or model.effects or model.slopes) or model.instrument_factor is not None
    if sum(map(len, shared)) <= tuning.MOST_COPIED:
        copies = {id(array): array.copy() for array in shared}
    elif exposed and has_groups:
        require_memory(sum(array.nbytes for array in shared), "Copying the model's columns", _ADVICE)
        copies = dict(zip(map(id, shared), map_in_threads(np.array, shared), strict=True))
    else:
        return dataclasses.replace(model, checksums=Checksums.of(shared, known=rows.checksums))

    def private(array: np.ndarray) -> np.ndarray:
        return copies.get(id(array), array)

    return dataclasses.replace(
        model,
        columns=tuple(map(private, model.columns)),
        weights=None if model.weights is None else private(model.weights),
        slopes=tuple(dataclasses.replace(slope, values=private(slope.values)) for slope in model.slopes),
    )


def _recipe(
    spec: ModelSpec, design: ModelMatrix, effects: _Groupings, sloped: _Groupings, clock: Clock | None
) -> ModelRecipe:
    def known(cells: Cells, grouping: Grouping) -> KnownGroups:
        return KnownGroups(cells, grouping.labels)

    slopes = zip(map(known, spec.slopes, sloped), (slope.variable for slope in spec.formula.slopes), strict=True)
    return ModelRecipe(
        blocks=design.blocks,
        levels=design.levels,
        states=design.states,
        effects=tuple(map(known, spec.effects, effects)),
        slopes=tuple(slopes),
        spelling=spec.spelling,
        panel=spec.panel,
        clock=clock,
    )


def _group_all(spec: ModelSpec, rows: UsedRows, ids: Mapping[str, Values]) -> tuple[_Groupings, _Groupings, _Groupings]:
    """Return the groupings of the clusters, the effects and the varying slopes."""
    by_column = {name: group(name, rows.take(ids[name])) for name in spec.ids}
    crossed: dict[frozenset[str], Grouping] = {}

    def cross(cells: Cells) -> Grouping:
        return functools.reduce(interact, [by_column[name] for name in cells])

    def shared(cells: Cells) -> Grouping:
        """Give an effect and a slope on the same cells the very same object."""
        key = frozenset(cells)
        if key not in crossed:
            crossed[key] = cross(cells)
        return crossed[key]

    effects = tuple(map(shared, spec.effects))
    sloped = tuple(map(shared, spec.slopes))
    clusters = tuple(join_labels(cross(cells)) for cells in spec.cluster_cells)
    return clusters, effects, sloped


def require_clusters(grouping: Grouping) -> None:
    """Refuse a cluster variable that has just one value."""
    if grouping.size < 2:
        raise JaxivError(
            f"All the rows that are used are in one cluster: {grouping.name!r} is always "
            f"{grouping.labels.tolist()[0]!r}. Clustered standard errors need at least two; cluster by another column."
        )


def _without_singletons(rows: UsedRows, singletons: np.ndarray) -> UsedRows:
    return dataclasses.replace(
        rows,
        positions=np.flatnonzero(~singletons) if rows.positions is None else rows.positions[~singletons],
        drops=dataclasses.replace(rows.drops, singletons=int(singletons.sum())),
    )

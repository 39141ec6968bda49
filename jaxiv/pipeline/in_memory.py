"""Estimating a request on a table that is read whole."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from jaxiv.data.model.arrays import ModelData
from jaxiv.data.model.new_rows import read_characteristics
from jaxiv.data.model.prepare import prepare
from jaxiv.data.table import Table
from jaxiv.errors import JaxivError
from jaxiv.execution.backends import choose_backend
from jaxiv.limits import MAX_COLUMNS
from jaxiv.pipeline import effects
from jaxiv.pipeline.constructed import prefers_dummies, with_dummies
from jaxiv.pipeline.estimation import Estimation, ModelContext, hold_rows, one_outcome
from jaxiv.pipeline.finishing import with_chosen_estimator
from jaxiv.pipeline.fitting import estimate_columns
from jaxiv.pipeline.request import Request

# Rows times levels, up to which an instrument factor is expanded. Its dummies serve every method and test.
_QUICKLY_EXPANDED = 1 << 22
_EXPANDED_FOR_CLUSTERS = 1 << 27
_MOST_LEVERAGES = 1 << 24  # clusters times columns squared, past which it is cheaper to leave them out of the rows


def _prepare(request: Request, table: Table, *, absorb_instrument: bool = False) -> list[ModelData]:
    return prepare(
        request.formula,
        table,
        cluster=request.cluster,
        weights=request.weights,
        panel=request.panel,
        slopes=True,
        drop_singletons=request.drop_singletons,
        cluster_effects=request.comparing,
        absorb_instrument=absorb_instrument,
    )


def read_outcome(request: Request, table: Table, outcome: str) -> ModelData:
    return next(one_outcome(model, outcome) for model in _models(request, table) if outcome in model.terms.outcomes)


def _estimate_model(request: Request, table: Table, model: ModelData) -> Iterator[tuple[str, dict[str, Estimation]]]:
    """For each of the outcomes that have these rows."""
    names = request.procedures(
        model.terms, cluster_effects=effects.has_cluster_effects(model), any_effects=bool(model.effects or model.slopes)
    )
    clustering, rows = effects.group_clusters(model)
    backend = choose_backend(request.backend, model.nobs * len(model.columns))
    count = len(model.terms.outcomes)
    absorbs = model.instrument_factor is not None
    by_outcome = [()] * count if absorbs else effects.column_sets(model, names, rows, backend=backend)
    wide = not model.clusters or clustering.count * len(model.columns) ** 2 > _MOST_LEVERAGES
    holds = (
        absorbs or any(one.absorbed for one in by_outcome[0]) or (request.choice.estimator_row.refits_effects and wide)
    )
    held = hold_rows(model) if holds else [None] * count
    effect_parameters = effects.effect_parameters(model)
    for outcome, sets, own in zip(model.terms.outcomes, by_outcome, held, strict=True):
        context = ModelContext(
            formula=request.formula,
            terms=replace(model.terms, outcomes=(outcome,)),
            clustering=clustering,
            weights=request.weights,
            effects=effects.effect_names(model),
            effect_parameters=effect_parameters,
            choice=request.choice,
            backend=backend,
            notes=model.notes,
            comparing=request.comparing,
            files=request.files,
            reload=partial(read_outcome, request, table, outcome),
            characteristics=partial(read_characteristics, table, panel=request.panel),
            rows=own,
            recipe=model.recipe,
            labels=model.labels,
        )
        if absorbs:
            from jaxiv.pipeline.examiners import estimate_absorbed

            yield outcome, estimate_absorbed(context, one_outcome(model, outcome), rows, names)
        else:
            yield outcome, with_chosen_estimator(estimate_columns(context, sets))


def _estimate_predictable(
    request: Request, table: Table, model: ModelData
) -> Iterator[tuple[str, dict[str, Estimation]]]:
    """The same, but without any rows that an estimator which leaves clusters out can make no prediction for."""
    for outcome, found in _estimate_model(request, table, model):
        if request.choice.estimator_row.refits_effects and any(one.failure for one in found.values()):
            from jaxiv.pipeline.unpredictable import without_unpredictable

            if (fewer := without_unpredictable(one_outcome(model, outcome), found)) is not None:
                yield from _estimate_predictable(request, table, fewer)
                continue
        yield outcome, found


def _expands_instrument(request: Request, model: ModelData) -> bool:
    """Whether its `instrument_factor` is to become dummies after all."""
    factor = model.instrument_factor
    choice = request.choice
    if factor is None or choice.estimator_row.refits_effects:
        return False
    fits = len(model.columns) + factor.size - 1 <= MAX_COLUMNS
    if not choice.estimator_row.two_step and choice.variance.module != "jackknife":
        most = _EXPANDED_FOR_CLUSTERS if prefers_dummies(choice) else _QUICKLY_EXPANDED
        return fits and model.nobs * factor.size <= most
    if not fits:
        raise JaxivError(
            f"{choice.estimator_row.label} with {choice.vcov} needs a column for each instrument, "
            f"but {factor.name} has "
            f"{factor.size:,} levels and the limit is {MAX_COLUMNS:,} columns. Use 2SLS, LIML or UJIVE with "
            f'vcov="{choice.auxiliary}".'
        )
    return True


def _models(request: Request, table: Table) -> list[ModelData]:
    models = _prepare(request, table, absorb_instrument=True)
    if all(expands := [_expands_instrument(request, model) for model in models]):
        return _prepare(request, table)
    return [with_dummies(model) if wanted else model for model, wanted in zip(models, expands, strict=True)]


def estimate_table(request: Request, table: Table) -> dict[str, dict[str, Estimation]]:
    """The estimations of each outcome, by procedure."""
    models = _models(request, table)
    found = dict(pair for model in models for pair in _estimate_predictable(request, table, model))
    if len(models) == 1:
        return found
    return {outcome.name: found[outcome.name] for outcome in request.spec(table).formula.outcomes}

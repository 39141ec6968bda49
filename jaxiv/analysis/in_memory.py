"""Estimating a request on a table that is read whole."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from jaxiv.analysis import effects
from jaxiv.analysis.estimation import estimate_sources
from jaxiv.analysis.request import Request
from jaxiv.analysis.study import Estimation, Study
from jaxiv.data.model import ModelData
from jaxiv.data.prepare import prepare
from jaxiv.data.table import Table


def _prepare(request: Request, table: Table) -> list[ModelData]:
    return prepare(
        request.formula,
        table,
        cluster=request.cluster,
        weights=request.weights,
        drop_singletons=request.drop_singletons,
        cluster_effects=request.comparing,
    )


def _one_outcome(model: ModelData, outcome: str) -> ModelData:
    outcomes = model.terms.outcomes
    columns = (model.columns[outcomes.index(outcome)], *model.columns[len(outcomes) :])
    return replace(model, terms=replace(model.terms, outcomes=(outcome,)), columns=columns)


def _reload(request: Request, table: Table, outcome: str) -> ModelData:
    return next(_one_outcome(model, outcome) for model in _prepare(request, table) if outcome in model.terms.outcomes)


def _estimate_model(request: Request, model: ModelData, reload: Callable[[], ModelData]) -> dict[str, Estimation]:
    names = request.procedures(
        model.terms, cluster_effects=effects.has_cluster_effects(model), any_effects=bool(model.effects)
    )
    clustering, rows = effects.group_clusters(model.clusters)
    sources = effects.sources_of(model, names, rows)
    crossed = any(effects.crossed_effects(source.absorbed, model.clusters[0]) for source in sources)
    study = Study(
        formula=request.formula,
        terms=model.terms,
        clustering=clustering,
        weights=request.weights,
        effects=tuple(effect.name for effect in model.effects),
        effect_parameters=effects.effect_parameters(model),
        vcov=request.vcov,
        notes=model.notes,
        comparing=request.comparing,
        files=request.files,
        reload=reload,
        rows=effects.private_copy(model) if crossed and not clustering.ways else None,
    )
    return estimate_sources(study, sources)


def estimate_table(request: Request, table: Table) -> dict[str, dict[str, Estimation]]:
    """The estimations of each outcome, by procedure."""
    return {
        outcome: _estimate_model(request, _one_outcome(model, outcome), partial(_reload, request, table, outcome))
        for model in _prepare(request, table)
        for outcome in model.terms.outcomes
    }

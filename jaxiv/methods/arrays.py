"""A fit's rows and options, as the arguments with which `jaxiv.core.estimate` fits the same model."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxiv.core.estimators.procedures import PROCEDURES
from jaxiv.data.model.arrays import Grouping, ModelData
from jaxiv.errors import JaxivError, quoted
from jaxiv.methods.partialling import used_columns
from jaxiv.pipeline.estimation import Estimation
from jaxiv.pipeline.sample_plans import fewest_effects, slope_names

_NAME = "arrays"


def _matrix(columns: Sequence[np.ndarray]) -> np.ndarray:
    """Copy the columns, which may share memory with the user's table."""
    return np.stack(columns, axis=1, dtype=np.float64)


def _columns(estimation: Estimation, model: ModelData) -> dict[str, Any]:
    """Return the columns that the fit kept. Without treatments, the covariates are their own instruments."""
    names = model.terms.covariates
    by_name = dict(zip(names, model.columns[len(model.columns) - len(names) :], strict=True))
    covariates = [by_name[name] for name in estimation.terms[estimation.treatments.stop :]]
    treatments = list(model.columns[1 : 1 + len(model.terms.treatments)])
    if not treatments:
        treatments, covariates = covariates, []
    if not treatments:
        raise JaxivError(f"{_NAME} needs a regressor, and {estimation.context.formula!r} has none left. Add one.")
    instruments = treatments
    if not estimation.procedure.ols:
        instruments = [model.columns[at] for at in used_columns(estimation, estimation.sample.layout.z)]
    return {
        "y": model.columns[0].astype(np.float64),
        "d": _matrix(treatments),
        "z": _matrix(instruments),
        "x": _matrix(covariates) if covariates else None,
        "weights": None if model.weights is None else model.weights.astype(np.float64),
    }


def _groupings(estimation: Estimation, model: ModelData) -> dict[str, Any]:
    """Return the clusters, and the effects that demeaning within them leaves."""
    choice = estimation.context.choice
    if model.slopes:
        raise JaxivError(
            f"{_NAME} cannot pass on the varying slopes {quoted(slope_names(model))}, since jaxiv.core absorbs none. "
            "Write them among the covariates, as in C(unit):t."
        )
    cluster: Grouping | None = model.clusters[0] if model.clusters else None
    effects = fewest_effects(model, within=cluster is not None and PROCEDURES[estimation.name].within)
    if choice.variance.leverage_power and len(effects) == 1:
        cluster = effects[0]  # under HC2 and HC3 the core's clusters are no more than an effect
    others = [effect for effect in effects if effect is not cluster]
    arguments: dict[str, Any] = {
        "cluster": None if cluster is None else cluster.codes.copy(),
        "num_clusters": None if cluster is None else cluster.size,
        "within": len(others) < len(effects),
    }
    if not others:
        return arguments
    if choice.variance.needs_effect_rows or choice.estimator_row.leaves_out:
        option = choice.vcov if choice.variance.needs_effect_rows else choice.estimator_row.label
        raise JaxivError(
            f"{_NAME} cannot pass on the effects {quoted([effect.name for effect in others])}, since jaxiv.core has no "
            f"{option} with absorbed effects. Write them among the covariates, as in C(year)."
        )
    codes = tuple(effect.codes.copy() for effect in others)
    return arguments | {"effects": (codes, tuple(effect.size for effect in others))}


def arrays(estimation: Estimation) -> dict[str, Any]:
    estimation.require_identified()
    estimation.context.require_independent(_NAME)
    choice = estimation.context.choice
    if choice.estimator_row.in_rows:
        raise JaxivError(f'{_NAME} needs an estimator of jaxiv.core, and {choice.estimator} is none. Use "ujive".')
    estimation = estimation.expanded(_NAME)
    model = estimation.context.rows.model(_NAME)
    arguments = _columns(estimation, model) | _groupings(estimation, model) | {"vcov": choice.vcov}
    if not choice.estimator_row.is_2sls and not estimation.procedure.ols:
        arguments["estimator"] = choice.estimator
        if choice.estimator_row.shifted:
            arguments["fuller"] = choice.fuller
    return arguments

"""Results as plain values: what `to_dict` returns, `--format json` prints, and every report is drawn from."""

import math
from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import pandas as pd

from jaxiv.methods.first_stage import instrument_records
from jaxiv.methods.goodness import goodness
from jaxiv.methods.robust_intervals import robust_records
from jaxiv.methods.specification_tests import identification_records
from jaxiv.pipeline.estimation import Estimation
from jaxiv.report.values import SCHEMA_VERSION, Record, plain


def _options(options: Any) -> dict[str, Any]:
    """Return the fields of a variance's record, but for any that holds a table. JSON has no number for infinity."""
    values = {field.name: getattr(options, field.name) for field in fields(options)}
    shown = {name: value for name, value in values.items() if isinstance(value, str | int | float | tuple | None)}
    return {name: "inf" if value == math.inf else value for name, value in shown.items()}


def _variance(estimations: Sequence[Estimation]) -> dict[str, Any]:
    choice = estimations[0].context.choice
    first = estimations[0]
    factors = {estimation.name: estimation.factor if estimation.failure is None else None for estimation in estimations}
    record: dict[str, Any] = {
        "kind": choice.vcov,
        "df": int(first.df[0]) if choice.variance.df else None,
        "factor": factors,
    }
    if choice.options is not None:
        record |= {"label": choice.label, "options": _options(choice.options)}
    if choice.variance.own_df:
        record["df_by_term"] = {
            estimation.name: {} if estimation.failure else dict(zip(estimation.terms, estimation.df, strict=True))
            for estimation in estimations
        }
    return record


def _robust_intervals(estimations: Sequence[Estimation], alpha: float) -> list[dict[str, Any]]:
    return [record for estimation in estimations for record in robust_records(estimation, alpha)]


def _instrument_checks(estimations: Sequence[Estimation]) -> dict[str, Any]:
    identified = [estimation for estimation in estimations if estimation.failure is None]
    return instrument_records([estimation for estimation in identified if not estimation.procedure.ols])


def _single_fit_checks(estimations: Sequence[Estimation]) -> dict[str, Any]:
    """Return the goodness of fit and the tests of identification, which a comparison leaves out."""
    if len(estimations) > 1:
        return {}
    return goodness(estimations[0]) | identification_records(estimations[0])


def result_record(
    kind: str,
    estimations: Sequence[Estimation],
    table: pd.DataFrame,
    *,
    alpha: float,
    heterogeneity: dict[str, Any] | None,
    notes: Sequence[str],
) -> dict[str, Any]:
    """Return the record of a fit or a comparison. `table` is a tidy table indexed by procedure and term."""
    context = estimations[0].context
    record = {
        "schema_version": SCHEMA_VERSION,
        "kind": kind,
        "formula": context.formula,
        "outcome": context.terms.outcomes[0],
        "treatments": context.terms.treatments,
        "instruments": context.terms.instruments,
        "covariates": context.terms.covariates,
        "effects": context.effects,
        "cluster": context.clustering.names,
        "weights": context.weights,
        "subset": context.subset,
        "labels": context.labels,
        "nobs": context.nobs,
        "nclusters": context.clustering.count,
        "estimator": context.choice.estimator,
        "kappa": {estimation.name: estimation.kappa for estimation in estimations},
        "vcov": _variance(estimations),
        "alpha": alpha,
        "estimates": table.reset_index().to_dict("records"),
        **_single_fit_checks(estimations),
        "robust_intervals": _robust_intervals(estimations, alpha),
        "heterogeneity": heterogeneity,
        **_instrument_checks(estimations),
        "notes": [str(note) for note in notes],
    }
    return plain(record)


def column_record(fit: Any, alpha: float = 0.05) -> Record:
    """Return a `Fit`'s record so that it can stand alone: with any effects that a comparison added, and `compared`."""
    return fit.to_dict(alpha) | {"effects": list(fit._estimation.effects), "compared": fit._context.comparing}

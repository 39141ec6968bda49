"""Results as plain values: what `to_dict` returns, `--format json` prints, and every report is drawn from."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from jaxiv.methods.first_stage import instrument_records
from jaxiv.methods.goodness import goodness
from jaxiv.methods.robust_intervals import robust_records
from jaxiv.methods.specification_tests import identification_records
from jaxiv.pipeline.estimation import Estimation
from jaxiv.report.values import SCHEMA_VERSION, Record, plain


def _variance(estimations: Sequence[Estimation]) -> dict[str, Any]:
    choice = estimations[0].context.choice
    first = estimations[0]
    factors = {one.name: one.factor if one.failure is None else None for one in estimations}
    record: dict[str, Any] = {
        "kind": choice.vcov,
        "df": int(first.df[0]) if choice.variance.df else None,
        "factor": factors,
    }
    if choice.variance.own_df:
        record["df_by_term"] = {
            one.name: {} if one.failure else dict(zip(one.terms, one.df, strict=True)) for one in estimations
        }
    return record


def _robust_intervals(estimations: Sequence[Estimation], alpha: float) -> list[dict[str, Any]]:
    return [record for one in estimations for record in robust_records(one, alpha)]


def _instrument_checks(estimations: Sequence[Estimation]) -> dict[str, Any]:
    return instrument_records([one for one in estimations if one.failure is None and not one.procedure.ols])


def _of_one_fit(estimation: Estimation) -> dict[str, Any]:
    return goodness(estimation) | identification_records(estimation)


def result_record(
    kind: str,
    estimations: Sequence[Estimation],
    table: pd.DataFrame,
    *,
    alpha: float,
    heterogeneity: dict[str, Any] | None,
    notes: Sequence[str],
) -> dict[str, Any]:
    """`table` is a tidy table indexed by procedure and term."""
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
        "labels": context.labels,
        "nobs": context.nobs,
        "nclusters": context.clustering.count,
        "estimator": context.choice.estimator,
        "kappa": {one.name: one.kappa for one in estimations},
        "vcov": _variance(estimations),
        "alpha": alpha,
        "estimates": table.reset_index().to_dict("records"),
        **({} if len(estimations) > 1 else _of_one_fit(estimations[0])),
        "robust_intervals": _robust_intervals(estimations, alpha),
        "heterogeneity": heterogeneity,
        **_instrument_checks(estimations),
        "notes": [str(note) for note in notes],
    }
    return plain(record)


def column_record(fit: Any, alpha: float = 0.05) -> Record:
    """Describe a fit so that it can stand alone, although it may be one of a comparison's.

    Args:
        fit: A `Fit`.
        alpha: One less the level of the intervals.

    Returns:
        Its `to_dict`, with any effects that a comparison added, and with `compared`.

    >>> import jaxiv
    >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
    >>> column_record(jaxiv.compare("y ~ 1 | d ~ z", data, "cluster")["2sfe"])["effects"]
    ['cluster']
    """
    return fit.to_dict(alpha) | {"effects": list(fit._estimation.effects), "compared": fit._context.comparing}

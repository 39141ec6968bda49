"""Results as plain values: what `to_dict` returns, `--format json` prints, and every report is drawn from."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from jaxiv.analysis.study import Estimation
from jaxiv.report.values import SCHEMA_VERSION, plain


def _variance(estimations: Sequence[Estimation]) -> dict[str, Any]:
    study = estimations[0].study
    clusters = study.clustering.count

    def factor(estimation: Estimation) -> float | None:
        if estimation.failure is not None:
            return None
        return study.cr1(estimation.slopes) if study.vcov == "CR1" else 1 - 1 / clusters if study.vcov == "CR3" else 1.0

    return {"kind": study.vcov, "df": study.df, "factor": {one.name: factor(one) for one in estimations}}


def _instrument_checks(estimations: Sequence[Estimation]) -> dict[str, Any]:
    from jaxiv.analysis.first_stage import instrument_records

    return instrument_records([one for one in estimations if one.failure is None and not one.procedure.ols])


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
    study = estimations[0].study
    record = {
        "schema_version": SCHEMA_VERSION,
        "kind": kind,
        "formula": study.formula,
        "outcome": study.terms.outcomes[0],
        "treatments": study.terms.treatments,
        "instruments": study.terms.instruments,
        "covariates": study.terms.covariates,
        "effects": study.effects,
        "cluster": study.clustering.names,
        "weights": study.weights,
        "nobs": study.nobs,
        "nclusters": study.clustering.count,
        "vcov": _variance(estimations),
        "alpha": alpha,
        "estimates": table.reset_index().to_dict("records"),
        "heterogeneity": heterogeneity,
        **_instrument_checks(estimations),
        "notes": notes,
    }
    return plain(record)

"""The results that `table` and `coefplot` take, as a record for each regression."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxiv.errors import JaxivError
from jaxiv.methods.first_stage import FirstStage, ReducedForm
from jaxiv.pipeline.estimation import Estimation
from jaxiv.report.values import Record, plain
from jaxiv.results.fit import Fit
from jaxiv.results.presentation import Presentation
from jaxiv.results.records import column_record
from jaxiv.showable import Showable

Results = Showable | Iterable[Showable] | Mapping[Any, Showable]


class Gathered(NamedTuple):
    """Three lists with an entry for each regression."""

    headings: list[str | None]  # which only a dict gives
    records: list[Record]
    estimations: list[Estimation]


def _mean_of(estimation: Estimation, name: str) -> float:
    """Return the weighted mean of the outcome or of a treatment."""
    place = estimation.context.terms.names.index(name)
    sample = estimation.sample
    if np.isnan(sample.scale.variance[0]) and sample.basis is None:  # the sample has the columns as they were given
        return float(sample.origin[place] + sample.totals.mean[place])
    model = estimation.context.rows.model("outcome_mean")
    return float(np.average(np.asarray(model.columns[place], np.float64), weights=model.weights))


def _stage_records(regression: FirstStage | ReducedForm, alpha: float) -> Iterator[Record]:
    """Yield a record like a fit's for each left side, in which the instruments stand for the treatments."""
    estimation = regression._estimation
    context = estimation.context
    choice = context.choice
    treatments = context.terms.treatments
    is_first = isinstance(regression, FirstStage)
    table = regression.tidy(alpha)
    for outcome in treatments if is_first else context.terms.outcomes:
        estimates = table.loc[[outcome]].droplevel(0) if table.index.nlevels > 1 else table
        F = regression.F[outcome] if isinstance(regression.F, pd.Series) else regression.F
        strength = {"procedure": estimation.name, "term": outcome, "F": F, "F_is_infinite": np.inf == F}
        record = {
            "kind": "fit",
            "stage": "First stage" if is_first else "Reduced form",
            "compared": context.comparing,
            "outcome": outcome,
            "treatments": estimates.index.tolist(),
            "covariates": estimation.terms[estimation.treatments.stop :],
            "effects": estimation.effects,
            "cluster": context.clustering.names,
            "weights": context.weights,
            "labels": context.labels,
            "nobs": context.nobs,
            "nclusters": context.clustering.count,
            "vcov": {"kind": choice.label if regression.vcov == choice.vcov else regression.vcov},
            "estimates": pd.concat({estimation.name: estimates}, names=["procedure"]).reset_index().to_dict("records"),
            "first_stage": [strength] if is_first else [],
            "conditional_F": len(treatments) > 1,
            "notes": [regression.reason] if regression.reason else [],
        }
        yield plain(record)


def _records(function: str, result: object, alpha: float) -> Iterator[tuple[Record, Estimation]]:
    """Yield a record for each fit, since a comparison's own record leaves the covariates out."""
    if isinstance(result, Fit):
        yield column_record(result, alpha), result._estimation
    elif isinstance(result, FirstStage | ReducedForm):
        for record in _stage_records(result, alpha):
            yield record, result._estimation
    elif isinstance(result, Presentation) and isinstance(result, Mapping):
        for inner in result.values():
            yield from _records(function, inner, alpha)
    else:
        raise JaxivError(
            f"{function} takes what jaxiv.fit and jaxiv.compare return, a first stage or a reduced form, or a list or "
            f"dict of those results; got a {type(result).__name__}. To set another package's models beside a Fit, use "
            "maketables."
        )


def _headed(results: Any) -> list[tuple[str | None, object]]:
    if isinstance(results, Presentation | str) or not isinstance(results, Iterable) or hasattr(results, "columns"):
        return [(None, results)]
    if isinstance(results, Mapping):
        return [(str(heading), result) for heading, result in results.items()]
    return [(None, result) for result in results]


def gather_columns(function: str, results: object, alpha: float = 0.05, *, means: bool = False) -> Gathered:
    """Return the regressions in the results that `function` was given. `means` adds each one's `outcome_mean`."""
    columns = Gathered([], [], [])
    for heading, result in _headed(results):
        for record, estimation in _records(function, result, alpha):
            mean = {"outcome_mean": _mean_of(estimation, record["outcome"])} if means else {}
            columns.headings.append(heading)
            columns.records.append({**record, **mean})
            columns.estimations.append(estimation)
    if not columns.records:
        raise JaxivError(f"{function} needs at least one result of jaxiv.fit or jaxiv.compare; got none.")
    return columns

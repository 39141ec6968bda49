"""UJIVE from the rows, for effects or instruments that are absorbed and move when a cluster is left out.

With A the hat matrix of the instruments and controls, and B that of the controls, the instrument of
`core.estimators.ujive` is (I - B_gg)^-1 (d - B d)_g - (I - A_gg)^-1 (d - A d)_g. The ordinary solver takes it as the
instrument of a just-identified model, whose variance then lacks only the second sum.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from jaxiv.core.choices import Choice
from jaxiv.core.estimators.two_stage import PROCEDURES
from jaxiv.core.estimators.ujive import positive_part
from jaxiv.data.model.arrays import Terms
from jaxiv.errors import JaxivError
from jaxiv.execution.effects.leverage.cluster_blocks import pair_sums
from jaxiv.execution.effects.leverage.hat_matrix import TooManyLevels
from jaxiv.pipeline import effects
from jaxiv.pipeline.constructed import Constructed, fields_of
from jaxiv.pipeline.estimation import Estimation, ModelContext
from jaxiv.pipeline.fitting import estimate_columns, explain_lost_instrument
from jaxiv.pipeline.row_regressions import RowRegression, SortedRows, regress_rows, sort_rows

_EXACT = 1e-14  # of the outcome's sum of squares: residuals that are too near rounding to test anything with


def _failed(start: Estimation, failure: str, lost: np.ndarray | None = None) -> Constructed:
    missing = {"coef": start.coef * np.nan, "covariance": start.covariance * np.nan}
    return Constructed(**fields_of(start, Estimation, **missing, notes=(failure,), failure=failure), lost=lost)


def _just_identified(start: Estimation, rows: SortedRows, instruments: np.ndarray) -> Estimation:
    model = rows.model
    context = start.context
    terms = model.terms
    named = dict(zip(model.terms.names, model.columns, strict=True))
    predictions = tuple(f"leave-out prediction of {name}" for name in terms.treatments)
    covariates = start.terms[start.treatments.stop :]
    columns = (*model.columns[: 1 + len(predictions)], *rows.unscaled(instruments), *map(named.__getitem__, covariates))
    terms = Terms(terms.outcomes, terms.treatments, predictions, covariates, terms.from_float32)
    changes = {
        "terms": terms,
        "choice": context.choice._replace(estimator=Choice().estimator),
        "rows": None,
        "reload": None,
    }
    model = replace(model, terms=terms, columns=columns, instrument_factor=None)
    (sets,) = effects.column_sets(model, [start.name], rows.clusters, backend=context.backend)
    return estimate_columns(ModelContext(**fields_of(context, ModelContext, **changes)), sets)[start.name]


def _carry(estimation: Estimation) -> np.ndarray:
    """How each of the solver's coefficients moves with those of the treatments."""
    count = estimation.sample.layout.treatments
    bread = np.asarray(estimation.fitted.bread)[:count]
    return np.linalg.solve(bread[:, :count], bread)


def leave_out(start: Estimation, short: RowRegression, long: RowRegression) -> Constructed:
    """From an identified 2SLS estimation, and its regressions without and with the instruments."""
    context = start.context
    try:
        hats = short.hat, long.hat
    except TooManyLevels as error:
        return _failed(start, f"{context.choice.estimator_row.label} needs {error}. Use LIML, or fewer effects.")
    outcome = short.residuals[0]
    treatments = short.residuals[1:]
    pairs = zip(treatments, long.residuals[1:], strict=True)
    instruments = np.array([hats[0].left_out(first)[0] - hats[1].left_out(second)[0] for first, second in pairs])
    units = np.sqrt(np.einsum("tr,tr->t", treatments, treatments))
    inverse = np.linalg.pinv(instruments @ treatments.T / np.outer(units, units)) / np.outer(units, units)
    errors = outcome - (inverse @ (instruments @ outcome)) @ treatments

    # The residuals have no part along a control, but they do along an instrument that one cluster has to itself.
    (on_controls, _), (on_all, lost) = (hat.left_out(errors) for hat in hats)
    if lost.any() and errors @ errors > _EXACT * (outcome @ outcome):
        return _failed(start, explain_lost_instrument(context, np.flatnonzero(lost)), np.flatnonzero(lost))
    scoring = _just_identified(start, short.rows, instruments)
    if scoring.failure is not None:
        return _failed(start, scoring.failure)
    if scoring.terms != start.terms:
        raise JaxivError("A covariate is so nearly collinear with the others that UJIVE cannot be told. Remove it.")

    own = np.array([hats[0].sums(treatment, on_all - on_controls) for treatment in treatments])
    second = pair_sums([(hats[1], on_all), (hats[0], -on_controls)], treatments) - own @ own.T
    chosen = start.treatments
    carry = _carry(scoring) @ scoring.transform.T
    second = positive_part(inverse @ second @ inverse.T, np.nan_to_num(scoring.covariance[chosen, chosen]))
    fitted = start.fitted.moved((scoring.coef - start.coef)[chosen] @ _carry(start), start.sample.layout)
    changes = {name: getattr(scoring, name) for name in ("coef", "rounding", "missing_se", "kept_scores")} | {
        "covariance": scoring.covariance + scoring.factor * carry.T @ second @ carry,
        "fitted": fitted._replace(kappa=np.float64(np.nan)),
        "notes": tuple(dict.fromkeys([*start.notes, *scoring.notes])),
    }
    return Constructed(**fields_of(start, Estimation, **changes), scoring=scoring)


def leave_out_each(estimations: Mapping[str, Estimation]) -> dict[str, Estimation]:
    """From 2SLS estimations whose context holds the rows."""
    found = dict(estimations)
    held = next(iter(estimations.values())).context.rows
    assert held is not None
    rows = sort_rows(held.model())
    terms = rows.model.terms
    named = dict(zip(rows.model.terms.names, rows.model.columns, strict=True))
    for name, start in estimations.items():
        if start.failure is None and not start.procedure.ols:
            kept = start.fitted.factor.kept[start.sample.layout.z]
            instruments = [named[term] for term, is_kept in zip(terms.instruments, kept, strict=True) if is_kept]
            covariates = [named[term] for term in start.terms[start.treatments.stop :]]
            found[name] = leave_out(start, *regress_rows(rows, covariates, instruments, within=PROCEDURES[name].within))
    return found

"""UJIVE from the rows, and the rows that UJIVE has to drop on either of its routes.

The rows serve where effects or instruments are absorbed, and so move when a cluster is left out. With A the hat matrix
of the instruments and controls, and B that of the controls, the instrument of `core.estimators.ujive` is

    (I - B_gg)^-1 (d - B d)_g - (I - A_gg)^-1 (d - A d)_g.

The ordinary solver takes it as the instrument of a just-identified model, whose variance lacks only the second sum.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from jaxiv.core.estimators.procedures import PROCEDURES
from jaxiv.core.estimators.ujive import positive_part
from jaxiv.data.model.arrays import ModelData
from jaxiv.errors import JaxivError
from jaxiv.execution.effects.leverage.cluster_blocks import pair_sums
from jaxiv.execution.effects.leverage.hat_matrix import TooManyLevels
from jaxiv.pipeline import many_iv
from jaxiv.pipeline.estimation import ByProcedure, Estimation, ModelContext, Solution
from jaxiv.pipeline.inferring import estimate_plans, with_errors, without_errors
from jaxiv.pipeline.messages import explain_lost_instrument
from jaxiv.pipeline.row_regressions import RowRegression, SortedRows, regress_rows, sort_rows
from jaxiv.pipeline.rows import RowSource, cluster_codes, take_rows
from jaxiv.pipeline.sample_plans import SamplePlan, plan_samples
from jaxiv.pipeline.solving import as_failure, solve_plans

_EXACT = 1e-14  # of the outcome's sum of squares: residuals that are too near rounding to test anything with
_MOST_DROPPED = 0.25  # of the rows; more would make it another study
_MOST_IN_WHOLE_CLUSTERS = 0.01  # since their other rows go with them


def _covariates_of(solution: Solution, model: ModelData) -> dict[str, np.ndarray]:
    """Return the covariates that a solution kept, by name."""
    columns = dict(zip(model.terms.names, model.columns, strict=True))
    return {term: columns[term] for term in solution.terms[solution.treatments.stop :]}


def _just_identified(start: Solution, rows: SortedRows, instruments: np.ndarray) -> Estimation:
    """Fit the model whose instruments are the predictions from the other clusters."""
    model = rows.model
    covariates = _covariates_of(start, model)
    predictions = tuple(f"leave-out prediction of {name}" for name in model.terms.treatments)
    terms = replace(model.terms, instruments=predictions, covariates=tuple(covariates))
    columns = (*model.columns[: 1 + len(predictions)], *rows.unscaled(instruments), *covariates.values())
    model = replace(model, terms=terms, columns=columns, instrument_factor=None)
    choice = start.context.choice.as_2sls()
    context = replace(start.context, terms=terms, choice=choice, rows=RowSource(), absorbed_instrument=None)
    (plans,) = plan_samples(model, [start.name], rows.clusters, backend=context.backend)
    return estimate_plans(context, plans)[start.name]


def _leave_out(start: Solution, short: RowRegression, long: RowRegression) -> Estimation:
    """Go from identified 2SLS to UJIVE, given the regressions without and with the instruments."""
    context = start.context
    try:
        short_hat = short.hat
        long_hat = long.hat
    except TooManyLevels as error:
        failure = f"{context.choice.estimator_row.label} needs {error}. Use LIML, or fewer effects."
        return without_errors(as_failure(start, failure))
    if context.choice.estimator_row.in_rows:
        return many_iv.from_two_stage(start, short, long)
    outcome = short.residuals[0]
    treatments = short.residuals[1:]
    pairs = zip(treatments, long.residuals[1:], strict=True)
    instruments = np.array([short_hat.left_out(before)[0] - long_hat.left_out(after)[0] for before, after in pairs])
    lengths = np.sqrt(np.einsum("tr,tr->t", treatments, treatments))
    units = np.outer(lengths, lengths)
    inverse = np.linalg.pinv(instruments @ treatments.T / units) / units
    errors = outcome - (inverse @ (instruments @ outcome)) @ treatments

    # The residuals have no part along a control, but they do along an instrument that one cluster has to itself.
    on_controls, _ = short_hat.left_out(errors)
    on_all, is_lost = long_hat.left_out(errors)
    if is_lost.any() and errors @ errors > _EXACT * (outcome @ outcome):
        lost = np.flatnonzero(is_lost)
        return without_errors(as_failure(start, explain_lost_instrument(context, lost), lost))
    scoring = _just_identified(start, short.rows, instruments)
    if scoring.failure is not None:
        return without_errors(as_failure(start, scoring.failure))
    if scoring.terms != start.terms:
        raise JaxivError("A covariate is so nearly collinear with the others that UJIVE cannot be told. Remove it.")

    own_terms = np.array([short_hat.sums(treatment, on_all - on_controls) for treatment in treatments])
    second_sum = pair_sums([(long_hat, on_all), (short_hat, -on_controls)], treatments) - own_terms @ own_terms.T
    first_sum = np.nan_to_num(scoring.covariance[start.treatments, start.treatments])
    second_sum = positive_part(inverse @ second_sum @ inverse.T, first_sum)
    carry = scoring.carry() @ scoring.transform.T
    notes = tuple(dict.fromkeys([*start.notes, *scoring.notes]))
    solution = replace(start, fitted=start.fitted_at(scoring.coef[start.treatments]), coef=scoring.coef, notes=notes)
    return Estimation(
        **vars(solution),
        covariance=scoring.covariance + scoring.factor * carry.T @ second_sum @ carry,
        df=scoring.df,
        factor=scoring.factor,
        rounding=scoring.rounding,
        missing_se=scoring.missing_se,
        kept_scores=scoring.kept_scores,
        scoring=scoring,
    )


def leave_out_each(
    context: ModelContext,
    plans: Sequence[SamplePlan],
    regress: Callable[[Solution], tuple[RowRegression, RowRegression]],
) -> ByProcedure:
    """Estimate these plans by UJIVE. `regress` gives a procedure's regressions without and with the instruments."""
    starts = solve_plans(context, plans, context.choice.as_2sls())
    finished = with_errors([start for start in starts if start.failure is not None or start.procedure.ols])
    return {start.name: finished.get(start.name) or _leave_out(start, *regress(start)) for start in starts}


def regress_solution(solution: Solution, rows: SortedRows) -> tuple[RowRegression, RowRegression]:
    """Regress the rows on the controls that a solution kept, and on its instruments too."""
    instruments = []
    if rows.model.instrument_factor is None:
        z = solution.sample.layout.z
        columns = zip(rows.model.columns[z], solution.fitted.factor.kept[z], strict=True)
        instruments = [column for column, is_kept in columns if is_kept]
    covariates = list(_covariates_of(solution, rows.model).values())
    return regress_rows(rows, covariates, instruments, within=PROCEDURES[solution.name].within)


def estimate_from_rows(context: ModelContext, model: ModelData, plans: Sequence[SamplePlan]) -> ByProcedure:
    """Estimate by UJIVE one outcome's model, which has a column for each instrument."""
    rows = sort_rows(model)
    return leave_out_each(context, plans, lambda start: regress_solution(start, rows))


def _examiners(model: ModelData) -> np.ndarray | None:
    """Return each row's examiner, if the instrument is a factor or the instruments are a factor's dummies."""
    if model.instrument_factor is not None:
        return model.instrument_factor.codes
    start = 1 + len(model.terms.treatments)
    dummies = model.columns[start : start + len(model.terms.instruments)]
    if len(dummies) < 2:
        return None
    codes = np.zeros(model.nobs, np.int32)
    for level, dummy in enumerate(dummies, 1):
        rows = np.flatnonzero(dummy)
        if (dummy[rows] != 1).any() or codes[rows].any():
            return None
        codes[rows] = level
    return codes


def _confined_rows(model: ModelData) -> np.ndarray | None:
    """Mark the rows of the examiners whose cases are all in one cluster, or return None if there are none."""
    examiners = _examiners(model) if model.clusters else None
    if examiners is None:
        return None
    clusters = cluster_codes(model)
    some_cluster = np.empty(examiners.max() + 1, np.int32)
    some_cluster[examiners] = clusters
    rows_elsewhere = np.bincount(examiners, some_cluster[examiners] != clusters)
    confined = rows_elsewhere[examiners] == 0
    return confined if confined.any() else None


def without_unpredictable(model: ModelData, estimations: ByProcedure) -> ModelData | None:
    """Drop the rows whose treatment cannot be predicted from other clusters, or return None if they are too many.

    Whole clusters go if they are a very small part of the data. Otherwise, and always among very many examiners, just
    the cases of the examiners who are confined to one cluster go. The rule reads the model alone, and not its route.
    """
    context = next(iter(estimations.values())).context
    unit = context.clustering.unit
    lost = np.concatenate([estimation.lost for estimation in estimations.values() if estimation.lost is not None])
    dropped = np.isin(cluster_codes(model), lost)
    most = _MOST_IN_WHOLE_CLUSTERS if model.clusters else _MOST_DROPPED
    cause = f"an instrument rests on their {unit} alone, as when an examiner has one case"

    factor = model.instrument_factor
    if factor is not None or dropped.sum() > most * model.nobs:
        confined = _confined_rows(model)
        if confined is not None:
            dropped = confined
            most = _MOST_DROPPED
            cause = f"their level of {'the instrument' if factor is None else factor.name} is in no other cluster"

    count = int(dropped.sum())
    if context.choice.estimator_row.in_rows:  # ManyIV drops them however many they are
        most = 1
        cause = "an instrument or a control rests on their row alone, as when an examiner has one case"
    if not 0 < count <= most * model.nobs or count == model.nobs:
        return None
    fewer = take_rows(model, np.flatnonzero(~dropped))
    if any(way.size < 2 for way in fewer.clusters):
        return None
    rows = "1 row" if count == 1 else f"{count:,} rows"
    note = f"Dropped {rows} that {context.choice.estimator_row.label} cannot predict from other {unit}s: {cause}."
    return replace(fewer, notes=(*model.notes, note))

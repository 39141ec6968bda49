"""Examiner designs: an instrument that is one factor with many levels is absorbed, and not expanded.

2SLS, LIML and their variances depend on the instruments only through what those explain of the treatments and of the
outcome. So the ordinary solver is given these few columns as its instruments.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from jaxiv.core.clusters.dependence import MultiWay
from jaxiv.core.estimators.instruments import MOST_CONFINED
from jaxiv.core.estimators.procedures import PROCEDURES
from jaxiv.data.model.arrays import ModelData
from jaxiv.data.model.grouping import interact
from jaxiv.errors import JaxivError
from jaxiv.execution.effects.leverage.hat_matrix import TooManyLevels
from jaxiv.execution.effects.rank import connected_groups
from jaxiv.execution.partition import Partition
from jaxiv.execution.samples import Rebasing, TableSample
from jaxiv.execution.solving import BuildSample
from jaxiv.pipeline.estimation import ByProcedure, FactorStage, ModelContext
from jaxiv.pipeline.inferring import estimate_plans
from jaxiv.pipeline.messages import F_FOR_MANY, many_instruments_warning
from jaxiv.pipeline.row_regressions import RowRegression, SortedRows, regress_rows, sort_rows
from jaxiv.pipeline.rows import with_instruments
from jaxiv.pipeline.sample_plans import plan_samples
from jaxiv.pipeline.ujive import leave_out_each

_NOTHING = 1e-18  # of a sum of squares: what absorbing leaves where nothing is explained
_CANCELLED = 1e-9  # of the terms of a difference


def _squares(columns: np.ndarray) -> np.ndarray:
    return np.einsum("cr,cr->c", columns, columns)


def _stage_without_leverage(short: RowRegression, long: RowRegression, obstacle: str) -> FactorStage:
    """Two factors have a level too many for each group of levels that rows link. More have no such rule."""
    if len(short.effects) > 1 or len(long.effects) != 2 or short.rows.model.slopes:
        return FactorStage(None, None, np.nan, obstacle)
    first, second = long.effects
    short_rank = short.effects[0].size + len(short.basis)
    long_rank = first.size + second.size - connected_groups(first.codes, second.codes) + len(long.basis)
    return FactorStage(long_rank - short_rank, long_rank, np.nan, obstacle)


def _is_confined(model: ModelData) -> bool:
    """Do as `Instruments.confined` for a factor, whose A_g holds each level's share of rows in cluster g."""
    factor = model.instrument_factor
    assert factor is not None
    sizes = np.bincount(factor.codes)[factor.codes]
    for way in model.clusters:
        cells = interact(factor, way).codes
        shares = np.bincount(cells)[cells] / sizes
        if (shares / sizes).sum() > MOST_CONFINED * factor.size:
            return True
    return False


def _first_stage(context: ModelContext, short: RowRegression, long: RowRegression) -> FactorStage:
    try:
        stage = FactorStage(long.hat.rank - short.hat.rank, long.hat.rank, np.nan)
    except TooManyLevels as error:
        return _stage_without_leverage(short, long, f"it needs {error}")
    residuals = long.residuals[1]
    if len(long.residuals) > 2 or context.choice.variance.classical or not residuals.any():
        return stage
    dependence = context.clustering.dependence
    if not dependence.independent:
        kind = f"{dependence.name} {'clustering' if isinstance(dependence, MultiWay) else 'errors'}"
        return stage._replace(obstacle=f"an absorbed instrument has none under {kind}")
    if _is_confined(short.rows.model):
        obstacle = "each level lies within about one cluster, over which its residuals cancel"
        return stage._replace(obstacle=obstacle, confined=True)
    of_controls = float(residuals @ short.hat.own(residuals))
    of_all = float(residuals @ long.hat.own(residuals))
    squares = float(residuals @ residuals)
    if of_all - of_controls <= _CANCELLED * max(of_all, squares):
        return stage._replace(obstacle=f"every {context.clustering.unit}'s score in the first stage is zero")
    return stage._replace(variance_share=(of_all - of_controls) / squares)


def _explained(short: RowRegression, long: RowRegression, instruments: int | None) -> list[np.ndarray]:
    """Return what the factor explains of each treatment, and then what else of the outcome. Rounding becomes zero."""
    explained = short.residuals - long.residuals
    squares = _squares(short.residuals)
    explained[_squares(explained) <= _NOTHING * squares] = 0
    scaled = explained[1:] / np.sqrt(np.where(squares[1:] > 0, squares[1:], 1))[:, None]
    outcome = explained[0] - np.linalg.lstsq(scaled @ scaled.T, scaled @ explained[0])[0] @ scaled
    if outcome @ outcome <= _NOTHING * squares[0]:
        outcome[:] = 0
    columns = [*explained[1:], outcome]
    if instruments is not None:  # no more of them can be distinct
        for column in columns[instruments:]:
            column[:] = 0
    return [short.rows.as_given(column) for column in columns]


def _counting_levels(build_sample: BuildSample, levels: int, rebasing: Rebasing | None) -> TableSample:
    return replace(build_sample(rebasing), absorbed_levels=levels)


def _stage_notes(context: ModelContext, stage: FactorStage, short: RowRegression, long: RowRegression) -> list[str]:
    if stage.instruments is None or stage.rank is None:
        return []
    notes = []
    before = _squares(short.residuals[1:])
    after = _squares(long.residuals[1:])
    if stage.obstacle is not None and len(before) == 1:
        notes.append(f"The first-stage F is the classical one, and there is no effective F: {stage.obstacle}.")
    noise = np.fmax(stage.variance_share, stage.instruments / max(context.nobs - stage.rank, 1)) * after
    if context.choice.estimator_row.is_2sls and (before - after < F_FOR_MANY * noise).any():
        can_leave_out = context.clustering.independent and not _is_confined(short.rows.model)
        notes.append(many_instruments_warning("a first-stage F", "ujive" if can_leave_out else "liml"))
    return notes


def _estimate_procedure(
    context: ModelContext, model: ModelData, rows: SortedRows, partition: Partition, names: Sequence[str]
) -> ByProcedure:
    """Estimate the first of these procedures, and its OLS counterpart if that is among them."""
    factor = model.instrument_factor
    assert factor is not None
    procedure = PROCEDURES[names[0]]
    choice = context.choice
    covariates = rows.model.columns[1 + len(model.terms.treatments) :] if procedure.adjusted else ()
    short, long = regress_rows(rows, covariates, (), within=procedure.within)
    stage = _first_stage(context, short, long)
    labels = [f"{factor.name} on {name}" for name in (*model.terms.treatments, *model.terms.outcomes)]
    explained = _explained(short, long, stage.instruments)
    model = with_instruments(model, dict(zip(labels, explained, strict=True)))
    ((plan,),) = plan_samples(model, names, partition, backend=context.backend)
    if choice.fuller:
        if stage.instruments is None:
            raise JaxivError(
                f"{choice.estimator_row.label} counts the instruments, and for that {stage.obstacle}. Use LIML."
            )
        # The solver counts its own instruments, and the constant or the clusters only where nothing is absorbed.
        levels = stage.instruments - sum(bool(column.any()) for column in explained)
        if not plan.absorbed:
            levels += short.effects[0].size
        plan = plan._replace(build_sample=partial(_counting_levels, plan.build_sample, levels))

    with_columns = replace(context, terms=model.terms, rows=context.rows.holding(model))
    if choice.estimator_row.leaves_out:
        estimations = leave_out_each(with_columns, [plan], lambda start: (short, long))
    else:
        estimations = estimate_plans(with_columns, [plan])
    for name, estimation in estimations.items():
        notes = estimation.notes
        if estimation.failure is None and not estimation.procedure.ols:
            notes += tuple(_stage_notes(context, stage, short, long))
        estimations[name] = replace(estimation, context=context, notes=notes, stage=stage)
    return estimations


def estimate_absorbed(
    context: ModelContext, model: ModelData, partition: Partition, names: Sequence[str]
) -> ByProcedure:
    """Estimate a model that has one outcome and an `instrument_factor`."""
    rows = sort_rows(model)
    estimations: ByProcedure = {}
    for name in names:
        procedure = PROCEDURES[name]
        if not procedure.ols:
            counterparts = [other for other in names if PROCEDURES[other] == procedure._replace(ols=True)]
            estimations |= _estimate_procedure(context, model, rows, partition, [name, *counterparts])
    return {name: estimations[name] for name in names}

"""Examiner designs: an instrument that is one factor with many levels is absorbed, and not expanded.

2SLS, LIML and their variances depend on the instruments only through what those explain of the treatments and of the
outcome. So the ordinary solver is given these few columns as its instruments.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jaxiv.core.estimators.instruments import MOST_CONFINED
from jaxiv.core.estimators.two_stage import PROCEDURES
from jaxiv.core.numerics.status import Status
from jaxiv.data.model.arrays import Grouping, ModelData
from jaxiv.data.model.grouping import interact
from jaxiv.errors import JaxivError
from jaxiv.execution.effects.leverage.hat_matrix import TooManyLevels
from jaxiv.execution.partition import Partition
from jaxiv.execution.samples import Rebasing, TableSample
from jaxiv.execution.solving import BuildSample
from jaxiv.limits import MAX_COLUMNS
from jaxiv.pipeline import effects
from jaxiv.pipeline.constructed import (
    AbsorbedContext,
    Constructed,
    FactorStage,
    fields_of,
    with_dummies,
    with_instruments,
)
from jaxiv.pipeline.estimation import Estimation, ModelContext, hold_rows
from jaxiv.pipeline.finishing import with_chosen_variance
from jaxiv.pipeline.fitting import estimate_columns
from jaxiv.pipeline.row_regressions import RowRegression, SortedRows, regress_rows, sort_rows
from jaxiv.pipeline.ujive import leave_out

_NOTHING = 1e-18  # of a sum of squares: what absorbing leaves where nothing is explained
_WEAK_F = 20
_CANCELLED = 1e-9  # of the terms of a difference


def _estimate_expanded(context: ModelContext, names: Sequence[str]) -> dict[str, Estimation]:
    assert context.rows is not None
    model = with_dummies(context.rows.model())
    (held,) = hold_rows(model)
    context = replace(context, terms=model.terms, rows=held, reload=held.model)
    (sets,) = effects.column_sets(model, names, effects.group_clusters(model)[1], backend=context.backend)
    return with_chosen_variance(estimate_columns(context, sets))


def _ranks_by_links(short: RowRegression, long: RowRegression) -> tuple[int, int] | None:
    """Two factors have a level too many for each group of levels that rows link. More have no such rule."""
    if len(short.effects) > 1 or len(long.effects) != 2 or short.rows.model.slopes:
        return None
    first, second = long.effects
    size = first.size + second.size
    links = sparse.coo_array((np.ones(len(first.codes)), (first.codes, second.codes + first.size)), (size, size))
    return short.effects[0].size + len(short.basis), size - connected_components(links)[0] + len(long.basis)


def _is_confined(model: ModelData) -> bool:
    """`Instruments.confined` for a factor, whose A_g holds each level's share of rows in cluster g."""
    factor = model.instrument_factor
    assert factor is not None
    sizes = np.bincount(factor.codes)[factor.codes]
    shares = (
        np.bincount(cells.codes)[cells.codes] / sizes for cells in (interact(factor, it) for it in model.clusters)
    )
    return any((share / sizes).sum() > MOST_CONFINED * factor.size for share in shares)


def _stage(context: ModelContext, short: RowRegression, long: RowRegression) -> FactorStage:
    try:
        ranks = short.hat.rank, long.hat.rank
    except TooManyLevels as error:
        if (linked := _ranks_by_links(short, long)) is None:
            return FactorStage(None, None, np.nan, f"it needs {error}")
        return FactorStage(linked[1] - linked[0], linked[1], np.nan, f"it needs {error}")
    counts = (ranks[1] - ranks[0], ranks[1])
    residuals = long.residuals[1]
    if len(long.residuals) > 2 or context.choice.variance.classical or not residuals.any():
        return FactorStage(*counts, np.nan)
    if context.clustering.ways:
        return FactorStage(*counts, np.nan, "an absorbed instrument has none under two-way clustering")
    if _is_confined(short.rows.model):
        reason = "each level lies within about one cluster, over which its residuals cancel"
        return FactorStage(*counts, np.nan, reason, confined=True)
    controls, whole = (float(residuals @ it.hat.own(residuals)) for it in (short, long))
    squares = float(residuals @ residuals)
    if whole - controls <= _CANCELLED * max(whole, squares):
        return FactorStage(*counts, np.nan, f"every {context.clustering.unit}'s score in the first stage is zero")
    return FactorStage(*counts, (whole - controls) / squares)


def _explained(short: RowRegression, long: RowRegression, count: int | None) -> list[np.ndarray]:
    """What the factor explains of each treatment, and then what else of the outcome. Rounding becomes zero."""
    explained = short.residuals - long.residuals
    squares = np.einsum("cr,cr->c", short.residuals, short.residuals)
    explained[np.einsum("cr,cr->c", explained, explained) <= _NOTHING * squares] = 0
    outcome = explained[0]
    found = list(explained[1:])
    units = np.sqrt(np.where(squares[1:] > 0, squares[1:], 1))[:, None]
    scaled = explained[1:] / units
    outcome = outcome - np.linalg.lstsq(scaled @ scaled.T, scaled @ outcome)[0] @ scaled
    found.append(outcome * (outcome @ outcome > _NOTHING * squares[0]))
    return [short.rows.as_given(it * (count is None or at < count)) for at, it in enumerate(found)]


def _counting_levels(build_sample: BuildSample, levels: int, rebasing: Rebasing | None) -> TableSample:
    return replace(build_sample(rebasing), absorbed_levels=levels)


def _failure(one: Estimation, factor: Grouping) -> str | None:
    if one.failure is None or one.fitted.status not in (Status.NO_INSTRUMENT_VARIATION, Status.ZERO_FIRST_STAGE):
        return one.failure
    return (
        f"{one.name.removesuffix('-x').upper()} is not identified: given the covariates and effects, {factor.name} "
        "does not move the treatments, or does not move them separately. Effects that are as fine as its levels leave "
        "it nothing to explain."
    )


def _stage_notes(context: ModelContext, stage: FactorStage, short: RowRegression, long: RowRegression) -> list[str]:
    if stage.instruments is None or stage.rank is None:
        return []
    notes = []
    before, after = (np.einsum("tr,tr->t", *2 * [it.residuals[1:]]) for it in (short, long))
    if stage.obstacle is not None and len(before) == 1:
        notes.append(f"The first-stage F is the classical one, and there is no effective F: {stage.obstacle}.")
    noise = np.fmax(stage.variance_share, stage.instruments / max(context.nobs - stage.rank, 1)) * after
    if context.choice.estimator_row.module is None and (before - after < _WEAK_F * noise).any():
        notes.append(
            f"With many instruments and a first-stage F below {_WEAK_F}, 2SLS is biased towards OLS. "
            f'Use estimator="{"liml" if context.clustering.ways or _is_confined(short.rows.model) else "ujive"}".'
        )
    return notes


def _estimate_procedure(
    context: ModelContext, model: ModelData, rows: SortedRows, clusters: Partition, names: Sequence[str]
) -> dict[str, Constructed]:
    """The first of these procedures, and any of OLS that ride along."""
    factor = model.instrument_factor
    procedure = PROCEDURES[names[0]]
    choice = context.choice
    assert factor is not None
    covariates = rows.model.columns[1 + len(model.terms.treatments) :] if procedure.adjusted else ()
    short, long = regress_rows(rows, covariates, (), within=procedure.within)
    stage = _stage(context, short, long)
    labels = [f"{factor.name} on {name}" for name in (*model.terms.treatments, *model.terms.outcomes)]
    explained = _explained(short, long, stage.instruments)
    model = with_instruments(model, dict(zip(labels, explained, strict=True)))
    (sets,) = effects.column_sets(model, names, clusters, backend=context.backend)
    if choice.fuller:
        if stage.instruments is None:
            raise JaxivError(
                f"{choice.estimator_row.label} counts the instruments, and for that {stage.obstacle}. Use LIML."
            )
        # The solver counts its own instruments, and the constant or the clusters only where nothing is absorbed.
        levels = stage.instruments - sum(bool(it.any()) for it in explained)
        levels += 0 if sets[0].absorbed else short.effects[0].size
        sets = (sets[0]._replace(build_sample=partial(_counting_levels, sets[0].build_sample, levels)), *sets[1:])

    refits = choice.variance.refits_effects
    inner = replace(context, terms=model.terms, rows=hold_rows(model)[0] if refits else context.rows)
    found = estimate_columns(inner, sets)
    found = with_chosen_variance(found) if refits else found
    finished = {}
    for name, one in found.items():
        failure = _failure(one, factor)
        notes = (failure,) if failure else tuple(it for it in one.notes if not any(repr(own) in it for own in labels))
        notes += () if failure or one.procedure.ols else tuple(_stage_notes(context, stage, short, long))
        one = replace(one, context=context, failure=failure, notes=notes)
        if choice.estimator_row.refits_effects and failure is None and not one.procedure.ols:
            finished[name] = replace(leave_out(one, short, long), stage=stage)
        else:
            finished[name] = Constructed(**fields_of(one, Estimation), stage=stage)
    return finished


def estimate_absorbed(
    context: ModelContext, model: ModelData, clusters: Partition, names: Sequence[str]
) -> dict[str, Estimation]:
    """For a model with one outcome and an `instrument_factor`, whose rows the context holds."""
    factor = model.instrument_factor
    rows = sort_rows(model)
    found = dict[str, Constructed]()
    assert factor is not None
    for name in names:
        if not (procedure := PROCEDURES[name]).ols:
            twins = [other for other in names if PROCEDURES[other] == procedure._replace(ols=True)]
            found |= _estimate_procedure(context, model, rows, clusters, [name, *twins])
    fits = len(model.columns) + factor.size - 1 <= MAX_COLUMNS
    final = AbsorbedContext(
        **fields_of(context, ModelContext, terms=replace(model.terms, instruments=(factor.name,))),
        factor=factor,
        expand=partial(_estimate_expanded, context, tuple(names)) if fits else None,
    )
    return {name: replace(found[name], context=final) for name in names}

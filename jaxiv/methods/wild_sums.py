"""The cluster sums that the wild bootstrap of an estimation runs on.

Effects that are nested in the clusters need nothing: a residual times its cluster's weight is still orthogonal to
them. All others are fitted again in each draw, like the covariates and the intercept: as dummies where their levels
are few, and through their projection where the clusters are.
"""

import itertools
from functools import partial

import numpy as np

from jaxiv import tuning
from jaxiv.core.estimators.second_stage import SecondStage, second_stage
from jaxiv.core.numerics.padding import bucket, pad
from jaxiv.core.resampling.wild import (
    WildColumns,
    WildSums,
    instrument_columns,
    sums_of,
    term_columns,
)
from jaxiv.data.model.arrays import ModelData
from jaxiv.execution.effects.absorption import absorb_columns
from jaxiv.methods.instruments import count_instruments, instruments_of
from jaxiv.pipeline.estimation import Estimation, Solution
from jaxiv.pipeline.replicating import count_dummies, has_explicit_form, with_explicit_effects
from jaxiv.pipeline.rows import cluster_codes
from jaxiv.pipeline.sample_plans import split_absorbed

NAME = "The wild bootstrap"

_MOST_PROJECTIONS = 1024  # clusters x instruments: each is a column to absorb, and a draw costs their square


def _projects_effects(estimation: Estimation) -> bool:
    """Return whether the crossing effects are better projected on than written as dummies."""
    instruments = 1 if estimation.procedure.ols else count_instruments(estimation)
    projections = estimation.context.clustering.count * instruments
    if projections > _MOST_PROJECTIONS:
        return False
    return projections < count_dummies(estimation) or not has_explicit_form(estimation)


def _effect_products(estimation: Estimation, model: ModelData, stacked: np.ndarray) -> np.ndarray:
    """Return (P Z_h)' W_g, of shape (g, h and instrument, column of W), where P projects on the effects.

    Z_h is an instrument on the rows of cluster h and zero elsewhere. Fitting the effects to a draw takes the weighted
    sum of these over g from the products of cluster h, however many levels there are.
    """
    codes = cluster_codes(model)
    count = estimation.sample.size
    effects, slopes = split_absorbed(estimation.absorbed)
    absorb = partial(
        absorb_columns, codes=effects, weights=model.weights, backend=estimation.sample.backend, slopes=slopes
    )
    variables = (estimation.sample.coordinates @ stacked).T @ np.array(absorb(model.columns))
    weighted = variables if model.weights is None else variables * model.weights
    pairs = list(itertools.product(range(count), variables[2:]))
    step = max(1, tuning.WILD_ABSORBED_VALUES // len(codes))
    sums = []
    for start in range(0, len(pairs), step):
        pieces = [np.where(codes == code, instrument, 0) for code, instrument in pairs[start : start + step]]
        for piece, residual in zip(pieces, absorb(pieces), strict=True):
            sums.append([np.bincount(codes, column) for column in weighted * (piece - residual)])
    products = np.transpose(sums, (2, 0, 1))
    # These sum to zero but for the error of absorbing, which would break the tie of a draw that repeats the data.
    return products - products.mean(axis=0)


def _columns(estimation: Solution, place: int, *, constant: bool) -> WildColumns:
    """Return the columns that were not dropped, without the `constant` if projected effects stand for it."""
    sample = estimation.sample
    procedure = estimation.procedure
    rows = slice(None if constant else sample.layout.columns)
    if procedure.ols:
        basis, contrast = second_stage(sample, procedure, estimation.fitted, estimation.transform[[place]])
        stage = SecondStage(basis[rows], contrast)
        return term_columns(stage, estimation.fitted.residual, sample.gram(procedure.within))
    columns = instrument_columns(instruments_of(estimation, NAME))
    excluded = columns.excluded[rows]
    included = columns.included[rows]
    return columns._replace(
        variables=columns.variables[rows],
        excluded=excluded[:, excluded.any(axis=0)],
        included=included[:, included.any(axis=0)],
    )


def wild_sums(estimation: Estimation, place: int) -> tuple[WildSums, float]:
    """Return the standardized sums for the term at this place, and what an effect of one is in the user's units."""
    projects = _projects_effects(estimation)
    solution = estimation if projects else with_explicit_effects(estimation, NAME)
    columns = _columns(solution, place, constant=not projects)
    excluded, included, overlap, errors = map(np.asarray, sums_of(solution.sample, solution.procedure, columns))
    clusters, count, _ = excluded.shape
    if projects:
        stacked = np.column_stack([columns.variables, columns.excluded])
        products = _effect_products(estimation, estimation.context.rows.model(), stacked)
        included = np.concatenate([included, products], axis=1)
        overlap = np.concatenate([overlap, np.eye(clusters * count).reshape(clusters, count, -1)], axis=2)
    by_cluster = (pad(part, bucket(clusters, smallest=16)) for part in (excluded, included, overlap))
    return WildSums._make((*by_cluster, errors)), float(columns.unit)

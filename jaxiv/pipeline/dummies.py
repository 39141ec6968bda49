"""Fits whose cluster moments stay valid when the clusters are reweighted.

An effect nested in the clusters is absorbed inside each cluster, whichever others are present. An effect that crosses
them is estimated from several clusters together, so its estimate has to move with their weights.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxiv.data.model.arrays import Grouping
from jaxiv.errors import JaxivError
from jaxiv.pipeline.effects import (
    SlopedGrouping,
    absorbed_sets,
    count_columns,
    crossed_effects,
    partition_rows,
    split_absorbed,
)
from jaxiv.pipeline.estimation import Estimation
from jaxiv.pipeline.fitting import estimate_columns
from jaxiv.pipeline.messages import quoted
from jaxiv.pipeline.streaming.streamed_rows import StreamedRows

_MOST_DUMMIES = 500  # each solve takes their cube
_MOST_CELLS = 1 << 28  # rows x dummies, which are held in float64


def crossing_effects(estimation: Estimation) -> tuple[Grouping, ...]:
    """The absorbed effects that are not nested in the clusters."""
    rows = estimation.context.rows
    if isinstance(rows, StreamedRows):
        return rows.crossed(estimation.absorbed)
    return (
        ()
        if rows is None or estimation.context.clustering.ways
        else crossed_effects(estimation.absorbed, rows.groupings)
    )


def _nested_effects(estimation: Estimation) -> tuple[Grouping, ...]:
    crossing = crossing_effects(estimation)
    return tuple(effect for effect in estimation.absorbed if not any(effect is other for other in crossing))


def _dummies(effect: Grouping) -> list[np.ndarray]:
    if isinstance(effect, SlopedGrouping):
        return [np.where(effect.codes == level, effect.values, 0) for level in range(effect.size)]
    return [effect.codes == level for level in range(1, effect.size)]


def count_dummies(estimation: Estimation) -> int:
    return sum(map(count_columns, crossing_effects(estimation)))


def _has_bare_slopes(estimation: Estimation) -> bool:
    """Then the constant would have to be a column too, net of these slopes."""
    codes, slopes = split_absorbed(_nested_effects(estimation))
    return bool(slopes) and not codes


def has_explicit_form(estimation: Estimation) -> bool:
    """Whether `with_explicit_effects` applies."""
    dummies = count_dummies(estimation)
    context = estimation.context
    if _has_bare_slopes(estimation):
        return False
    return not context.clustering.ways and dummies <= _MOST_DUMMIES and dummies * context.nobs <= _MOST_CELLS


def explicit_forms(estimations: Sequence[Estimation]) -> list[Estimation] | None:
    """Fits that share a sample, with the effects that cross the clusters as leading dummies (`Layout.controls`).

    None if a column is so nearly collinear with the effects that this would change a fit.
    """
    first = estimations[0]
    context = estimations[0].context
    crossing = crossing_effects(estimations[0])
    if not crossing or context.rows is None:
        return list(estimations)
    model = context.rows.model()
    dummies = [column for effect in crossing for column in _dummies(effect)]
    start = len(model.columns) - len(model.terms.covariates)
    model = replace(model, columns=(*model.columns[:start], *dummies, *model.columns[start:]))
    nested = _nested_effects(first)
    are_clusters = not split_absorbed(nested)[1] and all(effect.size == context.clustering.count for effect in nested)
    if are_clusters and all(one.procedure.within for one in estimations):
        nested = ()  # demeaning does it
    names = [one.name for one in estimations]
    found = estimate_columns(
        context, absorbed_sets(model, names, nested, partition_rows(model), len(dummies), backend=context.backend)
    )
    pairs = [(one, found[one.name]) for one in estimations]
    if any(new.terms != old.terms or (new.failure is None) != (old.failure is None) for old, new in pairs):
        return None
    return [replace(new, covariance=old.covariance, df=old.df, notes=old.notes) for old, new in pairs]


def with_explicit_effects(estimation: Estimation, method: str) -> Estimation:
    """The explicit form of one fit, for a method that has no other route.

    `method` starts the sentence of the error, as in "The wild bootstrap".
    """
    context = estimation.context
    crossing = crossing_effects(estimation)
    context.require_one_way(method)
    if _has_bare_slopes(estimation):
        raise JaxivError(
            f"{method} does not apply to slopes that are absorbed without their own effect, as by unit[[t]]. Add the "
            "effect, as unit[t], or write the slopes among the covariates, as C(unit):t."
        )
    if not has_explicit_form(estimation):
        raise JaxivError(
            f"{method} does not apply: the effects {quoted(effect.name for effect in crossing)} cross the clusters "
            f"with {count_dummies(estimation) + len(crossing):,} levels, and {context.nobs:,} rows leave room for "
            f"{min(_MOST_DUMMIES, _MOST_CELLS // context.nobs):,}. Use coarser effects, or clusters that contain them. "
            "The pairs bootstrap and vcov='CR3' take any effects."
        )
    explicit = explicit_forms([estimation])
    if explicit is None:
        raise JaxivError(
            f"{method} does not apply: a column is so nearly collinear with the effects that the fit changes when "
            "they are written as dummies. Remove it from the formula."
        )
    return explicit[0]

"""Estimations in a form whose clusters can be reweighted or left out, each by the cheapest route that is exact."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

import jaxiv.execution.jackknife  # noqa: F401 (it tells the core how to leave out a table's clusters)
from jaxiv.core.estimators.two_stage import Fitted, Procedures
from jaxiv.core.numerics.namespace import stack
from jaxiv.core.variances.covariance import infer
from jaxiv.errors import JaxivError
from jaxiv.execution.row_samples import RowSample
from jaxiv.execution.samples import TableSample, Unabsorbed
from jaxiv.execution.scale import measure
from jaxiv.pipeline.constructed import expanded
from jaxiv.pipeline.dummies import count_dummies, crossing_effects, explicit_forms, has_explicit_form
from jaxiv.pipeline.effects import cluster_codes, split_absorbed
from jaxiv.pipeline.estimation import Estimation
from jaxiv.pipeline.fitting import full_contrasts, inferred_fields, reported_terms
from jaxiv.pipeline.messages import quoted

_FEW_DUMMIES = 20
_ABSORPTION_COST = 25  # of a number in the rows, in units of which a draw with k dummies costs k^2 (clusters + 10 k)


class SharedSample(NamedTuple):
    """Estimations that share a sample."""

    members: list[Estimation]
    sample: TableSample
    procedures: Procedures
    fitted: Fitted

    def rows(self, member: Estimation) -> list[int]:
        """Where a member's terms are in `full_contrasts`."""
        return reported_terms(member.name, member.context, member.fitted.factor.kept[self.sample.layout.named])[1]


def _by_sample(estimations: Sequence[Estimation]) -> list[list[Estimation]]:
    groups: dict[int, list[Estimation]] = {}
    for one in estimations:
        groups.setdefault(id(one.sample), []).append(one)
    return list(groups.values())


def _prefers_dummies(one: Estimation, drawn: bool) -> bool:
    """Leaving out a cluster is a change of low rank, which soon beats dummies. A draw has to iterate."""
    dummies = count_dummies(one)
    cells = one.context.nobs * one.sample.layout.columns
    with_dummies = dummies**2 * (one.sample.size + 10 * dummies)
    cheaper = dummies <= _FEW_DUMMIES or (drawn and with_dummies <= _ABSORPTION_COST * cells)
    needed = one.context.choice.estimator_row.refits_effects or (one.context.choice.variance.own_df and not drawn)
    return has_explicit_form(one) and (cheaper or needed)


def _with_rows(one: Estimation) -> TableSample:
    if one.context.rows is None or not crossing_effects(one):
        return one.sample
    model = one.context.rows.model()
    values = (np.column_stack(model.columns) - measure(model.columns).origin) @ one.sample.coordinates
    weights = np.ones(model.nobs) if model.weights is None else model.weights.astype(np.float64)
    return replace(one.sample, crossed=Unabsorbed(values, weights, cluster_codes(model), *split_absorbed(one.absorbed)))


def resampling_samples(estimations: Sequence[Estimation], method: str, *, drawn: bool = False) -> list[SharedSample]:
    """Of the estimations that are identified. Effects that cross the clusters become dummies, or come with the rows."""
    estimations = [expanded(one, method) for one in estimations if one.failure is None]
    estimator_row = estimations[0].context.choice.estimator_row
    estimations[0].context.require_one_way(method)
    ready: list[Estimation] = []
    for members in _by_sample([one for one in estimations if one.failure is None]):
        explicit = explicit_forms(members) if _prefers_dummies(members[0], drawn) else None
        if explicit is None and estimator_row.refits_effects and (crossing := crossing_effects(members[0])):
            raise JaxivError(
                f"{method} of {estimator_row.label} needs the effects {quoted(effect.name for effect in crossing)} "
                f"as dummies, since they cross the {members[0].context.clustering.unit}s, "
                f"and {count_dummies(members[0]):,} are "
                "too many for these rows. Use the fit's own standard errors, or coarser effects."
            )
        ready += explicit or members
    return [
        SharedSample(
            group, _with_rows(group[0]), tuple(one.procedure for one in group), stack([one.fitted for one in group])
        )
        for group in _by_sample(ready)
    ]


def _with_leverage(one: Estimation) -> SharedSample:
    """Of a fit to independent rows."""
    sample = one.sample
    rows = one.context.rows
    if one.absorbed and rows is not None:
        from jaxiv.execution.effects.leverage.hat_matrix import TooManyLevels, effect_hat

        assert isinstance(sample, RowSample)
        codes, slopes = split_absorbed(one.absorbed)
        try:
            sample = sample.with_leverage(effect_hat(codes, rows.model().weights, slopes).leverage())
        except TooManyLevels as error:
            choice = one.context.choice
            raise JaxivError(f'{choice.vcov} needs {error}. Use vcov="{choice.auxiliary}", or fewer effects.') from None
    return SharedSample([one], sample, (one.procedure,), stack([one.fitted]))


def refitted_variances(estimations: Mapping[str, Estimation]) -> dict[str, Estimation]:
    """The estimations with the variance that was asked for, if it is one that refits the effects."""
    found = dict(estimations)
    context = next(iter(estimations.values())).context
    if not (identified := [one for one in found.values() if one.failure is None]):
        return found
    by_cluster = context.choice.variance.clustered
    for shared in (
        resampling_samples(identified, context.choice.vcov) if by_cluster else map(_with_leverage, identified)
    ):
        inference = infer(
            shared.sample, shared.procedures, context.choice, shared.fitted, full_contrasts(shared.sample)
        )
        for at, member in enumerate(shared.members):
            one = found[member.name]
            fields, notes = inferred_fields(context, one.terms, shared.rows(member), inference, at)
            found[one.name] = replace(one, **fields, notes=tuple(dict.fromkeys([*one.notes, *notes])))
    return found

"""Solutions in a form whose clusters can be reweighted or left out, each by the cheapest route that is exact.

An effect nested in the clusters is absorbed inside each cluster, whichever others are present. An effect that crosses
them is estimated from several clusters together, so its estimate has to move with their weights. It becomes dummies,
or else the sample comes with the rows, from which it is absorbed again.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxiv import kernels
from jaxiv.core.resampling.replicates import Replicate, ResampleArrays, ResampleSpec
from jaxiv.data.model.arrays import Grouping
from jaxiv.errors import JaxivError, quoted
from jaxiv.execution.row_samples import RowSample
from jaxiv.execution.samples import TableSample, Unabsorbed
from jaxiv.execution.scale import typical_values
from jaxiv.pipeline.effect_counts import known_counts
from jaxiv.pipeline.estimation import Estimation, SharedSample, Solution, group_by_sample
from jaxiv.pipeline.rows import cluster_codes
from jaxiv.pipeline.sample_plans import SlopedGrouping, count_columns, partition_rows, plans_absorbing, split_absorbed
from jaxiv.pipeline.solving import solve_plans

_MOST_DUMMIES = 500  # each solve takes their cube
_MOST_CELLS = 1 << 28  # rows x dummies, which are held in float64
_FEW_DUMMIES = 20
_ABSORPTION_COST = 25  # of a number in the rows, in units of which a draw with k dummies costs k^2 (clusters + 10 k)


def _nested_effects(solution: Solution) -> tuple[Grouping, ...]:
    crossing = set(map(id, solution.crossing))
    return tuple(effect for effect in solution.absorbed if id(effect) not in crossing)


def _crossing_names(solution: Solution) -> str:
    return quoted(effect.name for effect in solution.crossing)


def _dummies(effect: Grouping) -> list[np.ndarray]:
    if isinstance(effect, SlopedGrouping):
        return [np.where(effect.codes == level, effect.values, 0) for level in range(effect.size)]
    return [effect.codes == level for level in range(1, effect.size)]


def count_dummies(solution: Solution) -> int:
    """Count the dummies of the effects that cross the clusters."""
    return sum(map(count_columns, solution.crossing))


def _has_bare_slopes(solution: Solution) -> bool:
    """If all that is nested in the clusters is slopes, the constant would have to be a column too, net of them."""
    nested = _nested_effects(solution)
    return bool(nested) and all(isinstance(effect, SlopedGrouping) for effect in nested)


def has_explicit_form(solution: Solution) -> bool:
    """Tell whether `with_explicit_effects` applies."""
    context = solution.context
    if _has_bare_slopes(solution) or not context.clustering.independent:
        return False
    dummies = count_dummies(solution)
    return dummies <= _MOST_DUMMIES and dummies * context.nobs <= _MOST_CELLS


def _explicit_forms(solutions: Sequence[Solution]) -> list[Solution] | None:
    """Solve fits that share a sample again, with the crossing effects as leading dummies (`Layout.controls`).

    Return None if a column is so nearly collinear with the effects that this changes a fit.
    """
    first = solutions[0]
    context = first.context
    if not first.crossing:
        return list(solutions)
    model = context.rows.model()
    dummies = [column for effect in first.crossing for column in _dummies(effect)]
    start = len(model.columns) - len(model.terms.covariates)
    model = replace(model, columns=(*model.columns[:start], *dummies, *model.columns[start:]))

    nested = _nested_effects(first)
    has_slopes = any(isinstance(effect, SlopedGrouping) for effect in nested)
    are_clusters = not has_slopes and all(effect.size == context.clustering.count for effect in nested)
    if are_clusters and all(solution.procedure.within for solution in solutions):
        nested = ()  # demeaning does it
    names = [solution.name for solution in solutions]
    (plan,) = plans_absorbing(model, names, nested, partition_rows(model), len(dummies), backend=context.backend)
    # K is the fit's own. Fuller's estimator counts the dummies itself, so its levels are the nested ones.
    counts = known_counts(int(first.sample.effect_parameters), plan.count_effects(context).levels)
    plans = [plan._replace(count_effects=counts)]

    # Leaving clusters out of so wide a sample is slow, and would only give the estimates that are known.
    leaves_out = context.choice.estimator_row.leaves_out
    choice = context.choice.as_2sls() if leaves_out else context.choice
    by_name = {explicit.name: explicit for explicit in solve_plans(context, plans, choice)}
    forms = []
    for solution in solutions:
        explicit = by_name[solution.name]
        if explicit.terms != solution.terms or (explicit.failure is None) != (solution.failure is None):
            return None
        if leaves_out and not explicit.procedure.ols and explicit.failure is None:
            fitted = explicit.fitted_at(solution.coef[solution.treatments])
            explicit = replace(explicit, fitted=fitted, coef=solution.coef)
        forms.append(explicit)
    return forms


def with_explicit_effects(solution: Solution, method: str) -> Solution:
    """Return a fit with its crossing effects as dummies, for a method that has no other route.

    `method` starts the sentence of the error, as in "The wild bootstrap".
    """
    context = solution.context
    context.require_independent(method)
    context.require_columns(method)
    if _has_bare_slopes(solution):
        raise JaxivError(
            f"{method} does not apply to slopes that are absorbed without their own effect, as by unit[[t]]. Add the "
            "effect, as unit[t], or write the slopes among the covariates, as C(unit):t."
        )
    if not has_explicit_form(solution):
        raise JaxivError(
            f"{method} does not apply: the effects {_crossing_names(solution)} cross the clusters with "
            f"{count_dummies(solution) + len(solution.crossing):,} levels, and {context.nobs:,} rows leave room for "
            f"{min(_MOST_DUMMIES, _MOST_CELLS // context.nobs):,}. Use coarser effects, or clusters that contain them. "
            "The pairs bootstrap and vcov='CR3' take any effects."
        )
    explicit = _explicit_forms([solution])
    if explicit is None:
        raise JaxivError(
            f"{method} does not apply: a column is so nearly collinear with the effects that the fit changes when "
            "they are written as dummies. Remove it from the formula."
        )
    return explicit[0]


def _prefers_dummies(solution: Solution, drawn: bool) -> bool:
    """Leaving out a cluster is a change of low rank, which soon beats dummies. A draw has to iterate."""
    if not has_explicit_form(solution):
        return False
    choice = solution.context.choice
    dummies = count_dummies(solution)
    if dummies <= _FEW_DUMMIES or choice.estimator_row.leaves_out:
        return True
    if not drawn:
        # GMM has no change of low rank, and passes over the rows for each cluster.
        return choice.variance.own_df or (choice.estimator_row.two_step and dummies**2 < solution.sample.size)
    cost_with_dummies = dummies**2 * (solution.sample.size + 10 * dummies)
    return cost_with_dummies <= _ABSORPTION_COST * solution.context.nobs * solution.sample.layout.columns


def _unabsorbed_rows(solution: Solution) -> Unabsorbed | None:
    if not solution.crossing:
        return None
    model = solution.context.rows.model()
    sample = solution.sample
    view = kernels.RowView(model.columns, typical_values(model.columns), None, sample.backend, basis=sample.basis)
    values = kernels.residuals(view, slice(None)).T
    weights = np.ones(model.nobs) if model.weights is None else model.weights.astype(np.float64)
    return Unabsorbed(values, weights, cluster_codes(model), *split_absorbed(solution.absorbed))


def _leave_one_out(sample: TableSample, spec: ResampleSpec, arrays: ResampleArrays) -> Replicate:
    from jaxiv.execution.jackknife import run_jackknife

    return run_jackknife(sample, spec, arrays)


def _for_resampling(solutions: Sequence[Solution], method: str, *, drawn: bool) -> list[SharedSample]:
    context = solutions[0].context
    estimator_row = context.choice.estimator_row
    context.require_independent(method)
    if estimator_row.in_rows:
        raise JaxivError(
            f'{method} does not apply to {estimator_row.label}, which reads each row. Use estimator="ujive".'
        )
    ready: list[Solution] = []
    for members, _ in group_by_sample(solutions):
        first = members[0]
        explicit = _explicit_forms(members) if _prefers_dummies(first, drawn) else None
        if explicit is None and estimator_row.leaves_out and first.crossing:
            raise JaxivError(
                f"{method} of {estimator_row.label} needs the effects {_crossing_names(first)} as dummies, since they "
                f"cross the {context.clustering.unit}s, and {count_dummies(first):,} are too many for these rows. Use "
                "the fit's own standard errors, or coarser effects."
            )
        ready += explicit or members
    return [
        SharedSample(members, replace(sample, crossed=_unabsorbed_rows(members[0]), leave_one_out=_leave_one_out))
        for members, sample in group_by_sample(ready)
    ]


def resampling_samples(estimations: Sequence[Estimation], method: str, *, drawn: bool = False) -> list[SharedSample]:
    """Return the samples on which the identified estimations are refitted: to random draws, or without each cluster."""
    expanded = [estimation.expanded(method) for estimation in estimations if estimation.failure is None]
    return _for_resampling([estimation for estimation in expanded if estimation.failure is None], method, drawn=drawn)


def _with_leverage(solution: Solution) -> SharedSample:
    """Give each of a sample's independent rows the leverage of the absorbed effects."""
    sample = solution.sample
    if not solution.absorbed:
        return SharedSample([solution], sample)
    from jaxiv.execution.effects.leverage.hat_matrix import TooManyLevels, effect_hat

    assert isinstance(sample, RowSample)
    codes, slopes = split_absorbed(solution.absorbed)
    try:
        leverage = effect_hat(codes, solution.context.rows.model().weights, slopes).leverage()
    except TooManyLevels as error:
        choice = solution.context.choice
        raise JaxivError(f'{choice.vcov} needs {error}. Use vcov="{choice.auxiliary}", or fewer effects.') from None
    return SharedSample([solution], sample.with_leverage(leverage))


def with_effect_rows(solutions: Sequence[Solution]) -> list[SharedSample]:
    """Return the samples of identified solutions, for a variance that `needs_effect_rows`."""
    choice = solutions[0].context.choice
    if choice.variance.clustered:
        return _for_resampling(solutions, choice.vcov, drawn=False)
    return [_with_leverage(solution) for solution in solutions]

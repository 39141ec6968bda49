"""A caller's arrays as samples: all that (D, Z, X) decide is done once, and then a few products for each outcome."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxiv.core.choices import Choice
from jaxiv.core.clusters.conditioning import MOST_REBASINGS, reorthogonalize
from jaxiv.core.clusters.moments import Clusters, IndependentRows, Totals, affine
from jaxiv.core.clusters.sample import ClusterSample
from jaxiv.core.clusters.segments import Segments, group_rows
from jaxiv.core.estimators.procedures import Procedures
from jaxiv.core.estimators.two_stage import factorize, roles_of
from jaxiv.core.interface.arguments import Arrays, Checked, Columns, check_arrays, dropped_in_error, map_outcomes
from jaxiv.core.numerics.algebra import cross, outer, safe_reciprocal
from jaxiv.core.numerics.namespace import Array, Bool, Float, dot, stop_gradient, take
from jaxiv.core.numerics.status import Status, first_failure, inherited
from jaxiv.core.numerics.varying import cond, while_loop

T = TypeVar("T")
ByCentring = dict[bool, Array]  # keyed by `within`: about the overall mean (False), or about the clusters' (True)


@dataclass(frozen=True, eq=False, kw_only=True)
class ArraySample(ClusterSample):
    """One outcome, held apart from the other columns so that under `vmap` it alone is batched.

    Columns are standardized, and `scale` takes them back to the caller's units.
    """

    segments: Segments
    outcome: ByCentring
    shared: ByCentring  # (D, Z, X), before any change of basis
    scale: Array
    by_row: bool  # errors are independent; the clusters are then no more than fixed effects

    def _before_rebasing(self, combinations: Array) -> Array:
        """Express combinations of the rebased columns in the columns that the rows hold."""
        if self.basis is None:
            return combinations
        columns = len(self.basis)
        return jnp.concatenate([dot(self.basis, combinations[:columns]), combinations[columns:]])

    def _weighted(self, combinations: Array, within: bool) -> Float[Array, "rows b"]:
        """Evaluate combinations of the centred columns in each row, times the row's weight."""
        combinations = self._before_rebasing(combinations)
        values = self.outcome[within][:, None] * combinations[:1] + dot(self.shared[within], combinations[1:])
        return values * self.segments.row_weight[:, None]

    def scores(self, left: Array, right: Array, *, within: bool) -> Array:
        left = self._before_rebasing(left)[1:]
        weighted = self._weighted(right, within)
        shared = self.shared[within]
        if self.by_row:
            return outer(affine(shared, left), weighted)
        with_constant = shared if within else jnp.pad(shared, [(0, 0), (0, 1)], constant_values=1)
        sums = self.segments.accumulators.sum_products(with_constant, weighted)
        size = min(len(left), with_constant.shape[1])
        return jnp.einsum("gcb,ca->gab", sums[:, :size], left[:size], precision="highest")

    def moments_of(self, residual: Array, *, within: bool) -> Array:
        weighted = self._weighted(residual[:, None], within)
        return jnp.pad(cross(self.shared[within], weighted)[:, 0], (1, 1))

    @property
    def units(self) -> Float[Array, " coefficients"]:
        """The factors that take the coefficients back to the caller's units; infinite if the dtype cannot."""
        return self.scale[0] / jnp.pad(self.scale[self.layout.regressors], (0, 1), constant_values=1)


class _Shared(NamedTuple):
    """What (D, Z, X) decide, for all outcomes."""

    centred: ByCentring
    mean: Float[Array, " columns"]
    grams: ByCentring  # with a first row and column of zeros, in the place of an outcome
    basis: Float[Array, "columns columns"] | None
    lost: Bool[Array, " procedures"]  # rounding has spoilt a column that the procedure uses


class _OutcomeSums(NamedTuple):
    """One outcome's part in a sample, or several outcomes' along a leading axis."""

    columns: Columns
    centred: ByCentring
    mean: Array
    borders: ByCentring  # its products with itself and with (D, Z, X): the first row of the Gram matrix


def for_each_outcome(
    function: Callable[[ArraySample], T],
    arrays: Arrays,
    num_clusters: int,
    procedures: Procedures,
    choice: Choice,
    *,
    in_turn: bool = False,
) -> T:
    """Apply `function` to each outcome's sample, side by side or `in_turn`. A matrix `y` gives a leading axis."""
    checked = check_arrays(arrays, num_clusters, independent=not choice.variance.clustered)
    centrings = sorted({procedure.within for procedure in procedures})
    shared = _share(checked, procedures, centrings)

    def of_one(outcome: _OutcomeSums) -> T:
        return function(_sample(checked, shared, procedures, choice, outcome))

    def of_several(outcomes: Columns) -> T:
        sums = _sum_outcomes(outcomes, checked.segments, shared)
        if len(sums.mean) == 1:
            return jax.tree.map(lambda leaf: leaf[None], of_one(take(sums, 0)))
        return jax.lax.map(of_one, sums) if in_turn else jax.vmap(of_one)(sums)

    return map_outcomes(of_several, arrays.columns["y"], checked.segments)


def units_and_status(sample: ArraySample, kept: Bool[Array, " coefficients"], status: Array) -> tuple[Array, Array]:
    """Return finite factors that take the kept coefficients to the caller's units, and a status if there are none."""
    units = jnp.where(kept, sample.units, 1)
    info = np.finfo(units.dtype)
    status = first_failure(
        inherited(status),
        (jnp.any(jnp.isinf(units)), Status.NOT_FINITE),
        (jnp.any(units < info.tiny / info.eps), Status.PRECISION_LOST),
    )
    return jnp.where(jnp.isinf(units), 1, units), status


def _centre(values: Array, segments: Segments, centrings: list[bool]) -> tuple[ByCentring, Array]:
    """Return the centred values, and their overall mean if some procedure is centred there."""
    mean = jnp.zeros_like(values[0]) if all(centrings) else segments.mean(values)
    centred = {within: segments.deviations(values) if within else values - mean[None, :] for within in centrings}
    return centred, mean


def _grams(centred: ByCentring, weights: Array, basis: Array = None) -> ByCentring:
    grams = {}
    for within, values in centred.items():
        rebased = values if basis is None else dot(values, basis[1:, 1:])
        grams[within] = jnp.pad(cross(rebased * weights[:, None], rebased), [(1, 0), (1, 0)])
    return grams


def _rebase(checked: Checked, centred: ByCentring, grams: ByCentring, rounding_ss: Array) -> tuple[Array, ByCentring]:
    """Return the basis of `reorthogonalize` and the cross-products in it. Well-conditioned columns cost no pass."""
    weights = checked.segments.row_weight
    fixed = stop_gradient((centred, weights))

    def next_step(basis: Array, grams: ByCentring) -> tuple[Array, Array]:
        steps, needed = reorthogonalize(jnp.stack(list(grams.values())), dot(rounding_ss, basis**2), checked.layout)
        return steps[jnp.argmax(needed)], needed.any()

    def is_unfinished(state: tuple[Array, ...]) -> Array:
        _, _, needed, rounds = state
        return needed & (rounds < MOST_REBASINGS * len(grams))

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        basis, step, _, rounds = state
        basis = dot(basis, step)
        return basis, *next_step(basis, _grams(*fixed, basis)), rounds + 1

    identity = jnp.eye(len(rounding_ss), dtype=rounding_ss.dtype)
    start = identity, *next_step(identity, stop_gradient(grams)), jnp.int32(0)
    basis, _, _, rounds = while_loop(is_unfinished, advance, start)
    rebased_grams = jax.checkpoint(lambda: _grams(centred, weights, basis))
    return basis, cond(rounds > 0, rebased_grams, lambda: grams)


def _share(checked: Checked, procedures: Procedures, centrings: list[bool]) -> _Shared:
    layout = checked.layout
    columns = checked.columns
    weights = checked.segments.row_weight
    centred, mean = _centre(columns.values, checked.segments, centrings)
    grams = _grams(centred, weights)
    rounding_ss = jnp.pad(columns.rounding_ss, (1, 0))
    roles = roles_of(layout, procedures, 2)
    withins = [procedure.within for procedure in procedures]
    spreads = {within: jnp.diagonal(gram)[1:] for within, gram in grams.items()}
    used = (roles.covariates | roles.instruments | layout.mask(layout.d))[:, 1:]
    lost = jnp.stack([jnp.any(columns.lost(spreads[within]) & used[index]) for index, within in enumerate(withins)])
    basis = None
    if weights.dtype != jnp.float64:  # float32 has no digits to win back, so it can only tell when it has too few
        factors = factorize(jnp.stack([grams[within] for within in withins]), rounding_ss, layout, roles)
        wrongly_dropped = [
            dropped_in_error(take(factors, index), centred[within], weights, spreads[within], columns)
            for index, within in enumerate(withins)
        ]
        lost |= jnp.stack(wrongly_dropped)
    elif max(layout.covariates, layout.instruments) > 1:
        basis, grams = _rebase(checked, centred, grams, rounding_ss)
    return _Shared(centred, mean, grams, basis, lost)


def _sum_outcomes(outcomes: Columns, segments: Segments, shared: _Shared) -> _OutcomeSums:
    weights = segments.row_weight[:, None]
    centred, mean = _centre(outcomes.values, segments, sorted(shared.centred))
    borders = {}
    for within, values in centred.items():
        squares = cross(weights, values**2).T
        borders[within] = jnp.concatenate([squares, cross(values * weights, shared.centred[within])], axis=1)
    by_outcome = {within: values.T for within, values in centred.items()}
    return _OutcomeSums(outcomes._replace(values=outcomes.values.T), by_outcome, mean, borders)


def _sample(
    checked: Checked, shared: _Shared, procedures: Procedures, choice: Choice, outcome: _OutcomeSums
) -> ArraySample:
    y = outcome.columns
    columns = checked.columns
    segments = checked.segments
    centrings = sorted(outcome.centred)
    by_row = not choice.variance.clustered

    def joined(of_y: Array, of_others: Array) -> Array:
        return jnp.concatenate([of_y[None], of_others])

    def rebased(values: Array, power: int = 1) -> Array:
        return values if shared.basis is None else dot(values, shared.basis**power)

    def gram(within: bool) -> Array:
        border = rebased(outcome.borders[within])
        return shared.grams[within].at[0].set(border).at[:, 0].set(border)

    spreads = [outcome.borders[True][0] if procedure.within else y.spread for procedure in procedures]
    y_lost = jnp.stack([y.lost(spread) | y.flattened(spread) for spread in spreads])
    status = first_failure(
        inherited(checked.status),
        (shared.lost, Status.PRECISION_LOST),
        (~y.finite, Status.NOT_FINITE),
        (y_lost, Status.PRECISION_LOST),
    )
    mean = rebased(joined(outcome.mean, shared.mean))
    levels = checked.nclusters if by_row and any(centrings) else 0
    sample = ArraySample(
        layout=checked.layout,
        totals=Totals(segments.total, mean, gram(centrings[0]), gram(centrings[-1])),
        origin=rebased(joined(y.origin, columns.origin)),
        rounding_ss=rebased(joined(y.rounding_ss, columns.rounding_ss), power=2),
        nobs=checked.nobs,
        nclusters=checked.nobs if by_row else checked.nclusters,
        basis=shared.basis,
        status=status,
        sizes=checked.sizes,
        effect_parameters=jnp.maximum(levels - 1, 0),
        absorbed_levels=levels,
        classical=choice.variance.classical,
        refines=segments.total.dtype != jnp.float64,
        segments=segments,
        outcome=outcome.centred,
        shared=shared.centred,
        scale=joined(y.scale, columns.scale),
        by_row=by_row,
    )
    return replace(sample, blocks=(_block(checked, sample, y.values, within=centrings[0]),))


def _block(checked: Checked, sample: ArraySample, y: Array, *, within: bool) -> Clusters:
    """Gather the rows for the methods that read each cluster. Where none does, the compiler drops this."""
    segments = checked.segments
    parts = [sample.outcome[within], sample.shared[within]] if sample.by_row else [y, checked.columns.values]
    values = jnp.column_stack(parts)
    if sample.basis is not None:
        values = dot(values, sample.basis)
    if not sample.by_row:
        return group_rows(values, segments, checked.cluster)
    leverage = segments.row_weight * safe_reciprocal(segments.weight)[checked.cluster] if within else None
    return IndependentRows(segments.row_weight, (values + sample.totals.mean[None, :]).T, leverage)

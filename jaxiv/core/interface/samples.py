"""A caller's arrays as samples: all that (D, Z, X) decide is done once, and then a few products for each outcome."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxiv.core.choices import Choice
from jaxiv.core.clusters.moments import Clusters, IndependentRows, Totals, affine, group_rows
from jaxiv.core.clusters.sample import MOST_REBASINGS, ClusterSample, reorthogonalize
from jaxiv.core.clusters.segments import Segments
from jaxiv.core.estimators.two_stage import Procedures, factorize, roles_of
from jaxiv.core.interface.arguments import Arrays, Checked, Columns, check_arrays, dropped_in_error, map_outcomes
from jaxiv.core.numerics.algebra import cross, outer, safe_reciprocal
from jaxiv.core.numerics.namespace import Array, Bool, Float, dot, stop_gradient, take
from jaxiv.core.numerics.status import Status, first_failure, inherited

T = TypeVar("T")
ByKind = dict[bool, Array]  # about the overall mean (False), or about the clusters' (True)


@dataclass(frozen=True, eq=False, kw_only=True)
class ArraySample(ClusterSample):
    """One outcome, held apart from the other columns so that under `vmap` it alone is batched.

    Columns are standardized, and `scale` takes them back to the caller's units.
    """

    segments: Segments
    outcome: ByKind
    shared: ByKind  # (D, Z, X), before any change of basis
    scale: Array
    by_row: bool  # errors are independent; the clusters are then no more than fixed effects

    def _in_rows(self, combinations: Array) -> Array:
        if self.basis is None:
            return combinations
        return jnp.concatenate([dot(self.basis, combinations[: len(self.basis)]), combinations[len(self.basis) :]])

    def _weighted(self, combinations: Array, within: bool) -> Float[Array, "rows b"]:
        combinations = self._in_rows(combinations)
        values = self.outcome[within][:, None] * combinations[:1] + dot(self.shared[within], combinations[1:])
        return values * self.segments.row_weight[:, None]

    def scores(self, left: Array, right: Array, *, within: bool) -> Array:
        left = self._in_rows(left)[1:]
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
        """What takes each coefficient back to the caller's units; infinite if the dtype cannot."""
        return self.scale[0] / jnp.pad(self.scale[self.layout.regressors], (0, 1), constant_values=1)


class _Shared(NamedTuple):
    centred: ByKind
    mean: Float[Array, " columns"]
    grams: ByKind  # with a first row and column of zeros, in the place of an outcome
    basis: Float[Array, "columns columns"] | None
    lost: Bool[Array, " procedures"]


def _centre(values: Array, segments: Segments, kinds: list[bool]) -> tuple[ByKind, Array]:
    mean = segments.mean(values) if False in kinds else jnp.zeros_like(values[0])
    return {within: segments.deviations(values) if within else values - mean[None, :] for within in kinds}, mean


def _grams(centred: ByKind, weights: Array, basis: Array = None) -> ByKind:
    values = {within: it if basis is None else dot(it, basis[1:, 1:]) for within, it in centred.items()}
    return {within: jnp.pad(cross(it * weights[:, None], it), [(1, 0), (1, 0)]) for within, it in values.items()}


def _rebase(checked: Checked, centred: ByKind, grams: ByKind, rounding_ss: Array) -> tuple[Array, ByKind]:
    """The basis of `reorthogonalize` and the cross-products in it. Well-conditioned columns cost no further pass."""
    weights = checked.segments.row_weight
    fixed = stop_gradient((centred, weights))

    def next_step(basis: Array, grams: ByKind) -> tuple[Array, Array]:
        steps, needed = reorthogonalize(jnp.stack(list(grams.values())), dot(rounding_ss, basis**2), checked.layout)
        return steps[jnp.argmax(needed)], needed.any()

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        basis = dot(state[0], state[1])
        return basis, *next_step(basis, _grams(*fixed, basis)), state[3] + 1

    identity = jnp.eye(len(rounding_ss), dtype=rounding_ss.dtype)
    start = identity, *next_step(identity, stop_gradient(grams)), jnp.int32(0)
    basis, _, _, rounds = jax.lax.while_loop(lambda it: it[2] & (it[3] < MOST_REBASINGS * len(grams)), advance, start)
    again = jax.checkpoint(lambda: _grams(centred, weights, basis))
    return basis, jax.lax.cond(rounds > 0, again, lambda: grams)


def _share(checked: Checked, procedures: Procedures, kinds: list[bool]) -> _Shared:
    layout = checked.layout
    columns = checked.columns
    weights = checked.segments.row_weight
    centred, mean = _centre(columns.values, checked.segments, kinds)
    grams = _grams(centred, weights)
    rounding_ss = jnp.pad(columns.rounding_ss, (1, 0))
    basis = None
    roles = roles_of(layout, procedures, 2)
    spreads = {within: jnp.diagonal(it)[1:] for within, it in grams.items()}
    used = (roles.covariates | roles.instruments | layout.mask(layout.d))[:, 1:]
    lost = jnp.stack([jnp.any(columns.lost(spreads[one.within]) & used[at]) for at, one in enumerate(procedures)])
    if weights.dtype != jnp.float64:  # float32 has no digits to win back, so it can only tell when it has too few
        factors = factorize(jnp.stack([grams[one.within] for one in procedures]), rounding_ss, layout, roles)
        lost |= jnp.stack(
            [
                dropped_in_error(take(factors, at), centred[one.within], weights, spreads[one.within], columns)
                for at, one in enumerate(procedures)
            ]
        )
    elif max(layout.covariates, layout.instruments) > 1:
        basis, grams = _rebase(checked, centred, grams, rounding_ss)
    return _Shared(centred, mean, grams, basis, lost)


def _blocks(checked: Checked, sample: ArraySample, y: Array, kinds: list[bool]) -> tuple[Clusters]:
    """For the methods that read each cluster. Where none does, the compiler drops this."""
    segments = checked.segments
    within = kinds[0]
    parts = [sample.outcome[within], sample.shared[within]] if sample.by_row else [y, checked.columns.values]
    values = jnp.column_stack(parts)
    values = values if sample.basis is None else dot(values, sample.basis)
    if not sample.by_row:
        return (group_rows(values, segments, checked.cluster),)
    leverage = segments.row_weight * safe_reciprocal(segments.weight)[checked.cluster] if within else None
    return (IndependentRows(segments.row_weight, (values + sample.totals.mean[None, :]).T, leverage),)


def _sample(
    checked: Checked, shared: _Shared, procedures: Procedures, choice: Choice, y: Columns, own: tuple[ByKind, ...]
) -> ArraySample:
    """`y` is one outcome. `own` has it centred, its mean, and its products with all the columns."""
    centred, mean, borders = own
    columns = checked.columns
    segments = checked.segments
    kinds = sorted(centred)
    by_row = not choice.variance.clustered

    def joined(first: Array, rest: Array, power: int = 1) -> Array:
        whole = jnp.concatenate([first[None], rest])
        return whole if shared.basis is None or not power else dot(whole, shared.basis**power)

    def bordered(within: bool) -> Array:
        border = joined(borders[within][0], borders[within][1:])
        return shared.grams[within].at[0].set(border).at[:, 0].set(border)

    spreads = [borders[one.within][0] if one.within else y.spread for one in procedures]
    faint = jnp.stack([y.lost(spread) | ((spread == 0) & (y.gap > 1)) for spread in spreads])
    status = first_failure(
        inherited(checked.status),
        (shared.lost, Status.PRECISION_LOST),
        (~y.finite, Status.NOT_FINITE),
        (faint, Status.PRECISION_LOST),
    )
    levels = checked.nclusters if by_row and True in kinds else 0
    sample = ArraySample(
        layout=checked.layout,
        totals=Totals(segments.total, joined(mean, shared.mean), bordered(kinds[0]), bordered(kinds[-1])),
        origin=joined(y.origin, columns.origin),
        rounding_ss=joined(y.rounding_ss, columns.rounding_ss, 2),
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
        outcome=centred,
        shared=shared.centred,
        scale=joined(y.scale, columns.scale, 0),
        by_row=by_row,
    )
    return replace(sample, blocks=_blocks(checked, sample, y.values, kinds))


def for_each_outcome(
    function: Callable[[ArraySample], T],
    arrays: Arrays,
    num_clusters: int,
    procedures: Procedures,
    choice: Choice,
    *,
    in_turn: bool = False,
) -> T:
    """`function` of each outcome's sample, side by side or `in_turn`. A matrix `y` gives a leading outcome axis."""
    checked = check_arrays(arrays, num_clusters, independent=not choice.variance.clustered)
    kinds = sorted({one.within for one in procedures})
    shared = _share(checked, procedures, kinds)
    segments = checked.segments

    def each(outcomes: Columns) -> T:
        centred, mean = _centre(outcomes.values, segments, kinds)
        weighted = {within: it * segments.row_weight[:, None] for within, it in centred.items()}
        squares = {within: cross(segments.row_weight[:, None], it**2).T for within, it in centred.items()}
        borders = {it: jnp.concatenate([squares[it], cross(weighted[it], shared.centred[it])], axis=1) for it in kinds}
        by_outcome = outcomes._replace(values=outcomes.values.T), ({it: centred[it].T for it in kinds}, mean, borders)

        def one(parts: tuple) -> T:
            return function(_sample(checked, shared, procedures, choice, *parts))

        if len(mean) == 1:
            return jax.tree.map(lambda leaf: leaf[None], one(take(by_outcome, 0)))
        return jax.lax.map(one, by_outcome) if in_turn else jax.vmap(one)(by_outcome)

    return map_outcomes(each, arrays.columns["y"], segments)


def units_and_status(sample: ArraySample, kept: Bool[Array, " coefficients"], status: Array) -> tuple[Array, Array]:
    """Finite factors that take these coefficients to the caller's units, and a status that says if there are none."""
    units = jnp.where(kept, sample.units, 1)
    info = np.finfo(units.dtype)
    status = first_failure(
        inherited(status),
        (jnp.any(jnp.isinf(units)), Status.NOT_FINITE),
        (jnp.any(units < info.tiny / info.eps), Status.PRECISION_LOST),
    )
    return jnp.where(jnp.isinf(units), 1, units), status

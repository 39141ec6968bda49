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
from jaxiv.core.estimators.two_stage import roles_of, solver_of
from jaxiv.core.interface.arguments import Arrays, Checked, as_matrix, check_arrays
from jaxiv.core.interface.columns import Columns, Rounding, dropped_in_error, map_outcomes, standardize
from jaxiv.core.interface.effects import Effects, count_levels, count_parameters
from jaxiv.core.numerics.algebra import cross, diagonal, outer, quadratic, safe_reciprocal
from jaxiv.core.numerics.namespace import Array, Bool, Float, dot, stop_gradient, take
from jaxiv.core.numerics.products import reduce_together, weighted_gram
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

    def rows(self, combinations: Array, *, within: bool) -> Float[Array, "rows b"]:
        """Evaluate combinations of the centred columns in each row."""
        combinations = self._before_rebasing(combinations)
        return self.outcome[within][:, None] * combinations[:1] + dot(self.shared[within], combinations[1:])

    def _weighted(self, combinations: Array, within: bool) -> Float[Array, "rows b"]:
        return self.rows(combinations, within=within) * self.segments.row_weight[:, None]

    def scores(self, left: Array, right: Array, *, within: bool) -> Array:
        left = self._before_rebasing(left)[1:]
        weighted = self._weighted(right, within)
        shared = self.shared[within]
        if self.by_row:
            return outer(affine(shared, left), weighted)
        if 2 * left.shape[1] <= shared.shape[1]:  # sum whichever is cheaper: the combinations, or the columns
            return self.segments.accumulators.sum_products(
                affine(shared, left[: shared.shape[1] + 1 - within]), weighted
            )
        with_constant = shared if within else jnp.pad(shared, [(0, 0), (0, 1)], constant_values=1)
        sums = self.segments.accumulators.sum_products(with_constant, weighted)
        size = min(len(left), with_constant.shape[1])
        return jnp.einsum("gcb,ca->gab", sums[:, :size], left[:size], precision="highest")

    def moments_of(self, residual: Array, *, within: bool) -> Array:
        weighted = self._weighted(residual[:, None], within)
        moments = jnp.pad(cross(weighted, self.shared[within])[0], (1, 0))
        return jnp.pad(_rebased(moments, self.basis), (0, 1))

    @property
    def units(self) -> Float[Array, " coefficients"]:
        """The factors that take the coefficients back to the caller's units; infinite if the dtype cannot."""
        return self.scale[0] / jnp.pad(self.scale[self.layout.regressors], (0, 1), constant_values=1)


class _Centred(NamedTuple):
    """Standardized columns less their means."""

    values: ByCentring
    mean: Float[Array, " columns"]  # the overall mean, or zero if no procedure is centred there
    removed_ss: Float[Array, " columns"] | None  # what fixed effects took out, if no procedure is centred overall
    converged: Bool[Array, " columns"]

    def spread(self, squares: ByCentring) -> Array:
        """Return the sums of squares about the overall mean, given those of `values`."""
        return squares[min(squares)] + (0 if self.removed_ss is None else self.removed_ss)


class _Shared(NamedTuple):
    """What (D, Z, X) decide, for all outcomes."""

    centred: ByCentring
    sample: ClusterSample  # whose outcome is zero


class _OutcomeSums(NamedTuple):
    """One outcome's part in a sample, or several outcomes' along a leading axis."""

    columns: Columns
    rounding: Rounding
    centred: _Centred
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
    about_zero = all(procedure.about_zero for procedure in procedures)
    checked = check_arrays(arrays, num_clusters, independent=not choice.variance.clustered, about_zero=about_zero)
    shared = _share(checked, procedures, choice)

    def of_one(outcome: _OutcomeSums) -> T:
        return function(_sample(checked, shared, procedures, choice, outcome))

    def of_several(several: Array) -> T:
        outcomes = standardize([several], checked.segments, about_zero=about_zero)
        sums = _sum_outcomes(outcomes, checked, shared)
        if len(outcomes.scale) == 1:
            return jax.tree.map(lambda leaf: leaf[None], of_one(take(sums, 0)))
        return jax.lax.map(of_one, sums) if in_turn else jax.vmap(of_one)(sums)

    y = arrays.columns["y"]
    results = map_outcomes(of_several, as_matrix(y))
    return jax.tree.map(lambda leaf: leaf[0], results) if y.ndim == 1 else results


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


def _sum_of_squares(values: Array, weights: Array, total: Array) -> Array:
    """Return the weighted sums of squares about the mean of columns that are nearly centred. They are rough."""
    weighted = values * weights[:, None]
    sums, squares = reduce_together(jax.lax.add, 0, weighted, weighted * values)
    return jnp.maximum(squares - sums**2 * safe_reciprocal(total), 0)


def _absorbed(checked: Checked, within: bool) -> Effects:
    assert checked.effects is not None
    return checked.effects.joined(checked.cluster, len(checked.sizes)) if within else checked.effects


def _centre(values: Array, checked: Checked, centrings: list[bool]) -> _Centred:
    segments = checked.segments
    zeros = jnp.zeros(values.shape[1], values.dtype)
    converged = jnp.ones(values.shape[1], bool)
    if checked.about_zero:
        return _Centred({True: values}, zeros, None, converged)
    if checked.effects is not None:
        (within,) = centrings
        residuals, converged = _absorbed(checked, within).take_out(values, segments)
        removed_ss = _sum_of_squares(values - residuals, segments.row_weight, segments.total)
        return _Centred({within: residuals}, zeros, removed_ss, converged)
    if all(centrings):
        means = segments.cluster_means(values)
        removed_ss = _sum_of_squares(means, segments.weight, segments.total)
        return _Centred({True: segments.deviations(values, means)}, zeros, removed_ss, converged)
    mean = segments.mean(values)
    centred = {within: segments.deviations(values) if within else values - mean[None, :] for within in centrings}
    return _Centred(centred, mean, None, converged)


def _count_effects(checked: Checked, choice: Choice, *, within: bool) -> tuple[Array, Array]:
    """Return a sample's `effect_parameters` and `absorbed_levels`. Only a formula that reads one has it counted."""
    clustered = choice.variance.clustered
    if checked.about_zero:
        return -1, 0  # K counts a constant
    if checked.effects is None:
        levels: Array = checked.nclusters if within and not clustered else 0
        return jnp.maximum(levels - 1, 0), levels
    effects = _absorbed(checked, within)
    parameters: Array = 0
    levels = 0
    if choice.variance.factor:
        parameters = count_parameters(effects, checked.segments, checked.cluster if clustered else None)
    if choice.fuller:
        levels = count_levels(effects, checked.segments)
    return parameters, levels


def _grams(centred: ByCentring, weights: Array, basis: Array = None) -> ByCentring:
    """Return the cross-products, with a first row and column of zeros in the place of an outcome."""
    grams = {}
    for within, values in centred.items():
        rebased = values if basis is None else dot(values, basis[1:, 1:])
        grams[within] = jnp.pad(weighted_gram(rebased, weights), [(1, 0), (1, 0)])
    return grams


def _rebase(checked: Checked, centred: ByCentring, grams: ByCentring, rounding_ss: Array) -> tuple[Array, ByCentring]:
    """Return the basis of `reorthogonalize` and the cross-products in it. Well-conditioned columns cost no pass."""
    weights = checked.segments.row_weight
    fixed = stop_gradient((centred, weights))
    first_grams = stop_gradient(grams)

    def is_unfinished(state: tuple[Array, ...]) -> Array:
        _, needed, rounds = state
        return needed & (rounds < MOST_REBASINGS * len(grams))

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        basis, _, rounds = state
        latest = cond(rounds > 0, lambda: _grams(*fixed, basis), lambda: first_grams)
        steps, needed = reorthogonalize(jnp.stack(list(latest.values())), dot(rounding_ss, basis**2), checked.layout)
        step = steps[jnp.argmax(needed)]
        needed = needed.any()
        return cond(needed, lambda: dot(basis, step), lambda: basis), needed, rounds + needed.astype(jnp.int32)

    start = jnp.eye(len(rounding_ss), dtype=rounding_ss.dtype), jnp.ones((), bool), jnp.int32(0)
    basis, _, rounds = while_loop(is_unfinished, advance, start)
    rebased_grams = jax.checkpoint(lambda: _grams(centred, weights, basis))
    return basis, cond(rounds > 0, rebased_grams, lambda: grams)


def _rebased(values: Array, basis: Array, power: int = 1) -> Array:
    return values if basis is None else dot(values, basis**power)


def _penalty(checked: Checked, squares: ByCentring, basis: Array) -> Array:
    """Return what a ridge adds to the cross-products: its share of each instrument's own sum of squares."""
    if checked.ridge is None:
        return None
    (own_squares,) = squares.values()
    added = jnp.diag(jnp.where(checked.layout.mask(checked.layout.z), checked.ridge * jnp.pad(own_squares, (1, 0)), 0))
    return added if basis is None else quadratic(added, basis)


def _share(checked: Checked, procedures: Procedures, choice: Choice) -> _Shared:
    layout = checked.layout
    columns = checked.columns
    segments = checked.segments
    centrings = sorted({procedure.within for procedure in procedures})
    centred = _centre(columns.values, checked, centrings)
    grams = _grams(centred.values, segments.row_weight)
    squares = {within: diagonal(gram)[1:] for within, gram in grams.items()}
    rounding = columns.rounding(centred.spread(squares), segments.total)
    rounding_ss = jnp.pad(rounding.error_ss, (1, 0))

    # float32 has no digits to win back in another basis, so it can only tell when it has too few.
    is_float32 = segments.row_weight.dtype != jnp.float64
    basis = None
    if not is_float32 and max(layout.covariates, layout.instruments) > 1:
        basis, grams = _rebase(checked, centred.values, grams, rounding_ss)

    by_row = not choice.variance.clustered
    parameters, levels = _count_effects(checked, choice, within=any(centrings))
    mean = _rebased(jnp.pad(centred.mean, (1, 0)), basis)
    sample = ClusterSample(
        layout=layout,
        totals=Totals(segments.total, mean, grams[centrings[0]], grams[centrings[-1]]),
        origin=_rebased(jnp.pad(columns.origin, (1, 0)), basis),
        rounding_ss=_rebased(rounding_ss, basis, power=2),
        nobs=checked.nobs,
        nclusters=checked.nobs if by_row else checked.nclusters,
        basis=basis,
        sizes=checked.sizes,
        effect_parameters=parameters,
        absorbed_levels=levels,
        penalty=_penalty(checked, squares, basis),
        classical=choice.variance.classical,
        refines=is_float32,
    )
    solver = solver_of(sample, procedures)

    roles = roles_of(layout, procedures, 2)
    used = (roles.covariates | roles.instruments | layout.mask(layout.d))[:, 1:]
    lost = []
    for index, procedure in enumerate(procedures):
        spread = squares[procedure.within]
        is_lost = jnp.any(rounding.lost(spread) & used[index])
        if is_float32:
            factor = take(solver.factor, index)
            is_lost |= dropped_in_error(factor, centred.values[procedure.within], segments, spread, rounding)
        lost.append(is_lost)
    status = first_failure(
        inherited(checked.status),
        (~centred.converged.all(), Status.NOT_CONVERGED),
        (jnp.stack(lost), Status.PRECISION_LOST),
    )
    return _Shared(centred.values, replace(sample, status=status, solvers={procedures: solver}))


def _sum_outcomes(outcomes: Columns, checked: Checked, shared: _Shared) -> _OutcomeSums:
    segments = checked.segments
    centred = _centre(outcomes.values, checked, sorted(shared.centred))
    squares = {}
    borders = {}
    for within, values in centred.values.items():
        squares[within] = segments.sum(values**2)
        with_others = cross(values * segments.row_weight[:, None], shared.centred[within])
        borders[within] = _rebased(
            jnp.concatenate([squares[within][:, None], with_others], axis=1), shared.sample.basis
        )
    rounding = outcomes.rounding(centred.spread(squares), segments.total)
    by_outcome = centred._replace(values={within: values.T for within, values in centred.values.items()})
    return _OutcomeSums(outcomes._replace(values=outcomes.values.T), rounding, by_outcome, borders)


def _sample(
    checked: Checked, shared: _Shared, procedures: Procedures, choice: Choice, outcome: _OutcomeSums
) -> ArraySample:
    """Put an outcome in its place in the shared sample."""
    y = outcome.columns
    others = shared.sample
    centrings = sorted(shared.centred)
    is_outcome = np.arange(others.layout.columns) == 0

    def gram(within: bool) -> Array:
        border = outcome.borders[within]
        with_column = jnp.where(is_outcome[None, :], border[:, None], others.gram(within))
        return jnp.where(is_outcome[:, None], border[None, :], with_column)

    spreads = [outcome.borders[procedure.within][0] for procedure in procedures]
    y_lost = jnp.stack([outcome.rounding.lost(spread) | outcome.rounding.flattened(spread) for spread in spreads])
    mean = jnp.where(is_outcome, outcome.centred.mean, others.totals.mean)
    changes = {
        "totals": Totals(others.totals.weight, mean, gram(centrings[0]), gram(centrings[-1])),
        "origin": jnp.where(is_outcome, y.origin, others.origin),
        "rounding_ss": jnp.where(is_outcome, outcome.rounding.error_ss, others.rounding_ss),
        "status": first_failure(
            inherited(others.status),
            (~y.finite, Status.NOT_FINITE),
            (~outcome.centred.converged, Status.NOT_CONVERGED),
            (y_lost, Status.PRECISION_LOST),
        ),
    }
    sample = ArraySample(
        **vars(others) | changes,
        segments=checked.segments,
        outcome=outcome.centred.values,
        shared=shared.centred,
        scale=jnp.concatenate([y.scale[None], checked.columns.scale]),
        by_row=not choice.variance.clustered,
    )
    return replace(sample, blocks=(_block(checked, sample, y.values, within=centrings[0]),))


def _block(checked: Checked, sample: ArraySample, y: Array, *, within: bool) -> Clusters:
    """Gather the rows for the methods that read each cluster. Where none does, the compiler drops this."""
    segments = checked.segments
    is_centred = sample.by_row or checked.effects is not None
    parts = [sample.outcome[within], sample.shared[within]] if is_centred else [y, checked.columns.values]
    values = jnp.column_stack(parts)
    if sample.basis is not None:
        values = dot(values, sample.basis)
    if not sample.by_row:
        rows = group_rows(values, segments, checked.cluster)
        return rows._replace(mean=jnp.zeros_like(rows.mean), deviations=values) if checked.about_zero else rows
    has_cluster_effects = within and not checked.about_zero
    leverage = segments.row_weight * safe_reciprocal(segments.weight)[checked.cluster] if has_cluster_effects else None
    return IndependentRows(segments.row_weight, (values + sample.totals.mean[None, :]).T, leverage)

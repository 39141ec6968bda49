"""Residuals on fixed effects by conjugate gradients, in one traced loop. `derivatives` adds checks and derivatives.

Let W hold the weights, let M take out the grouping with most levels, and let D hold the columns of the other effects
side by side. The residual of a column v is M (v - D a), where a solves

    S a = D' W M v,    S = D' W M D,

the Schur complement of the largest grouping. S is singular but the system is consistent, and preconditioned conjugate
gradients solve all columns in lockstep. Each round recomputes the right side from the rows and refines a, so an inexact
S costs time, and never accuracy.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxiv.core.absorption.effects import (
    MAX_ROUNDS,
    ROUNDING,
    Effect,
    EffectDesign,
    expand,
    look_up,
    stacked_sums,
    stacked_totals,
    take_out,
    times,
    weighted_norm,
)
from jaxiv.core.numerics.algebra import power_of_two, safe_reciprocal
from jaxiv.core.numerics.namespace import (
    Array,
    Bool,
    Float,
    Int,
    dot,
    in_batches,
    namespace,
    repeat_while,
    segment_sum,
    set_at,
)

_AT_ONCE = 1 << 22  # values in an array as long as the rows; more would rival the table's own memory
_SHIFT = 32  # machine epsilons, relative to the scale of each unknown

Operator = Callable[[Float[Array, "unknowns columns"]], Float[Array, "unknowns columns"]]


class ImplicitSystem(NamedTuple):
    """S as passes over the rows, with a diagonal preconditioner."""

    design: EffectDesign
    inverse_diagonal: Float[Array, "unknowns 1"]

    def multiply(self, unknowns: Float[Array, "unknowns columns"]) -> Float[Array, "unknowns columns"]:
        weights, largest, others = self.design

        def multiply_batch(columns: Array) -> Array:
            rows = take_out(expand(others, columns.T), largest, weights)
            return stacked_sums(others, times(rows, weights)).T

        return in_batches(multiply_batch, unknowns.T, max(_AT_ONCE // max(len(others[0].codes), 1), 1)).T

    def precondition(self, residual: Float[Array, "unknowns columns"]) -> Float[Array, "unknowns columns"]:
        return self.inverse_diagonal * residual


def implicit_system(design: EffectDesign) -> ImplicitSystem:
    largest = design.largest[0]
    xp = namespace(largest.codes, largest.totals)
    weights = xp.ones((len(largest.codes), 1)) if design.weights is None else design.weights

    def moving_weight(effect: Effect) -> Array:
        # Workers who stay at one firm add nothing to S. Leaving them out brings the totals close to its diagonal.
        if effect.values is not None or largest.values is not None:
            return effect.totals
        codes = xp.where(weights[:, 0] > 0, effect.codes.astype(xp.int32), -1)
        last = xp.full(len(largest.totals), -1, codes.dtype)
        if xp is np:
            np.maximum.at(last, largest.codes, codes)
        else:
            last = last.at[largest.codes].max(codes)
        moves = largest.sums(xp.where((codes == last[largest.codes])[:, None], 0, weights)) > 0
        return effect.sums(xp.where(moves[largest.codes], weights, 0))

    diagonal = stacked_totals([effect._replace(totals=moving_weight(effect)) for effect in design.others])
    return ImplicitSystem(design, safe_reciprocal(diagonal))


def coarse_correction(
    group: Int[Array, " unknowns"], inverse: Float[Array, "groups groups"], residual: Float[Array, "unknowns columns"]
) -> Float[Array, "unknowns columns"]:
    return look_up(dot(inverse, segment_sum(residual, group, len(inverse))), group)


class SparseSystem(NamedTuple):
    """S written out as a sparse matrix and a dense border, with a two-level preconditioner (Nicolaides 1987).

    Each row's entries are cut into strips of one width, since adding up a strip is far faster than scattering it.

    The preconditioner is 1 / diag(S) + Z (Z' S Z)^+ Z', where Z holds the dummies of groups of neighbouring levels.
    The second term carries a correction across the whole graph in one step, where the first needs a step per link.
    """

    row: Int[Array, " strips"]
    column: Int[Array, "width strips"]
    entry: Float[Array, "width strips 1"]
    border: Float[Array, "unknowns few"]  # the dense columns of S, halved where they cross its dense rows
    border_at: Int[Array, " few"]
    inverse_diagonal: Float[Array, "unknowns 1"]
    group: Int[Array, " unknowns"]
    coarse_inverse: Float[Array, "groups groups"]

    def multiply(self, unknowns: Float[Array, "unknowns columns"]) -> Float[Array, "unknowns columns"]:
        strips = sum(entry * look_up(unknowns, column) for entry, column in zip(self.entry, self.column, strict=True))
        product = segment_sum(strips, self.row, len(unknowns))
        product += dot(self.border, unknowns[self.border_at])
        return set_at(product, self.border_at, product[self.border_at] + dot(self.border.T, unknowns))

    def precondition(self, residual: Float[Array, "unknowns columns"]) -> Float[Array, "unknowns columns"]:
        return self.inverse_diagonal * residual + coarse_correction(self.group, self.coarse_inverse, residual)


class Search(NamedTuple):
    """The state of conjugate gradients."""

    solution: Float[Array, "unknowns columns"]
    residual: Float[Array, "unknowns columns"]
    direction: Float[Array, "unknowns columns"]
    energy: Float[Array, " columns"]
    active: Bool[Array, " columns"]
    iterations: Int[Array, ""]


def start_search(
    right_side: Float[Array, "unknowns columns"], scale: Float[Array, "unknowns 1"], target: Float[Array, " columns"]
) -> Search:
    xp = namespace(right_side, scale, target)
    zeros = xp.zeros_like(right_side)
    active = weighted_norm(right_side, safe_reciprocal(scale)) > target
    return Search(zeros, right_side, zeros, xp.zeros_like(target), active, xp.zeros((), xp.int32))


def conjugate_gradients(
    multiply: Operator,
    precondition: Operator,
    search: Search,
    *,
    scale: Float[Array, "unknowns 1"],
    target: Float[Array, " columns"],
    max_iterations: int | Int[Array, ""],
) -> Search:
    """Carry on the search for a solution of S a = b (Hestenes and Stiefel 1952), up to `max_iterations` in all.

    S is positive semidefinite with a diagonal of at most `scale`. A column stops when its residual, in the norm
    weighted by 1 / `scale`, is down to `target` or to the rounding error of S a. Rounding also pushes b out of the
    range of S, where plain conjugate gradients diverge (Kaasschieter 1988), so S is shifted by a few epsilons.
    The caller checks the solution and refines it.
    """
    xp = namespace(search.residual)
    epsilon = xp.finfo(search.residual.dtype).eps
    shift = _SHIFT * epsilon * scale
    inverse_scale = safe_reciprocal(scale)

    def step(state: Search) -> Search:
        preconditioned = precondition(state.residual)
        energy = (state.residual * preconditioned).sum(axis=0)
        direction = xp.where(state.active, preconditioned + energy * safe_reciprocal(state.energy) * state.direction, 0)
        shifted = shift * direction
        image = multiply(direction) + shifted
        curvature = (direction * image).sum(axis=0)
        # Less curvature than the shift gives can only be rounding error, and would send the step far astray.
        active = state.active & (2 * curvature > (shifted * direction).sum(axis=0))
        length = xp.where(active, energy * safe_reciprocal(curvature), 0)
        solution = state.solution + length * direction
        residual = state.residual - length * image
        active &= weighted_norm(residual, inverse_scale) > target + ROUNDING * epsilon * weighted_norm(solution, scale)
        return Search(solution, residual, direction, energy, active, state.iterations + 1)

    return repeat_while(lambda state: state.active.any() & (state.iterations < max_iterations), step, search)


class Absorbed(NamedTuple):
    """Residuals on fixed effects, with what is known of them."""

    values: Float[Array, "rows columns"]  # NaN in a column that did not converge; otherwise 0 in rows of weight 0
    converged: Bool[Array, ""]  # every column did
    iterations: Int[Array, ""]
    vanished: Bool[Array, " columns"]  # the effects explain the column to rounding error, and it is exact zeros


class _Round(NamedTuple):
    values: Float[Array, "rows columns"]
    noise: Float[Array, " columns"]  # the rounding error that the column carries so far
    converged: Bool[Array, " columns"]
    vanished: Bool[Array, " columns"]
    iterations: Int[Array, ""]
    rounds: Int[Array, ""]


def project(
    values: Float[Array, "rows columns"],
    design: EffectDesign,
    *,
    tolerance: float | Float[Array, ""],
    max_iterations: int | Int[Array, ""],
    held_out: bool = False,
) -> Absorbed:
    """Return the weighted residuals of `values` on the effects. The design must have weights.

    With `held_out`, the values u of the weightless rows are added to the normal equations, D'(W r + u) = 0, and those
    rows give minus their fit. The weighted rows must determine the fit wherever u is not zero.
    """
    weights, largest, others = design
    assert weights is not None
    xp = namespace(values, weights)
    epsilon = xp.finfo(values.dtype).eps
    tolerance = xp.maximum(tolerance, 4 * ROUNDING * epsilon).astype(values.dtype)
    root_weight = xp.sqrt((xp.where(weights > 0, weights, 1) if held_out else weights).sum())
    system = implicit_system(design) if others else None
    present = weights > 0
    values = values if held_out else xp.where(present, values, 0)
    units = power_of_two(xp.max(xp.abs(values), axis=0, initial=0))  # keeps squares within range
    values = values / units
    loads = xp.where(present, 0, values)
    load_size = xp.linalg.norm(loads, axis=0) if held_out else 0

    def weighted(residuals: Array) -> Array:
        return weights * residuals + loads if held_out else weights * residuals

    def refine(state: _Round) -> _Round:
        residuals = state.values
        before = weighted_norm(state.values, weights) + load_size
        bound = root_weight * before  # on sums of weighted absolute values, by Cauchy and Schwarz
        for effect in largest:
            residuals -= effect.spread(effect.careful_sums(weighted(residuals), bound) * safe_reciprocal(effect.totals))
        size = weighted_norm(residuals, weights) + load_size
        noise = xp.maximum(state.noise, ROUNDING * epsilon * before)
        vanished = (size <= noise) & xp.isfinite(noise)
        slack = tolerance * size - epsilon * before  # large means leave an error that the next round removes
        if system is None:
            return _Round(residuals, noise, vanished | (slack >= 0), vanished, state.iterations, state.rounds + 1)

        totals = stacked_totals(others)
        right_side = xp.concatenate([effect.careful_sums(weighted(residuals), bound) for effect in others])
        converged = vanished | (weighted_norm(right_side, safe_reciprocal(totals)) <= slack)
        target = xp.where(converged, xp.inf, xp.maximum(tolerance * size / 16, ROUNDING * epsilon * before))
        search = conjugate_gradients(
            system.multiply,
            system.precondition,
            start_search(right_side, totals, target)._replace(iterations=state.iterations),
            scale=totals,
            target=target,
            max_iterations=max_iterations,
        )
        noise = xp.maximum(noise, ROUNDING * epsilon * weighted_norm(search.solution, totals))
        residuals -= expand(others, search.solution)
        return _Round(residuals, noise, converged, vanished, search.iterations, state.rounds + 1)

    def unfinished(state: _Round) -> Array:
        return xp.any(~state.converged & xp.isfinite(state.noise)) & (state.rounds < MAX_ROUNDS)

    no_column = xp.zeros(units.shape, bool)
    zero = xp.zeros((), xp.int32)
    start = _Round(values - loads, xp.zeros_like(units), no_column, no_column, iterations=zero, rounds=zero)
    end = repeat_while(unfinished, refine, start)
    residuals = xp.where(xp.where(present, ~end.vanished, held_out), end.values * units, 0)
    return Absorbed(xp.where(end.converged, residuals, xp.nan), end.converged.all(), end.iterations, end.vanished)

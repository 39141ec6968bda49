"""Weighted residuals on any number of fixed effects, with implicit derivatives."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxiv.core.absorption.effects import (
    MAX_ITERATIONS,
    TOLERANCE,
    Effect,
    EffectDesign,
    GroupTerms,
    expand,
    look_up,
    orthogonal_slope,
    stacked_totals,
    terms_by_group,
)
from jaxiv.core.absorption.projection import Absorbed, project
from jaxiv.core.numerics.algebra import power_of_two, safe_reciprocal
from jaxiv.core.numerics.namespace import Array, Bool, Float, Int
from jaxiv.core.numerics.varying import alike
from jaxiv.errors import JaxivError


def absorb(
    values: Array,
    effects: tuple[Array, ...],
    *,
    levels: tuple[int, ...],
    weights: Array | None = None,
    slopes: Sequence[tuple[Array, Array]] = (),
    tolerance: float | Float[Array, ""] = TOLERANCE,
    max_iterations: int | Int[Array, ""] = MAX_ITERATIONS,
    held_out: bool = False,
) -> Absorbed:
    """Return the residuals r = v - D (D'WD)^+ D'W v of each column v on the dummies D of all the effects.

    Effect j has codes from 0 to `levels[j]` - 1. Effects may be nested, repeated or disconnected, and levels empty.
    A row of weight 0 is absent: its residual is 0, and nothing has a derivative in its values or its weight. With
    `held_out`, which takes no slopes, it has the residual that it tends to as its weight falls to 0, and the derivative
    in that weight is the effect of letting it in. That residual is still 0 if the others do not determine its fit.

    Each of `slopes` is a pair of codes and values, and gives every level its own slope on the values. Their counts of
    levels follow those of the effects in `levels`. Terms whose codes are the same object are eliminated together and
    exactly, so pair them inside any enclosing `jit`. The slopes' values are constants: they have no derivative.

    A column has converged when the level means of r, recomputed from the rows, are at most `tolerance` times r in
    weighted norm (or 32 machine epsilons, if that is more). The relative error of r is then at most `tolerance` /
    sqrt(gap), where gap is the least positive eigenvalue of the scaled normal equations: near 1 in a balanced panel,
    and near 1e-8 for ten thousand firms in a single chain. Slopes estimated from r have the square of that error.

    A column that has not converged is NaN and `converged` is false; so too for values that are not finite, negative
    weights and codes out of range. A derivative whose own solve does not converge is NaN.
    """
    _check_shapes(values, effects, slopes, levels, weights)
    codes, terms = zip(*terms_by_group(effects, slopes), strict=True)
    first_terms = [group.effects[0] if group.effects else len(effects) + group.slopes[0] for group in terms]
    counts = tuple(levels[at] for at in first_terms)
    variables = tuple(variable for _, variable in slopes)
    assert not (held_out and slopes)
    traced = alike((values, codes, variables, weights, tolerance, max_iterations))
    return _absorb(*traced, levels=counts, terms=terms, held_out=held_out and weights is not None)


@contextlib.contextmanager
def _numpy_promotion() -> Iterator[None]:
    """The solver is shared with NumPy and broadcasts as it does, whatever stricter rules the caller has set."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@functools.partial(jax.jit, static_argnames=("levels", "terms", "held_out"))
def _absorb(
    values: Array,
    effects: tuple[Array, ...],
    variables: tuple[Array, ...],
    weights: Array | None,
    tolerance: Array,
    max_iterations: Array,
    *,
    levels: tuple[int, ...],
    terms: tuple[GroupTerms, ...],
    held_out: bool,
) -> Absorbed:
    with _numpy_promotion():
        values = values.astype(jnp.promote_types(jnp.result_type(values, float), jnp.float32))
    weights = jnp.ones(len(values), values.dtype) if weights is None else weights.astype(values.dtype)
    values, weights = alike((values, weights))
    weights = (weights / power_of_two(jax.lax.stop_gradient(weights).max(initial=0)))[:, None]
    fixed = jax.lax.stop_gradient(weights)
    effects = tuple(codes if codes.dtype.itemsize >= 4 else codes.astype(jnp.int32) for codes in effects)
    in_range = jnp.stack([(codes >= 0) & (codes < count) for codes, count in zip(effects, levels, strict=True)])
    valid = jnp.all((fixed[:, 0] == 0) | ((fixed[:, 0] > 0) & in_range.all(axis=0)))
    variables = jax.lax.stop_gradient(variables)
    variables = tuple(jnp.where(fixed > 0, variable[:, None].astype(values.dtype), 0) for variable in variables)
    for variable in variables:
        valid &= jnp.isfinite(variable).all()
    with _numpy_promotion():
        design = _design(fixed, effects, variables, levels, terms)
    present = fixed > 0
    measure = jnp.where(present, fixed, 1) if held_out else fixed  # in which the projection is self-adjoint

    def solve(_: object, columns: Array) -> tuple[Array, tuple[Array, ...]]:
        with _numpy_promotion():
            known = jnp.where(valid, columns, jnp.nan)
            absorbed = project(known, design, tolerance=tolerance, max_iterations=max_iterations, held_out=held_out)
        report = absorbed.converged & valid, absorbed.iterations, absorbed.vanished
        return jnp.where(valid, absorbed.values, jnp.nan), report

    def solve_transposed(_: object, columns: Array) -> tuple[Array, tuple[Array, ...]]:
        residuals, report = solve(None, columns * safe_reciprocal(measure))
        return residuals * measure, report

    def at_fixed_weights(columns: Array) -> tuple[Array, tuple[Array, ...]]:
        # Declares the projection R linear, with the transpose W R / W, so that no loop is differentiated.
        return jax.lax.custom_linear_solve(lambda same: same, columns, solve, solve_transposed, has_aux=True)

    def reweighted(residuals: Array) -> Array:
        moved = jnp.where(determined, (weights - fixed) * safe_reciprocal(measure) * residuals, 0)
        return residuals + jnp.where(present, moved, 0) - jnp.where(determined, at_fixed_weights(moved)[0], 0)

    if held_out:
        residuals, determined, report = _with_held_out_rows(at_fixed_weights, values, design, in_range.all(axis=0))
    else:
        determined = present
        residuals, report = at_fixed_weights(values)

    # At weights W + E the residuals solve r + (I - R) (E / W) r = R v. Here E is 0, so there is nothing to solve,
    # but differentiating the equation gives the derivatives of every order in the weights.
    residuals = jax.lax.custom_linear_solve(reweighted, residuals, lambda _, same: same, lambda _, same: same)
    return Absorbed(residuals, *report)


def _with_held_out_rows(
    solve: Callable[[Array], tuple[Array, tuple[Array, ...]]], values: Array, design: EffectDesign, in_range: Array
) -> tuple[Array, Bool[Array, "rows 1"], tuple[Array, ...]]:
    """Return every row's residual, whether the weighted rows determine its fit, and the solver's report.

    They do not if the row has a level to itself, or links two sets of levels that nothing else links. A column made of
    arbitrary effects finds the latter, since it leaves a residual in just those rows.
    """
    assert design.weights is not None
    present = design.weights > 0
    count = values.shape[1]
    if design.others:
        unknowns = len(stacked_totals(design.others))
        arbitrary = np.random.default_rng(0).standard_normal((unknowns, 1)).astype(values.dtype)
        values = jnp.concatenate([values, jnp.where(present.all(), 0, expand(design.others, arbitrary))], axis=1)
    solved, (converged, iterations, vanished) = solve(jnp.where(present, values, 0))
    residuals = solved + jnp.where(present, 0, values)
    is_linked = (jnp.abs(residuals[:, count:]) < jnp.finfo(values.dtype).eps ** 0.4).all(axis=1, keepdims=True)
    determined = in_range[:, None] & is_linked
    for effect in design.effects:
        determined &= look_up(effect.totals, effect.codes) > 0
    usable = present | (determined & jnp.isfinite(values))
    return jnp.where(usable, residuals, 0)[:, :count], present | determined, (converged, iterations, vanished[:count])


def _design(
    weights: Float[Array, "rows 1"],
    effects: tuple[Array, ...],
    variables: tuple[Array, ...],
    levels: tuple[int, ...],
    terms: tuple[GroupTerms, ...],
) -> EffectDesign:
    """Make each grouping's effects orthogonal, and set apart the grouping with most columns."""
    groupings = []
    for codes, count, group_terms in zip(effects, levels, terms, strict=True):
        orthogonal = [Effect(codes, jax.ops.segment_sum(weights, codes, count))] if group_terms.effects else []
        for at in group_terms.slopes:
            scaled = variables[at] / power_of_two(jnp.abs(variables[at]).max(initial=0))
            orthogonal.append(orthogonal_slope(orthogonal, codes, count, scaled, weights)[0])
        groupings.append(tuple(orthogonal))
    largest, *others = sorted(groupings, key=lambda orthogonal: -len(orthogonal) * len(orthogonal[0].totals))
    return EffectDesign(weights, largest, sum(others, ()))


def _check_shapes(
    values: Array,
    effects: tuple[Array, ...],
    slopes: Sequence[tuple[Array, Array]],
    levels: tuple[int, ...],
    weights: Array | None,
) -> None:
    if values.ndim != 2:
        raise JaxivError(f"values must have the shape (rows, columns); got {values.shape}. Use values[:, None].")
    if not levels or len(effects) + len(slopes) != len(levels) or min(levels) < 1:
        raise JaxivError(
            "Give at least one effect, and a positive count in levels for each; "
            f"got {len(effects) + len(slopes)} and {levels}."
        )
    named_codes = {f"effects[{index}]": codes for index, codes in enumerate(effects)}
    named_codes |= {f"slopes[{index}][0]": codes for index, (codes, _) in enumerate(slopes)}
    for name, codes in named_codes.items():
        if codes.shape != values.shape[:1] or not jnp.issubdtype(codes.dtype, jnp.integer):
            raise JaxivError(
                f"{name} must hold an integer code for each of the {len(values)} rows; "
                f"got {codes.dtype} of shape {codes.shape}."
            )
    named_numbers = {f"slopes[{index}][1]": variable for index, (_, variable) in enumerate(slopes)}
    for name, numbers in (named_numbers | {"weights": weights}).items():
        if numbers is not None and numbers.shape != values.shape[:1]:
            raise JaxivError(
                f"{name} must hold a number for each of the {len(values)} rows; got shape {numbers.shape}."
            )

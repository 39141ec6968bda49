"""The loop of `algebra.orthogonalize` on JAX arrays, with a derivative that does not go through it.

Gaussian elimination takes the rows [G | I] to [L | C], where L = CG. Each column has its turn, and is then taken out
of the rows that still wait: those whose turn is later, and those that are not wanted.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxiv import tuning
from jaxiv.core.numerics.namespace import Array, dot, scan


def _at(array: Array, index: Array, axis: int) -> Array:
    return jax.lax.dynamic_index_in_dim(array, index, array.ndim + axis, keepdims=False, allow_negative_indices=False)


def _turns(order: tuple[int, ...], wanted: Array) -> Array:
    """Return each row's turn. One that has none waits to the end."""
    size = wanted.shape[-1]
    turns = np.full(size, size, np.int32)
    turns[list(order)] = range(len(order))
    return jnp.where(wanted, np.broadcast_to(turns, wanted.shape), size)


def _take_turns(
    rows: Array, turns: Array, error: Array, places: Array, columns: Array, first: Array = 0
) -> tuple[Array, Array]:
    """Eliminate these columns, whose rows are at these places. Return the rows and 1 / pivot, or 0 for one not kept."""
    size = error.shape[-1]

    def step(state: tuple[Array, Array], count: Array) -> tuple[Array, Array]:
        rows, inverses = state
        place = _at(places, count, -1)
        column = _at(columns, count, -1)
        row = _at(rows, place, -2)
        pivot = _at(row, column, -1)
        keep = (_at(turns, place, -1) < size) & (pivot > (row[..., size:] ** 2 * error).sum(axis=-1))
        inverse = 1 / jnp.where(keep, pivot, np.inf)
        loadings = jnp.where(turns > first + count, _at(rows, column, -1) * inverse[..., None], 0)
        inverses = jax.lax.dynamic_update_index_in_dim(
            inverses, inverse, place, inverses.ndim - 1, allow_negative_indices=False
        )
        return rows - loadings[..., None] * row[..., None, :], inverses

    return scan(step, (rows, jnp.zeros_like(rows[..., 0])), np.arange(len(columns), dtype=np.int32))


def _in_panels(rows: Array, turns: Array, error: Array, order: np.ndarray) -> tuple[Array, Array]:
    """Eliminate among a few rows at a time, and then take those out of all the others in one product."""
    size = error.shape[-1]
    width = tuning.ELIMINATION_PANEL
    places = np.arange(width, dtype=np.int32)
    panels = np.pad(order, (0, -len(order) % width), constant_values=size).reshape(-1, width)

    def step(state: tuple[Array, Array], item: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, inverses = state
        columns, first = item
        own_turns = turns.at[..., columns].get(mode="fill", fill_value=size)
        panel = rows.at[..., columns, :].get(mode="clip")
        panel, own_inverses = _take_turns(panel, own_turns, error, places, columns, first)
        loadings = jnp.where(turns[..., None, :] >= first, panel[..., :size] * own_inverses[..., None], 0)
        rows = rows - dot(loadings.mT, panel)
        return rows.at[..., columns, :].set(panel, mode="drop"), inverses.at[..., columns].set(
            own_inverses, mode="drop"
        )

    firsts = np.arange(0, len(order), width, dtype=np.int32)
    return scan(step, (rows, jnp.zeros_like(rows[..., 0])), (panels, firsts))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def eliminate(order: tuple[int, ...], gram: Array, error: Array, wanted: Array) -> tuple[Array, Array, Array]:
    """Return L, C, and the reciprocal of each pivot, which is 0 for a column that is not kept."""
    size = gram.shape[-1]
    if not size:  # as for the treatments of OLS; even a loop of no steps would index its rows
        return gram, gram, gram.sum(axis=-1)
    identity = jnp.broadcast_to(np.eye(size, dtype=gram.dtype), gram.shape)
    rows = jnp.concatenate([gram, identity], axis=-1)
    turns = _turns(order, wanted)
    steps = np.array(order, np.int32)
    if len(order) <= tuning.ELIMINATION_PANEL:
        rows, inverses = _take_turns(rows, turns, error, steps, steps)
    else:
        rows, inverses = _in_panels(rows, turns, error, steps)
    return rows[..., :size], rows[..., size:], inverses


@eliminate.defjvp
def _derivative(
    order: tuple[int, ...], given: tuple[Array, ...], changes: tuple[Array, ...]
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    """Let M[i, j] = (C dG C')[i, j] / pivot j where row i waits for a kept column j, and 0 elsewhere. Then

        dC = -M C,    dL = C dG - M L.

    The rule calls `eliminate` itself, so it serves every order.
    """
    left, combinations, inverses = eliminate(order, *given)
    turns = _turns(order, given[2])
    moved = dot(combinations, changes[0])
    relative = dot(moved, combinations.mT) * inverses[..., None, :]
    mixing = jnp.where(turns[..., :, None] > turns[..., None, :], relative, 0)
    of_pivots = (moved * combinations).sum(axis=-1)
    of_outputs = moved - dot(mixing, left), -dot(mixing, combinations), -of_pivots * inverses * inverses
    return (left, combinations, inverses), of_outputs

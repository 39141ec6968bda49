"""Residuals on fixed effects, as pure functions of arrays."""

import contextlib
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxiv.core.absorption import derivatives
from jaxiv.core.interface.arguments import (
    Arrays,
    admit,
    as_matrix,
    checked_segments,
    static_switch,
)
from jaxiv.core.interface.columns import standardize
from jaxiv.core.numerics.namespace import Array
from jaxiv.core.numerics.status import Status
from jaxiv.errors import JaxivError


def demean(values: ArrayLike, cluster: ArrayLike, num_clusters: int, *, weights: ArrayLike | None = None) -> Array:
    """Subtract from a vector or a matrix its weighted cluster means: v_i - sum(w v) / sum(w) over i's cluster.

    This takes the place of the dummies in 2SFE (Definition 3 of Zhao, Ding and Li). The rows of a cluster without
    weight give zero. A bad weight or code makes everything NaN; a value that is not finite, its column.

    Args:
        values: Of shape (rows,) or (rows, columns).
        cluster, num_clusters, weights: As in `estimate`.

    Returns:
        An array of the shape of `values`.

    Examples:
        >>> import jax.numpy as jnp, jaxiv
        >>> jaxiv.core.demean(jnp.array([1.0, 10, 3, 14]), jnp.array([0, 1, 0, 1]), 2).tolist()
        [-1.0, -2.0, 1.0, 2.0]
    """
    return _demean(*admit(cluster, num_clusters, weights, values=values))


@partial(jax.jit, static_argnames="num_clusters")
def _demean(arrays: Arrays, num_clusters: int) -> Array:
    values = arrays.columns["values"]
    segments, _, status = checked_segments(arrays, num_clusters)
    columns = standardize([as_matrix(values)], segments)
    deviations = segments.deviations(columns.values) * columns.scale[None, :]
    valid = (status == Status.SUCCESS) & columns.finite
    return jnp.where(valid[None, :], deviations, jnp.nan).reshape(values.shape)


def absorb(
    values: Any, codes: Sequence[Any], levels: Sequence[int], weights: Any = None, *, held_out: bool = False
) -> jax.Array:
    """Subtract from a vector or a matrix its weighted fit on several fixed effects: v - D (D'WD)^+ D'W v.

    D holds the dummies of all the effects. By the theorem of Frisch, Waugh and Lovell, a regression on these residuals
    has the slopes of one that includes D. Effects may be nested, repeated or disconnected, and levels may be empty.

    A function that is given these residuals cannot count the levels in its small-sample factor, so its CR1, HC1 and
    classical errors are too small, and CR2, CR3, HC2 and HC3 miss the effects' leverage. CR0 and HC0 are exact.
    `estimate` counts them if it is given the original columns and `effects`.

    It works under `jit`, `vmap` and `grad`. Derivatives of every order in `values` and `weights` are those of the
    exact projection, and do not go through the iterations.

    Args:
        values: Shape (rows,) or (rows, columns).
        codes: For each effect, a vector with each row's level as an integer from 0.
        levels: For each effect, the number of its levels. It sets the size of arrays, so it is static under `jit`.
        weights: Analytic weights. A row of weight 0 is absent, and its residual is 0. So at a weight of 0 the
            derivative is 0 as well, unless `held_out` is set.
        held_out: Give a row of weight 0 its residual from the fit to the others, or 0 if they do not determine that.
            The derivative in its weight is then the effect of letting it in, here and in what follows. It is static.

    Returns:
        The residuals, in the shape of `values`. A column that the effects explain is exact zeros. A column is NaN if
        it holds a value that is not finite or if its iterations do not converge; all are if a weight is negative or
        not finite, or a code is out of range.

    Examples:
        >>> import jax.numpy as jnp, jaxiv
        >>> unit, year = jnp.array([0, 0, 1, 1]), jnp.array([0, 1, 0, 1])
        >>> jaxiv.core.absorb(jnp.array([1.0, 2, 3, 8]), (unit, year), (2, 2)).round(3).tolist()
        [1.0, -1.0, -1.0, 1.0]
    """
    if not isinstance(codes, tuple | list) or not isinstance(levels, tuple | list) or not 0 < len(codes) == len(levels):
        raise JaxivError(
            "codes and levels must be tuples with an entry for each effect, as in absorb(values, (unit, year), "
            f"(units, years)); got {_describe(codes)} and {_describe(levels)}."
        )
    effects = []
    for index, (effect, count) in enumerate(zip(codes, levels, strict=True)):
        with _naming_effect(index):
            admitted, _ = admit(effect, count, None)
        effects.append(admitted.cluster)
    for index, effect in enumerate(effects):
        if effect.shape != effects[0].shape:
            raise JaxivError(
                f"codes[{index}] must have shape {effects[0].shape} to match codes[0]; got {effect.shape}."
            )
    with _naming_effect(0):
        arrays, _ = admit(effects[0], levels[0], weights, values=values)
    given = arrays.columns["values"]
    matrix = given[:, None] if given.ndim == 1 else given
    absorbed = derivatives.absorb(
        matrix,
        tuple(effects),
        levels=tuple(map(int, levels)),
        weights=arrays.weights,
        held_out=static_switch("held_out", held_out),
    )
    return absorbed.values.reshape(given.shape)


def _describe(value: object) -> str:
    return f"{len(value)} entries" if isinstance(value, tuple | list) else f"a value of type {type(value).__name__}"


@contextlib.contextmanager
def _naming_effect(index: int) -> Iterator[None]:
    """Make errors name the arguments of `absorb`, since an effect goes through the checks of a cluster."""
    try:
        yield
    except JaxivError as error:
        message = str(error).replace("num_clusters", f"levels[{index}]").replace("cluster", f"codes[{index}]")
        raise JaxivError(message) from None

"""JAX's loops and branches, in forms that pass the checks of `shard_map`. Outside it they are JAX's own.

There an array's type names the axes of the mesh over which it varies. A loop's state must keep its type and two
branches must agree on theirs, so constants are cast to vary as the data do.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

T = TypeVar("T")


def _is_inside_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def _axes_of(tree: Any) -> set[Any]:
    return {axis for leaf in jax.tree.leaves(tree) for axis in jax.typeof(leaf).manual_axis_type.varying}


def _axes_of_result(function: Callable[[], Any]) -> set[Any]:
    return {axis for result in jax.make_jaxpr(function)().out_avals for axis in result.manual_axis_type.varying}


def _cast(tree: T, axes: set[Any]) -> T:
    def cast(leaf: Any) -> Any:
        missing = tuple(sorted(axes - _axes_of(leaf), key=str))
        return jax.lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(cast, tree)


def alike(tree: T) -> T:
    """Make every array vary over the axes that any does. A rule for derivatives needs that of its arguments."""
    return _cast(tree, _axes_of(tree)) if _is_inside_shard_map() else tree


def scan(step: Callable[[T, Any], T], state: T, items: Any) -> T:
    """Run `step` on each entry along the leading axis of `items`, and return the last state."""
    if not _is_inside_shard_map():
        return jax.lax.scan(lambda now, item: (step(now, item), None), state, items)[0]
    axes = _axes_of_result(lambda: (state, step(state, jax.tree.map(lambda leaf: leaf[0], items))))
    return jax.lax.scan(lambda now, item: (_cast(step(now, item), axes), None), _cast(state, axes), items)[0]


def while_loop(unfinished: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    if not _is_inside_shard_map():
        return jax.lax.while_loop(unfinished, step, state)
    axes = _axes_of_result(lambda: (state, step(state), unfinished(state)))
    return jax.lax.while_loop(unfinished, lambda now: _cast(step(now), axes), _cast(state, axes))


def cond(condition: Any, then: Callable[[], T], otherwise: Callable[[], T]) -> T:
    """Run the branch that is needed, or both where the devices may differ on which that is."""
    if not _is_inside_shard_map():
        return jax.lax.cond(condition, then, otherwise)
    if _axes_of(condition):
        # Under `vmap`, JAX would make all that the branches use vary as the condition does, and then fail its checks.
        return jax.tree.map(lambda first, second: jax.numpy.where(condition, first, second), then(), otherwise())
    axes = _axes_of_result(lambda: (then(), otherwise()))
    return jax.lax.cond(condition, lambda: _cast(then(), axes), lambda: _cast(otherwise(), axes))

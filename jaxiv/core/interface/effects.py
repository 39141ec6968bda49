"""Fixed effects beside the clusters' inside compiled code: taken out of the columns, and counted as a table's are."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxiv import tuning
from jaxiv.core.absorption import derivatives
from jaxiv.core.clusters.segments import Segments
from jaxiv.core.numerics.algebra import orthogonalize, rank_tolerance, safe_reciprocal
from jaxiv.core.numerics.namespace import segment_min, segment_sum
from jaxiv.core.numerics.varying import cond, while_loop


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Effects:
    """Each effect's code in every row, and its number of levels."""

    codes: tuple[Array, ...]
    levels: tuple[int, ...] = field(metadata={"static": True})

    def in_range(self) -> Bool[Array, " rows"]:
        pairs = zip(self.codes, self.levels, strict=True)
        return jnp.stack([(codes.astype(int) >= 0) & (codes.astype(int) < count) for codes, count in pairs]).all(axis=0)

    def where(self, valid: Bool[Array, " rows"]) -> "Effects":
        """Give the other rows the code 0."""
        return Effects(tuple(jnp.where(valid, codes, 0).astype(jnp.int32) for codes in self.codes), self.levels)

    def joined(self, codes: Int[Array, " rows"], levels: int) -> "Effects":
        return Effects((codes, *self.codes), (levels, *self.levels))

    def take_out(self, values: Float[Array, "rows columns"], segments: Segments) -> tuple[Array, Array]:
        """Return the residuals, and whether each column's converged. Those that did not are zeros."""
        weights = segments.row_weight if segments.is_weighted else None
        with jax.numpy_dtype_promotion("standard"):  # a caller's stricter rule is not for the solver
            residuals = derivatives.absorb(
                values, self.codes, levels=self.levels, weights=weights, held_out=True
            ).values
        converged = ~jnp.isnan(residuals).any(axis=0)
        return jnp.where(converged[None, :], residuals, 0), converged


def _is_nested(finer: Array, levels: int, coarser: Array, present: Array) -> Array:
    """Say whether each level of `finer` lies within one of `coarser`."""
    beyond = np.iinfo(np.int32).max
    least = segment_min(jnp.where(present, coarser, beyond), finer, levels, initial=beyond)
    return jnp.all(~present | (least[finer] == coarser))


def _connected_groups(first: Array, second: Array, levels: int, present: Array) -> Array:
    """Count the sets of two effects' levels that rows link. Each set has one redundant level."""
    partner = segment_min(jnp.where(present, second, levels), first, levels, initial=levels)
    partners = jnp.where(present, partner[first], second)

    def link(state: tuple[Array, Array]) -> tuple[Array, Array]:
        least, _ = state
        left = least[partners]
        right = least[second]
        least = least.at[jnp.maximum(left, right)].min(jnp.minimum(left, right))
        return least[least], jnp.any(left != right)

    each = jnp.arange(levels, dtype=jnp.int32)
    least, _ = while_loop(lambda state: state[1], link, (each, jnp.ones((), bool)))
    in_use = segment_sum(present.astype(jnp.int32), second, levels) > 0
    return jnp.sum(in_use & (least == each), dtype=jnp.int32)


def _reduced_rank(codes: Array, sizes: Array, present: Array, most: int, dtype: np.dtype) -> Array:
    """Count what the later effects add to the first: the rank of their dummies' cross-products within its levels."""
    in_use = sizes[1:] > 0
    place_of_level = jnp.cumsum(in_use.ravel(), dtype=jnp.int32).reshape(in_use.shape) - 1
    places = jnp.where(present[None, :], jnp.take_along_axis(place_of_level, codes[1:], axis=1), most)
    shares = safe_reciprocal(sizes[0].astype(dtype))

    def by_place(values: Array) -> Array:
        return jnp.zeros(most, dtype).at[places].add(jnp.broadcast_to(values, places.shape), mode="drop")

    def products_with(place: Array) -> Array:
        dummy = jnp.any(places == place, axis=0).astype(dtype)
        means = segment_sum(dummy, codes[0], len(shares)) * shares
        return by_place(dummy - means[codes[0]])

    products = jax.lax.map(products_with, jnp.arange(most, dtype=jnp.int32))
    rounding_ss = rank_tolerance(dtype) * by_place(jnp.ones((), dtype))
    return jnp.sum(orthogonalize(products, rounding_ss).kept, dtype=jnp.int32)


def _rank(effects: Sequence[Array], levels: Sequence[int], present: Array, dtype: np.dtype) -> Array:
    """Return the rank of the effects' dummies, by the rule of `execution.effects.rank` for codes that are traced.

    It is exact for two effects, and where those beside the largest have few levels in all. Otherwise it is an upper
    bound, which compares the effects in pairs.
    """
    width = max(levels)
    sizes = jnp.stack([segment_sum(present.astype(jnp.int32), codes, width) for codes in effects])
    in_use = jnp.sum(sizes > 0, axis=1, dtype=jnp.int32)
    order = jnp.argsort(-in_use)
    codes, sizes, in_use = jnp.stack(effects)[order], sizes[order], in_use[order]
    bound = in_use.sum(dtype=jnp.int32)
    for later in range(1, len(effects)):
        groups = [_connected_groups(codes[earlier], codes[later], width, present) for earlier in range(later)]
        bound -= jnp.stack(groups).max()
    if len(effects) < 3:
        return bound
    most = min(sum(levels) - width, tuning.MOST_RANKED_LEVELS + len(effects))
    others = jnp.where(in_use[1:] > 1, in_use[1:], 0).sum()
    can_improve = (in_use[2] > 1) & (others <= tuning.MOST_RANKED_LEVELS)
    return cond(can_improve, lambda: in_use[0] + _reduced_rank(codes, sizes, present, most, dtype), lambda: bound)


def count_levels(effects: Effects, segments: Segments) -> Int[Array, ""]:
    """Count the effects' levels, less those that repeat others."""
    return _rank(effects.codes, effects.levels, segments.row_weight > 0, segments.row_weight.dtype)


def count_parameters(effects: Effects, segments: Segments, cluster: Array | None) -> Int[Array, ""]:
    """Count what the effects add to K, beside the constant.

    An effect that is nested in the clusters adds nothing, and nor does one that it spans.
    """
    if cluster is None:
        return count_levels(effects, segments) - 1
    present = segments.row_weight > 0
    pairs = list(zip(effects.codes, effects.levels, strict=True))
    are_nested = [_is_nested(*finer, cluster, present) for finer in pairs]
    counted = []
    for codes in effects.codes:
        spans = jnp.stack([_is_nested(*finer, codes, present) for finer in pairs])
        counted.append(jnp.where(jnp.any(spans & jnp.stack(are_nested)), 0, codes))
    return count_levels(Effects(tuple(counted), effects.levels), segments) - 1

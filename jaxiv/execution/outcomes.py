"""Samples for several outcomes, which reduce and hold the treatments, instruments and covariates once."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxiv.core.clusters.moments import Clusters, Moments, Rows, Totals, merge_totals, sum_clusters
from jaxiv.core.clusters.reducing import along_lanes, by_cluster, from_anchors
from jaxiv.core.numerics.algebra import safe_reciprocal
from jaxiv.core.numerics.namespace import Array, dot, to_host
from jaxiv.execution.blocks import Block, Span
from jaxiv.execution.compiling import compiled, effort_for
from jaxiv.execution.lanes import Placement, tile_layout
from jaxiv.execution.runtime import in_float64, map_blocks
from jaxiv.execution.samples import BlockedSample
from jaxiv.execution.summarizing import Rebasing, RowSet, block_rows, build_sample, in_basis


class _Outcome(NamedTuple):
    """One block of an outcome: the first outcome's, and what this one puts in its place."""

    shared: Clusters
    mean: Array  # (clusters,)
    own: Array  # in a block of rows, its deviations; otherwise its row of each cluster's within cross-product

    def assemble(self) -> Clusters:
        name = "deviations" if isinstance(self.shared, Rows) else "within"
        changes = {"mean": self.mean[:, None], name: self.own}
        xp = np if isinstance(self.own, np.ndarray) else jnp
        joined = {
            key: xp.concatenate([new, getattr(self.shared, key)[:, new.shape[1] :]], axis=1)
            for key, new in changes.items()
        }
        return self.shared._replace(**joined)


@dataclass(frozen=True)
class _Blocks(Sequence[Clusters]):
    """An outcome's blocks. A compiled pass takes their `parts`; otherwise each is put together when asked for."""

    parts: Sequence[_Outcome]

    def __len__(self) -> int:
        return len(self.parts)

    def __getitem__(self, index: Any) -> Any:
        return to_host(self.parts[index]).assemble()


def _with_outcome(shared: Clusters, totals: Totals, mean: Array, within: Array) -> Totals:
    """A block's totals with another outcome, given its clusters' means and its within products with every column."""
    overall = totals.mean.at[0].set(dot(shared.weight, mean) / totals.weight)
    gap = (mean - overall[0]) * shared.weight
    pooled = within + dot(gap, shared.mean - overall[None, :]).at[0].set(dot(gap, mean - overall[0]))

    def bordered(matrix: Array, border: Array) -> Array:
        return matrix.at[0].set(border).at[:, 0].set(border)

    return Totals(totals.weight, overall, bordered(totals.pooled, pooled), bordered(totals.within, within))


def _outcome_in_rows(shared: Rows, totals: Totals, first_row: Array, outcome: Array) -> tuple[Array, Array, Totals]:
    own = block_rows(Block(outcome, shared.row_weight, shared.cluster, first_row), None)
    weighted = own.deviations[:, 0] * own.row_weight
    within = dot(weighted, shared.deviations).at[0].set(dot(weighted, own.deviations[:, 0]))
    return own.mean[:, 0], own.deviations, _with_outcome(shared, totals, own.mean[:, 0], within)


def _weighted_deviations(shared: Moments, values: Array, placement: Placement, basis: Array) -> Array:
    """Of every column but the outcome, tile by tile: (tiles, columns - 1, length, side)."""
    weights, owner, _ = placement
    means = shared.mean.T.reshape(len(values), len(weights), -1) if owner is None else shared.mean.T[:, owner]
    return ((in_basis(values, basis) - means[:, :, None]) * weights[None])[1:].swapaxes(0, 1)


def _outcome_in_tiles(
    shared: Moments, totals: Totals, held: tuple[Array, Placement], outcome: Array
) -> tuple[Array, Array, Totals]:
    """One pass, about a row of each cluster. The other columns' deviations sum to zero, so they need no correction."""
    deviations, (weights, owner, first_lane) = held
    anchor, shifted = from_anchors(outcome, owner, first_lane)
    length = weights.shape[1]
    pieces = [
        along_lanes(lambda at: shifted(at) * weights[:, at, None], length),
        along_lanes(lambda at: shifted(at) ** 2 * weights[:, at, None], length),
        along_lanes(lambda at: shifted(at) * deviations[:, :, at], length),
    ]
    sums = by_cluster(pieces, owner, len(anchor))
    offset = sums[:, 0] * safe_reciprocal(shared.weight)
    mean = anchor[:, 0] + offset
    products = sums[:, 1:].at[:, 0].add(-offset * sums[:, 0])
    return mean, products, _with_outcome(shared, totals, mean, dot(jnp.ones_like(mean), products))


@dataclass(frozen=True, eq=False)
class Outcomes:
    """Columns that start with `count` outcomes. New coordinates leave outcomes alone, so they are shared too."""

    rows: RowSet  # of all the columns
    count: int
    _passes: dict[bytes, tuple[BlockedSample, list[list[tuple[_Outcome, Totals]]]]] = field(default_factory=dict)

    @in_float64
    def _pass(self, rebasing: Rebasing | None) -> tuple[BlockedSample, list[list[tuple[_Outcome, Totals]]]]:
        """The first outcome's sample, and in each of its blocks every outcome's part."""
        rows = self.rows
        own = self.rows.with_outcome(0)
        clusters = self.rows.clusters
        first = build_sample(own, rebasing)
        width = own.layout.columns
        tiling = None if first.form is Rows else tile_layout(clusters, width)
        effort = effort_for(first.numbers * self.count)
        reduce = compiled(_outcome_in_tiles if tiling else _outcome_in_rows, effort)
        effects = [rows.effects and rows.effects.select([at]) for at in range(self.count)]

        def parts(job: tuple[Span, Clusters]) -> list[tuple[_Outcome, Totals]]:
            span, block = job
            found = []
            if tiling:
                places, placement = tiling.place(span, own.weights)
                gather = partial(tiling.gather, span, places)
                placement = jax.device_put(placement)
                values = gather(own.columns, own.scale.origin, own.effects)
                held = compiled(_weighted_deviations, effort)(block, values, placement, first.basis), placement
            else:
                gather = partial(clusters.gather, span)
                held = clusters.first_rows(span)  # type: ignore[assignment]
            totals = compiled(sum_clusters, effort)(block)
            for at in range(self.count):
                mean, products, changed = reduce(
                    block, totals, held, gather([rows.columns[at]], rows.scale.origin[[at]], effects[at])
                )
                found.append((_Outcome(block, mean, products), to_host(changed)))
            return found

        spans = tiling.spans if tiling else clusters.spans(width)
        return first, list(map_blocks(parts, list(zip(spans, first.blocks, strict=True))))

    def build_sample(self, outcome: int, rebasing: Rebasing | None) -> BlockedSample:
        key = b"" if rebasing is None else rebasing.basis.tobytes()
        if key not in self._passes:
            self._passes[key] = self._pass(rebasing)
        first, blocks = self._passes[key]
        parts, each = zip(*(block[outcome] for block in blocks), strict=True)
        totals = merge_totals(each)
        scale = self.rows.with_outcome(outcome).scale if rebasing is None else rebasing.scale
        own: dict[str, Any] = {
            "totals": totals,
            "scale": scale,
            "origin": scale.origin,
            "rounding_ss": scale.rounding_ss(totals),
        }
        return replace(first, blocks=_Blocks(parts), **own)

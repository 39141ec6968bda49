"""A table as the core sees it: blocks of clusters, on the host or on a device, and their totals."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxiv.core.clusters.moments import Clusters, Moments, cluster_products
from jaxiv.core.clusters.sample import ClusterSample
from jaxiv.core.numerics.namespace import Array, concatenate, dot, leaves, take, to_host
from jaxiv.execution.compiling import Effort, compiled, effort_for
from jaxiv.execution.runtime import map_blocks
from jaxiv.execution.scale import Scale

_FEW = 1 << 16  # numbers, below which saving work costs more than doing it


class Unabsorbed(NamedTuple):
    """The rows of a sample before its effects were absorbed, in its coordinates."""

    values: np.ndarray
    weights: np.ndarray
    cluster: np.ndarray
    effects: Sequence[np.ndarray]
    slopes: Sequence[tuple[np.ndarray, np.ndarray]]  # codes and values


def _sandwiches(
    block: Clusters, sides: list[tuple[Array, Array]], centre: Array, *, within: tuple[bool, ...], keep: int
) -> list[tuple[Array, Array]]:
    found = []
    for (left, right), own in zip(sides, within, strict=True):
        scores = cluster_products(block, left, right, centre, within=own)
        scores = scores.reshape(len(scores), left.shape[1] * right.shape[1])
        found.append((dot(scores.T, scores), scores[:, :keep]))
    return found


def _on_assembled(parts: Any, *arrays: Any, function: Callable[..., Any], settings: tuple) -> Any:
    return function(parts.assemble(), *arrays, **dict(settings))


def _as_moments(block: Clusters) -> Moments:
    return block.as_moments()


@dataclass(frozen=True, eq=False, kw_only=True)
class BlockedSample(ClusterSample):
    """Blocks hold whole clusters, in the order of their codes, and then padding. Results come back as NumPy arrays."""

    lengths: tuple[int, ...]  # the clusters in each block
    scale: Scale
    compiled: bool
    crossed: Unabsorbed | None = None  # where leaving out or reweighting a cluster moves the effects

    def __getstate__(self) -> dict[str, Any]:
        """JAX would restore its arrays as float32."""
        return {**vars(self), "blocks": tuple(map(to_host, self.opened()))}

    @property
    def size(self) -> int:
        """The clusters, or under two-way clustering the cells."""
        return sum(self.lengths)

    @cached_property
    def form(self) -> type:
        parts = getattr(self.blocks, "parts", None)
        return type(self.blocks[0] if parts is None else parts[0].shared)

    @cached_property
    def numbers(self) -> int:
        """About how many the blocks hold."""
        return len(self.blocks) * sum(array.size for array in leaves(getattr(self.blocks, "parts", self.blocks)[0]))

    @property
    def coordinates(self) -> np.ndarray:
        """`basis`, or the identity."""
        return np.eye(self.layout.columns) if self.basis is None else self.basis

    def opened(self) -> Sequence[Clusters]:
        """The blocks, for one pass. Those that are gathered from the user's table check it first."""
        return getattr(self.blocks, "opened", lambda: self.blocks)()

    def map(self, function: Callable[..., Any], *arrays: Any, **settings: Any) -> Iterator[Any]:
        blocks = self.opened()
        if self.compiled:
            effort = Effort.SOME if self.form is Moments else effort_for(self.numbers)
            if hasattr(blocks, "parts"):  # they are put together inside the program, where that copies less
                given = {"function": function, "settings": tuple(settings.items())}
                blocks = blocks.parts
                function = _on_assembled
                settings = given
            function = compiled(function, effort, tuple(settings))

        def one(index: int) -> Any:
            found = function(blocks[index], *arrays, **settings)
            return to_host(found) if self.compiled else found

        return map_blocks(one, range(len(blocks)), compiled=self.compiled)

    def _join(self, parts: Iterator[Any]) -> Any:
        return concatenate([take(part, slice(length)) for part, length in zip(parts, self.lengths, strict=True)])

    def each(self, function: Callable[..., Any], *arrays: Any, **settings: Any) -> Any:
        return self._join(self.map(function, *arrays, **settings))

    def sandwiches(
        self, sides: list[tuple[Array, Array]], *, within: tuple[bool, ...], keep: int = 0
    ) -> list[tuple[Array, Array]]:
        """One pass serves them all, and only the scores that are kept leave their block."""
        if self.ways or (not self.compiled and len(self.blocks) == 1 and self.numbers < _FEW):
            return super().sandwiches(sides, within=within, keep=keep)
        # A term that a procedure lacks has a column of zeros, and needs no sums.
        live = [
            np.flatnonzero(left.any(axis=0) | (np.arange(left.shape[1]) < keep) | (right.shape[1] > 1))
            for left, right in sides
        ]
        covariances = [np.zeros(2 * (left.shape[1] * right.shape[1],)) for left, right in sides]
        narrowed = [(left[:, own], right) for (left, right), own in zip(sides, live, strict=True)]
        places = [np.ix_(own, own) if right.shape[1] == 1 else ... for own, (_, right) in zip(live, sides, strict=True)]
        kept = np.empty((len(sides), self.size, keep))
        start = 0
        parts = self.map(_sandwiches, narrowed, self.totals.mean, within=within, keep=keep)
        for part, length in zip(parts, self.lengths, strict=True):
            for at, (covariance, scores) in enumerate(part):
                covariances[at][places[at]] += covariance
                kept[at, start : start + length] = scores[:length]
            start += length
        return list(zip(covariances, kept, strict=True))

    def cluster_means(self) -> tuple[np.ndarray, np.ndarray]:
        """Each cluster's weight and mean."""
        return self._join(to_host((block.weight, block.mean)) for block in self.opened())

    def moments(self) -> Moments:
        """Every cluster's moments on the host, unpadded: clusters x columns^2 / 2 numbers."""
        return self._join(map(to_host, self.opened())) if self.form is Moments else self.each(_as_moments)

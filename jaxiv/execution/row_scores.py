"""The clusters' scores, from passes over the rows that procedures and outcomes share.

A score is the sum over a cluster's rows of w (v @ left)' (v @ right). A kernel sums the rows times their combinations
by one side, and the other side is applied to those sums. The kernel gets the side with fewer combinations: the
residual of a lone outcome, or the influence that several outcomes have in common.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxiv import kernels, tuning
from jaxiv.core.numerics.namespace import dot
from jaxiv.execution.partition import Partition
from jaxiv.execution.samples import BlockScores, Sides
from jaxiv.kernels import RowView
from jaxiv.kernels.extension import slices

_FEWEST_CLUSTERS = 256  # in a block


def with_constant(combinations: np.ndarray, columns: int, *, within: bool) -> np.ndarray:
    """Return combinations of the columns and the constant, which has no part in deviations from a cluster's mean."""
    padded = np.zeros((columns + 1, combinations.shape[1]))
    used = columns if within else len(combinations)
    padded[:used] = combinations[:used]
    return padded


def cluster_spans(clusters: Partition, numbers: int) -> list[slice]:
    """Cut the clusters into blocks that stay in cache, if so many numbers are formed of each."""
    return slices(clusters.count, max(tuning.BLOCK_NUMBERS // max(numbers, 1), _FEWEST_CLUSTERS))


def cluster_sums(view: RowView, clusters: Partition, spans: list[slice], **terms: Any) -> Callable[[int], np.ndarray]:
    """Return what gives `kernels.level_sums` for the clusters of each span.

    Where rows are sorted by cluster, C sums a span when it is asked for, into a table that never leaves the cache.
    """
    codes = clusters.codes
    assert codes is not None
    if len(spans) == 1 or view.backend != "c" or not clusters.is_sorted:
        table = kernels.level_sums(view, codes, clusters.count, **terms)
        return lambda at: table[spans[at]]
    edges = np.searchsorted(codes, np.array([span.start for span in spans] + [clusters.count], codes.dtype)).tolist()

    def of_span(at: int) -> np.ndarray:
        rows = slice(edges[at], edges[at + 1])
        span = spans[at]
        return kernels.level_sums(view.of_rows(rows), codes[rows] - span.start, span.stop - span.start, **terms)

    return of_span


class _Bundle(NamedTuple):
    """The sides that have one left."""

    left: np.ndarray
    rights: np.ndarray  # side by side
    members: list[tuple[int, slice]]  # each side's place among all the sides, and its columns of `rights`

    @property
    def sums_left(self) -> bool:
        return self.left.shape[1] < self.rights.shape[1]

    @property
    def summed(self) -> np.ndarray:
        """The side that the kernel gets."""
        return self.left if self.sums_left else self.rights

    def products(self, sums: np.ndarray) -> np.ndarray:
        """Apply the other side to the kernel's sums. The result has the shape (clusters, left, rights)."""
        other = self.rights if self.sums_left else self.left
        products = dot(sums.reshape(-1, len(other)), other).reshape(*sums.shape[:2], other.shape[1])
        return products if self.sums_left else products.swapaxes(1, 2)


def _bundles(sides: dict[int, tuple[np.ndarray, np.ndarray]], columns: int, *, within: bool) -> list[_Bundle]:
    by_left: dict[bytes, _Bundle] = {}
    for place, pair in sides.items():
        left, right = (with_constant(side, columns, within=within) for side in pair)
        _, earlier, members = by_left.get(left.tobytes(), (left, right[:, :0], []))
        rights = np.hstack([earlier, right])
        members.append((place, slice(earlier.shape[1], rights.shape[1])))
        by_left[left.tobytes()] = _Bundle(left, rights, members)
    return list(by_left.values())


def _places(matrices: list[np.ndarray]) -> list[slice]:
    """Return the columns of each matrix once they stand side by side."""
    edges = [0, *itertools.accumulate(matrix.shape[1] for matrix in matrices)]
    return list(map(slice, edges, edges[1:]))


def _of_rows(view: RowView, clusters: Partition, sides: Sides) -> BlockScores:
    """Give the scores of independent rows."""
    bundles = _bundles(dict(enumerate(sides)), len(view.columns), within=False)
    matrices = [side for bundle in bundles for side in (bundle.left, bundle.rights)]
    combinations = np.hstack(matrices)
    places = _places(matrices)
    spans = cluster_spans(clusters, combinations.shape[1])

    def scores(at: int) -> Iterator[tuple[int, np.ndarray]]:
        combined = kernels.residuals(view, spans[at], combinations)
        for bundle, of_left, of_rights in zip(bundles, places[::2], places[1::2], strict=True):
            left = combined[of_left]
            rights = combined[of_rights]
            if view.weights is not None:
                rights *= view.weights[spans[at]]
            for place, right in bundle.members:
                yield place, (left[:, None] * rights[right]).transpose(2, 0, 1)

    return BlockScores(len(spans), scores)


def block_scores(
    centred: Callable[..., RowView], clusters: Partition, sides: Sides, within: tuple[bool, ...]
) -> BlockScores:
    """Make one pass for the sides within clusters, and one for the others. `centred(within=...)` gives their rows."""
    if clusters.each_row:
        return _of_rows(centred(within=False), clusters, sides)
    passes = []
    for kind in set(within):
        view = centred(within=kind)
        chosen = {place: pair for place, pair in enumerate(sides) if within[place] == kind}
        passes.append((view, _bundles(chosen, len(view.columns), within=kind)))
    spans = cluster_spans(clusters, 4 * (len(view.columns) + 1))
    summing = []
    for view, bundles in passes:
        summed = [bundle.summed for bundle in bundles]
        summing.append((bundles, _places(summed), cluster_sums(view, clusters, spans, combinations=np.hstack(summed))))

    def scores(at: int) -> Iterator[tuple[int, np.ndarray]]:
        for bundles, places, sums_of in summing:
            sums = sums_of(at)
            for bundle, summed in zip(bundles, places, strict=True):
                products = bundle.products(sums[:, summed])
                yield from ((place, products[:, :, right]) for place, right in bundle.members)

    return BlockScores(len(spans), scores)

"""Merging the moments of row blocks, whose clusters may overlap.

Two sets of rows with weights a and b, whose means differ by the vector g, have the within cross-product
S_a + S_b + g g' ab/(a+b) (Chan, Golub and LeVeque). Nothing large is subtracted, so the update is stable, and a
column that is constant in a cluster keeps a cross-product of exactly zero.
"""

import numpy as np

from jaxiv.core.clusters.moments import Moments, pair_products

_PIECE = 1 << 17  # numbers updated at a time, so that temporaries stay in cache


def make_room(array: np.ndarray, size: int) -> None:
    """Lengthen an array that has no views, with zeros. The system can do so without holding it twice."""
    if size > len(array):
        array.resize((size + size // 8, *array.shape[1:]), refcheck=False)


class MergedMoments:
    """Numbered groups on the host, into which parts of them are merged. Without `pairs`, only weights and means."""

    def __init__(self, columns: int, *, pairs: bool = True) -> None:
        self._arrays = np.zeros(0), np.zeros((0, columns)), np.zeros((0, columns * (columns + 1) // 2 * pairs))
        self._size = 0

    def add(self, places: np.ndarray, part: Moments) -> None:
        """Merge the groups of `part` into those at `places`, which are distinct."""
        self._size = max(self._size, int(places.max()) + 1)
        for array in self._arrays:
            make_room(array, self._size)
        weight, mean, within = self._arrays
        step = max(_PIECE // max(within.shape[1], mean.shape[1]), 1)
        for start in range(0, len(places), step):
            at = places[start : start + step].astype(np.intp)
            new_weight, new_mean, new_within = (np.asarray(array)[start : start + step] for array in part)
            old_weight = weight[at]
            old_mean = mean.take(at, axis=0)
            gap = new_mean - old_mean
            share = new_weight / (old_weight + new_weight)
            weight[at] = old_weight + new_weight
            mean[at] = old_mean + gap * share[:, None]
            if within.size:
                within[at] += new_within + pair_products(gap * np.sqrt(old_weight * share)[:, None])

    def moments(self, order: np.ndarray | None = None) -> Moments:
        """Of the groups in this order, or as they are numbered. Nothing may be added afterwards."""
        return Moments._make(array[: self._size] if order is None else array[order] for array in self._arrays)


def group_means(columns: np.ndarray, weights: np.ndarray | None, codes: np.ndarray, count: int) -> Moments:
    """The weights and means of groups that all occur, with no cross-products. `columns` is (columns, rows).

    Sums are taken about one of the group's rows, so the mean of equal values is that value.
    """
    codes = codes.astype(np.intp)
    row = np.empty(count, np.intp)
    row[codes] = np.arange(len(codes))
    weight = np.bincount(codes, weights, count).astype(float)
    mean = np.empty((count, len(columns)))
    for at, column in enumerate(columns):
        anchor = column[row]
        gaps = column - anchor[codes]
        mean[:, at] = anchor + np.bincount(codes, gaps if weights is None else gaps * weights, count) / weight
    return Moments._make((weight, mean, np.empty((count, 0))))


def pool(moments: Moments, order: np.ndarray | None, starts: np.ndarray) -> Moments:
    """The moments of unions of groups: union u is made of the groups order[starts[u]:starts[u + 1]].

    With no order, the groups are in order already.
    """
    weight, mean, within = (np.asarray(array) if order is None else np.asarray(array)[order] for array in moments)
    if len(starts) - 1 == len(weight):
        return Moments._make((weight, mean, within))
    first = starts[:-1]
    counts = np.diff(starts)
    anchor = mean[first]
    total = np.add.reduceat(weight, first)
    gaps = mean - np.repeat(anchor, counts, axis=0)
    offset = np.add.reduceat(gaps * weight[:, None], first) / total[:, None]
    between = pair_products((gaps - np.repeat(offset, counts, axis=0)) * np.sqrt(weight)[:, None])
    between += within
    return Moments._make((total, anchor + offset, np.add.reduceat(between, first)))

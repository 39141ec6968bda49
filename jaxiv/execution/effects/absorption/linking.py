"""The sets of levels that pairs of them link."""

import numpy as np


def link(least: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return the least level of each level's set, once the sets of these pairs of levels are joined."""
    while True:
        left = least.take(left)
        right = least.take(right)
        apart = np.flatnonzero(left != right)
        if not len(apart):
            return least
        left = left[apart]
        right = right[apart]
        np.minimum.at(least, np.maximum(left, right), np.minimum(left, right))
        while not np.array_equal(further := least.take(least), least):
            least = further

"""Masks of rows, where None stands for a mask that marks no row."""

import functools
from collections.abc import Iterable

import numpy as np


def union(masks: Iterable[np.ndarray | None]) -> np.ndarray | None:
    """Return the rows that any of the masks marks, or None if there are none."""
    given = [mask for mask in masks if mask is not None and mask.any()]
    return functools.reduce(np.logical_or, given) if given else None


def count(mask: np.ndarray | None) -> int:
    return 0 if mask is None else int(np.count_nonzero(mask))


def mask_of(positions: np.ndarray, size: int) -> np.ndarray:
    mask = np.zeros(size, bool)
    mask[positions] = True
    return mask

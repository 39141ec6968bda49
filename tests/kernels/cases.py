"""Seeded inputs for the kernels, and their answers from dense matrices."""

import contextlib
from typing import NamedTuple

import numpy as np
import pytest

from jaxiv import tuning
from jaxiv.kernels import FittedEffect, RowView, extension

DTYPES = ["f8", "f4", "f2", "g", ">f8", "i8", "i4", "i2", "i1", ">i4", "u8", "u4", "u2", "u1", "?"]
needs_c = pytest.mark.skipif(extension.C is None, reason="the C kernels were not built")


@contextlib.contextmanager
def in_small_pieces(threads):
    """A few hundred rows are then cut up and shared among threads as millions would be."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXIV_NUM_THREADS", str(threads))
        patch.setattr(tuning, "THREADED_WORK", 64)
        patch.setattr(tuning, "WORK_AT_ONCE", 1 << 13)
        yield


@contextlib.contextmanager
def without_c():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(extension, "C", None)
        yield


def column(rng, rows, dtype):
    """It is contiguous, strided, reversed or unaligned."""
    dtype = np.dtype(dtype)
    low = -100 if dtype.kind in "fi" else 0
    values = (rng.uniform(low, 100, rows) if dtype.kind != "b" else rng.integers(0, 2, rows)).astype(dtype)
    held = [
        np.empty(rows, dtype),
        np.empty((rows, 3), dtype)[:, 1],
        np.empty(rows, dtype)[::-1],
        np.empty(rows * dtype.itemsize + 1, np.uint8)[1:].view(dtype),
    ][rng.integers(4)]
    held[:] = values
    return held


def codes_of(rng, rows, levels):
    """They are sorted, cyclic or shuffled, and some levels may have no row."""
    codes = rng.integers(0, levels, rows)
    codes = [np.sort(codes), np.arange(rows) % levels, codes][rng.integers(3)]
    return codes.astype(rng.choice(["i4", "i8"]))


class Case(NamedTuple):
    view: RowView
    codes: np.ndarray
    levels: int
    rows: np.ndarray  # each row's v, with the constant
    weights: np.ndarray
    combinations: np.ndarray
    values: np.ndarray

    @property
    def dummies(self):
        return np.equal.outer(np.arange(self.levels), self.codes) * self.weights


def case(seed, *, rows=None, width=None):
    rng = np.random.default_rng(seed)
    rows = rows or int(rng.choice([1, 2, 31, 33, 127, 129, 257, 1001, 2999]))
    width = width or int(rng.choice([1, 2, 3, 4, 5, 6, 7, 8, 9, 17]))
    columns = [column(rng, rows, DTYPES[(seed + at) % len(DTYPES)]) for at in range(width)]
    origin = rng.normal(size=width)
    dense = np.array(columns, float).T - origin

    def effect():
        levels = int(rng.choice([1, 3, 40, 6000]))
        codes = None if levels == 1 else codes_of(rng, rows, levels)
        table = rng.normal(size=(levels, width + 2))[:, 1:-1]
        values = rng.normal(size=rows) if rng.random() < 0.3 else None
        fitted = table[np.zeros(rows, int) if codes is None else codes] * (1 if values is None else values[:, None])
        return FittedEffect(codes, table, values), fitted

    effects = [effect() for _ in range(rng.integers(3))]
    basis = rng.normal(size=(width, width)) if rng.random() < 0.3 else None
    centre, means = effect() if rng.random() < 0.5 else (None, 0)
    dense = dense - sum(fitted for _, fitted in effects)
    dense = (dense if basis is None else dense @ basis) - means
    weights = None
    if rng.random() < 0.6:
        weights = column(rng, rows, rng.choice(["f8", "f4", "u1"]))
        weights[:] = abs(weights) * (rng.random(rows) < 0.8)
        dense[weights == 0] = 0
        if columns[0].dtype.kind == "f":
            columns[0][weights == 0] = np.nan
    levels = int(rng.choice([1, 2, 7, 300, 5000]))
    return Case(
        RowView(columns, origin, weights, "c", tuple(effect for effect, _ in effects), basis, centre),
        codes_of(rng, rows, levels),
        levels,
        np.column_stack([dense, np.ones(rows)]),
        np.ones(rows) if weights is None else weights.astype(float),
        rng.normal(size=(width + 1, rng.choice([1, 2, 5, 9]))),
        rng.normal(size=rows),
    )

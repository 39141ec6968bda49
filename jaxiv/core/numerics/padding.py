"""Padded sizes. Every new shape compiles again, so arrays are padded to a few."""

import math

import numpy as np
from numpy.typing import DTypeLike

_ALIGNMENT = 64  # bytes; on a CPU, JAX uses a host array in place when it starts on such a boundary


def round_down(size: int) -> int:
    """Return the largest power of two up to `size`, and at least 1."""
    return 1 << (max(size, 1).bit_length() - 1)


def bucket(size: int, *, smallest: int = 256) -> int:
    """Return the padded size: a power of two at first, then at most a half more, and then an eighth."""
    power = 1 << max(size - 1, 0).bit_length()
    if power <= 1 << 12:
        step = power
    elif power <= 1 << 16:
        step = power // 4
    else:
        step = power // 16
    return max(smallest, -(-size // step) * step)


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> np.ndarray:
    """Return an uninitialised array that JAX can read without copying it."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + _ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % _ALIGNMENT
    return raw[start : start + size].view(dtype).reshape(shape)


def aligned_zeros(shape: tuple[int, ...]) -> np.ndarray:
    """Return float64 zeros that start on a cache line. The system supplies them as they are first written to."""
    raw = np.zeros(math.prod(shape) + _ALIGNMENT // 8)
    start = -raw.ctypes.data % _ALIGNMENT // 8
    return raw[start : start + math.prod(shape)].reshape(shape)


def pad(array: np.ndarray, size: int, fill: float = 0) -> np.ndarray:
    """Return an aligned copy of `array` with `size` entries along its first axis."""
    copy = aligned_empty((size, *array.shape[1:]), array.dtype)
    copy[: len(array)] = array
    copy[len(array) :] = fill
    return copy


def padded(array: np.ndarray) -> np.ndarray:
    """Return an aligned copy of `array`, filled up with zeros to its `bucket`."""
    return pad(array, bucket(len(array)))

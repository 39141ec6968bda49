"""Precision and threads for work that the table interface hands to JAX."""

import functools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

P = ParamSpec("P")
T = TypeVar("T")
R = TypeVar("R")

_MAX_THREADS = 8  # each holds a block's buffers, and memory bandwidth runs out before more would help


def in_float64(function: Callable[P, R]) -> Callable[P, R]:
    """Run a function with float64 on, and without a caller's debugging checks.

    The settings belong to the calling thread and are restored afterwards.
    """

    @functools.wraps(function)
    def scoped(*args: P.args, **kwargs: P.kwargs) -> R:
        with (
            jax.enable_x64(True),
            jax.numpy_dtype_promotion("standard"),
            jax.numpy_rank_promotion("allow"),
            jax.debug_nans(False),
        ):
            return function(*args, **kwargs)

    return scoped


def to_host(tree: T) -> T:
    return jax.tree.map(np.asarray, tree)


def take(tree: T, index: Any) -> T:
    """One member, or a slice, of a batched pytree."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def map_blocks(function: Callable[[T], R], blocks: Sequence[T]) -> Iterator[R]:
    """`function` on each block, in float64, with the results in order.

    XLA scatters on one core, so blocks run side by side in threads; NumPy and JAX both release the GIL.
    """
    scoped = in_float64(function)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if len(blocks) == 1 or cores == 1:
        yield from map(scoped, blocks)
        return
    pool = ThreadPoolExecutor(min(cores, _MAX_THREADS))
    try:
        yield from pool.map(scoped, blocks)
    finally:
        pool.shutdown(cancel_futures=True)

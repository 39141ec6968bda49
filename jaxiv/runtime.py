"""Precision, devices and threads for the table interface. JAX is imported by the first work that needs it."""

import collections
import contextlib
import contextvars
import functools
import os
import queue
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, ParamSpec, TypeVar

from jaxiv.core.numerics import device
from jaxiv.errors import JaxivError, check_integer

P = ParamSpec("P")
T = TypeVar("T")
R = TypeVar("R")

_MAX_THREADS = 8  # each holds a block's buffers, and memory bandwidth runs out before more would help
_pool = threading.local()
_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"
_started_in: int | None = None  # the process in which this module first ran anything on JAX


def loaded(module: str, name: str) -> Any:
    """Return a name from a module, or None if that has not been imported. Another thread may be partway through it."""
    return getattr(sys.modules.get(module), "__dict__", {}).get(name)


def is_forked() -> bool:
    """Whether JAX's threads were started in a parent process. They do not survive a fork, and a call would hang."""
    return _started_in not in (None, os.getpid())


def _note_fork() -> None:
    """The caller's own use of JAX counts too. There is no public way to ask, so a missing one is taken for no."""
    global _started_in
    if _started_in is None and loaded("jax._src.xla_bridge", "_backends"):
        _started_in = os.getppid()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def _is_worker_process() -> bool:
    """Whether a Dask worker is calling, other than one that runs as a thread of the user's own process."""
    get_worker = loaded("distributed", "get_worker")
    try:
        return get_worker is not None and not get_worker().address.startswith("inproc://")
    except ValueError:
        return False


@contextlib.contextmanager
def _sharing_the_card() -> Iterator[None]:
    """As it starts, JAX claims three quarters of a GPU, which would leave none for the next worker."""
    if _PREALLOCATE in os.environ or not _is_worker_process():
        yield
        return
    os.environ[_PREALLOCATE] = "false"
    try:
        yield
    finally:
        os.environ.pop(_PREALLOCATE, None)


def _start() -> Any:
    global _started_in
    if is_forked():
        raise JaxivError(
            "This needs JAX, which cannot run in a process that was forked after JAX had started. Start workers "
            'with multiprocessing.get_context("spawn"), or use threads.'
        )
    import jax

    if _started_in is None:
        try:
            with _sharing_the_card():
                jax.local_devices()
        except (RuntimeError, AssertionError) as error:
            raise JaxivError(
                f"JAX cannot start its device (JAX_PLATFORMS={os.environ.get('JAX_PLATFORMS', '')}). "
                f"Install jaxiv[cuda] for a GPU, or set JAX_PLATFORMS=cpu. {error}".strip()
            ) from error
        _started_in = os.getpid()
    return jax


@contextlib.contextmanager
def float64_scope() -> Iterator[Any]:
    """Start JAX and yield it, with float64 on and without a caller's debugging checks."""
    jax = _start()
    with (
        jax.enable_x64(True),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.debug_nans(False),
    ):
        try:
            yield jax
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower():
                raise MemoryError(str(error)) from error
            raise


def in_float64(function: Callable[P, R]) -> Callable[P, R]:
    """Run a function that uses JAX with float64 on, and without a caller's debugging checks.

    The settings belong to the calling thread and are restored afterwards.
    """

    @functools.wraps(function)
    def scoped(*args: P.args, **kwargs: P.kwargs) -> R:
        with float64_scope():
            return function(*args, **kwargs)

    return scoped


def devices() -> tuple[Any, ...]:
    """Return the caller's `jax.default_device`, or else all of this process's."""
    _start()
    return device.devices_in_use()


def on_cpu() -> bool:
    _start()
    return device.accelerator_memory() is None


def _as_caller(function: Callable[[T], R]) -> Callable[[T], R]:
    """Wrap a function for another thread, which would not see the caller's device or NumPy's error state."""
    context = contextvars.copy_context()
    default_device = loaded("jax", "default_device")
    chosen = None if default_device is None else default_device.value

    def call(item: T) -> R:
        with contextlib.nullcontext() if chosen is None else default_device(chosen):
            return context.copy().run(function, item)

    return call


def thread_count() -> int:
    """Return the threads that a pass may use: JAXIV_NUM_THREADS, or else one a core. A pass in a pass has one."""
    if getattr(_pool, "is_worker", False):
        return 1
    if chosen := os.environ.get("JAXIV_NUM_THREADS"):
        return check_integer("JAXIV_NUM_THREADS", int(chosen) if chosen.isdecimal() else chosen, 1, 1024)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, _MAX_THREADS)


class _SharedWork(Generic[T, R]):
    """Items that threads take one after another. The caller takes its share, which `concurrent.futures` cannot do."""

    def __init__(self, function: Callable[[T], R], items: Sequence[T]) -> None:
        self._function = function
        self._items = items
        self._untaken = collections.deque(range(len(items)))
        self._finished: queue.SimpleQueue[tuple[int, Any, BaseException | None]] = queue.SimpleQueue()

    def work_on_next(self) -> bool:
        """Work on one item, and tell whether any was left."""
        try:
            index = self._untaken.popleft()
        except IndexError:
            return False
        _pool.is_worker = True
        try:
            self._finished.put((index, self._function(self._items[index]), None))
        except BaseException as error:  # the caller raises it in its turn, after the results that come before it
            self.stop()
            self._finished.put((index, None, error))
        finally:
            _pool.is_worker = False
        return True

    def work(self) -> None:
        while self.work_on_next():
            pass

    def stop(self) -> None:
        self._untaken.clear()

    def results(self) -> Iterator[R]:
        early: dict[int, list[Any]] = {}
        for wanted in range(len(self._items)):
            while wanted not in early:
                if not self._finished.empty() or not self.work_on_next():
                    index, *outcome = self._finished.get()
                    early[index] = outcome
            result, error = early.pop(wanted)
            if error is not None:
                raise error
            yield result


def map_in_threads(function: Callable[[T], R], items: Sequence[T]) -> Iterator[R]:
    """Yield `function` of each item, in order. The kernels, NumPy and JAX all release the GIL.

    The threads end with the call, so none is missed after a fork. Ctrl-C waits for the items that have begun.
    """
    count = min(thread_count(), len(items)) if len(items) > 1 else 1
    if count == 1:
        yield from map(function, items)
        return
    shared = _SharedWork(_as_caller(function), items)
    threads = [threading.Thread(target=shared.work) for _ in range(count - 1)]
    try:
        with contextlib.suppress(RuntimeError):  # with no room for a thread's stack, the caller does its share too
            for thread in threads:
                thread.start()
        yield from shared.results()
    finally:
        shared.stop()
        for thread in threads:
            if thread.is_alive():
                thread.join()

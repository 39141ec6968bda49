"""Running numbered replications in chunks: on this process's devices, or on a Dask cluster."""

import functools
from collections.abc import Callable, Generator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxiv.core.numerics.namespace import concatenate
from jaxiv.errors import JaxivError, import_extra
from jaxiv.execution.compiling import Effort, compiled
from jaxiv.execution.progress import progress_bar
from jaxiv.runtime import devices, in_float64, map_in_threads, on_cpu

# kernel(indices, *arrays, **settings) -> a pytree with one entry per index along every leading axis
Kernel = Callable[..., Any]

_MOST_RESIDENT = 1 << 27  # bytes of results that wait on the devices


class Program(NamedTuple):
    kernel: Kernel
    settings: tuple[tuple[str, Any], ...]
    effort: Effort


class Replications(NamedTuple):
    values: Any  # the kernel's pytree, as NumPy arrays
    finished: int  # replications 0..finished-1; fewer than were asked for after Ctrl-C


def _mesh(chosen: tuple[Any, ...]) -> jax.sharding.Mesh:
    return jax.sharding.Mesh(np.array(chosen), ("replications",))


def _on_devices(indices: jax.Array, arrays: tuple[Any, ...], *, program: Program, chosen: tuple[Any, ...]) -> Any:
    """Run the kernel with the indices shared among the chosen devices."""

    def call(indices: jax.Array, arrays: tuple[Any, ...]) -> Any:
        return program.kernel(indices, *arrays, **dict(program.settings))

    if len(chosen) > 1:
        split = jax.P("replications")
        call = jax.shard_map(call, mesh=_mesh(chosen), in_specs=(split, jax.P()), out_specs=split, check_vma=False)
    return call(indices, arrays)


def _run(program: Program, indices: Any, arrays: tuple[Any, ...]) -> Any:
    return compiled(_on_devices, program.effort, program=program, chosen=devices())(indices, arrays)


@in_float64
def _run_range(program: Program, arrays: tuple[Any, ...], start: int, chunk: int) -> Any:
    """Run the replications start..start+chunk-1, shared among the local devices."""
    shares = len(devices())
    indices = np.arange(start, start + -(-chunk // shares) * shares, dtype=np.int32)
    values = jax.device_get(_run(program, indices, arrays))
    return jax.tree.map(lambda leaf: leaf[:chunk], values)


@in_float64
def place(arrays: Any, *, split: bool = False) -> Any:
    """Put a pytree on the devices in use: whole on each, or shared out along its first axis. What is there stays."""
    chosen = devices()
    parts = jax.P("replications") if split else jax.P()
    return jax.device_put(arrays, chosen[0] if len(chosen) == 1 else jax.NamedSharding(_mesh(chosen), parts))


def _following(indices: jax.Array) -> jax.Array:
    return indices + len(indices)


@in_float64
def _run_resident(program: Program, arrays: tuple[Any, ...], indices: jax.Array) -> tuple[Any, jax.Array]:
    """Return a chunk and the indices of the next, which both stay on the devices. The host only waits for them."""
    values = _run(program, indices, arrays)
    return jax.block_until_ready(values), compiled(_following, Effort.SOME)(indices)


def _local_chunks(program: Program, arrays: tuple[Any, ...], count: int, chunk: int) -> Generator[Any, None, None]:
    placed = place(arrays)
    step = chunk * len(devices())
    if on_cpu() and len(devices()) == 1:
        # These kernels are long loops of small steps, which XLA keeps on one core.
        yield from map_in_threads(lambda start: _run_range(program, placed, start, step), range(0, count, step))
        return
    indices = place(np.arange(step, dtype=np.int32), split=True)
    for _ in range(0, count, step):
        values, indices = _run_resident(program, placed, indices)
        yield values


@in_float64
def _fetch(parts: list[Any]) -> list[Any]:
    """Bring the chunks that are on the devices to the host, joined into one if there are any."""
    return [jax.device_get(concatenate(parts))] if parts else []


def _dask_chunks(
    client: Any, program: Program, arrays: tuple[Any, ...], count: int, chunk: int
) -> Generator[Any, None, None]:
    distributed = import_extra("distributed", extra="dask", feature="Running on a Dask cluster")
    if not isinstance(client, distributed.Client):
        raise JaxivError(f"client must be a distributed.Client; got {type(client).__name__}.")
    # The arrays are the result of a task, and not scattered, so that the scheduler can replace a lost copy.
    shared = client.submit(functools.partial(tuple, jax.device_get(arrays)), pure=False)
    task = functools.partial(_run_range, program)
    futures = [client.submit(task, shared, start, chunk, pure=False) for start in range(0, count, chunk)]
    try:
        for future in futures:
            yield future.result()
    finally:
        client.cancel([*futures, shared])


def replicate(
    kernel: Kernel,
    arrays: tuple[Any, ...],
    settings: dict[str, Any],
    *,
    count: int,
    chunk: int,
    unit: str,
    effort: Effort = Effort.FULL,
    progress: bool | None = None,
    client: Any = None,
) -> Replications:
    """Run the replications 0..count-1 of `kernel`, compiled once, in float64, `chunk` at a time on each device.

    `arrays` is a tuple of pytrees of plain arrays (so key data, not keys), which are traced. `settings` are hashable
    and static. The kernel's result for an index must not depend on the other indices; the last chunk runs past
    `count` and is cut. Ctrl-C keeps the chunks that had finished, and is raised if there are none.
    """
    program = Program(kernel, tuple(settings.items()), effort)
    if client is None:
        chunks = _local_chunks(program, arrays, count, chunk)
    else:
        chunks = _dask_chunks(client, program, arrays, count, chunk)
    parts: list[Any] = []
    resident: list[Any] = []
    try:
        with progress_bar(count, unit=unit, show=progress) as advance:
            left = count
            for part in chunks:
                arrived = jax.tree.leaves(part)
                if isinstance(arrived[0], jax.Array):
                    resident.append(part)
                else:
                    parts.append(part)
                if len(resident) * sum(leaf.nbytes for leaf in arrived) > _MOST_RESIDENT:
                    parts += _fetch(resident)
                    resident = []
                size = min(left, len(arrived[0]))
                advance(size)
                left -= size
    except KeyboardInterrupt:
        if not parts and not resident:
            raise
    finally:
        chunks.close()
    values = jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *parts, *_fetch(resident))
    return Replications(values, len(jax.tree.leaves(values)[0]))

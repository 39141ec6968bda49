"""Running the pairs bootstrap on samples, and the jackknife where it is compiled whole.

A sample's clusters are first given in their fastest form. The few replicates that this leaves in doubt are then made
again from a form that loses no digits.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxiv.core.numerics.device import widening
from jaxiv.core.numerics.namespace import Array, take
from jaxiv.core.numerics.padding import bucket, pad
from jaxiv.core.resampling.levels import EffectRows, LevelSystem
from jaxiv.core.resampling.pairs import CrossedRows, ResampleData, Table, draw, reweighted
from jaxiv.core.resampling.replicates import (
    Replicate,
    ResampleArrays,
    ResampleSpec,
    RoundedTable,
    blurred,
    from_sums,
    is_table_affordable,
    others,
    rounded,
)
from jaxiv.errors import JaxivError
from jaxiv.execution.compiling import Effort, compiled, effort_for
from jaxiv.execution.mending import redo_unconverged
from jaxiv.execution.replications import replicate
from jaxiv.execution.samples import TableSample, Unabsorbed
from jaxiv.execution.tabulation import Tabulator, cluster_slots, one_block, padded_sizes
from jaxiv.memory import require_memory
from jaxiv.runtime import in_float64

PRECISIONS = ("float64", "float32")

# A chunk is what Ctrl-C loses and the progress bar moves by. These keep it to about a second on a CPU.
_MOST_IN_CHUNK = 1024
_TABLE_WORK = 1 << 34  # multiplications by the table
_ROW_WORK = 1 << 26  # numbers reweighted
_PASSES = {CrossedRows: 30, EffectRows: 10, LevelSystem: 2}  # over its numbers, in a replicate

Job = tuple[TableSample, ResampleSpec, ResampleArrays]


def _numbers(tree: Any) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def _padded(rows: Unabsorbed) -> CrossedRows:
    def padded(*arrays: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(pad(array, bucket(len(array))) for array in arrays)

    each = [*rows.effects, *(codes for codes, _ in rows.slopes)]
    distinct = {id(codes): codes for codes in each}
    values, weights, cluster = padded(rows.values, rows.weights, rows.cluster)
    return CrossedRows(
        values,
        weights,
        cluster,
        codes=padded(*distinct.values()),
        variables=padded(*(variable for _, variable in rows.slopes)),
        effects=len(rows.effects),
        terms=tuple(list(distinct).index(id(codes)) for codes in each),
        levels=tuple(bucket(int(codes.max()) + 1, smallest=32) for codes in each),
    )


def _fastest(sample: TableSample, task: ResampleSpec, studentized: bool) -> ResampleData:
    from_totals = task.choice.estimator_row.from_totals and not studentized
    advice = "Use fewer columns, or a robust variance in its place."
    if (rows := sample.crossed) is not None:
        from jaxiv.execution.effects.refit import (
            fastest_form,
            fit_residuals,  # scipy.sparse is slow to import
        )

        residuals = fit_residuals(rows, backend=sample.backend)
        levels = fastest_form(rows, residuals, cluster_slots(sample.size), keep_rows=not from_totals)
        require_memory(16 * _numbers(levels), "The bootstrap", advice, on_device=True)
        return levels
    require_memory(16 * sample.numbers, "The bootstrap", advice, on_device=True)
    if from_totals and is_table_affordable(sample.size, sample.layout.columns, sample.numbers):
        return Tabulator(sample, task).whole()
    return one_block(sample)


def _careful(sample: TableSample, task: ResampleSpec) -> ResampleData:
    return Tabulator(sample, task).whole() if sample.crossed is None else _padded(sample.crossed)


@in_float64
def _in_float32(
    sample: TableSample, problem: ResampleArrays, population: ResampleData
) -> tuple[ResampleArrays, RoundedTable]:
    if not isinstance(population, Table):
        raise JaxivError(
            'precision="float32" applies to draws that are products with a table of the clusters\' moments. These are '
            "not: they are studentized, or the estimator reads every cluster, or effects with many levels cross the "
            'clusters, or the table would be too large. Use precision="float64".'
        )
    table = compiled(rounded, Effort.FULL, ("clusters",))(population, clusters=sample.size)
    return blurred(problem, sample.totals.weight), table


def _chunk(task: ResampleSpec, population: ResampleData, count: int) -> int:
    work = _TABLE_WORK if isinstance(population, Table) else _ROW_WORK // _PASSES.get(type(population), 1)
    most = min(work * widening() // _numbers(population), 32 * task.solves_at_once, _MOST_IN_CHUNK)
    return min(1 << max(most, 1).bit_length() - 1, bucket(count, smallest=32))


def _draws(
    indices: Array,
    chosen: Array,
    seed: Array,
    count: Array,
    sizes: Array,
    work: list,
    *,
    tasks: tuple[ResampleSpec, ...],
    **settings: Any,
) -> list[Replicate]:
    """The draws with these indices; or, if some were `chosen`, those at these positions among them."""
    key = jax.random.key(seed, impl="threefry2x32")
    indices = indices if chosen is None else chosen[indices]
    pairs = zip(tasks, work, strict=True)
    return [draw(task, problem, drawn, sizes, key, indices, count, **settings) for task, (problem, drawn) in pairs]


def _listed(chosen: np.ndarray | None) -> np.ndarray | None:
    return None if chosen is None else pad(chosen.astype(np.int32), bucket(len(chosen)), chosen[-1])


def run_bootstrap(
    jobs: Sequence[Job],
    *,
    draws: int,
    seed: int,
    scheme: str,
    studentized: bool,
    progress: bool | None,
    client: Any,
    precision: str,
) -> list[Replicate]:
    """Each job's draws, of the same resamples. There are fewer than `draws` after Ctrl-C."""
    first = jobs[0][0]

    def run(tasks: tuple[ResampleSpec, ...], work: list, chosen: np.ndarray | None = None) -> list[Replicate]:
        count = draws if chosen is None else len(chosen)
        effort = effort_for(_numbers(work) * (draws // _MOST_IN_CHUNK + 1))
        return replicate(
            _draws,
            (_listed(chosen), np.int64(seed), np.int32(first.size), padded_sizes(first), work),
            {"tasks": tasks, "scheme": scheme, "se": studentized},
            count=count,
            chunk=min(_chunk(task, population, count) for task, (_, population) in zip(tasks, work, strict=True)),
            unit="draws",
            effort=Effort.WIDE if effort is Effort.FULL and isinstance(work[0][1], Table) else effort,
            progress=progress,
            client=client,
        ).values

    def again(sample: TableSample, task: ResampleSpec, problem: ResampleArrays, chosen: np.ndarray) -> Replicate:
        return run((task,), [(problem, _careful(sample, task))], chosen)[0]

    def fastest(
        sample: TableSample, task: ResampleSpec, problem: ResampleArrays
    ) -> tuple[ResampleArrays, ResampleData]:
        population = _fastest(sample, task, studentized)
        return _in_float32(sample, problem, population) if precision == "float32" else (problem, population)

    found = run(tuple(task for _, task, _ in jobs), [fastest(*job) for job in jobs])
    found = [redo_unconverged(one, partial(again, *job)) for one, job in zip(found, jobs, strict=True)]
    finished = min(len(one.coef) for one in found)
    return [take(one, slice(finished)) for one in found]


def _each_cluster(
    kernel: Callable[..., Replicate], arrays: tuple, task: ResampleSpec, count: int, chunk: int
) -> Replicate:
    effort = effort_for(_numbers(arrays) * count)
    return replicate(kernel, arrays, {"task": task}, count=count, chunk=chunk, unit="clusters", effort=effort).values


def _without_each(
    indices: Array, problem: ResampleArrays, population: ResampleData, sizes: Array, *, task: ResampleSpec
) -> Replicate:
    def counts_of(chunk: Array) -> Array:
        return (jnp.arange(len(sizes))[None, :] != chunk[:, None]).astype(float)

    return reweighted(task, problem, population, sizes, counts_of, indices, se=False)


def leave_out_by_counts(
    sample: TableSample, task: ResampleSpec, problem: ResampleArrays, levels: ResampleData
) -> Replicate:
    """The replicates that give each cluster in turn the count zero. Fewer after Ctrl-C."""
    arrays = problem, levels, padded_sizes(sample)
    return _each_cluster(_without_each, arrays, task, sample.size, _chunk(task, levels, sample.size))


def _from_others(
    indices: Array, problem: ResampleArrays, sums: Array, centre: Array, *, task: ResampleSpec
) -> Replicate:
    return from_sums(task, problem, sums[indices], centre)


@in_float64
def leave_out_on_device(sample: TableSample, task: ResampleSpec, problem: ResampleArrays) -> Replicate:
    """The replicates without each cluster, from a table that never leaves the device. Fewer after Ctrl-C."""
    table = Tabulator(sample, task).whole()
    arrays = problem, compiled(others, Effort.FULL)(table.rows), table.centre
    return _each_cluster(
        _from_others, arrays, task, sample.size, min(task.solves_at_once * widening(), len(table.rows))
    )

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

from jaxiv import tuning
from jaxiv.core.numerics.device import widening
from jaxiv.core.numerics.namespace import Array, concatenate, take
from jaxiv.core.numerics.padding import bucket, pad, padded, round_down
from jaxiv.core.resampling.levels import EffectRows, LevelSystem
from jaxiv.core.resampling.pairs import (
    CrossedRows,
    ResampleData,
    RoundedTable,
    Table,
    blurred,
    draw,
    reweighted,
    rounded,
)
from jaxiv.core.resampling.replicates import (
    AdditiveTable,
    Replicate,
    ResampleArrays,
    ResampleSpec,
    from_sums,
    is_table_affordable,
    redo_unconverged,
    sums_of_others,
)
from jaxiv.core.resampling.weights import resampled_sums, seed_words
from jaxiv.errors import JaxivError
from jaxiv.execution.compiling import Effort, compiled, effort_for
from jaxiv.execution.effects.absorption.design import orthogonal_variables
from jaxiv.execution.replications import replicate
from jaxiv.execution.samples import TableSample, Unabsorbed
from jaxiv.execution.tabulation import Tabulator, cluster_slots, one_block, padded_sizes
from jaxiv.kernels.extension import slices
from jaxiv.memory import require_memory
from jaxiv.runtime import in_float64, map_in_threads, on_cpu

PRECISIONS = ("float64", "float32")

# A chunk is what Ctrl-C loses and the progress bar moves by. These keep it to about a second on a CPU.
_TABLE_WORK = 1 << 34  # multiplications by the table
_ROW_WORK = 1 << 26  # numbers reweighted
_PASSES = {CrossedRows: 30, EffectRows: 10, LevelSystem: 2}  # over its numbers, in a replicate

_HOST_SOLVES = 4  # batches of `solves_at_once`, which NumPy gets through in a twentieth of the time to compile them
_THREADED_SUMS = 1 << 14  # numbers of a table, from which the default draws are worth cutting up for two threads
_LONG_SUMS = 1 << 20  # and from which they repay optimising fully

Job = tuple[TableSample, ResampleSpec, ResampleArrays]
_Work = tuple[ResampleArrays, ResampleData]  # what is traced of a job


def _numbers(tree: Any) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def _crossed_rows(rows: Unabsorbed) -> CrossedRows:
    term_codes = [*rows.effects, *(codes for codes, _ in rows.slopes)]
    distinct = {id(codes): codes for codes in term_codes}
    return CrossedRows(
        values=padded(rows.values),
        weights=padded(rows.weights),
        cluster=padded(rows.cluster),
        codes=tuple(map(padded, distinct.values())),
        variables=tuple(map(padded, orthogonal_variables(rows.effects, rows.slopes, rows.weights))),
        effects=len(rows.effects),
        terms=tuple(list(distinct).index(id(codes)) for codes in term_codes),
        levels=tuple(bucket(int(codes.max()) + 1, smallest=32) for codes in term_codes),
    )


def _fastest(sample: TableSample, spec: ResampleSpec, studentized: bool) -> ResampleData:
    from_totals = spec.choice.estimator_row.from_totals and not studentized
    advice = "Use fewer columns, or a robust variance in its place."
    rows = sample.crossed
    if rows is not None:
        from jaxiv.execution.effects.refit import fastest_form, residuals_of  # scipy.sparse is slow to import

        residuals = residuals_of(rows, backend=sample.backend)
        levels = fastest_form(rows, residuals, cluster_slots(sample.size), keep_rows=not from_totals)
        require_memory(16 * _numbers(levels), "The bootstrap", advice, on_device=True)
        return levels
    require_memory(16 * sample.numbers, "The bootstrap", advice, on_device=True)
    if from_totals and is_table_affordable(sample.size, sample.layout.columns, sample.numbers):
        return Tabulator(sample, spec).whole()
    return one_block(sample)


def _careful(sample: TableSample, spec: ResampleSpec) -> ResampleData:
    return Tabulator(sample, spec).whole() if sample.crossed is None else _crossed_rows(sample.crossed)


@in_float64
def _in_float32(sample: TableSample, arrays: ResampleArrays, data: ResampleData) -> tuple[ResampleArrays, RoundedTable]:
    if not isinstance(data, Table):
        raise JaxivError(
            'precision="float32" applies to draws that are products with a table of the clusters\' moments. These are '
            "not: they are studentized, or the estimator reads every cluster, or effects with many levels cross the "
            'clusters, or the table would be too large. Use precision="float64".'
        )
    table = compiled(rounded, Effort.FULL, clusters=sample.size)(data)
    return blurred(arrays, sample.totals.weight), table


def _chunk_size(spec: ResampleSpec, data: ResampleData, count: int) -> int:
    work = _TABLE_WORK if isinstance(data, Table) else _ROW_WORK // _PASSES.get(type(data), 1)
    most = min(work * widening() // _numbers(data), 32 * spec.solves_at_once, tuning.DRAWS_AT_ONCE)
    return min(round_down(most), bucket(count, smallest=32))


def _draws(
    indices: Array,
    chosen: Array,
    words: Array,
    count: Array,
    sizes: Array,
    work: list[_Work],
    *,
    specs: tuple[ResampleSpec, ...],
    **settings: Any,
) -> list[Replicate]:
    """Make the draws with these indices; or, if some were `chosen`, those at these positions among them."""
    key = jax.random.wrap_key_data(words, impl="threefry2x32")
    indices = indices if chosen is None else chosen[indices]
    pairs = zip(specs, work, strict=True)
    return [draw(spec, arrays, data, sizes, key, indices, count, **settings) for spec, (arrays, data) in pairs]


def _sums(indices: Array, words: Array, count: Array, tables: list[Array], *, scheme: str) -> list[Array]:
    """Make the draws' sums of each table. The program is small, and serves every model of the same width."""
    key = jax.random.wrap_key_data(words, impl="threefry2x32")
    return [resampled_sums(key, indices, table, count, scheme=scheme) for table in tables]


def _solved_on_host(spec: ResampleSpec, work: _Work, sums: np.ndarray) -> Replicate:
    arrays, table = work
    assert isinstance(table, AdditiveTable)

    def solve(some: slice) -> Replicate:
        return from_sums(spec, arrays, np.asfortranarray(sums[some]), table.centre)  # NumPy then runs along the draws

    return concatenate(list(map_in_threads(solve, slices(len(sums), spec.solves_at_once))))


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
    """Return each job's draws, of the same resamples. There are fewer than `draws` after Ctrl-C."""
    first = jobs[0][0]
    words = seed_words(seed)
    clusters = np.int32(first.size)

    def run(specs: tuple[ResampleSpec, ...], work: list[_Work], chosen: np.ndarray | None = None) -> list[Replicate]:
        count = draws
        if chosen is not None:
            count = len(chosen)
            chosen = pad(chosen.astype(np.int32), bucket(count), chosen[-1])
        forms = [data for _, data in work]
        chunk = min(_chunk_size(spec, data, count) for spec, data in zip(specs, forms, strict=True))
        numbers = _numbers(work) * (draws // tuning.DRAWS_AT_ONCE + 1)
        run_kernel = partial(replicate, count=count, unit="draws", progress=progress, client=client)
        tables = [data.rows for data in forms if isinstance(data, AdditiveTable)]
        few = draws <= _HOST_SOLVES * min(spec.solves_at_once for spec in specs)
        if few and len(tables) == len(forms) and chosen is None and on_cpu():
            if numbers > _THREADED_SUMS:
                chunk = min(chunk, tuning.DRAWS_AT_ONCE // 2)
            effort = Effort.WIDE if numbers > _LONG_SUMS else Effort.SOME
            sums = run_kernel(_sums, (words, clusters, tables), {"scheme": scheme}, chunk=chunk, effort=effort).values
            return list(map(_solved_on_host, specs, work, sums))
        effort = effort_for(numbers)
        if effort is Effort.FULL and isinstance(forms[0], Table):
            effort = Effort.WIDE
        inputs = chosen, words, clusters, padded_sizes(first), work
        settings = {"specs": specs, "scheme": scheme, "se": studentized}
        return run_kernel(_draws, inputs, settings, chunk=chunk, effort=effort).values

    def fastest(sample: TableSample, spec: ResampleSpec, arrays: ResampleArrays) -> _Work:
        data = _fastest(sample, spec, studentized)
        return _in_float32(sample, arrays, data) if precision == "float32" else (arrays, data)

    def redo(sample: TableSample, spec: ResampleSpec, arrays: ResampleArrays, chosen: np.ndarray) -> Replicate:
        return run((spec,), [(arrays, _careful(sample, spec))], chosen)[0]

    by_job = run(tuple(spec for _, spec, _ in jobs), [fastest(*job) for job in jobs])
    by_job = [redo_unconverged(drawn, partial(redo, *job)) for drawn, job in zip(by_job, jobs, strict=True)]
    finished = min(len(drawn.coef) for drawn in by_job)
    return [take(drawn, slice(finished)) for drawn in by_job]


def _each_cluster(
    kernel: Callable[..., Replicate], inputs: tuple, spec: ResampleSpec, count: int, chunk: int
) -> Replicate:
    effort = effort_for(_numbers(inputs) * count)
    return replicate(kernel, inputs, {"spec": spec}, count=count, chunk=chunk, unit="clusters", effort=effort).values


def _without_each(
    indices: Array, arrays: ResampleArrays, data: ResampleData, sizes: Array, *, spec: ResampleSpec
) -> Replicate:
    def counts_of(chunk: Array) -> Array:
        return (jnp.arange(len(sizes))[None, :] != chunk[:, None]).astype(float)

    return reweighted(spec, arrays, data, sizes, counts_of, indices, se=False)


def leave_out_by_counts(
    sample: TableSample, spec: ResampleSpec, arrays: ResampleArrays, data: ResampleData
) -> Replicate:
    """Give each cluster in turn the count zero. There are fewer replicates after Ctrl-C."""
    inputs = arrays, data, padded_sizes(sample)
    return _each_cluster(_without_each, inputs, spec, sample.size, _chunk_size(spec, data, sample.size))


def _from_others(
    indices: Array, arrays: ResampleArrays, sums: Array, centre: Array, *, spec: ResampleSpec
) -> Replicate:
    return from_sums(spec, arrays, sums[indices], centre)


@in_float64
def leave_out_on_device(sample: TableSample, spec: ResampleSpec, arrays: ResampleArrays) -> Replicate:
    """Leave out each cluster from a table that is sent to the device once. There are fewer replicates after Ctrl-C."""
    table = Tabulator(sample, spec).whole()
    inputs = arrays, compiled(sums_of_others, Effort.FULL)(table.rows), table.centre
    chunk = min(spec.solves_at_once * widening(), len(table.rows))
    return _each_cluster(_from_others, inputs, spec, sample.size, chunk)

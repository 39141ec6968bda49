"""Leaving out each cluster of a table's sample, piece by piece, on the sample's own backend."""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from jaxiv.core.clusters.moments import group_rows
from jaxiv.core.clusters.segments import group
from jaxiv.core.numerics.device import widening
from jaxiv.core.numerics.namespace import concatenate, stack, take, to_host
from jaxiv.core.numerics.padding import pad
from jaxiv.core.resampling.levels import from_the_fit
from jaxiv.core.resampling.replicates import (
    Replicate,
    ResampleArrays,
    ResampleSpec,
    from_clusters,
    from_sums,
    leave_one_out,
    others,
    table_width,
)
from jaxiv.execution.backends import SMALL_TABLE, can_start_jax
from jaxiv.execution.compiling import compiled, effort_for
from jaxiv.execution.effects.absorption import absorb_columns
from jaxiv.execution.mending import redo_unconverged
from jaxiv.execution.progress import progress_bar
from jaxiv.execution.samples import TableSample, Unabsorbed
from jaxiv.execution.tabulation import Tabulator, cluster_slots, padded_sizes
from jaxiv.memory import room_on_accelerator
from jaxiv.runtime import in_float64, on_cpu

_FEWEST_SOLVED = 64  # in a piece, and in a batch on NumPy, which pays for each call
_TABLES_HELD = (
    5  # on an accelerator: the table, the sums before and after each cluster, and their total, with one spare
)


def _collected(pieces: Iterable[Replicate], clusters: int) -> Replicate:
    parts = []
    with progress_bar(clusters, unit="clusters") as advance:
        for solved in pieces:
            parts.append(solved)
            advance(len(solved.coef))
    return concatenate(parts)


def _solver(
    sample: TableSample, task: ResampleSpec, problem: ResampleArrays, centre: np.ndarray
) -> tuple[Callable, int]:
    """From rows of sums to their replicates, and how many to give it at a time."""
    if sample.backend != "jax":
        return partial(from_sums, task, problem, centre=centre), max(task.solves_at_once, 4)
    size = min(task.solves_at_once * widening(), cluster_slots(sample.size))
    run = in_float64(compiled(from_sums, effort_for(sample.numbers), ("task",)))
    return lambda sums: take(to_host(run(task, problem, pad(sums, size), centre)), slice(len(sums))), size


def _from_moments(sample: TableSample, task: ResampleSpec, problem: ResampleArrays) -> Replicate:
    table = Tabulator(sample, task)
    solve, size = _solver(sample, task, problem, table.centre)
    piece = max(size, _FEWEST_SOLVED)
    sums = dict(table.map_pieces(lambda clusters, rows: (clusters.start, rows.sum(axis=0)), piece))
    outside = dict(zip(sums, others(np.array(list(sums.values()))), strict=True))

    def solve_piece(clusters: slice, rows: np.ndarray) -> Replicate:
        left = others(rows) + outside[clusters.start]
        return concatenate([solve(left[at : at + size]) for at in range(0, len(left), size)])

    return _collected(table.map_pieces(solve_piece, piece), sample.size)


def _one_by_one(refit: Callable[[np.ndarray], Replicate], slots: int, chosen: np.ndarray) -> Replicate:
    """On NumPy, the replicates that give each of these clusters the count zero."""
    return _collected(
        (stack([refit((np.arange(slots) != left_out).astype(float))]) for left_out in chosen), len(chosen)
    )


def _absorbed_again(sample: TableSample, task: ResampleSpec, problem: ResampleArrays, chosen: np.ndarray) -> Replicate:
    """Plain refits without each of these clusters."""
    rows = sample.crossed
    assert rows is not None
    segments = group(rows.weights, rows.cluster, sample.size)

    def refit(counts: np.ndarray) -> Replicate:
        weights = rows.weights * counts[rows.cluster]
        values = absorb_columns(list(rows.values.T), rows.effects, weights, backend=sample.backend, slopes=rows.slopes)
        clusters = group_rows(np.array(values).T, segments, rows.cluster)
        return from_clusters(task, problem, clusters, sample.sizes, counts, se=False)

    return _one_by_one(refit, sample.size, chosen)


def _with_crossing_effects(
    sample: TableSample, task: ResampleSpec, problem: ResampleArrays, rows: Unabsorbed
) -> Replicate:
    """By changes of low rank if possible, and otherwise by iterating."""
    # scipy.sparse is slow to import
    from jaxiv.execution.effects.refit import fastest_form, fit_residuals, updated_replicates

    residuals = fit_residuals(rows, backend=sample.backend)
    if (pieces := updated_replicates(task, problem, rows, residuals)) is not None:
        return _collected(pieces, sample.size)
    slots = cluster_slots(sample.size)
    levels = fastest_form(rows, residuals, slots, keep_rows=False)
    is_large = sample.nobs * sample.layout.columns > SMALL_TABLE
    if not (sample.backend == "jax" or (sample.backend == "c" and is_large and can_start_jax())):
        refit = partial(from_the_fit, task, problem, levels, padded_sizes(sample), se=False)
        return _one_by_one(refit, slots, np.arange(sample.size))
    from jaxiv.execution.resampling import leave_out_by_counts

    return leave_out_by_counts(sample, task, problem, levels)


def _fits_on_accelerator(sample: TableSample) -> bool:
    table = 8 * cluster_slots(sample.size) * table_width(sample.layout.columns)
    return sample.backend == "jax" and not on_cpu() and _TABLES_HELD * table <= room_on_accelerator()


def _whole(found: Replicate, sample: TableSample) -> Replicate:
    if len(found.coef) < sample.size:
        raise KeyboardInterrupt  # part of a jackknife is no answer
    return found


@leave_one_out.register
def run_jackknife(sample: TableSample, task: ResampleSpec, problem: ResampleArrays) -> Replicate:
    if sample.crossed is not None:
        found = _whole(_with_crossing_effects(sample, task, problem, sample.crossed), sample)
        return _whole(redo_unconverged(found, partial(_absorbed_again, sample, task, problem)), sample)
    if not _fits_on_accelerator(sample):
        return _from_moments(sample, task, problem)
    from jaxiv.execution.resampling import leave_out_on_device

    return _whole(leave_out_on_device(sample, task, problem), sample)

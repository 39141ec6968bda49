"""Leaving out each cluster of a table's sample.

The replicates come from sums of the other clusters' moments, a piece at a time. Where effects cross the clusters, they
come from changes of low rank in the effects' system, or else from iterating on it. `downdating` is quicker for many
clusters. Where it does not serve GMM, whose second step reads every cluster, each replicate is a fit of its own.
"""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from jaxiv import tuning
from jaxiv.core.numerics.namespace import concatenate, stack
from jaxiv.core.resampling.replicates import (
    Replicate,
    ResampleArrays,
    ResampleSpec,
    from_clusters,
    from_sums,
    redo_unconverged,
    sums_of_others,
    table_width,
)
from jaxiv.errors import JaxivError
from jaxiv.execution.backends import can_start_jax
from jaxiv.execution.downdating import can_downdate, downdated_replicates
from jaxiv.execution.progress import progress_bar
from jaxiv.execution.samples import TableSample, Unabsorbed
from jaxiv.execution.tabulation import Tabulator, cluster_slots, one_block, padded_sizes
from jaxiv.kernels.extension import slices
from jaxiv.memory import room_on_accelerator
from jaxiv.runtime import on_cpu

_HOST_WIDENING = 2  # NumPy pays for each call, so it solves more replicates at once than compiled code does
_FEW_REFITS = 16  # clusters, up to which absorbing the effects again costs less than preparing any other route
_SMALLEST_PIECE = 64  # clusters
_TABLES_HELD = 5  # on an accelerator: the table, the sums before and after each cluster, their total, and a spare


def _require_few_refits(sample: TableSample, refits: int) -> None:
    if refits <= tuning.MOST_REFITS or refits * sample.nobs <= tuning.FEW_REFITTED_ROWS:
        return
    work = "solve for the effects"
    cause = "Their levels are too many or too faintly linked"
    if sample.crossed is None:
        work = "fit the model"
        cause = "Its columns are too many or too nearly collinear"
    raise JaxivError(
        f"The jackknife, which CR3 uses too, would {work} {refits:,} times over {sample.nobs:,} rows, and the limit "
        f"is {tuning.MOST_REFITS:,} times. {cause} to update one solution. Use bootstrap(), the default variance, or "
        "fewer and larger clusters."
    )


def _collect(pieces: Iterable[Replicate], clusters: int) -> Replicate:
    parts = []
    with progress_bar(clusters, unit="clusters") as advance:
        for replicates in pieces:
            parts.append(replicates)
            advance(len(replicates.coef))
    return concatenate(parts)


def _from_moments(sample: TableSample, spec: ResampleSpec, arrays: ResampleArrays) -> Replicate:
    """One pass sums each piece of the additive table, and a second makes the piece again and solves it."""
    tabulator = Tabulator(sample, spec)
    batch = _HOST_WIDENING * spec.solves_at_once
    piece = max(batch, _SMALLEST_PIECE)
    sums = dict(tabulator.map_pieces(lambda clusters, rows: (clusters.start, rows.sum(axis=0)), piece))
    outside = dict(zip(sums, sums_of_others(np.array(list(sums.values()))), strict=True))

    def solve(clusters: slice, rows: np.ndarray) -> Replicate:
        left = sums_of_others(rows)
        left += outside[clusters.start]
        return concatenate([from_sums(spec, arrays, left[some], tabulator.centre) for some in slices(len(left), batch)])

    return _collect(tabulator.map_pieces(solve, piece), sample.size)


def _one_by_one(refit: Callable[[np.ndarray], Replicate], slots: int, chosen: np.ndarray) -> Replicate:
    """Refit on the host with the count zero for each of the chosen clusters in turn."""

    def without(cluster: int) -> Replicate:
        return stack([refit((np.arange(slots) != cluster).astype(float))])

    return _collect(map(without, chosen), len(chosen))


def _fitted_again(sample: TableSample, spec: ResampleSpec, arrays: ResampleArrays, chosen: np.ndarray) -> Replicate:
    """Refit from the other clusters without each of the chosen ones."""
    _require_few_refits(sample, len(chosen))
    refit = partial(from_clusters, spec, arrays, one_block(sample), padded_sizes(sample), se=False)
    return _one_by_one(refit, cluster_slots(sample.size), chosen)


def _absorbed_again(sample: TableSample, spec: ResampleSpec, arrays: ResampleArrays, chosen: np.ndarray) -> Replicate:
    """Refit from the rows without each of the chosen clusters."""
    from jaxiv.execution.effects.refit import absorbed_clusters

    rows = sample.crossed
    assert rows is not None
    _require_few_refits(sample, len(chosen))

    def refit(counts: np.ndarray) -> Replicate:
        clusters = absorbed_clusters(rows, counts, backend=sample.backend)
        return from_clusters(spec, arrays, clusters, sample.sizes, counts, se=False)

    return _one_by_one(refit, sample.size, chosen)


def _compiles_iterations(sample: TableSample) -> bool:
    """Every cluster runs the same search, which repays compiling it unless the table is small."""
    is_large = sample.nobs * sample.layout.columns > tuning.SMALL_TABLE
    return sample.backend == "jax" or (sample.backend == "c" and is_large and can_start_jax())


def _with_crossing_effects(
    sample: TableSample, spec: ResampleSpec, arrays: ResampleArrays, rows: Unabsorbed
) -> Replicate:
    # These import scipy.sparse, which is slow.
    from jaxiv.core.resampling.levels import from_the_fit
    from jaxiv.execution.effects.leaving_out import updated_replicates
    from jaxiv.execution.effects.refit import fastest_form, residuals_of

    residuals = residuals_of(rows, backend=sample.backend)
    pieces = updated_replicates(spec, arrays, rows, residuals)
    if pieces is not None:
        return _collect(pieces, sample.size)
    _require_few_refits(sample, sample.size)
    slots = cluster_slots(sample.size)
    data = fastest_form(rows, residuals, slots, keep_rows=False)
    if _compiles_iterations(sample):
        from jaxiv.execution.resampling import leave_out_by_counts

        return leave_out_by_counts(sample, spec, arrays, data)
    refit = partial(from_the_fit, spec, arrays, data, padded_sizes(sample), se=False)
    return _one_by_one(refit, slots, np.arange(sample.size))


def _fits_on_accelerator(sample: TableSample) -> bool:
    table_bytes = 8 * cluster_slots(sample.size) * table_width(sample.layout.columns)
    return sample.backend == "jax" and not on_cpu() and _TABLES_HELD * table_bytes <= room_on_accelerator()


def _require_complete(replicates: Replicate, sample: TableSample) -> Replicate:
    if len(replicates.coef) < sample.size:
        raise KeyboardInterrupt  # part of a jackknife is no answer
    return replicates


def run_jackknife(sample: TableSample, spec: ResampleSpec, arrays: ResampleArrays) -> Replicate:
    """Return the replicate without each cluster, with the clusters as the leading axis."""
    refit = partial(_fitted_again if sample.crossed is None else _absorbed_again, sample, spec, arrays)
    from_totals = spec.choice.estimator_row.from_totals
    if can_downdate(sample, spec) and not (from_totals and _fits_on_accelerator(sample)):
        return _require_complete(redo_unconverged(downdated_replicates(sample, spec, arrays), refit), sample)
    is_few_and_large = sample.size <= _FEW_REFITS and sample.nobs * sample.layout.columns > tuning.SMALL_TABLE
    if not from_totals or (sample.crossed is not None and is_few_and_large):
        return _require_complete(refit(np.arange(sample.size)), sample)
    if sample.crossed is not None:
        replicates = _require_complete(_with_crossing_effects(sample, spec, arrays, sample.crossed), sample)
        return _require_complete(redo_unconverged(replicates, refit), sample)
    if not _fits_on_accelerator(sample):
        return _from_moments(sample, spec, arrays)
    from jaxiv.execution.resampling import leave_out_on_device

    return _require_complete(leave_out_on_device(sample, spec, arrays), sample)

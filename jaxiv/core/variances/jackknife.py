"""CR3: the squared changes in the estimates on leaving out each cluster, from exact refits."""

import numpy as np

from jaxiv.core.choices import Choice
from jaxiv.core.clusters.sample import ClusterSample
from jaxiv.core.estimators.procedures import Procedures
from jaxiv.core.estimators.two_stage import Fitted
from jaxiv.core.numerics.namespace import Array, Float, dot, in_batches, namespace, stack
from jaxiv.core.resampling.replicates import (
    Replicate,
    ResampleArrays,
    ResampleSpec,
    from_clusters,
    leave_one_out,
    problem_of,
)
from jaxiv.core.variances.covariance import RawCovariance


def _refit_each(sample: ClusterSample, spec: ResampleSpec, arrays: ResampleArrays) -> Replicate:
    """Leave out each cluster for an estimator that reads all the others, at the cost of one fit for each."""
    (clusters,) = sample.blocks
    codes = namespace(clusters.weight).arange(len(clusters.weight), dtype=np.int32)

    def without(chosen: Array) -> Replicate:
        counts = (codes != chosen[0]).astype(clusters.weight.dtype)
        return stack([from_clusters(spec, arrays, clusters, sample.sizes, counts, se=False)])

    return in_batches(without, codes, 1)


def changes(
    sample: ClusterSample, procedures: Procedures, choice: Choice, fitted: Fitted, contrasts: Array
) -> Float[Array, "clusters procedures terms"]:
    """Return b_(g) - b, where b_(g) leaves out cluster g. It is NaN where the others do not identify a term."""
    sample.dependence.require_independent("The jackknife")
    refit = sample.leave_one_out or (leave_one_out if choice.estimator_row.from_totals else _refit_each)
    replicates = refit(sample, ResampleSpec(sample.layout, procedures, choice), problem_of(sample, fitted, contrasts))
    return replicates.coef - dot(fitted.coef, contrasts.T)[None]


def covariance(
    sample: ClusterSample, procedures: Procedures, choice: Choice, fitted: Fitted, contrasts: Array
) -> RawCovariance:
    """Return V = sum over g of (b_(g) - b)(b_(g) - b)', where b_(g) is the fit without cluster g.

    The changes are taken about the estimate itself, not their mean. `infer` multiplies by (G - 1) / G.
    """
    moved = changes(sample, procedures, choice, fitted, contrasts)
    xp = namespace(fitted.coef)
    lost = xp.isnan(moved)
    known = xp.where(lost, np.zeros((), moved.dtype), moved).transpose(1, 0, 2)
    return RawCovariance(dot(known.mT, known), lost=lost)

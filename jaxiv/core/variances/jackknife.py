"""CR3: the squared changes in the estimates on leaving out each cluster, from exact refits."""

import numpy as np

from jaxiv.core.choices import Choice
from jaxiv.core.clusters.sample import ClusterSample
from jaxiv.core.estimators.two_stage import Fitted, Procedures
from jaxiv.core.numerics.namespace import Array, Float, dot, namespace
from jaxiv.core.resampling.replicates import ResampleSpec, leave_one_out, problem_of
from jaxiv.core.variances.covariance import RawCovariance


def changes(
    sample: ClusterSample, procedures: Procedures, choice: Choice, fitted: Fitted, contrasts: Array
) -> Float[Array, "clusters procedures terms"]:
    """The estimates without each cluster less the estimates; NaN where the other clusters do not identify them."""
    sample.dependence.require_independent("The jackknife")
    refit = sample.leave_one_out or leave_one_out
    replicates = refit(sample, ResampleSpec(sample.layout, procedures, choice), problem_of(sample, fitted, contrasts))
    return replicates.coef - dot(fitted.coef, contrasts.T)[None]


def covariance(
    sample: ClusterSample, procedures: Procedures, choice: Choice, fitted: Fitted, contrasts: Array
) -> RawCovariance:
    moved = changes(sample, procedures, choice, fitted, contrasts)
    xp = namespace(fitted.coef)
    lost = xp.isnan(moved)
    known = xp.where(lost, np.zeros((), moved.dtype), moved).transpose(1, 0, 2)
    return RawCovariance(dot(known.mT, known), lost=lost)

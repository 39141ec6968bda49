"""CR3: the squared changes in the estimates on leaving out each cluster, from exact refits."""

import numpy as np

from jaxiv.core.choices import Choice
from jaxiv.core.clusters.sample import ClusterSample
from jaxiv.core.estimators.two_stage import Fitted, Procedures
from jaxiv.core.numerics.namespace import Array, Float, dot, namespace
from jaxiv.core.resampling.replicates import Task, leave_one_out, problem_of
from jaxiv.core.variances.covariance import Spread


def changes(
    sample: ClusterSample, procedures: Procedures, choice: Choice, fitted: Fitted, report: Array
) -> Float[Array, "clusters procedures terms"]:
    """The estimates without each cluster less the estimates; NaN where the other clusters do not identify them."""
    found = leave_one_out(sample, Task(sample.layout, procedures, choice), problem_of(sample, fitted, report))
    return found.coef - dot(fitted.coef, report.T)[None]


def covariance(sample: ClusterSample, procedures: Procedures, choice: Choice, fitted: Fitted, report: Array) -> Spread:
    moved, xp = changes(sample, procedures, choice, fitted, report), namespace(fitted.coef)
    lost = xp.isnan(moved)
    known = xp.where(lost, np.zeros((), moved.dtype), moved).transpose(1, 0, 2)
    return Spread(dot(known.mT, known), lost=lost)

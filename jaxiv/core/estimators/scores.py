"""A fit's cluster scores, from which every robust covariance follows."""

from jaxiv.core.choices import Choice, load
from jaxiv.core.clusters.sample import ClusterSample
from jaxiv.core.estimators.two_stage import Fitted, Procedures
from jaxiv.core.numerics.namespace import Array, Float, dot, stack, take


def sandwich(
    sample: ClusterSample, procedures: Procedures, choice: Choice, fitted: Fitted, contrasts: Array, keep: int = 0
) -> tuple[Float[Array, "procedures terms terms"], list[Array]]:
    """The sum over clusters of the products of their scores (Definition 1), and the scores of `keep` terms."""
    residuals = fitted.initial if choice.estimator_row.two_step else fitted.residual
    score_weights = dot(fitted.influence, contrasts.T[None])
    # An estimator that leaves clusters out has an instrument that is no combination of the columns.
    linear = [at for at, one in enumerate(procedures) if one.ols or not choice.estimator_row.leaves_out]
    sides = [(score_weights[at], residuals[at, :, None]) for at in linear]
    within = [procedures[at].within for at in linear]
    found = sample.sandwiches(sides, within=tuple(within), keep=keep) if linear else []
    for at, one in enumerate(procedures):
        if at not in linear:
            own = load("estimators", str(choice.estimator_row.module), "sandwich")
            found.insert(at, own(sample, one, take(fitted, at), contrasts, keep))
    return stack([covariance for covariance, _ in found]), [scores for _, scores in found]

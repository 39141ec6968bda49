"""A fit's cluster scores, from which every robust covariance follows."""

from jaxiv.core.choices import Choice, load
from jaxiv.core.clusters.sample import ClusterSample
from jaxiv.core.estimators.procedures import Procedures
from jaxiv.core.estimators.two_stage import Fitted
from jaxiv.core.numerics.namespace import Array, Float, dot, stack, take


def score_sides(choice: Choice, fitted: Fitted, contrasts: Array) -> list[tuple[Array, Array]]:
    """Return each procedure's (left, right), whose `cluster_products` are the scores of the terms contrasts @ coef."""
    residuals = fitted.initial if choice.estimator_row.two_step else fitted.residual
    score_weights = dot(fitted.influence, contrasts.T[None])
    return [(score_weights[at], residuals[at, :, None]) for at in range(len(residuals))]


def sandwich(
    sample: ClusterSample, procedures: Procedures, choice: Choice, fitted: Fitted, contrasts: Array, keep: int = 0
) -> tuple[Float[Array, "procedures terms terms"], list[Array]]:
    """Return the cluster-robust covariance of the terms contrasts @ coef, and the scores of the first `keep`.

    With F the second stage's regressors and e the residuals, it is CR0 (Definition 1):

        V = sum over g of v_g v_g',    v_g = (F'F)^-1 F_g'e_g.

    The score v_g is how much cluster g moves the estimate. The sample's `Dependence` adds the products of the scores
    of different clusters where those are correlated.
    """
    estimator = choice.estimator_row
    every_side = score_sides(choice, fitted, contrasts)

    # An estimator that leaves clusters out has an instrument that is no combination of the columns, and so brings
    # its own sandwich. All other procedures share one pass.
    linear = [at for at, procedure in enumerate(procedures) if procedure.ols or not estimator.leaves_out]
    sides = [every_side[at] for at in linear]
    within = tuple(procedures[at].within for at in linear)
    sandwiches = sample.sandwiches(sides, within=within, keep=keep) if linear else []
    for at, procedure in enumerate(procedures):
        if at not in linear:
            own_sandwich = load("estimators", str(estimator.module), "sandwich")
            sandwiches.insert(at, own_sandwich(sample, procedure, take(fitted, at), contrasts, keep))
    covariances, scores = zip(*sandwiches, strict=True)
    return stack(list(covariances)), list(scores)

"""CR2: scores that are corrected for each cluster's leverage, and the distribution of the sum of their squares.

Let U be an orthonormal basis of the regressors, and H_g = U_g'U_g. For the contrast c'U'y and a power p, let
t_g = (I - H_g)^-p c and f_g = H_g t_g. A cluster's score is t_g'U_g'e_g.

Under independent errors of variance one the scores have the covariance B = diag(t_g'f_g) - (f_g'f_h), so the sum of
their squares has the mean tr B and (tr B)^2 / tr B^2 degrees of freedom (Satterthwaite 1946). B is never formed.
"""

from typing import NamedTuple

from jaxiv import tuning
from jaxiv.core.choices import Choice
from jaxiv.core.clusters.leverage import INVERSE_ROOT, Power, least_gap, leverage_of
from jaxiv.core.clusters.moments import Clusters, cluster_products
from jaxiv.core.clusters.sample import ClusterSample
from jaxiv.core.estimators.procedures import Procedure, Procedures
from jaxiv.core.estimators.second_stage import second_stage
from jaxiv.core.estimators.two_stage import Fitted
from jaxiv.core.numerics.algebra import cross, safe_reciprocal, safe_sqrt
from jaxiv.core.numerics.namespace import Array, Bool, Float, dot, in_batches, namespace, stack, stop_gradient, take
from jaxiv.core.variances.covariance import RawCovariance
from jaxiv.errors import JaxivError


class CorrectedScores(NamedTuple):
    """What the corrected scores say of each contrast."""

    covariance: Float[Array, "contrasts residuals contrasts residuals"]  # the sum of the products of the scores
    df: Float[Array, " contrasts"]
    bias: Float[Array, " contrasts"]  # the expected sum of squared scores over the true variance
    essential: Bool[Array, " contrasts"]  # without one of the clusters the contrast is not identified


class _ScoreSums(NamedTuple):
    covariance: Array
    trace: Array  # of B
    diagonal_squares: Array  # the sum of the squares of B's diagonal
    own_squares: Array  # the sum of |f_g|^4
    spread: Float[Array, "contrasts size size"]  # the sum of f_g f_g'
    dropped: Array  # at the power 1, the contrast's squared length in directions that one cluster alone determines


def _score_sums(
    block: Clusters, basis: Array, contrasts: Array, residuals: Array, centre: Array, *, within: bool, power: Power
) -> _ScoreSums:
    leverage = leverage_of(block, basis, centre, within=within)
    correct = leverage.function(power)
    moments = cluster_products(block, basis, residuals, centre, within=within)

    def sums_for(chosen: Float[Array, "some size"]) -> tuple[Array, ...]:
        corrected = correct(chosen.T[None])  # t_g
        moved = leverage.times(corrected)  # f_g
        remainder = corrected - moved
        diagonal = (moved * remainder).sum(axis=1)  # of B
        lengths = (moved**2).sum(axis=1)
        by_contrast = moved.transpose(2, 1, 0)
        dropped = ((chosen.T[None] - remainder) ** 2).sum(axis=(0, 1))
        scores = (corrected[..., None] * moments[:, :, None, :]).sum(axis=1).transpose(1, 2, 0)
        trace = diagonal.sum(axis=0)
        diagonal_squares = (diagonal**2).sum(axis=0)
        own_squares = (lengths**2).sum(axis=0)
        return scores, trace, diagonal_squares, own_squares, dot(by_contrast, by_contrast.mT), dropped

    batch_size = max(tuning.CONTRAST_NUMBERS // (len(moments) * basis.shape[1]), 1)
    scores, *sums = in_batches(sums_for, contrasts.T, batch_size)
    scores = scores.reshape(-1, len(moments)).T
    return _ScoreSums(cross(scores, scores), *sums)


def corrected_scores(
    sample: ClusterSample,
    basis: Float[Array, "_ size"],
    contrasts: Float[Array, "size contrasts"],
    residuals: Float[Array, "columns residuals"],
    *,
    within: bool,
    power: Power,
) -> CorrectedScores:
    """Return the covariance of the scores t_g'U_g'e_g, with its degrees of freedom and its bias.

    The power 1/2 gives Bell and McCaffrey's (2002) scores, and 1 the changes on leaving out each cluster.
    """
    xp = namespace(basis, contrasts)
    lengths = stop_gradient(safe_sqrt((contrasts**2).sum(axis=0)))
    units = contrasts * safe_reciprocal(lengths)[None, :]
    sums = sample.total(_score_sums, basis, units, residuals, sample.totals.mean, within=within, power=power)
    squares = (units**2).sum(axis=0)
    # The difference loses its digits only where one cluster outweighs all others, and df is then 1.
    off_diagonal = xp.maximum((sums.spread**2).sum(axis=(1, 2)) - sums.own_squares, 0)
    df = xp.maximum(sums.trace**2 * safe_reciprocal(sums.diagonal_squares + off_diagonal), 1)
    # At the power 1/2 it is tr B that lacks just what was dropped.
    dropped = sums.dropped if power.exponent == 1 else squares - sums.trace
    covariance = sums.covariance.reshape(2 * (len(lengths), residuals.shape[1]))
    return CorrectedScores(
        covariance=covariance * lengths[:, None, None, None] * lengths[None, None, :, None],
        df=df,
        bias=sums.trace * safe_reciprocal(squares),
        essential=dropped > least_gap(basis.dtype) ** 0.5,
    )


def bias_reduced(sample: ClusterSample, procedure: Procedure, fitted: Fitted, contrasts: Array) -> CorrectedScores:
    """Return CR2 and its degrees of freedom for the terms contrasts @ coef of one procedure."""
    stage = second_stage(sample, procedure, fitted, contrasts)
    return corrected_scores(sample, *stage, fitted.residual[:, None], within=procedure.within, power=INVERSE_ROOT)


def covariance(
    sample: ClusterSample, procedures: Procedures, choice: Choice, fitted: Fitted, contrasts: Array
) -> RawCovariance:
    """Return Bell and McCaffrey's (2002) sandwich on the second stage, with each term's degrees of freedom.

    With C the terms' contrasts in the basis U,

        V = sum over g of v_g v_g',    v_g = C'(I - H_g)^-1/2 U_g'e_g.

    Effects that are nested in the clusters change neither (Pustejovsky and Tipton 2018), so they may stay absorbed.
    """
    if sample.moves_effects:
        raise JaxivError(
            f"{choice.vcov} needs the leverage of the effects that cross the clusters, and these cannot be written as "
            "dummies: they have too many levels, or are slopes without their own effect. "
            'Use vcov="CR3", which takes any effects, or clusters that contain them.'
        )
    corrected = stack(
        [bias_reduced(sample, procedure, take(fitted, at), contrasts) for at, procedure in enumerate(procedures)]
    )
    return RawCovariance(corrected.covariance[:, :, 0, :, 0], corrected.df)

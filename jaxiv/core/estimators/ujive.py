"""UJIVE (Kolesar 2013), leaving out clusters as in Frandsen, Leslie and McIntyre (2025), or rows if there are none.

Let U = (Q, R) be orthonormal, with R spanning the covariates and Q the instruments net of them, and H_g = U_g'U_g.
With L_g = (I - H_g)^-1 less the same for R alone, the instrument

    P_g = U_g L_g (U'd - U_g'd_g)

is the prediction of d from the other clusters with the instruments, less that without them. P is taken net of the
covariates.
"""

from typing import NamedTuple

import numpy as np

from jaxiv.core.choices import Choice
from jaxiv.core.clusters.leverage import INVERSE, Leverage, least_gap, leverage_of
from jaxiv.core.clusters.moments import Clusters, IndependentRows, Moments, Rows, cluster_products
from jaxiv.core.clusters.sample import ClusterSample, add_up
from jaxiv.core.estimators.instruments import Instruments
from jaxiv.core.estimators.procedures import Procedure, Procedures
from jaxiv.core.estimators.two_stage import Fitted, step_each
from jaxiv.core.numerics.algebra import (
    as_float,
    cross,
    orthogonalize,
    quadratic,
    rank_tolerance,
    safe_reciprocal,
    safe_sqrt,
)
from jaxiv.core.numerics.namespace import (
    Array,
    Bool,
    Float,
    concatenate,
    dot,
    namespace,
    set_at,
    stop_gradient,
)
from jaxiv.core.numerics.status import Status, first_failure, inherited
from jaxiv.errors import JaxivError

# Leaving out a cluster leaves the others nothing to predict it from.
LOST_INSTRUMENT = Status.SINGULAR_COVARIANCE


class _Frame(NamedTuple):
    """What every block needs. Variables are combinations of the columns and the constant."""

    excluded: Float[Array, "columns+1 instruments"]  # Q
    included: Float[Array, "columns+1 covariates+1"]  # R
    variables: Float[Array, "columns 1+treatments"]  # e, and then d; net of the covariates
    first_stage: Float[Array, "size treatments"]  # U'd
    probe: Float[Array, " instruments"]
    centre: Float[Array, " columns"]
    counts: Array


class Applied(NamedTuple):
    """What `apply_leave_out` makes of each cluster's vectors."""

    solved: Float[Array, "clusters size count"]  # L_g times them
    lost: Bool[Array, " clusters"]  # it holds an instrument that no other cluster has
    leverage: Leverage


class _LeftOut(NamedTuple):
    """What leaving out each cluster of a block gives. In a resample all its copies are left out together."""

    moments: Float[Array, "clusters size 1+treatments"]  # U_g'(e, d)
    instrument: Float[Array, "clusters size treatments"]  # P_g = U_g @ this
    errors: Float[Array, "clusters size"]  # L_g U_g'e_g
    on_covariates: Float[Array, "covariates+1 treatments"]  # R'P, of the whole block
    lost: Bool[Array, " clusters"]

    @property
    def products(self) -> Float[Array, "clusters treatments 1+treatments"]:
        """The products P_g'(e, d)."""
        return (self.instrument[:, :, :, None] * self.moments[:, :, None, :]).sum(axis=1)


class _VarianceSums(NamedTuple):
    """The sums over clusters from which the variance is made."""

    products: Float[Array, "treatments 1+treatments"]  # P'(e, d)
    on_covariates: Float[Array, "covariates+1 treatments"]  # R'P
    meat: Float[Array, "scores scores"]  # of the scores (P_g'e_g, R_g'e_g)
    pairs: Float[Array, "treatments size size"]  # of U_g'd_g (L_g U_g'e_g)'
    own_pairs: Float[Array, "treatments treatments"]  # of c_gg c_gg'


def _with_copies(block: Clusters, counts: Array) -> Clusters:
    """Weight each cluster by the number of its copies in a resample."""
    if counts is None:
        return block
    block = block._replace(weight=block.weight * counts)
    if isinstance(block, Rows):
        return block._replace(row_weight=block.row_weight * counts[block.cluster])
    if isinstance(block, Moments):
        return block._replace(within=block.within * counts[:, None])
    return block


def instrument_probe(instruments: Instruments) -> Float[Array, " instruments"]:
    """Return a combination of the instruments that follows no pattern."""
    irregular = 2 + np.sin(np.arange(len(instruments.kept)) ** 2.0)
    return as_float(instruments.kept, instruments.gram) * irregular.astype(instruments.gram.dtype)


def apply_leave_out(
    block: Clusters, basis: Array, probe: Array, vectors: Array, centre: Array, *, within: bool
) -> Applied:
    """Multiply each cluster's vectors by its L_g. The basis is U, and `probe` is the `instrument_probe`.

    In the rows of R, H_g L_g equals L_g. So those rows of the result sum to R'P.
    """
    xp = namespace(block.weight, basis)
    split = len(probe)
    leverage = leverage_of(block, basis, centre, within=within)

    def solve(vectors: Array) -> Array:
        solved = leverage.function(INVERSE)(vectors)
        if basis.shape[1] == split:
            return solved
        covariate_leverage = leverage_of(block, basis[:, split:], centre, within=within)
        without_instruments = covariate_leverage.function(INVERSE)(vectors[:, split:])
        return set_at(solved, np.s_[:, split:], solved[:, split:] - without_instruments)

    if xp is np and leverage.trace.max() < 1 / 2:  # no cluster has a direction to itself
        return Applied(solve(vectors), np.zeros(len(vectors), bool), leverage)

    # The inverse drops a direction that one cluster has to itself, and then fails to restore the probe.
    probe = xp.pad(probe, (0, basis.shape[1] - split))[None, :, None] + xp.zeros_like(vectors[:, :, :1])
    solved = solve(xp.concatenate([probe, vectors], axis=2))
    missed = abs(probe - solved[:, :, :1] + leverage.times(solved[:, :, :1]))
    gap = least_gap(vectors.dtype)
    lost = (missed > gap**0.4) | (abs(solved[:, :, :1]) > gap**-0.75)
    return Applied(solved[:, :, 1:], lost.any(axis=(1, 2)), leverage)


def _leave_out(block: Clusters, frame: _Frame, within: bool) -> _LeftOut:
    if isinstance(block, IndependentRows) and block.leverage is not None:
        raise JaxivError(
            "UJIVE on independent rows cannot take within=True, since leaving out a row moves its cluster's effect. "
            "Put the clusters' dummies in x, or use jaxiv.fit."
        )
    xp = namespace(block.weight, frame.variables)
    block = _with_copies(block, frame.counts)
    basis = xp.concatenate([frame.excluded, frame.included], axis=1)
    split = frame.excluded.shape[1]
    moments = cluster_products(block, basis, frame.variables, frame.centre, within=within)
    of_others = frame.first_stage[None] - moments[:, :, 1:]
    vectors = xp.concatenate([moments[:, :, :1], of_others], axis=2)
    applied = apply_leave_out(block, basis, frame.probe, vectors, frame.centre, within=within)
    return _LeftOut(
        moments=moments,
        instrument=applied.solved[:, :, 1:],
        errors=applied.solved[:, :, 0],
        on_covariates=applied.solved[:, split:, 1:].sum(axis=0),
        lost=applied.lost,
    )


def _totals(block: Clusters, frame: _Frame, *, within: bool) -> tuple[Array, Array]:
    """Return a block's P'(e, d), and how many of its clusters the others cannot predict."""
    left_out = _leave_out(block, frame, within)
    return left_out.products.sum(axis=0), as_float(left_out.lost, left_out.moments).sum()


def _lost(block: Clusters, frame: _Frame, *, within: bool) -> Array:
    return _leave_out(block, frame, within).lost


def _sums(block: Clusters, frame: _Frame, *, within: bool, keep_scores: bool) -> tuple[_VarianceSums, Array]:
    """Return a block's sums, and if asked its scores: each cluster's P_g'e_g and then its R_g'e_g."""
    left_out = _leave_out(block, frame, within)
    xp = namespace(left_out.moments)
    products = left_out.products
    of_covariates = left_out.moments[:, frame.excluded.shape[1] :, 0]
    scores = xp.concatenate([products[:, :, 0], of_covariates], axis=1)

    # In a resample a cluster's copies are summed together, and each of them is a cluster of its own.
    per_copy = xp.ones_like(block.weight) if frame.counts is None else safe_reciprocal(frame.counts)
    treatments = left_out.moments[:, :, 1:]
    errors = left_out.errors * per_copy[:, None]
    clusters, size = errors.shape
    own_pairs = (treatments * errors[:, :, None]).sum(axis=1)  # c_gg
    sums = _VarianceSums(
        products=products.sum(axis=0),
        on_covariates=left_out.on_covariates,
        meat=cross(scores * per_copy[:, None], scores),
        pairs=cross(treatments.mT.reshape(clusters, -1), errors).reshape(-1, size, size),
        own_pairs=cross(own_pairs, own_pairs),
    )
    return sums, scores if keep_scores else None


def _frame(sample: ClusterSample, procedure: Procedure, fitted: Fitted) -> tuple[_Frame, Array]:
    """Return the frame, with treatments whose first stage is orthonormal, and how coefficients move with theirs."""
    xp = namespace(fitted.coef)
    instruments = Instruments(sample, procedure, fitted)
    count = sample.layout.treatments
    usable = fitted.status == 0
    slopes = instruments.coefficients(instruments.endogenous[:, 1:])
    explained = dot(slopes.T, slopes)
    whitening = orthogonalize(explained, np.zeros(1, slopes.dtype)).orthonormal()
    treatments = instruments.partial(dot(instruments.endogenous[:, 1:], whitening))

    included = xp.pad(instruments.included, [(0, 1), (0, 1)])
    if not procedure.within:
        included = set_at(included, (-1, -1), safe_reciprocal(safe_sqrt(sample.totals.weight)))
    over_covariates = (0, included.shape[1])
    frame = _Frame(
        excluded=xp.where(usable, xp.pad(instruments.excluded, [(0, 1), (0, 0)]), 0),
        included=xp.where(usable, included, 0),
        variables=xp.concatenate([fitted.residual[:, None], treatments], axis=1),
        first_stage=xp.pad(dot(slopes, whitening), [over_covariates, (0, 0)]),
        probe=instrument_probe(instruments),
        centre=sample.totals.mean,
        counts=sample.counts,
    )
    carry = dot(dot(whitening.T, explained), fitted.bread[:count])
    return frame, carry


def _inverse(slopes: Float[Array, "treatments treatments"]) -> tuple[Array, Array]:
    """Invert P'd, which is about the identity when the instruments are strong, and say whether that exists."""
    factor = orthogonalize(dot(slopes.T, slopes), np.full(1, rank_tolerance(slopes.dtype) ** 2, slopes.dtype))
    return dot(factor.inverse(), slopes.T), factor.kept.all()


def positive_part(second: Float[Array, "treatments treatments"], first: Array) -> Array:
    """Return the positive part of the variance's second sum.

    Measuring it against the first sum makes that the same in any coordinates of the treatments.
    """
    xp = namespace(second)
    if len(second) == 1:
        return xp.maximum(second, 0)
    whitening = orthogonalize(first, np.zeros(1, first.dtype)).orthonormal()
    whitened = quadratic((second + second.T) / 2, whitening)
    if xp is np:
        values, vectors = np.linalg.eigh(whitened)
        positive = vectors * np.maximum(values, 0) @ vectors.T
    else:
        from jaxiv.core.numerics.spectral import without_negative_part

        positive = without_negative_part(whitened)
    return quadratic(positive, dot(first, whitening).T)


def _step(sample: ClusterSample, procedure: Procedure, fitted: Fitted) -> Fitted:
    frame, carry = _frame(sample, procedure, fitted)
    products, lost = sample.total(_totals, frame, within=procedure.within)
    inverse, exists = _inverse(products[:, 1:])
    treatment_step = dot(inverse, products[:, 0])  # (P'd)^-1 P'e
    return fitted.moved(dot(treatment_step, carry), sample.layout)._replace(
        kappa=namespace(carry).full_like(fitted.kappa, np.nan),
        status=first_failure(
            inherited(fitted.status), (stop_gradient(lost) > 0, LOST_INSTRUMENT), (~exists, Status.ZERO_FIRST_STAGE)
        ),
    )


def adjust(sample: ClusterSample, procedures: Procedures, choice: Choice, fitted: Fitted) -> Fitted:
    """Move each 2SLS fit to UJIVE (Kolesar 2013): b = (P'd)^-1 P'y.

    The influence and the bread stay those of 2SLS, since `sandwich` gives the scores.
    """
    return step_each(_step, sample, procedures, fitted)


def lost_clusters(sample: ClusterSample, procedure: Procedure, fitted: Fitted) -> Bool[Array, " clusters"]:
    """Mark the clusters that the others cannot predict, in a fit whose status is `LOST_INSTRUMENT`."""
    frame, _ = _frame(sample, procedure, fitted._replace(status=0 * fitted.status))
    return sample.each(_lost, frame, within=procedure.within)


def sandwich(
    sample: ClusterSample, procedure: Procedure, fitted: Fitted, contrasts: Array, keep: int
) -> tuple[Float[Array, "terms terms"], Float[Array, "clusters keep"]]:
    """Return one procedure's covariance, and the scores of its `keep` leading terms.

        V = (P'd)^-1 (sum of P_g'e_g e_g'P_g + sum over g != h of c_gh c_hg') (d'P)^-1,    c_gh = d_h'U_h L_g U_g'e_g.

    The second sum, after Chao et al. (2012), allows for many instruments, and counts only as far as it is positive.
    V leaves out what unequal effects add, for which `inference.score` allows.
    """
    xp = namespace(fitted.coef)
    count = sample.layout.treatments
    within = procedure.within
    frame, carry = _frame(sample, procedure, fitted)
    sample.dependence.require_independent("UJIVE")
    by_block, scores = zip(*sample.map(_sums, frame, within=within, keep_scores=keep > 0), strict=True)
    sums = add_up(by_block)

    # A score is made of P_g'e_g and R_g'e_g. The latter nets P of the covariates, and moves their own coefficients.
    netting = xp.concatenate([xp.eye(count, dtype=carry.dtype), -sums.on_covariates])
    inverse, _ = _inverse(sums.products[:, 1:])
    to_terms = dot(inverse.T, dot(carry, contrasts.T))
    gram = sample.gram(within)
    influence = fitted.influence
    direct = dot(frame.included[:-1].T, dot(gram, influence[:-1]))
    direct = direct + frame.included[-1:].T * influence[-1:] * sample.totals.weight
    mixing = dot(netting, to_terms) + xp.pad(dot(direct, contrasts.T), [(count, 0), (0, 0)])

    first_sum = quadratic(sums.meat, netting)
    second_sum = dot(sums.pairs.reshape(count, -1), sums.pairs.mT.reshape(count, -1).T) - sums.own_pairs
    covariance = quadratic(sums.meat, mixing) + quadratic(positive_part(second_sum, first_sum), to_terms)
    if not keep:
        return covariance, xp.zeros((0, 0), carry.dtype)
    return covariance, concatenate([dot(block_scores, mixing[:, :keep]) for block_scores in scores])

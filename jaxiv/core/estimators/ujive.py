"""UJIVE (Kolesar 2013), leaving out clusters as in Frandsen, Leslie and McIntyre (2025), or rows if there are none.

Let U = (Q, R) be orthonormal, with R spanning the covariates and Q the instruments net of them, and H_g = U_g'U_g.
With L_g = (I - H_g)^-1 less the same for R alone, the instrument P_g = U_g L_g (U'd - U_g'd_g) is the prediction of d
from the other clusters with the instruments, less that without them. P is taken net of the covariates, and

    b = (P'd)^-1 P'y,    variance = (P'd)^-1 (sum of P_g'e_g e_g'P_g + sum over g != h of c_gh c_hg') (d'P)^-1,

where c_gh = d_h'U_h L_g U_g'e_g. The second sum, after Chao et al. (2012), counts only as far as it is positive.
"""

from typing import NamedTuple

import numpy as np

from jaxiv.core.choices import Choice
from jaxiv.core.clusters.leverage import INVERSE, least_gap, leverage_of
from jaxiv.core.clusters.moments import Clusters, IndependentRows, Moments, Rows, cluster_products
from jaxiv.core.clusters.sample import ClusterSample
from jaxiv.core.estimators.instruments import Instruments
from jaxiv.core.estimators.two_stage import Fitted, Procedure, Procedures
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
    eigh,
    namespace,
    set_at,
    stack,
    stop_gradient,
    take,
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
    probe: Float[Array, " size"]  # a combination of the instruments that follows no pattern
    centre: Float[Array, " columns"]
    counts: Array


class _LeftOut(NamedTuple):
    """For each cluster of a block; in a resample, for all its copies together."""

    moments: Float[Array, "clusters size 1+treatments"]  # U_g'(e, d)
    instrument: Float[Array, "clusters size treatments"]  # P_g = U_g @ this
    errors: Float[Array, "clusters size"]  # L_g U_g'e_g
    on_covariates: Float[Array, "covariates+1 treatments"]  # R'P, of the whole block
    lost: Bool[Array, " clusters"]  # it holds an instrument that no other cluster has

    @property
    def products(self) -> Float[Array, "clusters treatments 1+treatments"]:
        """P_g'(e, d)."""
        return (self.instrument[:, :, :, None] * self.moments[:, :, None, :]).sum(axis=1)


def _with_copies(block: Clusters, counts: Array) -> Clusters:
    if counts is None:
        return block
    block = block._replace(weight=block.weight * counts)
    if isinstance(block, Rows):
        return block._replace(row_weight=block.row_weight * counts[block.cluster])
    return block._replace(within=block.within * counts[:, None]) if isinstance(block, Moments) else block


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
    probe = frame.probe[None, :, None] + xp.zeros_like(moments[:, :, :1])
    vectors = xp.concatenate([probe, moments[:, :, :1], frame.first_stage[None] - moments[:, :, 1:]], axis=2)

    whole, short = (leverage_of(block, it, frame.centre, within=within) for it in (basis, frame.included))
    solved = whole.function(INVERSE)(vectors)
    solved = solved - xp.pad(short.function(INVERSE)(vectors[:, split:]), [(0, 0), (split, 0), (0, 0)])
    fitted = whole.times(solved)

    # The inverse drops a direction that one cluster has to itself, and then fails to restore the probe.
    missed = abs(probe - solved[:, :, :1] + fitted[:, :, :1])
    gap = least_gap(moments.dtype)
    lost = (missed > gap**0.4) | (abs(solved[:, :, :1]) > gap**-0.75)
    on_covariates = fitted[:, split:, 2:].sum(axis=0)
    return _LeftOut(moments, solved[:, :, 2:], solved[:, :, 1], on_covariates, lost.any(axis=(1, 2)))


def _totals(block: Clusters, frame: _Frame, *, within: bool) -> tuple[Array, Array, Array]:
    left = _leave_out(block, frame, within)
    return left.products.sum(axis=0), left.on_covariates, as_float(left.lost, left.moments).sum()


def _lost(block: Clusters, frame: _Frame, *, within: bool) -> Array:
    return _leave_out(block, frame, within).lost


def _sums(block: Clusters, frame: _Frame, *, within: bool, keeps_scores: bool) -> tuple[tuple[Array, ...], Array]:
    """Return the block's sums, and if they are to be kept its scores: each cluster's P_g'e_g and then R_g'e_g.

    The sums are the totals; the scores' products; the sum of U_g'd_g (L_g U_g'e_g)'; and that of c_gg c_gg'.
    """
    xp = namespace(block.weight, frame.variables)
    left = _leave_out(block, frame, within)
    products = left.products
    scores = xp.concatenate([products[:, :, 0], left.moments[:, frame.excluded.shape[1] :, 0]], axis=1)
    treatments = left.moments[:, :, 1:]
    share = xp.ones_like(block.weight) if frame.counts is None else safe_reciprocal(frame.counts)
    errors = left.errors * share[:, None]
    own = (treatments * errors[:, :, None]).sum(axis=1)
    pairs = cross(treatments.mT.reshape(len(errors), -1), errors).reshape(own.shape[1], *2 * errors.shape[1:])
    sums = products.sum(axis=0), left.on_covariates, cross(scores * share[:, None], scores), pairs, cross(own, own)
    return sums, scores if keeps_scores else None


def _frame(sample: ClusterSample, procedure: Procedure, fitted: Fitted) -> tuple[_Frame, Array]:
    """With the treatments made orthonormal in the first stage; and how each coefficient moves with theirs."""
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
    rest = [(0, included.shape[1])]
    probe = as_float(instruments.kept, slopes) * (2 + np.sin(np.arange(len(slopes)) ** 2.0)).astype(slopes.dtype)
    frame = _Frame(
        excluded=xp.where(usable, xp.pad(instruments.excluded, [(0, 1), (0, 0)]), 0),
        included=xp.where(usable, included, 0),
        variables=xp.concatenate([fitted.residual[:, None], treatments], axis=1),
        first_stage=xp.pad(dot(slopes, whitening), [*rest, (0, 0)]),
        probe=xp.pad(probe, rest),
        centre=sample.totals.mean,
        counts=sample.counts,
    )
    return frame, dot(dot(whitening.T, explained), fitted.bread[:count])


def _inverse(slopes: Float[Array, "treatments treatments"]) -> tuple[Array, Array]:
    """Of P'd, which is about the identity when the instruments are strong; and whether it exists."""
    factor = orthogonalize(dot(slopes.T, slopes), np.full(1, rank_tolerance(slopes.dtype) ** 2, slopes.dtype))
    return dot(factor.inverse(), slopes.T), factor.kept.all()


def positive_part(second: Float[Array, "treatments treatments"], first: Array) -> Array:
    """Of the second sum. Measuring it against the first makes that the same in any coordinates of the treatments."""
    xp = namespace(second)
    if len(second) == 1:
        return xp.maximum(second, 0)
    whitening = orthogonalize(first, np.zeros(1, first.dtype)).orthonormal()
    values, vectors = eigh(quadratic((second + second.T) / 2, whitening))
    sides = dot(dot(first, whitening), vectors)
    return dot(sides * xp.maximum(values, 0)[None, :], sides.T)


def _step(sample: ClusterSample, procedure: Procedure, fitted: Fitted) -> Fitted:
    frame, carry = _frame(sample, procedure, fitted)
    products, _, lost = sample.total(_totals, frame, within=procedure.within)
    inverse, exists = _inverse(products[:, 1:])
    return fitted.moved(dot(dot(inverse, products[:, 0]), carry), sample.layout)._replace(
        kappa=namespace(carry).full_like(fitted.kappa, np.nan),
        status=first_failure(
            inherited(fitted.status), (stop_gradient(lost) > 0, LOST_INSTRUMENT), (~exists, Status.ZERO_FIRST_STAGE)
        ),
    )


def adjust(sample: ClusterSample, procedures: Procedures, choice: Choice, fitted: Fitted) -> Fitted:
    """The influence and the bread stay those of 2SLS, since `sandwich` gives the scores."""
    steps = [(one, take(fitted, at)) for at, one in enumerate(procedures)]
    return stack([first if one.ols else _step(sample, one, first) for one, first in steps])


def lost_clusters(sample: ClusterSample, procedure: Procedure, fitted: Fitted) -> Bool[Array, " clusters"]:
    """Mark the clusters that the others cannot predict, in a fit whose status is `LOST_INSTRUMENT`."""
    frame, _ = _frame(sample, procedure, fitted._replace(status=0 * fitted.status))
    return sample.each(_lost, frame, within=procedure.within)


def sandwich(
    sample: ClusterSample, procedure: Procedure, fitted: Fitted, contrasts: Array, keep: int
) -> tuple[Float[Array, "terms terms"], Float[Array, "clusters keep"]]:
    """One procedure's covariance, with the second sum, and the scores of its `keep` leading terms."""
    xp = namespace(fitted.coef)
    count = sample.layout.treatments
    within = procedure.within
    frame, carry = _frame(sample, procedure, fitted)
    sums, scores = zip(*sample.map(_sums, frame, within=within, keeps_scores=keep > 0), strict=True)
    products, on_covariates, plain, pairs, own = (sum(parts[1:], parts[0]) for parts in zip(*sums, strict=True))

    # A score is made of P_g'e_g and R_g'e_g. The latter nets P of the covariates, and moves their own coefficients.
    netting = xp.concatenate([xp.eye(count, dtype=carry.dtype), -on_covariates])
    to_terms = dot(_inverse(products[:, 1:])[0].T, dot(carry, contrasts.T))
    gram = sample.gram(within)
    influence = fitted.influence
    direct = dot(frame.included[:-1].T, dot(gram, influence[:-1]))
    direct = direct + frame.included[-1:].T * influence[-1:] * sample.totals.weight
    mixing = dot(netting, to_terms) + xp.pad(dot(direct, contrasts.T), [(count, 0), (0, 0)])

    second = dot(pairs.reshape(count, -1), pairs.mT.reshape(count, -1).T) - own
    covariance = quadratic(plain, mixing) + quadratic(positive_part(second, quadratic(plain, netting)), to_terms)
    if not keep:
        return covariance, xp.zeros((0, 0), carry.dtype)
    return covariance, concatenate([dot(part, mixing[:, :keep]) for part in scores])

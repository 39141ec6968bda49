"""The jackknife score test, of the one moment that UJIVE solves.

With several instruments the Anderson-Rubin null is that each gives the same effect, which unequal effects make false
at every b. This test is of the weighted average of those effects that 2SLS and UJIVE estimate. With U, L_g and P as in
`estimators.ujive`, e = y - d b net of the covariates, v = d - U U'd, m_g = L_g U_g'e_g and m their sum,

    T = P'e,    psi_g = P_g'e_g + v_g'U_g (m - m_g),    V = sum of psi_g psi_g',

and T'V^-1 T / q is referred to F(q, G - 1) for q treatments. T is Ligtenberg's (2025). The second term of psi_g is what
a cluster adds to T through the others' instruments, and carries unequal effects (Evdokimov and Kolesar 2018).

Controls that are fitted to few clusters, such as pair effects, take a share s = sum of |R_g'P_g|^2 / P'P out of V.
Where that matters, V is divided by 1 - s. In s, P is not yet net of the covariates, which changes little.
"""

from typing import NamedTuple

import numpy as np

from jaxiv.core.clusters.moments import Clusters, cluster_products
from jaxiv.core.estimators.instruments import Instruments
from jaxiv.core.estimators.ujive import LOST_INSTRUMENT, apply_leave_out, instrument_probe
from jaxiv.core.inference.anderson_rubin import AndersonRubinTest, instrument_basis
from jaxiv.core.numerics.algebra import (
    as_float,
    cross,
    diagonal,
    orthogonalize,
    quadratic,
    rank_tolerance,
    safe_reciprocal,
    safe_sqrt,
)
from jaxiv.core.numerics.distributions import wald_pvalue
from jaxiv.core.numerics.namespace import Array, Float, Int, dot, namespace, stop_gradient
from jaxiv.core.numerics.status import Status, first_failure, inherited, nan_unless_success

_HARMLESS_SHARE = 0.15  # a normal interval whose variance is short by this share covers 93%


class ScoreSums(NamedTuple):
    """T and V with each variable in the place of e: the 2SLS residual, and then the treatments."""

    moments: Float[Array, "variables treatments"]
    covariance: Float[Array, "variables treatments variables treatments"]
    absorbed: Float[Array, ""]  # s
    lost: Float[Array, ""]  # how many clusters hold an instrument that no other has


class ScoreForm(NamedTuple):
    """The test of all effects centre + unit * b. Its variables are contracted with (1, -b)."""

    moments: Float[Array, "variables treatments"]
    covariance: Float[Array, "variables treatments variables treatments"]
    factor: Float[Array, ""]  # 1 / (1 - s) or 1, which the covariance includes
    df: Float[Array, ""]
    centre: Float[Array, " treatments"]
    unit: Float[Array, " treatments"]
    status: Int[Array, ""]


class _BlockSums(NamedTuple):
    """Each psi_g needs m and R'P, which are known only after the pass. So the meat is of three parts that do not."""

    moments: Float[Array, "variables treatments"]  # T
    errors: Float[Array, "size variables"]  # m
    on_covariates: Float[Array, "covariates treatments"]  # R'P
    meat: Float[Array, "parts parts"]  # of psi_g without m and R'P, of R_g'e_g, and of U_g'v_g
    absorbed: Float[Array, ""]  # the sum of |R_g'P_g|^2
    squares: Float[Array, ""]  # P'P
    lost: Float[Array, ""]


def score_variables(instruments: Instruments) -> Float[Array, "columns variables"]:
    """Return the 2SLS residual and the treatments, net of the covariates and of length one."""
    xp = namespace(instruments.gram)
    variables = xp.concatenate([instruments.fitted.initial[:, None], instruments.endogenous[:, 1:]], axis=1)
    variables = instruments.partial(variables)
    squares = stop_gradient(diagonal(quadratic(instruments.gram, variables)))
    return variables / xp.where(squares > 0, safe_sqrt(squares), 1)[None, :]


def _block_sums(
    block: Clusters, basis: Array, variables: Array, slopes: Array, probe: Array, centre: Array, *, within: bool
) -> _BlockSums:
    xp = namespace(block.weight, basis)
    split = len(probe)
    count = variables.shape[1]
    moments = cluster_products(block, basis, variables, centre, within=within)
    of_others = slopes[None] - moments[:, :, 1:]
    vectors = xp.concatenate([moments, of_others], axis=2)
    left_out = apply_leave_out(block, basis, probe, vectors, centre, within=within)
    errors = left_out.solved[:, :, :count]
    unexplained = moments[:, :, 1:] - left_out.leverage.times(slopes[None])
    products = xp.einsum("gsv,gst->gvt", errors, of_others)
    partial_scores = products - xp.einsum("gsv,gst->gvt", errors, unexplained)
    parts = [part.reshape(len(moments), -1) for part in (partial_scores, moments[:, split:], unexplained)]
    parts = xp.concatenate(parts, axis=1)
    instrument = left_out.solved[:, :, count:]
    return _BlockSums(
        moments=products.sum(axis=0),
        errors=errors.sum(axis=0),
        on_covariates=instrument[:, split:].sum(axis=0),
        meat=cross(parts, parts),
        absorbed=(instrument[:, split:] ** 2).sum(),
        squares=(instrument * left_out.leverage.times(instrument)).sum(),
        lost=as_float(left_out.lost, moments).sum(),
    )


def score_sums(instruments: Instruments) -> ScoreSums:
    """Return the sums of a sample that has a column for each instrument, and no effect that crosses its clusters."""
    xp = namespace(instruments.gram)
    sample = instruments.sample
    variables = score_variables(instruments)
    basis = instrument_basis(instruments, instruments.excluded)
    slopes = instruments.coefficients(variables[:, 1:])
    slopes = xp.pad(slopes, [(0, basis.shape[1] - len(slopes)), (0, 0)])
    arrays = basis, variables, slopes, instrument_probe(instruments), sample.totals.mean
    sums = sample.total(_block_sums, *arrays, within=instruments.procedure.within)
    moments = sums.moments

    each_variable, each_treatment = (xp.eye(size, dtype=moments.dtype) for size in moments.shape)
    netting = -sums.on_covariates[:, None, None, :] * each_variable[None, :, :, None]
    through_others = sums.errors[:, None, :, None] * each_treatment[None, :, None, :]
    mixing = [part.reshape(-1, moments.size) for part in (netting, through_others)]
    mixing = xp.concatenate([xp.eye(moments.size, dtype=moments.dtype), *mixing])
    covariance = quadratic(sums.meat, mixing).reshape(2 * moments.shape)
    return ScoreSums(moments, covariance, sums.absorbed * safe_reciprocal(sums.squares), sums.lost)


def score_form(instruments: Instruments, sums: ScoreSums | None = None) -> ScoreForm:
    """Return the test as a function of the effects. `sums` are those of `score_variables`, if the rows gave them."""
    xp = namespace(instruments.gram)
    sums = score_sums(instruments) if sums is None else sums
    treatments = instruments.sample.layout.d
    variables = score_variables(instruments)
    inverse_lengths = diagonal(variables[: treatments.stop])
    status = first_failure(
        inherited(instruments.fitted.status),
        (instruments.fits_exactly(variables[:, 0]), Status.EXACT_FIT),
        (stop_gradient(sums.lost) > 0, LOST_INSTRUMENT),
    )
    clusters = as_float(instruments.sample.nclusters, variables)
    # The constant alone can take 1 / G, for which the reference allows.
    matters = (sums.absorbed > _HARMLESS_SHARE) & (sums.absorbed * clusters > 2)
    factor = safe_reciprocal(1 - xp.where(matters, sums.absorbed, 0))
    return ScoreForm(
        moments=sums.moments,
        covariance=factor * sums.covariance,
        factor=factor,
        df=clusters - 1,
        centre=-instruments.fitted.initial[treatments],
        unit=inverse_lengths[1:] / inverse_lengths[0],
        status=status,
    )


def score_test(form: ScoreForm, null: Float[Array, " treatments"]) -> AndersonRubinTest:
    """Test an effect for each treatment, with no pass over the clusters."""
    xp = namespace(form.unit, null)
    shortest = stop_gradient(xp.minimum(form.unit.min(), 1))  # scaling by it keeps a large null from overflowing
    combination = xp.concatenate([shortest[None], (form.centre - null) * (shortest / form.unit)])
    combination = combination / stop_gradient(abs(combination).max())
    moments = dot(combination, form.moments)
    square = combination[:, None, None, None] * combination[None, None, :, None]
    terms = form.covariance * square
    covariance = terms.sum(axis=(0, 2))
    magnitudes = diagonal(abs(terms).sum(axis=(0, 2)))
    factor = orthogonalize(covariance, rank_tolerance(covariance.dtype) * magnitudes)
    wald = (dot(moments, factor.orthonormal()) ** 2).sum()
    count = xp.full((), len(moments), np.int32)
    status = first_failure(inherited(form.status), (~factor.kept.all(), Status.SINGULAR_COVARIANCE))
    statistic = nan_unless_success(status, wald / len(moments))
    pvalue = nan_unless_success(status, wald_pvalue(wald, count, form.df))
    return AndersonRubinTest(statistic, pvalue, count, status, form.df)

"""The wild restricted efficient cluster bootstrap (Davidson and MacKinnon 2010), from cluster sums.

Y, D and orthonormal instruments Z are orthogonal to the orthonormal covariates X. Under the null that the effect is
b, let p be the coefficient of Z in a regression of D on Z and Y - D b. With a weight v for each cluster, a draw is

    D* = Z p + v (D - Z p),    Y* = Z p b + v (Y - Z p b),

and its statistic is the cluster-robust t of 2SLS on (Y*, D*, Z, X). As Roodman, MacKinnon, Nielsen and Webb (2019)
show, that needs only each cluster's products of Z and X with W = (Y, D, Z).

OLS is the case in which D and Z are the tested term net of the other regressors. Then p = 1 and D* = D, which is the
restricted wild cluster bootstrap of Cameron, Gelbach and Miller (2008).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import UInt32

from jaxiv import tuning
from jaxiv.core.clusters.leverage import with_constant
from jaxiv.core.clusters.sample import ClusterSample
from jaxiv.core.estimators.instruments import Instruments
from jaxiv.core.estimators.procedures import Procedure
from jaxiv.core.estimators.second_stage import SecondStage, covariate_basis
from jaxiv.core.numerics.algebra import quadratic, safe_reciprocal, safe_sqrt
from jaxiv.core.numerics.device import widening
from jaxiv.core.numerics.namespace import Array, Bool, Float, Int, dot, namespace
from jaxiv.core.numerics.status import Status, first_failure, inherited, nan_unless_success
from jaxiv.core.resampling.weights import high_product, threefry

# Six equally likely values each, so that the schemes share one compiled program.
SCHEMES = {
    "rademacher": np.repeat([-1.0, 1.0], 3),
    "webb": np.sqrt([1.5, 1.0, 0.5, 0.5, 1.0, 1.5]) * np.repeat([-1.0, 1.0], 3),
}

TAILS = ("symmetric", "equal")

_TILE_VALUES = 1 << 16  # in the largest array of a tile of draws, so that it stays in cache
_ROUNDING = 512  # machine epsilons: a bound on the error of a sum of squares, relative to its terms
_TIE = 1e-9  # statistics that agree this closely are equal

FARTHEST = 1e30  # standard errors; the p-value has long reached its limit, and no power of this overflows float64


class WildSums(NamedTuple):
    """All that the draws depend on. Padding is zero."""

    excluded: Float[Array, "clusters instruments instruments+2"]  # Z'W
    included: Float[Array, "clusters covariates instruments+2"]  # X'W
    overlap: Float[Array, "clusters instruments covariates"]  # Z'X; any pair whose product is Z_h' P_X W_g will do
    errors: Float[Array, "2 2"]  # the cross-product of what Z leaves of Y and D


class WildScheme(NamedTuple):
    words: UInt32[Array, "2"]  # the key
    values: Float[Array, "6"]
    enumerated: Bool[Array, ""]  # the bits of a draw's number are its signs


def wild_weights(scheme: WildScheme, draw: Int[Array, ""], clusters: int) -> Float[Array, " clusters"]:
    """Return one draw's weights. Each depends on the key, the draw and the cluster's code alone."""
    number = draw.astype(jnp.uint32)
    codes = jnp.arange(clusters, dtype=jnp.uint32)
    word, _ = threefry(scheme.words, number, codes)
    bit = (number >> jnp.minimum(codes, 31)) & 1
    return scheme.values[jnp.where(scheme.enumerated, 5 * bit, high_product(word, jnp.full_like(word, 6)))]


def _restricted_first_stage(sums: WildSums, nulls: Float[Array, " nulls"]) -> Float[Array, "instruments nulls"]:
    """Return p, in a form in which nothing cancels as b grows."""
    slopes = jnp.sum(sums.excluded[:, :, :2], axis=0)
    (outcome, both), (_, treatment) = sums.errors
    on_outcome = nulls * treatment - both
    on_treatment = outcome - nulls * both
    shares = jnp.stack([on_outcome, on_treatment]) * safe_reciprocal(on_treatment + nulls * on_outcome)[None, :]
    return dot(slopes, shares)


def _studentized(sums: WildSums, weights: Array, nulls: Array) -> tuple[Array, Array, Array]:
    """Return the numerator of t, the square of its denominator, and a bound on the rounding in that square."""
    clusters, instruments, _ = sums.excluded.shape
    restricted = _restricted_first_stage(sums, nulls)

    # Z'(v W) in total, and by cluster once the covariates have been fitted again.
    total = dot(weights, sums.excluded.reshape(clusters, -1)).reshape(sums.excluded.shape[1:])
    refit = dot(weights, sums.included.reshape(clusters, -1)).reshape(sums.included.shape[1:])
    moved = weights[:, None, None] * sums.excluded - dot(sums.overlap, refit)
    # The last columns become Z'(Z - v Z), through which p enters.
    parts = jnp.concatenate([moved[:, :, :2], sums.excluded[:, :, 2:] - moved[:, :, 2:]], axis=2).reshape(clusters, -1)

    fixed = restricted - dot(total[:, 2:], restricted)
    first_stage = total[:, 1:2] + fixed
    reduced_form = total[:, :1] + fixed * nulls[None, :]
    explained = jnp.sum(first_stage**2, axis=0)
    estimate = jnp.sum(first_stage * reduced_form, axis=0) * safe_reciprocal(explained)
    residual = jnp.concatenate([jnp.stack([jnp.ones_like(nulls), -estimate]), restricted * (nulls - estimate)[None, :]])

    # A cluster's score is its parts times this. With many nulls it pays to sum over the clusters first.
    loadings = (first_stage[:, None, :] * residual[None, :, :]).reshape(instruments * (instruments + 2), -1)
    if len(loadings) < min(clusters, len(nulls)):
        squares = jnp.sum(loadings * dot(dot(parts.T, parts), loadings), axis=0)
    else:
        squares = jnp.sum(dot(parts, loadings) ** 2, axis=0)
    error = _ROUNDING * jnp.finfo(squares.dtype).eps * dot(jnp.sum(parts**2, axis=0), loadings**2)
    return (estimate - nulls) * explained, squares, error


def wild_statistics(
    sums: WildSums, weights: Float[Array, " clusters"], nulls: Float[Array, " nulls"]
) -> Float[Array, " nulls"]:
    """Return one draw's CR0 t statistic under each null. Rounding must not make it look more extreme than it is."""
    numerator, squares, error = _studentized(sums, weights, nulls)
    return numerator / jnp.sqrt(squares + error)


def in_tails(sums: WildSums, weights: Array, nulls: Array, observed: Array, tails: str) -> Bool[Array, "tails nulls"]:
    """Tell whether a draw's |t| exceeds the observed one; or, for equal tails, whether t is at most and at least it."""
    tie = max(_TIE, 64 * float(jnp.finfo(nulls.dtype).eps)) * (1 + jnp.abs(observed))
    if tails == "symmetric":
        return (jnp.abs(wild_statistics(sums, weights, nulls)) > jnp.abs(observed) + tie)[None]
    numerator, squares, error = _studentized(sums, weights, nulls)
    tiny = jnp.finfo(squares.dtype).tiny
    near = numerator / jnp.sqrt(jnp.maximum(squares + error, tiny))
    far = numerator / jnp.sqrt(jnp.maximum(squares - error, tiny))
    return jnp.stack([jnp.minimum(near, far) <= observed + tie, jnp.maximum(near, far) >= observed - tie])


def count_extreme(
    tiles: Int[Array, " tiles"],
    sums: WildSums,
    scheme: WildScheme,
    nulls: Float[Array, " nulls"],
    observed: Float[Array, " nulls"],
    draws: Int[Array, ""],
    *,
    tile: int,
    tails: str = "symmetric",
) -> Int[Array, "tiles tails nulls"]:
    """Count, in each tile of consecutive draws, those that are `in_tails` of the `observed` t under each null."""

    def extreme(draw: Array) -> Array:
        weights = wild_weights(scheme, draw, len(sums.excluded))
        return in_tails(sums, weights, nulls, observed, tails) & (draw < draws)

    numbers = jnp.arange(tile, dtype=tiles.dtype)
    return jax.lax.map(lambda index: jnp.sum(jax.vmap(extreme)(index * tile + numbers), axis=0), tiles)


def tail_pvalue(shares: Float[Array | np.ndarray, "tails nulls"]) -> Float[Array | np.ndarray, " nulls"]:
    """Return the share of the draws that are `in_tails`, or under equal tails twice the smaller share."""
    return (len(shares) * shares.min(axis=0)).clip(max=1)


def tile_size(sums: WildSums, nulls: int) -> int:
    """Return how many draws to make side by side."""
    clusters, instruments, columns = sums.excluded.shape
    width = instruments * columns
    largest = max(clusters * width, nulls * (width if width < clusters else width + clusters))
    return int(np.clip(_TILE_VALUES * widening() // largest, 1, tuning.WILD_DRAWS_AT_ONCE))


class WildColumns(NamedTuple):
    """Combinations of a sample's columns and, unless there are cluster effects, of the constant in a last row."""

    variables: Float[Array, "_ 2"]  # the residual and the treatment, of length one and orthogonal to `included`
    excluded: Float[Array, "_ instruments"]
    included: Float[Array, "_ covariates"]
    errors: Float[Array, "2 2"]
    unit: Float[Array, ""]  # what an effect of one on `variables` is in the sample's units


class WildTest(NamedTuple):
    statistic: Float[Array, "*nulls"]  # the CR0 t
    pvalue: Float[Array, "*nulls"]
    status: Int[Array, "*outcomes"]


def instrument_columns(instruments: Instruments) -> WildColumns:
    """Return the columns that test the one treatment of a 2SLS fit."""
    sample = instruments.sample
    procedure = instruments.procedure
    xp = namespace(instruments.gram)
    variables, unit = instruments.standardized()
    constant_row = [(0, 0 if procedure.within else 1), (0, 0)]
    residuals = instruments.residuals(variables)
    # A distant null would magnify the rounding that is left of a treatment that the instruments determine.
    residuals = xp.where((np.arange(2) == 1)[None, :] & instruments.fits_exactly(residuals[:, 1]), 0, residuals)
    included = with_constant(covariate_basis(sample, procedure, instruments.fitted), sample, within=procedure.within)
    errors = quadratic(instruments.gram, residuals)
    excluded = xp.pad(instruments.excluded, constant_row)
    return WildColumns(xp.pad(variables, constant_row), excluded, included, errors, unit)


def term_columns(stage: SecondStage, residual: np.ndarray, gram: np.ndarray) -> WildColumns:
    """Return the columns that test the one term of an OLS fit that `stage` has a contrast for, on the host."""
    used = stage.basis.any(axis=0)
    contrast = stage.contrasts[used]
    length = np.sqrt(residual @ gram @ residual)
    turned = stage.basis[:, used] @ np.linalg.qr(contrast, mode="complete").Q
    term = stage.basis[:, used] @ contrast / np.linalg.norm(contrast)
    variables = np.column_stack([np.pad(residual, (0, len(term) - len(residual))) / length, term])
    return WildColumns(variables, term, turned[:, 1:], np.diag([1.0, 0.0]), length * np.linalg.norm(contrast))


def sums_of(sample: ClusterSample, procedure: Procedure, columns: WildColumns) -> WildSums:
    xp = namespace(columns.variables)
    count = columns.excluded.shape[1]
    products = sample.products(
        xp.concatenate([columns.excluded, columns.included], axis=1),
        xp.concatenate([columns.variables, columns.excluded], axis=1),
        within=procedure.within,
    )
    return WildSums(products[:, :count], products[:, count:], products[:, count:, 2:].mT, columns.errors)


def wild_test(
    instruments: Instruments, nulls: Float[Array, " nulls"], scheme: WildScheme, *, draws: int, tails: str
) -> WildTest:
    """Test each of these effects of one treatment, on the same draws."""
    columns = instrument_columns(instruments)
    sums = sums_of(instruments.sample, instruments.procedure, columns)
    first_stage = sums.excluded[:, :, 1].sum(axis=0)
    scores = dot(sums.excluded[:, :, 0], first_stage) * safe_reciprocal(dot(first_stage, first_stage))
    std_error = safe_sqrt(dot(scores, scores))
    farthest = min(FARTHEST, float(np.finfo(scores.dtype).max) ** 0.125)
    statistic = (-instruments.fitted.initial[1] - nulls) * safe_reciprocal(std_error * columns.unit)
    observed = jnp.clip(statistic, -farthest, farthest)
    tile = min(tile_size(sums, len(nulls)), draws)
    tiles = jnp.arange(-(-draws // tile), dtype=np.int32)
    scheme = scheme._replace(values=scheme.values.astype(scores.dtype))
    counts = count_extreme(
        tiles, sums, scheme, -observed * std_error, observed, jnp.int32(draws), tile=tile, tails=tails
    )
    pvalue = tail_pvalue(counts.sum(axis=0).astype(scores.dtype) / draws)
    exact = instruments.fits_exactly(instruments.fitted.initial)
    flat = dot(scores, scores) * dot(first_stage, first_stage) <= np.finfo(scores.dtype).eps ** 1.5
    status = first_failure(
        inherited(instruments.fitted.status), (exact, Status.EXACT_FIT), (flat, Status.SINGULAR_COVARIANCE)
    )
    return WildTest(nan_unless_success(status, statistic), nan_unless_success(status, pvalue), status)

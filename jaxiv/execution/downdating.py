"""Leaving out each of many clusters by 2SLS or two-step GMM, in the coordinates of the whole sample's own fit.

Let U be an orthonormal basis of all the instruments, X the regressors, and e the 2SLS residuals. Without the cluster
g, let A = U'X and m = U'e. Either step moves the coefficients from the whole sample's 2SLS by

    (A'W^-1 A)^-1 A'W^-1 m.

The first has W = U'U. The second has W = sum over h != g of s_h s_h', where s_h = U_h'(e_h - X_h x the first step).
That is a quadratic in the first step, whose coefficients are summed over the clusters once (Hansen 1982).

In these coordinates every pivot is near 1, so no rank is judged. A replicate with a small pivot is left in doubt.
The clusters are the last axis of every array, along which NumPy is fastest.
"""

from typing import NamedTuple

import numpy as np

from jaxiv import tuning
from jaxiv.core.clusters.moments import Clusters, cluster_products
from jaxiv.core.estimators.instruments import Instruments
from jaxiv.core.estimators.procedures import Procedure
from jaxiv.core.estimators.second_stage import second_stage
from jaxiv.core.estimators.two_stage import Fitted, two_stage
from jaxiv.core.numerics.algebra import cross
from jaxiv.core.numerics.namespace import concatenate, dot, take
from jaxiv.core.resampling.replicates import Replicate, ResampleArrays, ResampleSpec
from jaxiv.execution.samples import TableSample
from jaxiv.kernels.extension import slices

_WIDEST = 48  # columns; a block holds their square for each cluster, and GMM their fourth power once
_LEAST_PIVOT = 1e-5
_PIECE = 1 << 18  # numbers in the products of the clusters that are solved together


class _Coordinates(NamedTuple):
    """Combinations of the sample's columns, and of the constant unless `within`."""

    instruments: np.ndarray  # U: the exogenous regressors, and then the excluded instruments
    variables: np.ndarray  # U, the treatments and e
    contrasts: np.ndarray  # (regressors, terms)
    exogenous: int  # regressors
    within: bool

    @property
    def fitted(self) -> np.ndarray:
        """Where X and e are among the variables."""
        return np.r_[: self.exogenous, self.instruments.shape[1] : self.variables.shape[1]]

    def products(self, block: Clusters, centre: np.ndarray) -> np.ndarray:
        return cluster_products(block, self.instruments, self.variables, centre, within=self.within)


def _coordinates(sample: TableSample, procedure: Procedure, fitted: Fitted, contrasts: np.ndarray) -> _Coordinates:
    """Scale the treatments so that their first-stage fit is the second stage's orthonormal basis."""
    instruments = Instruments(sample, procedure, fitted)
    basis, in_stage = second_stage(sample, procedure, fitted, contrasts)
    columns = sample.layout.columns
    count = sample.layout.treatments
    treatments = instruments.partial(instruments.endogenous[:, 1:])
    treatments = treatments @ np.linalg.inv(basis[:columns, :count].T @ instruments.gram @ treatments)
    exogenous = count + np.flatnonzero(basis[:, count:].any(axis=0))
    constant = [(0, len(basis) - columns), (0, 0)]
    all_instruments = np.hstack([basis[:, exogenous], np.pad(instruments.excluded[:, instruments.kept], constant)])
    variables = np.hstack([all_instruments, np.pad(np.column_stack([treatments, fitted.residual]), constant)])
    in_stage = in_stage[[*exogenous, *range(count)]]
    return _Coordinates(all_instruments, variables, in_stage, len(exogenous), procedure.within)


def _whiten(rows: np.ndarray) -> np.ndarray:
    """Turn (W, B) into (C, C'^-1 B) in place, where W = C'C and C is upper triangular. Say where no pivot was small."""
    is_sound = np.ones(rows.shape[-1], bool)
    for at in range(len(rows)):
        row = rows[at, at:]
        row -= np.einsum("ag,abg->bg", rows[:at, at], rows[:at, at:])
        is_sound &= row[0] > _LEAST_PIVOT
        row *= is_sound / np.sqrt(np.maximum(row[0], _LEAST_PIVOT))
        row[0] += ~is_sound
    return is_sound


def _substitute(upper: np.ndarray, side: np.ndarray) -> np.ndarray:
    """Solve upper triangular systems."""
    size = len(side)
    solution = np.empty_like(side)
    for at in reversed(range(size)):
        known = np.einsum("ag,ag->g", upper[at, at + 1 : size], solution[at + 1 :])
        solution[at] = (side[at] - known) / upper[at, at]
    return solution


def _least_squares(moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Regress the last column on the others, and say where that is sound."""
    normal = np.einsum("lag,lbg->abg", moments[:, :-1], moments)
    is_sound = _whiten(normal)
    return _substitute(normal, normal[:, -1]), is_sound


def _first_step(rows: np.ndarray, exogenous: int) -> tuple[np.ndarray, np.ndarray]:
    """Solve 2SLS from U'(U, d, e), which is overwritten. The excluded instruments alone give the treatments' step."""
    size = len(rows)
    is_sound = _whiten(rows)
    of_treatments, is_identified = _least_squares(rows[exogenous:, size:])
    left = rows[:exogenous, -1] - np.einsum("lag,ag->lg", rows[:exogenous, size:-1], of_treatments)
    return np.vstack([_substitute(rows, left), of_treatments]), is_sound & is_identified


def _second_step(weight: np.ndarray, moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return (A'W^-1 A)^-1 A'W^-1 m for the moments (A, m), and where it is sound."""
    rows = np.concatenate([weight, moments], axis=1)
    is_sound = _whiten(rows)
    step, is_identified = _least_squares(rows[:, len(rows) :])
    return step, is_sound & is_identified


def _score_products(sample: TableSample, coordinates: _Coordinates) -> np.ndarray:
    """Sum the products of the entries of the U_g'(X_g, e_g), with the two instruments' axes first."""
    regressors = coordinates._replace(variables=coordinates.variables[:, coordinates.fitted])

    def of_block(block: Clusters) -> np.ndarray:
        moments = regressors.products(block, sample.totals.mean)
        flat = moments.reshape(len(moments), -1)
        return cross(flat, flat).reshape(2 * moments.shape[1:])

    return np.ascontiguousarray(sample.total(of_block).transpose(0, 2, 1, 3))


def _second_weight(products: np.ndarray, left_out: np.ndarray, others: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Return the covariance of the other clusters' scores after this first step, on the scale of 1, plus A A'.

    Adding A A' changes no estimate. It gives an inverse where only the over-identifying restrictions have one.
    """
    size = len(products)
    residual = np.vstack([-step, np.ones(step.shape[1])])
    pairs = (residual[:, None] * residual).reshape(-1, step.shape[1])
    covariance = dot(pairs.T, products.reshape(size**2, -1).T).T.reshape(size, size, -1)
    score = np.einsum("lag,ag->lg", left_out, residual)
    covariance -= score[:, None] * score
    covariance *= size / np.trace(products[:, :, -1, -1])
    covariance += np.einsum("lag,mag->lmg", others[:, :-1], others[:, :-1])
    return covariance


def _changes(sample: TableSample, coordinates: _Coordinates, *, two_step: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return how far each replicate is from the whole sample's 2SLS, and whether that is sound."""
    instruments, variables, contrasts, exogenous, within = coordinates
    size = instruments.shape[1]
    gram = np.pad(sample.gram(within), (0, 0 if within else 1))
    if not within:
        gram[-1, -1] = sample.totals.weight
    whole = (instruments.T @ gram @ variables)[..., None]
    fitted = coordinates.fitted
    products = _score_products(sample, coordinates) if two_step and size > len(contrasts) else None

    def of_piece(by_cluster: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        left_out = np.ascontiguousarray(by_cluster.transpose(1, 2, 0))
        step, is_sound = _first_step(whole - left_out, exogenous)
        if products is not None:
            left_out = left_out[:, fitted]
            others = whole[:, fitted] - left_out
            step, is_second_sound = _second_step(_second_weight(products, left_out, others, step), others)
            is_sound &= is_second_sound
        return dot(step.T, contrasts), is_sound

    def of_block(block: Clusters) -> tuple[np.ndarray, np.ndarray]:
        by_cluster = coordinates.products(block, sample.totals.mean)
        pieces = slices(len(by_cluster), max(_PIECE // whole.size, 256))
        return concatenate([of_piece(by_cluster[piece]) for piece in pieces])

    return sample.each(of_block)


def can_downdate(sample: TableSample, spec: ResampleSpec) -> bool:
    """Tell whether this route serves the estimator, and is the quickest."""
    estimator_row = spec.choice.estimator_row
    columns = sample.layout.columns
    if columns > _WIDEST or sample.crossed is not None:
        return False
    if estimator_row.two_step:
        return sample.size > 2 * columns
    return estimator_row.is_2sls and sample.size >= tuning.DOWNDATED_CLUSTERS


def downdated_replicates(sample: TableSample, spec: ResampleSpec, arrays: ResampleArrays) -> Replicate:
    """Return the replicate without each cluster. Those that are not `converged` have to be fitted again."""
    fitted = two_stage(sample, spec.procedures)
    two_step = spec.choice.estimator_row.two_step and not spec.choice.variance.classical
    coef = np.empty((sample.size, len(spec.procedures), len(arrays.contrasts)))
    converged = np.ones(sample.size, bool)
    for at, procedure in enumerate(spec.procedures):
        coordinates = _coordinates(sample, procedure, take(fitted, at), arrays.contrasts)
        changes, is_sound = _changes(sample, coordinates, two_step=two_step)
        coef[:, at] = arrays.contrasts @ fitted.coef[at] + changes
        converged &= is_sound
    return Replicate(coef, None, np.zeros(coef.shape[:2], np.int32), converged)

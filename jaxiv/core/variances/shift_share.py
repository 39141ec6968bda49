"""Errors for a shift-share instrument, whose shocks to sectors are random (Adao, Kolesar and Morales 2019).

With A the rows' shares in the sectors and z the instrument net of the controls, the shocks h are the coefficients of a
weighted regression of z on A. The sum of w z u over the rows then has the variance

    R(u) = sum over clusters of sectors of (sum over their sectors n of h_n sum_i w_i A_in u_i)^2.

So the scores are those of the sectors and not of the rows, and products with the instrument alone have a variance.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve

from jaxiv.core.clusters.dependence import FEW_SPANS, Dependence
from jaxiv.core.numerics.algebra import cross
from jaxiv.core.numerics.namespace import Array, Float, segment_sum

_COLLINEAR = 1e-7  # of a sector's shares, if the earlier sectors leave no more; R's `qr` has the same
_LEAST_EXPLAINED = 0.9  # of the instrument's variance, which leaves room for shocks that leave the region out
_FEWEST_AT_ONCE = 4096  # rows that are written out


def _triangle(shares: sparse.csr_array) -> Float[np.ndarray, "_ sectors"]:
    """Return R of the shares' QR decomposition. Their cross-products would lose half the digits."""
    rows, sectors = shares.shape
    step = max(2 * sectors, _FEWEST_AT_ONCE)
    triangle = np.empty((0, sectors))
    for start in range(0, rows, step):
        triangle = np.asarray(np.linalg.qr(np.vstack([triangle, shares[start : start + step].toarray()]), "r"))
    return triangle


def independent_sectors(shares: sparse.csr_array) -> np.ndarray:
    """Mark the sectors whose shares are no combination of the earlier sectors'."""
    triangle = _triangle(shares)
    least = _COLLINEAR * np.linalg.norm(triangle, axis=0)
    if len(triangle) == len(least) and (abs(triangle.diagonal()) > least).all():
        return np.ones(len(least), bool)
    kept = np.zeros(len(least), bool)
    basis = np.empty((len(triangle), len(triangle)))
    for sector, column in enumerate(triangle.T):
        earlier = basis[: kept.sum()]
        for _ in range(2):  # once leaves the rounding of what it took out
            column = column - (earlier @ column) @ earlier
        length = np.linalg.norm(column)
        if length > least[sector]:
            basis[len(earlier)] = column / length
            kept[sector] = True
    return kept


class AcrossSectors(Dependence):
    """Rows are correlated through the sectors that they share. `clusters` has a code for each sector."""

    name = "shift-share"
    instrument_alone = True

    def __init__(
        self, shares: sparse.csr_array, weights: np.ndarray, clusters: np.ndarray, unit: str, notes: tuple[str, ...]
    ) -> None:
        self.shares = shares
        self.clusters = clusters
        self.count = int(clusters.max()) + 1
        self.unit = unit
        self.notes = notes
        self._weights = weights
        self._weighted_triangle = _triangle(sparse.csr_array(shares * np.sqrt(weights)[:, None]))

    def _shocks(self, weighted: Float[np.ndarray, "rows a"]) -> Float[np.ndarray, "sectors a"]:
        """Regress on the shares, by the seminormal equations and one correction (Bjorck 1987)."""
        shocks = np.zeros((len(self.clusters), weighted.shape[1]))
        for _ in range(2):
            left = weighted - self._weights[:, None] * (self.shares @ shocks)
            shocks += cho_solve((self._weighted_triangle, False), self.shares.T @ left, check_finite=False)
        return shocks

    def scores(self, sample: Any, left: Array, right: Array, *, within: bool) -> Float[Array, "clusters a b"]:
        constant = np.eye(sample.layout.columns + 1)[:, -1:]
        sides = [np.pad(side, [(0, len(constant) - len(side)), (0, 0)]) for side in (left, right)]
        weighted = sample.products(np.hstack(sides), constant, within=within)[:, :, 0]
        instruments, residuals = np.split(weighted, [left.shape[1]], axis=1)
        by_sector = self._shocks(instruments)[:, :, None] * (self.shares.T @ residuals)[:, None, :]
        by_cluster = segment_sum(by_sector.reshape(len(by_sector), -1), self.clusters, self.count)
        return by_cluster.reshape(self.count, *by_sector.shape[1:])

    def meat(self, scores: Float[Array, "clusters a"]) -> Float[Array, "a a"]:
        return cross(scores, scores)

    def notes_on(self, instruments: Sequence[np.ndarray]) -> tuple[str, ...]:
        """Note an instrument that is not the shares times any shocks, plus a constant."""
        if len(instruments) != 1 or self.shares.shape[0] < self.shares.shape[1] + 2:
            return ()
        centred = instruments[0] - instruments[0].mean(dtype=np.float64)
        further = sparse.csr_array(np.column_stack([np.ones(len(centred)), centred]))
        unexplained = _triangle(sparse.hstack([self.shares, further], format="csr"))[-1, -1] ** 2
        total = centred @ centred
        if unexplained <= (1 - _LEAST_EXPLAINED) * total:
            return ()
        return (
            f"The shares explain only {1 - unexplained / total:.0%} of the instrument's variance. Shift-share errors "
            "take it to be the shares times some shocks, and are wrong otherwise. Check that these are its shares, "
            "and in a panel name the period in `sector`.",
        )

    def doubts(self) -> list[str]:
        """Count the shocks by the inverse Herfindahl index of their shares (Borusyak, Hull and Jaravel 2022)."""
        sizes = np.bincount(self.clusters, abs(self.shares).T @ self._weights)
        effective = sizes.sum() ** 2 / (sizes @ sizes)
        return [] if effective >= FEW_SPANS else [f"the shares amount to only {math.floor(effective)} {self.unit}s"]

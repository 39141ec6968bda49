"""A model with one treatment and one instrument as three columns net of the covariates (Frisch, Waugh and Lovell).

This runs on the host. Each column is a combination of the sample's.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxiv.core.estimators.instruments import Instruments


@dataclass(frozen=True, eq=False)
class Partialled(Instruments):
    """One procedure's outcome `y`, treatment `d` and instrument `z`, net of the covariates in `span`."""

    instrument: int  # its column
    span: np.ndarray  # (columns, rank): orthonormal combinations that span the covariates, the controls first
    coordinates: np.ndarray  # takes a combination of the sample's columns to one of the user's
    cluster_weight: np.ndarray
    cluster_mean: np.ndarray  # (clusters, columns)

    @property
    def included(self) -> np.ndarray:
        return self.span

    @cached_property
    def y(self) -> np.ndarray:
        return self.partial(self.endogenous[:, 0])

    @cached_property
    def d(self) -> np.ndarray:
        return self.partial(self.endogenous[:, 1])

    @cached_property
    def z(self) -> np.ndarray:
        return self.partial(np.eye(self.sample.layout.columns)[self.instrument])

    def product(self, left: np.ndarray, right: np.ndarray) -> float:
        """Return the weighted sum over rows of two combinations' product, centred as the procedure centres them."""
        return left @ (self.gram @ right)

    def cluster_products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return each cluster's part of `product`, for each column of `left`: (clusters, columns of left)."""
        return self.sample.products(left, right[:, None], within=self.procedure.within)[:, :, 0]

    def cluster_means(self, combinations: np.ndarray) -> np.ndarray:
        """Return each cluster's mean of the combinations, less the overall mean. It is zero within clusters."""
        means = (self.cluster_mean - self.sample.totals.mean) @ combinations
        return np.zeros_like(means) if self.procedure.within else means

    def rounding_ss(self, combination: np.ndarray) -> float:
        """Return the sum of squares of a combination's rounding error."""
        return float(self.sample.rounding_ss @ combination**2)

    def keeping(self, covariates: np.ndarray) -> "Partialled":
        """Return the same procedure with only these of the user's columns as covariates."""
        columns = np.linalg.inv(self.coordinates)[:, covariates]
        loadings = self.span.T @ (self.gram @ columns)
        return replace(self, span=self.span @ np.linalg.qr(loadings).Q)

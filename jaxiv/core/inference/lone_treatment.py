"""One pass over a table's clusters for the first stage, the rank test and the leverage of a lone treatment.

Net of the covariates the treatment is v + Q p, where Q holds the orthonormal instruments and v is the first stage's
residual. The first-stage F needs the covariance of Q'v, and the rank test that of Q'(v + Q p). Cluster g's leverage
on the 2SLS estimate is h_g = p'Q_g'Q_g p / p'p. So all three follow from the joint covariance of Q'v and Q'Q p.
A fit's summary also tests endogeneity, whose scores are then further columns of that pass.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxiv.core.clusters.moments import cluster_offsets
from jaxiv.core.inference.regressions import Regressions
from jaxiv.core.numerics.namespace import Array, Float

MOST_INSTRUMENTS = 8  # with more, a covariance of twice the size costs more than the pass that it saves


@dataclass(frozen=True, eq=False)
class LoneTreatment(Regressions):
    """The regressions of a model with one treatment, on the host."""

    tests_endogeneity: bool = False

    @cached_property
    def _slopes(self) -> Float[Array, " instruments"]:
        return self.coefficients(self.endogenous[:, 1])

    @cached_property
    def _covariances(self) -> list[Array]:
        parts = np.column_stack([self.residuals(self.endogenous[:, 1]), self.excluded @ self._slopes])
        sides = [(parts, self.excluded)]
        if self.tests_endogeneity:
            instruments, residual = self.exogenous
            sides.append((instruments, residual[:, None]))
        within = self.procedure.within
        if self.sample.classical:
            return [self.sample.covariance(*pair, within=within) for pair in sides]
        return [covariance for covariance, _ in self.sample.sandwiches(sides, within=(within,) * len(sides))]

    @property
    def _joint_covariance(self) -> Float[Array, "2 instruments 2 instruments"]:
        return self._covariances[0].reshape(2 * (2, len(self._slopes)))

    def exogenous_covariance(self) -> Float[Array, "moments moments"]:
        if not self.tests_endogeneity:
            return super().exogenous_covariance()
        return self._covariances[1].reshape(len(self._slopes) + 1, -1)

    @cached_property
    def conditional_covariance(self) -> Float[Array, "1 instruments 1 instruments"]:
        return self._joint_covariance[:1, :, :1]

    @cached_property
    def treatment_covariance(self) -> Float[Array, "instruments instruments"]:
        return self._joint_covariance.sum(axis=(0, 2))

    @cached_property
    def leverage_bound(self) -> float:
        """A bound on the largest leverage of independent clusters under a robust variance: sqrt(sum of h_g^2)."""
        slopes = self._slopes
        return math.sqrt(slopes @ self._joint_covariance[1, :, 1] @ slopes) / float(slopes @ slopes)

    def share_bound(self, rho: float, weight: np.ndarray, mean: np.ndarray) -> float:
        """Bound the largest share in `reliability.shares` of pooled 2SLS, given each cluster's weight and mean.

        With t_g the cluster's sum of Q p / |p|, its share is (h_g + rho t_g^2) / (1 + rho sum of t_g^2).
        """
        direction = self.excluded @ self._slopes / np.linalg.norm(self._slopes)
        sums = cluster_offsets(mean, direction[:, None], self.sample.totals.mean)[0] * weight
        squares = sums**2
        return float((self.leverage_bound + rho * squares.max()) / (1 + rho * squares.sum()))

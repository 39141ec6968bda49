"""The outcome, the treatment and the instrument net of the covariates, as combinations of a sample's columns."""

from dataclasses import dataclass, replace

import numpy as np

from jaxiv.errors import JaxivError
from jaxiv.execution.samples import TableSample
from jaxiv.pipeline.estimation import Estimation
from jaxiv.pipeline.sample_plans import partition_rows, plans_absorbing


@dataclass(frozen=True, eq=False)
class Partialled:
    """A procedure with one treatment and one instrument, reduced to three columns (Frisch, Waugh and Lovell)."""

    sample: TableSample
    within: bool
    instrument: int  # its column
    span: np.ndarray  # (columns, rank): orthonormal combinations that span the covariates, the controls first

    def net(self, combination: np.ndarray) -> np.ndarray:
        return combination - self.span @ self.product(self.span, combination)

    def product(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The weighted sum over rows of the product of two combinations, centred as the procedure centres them."""
        return left.T @ (self.sample.gram(self.within) @ right)

    def cluster_products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Each cluster's part of `product`, for a (columns, a) matrix `left`: (clusters, a)."""
        return self.sample.products(left, right[:, None], within=self.within)[:, :, 0]

    def cluster_means(self, combinations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each cluster's weight, and its centred mean of the (columns, a) combinations."""
        weight, mean = self.sample.cluster_means()[:2]
        return weight, (mean - self.sample.totals.mean) @ combinations * (not self.within)

    def noise(self, combination: np.ndarray) -> float:
        """The sum of squares of a combination's rounding error."""
        return float(self.sample.rounding_ss @ combination**2)

    def _column(self, index: int) -> np.ndarray:
        return self.net(np.eye(1, self.sample.layout.columns, index)[0])

    @property
    def y(self) -> np.ndarray:
        return self._column(0)

    @property
    def d(self) -> np.ndarray:
        return self._column(1)

    @property
    def z(self) -> np.ndarray:
        return self._column(self.instrument)

    def keeping(self, covariates: np.ndarray) -> "Partialled":
        """The same procedure with only these of the user's columns as covariates."""
        columns = np.linalg.inv(self.sample.coordinates)[:, covariates]
        return replace(self, span=self.span @ np.linalg.qr(self.product(self.span, columns))[0])


def used_columns(estimation: Estimation, role: slice) -> np.ndarray:
    """The columns of a role that were neither left out nor dropped as collinear."""
    return role.start + np.flatnonzero(np.asarray(estimation.fitted.factor.kept)[role])


def within_products(sample: TableSample, first: int, second: int) -> np.ndarray:
    """Each cluster's cross-product of two columns, about its own means."""
    unit = np.eye(sample.layout.columns)
    return sample.products(unit[:, [first]], unit[:, [second]], within=True).ravel()


def sole_instrument(pooled: Estimation, method: str) -> int:
    """The instrument's column, if the model is of the paper's kind: one treatment and instrument, clustered one way."""
    pooled.context.require_independent(method)
    pooled.context.require_columns(method)
    layout = pooled.sample.layout
    instruments = used_columns(pooled, layout.z)
    if layout.treatments > 1 or len(instruments) > 1:
        raise JaxivError(
            f"{method} follows the paper, which has one treatment and one instrument; {pooled.context.formula!r} has "
            f"{layout.treatments} and {len(instruments)}. Compare the standard errors, and use heterogeneity() and "
            "recommendation()."
        )
    return int(instruments[0])


def unabsorbed_sample(pooled: Estimation, within: Estimation, purpose: str) -> TableSample:
    """Return a sample whose treatment and instruments are the user's values, with no fixed effect taken out of them."""
    for estimation in (pooled, within):
        if not estimation.absorbed:
            return estimation.sample
    model = pooled.context.rows.model(purpose)
    (plan,) = plans_absorbing(model, (), (), partition_rows(model), backend=pooled.context.backend)
    return plan.build_sample(None)


def partial_pair(pooled: Estimation, within: Estimation, method: str) -> tuple[Partialled, Partialled]:
    """Canonical 2SLS and 2SFE, for a method that needs both."""
    for estimation in (pooled, within):
        if estimation.failure is not None:
            raise JaxivError(f"{method} needs both estimators. {estimation.failure}")
    instrument = sole_instrument(pooled, method)

    def partialled(estimation: Estimation) -> Partialled:
        factor = estimation.fitted.factor
        used = used_columns(estimation, estimation.sample.layout.x)
        span = np.asarray(factor.directions)[:, used] / np.sqrt(np.asarray(factor.pivots)[used])
        return Partialled(estimation.sample, bool(estimation.procedure.within), instrument, span)

    return partialled(pooled), partialled(within)

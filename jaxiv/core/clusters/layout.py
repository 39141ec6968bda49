"""The order of a model's columns: the outcome, the treatments, the instruments and the covariates."""

from typing import NamedTuple

import numpy as np


class Layout(NamedTuple):
    """How many columns of V = (Y, D, Z, X) each role has. Y is column 0."""

    treatments: int
    instruments: int
    covariates: int
    controls: int = 0  # leading covariates that stand for fixed effects, which unadjusted procedures keep too

    @property
    def columns(self) -> int:
        return 1 + self.treatments + self.instruments + self.covariates

    @property
    def d(self) -> slice:
        """The treatments."""
        return slice(1, 1 + self.treatments)

    @property
    def z(self) -> slice:
        """The excluded instruments."""
        return slice(self.d.stop, self.d.stop + self.instruments)

    @property
    def x(self) -> slice:
        """The covariates, with the controls first."""
        return slice(self.z.stop, self.columns)

    @property
    def regressors(self) -> np.ndarray:
        """The columns that have a slope, in the order of the coefficients: treatments, then covariates."""
        return np.array([*self.columns_of(self.d), *self.columns_of(self.x)], np.int32)

    @property
    def named(self) -> slice:
        """The covariates that do not stand for effects."""
        return slice(self.x.start + self.controls, self.columns)

    def columns_of(self, role: slice) -> range:
        """Return the indices of a role's columns."""
        return range(role.start, role.stop)

    def mask(self, role: slice) -> np.ndarray:
        """Mark a role's columns among all the columns."""
        chosen = np.zeros(self.columns, bool)
        chosen[role] = True
        return chosen

"""The paper's procedures: with or without cluster effects, with or without covariates, by instruments or by OLS."""

from typing import NamedTuple

import numpy as np

from jaxiv.core.clusters.layout import Layout


class Procedure(NamedTuple):
    """One of the regressions that a comparison sets side by side."""

    within: bool  # with cluster fixed effects
    adjusted: bool  # with the covariates
    ols: bool  # the treatments are their own instruments
    about_zero: bool = False  # with no constant at all. It is solved as `within`, with every cluster's mean taken as 0

    def covariates(self, layout: Layout) -> np.ndarray:
        """Mark the covariates that it uses. Without adjustment they are just those that stand for effects."""
        controls = slice(layout.x.start, layout.named.start)
        return layout.mask(layout.x if self.adjusted else controls)

    def instruments(self, layout: Layout) -> slice:
        """Return the columns that serve as its excluded instruments."""
        return layout.d if self.ols else layout.z


Procedures = tuple[Procedure, ...]

PROCEDURES = {
    "2sls": Procedure(within=False, adjusted=False, ols=False),  # Definition 2
    "2sfe": Procedure(within=True, adjusted=False, ols=False),  # Definition 3
    "2sls-x": Procedure(within=False, adjusted=True, ols=False),  # Theorem S1
    "2sfe-x": Procedure(within=True, adjusted=True, ols=False),  # Theorem S2
    "ols": Procedure(within=False, adjusted=False, ols=True),
    "fe": Procedure(within=True, adjusted=False, ols=True),
    "ols-x": Procedure(within=False, adjusted=True, ols=True),
    "fe-x": Procedure(within=True, adjusted=True, ols=True),
}


def procedure_names(*, covariates: bool, ols: bool) -> tuple[str, ...]:
    """Return the procedures of a comparison, in the order in which they are shown."""
    return tuple(
        name
        for name, procedure in PROCEDURES.items()
        if (covariates or not procedure.adjusted) and (ols or not procedure.ols)
    )


def procedures_named(names: tuple[str, ...]) -> Procedures:
    return tuple(PROCEDURES[name] for name in names)

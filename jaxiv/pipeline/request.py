"""A call to `fit` or `compare`, and which procedures it asks for."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from jaxiv.core.choices import Choice
from jaxiv.core.estimators.two_stage import PROCEDURES, Procedure, procedure_names
from jaxiv.data.model.arrays import Terms
from jaxiv.data.model.spec import ModelSpec, make_spec
from jaxiv.data.table import Table
from jaxiv.errors import JaxivError


@dataclass(frozen=True)
class Request:
    formula: str
    cluster: str | Sequence[str] | None
    weights: str | None
    choice: Choice
    backend: str
    drop_singletons: bool
    comparing: bool
    ols: bool = False  # add the OLS counterparts to a comparison
    panel: Sequence[str] | None = None
    files: tuple[Path, ...] = ()

    def __post_init__(self) -> None:
        if (
            self.choice.estimator_row.refits_effects
            and isinstance(self.cluster, list | tuple)
            and len(self.cluster) == 2
        ):
            raise JaxivError(
                f"{self.choice.estimator_row.label} predicts each cluster from the others, "
                "and under two-way clustering those share its errors through the other variable. "
                "Cluster one way, or use LIML."
            )

    def spec(self, table: Table) -> ModelSpec:
        return make_spec(
            self.formula, table.names, cluster=self.cluster, weights=self.weights, panel=self.panel, slopes=True
        )

    def procedures(self, terms: Terms, *, cluster_effects: bool, any_effects: bool) -> tuple[str, ...]:
        """`cluster_effects` says that the formula's effects span the clusters."""
        if self.comparing:
            if not terms.treatments:
                raise JaxivError(
                    f"compare needs a treatment and an instrument, as in 'y ~ x | d ~ z'; got {self.formula!r}. "
                    "Use fit for OLS, or add the OLS counterparts to a comparison with ols=True (--ols)."
                )
            return procedure_names(covariates=bool(terms.covariates), ols=self.ols)
        if any_effects and not terms.treatments and not terms.covariates:
            raise JaxivError(f"{self.formula!r} has fixed effects and nothing else to estimate. Add a regressor.")
        if not terms.treatments and self.choice.estimator_row.module is not None:
            raise JaxivError(
                f"{self.choice.estimator_row.label} needs instruments, as in 'y ~ x | d ~ z'; got {self.formula!r}."
            )
        wanted = Procedure(within=cluster_effects, adjusted=bool(terms.covariates), ols=not terms.treatments)
        return tuple(name for name, procedure in PROCEDURES.items() if procedure == wanted)

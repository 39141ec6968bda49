"""What the procedures of one call have in common, and what each of them found. Every further method starts here."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from jaxiv.core.choices import Choice
from jaxiv.core.estimators.scores import sandwich
from jaxiv.core.estimators.two_stage import PROCEDURES, Fitted, Procedure
from jaxiv.core.inference.heterogeneity import EstimateWithScores
from jaxiv.core.numerics.namespace import stack
from jaxiv.data.model.arrays import Grouping, ModelData, ModelRecipe, Terms
from jaxiv.errors import JaxivError
from jaxiv.execution.samples import TableSample

INTERCEPT = "Intercept"


@dataclass(frozen=True, eq=False)
class Clustering:
    """The clusters of a sample: with two-way clustering the cells in which the variables cross, with none the rows."""

    names: tuple[str, ...]
    labels: pd.Index
    sizes: np.ndarray  # rows in each
    ways: tuple[np.ndarray, ...] = ()  # two-way: each cell's code under each variable

    @cached_property
    def count(self) -> int:
        """G: with two-way clustering, the smaller count."""
        return min(int(codes.max()) + 1 for codes in self.ways) if self.ways else len(self.sizes)

    @property
    def unit(self) -> str:
        """What messages call one of them."""
        return "cluster" if self.names else "row"


@dataclass(frozen=True, eq=False)
class HeldRows:
    """A model's rows as they were when it was fitted."""

    groupings: ModelData  # with one outcome; only `model` may be asked for its columns

    def model(self) -> ModelData:
        self.groupings.checksums.verify()
        return self.groupings


def one_outcome(model: ModelData, outcome: str) -> ModelData:
    outcomes = model.terms.outcomes
    own = model.columns[outcomes.index(outcome)]
    return replace(
        model,
        terms=replace(model.terms, outcomes=(outcome,)),
        columns=(own, *model.columns[len(outcomes) :]),
        checksums=model.checksums.without(column for column in model.columns[: len(outcomes)] if column is not own),
    )


def hold_rows(model: ModelData) -> list[HeldRows]:
    """For each of a model's outcomes."""
    return [HeldRows(one_outcome(model, name)) for name in model.terms.outcomes]


@dataclass(frozen=True, eq=False)
class ModelContext:
    """One outcome's model and rows."""

    formula: str
    terms: Terms  # with one outcome
    clustering: Clustering
    weights: str | None
    effects: tuple[str, ...]  # as the formula names them
    effect_parameters: int  # what they add to K in CR1: levels - 1 for each that is not nested in the clusters
    choice: Choice
    backend: str
    notes: tuple[str, ...]
    comparing: bool = False
    files: tuple[Path, ...] = ()  # that the data came from, which no output may replace
    # Reads the user's table again, which may have changed since. None when the data were streamed.
    reload: Callable[[], ModelData] | None = None
    # Reads further columns of that table, on the rows at some positions.
    characteristics: Callable[..., dict[str, np.ndarray]] | None = None
    # Held when effects were absorbed, since the sample then says nothing of them.
    rows: HeldRows | None = None
    recipe: ModelRecipe | None = None  # makes the model's columns of other rows
    labels: Mapping[str, str] = field(default_factory=dict)  # a file's variable labels, by column

    @cached_property
    def nobs(self) -> int:
        return int(self.clustering.sizes.sum())

    def require_rows_for(self, vcov: str, slopes: int) -> None:
        """For the small-sample factor of a regression with this many slopes."""
        parameters = slopes + 1 + self.effect_parameters
        if self.nobs <= parameters:
            raise JaxivError(f"{vcov} needs more rows than the {parameters:,} parameters; there are {self.nobs:,}.")

    def require_one_way(self, method: str) -> None:
        if self.clustering.ways:
            first, second = self.clustering.names
            raise JaxivError(f"{method} does not apply to two-way clustering. Cluster by {first!r} or by {second!r}.")


@dataclass(frozen=True, eq=False)
class Estimation:
    """One procedure's answer. If it is not identified, `failure` says why and the numbers are NaN."""

    name: str  # "2sfe-x"
    context: ModelContext
    procedure: Procedure  # as the solver applies it to `sample`
    absorbed: tuple[Grouping, ...]  # effects that were taken out of the columns before `sample` was made
    sample: TableSample
    fitted: Fitted  # in the sample's coordinates
    terms: tuple[str, ...]  # the intercept if there is one, the treatments, and the covariates that were kept
    transform: np.ndarray  # coef = transform @ fitted.coef
    coef: np.ndarray
    covariance: np.ndarray  # of the chosen kind
    df: np.ndarray  # of each term's reference t; infinite for the normal
    factor: float  # the small-sample factor in `covariance`
    rounding: np.ndarray  # each term's variance if the residuals were nothing but rounding error
    missing_se: np.ndarray
    kept_scores: np.ndarray | None  # the treatments', unless there would be one for each row
    notes: tuple[str, ...]  # about this procedure alone
    failure: str | None

    @property
    def treatments(self) -> slice:
        """Where the treatments are in `terms`."""
        start = int(self.terms[:1] == (INTERCEPT,))
        return slice(start, start + len(self.context.terms.treatments))

    @property
    def effects(self) -> tuple[str, ...]:
        """The names of its fixed effects, with the clusters' where a comparison added them."""
        cluster = self.context.clustering.names[:1]
        effects = self.context.effects
        added = self.context.comparing and PROCEDURES[self.name].within and cluster[0] not in effects
        return (*cluster, *effects) if added else effects

    @property
    def slopes(self) -> int:
        return len(self.terms) - self.treatments.start

    @property
    def std_error(self) -> np.ndarray:
        return np.sqrt(np.diagonal(self.covariance))

    @property
    def kappa(self) -> float:
        return np.nan if self.failure else 0.0 if self.procedure.ols else float(self.fitted.kappa)

    def scores_of(self, terms: slice | list[int]) -> np.ndarray:
        """Each cluster's score for these terms. The plain sandwich is the sum of their products."""
        contrasts = self.transform[terms]
        choice = self.context.choice
        return sandwich(self.sample, (self.procedure,), choice, stack([self.fitted]), contrasts, len(contrasts))[1][0]

    @property
    def scores(self) -> np.ndarray:
        """Of the treatments."""
        return self.scores_of(self.treatments) if self.kept_scores is None else self.kept_scores

    @property
    def estimate_with_scores(self) -> EstimateWithScores:
        own = self.treatments
        return EstimateWithScores(
            self.coef[own], self.scores, self.rounding[own], self.missing_se[own], self.fitted.status
        )

    def require_identified(self) -> None:
        if self.failure is not None:
            raise JaxivError(self.failure)

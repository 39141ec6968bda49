"""The records that pass through the pipeline: a request, one outcome's context, and what each procedure found.

Every further method starts from an `Estimation`.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxiv.core.choices import Choice, VarianceColumn
from jaxiv.core.clusters.dependence import INDEPENDENT, Dependence
from jaxiv.core.estimators.procedures import PROCEDURES, Procedure, Procedures, procedure_names
from jaxiv.core.estimators.scores import sandwich
from jaxiv.core.estimators.two_stage import Fitted
from jaxiv.core.numerics.namespace import stack, tree_map
from jaxiv.data.model.arrays import Grouping, ModelRecipe, Terms
from jaxiv.errors import JaxivError
from jaxiv.execution.samples import TableSample
from jaxiv.limits import MAX_COLUMNS
from jaxiv.pipeline.rows import RowSource

INTERCEPT = "Intercept"


class Request(NamedTuple):
    """A call to `fit` or `compare`."""

    formula: str
    cluster: str | Sequence[str] | None
    weights: str | None
    choice: Choice
    backend: str
    drop_singletons: bool
    comparing: bool
    ols: bool = False  # add the OLS counterparts to a comparison
    panel: Sequence[str] | None = None
    subset: str | None = None
    files: tuple[Path, ...] = ()

    @property
    def variance_columns(self) -> Sequence[VarianceColumn]:
        return self.choice.variance.columns(self.choice.options, self.panel)

    def procedures(self, terms: Terms, *, cluster_effects: bool, any_effects: bool) -> tuple[str, ...]:
        """Name the procedures that are asked for. `cluster_effects` says that the effects span the clusters."""
        if self.comparing:
            if not terms.treatments:
                raise JaxivError(
                    f"compare needs a treatment and an instrument, as in 'y ~ x | d ~ z'; got {self.formula!r}. "
                    "Use fit for OLS, or add the OLS counterparts to a comparison with ols=True (--ols)."
                )
            return procedure_names(covariates=bool(terms.covariates), ols=self.ols)
        if any_effects and not terms.treatments and not terms.covariates:
            raise JaxivError(f"{self.formula!r} has fixed effects and nothing else to estimate. Add a regressor.")
        estimator_row = self.choice.estimator_row
        if not terms.treatments and not estimator_row.is_2sls:
            raise JaxivError(f"{estimator_row.label} needs instruments, as in 'y ~ x | d ~ z'; got {self.formula!r}.")
        if estimator_row.in_rows and (self.weights is not None or len(terms.treatments) > 1):
            raise JaxivError(f'{estimator_row.label} takes one treatment and no weights. Use estimator="ujive".')
        is_simple = estimator_row.is_2sls and len(terms.treatments) == len(terms.instruments) == 1
        if self.choice.variance.instrument_alone and not is_simple:
            raise JaxivError(
                f"{self.choice.vcov} errors are for 2SLS with one treatment and one instrument, as in 'y ~ x | d ~ z'; "
                f"got {estimator_row.label} of {self.formula!r}. Such a fit has reduced_form() too."
            )
        wanted = Procedure(within=cluster_effects, adjusted=bool(terms.covariates), ols=not terms.treatments)
        return tuple(name for name, procedure in PROCEDURES.items() if procedure == wanted)


@dataclass(frozen=True, eq=False)
class Clustering:
    """The clusters of a sample, each of which has a score.

    Under two-way clustering they are the cells in which the variables cross. They are the rows if there is no cluster
    variable, or if the variance has a dependence of its own.
    """

    names: tuple[str, ...]  # of the cluster variables
    labels: pd.Index
    sizes: np.ndarray  # rows in each
    dependence: Dependence = INDEPENDENT

    @property
    def independent(self) -> bool:
        return self.dependence.independent

    @property
    def one_way(self) -> bool:
        """Whether they are the clusters of one variable, so that demeaning within them takes out its effects."""
        return self.independent and bool(self.names)

    @property
    def count(self) -> int:
        """G: with two-way clustering, the smaller count."""
        return len(self.sizes) if self.independent else self.dependence.count

    @cached_property
    def nobs(self) -> int:
        return int(self.sizes.sum()) if self.names else len(self.sizes)

    @property
    def unit(self) -> str:
        """What messages call one of the things that `count` counts."""
        return "row" if self.independent and not self.names else self.dependence.unit


class AbsorbedInstrument:
    """An instrument that is one factor, which was absorbed and not expanded.

    The samples' instruments are what the factor explains of the treatments and of the outcome. Those give the same
    estimates and variances as its dummies, but only for these rows and weights, and not the same tests.
    """

    def __init__(self, factor: Grouping, expand: Callable[[], "ByProcedure"] | None) -> None:
        self.factor = factor
        self.expand = expand  # fits the dummies; None if they are too many

    @cached_property
    def expansion(self) -> "ByProcedure | None":
        return None if self.expand is None else self.expand()

    def refusal(self, method: str) -> JaxivError:
        limit = f"the limit is {MAX_COLUMNS:,} columns" if self.expand is None else "this fit absorbed them"
        return JaxivError(
            f"{method} needs a column for each instrument, but {self.factor.name} has {self.factor.size:,} levels and "
            f"{limit}. Use first_stage() for their strength, or group the levels more coarsely."
        )


class FactorStage(NamedTuple):
    """What a first stage on an absorbed instrument needs, beside the sample."""

    instruments: int | None  # the levels that the covariates and effects leave; None if that is not known
    rank: int | None  # of the covariates, the effects and the factor together
    variance_share: float  # the trace of the coefficients' robust covariance, over the residuals' sum of squares
    obstacle: str | None = None  # why something is missing
    confined: bool = False  # each level lies within about one cluster


@dataclass(frozen=True, eq=False)
class ModelContext:
    """What the procedures of one outcome have in common."""

    formula: str
    terms: Terms  # with one outcome
    clustering: Clustering
    weights: str | None
    effects: tuple[str, ...]  # as the formula names them
    choice: Choice
    backend: str
    notes: tuple[str, ...]
    comparing: bool = False
    subset: str | None = None
    files: tuple[Path, ...] = ()  # that the data came from, which no output may replace
    rows: RowSource = field(default_factory=RowSource)
    recipe: ModelRecipe | None = None  # makes the model's columns of other rows
    labels: Mapping[str, str] = field(default_factory=dict)  # a file's variable labels, by column
    absorbed_instrument: AbsorbedInstrument | None = None

    @property
    def nobs(self) -> int:
        return self.clustering.nobs

    def has_effect(self, name: str) -> bool:
        """Tell whether the formula has this effect, with the sides of an interaction in any order."""
        return any(sorted(effect.split("^")) == sorted(name.split("^")) for effect in self.effects)

    def require_independent(self, method: str) -> None:
        """Refuse a method that takes the clusters to be independent. `method` starts the sentence of the error."""
        self.clustering.dependence.require_independent(method)

    def require_columns(self, method: str) -> None:
        """Refuse a method that takes the sample's instruments to be the formula's, if they were absorbed."""
        if self.absorbed_instrument is not None:
            raise self.absorbed_instrument.refusal(method)


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution:
    """One procedure's estimates, without their errors. If it is not identified, `failure` says why and they are NaN."""

    name: str  # "2sfe-x"
    context: ModelContext
    procedure: Procedure  # as the solver applies it to `sample`
    absorbed: tuple[Grouping, ...]  # effects that were taken out of the columns before `sample` was made
    crossing: tuple[Grouping, ...]  # those of them that move when an independent cluster is left out or reweighted
    sample: TableSample
    fitted: Fitted  # in the sample's coordinates
    terms: tuple[str, ...]  # the intercept if there is one, the treatments, and the covariates that were kept
    places: list[int]  # of the terms among the sample's `full_contrasts`
    transform: np.ndarray  # coef = transform @ fitted.coef
    coef: np.ndarray
    notes: tuple[str, ...]  # about this procedure alone
    failure: str | None
    lost: np.ndarray | None = None  # the clusters that the others cannot predict, if UJIVE failed for that
    stage: FactorStage | None = None  # if the instrument was absorbed

    @property
    def treatments(self) -> slice:
        """Where the treatments are in `terms`."""
        start = 1 if self.terms[:1] == (INTERCEPT,) else 0
        return slice(start, start + len(self.context.terms.treatments))

    @property
    def effects(self) -> tuple[str, ...]:
        """The names of its fixed effects, with the clusters' where a comparison added them."""
        context = self.context
        if context.comparing and PROCEDURES[self.name].within and not context.has_effect(context.clustering.names[0]):
            return context.clustering.names[0], *context.effects
        return context.effects

    @property
    def slopes(self) -> int:
        return len(self.terms) - self.treatments.start

    @property
    def kappa(self) -> float:
        if self.failure is not None:
            return np.nan
        return 0.0 if self.procedure.ols else float(self.fitted.kappa)

    def fitted_at(self, effects: np.ndarray) -> Fitted:
        """Return a 2SLS record at other coefficients of the treatments, to which the other coefficients adjust."""
        step = (effects - self.coef[self.treatments]) @ self.carry()
        return self.fitted.moved(step, self.sample.layout)._replace(kappa=np.float64(np.nan))

    def carry(self) -> np.ndarray:
        """Return how each of the solver's coefficients moves with those of the treatments."""
        count = self.sample.layout.treatments
        bread = np.asarray(self.fitted.bread)[:count]
        return np.linalg.solve(bread[:, :count], bread)

    def count_parameters(self, slopes: int) -> int:
        """Return K for a regression with this many slopes, and the fit's effects."""
        return slopes + 1 + int(self.sample.effect_parameters)

    def require_rows_for(self, vcov: str, slopes: int) -> None:
        """Refuse a small-sample factor for a regression with this many slopes, if the rows are too few."""
        parameters = self.count_parameters(slopes)
        rows = self.context.nobs
        if rows <= parameters:
            raise JaxivError(f"{vcov} needs more rows than the {parameters:,} parameters; there are {rows:,}.")

    def require_identified(self) -> None:
        if self.failure is not None:
            raise JaxivError(self.failure)


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimation(Solution):
    """One procedure's finished answer: its estimates, with the variance that was asked for."""

    covariance: np.ndarray
    df: np.ndarray  # of each term's reference t; infinite for the normal
    factor: float  # the small-sample factor in `covariance`
    rounding: np.ndarray  # each term's variance if the residuals were nothing but rounding error
    missing_se: np.ndarray
    kept_scores: np.ndarray | None  # the treatments', unless there are no clusters
    scoring: "Estimation | None" = None  # UJIVE from the rows: the just-identified model that has its scores
    every_score: np.ndarray | None = None  # (rows, terms), for an estimator whose scores no sample gives
    candidates: np.ndarray | None = None  # the two-way jackknife's three covariances, of which it takes the largest

    @property
    def std_error(self) -> np.ndarray:
        return np.sqrt(np.diagonal(self.covariance))

    def scores_of(self, terms: slice | list[int]) -> np.ndarray:
        """Return each cluster's score for these terms. The plain sandwich is their meat."""
        if self.every_score is not None:
            return self.every_score[:, terms]
        if self.scoring is not None:
            return self.scoring.scores_of(terms)
        contrasts = self.transform[terms]
        fitted = stack([self.fitted])
        _, (scores,) = sandwich(self.sample, (self.procedure,), self.context.choice, fitted, contrasts, len(contrasts))
        return scores

    @property
    def scores(self) -> np.ndarray:
        """Each cluster's score for the treatments."""
        return self.scores_of(self.treatments) if self.kept_scores is None else self.kept_scores

    def expanded(self, method: str) -> "Estimation":
        """Return the same fit with a column for each instrument. `method` starts the error, if they are too many."""
        instrument = self.context.absorbed_instrument
        if instrument is None:
            return self
        if instrument.expansion is None:
            raise instrument.refusal(method)
        return instrument.expansion[self.name]


ByProcedure = dict[str, Estimation]


class SharedSample(NamedTuple):
    """Procedures that are solved on one sample, in the form in which the core takes them."""

    members: list[Solution]
    sample: TableSample

    @property
    def procedures(self) -> Procedures:
        return tuple(member.procedure for member in self.members)

    @property
    def fitted(self) -> Fitted:
        if len(self.members) == 1:  # stacking would take a tenth of a small fit's time
            return tree_map(lambda leaf: np.asarray(leaf)[None], self.members[0].fitted)
        return stack([member.fitted for member in self.members])


def group_by_sample(solutions: Sequence[Solution]) -> list[SharedSample]:
    groups: dict[int, SharedSample] = {}
    for solution in solutions:
        groups.setdefault(id(solution.sample), SharedSample([], solution.sample)).members.append(solution)
    return list(groups.values())

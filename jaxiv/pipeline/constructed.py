"""Estimations whose instruments were worked out from the rows, and the way back to the formula's own."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxiv.core.choices import Choice
from jaxiv.data.model.arrays import Grouping, ModelData
from jaxiv.errors import JaxivError
from jaxiv.limits import MAX_COLUMNS
from jaxiv.pipeline.estimation import Estimation, ModelContext


def fields_of(record: Any, kind: type, **changes: Any) -> dict[str, Any]:
    """Those that it has from this base class, for a record of another class."""
    return {field.name: getattr(record, field.name) for field in fields(kind)} | changes


def prefers_dummies(choice: Choice) -> bool:
    """For clustered 2SLS the robust F of all the dummies is the standard, so more is spent on expanding a factor."""
    return choice.estimator_row.module is None and choice.variance.clustered


def with_instruments(model: ModelData, instruments: dict[str, np.ndarray]) -> ModelData:
    """These columns in the place of its `instrument_factor`."""
    start = len(model.terms.outcomes) + len(model.terms.treatments)
    columns = (*model.columns[:start], *instruments.values(), *model.columns[start:])
    terms = replace(model.terms, instruments=tuple(instruments))
    return replace(model, terms=terms, columns=columns, instrument_factor=None)


def with_dummies(model: ModelData) -> ModelData:
    factor = model.instrument_factor
    assert factor is not None
    levels = list(enumerate(factor.labels.tolist()))[1:]
    return with_instruments(model, {f"{factor.name}[T.{label}]": factor.codes == code for code, label in levels})


@dataclass(frozen=True, eq=False, kw_only=True)
class AbsorbedContext(ModelContext):
    """Of a model whose instrument is a factor that was absorbed, and not expanded.

    The samples' instruments are what the factor explains of the treatments and of the outcome. Those give the same
    estimates and variances as its dummies, but only for these rows and weights, and not the same tests.
    """

    factor: Grouping
    expand: Callable[[], dict[str, Estimation]] | None  # fits the dummies; None if they are too many

    @cached_property
    def expansion(self) -> dict[str, Estimation] | None:
        return None if self.expand is None else self.expand()

    def refusal(self, method: str) -> JaxivError:
        limit = f"the limit is {MAX_COLUMNS:,} columns" if self.expand is None else "this fit absorbed them"
        return JaxivError(
            f"{method} needs a column for each instrument, but {self.factor.name} has {self.factor.size:,} levels and "
            f"{limit}. Use first_stage() for their strength, or group the levels more coarsely."
        )

    def require_one_way(self, method: str) -> None:
        """The methods that ask this reweight clusters or read the instruments, so they need `expanded`."""
        super().require_one_way(method)
        raise self.refusal(method)


class FactorStage(NamedTuple):
    """What a first stage on an absorbed factor needs, beside the sample."""

    instruments: int | None  # the levels that the covariates and effects leave; None if that is not known
    rank: int | None  # of the covariates, the effects and the factor together
    variance_share: float  # the trace of the coefficients' robust covariance, over the residuals' sum of squares
    obstacle: str | None = None  # why something is missing
    confined: bool = False  # each level lies within about one cluster


@dataclass(frozen=True, eq=False, kw_only=True)
class Constructed(Estimation):
    stage: FactorStage | None = None  # if the context is an `AbsorbedContext`
    scoring: Estimation | None = None  # UJIVE: the just-identified model whose instruments are its predictions
    lost: np.ndarray | None = None  # UJIVE: the clusters that the others cannot predict, if it failed for that

    def scores_of(self, terms: slice | list[int]) -> np.ndarray:
        return super().scores_of(terms) if self.scoring is None else self.scoring.scores_of(terms)


def factor_stage(estimation: Estimation) -> FactorStage | None:
    return estimation.stage if isinstance(estimation, Constructed) else None


def require_columns(estimation: Estimation, method: str) -> None:
    """For a method that takes the sample's instruments to be the formula's."""
    if isinstance(estimation.context, AbsorbedContext):
        raise estimation.context.refusal(method)


def expanded(estimation: Estimation, method: str) -> Estimation:
    """The same fit with a column for each instrument. `method` starts the sentence of the error, if there is none."""
    context = estimation.context
    if not isinstance(context, AbsorbedContext):
        return estimation
    if context.expansion is None:
        raise context.refusal(method)
    return context.expansion[estimation.name]

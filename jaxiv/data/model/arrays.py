"""The checked arrays of a model, their names, and the recipe that makes the same columns of other rows."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from jaxiv.data.formula.expansion import Cells
from jaxiv.data.formula.variables import Variable
from jaxiv.data.model.coding import Block
from jaxiv.execution.checksums import Checksums

# What an expression learnt from the data, such as a mean or a spline's knots, by the place of its call in the code.
State = dict[tuple[int, int | None], Any]


class Clock(NamedTuple):
    """How a panel's time is counted. One period is `step` units."""

    unit: Literal["numbers", "months", "local time", "universal time"]
    step: int


class KnownGroups(NamedTuple):
    """The levels of an effect as they were fitted, to which other rows are matched."""

    cells: Cells  # as the table spelt them
    labels: pd.Index  # of the fitted `Grouping`


@dataclass(frozen=True)
class ModelRecipe:
    """What it takes to make a fit's columns of other rows."""

    blocks: Mapping[Block, tuple[str, ...]]  # of the treatments and then the covariates, with their columns' names
    levels: Mapping[Variable, pd.Index]  # of each factor
    states: Mapping[Variable, State]
    effects: tuple[KnownGroups, ...]
    slopes: tuple[tuple[KnownGroups, Variable], ...]
    spelling: Mapping[str, str]
    panel: tuple[str, ...] | None
    clock: Clock | None


@dataclass(frozen=True)
class Grouping:
    """Rows sorted into clusters, or into the levels of an effect."""

    name: str  # "state", or "state^year" for an interaction
    codes: np.ndarray  # int32 in 0..len(labels)-1, one per row; every code occurs
    labels: pd.Index  # in an order that depends on the labels alone, never on the order of rows

    @property
    def size(self) -> int:
        return len(self.labels)


@dataclass(frozen=True)
class VaryingSlope:
    """A slope on `values` in each group, as in `unit[t]`."""

    grouping: Grouping  # the very object that is among the effects, if these groups are an effect too
    name: str  # of the variable: "t"
    values: np.ndarray  # float64, one per row; like a model's columns, it may share memory with the user's table


@dataclass(frozen=True)
class Terms:
    """The names of a model's columns, after factors are expanded. The intercept is not among them."""

    outcomes: tuple[str, ...]
    treatments: tuple[str, ...]  # none for OLS
    instruments: tuple[str, ...]
    covariates: tuple[str, ...]
    # Terms that are computed from a rounded float32 column, and that column if it is a term too.
    from_float32: frozenset[str] = field(default=frozenset(), compare=False)

    @property
    def names(self) -> tuple[str, ...]:
        return self.outcomes + self.treatments + self.instruments + self.covariates


@dataclass(frozen=True)
class ModelData:
    """The complete rows of positive weight, in the table's order. Every value is finite."""

    terms: Terms
    # One per name in `terms.names`: 1-D, of any bool, integer or float dtype, and possibly strided.
    # Never write to them: those that `checksums` covers share memory with the user's table.
    columns: tuple[np.ndarray, ...]
    weights: np.ndarray | None
    clusters: tuple[Grouping, ...]  # one for each way of clustering; none for independent rows
    effects: tuple[Grouping, ...]
    positions: np.ndarray | None  # where these rows are in the table; None if all of its rows are used
    notes: tuple[str, ...]  # what was dropped or reinterpreted, and why
    index: pd.Index | None = None  # the labels of all the table's rows, if it has any
    slopes: tuple[VaryingSlope, ...] = ()
    instrument_factor: Grouping | None = None  # stands for the instruments, of which `terms` then has none
    recipe: ModelRecipe | None = None  # for `evaluate_new_rows`; `prepare` always gives one
    labels: Mapping[str, str] = field(default_factory=dict)  # a file's variable labels, by column
    variance_columns: tuple[Any, ...] = ()  # one for each `VarianceColumn` that the variance names
    checksums: Checksums = field(default_factory=Checksums)  # to be verified before the rows are read again

    @property
    def nobs(self) -> int:
        return len(self.clusters[0].codes if self.clusters else self.columns[0])

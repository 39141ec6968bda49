"""The one way back to a model's rows, for the few things that a sample does not hold; and parts of a model's rows.

A `RowSource` holds the rows, reads them again, or refuses. Whatever may have changed since the fit is held to its
checksum, so a method gets the very rows that were fitted or an error.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from jaxiv import kernels
from jaxiv.data.model.arrays import Grouping, ModelData, Terms
from jaxiv.data.sources.opening import is_evaluated, reopen
from jaxiv.data.table import Table
from jaxiv.errors import JaxivError
from jaxiv.execution.checksums import Checksums, table_changed

ReadTerms = Callable[..., dict[str, Any]]  # of a table, some terms, and the positions of the rows


def _groupings_of(model: ModelData) -> list[Grouping]:
    groupings = [*model.clusters, *model.effects, *(slope.grouping for slope in model.slopes), model.instrument_factor]
    return [grouping for grouping in groupings if grouping is not None]


def _arrays_of(model: ModelData) -> list[np.ndarray]:
    arrays = [*model.columns, model.weights, model.positions]
    arrays += [column.codes if isinstance(column, pd.Categorical) else column for column in model.variance_columns]
    arrays += [slope.values for slope in model.slopes]
    arrays += [grouping.codes for grouping in _groupings_of(model)]
    return [array for array in arrays if array is not None]


class Fingerprint(Protocol):
    """What a fit keeps of its rows in order to know them again."""

    def matches(self, model: ModelData, table: Table) -> bool:
        """Tell whether this model, which was just read from the table, is the one that was fitted."""
        ...


class ModelChecksum(NamedTuple):
    """The fingerprint of rows that were read whole, which holds them to their order too."""

    terms: Terms
    sums: list[int]
    labels: list[pd.Index]  # of each grouping, since other ids may have the same codes

    def matches(self, model: ModelData, table: Table) -> bool:
        found = checksum_of(model)
        if found.terms != self.terms or found.sums != self.sums:
            return False
        return all(labels.equals(fitted) for labels, fitted in zip(found.labels, self.labels, strict=True))


def checksum_of(model: ModelData, known: dict[int, tuple[np.ndarray, int]] | None = None) -> ModelChecksum:
    """Return the checksum of a model as it was when it was read. `known` keeps those of arrays that outcomes share."""
    known = {} if known is None else known
    known.update({id(column.values): (column.values, column.checksum) for column in model.checksums.columns})
    arrays = _arrays_of(model)
    for array in arrays:
        if id(array) not in known:
            known[id(array)] = array, kernels.checksum(array)
    labels = [grouping.labels for grouping in _groupings_of(model)]
    return ModelChecksum(model.terms, [known[id(array)][1] for array in arrays], labels)


class TableReader(NamedTuple):
    """Reads one outcome's model from the user's table again. Each call works on one reading of its own."""

    table: Table
    read_model: Callable[[Table], ModelData]
    read_terms: ReadTerms
    fitted: ModelData | Fingerprint  # a model that is held anyway spares the fit the work of its checksum

    def _fingerprint(self) -> Fingerprint:
        return checksum_of(self.fitted) if isinstance(self.fitted, ModelData) else self.fitted

    def __reduce__(self) -> tuple[Any, ...]:
        return TableReader, (self.table, self.read_model, self.read_terms, self._fingerprint())

    def _verified(self, purpose: str, table: Table | None = None) -> tuple[Table, ModelData]:
        """Read the model from this table, or from a new opening of the user's, and hold it to its fingerprint."""
        try:
            table = table or reopen(self.table)
            model = self.read_model(table)
        except JaxivError as error:
            raise JaxivError(f"{purpose} needs the rows, and the table has changed or is gone. {error}") from error
        if not self._fingerprint().matches(model, table):
            raise table_changed(purpose)
        return table, model

    def model(self, purpose: str) -> ModelData:
        return self._verified(purpose)[1]

    def terms(
        self, purpose: str, terms: str | Sequence[str], held: ModelData | None, read: ReadTerms | None = None
    ) -> tuple[ModelData, dict[str, Any]]:
        """Return the model, and these terms on its rows. A model that is `held` may have only some of the rows."""
        table, model = self._verified(purpose)
        model = held or model
        values = (read or self.read_terms)(table, terms, model.positions)
        if is_evaluated(table):  # further columns take another evaluation, which need not give the same rows
            self._verified(purpose, table)
        return model, values


class RowSource:
    """The rows of one outcome's model. With no arguments it stands for data that were streamed, and refuses.

    `purpose` names what the rows are for, and starts the sentence of an error.
    """

    def __init__(
        self, held: ModelData | None = None, reader: TableReader | None = None, *, spare: bool = False
    ) -> None:
        self.held = held  # its groupings may be read freely, and its columns through `model` alone
        self._reader = reader
        self._spare = spare  # the rows are held just to save reading them

    def __getstate__(self) -> dict[str, Any]:
        """A pickle has the table's columns, so it leaves out rows that it can make of them again."""
        return vars(self) | {"held": None} if self._spare else vars(self)

    @property
    def has_rows(self) -> bool:
        """Whether `model` is worth asking."""
        return self.held is not None or self._reader is not None

    def _require_reader(self, purpose: str) -> TableReader:
        if self._reader is None:
            raise JaxivError(f"{purpose} needs the rows, and these data were streamed. Fit again with stream=False.")
        return self._reader

    def model(self, purpose: str = "This") -> ModelData:
        """Return the rows that were fitted."""
        if self.held is None:
            return self._require_reader(purpose).model(purpose)
        self.held.checksums.verify(purpose)
        return self.held

    def model_with(
        self, purpose: str, terms: str | Sequence[str], read: ReadTerms | None = None
    ) -> tuple[ModelData, dict[str, Any]]:
        """Return the rows that were fitted, and further columns or terms of the table on those rows.

        They are matched by position, so the table must still give the model, even where that is held. They are
        numbers, unless `read` makes something else of them.
        """
        reader = self._require_reader(purpose)
        return reader.terms(purpose, terms, None if self.held is None else self.model(purpose), read)

    def holding(self, model: ModelData) -> "RowSource":
        """Return the source of a model that was made of these rows: a part of them, or with other columns."""
        return RowSource(model, self._reader)


def split_outcomes(model: ModelData) -> list[ModelData]:
    """Return a model for each outcome, which shares all its arrays with the whole."""
    outcomes = model.terms.outcomes
    if len(outcomes) == 1:
        return [model]
    shared = model.columns[len(outcomes) :]
    recorded = {id(column.values): column for column in model.checksums.columns}
    in_common = {id(array) for array in _arrays_of(replace(model, columns=shared))}
    common_records = tuple(column for key, column in recorded.items() if key in in_common)
    singles = []
    for name, values in zip(outcomes, model.columns, strict=False):
        records = (recorded[id(values)], *common_records) if id(values) in recorded else common_records
        checksums = Checksums(records)
        terms = replace(model.terms, outcomes=(name,))
        singles.append(replace(model, terms=terms, columns=(values, *shared), checksums=checksums))
    return singles


def with_instruments(model: ModelData, instruments: dict[str, np.ndarray]) -> ModelData:
    """Return the model with these columns in the place of its `instrument_factor`."""
    start = len(model.terms.outcomes) + len(model.terms.treatments)
    columns = (*model.columns[:start], *instruments.values(), *model.columns[start:])
    terms = replace(model.terms, instruments=tuple(instruments))
    return replace(model, terms=terms, columns=columns, instrument_factor=None)


def with_dummies(model: ModelData) -> ModelData:
    """Return the model with its `instrument_factor` expanded."""
    factor = model.instrument_factor
    assert factor is not None
    levels = list(enumerate(factor.labels.tolist()))[1:]
    return with_instruments(model, {f"{factor.name}[T.{label}]": factor.codes == code for code, label in levels})


def cluster_codes(model: ModelData) -> np.ndarray:
    """Return each row's code under the first cluster variable. With none, each row is a cluster."""
    return model.clusters[0].codes if model.clusters else np.arange(model.nobs, dtype=np.int32)


def take_rows(model: ModelData, rows: np.ndarray) -> ModelData:
    """Return these rows in this order, less the levels that have none. Groupings that were one object stay so."""
    made: dict[int, Grouping] = {}

    def regroup(grouping: Grouping) -> Grouping:
        if id(grouping) not in made:
            codes = grouping.codes.take(rows)
            labels = grouping.labels
            if len(rows) < len(grouping.codes):
                present = np.bincount(codes, minlength=grouping.size) > 0
                codes = (np.cumsum(present, dtype=np.int32) - 1)[codes]
                labels = labels[present]
            made[id(grouping)] = replace(grouping, codes=codes, labels=labels)
        return made[id(grouping)]

    slopes = [replace(slope, grouping=regroup(slope.grouping), values=slope.values[rows]) for slope in model.slopes]
    return replace(
        model,
        columns=tuple(column[rows] for column in model.columns),
        weights=None if model.weights is None else model.weights[rows],
        clusters=tuple(map(regroup, model.clusters)),
        effects=tuple(map(regroup, model.effects)),
        slopes=tuple(slopes),
        instrument_factor=None if model.instrument_factor is None else regroup(model.instrument_factor),
        variance_columns=tuple(column[rows] for column in model.variance_columns),
        positions=rows if model.positions is None else model.positions[rows],
        checksums=Checksums(),
    )


def without_clusters(model: ModelData, clusters: np.ndarray) -> ModelData:
    """Return the model without the clusters that have these codes."""
    kept = np.ones(model.clusters[0].size if model.clusters else model.nobs, bool)
    kept[clusters] = False
    return take_rows(model, np.flatnonzero(kept[cluster_codes(model)]))

"""A Dask DataFrame, whose partitions are read as the files of a folder are: by one reading for each column.

Dask promises neither that a partition has the dtypes that the frame declares, nor that two evaluations give the rows in
one order. So every pass takes all that it needs of a partition from one evaluation, and checks the types that it finds.
"""

import uuid
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, TypeVar

import dask
import pandas as pd
from dask.base import get_scheduler
from dask.callbacks import Callback

from jaxiv.data.sources.arrow import ID_ROLES
from jaxiv.data.sources.columns import Chunk, ColumnReading, Evidence, read_chunks
from jaxiv.data.sources.frames import PandasTable, order_like, pickled_names
from jaxiv.data.sources.queries import evaluating, is_instance
from jaxiv.data.sources.series import as_stored
from jaxiv.data.sources.streams import Batch, Stream, Wanted, readings_of
from jaxiv.data.table import ChangedDataError, Role, TableColumns, WrongGuessError
from jaxiv.data.text.reading import Conventions
from jaxiv.errors import JaxivError
from jaxiv.execution.progress import progress_bar

T = TypeVar("T")

_FAN_IN = 4  # results that one Dask task merges


def _new_readings(roles: Mapping[str, Role], frames: Sequence[pd.DataFrame]) -> dict[str, ColumnReading]:
    """Start a reading of each column, which is a stored factor if it is one in all these frames."""
    tables = list(map(PandasTable, frames))
    readings = {}
    for name, role in roles.items():
        dtypes = [table.series(name).dtype for table in tables if name in table.names]
        keeps_levels = all(isinstance(dtype, pd.CategoricalDtype) for dtype in dtypes)
        readings[name] = ColumnReading(name, role, Conventions(), keeps_levels)
    return readings


def _chunk(readings: Mapping[str, ColumnReading], number: int, table: PandasTable) -> Chunk:
    def locate(row: int) -> str:
        return f"{table.locate(row)} of partition {number}"

    lacking = [name for name in readings if name not in table.names]
    if lacking:
        raise JaxivError(f"Partition {number} lacks the column {lacking[0]!r}, which the Dask DataFrame declares.")
    columns = {
        name: as_stored(name, table.series(name), reading.role, locate, keep_levels=reading.keeps_levels)
        for name, reading in readings.items()
    }
    return Chunk(columns, locate, place=f"partition {number}")


def _survey(readings: Mapping[str, ColumnReading], number: int, frame: pd.DataFrame) -> dict[str, Evidence]:
    """Return what a partition shows of how each column is to be read."""
    chunk = _chunk(readings, number, PandasTable(frame))
    return {
        name: reading.evidence(reading.prepare(chunk.columns[name], chunk.locate), chunk.place).detached()
        for name, reading in readings.items()
    }


@dataclass(frozen=True)
class _Settled:
    """The readings of some columns, once they are decided for all partitions."""

    readings: Mapping[str, ColumnReading]
    notes: tuple[str, ...]
    surprise: type[Exception]  # raised at a partition that the readings did not foresee

    def read(self, number: int, frame: pd.DataFrame) -> TableColumns:
        chunk = _chunk(self.readings, number, PandasTable(frame))
        values = {}
        for name, reading in self.readings.items():
            piece = reading.prepare(chunk.columns[name], chunk.locate)
            if not reading.foresaw(piece):
                raise self.surprise
            values[name] = reading.read([(piece, chunk.place)])
        return TableColumns(values, self.notes, chunk.locate)


def _read(settled: Sequence[_Settled], number: int, frame: pd.DataFrame) -> Batch:
    return Batch._make(field.read(number, frame) for field in settled)


@dataclass(frozen=True)
class _Pass(Generic[T]):
    """What every task of a pass needs. It may hold the estimates of effects, so each worker is sent it once."""

    settled: Sequence[_Settled]
    reduce: Callable[[Iterable[Batch]], T]
    merge: Callable[[Iterable[T]], T]


def _on_partition(work: _Pass[T], number: int, frame: pd.DataFrame) -> T:
    return work.reduce([_read(work.settled, number, frame)])


def _on_results(work: _Pass[T], *results: T) -> T:
    return work.merge(results)


def _reached(result: object) -> None:
    """Do nothing, as a task that is done when a partition is and holds nothing of it."""


def _compute_counting(total: Any, parts: Sequence[Any], advance: Callable[[int], object]) -> Any:
    """Compute `total`, and advance a step for each of the `parts` that it is made of."""
    client = getattr(get_scheduler(collections=[total]), "__self__", None)
    if not is_instance(client, "distributed", "Client"):
        keys = {part.key for part in parts}
        counting = Callback(posttask=lambda key, *_: advance(key in keys))
        # Given to this computation alone, where entering the callback would show it those of other threads too.
        return dask.compute(total, callbacks=[*Callback.active, counting._callback])[0]
    from distributed import as_completed

    with warnings.catch_warnings():
        # Data that are scattered instead would be lost with a worker.
        warnings.filterwarnings("ignore", "Sending large graph")
        result, *steps = client.compute([total, *map(dask.delayed(_reached, pure=False), parts)])  # type: ignore[union-attr]
    try:
        for step in as_completed(steps):
            if step.status == "error":
                break
            advance(1)
        return result.result()
    finally:
        client.cancel([result, *steps])  # type: ignore[union-attr]


def _is_declared(column: pd.Series, role: Role) -> bool:
    """Tell whether a dtype, if the partitions have it, says all about how a column is read."""
    from dask.dataframe.utils import has_known_categories

    if isinstance(column.dtype, pd.CategoricalDtype):
        return role is not Role.NUMBER and has_known_categories(column)
    return column.dtype.kind in "biufmM" or (role in ID_ROLES and isinstance(column.dtype, pd.StringDtype))


class DaskTable(Stream):
    """A Dask DataFrame. Work goes to the current scheduler, which is a `distributed.Client` if there is one."""

    is_large = True
    guesses = True
    is_evaluated = True

    def __init__(self, frame: Any) -> None:
        self._frame = frame
        self.names = PandasTable(frame._meta).names
        self._settled: dict[object, _Settled] = {}
        self._whole: list[pd.DataFrame] = []  # the partitions, once they have been read whole

    def __reduce__(self) -> tuple[Callable[..., object], tuple[list[pd.DataFrame]]]:
        return _Computed, (self._whole,)

    def reopened(self) -> "DaskTable":
        table = DaskTable(self._frame)
        table._whole = self._whole
        return table

    def _partitions(self, names: Iterable[str]) -> list[Any]:
        """Return a delayed frame of these columns for each partition."""
        wanted = set(names)
        labels = [label for label, name in zip(self._frame.columns, self.names, strict=False) if name in wanted]
        return self._frame[labels].to_delayed()

    def _compute(self, *tasks: Any) -> tuple[Any, ...]:
        with evaluating(self._frame):
            return dask.compute(*tasks)

    def read(self, roles: Mapping[str, Role]) -> TableColumns:
        held = PandasTable(self._whole[0]).names if self._whole else []
        if not roles.keys() <= set(held):
            frames = list(self._compute(*self._partitions([*held, *roles])))
            if len(frames) == len(self._whole):
                frames = [new.iloc[order_like(old, new)] for old, new in zip(self._whole, frames, strict=True)]
            self._whole = frames
        return _Computed(self._whole).read(roles)

    def _settle(self, roles: Mapping[str, Role]) -> _Settled:
        key = (self.guesses, *roles.items())
        if key not in self._settled:
            readings = _new_readings(roles, [self._frame._meta])
            for survey in self._surveys(readings):
                for name, evidence in survey.items():
                    readings[name].observe(evidence)
            notes = tuple(note for reading in readings.values() for note in reading.settle())
            self._settled[key] = _Settled(readings, notes, WrongGuessError if self.guesses else ChangedDataError)
        return self._settled[key]

    def _surveys(self, readings: Mapping[str, ColumnReading]) -> list[dict[str, Evidence]]:
        """Take the declared dtypes on trust while guessing, and survey the partitions for what they leave open."""
        meta = PandasTable(self._frame._meta)
        declared = {}
        unknown = {}
        for name, reading in readings.items():
            if self.guesses and _is_declared(meta.series(name), reading.role):
                declared[name] = reading
            else:
                unknown[name] = reading
        surveys = [_survey(declared, 0, self._frame._meta)]
        if unknown:
            survey = dask.delayed(partial(_survey, unknown), name="jaxiv-survey", pure=False)
            surveys += self._compute(*(survey(number, part) for number, part in enumerate(self._partitions(unknown))))
        return surveys

    def batches(self, wanted: Wanted) -> Iterator[Batch]:
        settled = list(map(self._settle, readings_of(wanted)))
        for number, partition in enumerate(self._partitions(wanted.roles)):
            yield _read(settled, number, *self._compute(partition))

    def fold(self, wanted: Wanted, reduce: Callable[[Iterable[Batch]], T], merge: Callable[[Iterable[T]], T]) -> T:
        settled = list(map(self._settle, readings_of(wanted)))
        work = dask.delayed(_Pass(settled, reduce, merge), name=f"jaxiv-pass-{uuid.uuid4().hex}", traverse=False)
        on_partition = dask.delayed(_on_partition, pure=False)
        on_results = dask.delayed(_on_results, pure=False)
        parts = [on_partition(work, number, part) for number, part in enumerate(self._partitions(wanted.roles))]
        tasks = parts
        while len(tasks) > 1:
            tasks = [on_results(work, *tasks[at : at + _FAN_IN]) for at in range(0, len(tasks), _FAN_IN)]
        with evaluating(self._frame), progress_bar(len(parts), unit="partitions") as advance:
            return _compute_counting(tasks[0], parts, advance)


class _Computed:
    """Partitions in memory. Joining them in pandas would round large ids wherever one partition has floats."""

    def __init__(self, frames: Sequence[pd.DataFrame]) -> None:
        self._frames = frames
        self.names = pickled_names(PandasTable(frames[0]).names if frames else [])

    def reopened(self) -> "_Computed":
        if not self._frames:
            raise JaxivError(
                "A pickle keeps no rows of a Dask DataFrame that was streamed. Fit again with stream=False."
            )
        return self

    def read(self, roles: Mapping[str, Role]) -> TableColumns:
        readings = _new_readings(roles, self._frames)
        chunks = [_chunk(readings, number, PandasTable(frame)) for number, frame in enumerate(self._frames)]
        first, *others = (frame.index for frame in self._frames)
        return replace(read_chunks(readings, chunks), index=first.append(others))

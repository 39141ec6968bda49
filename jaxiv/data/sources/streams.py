"""Tables that can be reduced piece by piece, and files as one kind of them."""

import abc
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeVar, cast

from jaxiv import tuning
from jaxiv.data.table import Role, Table, TableColumns, WrongGuessError
from jaxiv.execution.progress import progress_bar

if TYPE_CHECKING:
    from jaxiv.data.sources.files.table import FileTable

T = TypeVar("T")

_BATCH_VALUES = 2**22  # a batch of many columns has fewer rows
_BYTES_PER_VALUE = 4  # in text; on the low side, so that rows are not underestimated


class Wanted(Protocol):
    """The columns that a model takes from every batch."""

    @property
    def roles(self) -> Mapping[str, Role]: ...

    @property
    def relabelled(self) -> Sequence[str]: ...


class Batch(NamedTuple):
    """Some consecutive rows of a stream."""

    columns: TableColumns
    labels: TableColumns  # the ids that a term uses too, read again as labels


def readings_of(wanted: Wanted) -> list[Mapping[str, Role]]:
    """Return the roles of each field of a `Batch`."""
    return [wanted.roles, dict.fromkeys(wanted.relabelled, Role.LABEL)]


class Stream(abc.ABC):
    """A table that is read in batches.

    While it `guesses`, it spares a pass by going on first evidence of the columns' types. So read it within `surely`.
    """

    is_large: bool  # whether it is read in batches unasked
    guesses: bool
    rows: float = math.inf  # about how many, if that is known

    def surely(self, work: Callable[[], T]) -> T:
        """Return the result of `work`, which takes passes over the batches. Start again if a guess proves wrong."""
        try:
            return work()
        except WrongGuessError:
            self.guesses = False
        return work()

    @abc.abstractmethod
    def batches(self, wanted: Wanted) -> Iterator[Batch]:
        """Yield the batches in order, in this process."""

    @abc.abstractmethod
    def fold(self, wanted: Wanted, reduce: Callable[[Iterable[Batch]], T], merge: Callable[[Iterable[T]], T]) -> T:
        """Take a pass: `reduce` all the batches, or some at a time and `merge` the results, its own among them."""


class FileStream(Stream):
    """Files, whose batches are reduced one after another in this process."""

    def __init__(self, table: "FileTable") -> None:
        self._table = table
        size = table.size
        self.is_large = table.divisible and size.amount > tuning.LARGE_FILE[size.unit]
        self.guesses = self.is_large
        self.rows = size.amount if size.unit == "rows" else size.amount / (_BYTES_PER_VALUE * len(table.names))

    def batches(self, wanted: Wanted) -> Iterator[Batch]:
        rows = max(1, min(tuning.BATCH_ROWS, _BATCH_VALUES // len(wanted.roles)))

        def read(roles: Mapping[str, Role]) -> Iterator[TableColumns]:
            if not roles:
                return itertools.repeat(TableColumns({}, (), str))
            return self._table.batches(roles, rows=rows, guess=self.guesses)

        return map(Batch, *map(read, readings_of(wanted)))

    def fold(self, wanted: Wanted, reduce: Callable[[Iterable[Batch]], T], merge: Callable[[Iterable[T]], T]) -> T:
        size = self._table.size
        with progress_bar(size.amount if size.unit == "rows" else None, unit="rows") as advance:

            def counted(batch: Batch) -> Batch:
                advance(len(next(iter(batch.columns.values.values()))))
                return batch

            return reduce(map(counted, _read_ahead(self.batches(wanted))))


def _read_ahead(batches: Iterator[Batch]) -> Iterator[Batch]:
    """Read each batch while the one before it is reduced."""
    batch = next(batches, None)
    with ThreadPoolExecutor(1, "jaxiv-read") as reader:
        while batch is not None:
            coming = reader.submit(next, batches, None)
            yield batch
            batch = coming.result()


def as_stream(table: Table) -> Stream | None:
    """Return the table as a stream, or None if it is read whole in any case."""
    if isinstance(table, Stream):
        return table
    return FileStream(cast("FileTable", table)) if hasattr(table, "batches") else None

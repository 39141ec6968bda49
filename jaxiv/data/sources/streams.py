"""Tables that can be reduced piece by piece, and files as one kind of them."""

import abc
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeVar, cast

from jaxiv.data.table import Role, Table, TableColumns, WrongGuessError
from jaxiv.execution.progress import progress_bar

if TYPE_CHECKING:
    from jaxiv.data.sources.files.table import FileTable

T = TypeVar("T")

_LARGE = {"rows": 2_000_000, "bytes": 64_000_000}  # smaller files are quicker to read whole
_BATCH_ROWS = 2**18
_BATCH_CELLS = 2**22
_BYTES_PER_VALUE = 4  # in text; on the low side, so that rows are not underestimated


class Wanted(Protocol):
    """The columns that a model takes from every batch."""

    @property
    def roles(self) -> Mapping[str, Role]: ...

    @property
    def relabelled(self) -> Sequence[str]: ...


class Batch(NamedTuple):
    columns: TableColumns
    labels: TableColumns  # the ids that a term uses too, read again as labels


def readings_of(wanted: Wanted) -> list[Mapping[str, Role]]:
    """The roles of each field of a `Batch`."""
    return [wanted.roles, dict.fromkeys(wanted.relabelled, Role.LABEL)]


class Stream(abc.ABC):
    """While it `guesses`, a stream spares a pass by going on first evidence. So read it within `surely`."""

    is_large: bool
    guesses: bool
    rows: float = math.inf  # about how many, if that is known

    def surely(self, work: Callable[[], T]) -> T:
        """The result of `work`, which takes passes over the batches. It starts again if a guess proves wrong."""
        try:
            return work()
        except WrongGuessError:
            self.guesses = False
        return work()

    @abc.abstractmethod
    def batches(self, wanted: Wanted) -> Iterator[Batch]:
        """The batches in order, in this process."""

    @abc.abstractmethod
    def fold(self, wanted: Wanted, reduce: Callable[[Iterable[Batch]], T], merge: Callable[[Iterable[T]], T]) -> T:
        """`reduce` of all the batches, or `merge` of that of some at a time. `merge` must accept its own results."""


class FileStream(Stream):
    def __init__(self, table: "FileTable") -> None:
        self._table = table
        self.is_large = self.guesses = table.divisible and table.size.amount > _LARGE[table.size.unit]
        self.rows = table.size.amount / (1 if table.size.unit == "rows" else _BYTES_PER_VALUE * len(table.names))

    def batches(self, wanted: Wanted) -> Iterator[Batch]:
        rows = max(1, min(_BATCH_ROWS, _BATCH_CELLS // len(wanted.roles)))
        read = partial(self._table.batches, rows=rows, guess=self.guesses)
        nothing = itertools.repeat(TableColumns({}, (), str))
        return map(Batch, *(read(roles) if roles else nothing for roles in readings_of(wanted)))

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
    """None for a table that is read whole in any case."""
    if isinstance(table, Stream):
        return table
    return FileStream(cast("FileTable", table)) if hasattr(table, "batches") else None

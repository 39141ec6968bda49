"""What every source of data looks like to the rest of the package, and how a column is found in one."""

import enum
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import pandas as pd

from jaxiv.errors import JaxivError, suggest


class Role(enum.Enum):
    """How a model uses a column, which decides how its text is read."""

    NUMBER = enum.auto()  # a bare outcome, treatment or weight: text that is no number is an error
    TERM = enum.auto()  # any other variable of a term: numbers, or a factor if it holds words
    FACTOR = enum.auto()  # used only inside C(): a mixture of numbers and words is welcome
    LABEL = enum.auto()  # a cluster or effect id: never rounded, and "1.1" is not "1.10"


@dataclass(frozen=True)
class TableColumns:
    """Columns of equal length, read from a table. Their index means nothing.

    A NUMBER column has a NumPy dtype (bool, integer or float, with NaN for missing) and may share memory with the
    user's table, so it is never written to. A TERM column is like that, or holds text, dates or categories. FACTOR
    and LABEL columns have any dtype, and `isna` finds their missing values.
    """

    values: Mapping[str, pd.Series]
    notes: tuple[str, ...]  # readings that were chosen, and how to get the other
    locate: Callable[[int], str]  # a row's position -> where the user finds it: "row 16", "line 18 of a.csv"
    index: pd.Index | None = None  # the labels of the rows, if the table has any
    labels: Mapping[str, str] = field(default_factory=dict)  # what a Stata, SPSS or SAS file calls these columns
    exposed: bool = False  # an edit of the user's table would be written into the arrays of `values`


class Table(Protocol):
    """A table in memory or in a file, whose columns are read on request.

    A query or a stream is evaluated once, so the first reading must name every column that a later one will. A table
    can be pickled, and then holds no column but those that have been read.
    """

    @property
    def names(self) -> Sequence[str]: ...

    def read(self, roles: Mapping[str, Role]) -> TableColumns:
        """Read these columns, whose names are exactly as in `names`, and no others."""
        ...


class WrongGuessError(Exception):
    """A later batch has overturned how the earlier ones were read. All that was made of them must be made again."""


class NeedsAllRows(JaxivError):
    """The model cannot be reduced batch by batch, for this cause."""

    def __init__(self, cause: str) -> None:
        super().__init__(
            f"The data cannot be read in batches: {cause}. Read them whole with stream=False (--no-stream)."
        )
        self.cause = cause

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return NeedsAllRows, (self.cause,)


class ChangedDataError(JaxivError):
    """Two passes over the data have met different rows."""

    def __init__(self, *_: object) -> None:
        super().__init__(
            "The data changed between two passes over them. Run again once they are at rest or, if they are "
            "computed with random numbers, read them whole with stream=False."
        )


class Header(list[str]):
    """A file's column names, with sentences on where they were found, for the user who expected others."""

    def __init__(self, names: Iterable[str], origin: str) -> None:
        super().__init__(names)
        self.origin = origin


def _fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).casefold().split())


def find_column(name: str, names: Sequence[str]) -> str:
    """Return the table's name for a column: the exact one, or the only one that differs in letter case or spacing."""
    if names.count(name) == 1:
        return name
    origin = f" {names.origin}" if isinstance(names, Header) else ""
    matches = [known for known in names if known == name]
    if not matches:
        matches = [known for known in names if _fold(known) == _fold(name)]
    if len(set(matches)) > 1:
        raise JaxivError(f"{name!r} could be any of the columns {', '.join(map(repr, matches))}. Spell it exactly.")
    if len(matches) > 1:
        raise JaxivError(f"The data have {len(matches)} columns named {matches[0]!r}. Rename all but one.{origin}")
    if matches:
        return matches[0]
    shown = ", ".join(repr(known[:60]) for known in names[:12])
    if len(names) > 12:
        shown += f" and {len(names) - 12:,} more"
    hint = suggest(name, names) or f" They have {shown}."
    raise JaxivError(f"The data have no column {name!r}.{hint}{origin}")

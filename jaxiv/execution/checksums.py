"""Noticing a change in columns that a fit shares with the user's table."""

import contextlib
import contextvars
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from jaxiv import kernels
from jaxiv.errors import JaxivError
from jaxiv.runtime import map_in_threads

_verified: contextvars.ContextVar[set["_Column"] | None] = contextvars.ContextVar("verified", default=None)


@dataclass(frozen=True, eq=False)
class _Column:
    values: np.ndarray
    checksum: int


@contextlib.contextmanager
def verified_once() -> Iterator[None]:
    """Check each column at most once during a call that makes several passes, and returns to the user only after."""
    outer = _verified.get()
    token = _verified.set(set() if outer is None else outer)
    try:
        yield
    finally:
        _verified.reset(token)


def _checksums(columns: list[np.ndarray]) -> Iterable[int]:
    """A lone column is shared among the threads, and otherwise each takes whole columns."""
    return map_in_threads(kernels.checksum, columns)


@dataclass(frozen=True, eq=False)
class Checksums:
    """The shared columns, as they were when the model was fitted."""

    columns: tuple[_Column, ...] = ()
    exposed: bool = False  # an ordinary edit of the table would change them, as it would not under copy-on-write

    @classmethod
    def of(cls, arrays: Iterable[np.ndarray], *, exposed: bool) -> "Checksums":
        distinct = list({id(array): array for array in arrays}.values())
        columns = tuple(map(_Column, distinct, _checksums(distinct)))
        if (verified := _verified.get()) is not None:
            verified.update(columns)
        return cls(columns, exposed)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A pickle holds copies of the columns, which nothing can change."""
        self.verify()
        return Checksums, ()

    def covers(self, array: np.ndarray) -> bool:
        return any(column.values is array for column in self.columns)

    def without(self, arrays: Iterable[np.ndarray]) -> "Checksums":
        dropped = set(map(id, arrays))
        return Checksums(tuple(column for column in self.columns if id(column.values) not in dropped), self.exposed)

    def verify(self) -> None:
        verified = _verified.get()
        pending = [column for column in self.columns if verified is None or column not in verified]
        if list(_checksums([column.values for column in pending])) != [column.checksum for column in pending]:
            raise JaxivError("This needs the rows, and the table has changed since the model was fitted. Fit it again.")
        if verified is not None:
            verified.update(pending)

"""Noticing a change in columns that a fit shares with the user's table."""

import contextlib
import contextvars
from collections.abc import Iterable, Iterator, Mapping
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


def table_changed(purpose: str) -> JaxivError:
    return JaxivError(f"{purpose} needs the rows, and the table has changed since this model was fitted. Fit it again.")


def _checksums(columns: list[np.ndarray]) -> Iterable[int]:
    """A lone column is shared among the threads, and otherwise each takes whole columns."""
    return map_in_threads(kernels.checksum, columns)


@dataclass(frozen=True, eq=False)
class Checksums:
    """The shared columns, as they were when the model was fitted."""

    columns: tuple[_Column, ...] = ()

    @classmethod
    def of(cls, arrays: Iterable[np.ndarray], *, known: Mapping[int, int | None]) -> "Checksums":
        """`known` has checksums that were just taken, by the `id` of their columns."""
        distinct = {id(array): array for array in arrays}
        checksums = {key: bits for key, bits in known.items() if bits is not None}
        unknown = [key for key in distinct if key not in checksums]
        checksums.update(zip(unknown, _checksums([distinct[key] for key in unknown]), strict=True))
        columns = tuple(_Column(array, checksums[key]) for key, array in distinct.items())
        if (verified := _verified.get()) is not None:
            verified.update(columns)
        return cls(columns)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A pickle holds copies of the columns, which nothing can change."""
        self.verify()
        return Checksums, ()

    def without(self, arrays: Iterable[np.ndarray]) -> "Checksums":
        dropped = set(map(id, arrays))
        return Checksums(tuple(column for column in self.columns if id(column.values) not in dropped))

    def verify(self, purpose: str = "This") -> None:
        """Refuse if a column has changed. `purpose` names what the rows are for, and starts the sentence."""
        verified = _verified.get()
        pending = [column for column in self.columns if verified is None or column not in verified]
        if list(_checksums([column.values for column in pending])) != [column.checksum for column in pending]:
            raise table_changed(purpose)
        if verified is not None:
            verified.update(pending)

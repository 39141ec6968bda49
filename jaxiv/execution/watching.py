"""Holding columns that may share memory with the user's table, without copying them and without trusting them."""

from collections.abc import Sequence

import numpy as np

from jaxiv.errors import JaxivError

_COPIED = 1 << 20  # values, up to which a copy costs next to nothing
_PIECE = 1024
_WEIGHTS = np.sin(np.arange(1.0, _PIECE + 1) ** 2) + 2  # all different, so that an exchange of two values shows


def _fingerprint(column: np.ndarray) -> np.ndarray:
    whole = len(column) - len(column) % _PIECE
    pieces = column[:whole].reshape(-1, _PIECE)
    step = _COPIED // _PIECE
    with np.errstate(over="ignore", invalid="ignore"):
        sums = [np.einsum("pv,v->p", pieces[at : at + step], _WEIGHTS) for at in range(0, len(pieces), step)]
    return np.concatenate([*sums, column[whole:]], dtype=np.float64)


class ChecksummedColumns:
    """Columns as they were when a model was fitted. Small ones are copied; a change in a large one is an error."""

    def __init__(self, columns: Sequence[np.ndarray]) -> None:
        small = sum(map(len, columns)) <= _COPIED
        self._columns = tuple(column.copy() if small else column for column in columns)
        self._prints = [] if small else list(map(_fingerprint, columns))

    def __reduce__(self) -> tuple[type, tuple[tuple[np.ndarray, ...]]]:
        return ChecksummedColumns, (self.columns(),)

    def columns(self) -> tuple[np.ndarray, ...]:
        for column, before in zip(self._columns, self._prints, strict=False):
            if not np.array_equal(_fingerprint(column), before, equal_nan=True):
                raise JaxivError(
                    "This needs the rows, and the table has changed since the model was fitted. Fit it again."
                )
        return self._columns

"""The way back to the rows of a streamed fit whose effects cross the clusters.

Its sample holds the effects' residuals, which is enough for the estimates and the sandwich. A method that reweights or
leaves out clusters has to estimate the effects again, from the rows. They are read whole at that point, unless
streaming was asked for: then the method is refused.
"""

from collections.abc import Callable, Sequence

import numpy as np

from jaxiv.data.model.arrays import Grouping, ModelData, Terms
from jaxiv.data.table import ChangedDataError
from jaxiv.errors import JaxivError, quoted
from jaxiv.kernels.extension import slices
from jaxiv.pipeline.rows import RowSource

_PIECE = 1 << 14  # rows that are hashed in cache
_ODD = np.uint64(0x9E3779B97F4A7C15)


def checksum_in_any_order(columns: Sequence[np.ndarray], weights: np.ndarray | None) -> int:
    """Sum a hash of each row's values. The sums of batches add up, modulo 2^64, to that of the whole.

    `kernels.checksum` depends on a row's position and on its dtype. A worker does not know where its partition starts,
    Dask may give the rows in another order, and a column may be integers in one file alone.
    """
    arrays = list(columns) if weights is None else [*columns, weights]
    total = 0
    for rows in slices(len(columns[0]), _PIECE):
        hashes = np.zeros(rows.stop - rows.start, np.uint64)
        for array in arrays:
            hashes += array[rows].astype(np.float64, copy=False).view(np.uint64)
            hashes ^= hashes >> np.uint64(32)
            hashes *= _ODD
        total += int(hashes.sum())
    return total % 2**64


class StreamedRows(RowSource):
    """Rows that are read whole when they are first needed, and kept from then on."""

    def __init__(
        self,
        crossing: tuple[str, ...],  # the effects that cross the clusters
        read: Callable[[], ModelData] | None,  # None if streaming was asked for
        terms: Terms,
        sizes: np.ndarray,  # of the clusters
        checksum: int,
    ) -> None:
        super().__init__()
        self._crossing = crossing
        self._read = read
        self._terms = terms
        self._sizes = sizes
        self._checksum = checksum % 2**64
        self._model: ModelData | None = None

    @property
    def has_rows(self) -> bool:
        return True

    def model(self, purpose: str = "This") -> ModelData:
        if self._read is None:
            raise JaxivError(
                f"This needs the rows, because the effects {quoted(self._crossing)} cross the clusters and would have "
                "to be estimated again, and these data were streamed. Fit again with stream=False (--no-stream)."
            )
        if self._model is None:
            model = self._read()
            is_alike = model.terms == self._terms and np.array_equal(np.bincount(model.clusters[0].codes), self._sizes)
            if not is_alike or checksum_in_any_order(model.columns, model.weights) != self._checksum:
                raise ChangedDataError
            self._model = model
        return self._model


class StreamedEffect(Grouping):
    """An absorbed effect, whose codes come with the rows."""

    _rows: StreamedRows

    def __init__(self, effect: Grouping, rows: StreamedRows) -> None:
        vars(self).update(name=effect.name, labels=effect.labels, _rows=rows)

    @property
    def codes(self) -> np.ndarray:
        model = self._rows.model()
        return next(grouping.codes for grouping in (*model.clusters, *model.effects) if grouping.name == self.name)

    def __repr__(self) -> str:
        return f"StreamedEffect({self.name!r})"

"""The way back to the rows of a streamed fit whose effects cross the clusters.

Its sample holds the effects' residuals, which is enough for the estimates and the sandwich. A method that reweights or
leaves out clusters has to estimate the effects again, from the rows. They are read whole at that point, unless
streaming was asked for: then the method is refused.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxiv.data.model.arrays import Grouping, ModelData, Terms
from jaxiv.data.model.grouping import Values, as_values, is_numbers
from jaxiv.data.table import Role, Table
from jaxiv.errors import JaxivError, quoted
from jaxiv.kernels.extension import slices
from jaxiv.pipeline.rows import RowSource, TableReader

_PIECE = 1 << 14  # rows that are hashed in cache
_ODD = np.uint64(0x9E3779B97F4A7C15)


def _as_numbers(ids: Values) -> np.ndarray:
    """Return a number for each row's id, which does not depend on the other rows or on how the ids are stored."""
    if is_numbers(ids):
        return ids
    codes, distinct = pd.factorize(ids)  # type: ignore[arg-type]
    labels = pd.Index(distinct.tolist(), tupleize_cols=False)
    if labels.dtype.kind in "biuf":
        return labels.to_numpy()[codes]
    return pd.util.hash_array(labels.to_numpy(object), categorize=False)[codes]


def checksum_in_any_order(columns: Sequence[np.ndarray], weights: np.ndarray | None, ids: Sequence[Values]) -> int:
    """Sum a hash of each row's values. The sums of batches add up, modulo 2^64, to that of the whole.

    `kernels.checksum` depends on a row's position and on its dtype. A worker does not know where its partition starts,
    Dask may give the rows in another order, and a column may be integers in one file alone.
    """
    arrays = list(columns) if weights is None else [*columns, weights]
    arrays += map(_as_numbers, ids)
    total = 0
    for rows in slices(len(columns[0]), _PIECE):
        hashes = np.zeros(rows.stop - rows.start, np.uint64)
        for array in arrays:
            hashes += array[rows].astype(np.float64, copy=False).view(np.uint64)
            hashes ^= hashes >> np.uint64(32)
            hashes *= _ODD
        total += int(hashes.sum())
    return total % 2**64


class StreamedChecksum(NamedTuple):
    """The fingerprint of rows that came in batches, and may come in any order."""

    terms: Terms
    id_columns: tuple[str, ...]
    checksum: int

    def matches(self, model: ModelData, table: Table) -> bool:
        ids = [as_values(column) for column in table.read(dict.fromkeys(self.id_columns, Role.LABEL)).values.values()]
        if model.positions is not None:
            ids = [column.take(model.positions) for column in ids]
        checksum = checksum_in_any_order(model.columns, model.weights, ids)
        return model.terms == self.terms and checksum == self.checksum % 2**64


class StreamedRows(RowSource):
    """Rows that are read whole when they are first needed, and kept from then on.

    They have no order to which further columns could be matched, so `model_with` refuses.
    """

    def __init__(
        self,
        crossing: tuple[str, ...],  # the effects that cross the clusters
        whole: TableReader | None,  # None if streaming was asked for
    ) -> None:
        super().__init__()
        self._crossing = crossing
        self._whole = whole
        self._model: ModelData | None = None

    @property
    def has_rows(self) -> bool:
        return True

    def model(self, purpose: str = "This") -> ModelData:
        if self._whole is None:
            raise JaxivError(
                f"This needs the rows, because the effects {quoted(self._crossing)} cross the clusters and would have "
                "to be estimated again, and these data were streamed. Fit again with stream=False (--no-stream)."
            )
        if self._model is None:
            self._model = self._whole.model(purpose)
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

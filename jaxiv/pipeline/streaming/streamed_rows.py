"""What stands for the rows of a streamed fit whose effects cross the clusters.

Its sample holds the effects' residuals, which is enough for the estimates and the sandwich. A method that reweights or
leaves out clusters has to estimate the effects again, from the rows. They are read whole at that point, unless
streaming was asked for: then the method is refused.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxiv import kernels
from jaxiv.data.model.arrays import Grouping, ModelData
from jaxiv.data.table import ChangedDataError
from jaxiv.errors import JaxivError
from jaxiv.kernels.extension import host_backend
from jaxiv.pipeline.estimation import HeldRows
from jaxiv.pipeline.messages import quoted

_SAME = 1e-9  # relative: room for another order of summation


def sums_of_squares(columns: Sequence[np.ndarray], weights: np.ndarray | None, origin: np.ndarray) -> np.ndarray:
    """They tell whether two passes met the same values."""
    view = kernels.RowView(columns, origin, weights, host_backend())
    return kernels.sums_of_squares(view)


def require_same_squares(first: np.ndarray, second: np.ndarray) -> None:
    if first.shape != second.shape or not np.allclose(first, second, rtol=_SAME, atol=0, equal_nan=True):
        raise ChangedDataError


@dataclass(frozen=True, eq=False)
class StreamedRows(HeldRows):
    """It holds no column, and its `groupings` are empty."""

    crossing: tuple[str, ...]  # the effects that cross the clusters
    read: Callable[[], ModelData] | None  # None if streaming was asked for
    sizes: np.ndarray  # of the clusters
    origin: np.ndarray
    squares: np.ndarray

    def model(self) -> ModelData:
        return self._model

    @cached_property
    def _model(self) -> ModelData:
        if self.read is None:
            raise JaxivError(
                f"This needs the rows, because the effects {quoted(self.crossing)} cross the clusters and would have "
                "to be estimated again, and these data were streamed. Fit again with stream=False (--no-stream)."
            )
        model = self.read()
        if model.terms != self.groupings.terms or not np.array_equal(np.bincount(model.clusters[0].codes), self.sizes):
            raise ChangedDataError
        require_same_squares(sums_of_squares(model.columns, model.weights, self.origin), self.squares)
        return model

    def crossed(self, absorbed: Sequence[Grouping]) -> tuple[Grouping, ...]:
        """Those of the effects that cross the clusters. Whoever asks is about to need the rows."""
        if found := tuple(effect for effect in absorbed if effect.name in self.crossing):
            self.model()
        return found


class StreamedEffect(Grouping):
    """An absorbed effect, whose codes come with the rows."""

    _rows: StreamedRows

    def __init__(self, effect: Grouping, rows: StreamedRows) -> None:
        vars(self).update(name=effect.name, labels=effect.labels, _rows=rows)

    @property
    def codes(self) -> np.ndarray:
        model = self._rows.model()
        return next(it.codes for it in (*model.clusters, *model.effects) if it.name == self.name)

    def __repr__(self) -> str:
        return f"StreamedEffect({self.name!r})"

"""Where each cluster's rows are. Rows are sorted only for the methods that need a cluster's rows together."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxiv import kernels


@dataclass(frozen=True, eq=False)
class Partition:
    """A division of the rows into clusters, each of which has at least one."""

    codes: np.ndarray | None  # None if each row is a cluster
    count: int

    @property
    def each_row(self) -> bool:
        return self.codes is None

    @cached_property
    def sizes(self) -> np.ndarray:
        if self.codes is None:
            return np.broadcast_to(1, self.count)
        return kernels.tabulate(self.codes, None, None, np.zeros((self.count, 1)))[:, 0].astype(np.int64)

    @cached_property
    def starts(self) -> np.ndarray:
        """In cluster order, cluster g has the rows starts[g]..starts[g+1]-1."""
        return np.concatenate([[0], np.cumsum(self.sizes)])

    @cached_property
    def is_sorted(self) -> bool:
        return self.codes is None or kernels.is_sorted(self.codes)

    @cached_property
    def rows(self) -> np.ndarray | None:
        """The rows in cluster order, or None if they are in that order already."""
        if self.codes is None or self.is_sorted:
            return None
        return kernels.order_by_level(self.codes, self.starts)

    @property
    def order(self) -> np.ndarray:
        """The rows in cluster order."""
        return np.arange(self.starts[-1]) if self.rows is None else self.rows

    def rows_of(self, clusters: slice) -> slice | np.ndarray:
        """Return the rows of consecutive clusters, in cluster order."""
        if self.codes is None:
            return clusters
        places = slice(int(self.starts[clusters.start]), int(self.starts[clusters.stop]))
        return places if self.rows is None else self.rows[places]

    def cut(self, rows: int) -> list[slice]:
        """Cut the clusters into runs that have about this many rows. A cluster that has more is never split."""
        if self.codes is None:
            edges = list(range(0, self.count, rows))
        else:
            edges = np.unique(np.searchsorted(self.starts, np.arange(0, len(self.codes), rows), "right") - 1).tolist()
        return list(map(slice, edges, [*edges[1:], self.count]))


def partition(codes: np.ndarray) -> Partition:
    """Group rows by their codes, every one of which from zero to the largest must occur."""
    return Partition(codes, int(codes.max()) + 1)


def each_row(rows: int) -> Partition:
    return Partition(None, rows)

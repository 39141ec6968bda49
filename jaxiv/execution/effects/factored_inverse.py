"""The entries of a generalised inverse of the effects' sparse system S, where writing it out would cost too much.

Levels that share no entry of S, as the units of a panel do, form a diagonal block D. With E for their entries beside
the other levels, and F for the others' own block,

    S^- = D^- (in the first levels' corner) + U (F - E' D^- E)^- U',    U = [-D^- E; I].

The step is repeated on F - E' D^- E, and what is left in the end is inverted as a dense matrix.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxiv.execution.effects.absorption.inverse import NEGLIGIBLE, generalized_inverse

_MOST_NEIGHBOURS = 256  # of a level that is eliminated, since each pair of them gains an entry
_LEAST_SHARE = 0.1  # of the levels, which a step must eliminate
_MOST_ENTRIES = 1 << 26  # that a step may add


class FactoredInverse(NamedTuple):
    """S^- = roots roots' + basis dense basis'."""

    roots: sparse.csr_array
    basis: sparse.csr_array
    dense: np.ndarray

    def entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return S^-[rows, columns], for indices that broadcast together."""
        if not self.roots.shape[1]:
            return self.dense[rows, columns]
        shape = np.broadcast_shapes(rows.shape, columns.shape)
        rows, columns = (np.broadcast_to(places, shape).ravel() for places in (rows, columns))
        left = self.basis[rows].tocoo()
        right = self.basis[columns[left.row]].tocoo()  # a row for each entry of `left`
        terms = left.data[right.row] * self.dense[left.col[right.row], right.col] * right.data
        eliminated = self.roots[rows].multiply(self.roots[columns]).sum(axis=1)
        return (eliminated + np.bincount(left.row[right.row], terms, len(rows))).reshape(shape)


class Elimination(NamedTuple):
    """S, once some of its levels have been eliminated."""

    roots: sparse.csr_array  # (levels, eliminated)
    basis: sparse.csr_array  # (levels, remaining)
    system: sparse.csr_array  # of the remaining levels
    weight: np.ndarray  # of each of them, against which rank is judged

    @property
    def reach(self) -> np.ndarray:
        """The numbers that stand for each level. An entry of the inverse takes the product of two such counts."""
        return np.diff(self.roots.indptr).astype(np.int64) + np.diff(self.basis.indptr)

    def inverse(self) -> FactoredInverse:
        dense = self.system.toarray()
        return FactoredInverse(self.roots, self.basis, generalized_inverse(dense, self.weight).matrix)


def _unconnected_levels(system: sparse.csr_array) -> np.ndarray:
    """Mark levels of which no two share an entry: those that have fewer neighbours than any of their neighbours."""
    neighbours = np.diff(system.indptr)
    ties = np.random.default_rng(0).random(len(neighbours))  # in their own order, a chain would yield one level
    rank = neighbours + ties
    entries = system.tocoo()
    chosen = neighbours <= _MOST_NEIGHBOURS
    chosen[entries.row[(rank[entries.col] <= rank[entries.row]) & (entries.col != entries.row)]] = False
    chosen[entries.col[(rank[entries.row] <= rank[entries.col]) & (entries.col != entries.row)]] = False
    return chosen


def eliminations(system: sparse.csr_array, weight: np.ndarray) -> Iterator[Elimination]:
    """Yield S with none of its levels eliminated, and then with more and more while they come cheaply."""
    roots = sparse.csr_array((len(weight), 0))
    basis = sparse.eye_array(len(weight), format="csr")
    while True:
        yield Elimination(roots, basis, system, weight)
        chosen = _unconnected_levels(system)
        gone = np.flatnonzero(chosen)
        kept = np.flatnonzero(~chosen)
        beside = system[gone][:, kept]
        added = min(np.square(np.diff(beside.indptr), dtype=np.int64).sum(), len(kept) ** 2)
        if len(gone) <= _LEAST_SHARE * len(weight) or added > _MOST_ENTRIES:
            return
        pivots = system.diagonal()[gone]
        scale = sparse.diags_array(np.where(pivots > NEGLIGIBLE * weight[gone], pivots, np.inf) ** -0.5)
        beside = scale @ beside
        new_roots = basis[:, gone] @ scale
        roots = sparse.hstack([roots, new_roots], format="csr")
        basis = (basis[:, kept] - new_roots @ beside).tocsr()
        system = (system[kept][:, kept] - beside.T @ beside).tocsr()
        weight = weight[kept]

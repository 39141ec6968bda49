"""The Schur complement of the effects' normal equations, once the largest grouping is eliminated.

Let E hold the orthogonal columns of the largest grouping, D those of the other effects, and W the weights. Then

    C = E'WD,    S = D'WD - C' diag(1 / totals of E) C.

Frequent pairs of levels collapse into one entry of C, so a product with S costs a fraction of a pass over the rows.
Effects with few levels, such as years, meet nearly every other level. Their columns are held apart, as a dense border.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxiv import kernels, tuning
from jaxiv.core.absorption.effects import Effect, EffectDesign, stacked_totals
from jaxiv.core.numerics.algebra import safe_reciprocal
from jaxiv.kernels import sparse
from jaxiv.kernels.extension import slices
from jaxiv.kernels.sparse import Matrix, SparseRows

_ENTRIES_PER_ROW = 4  # past this, multiplying by S costs more than multiplying by C and its transpose
_DENSE_SPEEDUP = 4  # how many dense products take as long as one sparse one, at the least
_WIDEST_BORDER = 64  # beside effects with many levels
_CELLS_PER_ROW = 4  # of a dense C, which then takes no more memory than a sparse one with its transpose
_FEW_CELLS = 1 << 18
_PROBE = 128  # rows of S that are formed to foresee its size
_DISTINCT = 0.9  # the share of distinct entries in C, from which adding up the repeated ones does not pay


class Bordered(NamedTuple):
    """A symmetric matrix: its block for the effects with many levels, and its whole columns for those with few."""

    inner: SparseRows
    border: np.ndarray
    levels: list[int]  # of each effect in `inner`

    def dense(self) -> np.ndarray:
        return np.hstack([np.vstack([self.inner.dense(), self.border[: self.inner.height].T]), self.border])

    def diagonal(self) -> np.ndarray:
        return np.concatenate([self.inner.diagonal(), self.border[self.inner.height :].diagonal()])

    def times(self, unknowns: np.ndarray, backend: str) -> np.ndarray:
        count = self.inner.height
        negated = -np.ascontiguousarray(unknowns)
        product = np.zeros(unknowns.shape)
        sparse.subtract_product(product[:count], self.inner, negated[:count], None, backend)
        if self.border.size:
            sparse.subtract_product(product[:count], self.border[:count], negated[count:], None, backend)
            product[count:] = -sparse.transposed_product(self.border, negated, None, backend)[0]
        return np.asfortranarray(product)


def _fits_densely(cells: int, rows: int) -> bool:
    return cells <= max(_CELLS_PER_ROW * rows, _FEW_CELLS)


def _levels(effects: Sequence[Effect]) -> list[int]:
    return [len(effect.totals) for effect in effects]


def _row_factors(weights: np.ndarray | None, *effects: Effect) -> np.ndarray | None:
    """Return the product of the weights and of the effects' slopes in each row; None stands for ones."""
    factors = [factor[:, 0] for factor in (weights, *(effect.values for effect in effects)) if factor is not None]
    return functools.reduce(np.multiply, factors) if factors else None


def dense_products(firsts: Sequence[Effect], seconds: Sequence[Effect], weights: np.ndarray | None) -> np.ndarray:
    """Return the weighted products of two sets of effects' columns, as a dense matrix."""
    table = np.zeros((sum(_levels(firsts)), sum(_levels(seconds))))
    blocks: dict[tuple[int, int], np.ndarray] = {}
    for first, band in zip(firsts, np.split(table, np.cumsum(_levels(firsts))[:-1]), strict=False):
        for second, block in zip(seconds, np.split(band, np.cumsum(_levels(seconds))[:-1], axis=1), strict=False):
            blocks[id(first), id(second)] = block
            if first is second:
                np.fill_diagonal(block, first.totals[:, 0])
            elif (id(second), id(first)) in blocks:
                block[...] = blocks[id(second), id(first)].T
            else:
                kernels.tabulate(first.codes, second.codes, _row_factors(weights, first, second), block)
    return table


def _side_by_side(parts: Sequence[SparseRows]) -> SparseRows:
    """Join matrices that have the same `starts`, by taking their entries in turn."""
    first = parts[0]
    if len(parts) == 1:
        return first
    if first.size * len(parts) >= 2**31:
        raise MemoryError("The effects' dummies would have more than 2^31 entries.")
    offsets = np.cumsum([0, *(part.width for part in parts)]).tolist()
    columns = np.column_stack([part.columns + offset for part, offset in zip(parts, offsets, strict=False)])
    values = None
    if any(part.values is not None for part in parts):
        values = np.column_stack([part.entries for part in parts]).ravel()
    return SparseRows(first.starts * len(parts), columns.ravel(), values, offsets[-1])


def dummies(effects: Sequence[Effect]) -> SparseRows:
    """Return the effects' columns side by side. Every row has one entry for each effect, in their order."""
    starts = np.arange(len(effects[0].codes) + 1, dtype=np.int32)
    return _side_by_side(
        [SparseRows(starts, effect.codes, _row_factors(None, effect), len(effect.totals)) for effect in effects]
    )


def weighted_dummies(effects: Sequence[Effect], roots: np.ndarray) -> SparseRows:
    """Return the `dummies` of any number of effects, times the roots of the rows' weights."""
    if not effects:
        return _diagonal(np.zeros(0))._replace(starts=np.zeros(len(roots) + 1, np.int32))
    return dummies(effects).scaled(roots)


def inverse_lengths(effects: Sequence[Effect]) -> np.ndarray:
    """Return the factor that gives each weighted column the length one, or 0 for an empty column."""
    return np.sqrt(safe_reciprocal(stacked_totals(effects)[:, 0])) if effects else np.zeros(0)


def unit_dummies(effects: Sequence[Effect], roots: np.ndarray) -> SparseRows:
    """Return the `weighted_dummies`, scaled to length one."""
    columns = weighted_dummies(effects, roots)
    return columns._replace(values=columns.entries * inverse_lengths(effects).take(columns.columns))


def sparse_products(
    firsts: Sequence[Effect], seconds: Sequence[Effect], weights: np.ndarray | None, backend: str
) -> SparseRows:
    """Return the weighted products of two sets of effects' columns, as a sparse matrix."""
    if not seconds:
        return _diagonal(np.zeros(0))._replace(starts=np.zeros(sum(_levels(firsts)) + 1, np.int32))
    if firsts is seconds and len(firsts) == 1:
        return _diagonal(firsts[0].totals[:, 0])
    if firsts is seconds and sum(_levels(firsts)) ** 2 <= 2 * len(firsts[0].codes):
        return sparse.from_dense(dense_products(firsts, seconds, weights))
    return sparse.stack_rows([_products_by_level(first, seconds, weights, backend) for first in firsts])


def _products_by_level(
    first: Effect, seconds: Sequence[Effect], weights: np.ndarray | None, backend: str
) -> SparseRows:
    """Return one effect's `sparse_products`. Unless pairs of levels often repeat, they are the rows in its order."""
    levels = len(first.totals)
    lengths = first.totals if weights is None and first.values is None else None
    parts = []
    for second in seconds:
        factors = _row_factors(weights, first, second)
        parts.append(sparse.from_entries(first.codes, second.codes, factors, (levels, len(second.totals)), lengths))
    by_row = _side_by_side(parts)
    probe = by_row.band(slice(levels // 2, min(levels // 2 + _PROBE, levels)))
    if levels > _PROBE and _merged(probe, backend).size >= _DISTINCT * probe.size:
        return by_row
    return _merged(by_row, backend)


def _merged(matrix: SparseRows, backend: str) -> SparseRows:
    """Return the matrix with its repeated entries added up."""
    return sparse.product(matrix, _diagonal(np.ones(matrix.width))._replace(values=None), backend)


def _diagonal(values: np.ndarray) -> SparseRows:
    places = np.arange(len(values) + 1, dtype=np.int32)
    return SparseRows(places, places[:-1], np.ascontiguousarray(values), len(values))


def _difference(first: SparseRows, second: SparseRows, backend: str) -> SparseRows:
    """Return first - second, as the product of [I, -I] with the two matrices one below the other."""
    count = first.height
    pairs = np.arange(2 * count, dtype=np.int32).reshape(2, count).T.ravel()
    signs = SparseRows(np.arange(0, 2 * count + 1, 2, dtype=np.int32), pairs, np.tile([1.0, -1.0], count), 2 * count)
    return sparse.product(signs, sparse.stack_rows([first, second]), backend)


class Coupling(NamedTuple):
    """The rows of C for one effect in E."""

    many: SparseRows  # the columns for the effects with many levels
    few: np.ndarray  # and for those with few
    totals: np.ndarray | None  # None stands for ones
    backend: str

    def to_others(self, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return C' (sums / totals), and the sum of squares that the effect explains of each column."""
        parts = [sparse.transposed_product(part, sums, self.totals, self.backend) for part in self._parts()]
        return np.concatenate([product for product, _ in parts]), parts[0][1]

    def substitute(self, sums: np.ndarray, unknowns: np.ndarray) -> None:
        """Turn the effect's sums into its coefficients given the others', which are (sums - C unknowns) / totals."""
        *first, last = self._parts()
        for part in first:
            sparse.subtract_product(sums, part, unknowns[: part.shape[1]], None, self.backend)
        sparse.subtract_product(sums, last, unknowns[len(unknowns) - last.shape[1] :], self.totals, self.backend)

    def _parts(self) -> list[Matrix]:
        parts: list[Matrix] = [self.many, self.few]
        return [part for part in parts if part.shape[1]] or [self.few]


def uncoupled(effect: Effect, backend: str) -> Coupling:
    """Return the coupling of an effect in a design that has no other grouping."""
    no_columns = np.zeros((len(effect.totals), 0))
    return Coupling(sparse_products([effect], [], None, backend), no_columns, effect.totals[:, 0], backend)


@dataclass(frozen=True, eq=False)
class SchurComplement:
    """S in its parts. The unknowns are those of the effects with many levels, and then of those with few."""

    own: Bordered  # D'WD
    coupling: SparseRows  # the columns of C for the effects with many levels
    dense_coupling: np.ndarray  # and for those with few
    largest: Sequence[Effect]
    rows: int
    backend: str

    @functools.cached_property
    def couplings(self) -> list[Coupling]:
        """The rows of C for each effect in E."""
        bands = slices(self.coupling.height, len(self.largest[0].totals))
        return [
            Coupling(self.coupling.band(rows), self.dense_coupling[rows], effect.totals[:, 0], self.backend)
            for effect, rows in zip(self.largest, bands, strict=True)
        ]

    def times(self, unknowns: np.ndarray) -> np.ndarray:
        """Return S @ unknowns without forming S."""
        product = self.own.times(unknowns, self.backend)
        for coupling in self.couplings:
            negated = np.zeros((len(coupling.few), unknowns.shape[1]))
            coupling._replace(totals=None).substitute(negated, unknowns)
            product += coupling.to_others(negated)[0]
        return product

    def diagonal(self) -> np.ndarray:
        inverse_totals = safe_reciprocal(stacked_totals(self.largest))
        merged = _merged(self.coupling, self.backend)
        squares = merged._replace(values=merged.entries**2)
        many = sparse.transposed_product(squares, inverse_totals, None, self.backend)[0][:, 0]
        few = np.einsum("gl,gl,g->l", self.dense_coupling, self.dense_coupling, inverse_totals[:, 0])
        return self.own.diagonal() - np.concatenate([many, few])

    def _is_worth_forming(self) -> bool:
        count = self.coupling.width
        sparse_products = np.square(self.coupling.lengths, dtype=np.float64).sum() if count else 0
        dense_products = self.dense_coupling.size * self.dense_coupling.shape[1] / _DENSE_SPEEDUP
        if sparse_products + dense_products > tuning.SCHUR_PRODUCTS_PER_ROW * self.rows:
            return False
        if count**2 <= _ENTRIES_PER_ROW * self.rows or sparse_products <= _ENTRIES_PER_ROW * self.rows:
            return True
        step = count // _PROBE + 1
        chosen = np.flatnonzero(self.coupling.columns % step == 0)
        places = self.coupling.columns[chosen] // step, self.coupling.entry_rows()[chosen]
        some_columns = sparse.from_entries(*places, None, (-(-count // step), self.coupling.height))
        probe = sparse.product(some_columns, self.coupling, self.backend)
        return probe.lengths.mean() * count <= _ENTRIES_PER_ROW * self.rows

    def formed(self) -> Bordered | None:
        """Return S written out, unless that would cost more than it saves."""
        return self.written_out() if self._is_worth_forming() else None

    def written_out(self) -> Bordered:
        inner, border, levels = self.own
        if border.size:
            border = border - sum(coupling.to_others(coupling.few)[0] for coupling in self.couplings)
        if inner.height:
            explained = sparse.gram(self.coupling, stacked_totals(self.largest)[:, 0], self.backend)
            inner = _difference(inner, explained, self.backend)
        return Bordered(inner, border, levels)


def _count_sparse(design: EffectDesign) -> int:
    """Return how many of the other effects, which come in order of size, are too large for dense columns of C."""
    rows = len(design.largest[0].codes)
    levels = _levels(design.others)
    height = max(sum(_levels(design.largest)), sum(levels))
    # One effect is as quick to eliminate from the rows' own codes, once most of a dense C would be empty.
    if _fits_densely(height * sum(levels), rows if len(levels) > 1 else (rows + 1) // 2):
        return 0
    widths = (sum(levels[count:]) for count in range(1, len(levels) + 1))
    return 1 + next(
        at for at, width in enumerate(widths) if width <= _WIDEST_BORDER and _fits_densely(height * width, rows)
    )


def schur_complement(design: EffectDesign, backend: str) -> SchurComplement:
    weights, largest, others = design
    count = _count_sparse(design)
    many = others[:count]
    few = others[count:]
    return SchurComplement(
        own=Bordered(
            sparse_products(many, many, weights, backend), dense_products(others, few, weights), _levels(many)
        ),
        coupling=sparse_products(largest, many, weights, backend),
        dense_coupling=dense_products(largest, few, weights),
        largest=largest,
        rows=len(largest[0].codes),
        backend=backend,
    )

"""The loops over ids and sparse matrices, with and without C, against NumPy, pandas and dense matrices."""

import contextlib

import numpy as np
import pandas as pd
import pytest
from scipy.sparse.csgraph import shortest_path

from jaxiv import kernels
from jaxiv.kernels import extension, sparse
from jaxiv.kernels.ids import SEVERAL
from tests.closeness import assert_close
from tests.kernels.cases import DTYPES, codes_of, column, in_small_pieces, needs_c, without_c


@pytest.fixture(params=["numpy", pytest.param("c", marks=needs_c), pytest.param("c in threads", marks=needs_c)])
def form(request):
    with {"numpy": without_c(), "c": contextlib.nullcontext(), "c in threads": in_small_pieces(3)}[request.param]:
        yield request.param.split()[0]


def groupings():
    for seed in range(40):
        rng = np.random.default_rng(seed)
        rows, levels = rng.choice([0, 1, 255, 257, 3001]), int(rng.choice([1, 2, 9, 700]))
        yield rng, codes_of(rng, rows, levels), levels


def test_counts_orders_and_nesting(form):
    for rng, codes, levels in groupings():
        others, weights = codes_of(rng, len(codes), 3), column(rng, len(codes), "f4")
        sizes = kernels.tabulate(codes, None, None, np.zeros((levels, 1)))[:, 0]
        assert sizes.tolist() == np.bincount(codes, minlength=levels).tolist()
        table = kernels.tabulate(codes, others, weights, np.ones((levels, 5))[:, 1:4])
        assert_close(table.ravel(), 1 + np.bincount(3 * codes + others, weights, 3 * levels), rtol=0, atol=1e-9)
        order = kernels.order_by_level(codes, np.cumsum([0, *sizes]).astype(int))
        assert order.tolist() == np.argsort(codes, kind="stable").tolist()
        assert kernels.is_sorted(codes) == (order == np.arange(len(codes))).all()
        members = [np.flatnonzero(codes == level) for level in range(levels)]
        assert kernels.last_rows(codes, levels).tolist() == [rows.max(initial=-1) for rows in members]
        met = [set(others[rows].tolist()) or {-1} for rows in members]
        expected = [SEVERAL if len(outer) > 1 else min(outer) for outer in met]
        assert kernels.enclosing_levels(codes, levels, others).tolist() == expected


@pytest.mark.parametrize("bad", [-1, 4, 2**32])
def test_a_code_out_of_range_is_refused(form, bad):
    codes, zeros = np.arange(700) % 4, np.zeros(700, np.int32)
    codes[650] = bad
    calls = [
        lambda: kernels.tabulate(codes, None, None, np.zeros((4, 1))),
        lambda: kernels.tabulate(zeros, codes, None, np.zeros((1, 4))),
        lambda: kernels.order_by_level(codes, np.arange(5) * 175),
        lambda: kernels.enclosing_levels(codes, 4, zeros),
        lambda: kernels.last_rows(codes, 4),
        lambda: kernels.code_range(codes, 0, 4),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="out of range"):
            call()
    with pytest.raises(ValueError, match="wrong length"):
        kernels.tabulate(zeros, zeros[1:], None, np.zeros((1, 1)))


@pytest.mark.parametrize("dtype", DTYPES[:-1])
def test_ids_in_a_range_are_coded_by_their_offsets(form, dtype):
    ids = column(np.random.default_rng(0), 301, dtype)
    ids[:] = np.floor(ids / 2) * 2
    codes, present = kernels.code_range(ids, -100, 201)
    assert codes.tolist() == (ids.astype(int) + 100).tolist()
    assert np.flatnonzero(present).tolist() == np.unique(codes).tolist()


@pytest.mark.parametrize(("rows", "distinct"), [(0, 1), (33, 2), (30_001, 20_000)])
def test_keys_are_numbered_as_they_come(form, rows, distinct):
    rng = np.random.default_rng(0)
    numbers = rng.integers(-(2**63), 2**63, distinct)[rng.integers(0, distinct, rows)]
    texts = [b"\0" * (number % 3) + str(number).encode()[: number % 23] for number in numbers.tolist()]
    offsets = np.cumsum([3, *map(len, texts)])
    as_text = kernels.code_keys(np.frombuffer(b"pad" + b"".join(texts), np.uint8), offsets)
    for (codes, first_rows), keys in (kernels.code_keys(numbers), numbers), (as_text, [it.hex() for it in texts]):
        expected = pd.factorize(np.array(keys))[0]
        assert codes.tolist() == expected.tolist()
        assert first_rows.tolist() == np.unique(expected, return_index=True)[1].tolist()


@needs_c
@pytest.mark.parametrize("offsets", [[0, 2, 1], [-1, 1, 2], [0, 1, 9]])
def test_offsets_beyond_the_text_are_refused(offsets):
    with pytest.raises(ValueError, match="out of range"):
        kernels.code_keys(np.zeros(4, np.uint8), np.array(offsets))


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_checksum_tells_an_edit_or_an_exchange(form, dtype):
    values = column(np.random.default_rng(1), 1001, dtype)
    values[:4] = 0, 1, 1, 0
    whole = kernels.checksum(values)
    assert (kernels.checksum(values[:400]) + kernels.checksum(values[400:].copy(), 400)) % 2**64 == whole
    with without_c():
        assert kernels.checksum(values) == whole
    for edit in (1, 1, 1, 0), (1, 0, 1, 0), (1, 0, 0, 1):
        values[:4] = edit
        assert kernels.checksum(values) != whole


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_survey_finds_each_value_that_is_not_finite_and_gives_the_checksum(form, dtype):
    clean = column(np.random.default_rng(2), 1001, dtype)
    columns = [clean]
    if clean.dtype.kind == "f":
        clean[:3] = np.finfo(np.float64 if clean.itemsize > 8 else clean.dtype).max
        for row, value in (0, np.nan), (500, -np.inf), (1000, np.inf):
            columns.append(np.where(np.arange(1001) == row, clean.dtype.type(value), clean))
    with in_small_pieces(3):
        surveys = kernels.survey(columns)
    assert [found.is_finite for found in surveys] == [values is clean for values in columns]
    assert surveys[0].checksum == (None if extension.C is None else kernels.checksum(clean))


def test_sparse_products_equal_dense_ones(form):
    for rng, codes, levels in groupings():
        values = rng.normal(size=len(codes)) if rng.random() < 0.5 else None
        rows = np.arange(len(codes), dtype=np.int32)
        by_level = sparse.from_entries(codes.astype(np.int32), rows, values, (levels, len(rows)))
        dense = np.equal.outer(np.arange(levels), codes) * (1 if values is None else values)
        assert by_level.dense().tolist() == dense.tolist()
        others = codes_of(rng, len(codes), 11).astype(np.int32)
        cells = sparse.product(by_level, sparse.from_entries(others, rows, None, (11, len(rows))).transposed(), form)
        expected = dense @ np.equal.outer(others, np.arange(11))
        assert_close(cells.dense(), expected, rtol=0, atol=1e-11)
        square = sparse.product(cells.transposed(), cells, form)
        assert_close(square.diagonal(), (expected**2).sum(axis=0), rtol=1e-11, atol=1e-11)
        right = rng.normal(size=(11, rng.choice([1, 8, 9])))
        assert_close(sparse.times_dense(cells, right, form), expected @ right, rtol=0, atol=1e-10)


@pytest.mark.parametrize("columns", [1, 2, 3, 4, 7, 13, 18])
@pytest.mark.parametrize(("height", "width"), [(300, 0), (300, 5), (301, 20), (40, 200)])
def test_products_over_totals_equal_dense_ones(form, height, width, columns):
    rng = np.random.default_rng(columns)
    dense = rng.normal(size=(height, width)) * (rng.random((height, width)) < 0.3)
    places = [np.tile(at, 2).astype(np.int32) for at in np.nonzero(dense)]
    repeated = sparse.from_entries(*places, dense[tuple(places)] / 2, dense.shape)
    totals = rng.integers(0, 4, height).astype(float)
    inverse = (totals > 0)[:, None] / np.maximum(totals, 1)[:, None]
    sums = rng.normal(size=(height, columns + 1))
    unknowns = rng.normal(size=(width, columns))
    if width:
        assert_close(sparse.gram(repeated, totals, form).dense(), dense.T @ (dense * inverse), atol=1e-11)
    for matrix in dense, repeated:
        product, squares = sparse.transposed_product(matrix, sums[:, :-1], totals, form)
        expected = np.vstack([dense.T @ (sums * inverse), (sums**2 * inverse).sum(axis=0)])
        assert_close(np.vstack([product, squares]), expected[:, :-1], atol=1e-11)
        left = sums.copy()
        sparse.subtract_product(left[:, :-1], matrix, unknowns, totals, form)
        assert_close(left, np.column_stack([(sums[:, :-1] - dense @ unknowns) * inverse, sums[:, -1]]), atol=1e-11)


def test_each_node_finds_its_nearest_centre(form):
    rng = np.random.default_rng(0)
    lengths = np.triu(rng.random((60, 60)) * (rng.random((60, 60)) < 0.04))
    lengths += lengths.T
    places = [at.astype(np.int32) for at in np.nonzero(lengths)]
    graph = sparse.from_entries(*places, lengths[lengths > 0], lengths.shape)
    centres = np.array([41, 3, 17])
    paths = shortest_path(lengths)[centres]
    expected = np.where(np.isinf(paths).all(axis=0), -1, paths.argmin(axis=0))
    assert sparse.nearest_centres(graph, centres, form).tolist() == expected.tolist()


@needs_c
def test_a_sparse_matrix_that_points_outside_itself_is_refused():
    def matrix(starts, columns):
        return sparse.SparseRows(np.array(starts, np.int32), np.array(columns, np.int32), None, 2)

    sound = matrix([0, 1, 2], [0, 1])
    for faulty in matrix([0, 1, 3], [0, 1]), matrix([-1, 1, 2], [0, 1]), matrix([0, 1, 2], [0, 2]):
        with pytest.raises(ValueError, match="out of range"):
            sparse.times_dense(faulty, np.ones((2, 1)), "c")
        with pytest.raises(ValueError, match="out of range"):
            sparse.transposed_product(faulty, np.ones((2, 1)), None, "c")
        with pytest.raises(ValueError, match="out of range"):
            sparse.gram(faulty, np.ones(2), "c")
        with pytest.raises(ValueError, match="out of range"):
            sparse.nearest_centres(faulty, np.arange(2), "c")
        for left, right in (faulty, sound), (sound, faulty):
            with pytest.raises(ValueError, match="out of range"):
                sparse.product(left, right, "c")
    no_room = np.zeros(3, np.int32), np.zeros(1, np.int32), np.zeros(1)
    with pytest.raises(ValueError, match="out of range"):
        extension.C.sparse_product(sound[:3], sound[:3], 2, no_room)

"""The passes over rows: C, NumPy and JAX against dense matrices, on seeded inputs of every kind."""

import numpy as np
import pytest

from jaxiv import kernels
from jaxiv.kernels import FittedEffect, RowView, extension
from tests.closeness import assert_close
from tests.kernels.cases import case, in_small_pieces, needs_c

FORMS = [pytest.param("c", marks=needs_c), "numpy", "jax"]


def positions(found):
    return np.random.default_rng(0).integers(0, len(found.rows), 150)


def years(found):
    return np.arange(len(found.rows)) % 3, 3, None


def every_pass(found, form):
    view, sum_over = found.view._replace(backend=form), (found.codes, found.levels)
    width = len(view.columns)
    means, moments = (kernels.moment_table(found.levels, width, within=within) for within in (False, True))
    kernels.level_moments(view, found.codes, means)
    for half in np.array_split(np.arange(view.nobs), 2):
        rows = slice(half[0], half[-1] + 1) if len(half) else slice(0)
        kernels.level_moments(view.of_rows(rows), found.codes[rows], moments)
    is_sorted = kernels.is_sorted(found.codes)
    uncentred = view._replace(effects=(), basis=None, centre=None, origin=0 * view.origin)
    held = uncentred._replace(columns=list(kernels.residuals(view, slice(None)))) if view.centre else view
    by_effect, squares = kernels.effect_sums(view, [(*sum_over, None), (*sum_over, found.values), years(found)])
    return [
        *by_effect,
        squares,
        kernels.residuals(view, slice(view.nobs // 3, None)),
        kernels.residuals(view, positions(found), found.combinations),
        kernels.cross_products(view),
        kernels.sums_of_squares(view),
        kernels.level_sums(view, *sum_over),
        kernels.level_sums(view, *sum_over, values=found.values, grid=np.full(width + 1, 2.0**-20)),
        kernels.level_sums(view, *sum_over, combinations=found.combinations),
        kernels.level_sums(view, *sum_over, combinations=found.combinations, squared=True),
        means,
        moments,
        *kernels.level_means(held, *sum_over, are_sorted=is_sorted),
    ]


def by_dense_matrices(found):
    rows, dummies, combined = found.rows, found.dummies, found.rows @ found.combinations
    weight = dummies.sum(axis=1, keepdims=True)
    mean = dummies @ rows[:, :-1] / np.where(weight > 0, weight, 1)
    gaps = rows[:, :-1] - mean[found.codes]
    first, second = np.triu_indices(gaps.shape[1])
    return [
        dummies @ rows,
        dummies @ (rows * found.values[:, None]),
        np.equal.outer(range(3), years(found)[0]) * found.weights @ rows,
        found.weights @ rows[:, :-1] ** 2,
        rows[len(rows) // 3 :, :-1].T,
        combined[positions(found)].T,
        (rows.T * found.weights) @ rows,
        found.weights @ rows[:, :-1] ** 2,
        dummies @ rows,
        dummies @ (rows * found.values[:, None]),
        np.tensordot(dummies, combined[:, :, None] * rows[:, None, :], 1),
        dummies @ combined**2,
        np.hstack([weight, mean]),
        np.hstack([weight, mean, dummies @ (gaps[:, first] * gaps[:, second])]),
        weight[:, 0],
        mean,
        (gaps.T * found.weights) @ gaps,
    ]


def assert_right(found, form):
    for result, expected in zip(every_pass(found, form), by_dense_matrices(found), strict=True):
        assert result.shape == expected.shape
        assert_close(result, expected, rtol=0, atol=1e-12 * max(abs(expected).max(initial=0), 1))


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_sums_of_the_definition(form):
    for seed in range(6 if form == "jax" else 90):  # JAX compiles each case, and sees its columns as float64
        assert_right(case(seed), form)


@pytest.mark.parametrize("form", FORMS[:2])
def test_wide_rows_give_them_too(form):
    for seed in range(3):
        assert_right(case(seed, rows=257, width=50), form)


@needs_c
def test_the_number_of_threads_changes_no_bit():
    for seed in range(100, 112):
        found, results = case(seed, rows=2999), []
        for threads in 1, 2, 5:
            with in_small_pieces(threads):
                results.append([result.tobytes() for result in every_pass(found, "c")])
        assert results[0] == results[1] == results[2]
        with in_small_pieces(3):
            assert_right(found, "c")


@pytest.mark.parametrize("form", FORMS)
def test_a_column_that_is_constant_in_a_level_deviates_by_exactly_zero(form):
    rng = np.random.default_rng(0)
    codes = rng.integers(0, 5, 2000)
    view = RowView([0.1 * codes + 1e8, rng.normal(size=2000)], np.zeros(2), rng.lognormal(size=2000), form)
    table = kernels.moment_table(5, 2, within=True)
    kernels.level_moments(view, codes, table)
    assert table[:, 1].tolist() == (0.1 * np.arange(5) + 1e8).tolist()
    assert not table[:, 3:5].any()


@pytest.mark.parametrize("form", FORMS[:2])
def test_sums_on_a_grid_do_not_drift(form):
    view = RowView([np.repeat([0.1, -0.1], 30_000)], np.zeros(1), None, form)
    ((total, count),) = kernels.level_sums(view, np.zeros(60_000, np.int32), 1, grid=np.array([2.0**-36, 1]))
    assert (abs(total) < 1e-18, count) == (True, 60_000)


@pytest.mark.parametrize("form", FORMS[:2])
@pytest.mark.parametrize("bad", [-1, 4, 2**31 - 1, 2**32])
@pytest.mark.parametrize("threads", [1, 3])
def test_a_code_out_of_range_is_refused(form, bad, threads):
    view, codes = RowView([np.ones(700)], np.zeros(1), None, form), np.arange(700) % 4
    codes[650] = bad
    with_effect = view._replace(effects=(FittedEffect(codes, np.ones((4, 1))),))
    calls = [
        lambda: kernels.level_sums(view, codes, 4),
        lambda: kernels.effect_sums(view, [(codes, 4, None)]),
        lambda: kernels.level_moments(view, codes, kernels.moment_table(4, 1, within=True)),
        lambda: kernels.cross_products(with_effect),
        lambda: kernels.residuals(with_effect, slice(None)),
        lambda: kernels.residuals(view, np.array([0, 700 if bad == 4 else bad])),
    ]
    for call in calls:
        with in_small_pieces(threads), pytest.raises(ValueError, match="out of range"):
            call()


@pytest.mark.parametrize("form", FORMS[:2])
def test_an_array_of_another_length_is_refused(form):
    view, codes = RowView([np.ones(9), np.ones(9)], np.zeros(2), None, form), np.zeros(9, np.int32)
    calls = [
        lambda: kernels.level_sums(view, codes[1:], 1),
        lambda: kernels.effect_sums(view, [(codes[1:], 1, None)]),
        lambda: kernels.level_sums(view, codes, 1, values=np.ones(8)),
        lambda: kernels.cross_products(view._replace(columns=[np.ones(9), np.ones(8)])),
        lambda: kernels.cross_products(view._replace(weights=np.ones(10))),
        lambda: kernels.cross_products(view._replace(centre=FittedEffect(codes[1:], np.ones((1, 2))))),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="wrong length"):
            call()


@needs_c
def test_c_checks_what_python_would_never_pass():
    codes, table = np.zeros(9, np.int32), np.zeros((1, 2))
    good = [9, (np.ones(9),), np.zeros(1), None, (), 0, None]

    def sums(view=good, codes=codes, table=table, rows=(0, 9), levels=(0, 1), matrix=None):
        extension.C.level_sums(tuple(view), codes, None, matrix, False, None, table, *rows, *levels)

    sums()
    assert table.tolist() == [[9, 9]]
    views = [(0, 10), (0, -1), (1, (np.ones(9, complex),)), (1, ("text",)), (2, np.zeros(2)), (6, np.eye(3))]
    views += [(4, ((codes, np.ones((1, 2)), None),)), (4, ((None, np.ones((0, 1)), None),)), (4, (3,))]
    faults = [{"view": [*good[:at], part, *good[at + 1 :]]} for at, part in views]
    faults += [{"codes": codes.astype(np.int64)}, {"codes": np.zeros(18, np.int32)[::2]}, {"matrix": np.ones((3, 1))}]
    faults += [{"table": wrong} for wrong in (table[:, :1], table[0], table.astype("f4"), np.broadcast_to(0.0, (1, 2)))]
    faults += [{"rows": (-1, 9)}, {"rows": (0, 10)}, {"levels": (0, 2)}, {"levels": (-1, 1)}]
    for fault in faults:
        with pytest.raises((ValueError, TypeError)):
            sums(**fault)
    assert table.tolist() == [[9, 9]]

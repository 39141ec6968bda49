"""The ways of eliminating, multiplying and inverting, against plain NumPy."""

import jax
import jaxtyping
import numpy as np
import pytest

from jaxiv import tuning
from jaxiv.core.numerics import algebra, namespace
from jaxiv.execution.effects.absorption.inverse import generalized_inverse
from tests.closeness import assert_close


@pytest.mark.parametrize(("panel", "run"), [(4, jax.jit), (100, jax.jit), (4, lambda function: function)])
def test_dependent_and_unwanted_columns_are_skipped(panel, run, monkeypatch, x64):
    monkeypatch.setattr(tuning, "ELIMINATION_PANEL", panel)
    values = np.random.default_rng(0).normal(size=(50, 7)) * 10.0 ** np.arange(-3, 4)
    values[:, 2] = 1e3 * values[:, 5] - values[:, 6]
    gram, order, use = values.T @ values, np.array([5, 6, 4, 2, 3, 1]), np.arange(7) % 4 > 0
    factor = run(lambda matrix, use: algebra.orthogonalize(matrix, np.zeros(7), order=order.tolist(), use=use))(
        gram, use
    )
    kept = np.array([1, 3, 5, 6])
    assert np.flatnonzero(factor.kept).tolist() == kept.tolist()
    assert_close(np.asarray(factor.inverse())[np.ix_(kept, kept)], np.linalg.inv(gram[np.ix_(kept, kept)]))
    residuals = values - values[:, kept] @ np.linalg.lstsq(values[:, kept], values)[0]
    assert_close((values @ factor.remainders)[:, [0, 2, 4]], residuals[:, [0, 2, 4]], atol=1e-8)


def test_two_derivatives_of_elimination_in_panels_are_those_of_an_inverse(monkeypatch, x64):
    monkeypatch.setattr(tuning, "ELIMINATION_PANEL", 2)
    values, along = np.random.default_rng(0).normal(size=(2, 20, 5))
    gram, change = values.T @ values, along.T @ along

    def inverse(distance):
        return algebra.orthogonalize(gram + distance * change, np.zeros(5), order=[3, 0, 4, 1, 2]).inverse()

    slope, curvature = jax.jit(lambda at: jax.jvp(jax.jacrev(inverse), (at,), (1.0,)))(0.0)
    moved = np.linalg.solve(gram, change)
    assert_close(slope, -moved @ np.linalg.inv(gram))
    assert_close(curvature, 2 * moved @ moved @ np.linalg.inv(gram))


def test_a_long_float32_product_and_its_gradient():
    left, right = np.random.default_rng(0).random((2, 70_001, 2), np.float32)
    total, gradient = jax.jit(jax.value_and_grad(lambda side: algebra.cross(side, right)[0, 1]))(left)
    assert_close(total, left[:, 0].astype(float) @ right[:, 1], rtol=1e-6)
    np.testing.assert_array_equal(gradient, right[:, 1:] * [1, 0])


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize(
    "shapes", [((3001, 40), (40, 9)), ((1024, 3), (3, 2)), ((200, 2, 4, 5), (1, 1, 5, 3)), ((1, 4, 5), (200, 5, 1))]
)
def test_products_do_not_depend_on_the_layout(shapes, order):
    left, right = (np.asarray(np.random.default_rng(0).random(shape), order=order) for shape in shapes)
    assert_close(namespace.dot(left, right), left @ right, rtol=1e-13)


def test_units_are_powers_of_two():
    sizes = np.array([0, 1e-310, np.inf, np.nan, 0.75, 1, 5, 1.7e308])
    assert algebra.power_of_two(sizes).tolist() == [1, 1, 1, 1, 0.5, 1, 4, 2.0**1022]


@pytest.mark.parametrize("by_eigenvalues", [False, True])
def test_the_generalized_inverse_of_two_chains_of_levels(by_eigenvalues):
    links = np.delete(np.diff(np.eye(100), axis=0), 30, axis=0) * np.geomspace(1, 1e3, 98)[:, None]
    system = links.T @ links
    inverse = generalized_inverse(system, system.diagonal(), by_eigenvalues=by_eigenvalues)
    assert inverse.rank == 98
    assert_close(links @ inverse.matrix @ links.T, np.eye(98), rtol=0, atol=1e-9)
    assert inverse.gap <= np.linalg.eigvalsh(system / np.sqrt(np.outer(*2 * [system.diagonal()])))[2] + 1e-14


def test_named_axes_are_checked_in_the_tests():
    with pytest.raises(jaxtyping.TypeCheckError):
        algebra.outer(np.ones((2, 3)), np.ones((1, 3)))

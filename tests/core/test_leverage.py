"""Powers of I - H_g, in every form of a block, against an eigendecomposition of each cluster's rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxiv.core.clusters.leverage import INVERSE, INVERSE_ROOT, Power, _decomposed, leverage_of
from jaxiv.core.clusters.moments import IndependentRows
from jaxiv.core.clusters.segments import group, group_rows
from jaxiv.core.numerics.spectral import without_negative_part
from tests.closeness import assert_close


def draw(sizes, columns):
    """The last column varies in the first cluster alone, which so has an eigenvalue of one."""
    rng = np.random.default_rng(0)
    cluster = rng.permutation(np.repeat(np.arange(len(sizes), dtype=np.int32), sizes))
    values = rng.standard_t(3, (len(cluster), columns))
    values[:, -1] *= cluster == 0
    return values, rng.uniform(0.5, 2, len(cluster)), cluster


def orthonormal(values, weights, cluster, within):
    centre = np.average(values, axis=0, weights=weights)
    rows = np.column_stack([values - centre, np.ones(len(values))])
    if within:
        rows = group(weights, cluster, int(cluster.max()) + 1).deviations(values)
    rows, triangle = np.linalg.qr(rows * np.sqrt(weights)[:, None])
    return rows, np.linalg.inv(triangle), centre


def dense(rows, cluster, vectors, power):
    found = []
    for code, own in enumerate(vectors):
        values, directions = np.linalg.eigh(rows[cluster == code].T @ rows[cluster == code])
        heights = np.where(values < 1 - 1e-10, np.maximum(1 - values, 1e-10) ** -power.exponent, 0)
        if power.excess:
            heights = np.where(values > 1e-7, (heights - 1) / np.maximum(values, 1e-7), power.exponent)
        found.append(directions * heights @ directions.T @ own)
    return np.array(found)


SHAPES = {
    "few": ([9, 4, 30, 7, 1], 3),
    "many": ([40] + [3] * 400, 3),
    "wide": ([60, 25] + [1, 2, 3, 5] * 90, 20),
    "rows": ([1] * 90, 4),
}


@pytest.mark.parametrize("power", [INVERSE, INVERSE_ROOT, Power(0.5, excess=True)])
@pytest.mark.parametrize(
    ("shape", "within"), [(shape, within) for shape in SHAPES for within in (False, True)[: 1 + (shape != "rows")]]
)
def test_every_form_equals_the_decomposition(shape, within, power):
    sizes, columns = SHAPES[shape]
    values, weights, cluster = draw(sizes, columns)
    rows, basis, centre = orthonormal(values, weights, cluster, within)
    block = group_rows(values, group(weights, cluster, len(sizes)), cluster)
    forms = [block, block.as_moments()] + [IndependentRows(block.weight, block.mean.T)] * (shape == "rows")
    vectors = np.random.default_rng(1).normal(size=(len(sizes), len(basis), 2))
    for form in forms:
        leverage = leverage_of(form, basis, centre, within=within)
        apply, tolerance = leverage.function(power), 1e-6 if power.excess else 1e-9
        assert_close(leverage.trace, np.bincount(cluster, (rows**2).sum(axis=1)), atol=1e-12)
        assert_close(apply(vectors), dense(rows, cluster, vectors, power), rtol=0, atol=tolerance)
        assert_close(apply(vectors[:1]), apply(vectors[:1].repeat(len(sizes), axis=0)), atol=1e-12)


@pytest.mark.parametrize(("sizes", "columns"), [([20] + [2] * 80, 2), ([30] + [1, 2] * 1000, 5)])
def test_compiled_values_and_gradients_with_repeated_eigenvalues(x64, sizes, columns):
    values, weights, cluster = draw(sizes, columns)
    _, basis, centre = orthonormal(values, weights, cluster, False)
    vectors = np.random.default_rng(1).normal(size=(len(sizes), len(basis), 1))
    step = np.random.default_rng(2).normal(size=values.shape) * (cluster != 0)[:, None]

    def total(values, weights, cluster):
        block = group_rows(values, group(weights, cluster, len(sizes)), cluster)
        return (leverage_of(block, basis, centre, within=False).function(INVERSE_ROOT)(vectors) ** 2).sum()

    batched = jax.jit(jax.vmap(jax.value_and_grad(total), (0, None, None)))
    value, gradient = batched(jnp.asarray(values[None]), weights, cluster)
    ahead, behind = (total(values + side * 1e-5 * step, weights, cluster) for side in (1, -1))
    assert_close(value[0], total(values, weights, cluster), rtol=1e-11)
    assert np.isfinite(gradient).all()
    assert_close((np.asarray(gradient[0]) * step).sum(), (ahead - behind) / 2e-5, rtol=1e-5)


def test_two_derivatives_where_eigenvalues_repeat(x64):
    """The path keeps the two eigenvalues of one, and splits the other pairs."""
    rng = np.random.default_rng(0)
    start, turn = rng.normal(size=(2, 6))
    change = rng.normal(size=(4, 4)) / 4
    change = np.pad(change + change.T, (0, 2))
    identity = np.eye(6)

    def functions(at, positive_part):
        normal = start + at * turn
        mirror = identity - 2 * normal[:, None] * normal[None, :] / (normal @ normal)
        matrix = mirror @ (np.diag([0, 0, 0.4, 0.4, 1, 1]) + at * change) @ mirror
        powers = INVERSE, INVERSE_ROOT, Power(1, excess=True), Power(0.5, excess=True)
        found = [_decomposed(matrix[None], power)(identity[None])[0] for power in powers]
        return [*found, positive_part(matrix - 0.2 * identity)]

    def by_numpy(matrix):
        values, vectors = np.linalg.eigh(matrix)
        return vectors * np.maximum(values, 0) @ vectors.T

    def with_slopes(at):
        return jax.jvp(lambda at: jnp.stack(functions(at, without_negative_part)), (at,), (1.0,))

    (value, slope), (_, curvature) = jax.jit(lambda at: jax.jvp(with_slopes, (at,), (1.0,)))(0.0)
    points = np.linspace(-0.04, 0.04, 11)
    heights = np.array([functions(at, by_numpy) for at in points])
    taylor = np.polynomial.polynomial.polyfit(points, heights.reshape(11, -1), 10).reshape(heights.shape)
    assert_close([value, slope, curvature], [taylor[0], taylor[1], 2 * taylor[2]], rtol=1e-6, atol=1e-7)

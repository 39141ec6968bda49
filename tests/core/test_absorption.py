import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxiv import tuning
from jaxiv.core.absorption.derivatives import TOLERANCE, absorb
from jaxiv.core.interface.residuals import absorb as public_absorb
from jaxiv.errors import JaxivError
from jaxiv.execution.effects.absorption import absorb_columns, schur, solve_effects, solving
from jaxiv.execution.effects.absorption.design import design_of, orthogonal_terms
from jaxiv.kernels.extension import host_backend
from tests.closeness import assert_close

ROWS, LEVELS = 240, (64, 32)  # shared, so that few programs are compiled


def dummies_of(effects):
    return np.hstack([np.eye(codes.max() + 1)[codes] for codes in effects])


def by_dummies(values, effects, weights):
    dummies = dummies_of(effects)
    root = np.sqrt(weights)[:, None]
    residuals = values - dummies @ np.linalg.lstsq(root * dummies, root * values, rcond=1e-11)[0]
    return np.where(root > 0, residuals, 0)


def assert_within_bound(residuals, values, effects, weights, tolerance=TOLERANCE):
    """The promised bound: a relative error of tolerance / sqrt(gap), in weighted norm."""
    expected, root = by_dummies(values, effects, weights), np.sqrt(weights)[:, None]
    design = root * dummies_of(effects)
    design = design[:, design.any(axis=0)]
    singular = np.linalg.svd(design / np.linalg.norm(design, axis=0), compute_uv=False)
    bound = tolerance / singular[singular > 1e-8].min() * np.linalg.norm(root * expected, axis=0)
    np.testing.assert_array_less(np.linalg.norm(root * (residuals - expected), axis=0), bound)
    assert not residuals[weights == 0].any()


def panel(kind="random", seed=0):
    rng = np.random.default_rng(seed)
    worker = np.arange(ROWS) // 4
    firm = {
        "random": rng.integers(0, 30, ROWS),
        "balanced": np.arange(ROWS) % 4,
        "chain": worker // 2 + (np.arange(ROWS) % 8 == 7),
        "disconnected": worker // 12 * 6 + rng.integers(0, 3, ROWS),
        "nested": worker // 3,
        "constant": 0 * worker,
    }[kind]
    weights = rng.lognormal(size=ROWS) * (worker != 7) * (np.arange(ROWS) < ROWS - 5)
    return rng.normal(size=(ROWS, 4)) + firm[:, None], (worker, firm), weights


def in_core(values, effects, weights, levels=LEVELS):
    with jax.enable_x64(True):
        found = absorb(values, effects, levels=levels, weights=weights)
    assert found.converged
    return np.asarray(found.values)


def in_jax(values, effects, weights, levels=None):
    return np.column_stack(absorb_columns(list(values.T), effects, weights, backend="jax"))


def in_blocks(values, effects, weights, levels=None):
    return np.column_stack(absorb_columns(list(values.T), effects, weights))


def in_numpy(values, effects, weights, levels=None):
    return np.column_stack(absorb_columns(list(values.T), effects, weights, backend="numpy"))


every_route = pytest.mark.parametrize("route", [in_core, in_blocks, in_jax, in_numpy])


@every_route
@pytest.mark.parametrize("kind", ["random", "balanced", "chain", "disconnected", "nested", "constant"])
def test_two_effects_equal_dummies(route, kind):
    case = panel(kind)
    assert_within_bound(route(*case), *case)


@every_route
def test_one_effect_and_repeated_effects_equal_dummies(route):
    values, (worker, firm), weights = panel("chain")
    for effects, levels in [((worker,), (64,)), ((firm, np.arange(ROWS) % 3, worker, firm), (32, 3, 64, 32))]:
        assert_within_bound(route(values, effects, weights, levels), values, effects, weights)


@every_route
def test_units_and_offsets_change_nothing(route):
    values, effects, weights = panel("chain")
    values = np.round(values * 1024) / 1024  # so that adding the offset is exact
    units = np.array([1, 1e-200, 1e200, 1])
    moved = route(values * units + [1e8, 0, 0, -1e12], effects, weights * 1e-150)
    assert_within_bound(moved / units, values, effects, weights)


@every_route
def test_explained_columns_are_exact_zeros_and_faint_ones_survive(route):
    values, (worker, firm), weights = panel("chain")
    explained = np.sin(worker) + np.sqrt(firm)
    columns = np.column_stack([explained, explained + 1e8, 0 * explained, explained + 1e-9 * values[:, 0]])
    residuals = route(columns, (worker, firm), weights)
    assert not residuals[:, :3].any()
    assert_close(residuals[:, 3] * 1e9, by_dummies(values, (worker, firm), weights)[:, 0], atol=1e-5)


@every_route
def test_a_long_chain_of_firms_is_solved_to_many_digits(route):
    # One mover links each firm to the next. The noise sums to zero in each match, so it is the exact residual.
    firms, rng = 2000, np.random.default_rng(1)
    worker = np.arange(4 * firms).repeat(4)
    firm = worker // 4 + (np.arange(len(worker)) % 16 >= 14)
    noise = np.kron(rng.normal(size=len(worker) // 2), [1, -1])[:, None]
    values = noise + (rng.normal(size=4 * firms)[worker] + 100 * np.cos(firm / 600) + np.sin(firm))[:, None]
    residuals = route(values, (worker, firm), np.ones(len(worker)), (4 * firms, firms + 1))
    assert_close(residuals, noise, rtol=0, atol=1e-10)


@every_route
def test_long_runs_of_equal_values_do_not_stall_it(route):
    unit, year = np.divmod(np.arange(300_000), 3)
    treated, late = unit < 30_001, year > 0
    residuals = route((0.7 * treated * late)[:, None], (unit, year), np.full(len(unit), 0.3), (100_000, 3))
    expected = 0.7 * (treated - treated.mean()) * (late - late.mean())
    assert_close(residuals[:, 0], expected, rtol=0, atol=1e-13)


@pytest.mark.parametrize("route", [in_blocks, in_jax, in_numpy])
@pytest.mark.parametrize("levels", [200, 600], ids=["dense", "sparse"])
def test_a_system_that_is_not_worth_forming_is_applied_through_its_parts(route, levels, monkeypatch):
    monkeypatch.setattr(tuning, "SCHUR_PRODUCTS_PER_ROW", 0)
    rng = np.random.default_rng(2)
    effects, values = (*rng.integers(0, levels, (2, 3000)), rng.integers(0, 3, 3000)), rng.normal(size=(3000, 1))
    design = design_of(orthogonal_terms(effects, (), None), None)
    assert schur.schur_complement(design, "numpy").formed() is None
    assert_close(route(values, effects, None), by_dummies(values, effects, np.ones(3000)), atol=1e-11)


def test_not_converging_is_never_a_result(x64, monkeypatch):
    values, effects, weights = panel("chain")
    values[:, 3] = 0
    found = absorb(values, effects, levels=LEVELS, weights=weights, max_iterations=3)
    assert not found.converged
    assert found.iterations == 3
    assert np.isnan(found.values[:, :3]).all()
    np.testing.assert_array_equal(found.vanished, [False, False, False, True])
    monkeypatch.setattr(solving, "MAX_ITERATIONS", 1)
    many = tuple(np.random.default_rng(2).integers(0, 200, (2, 1000)))
    for route in in_blocks, in_numpy:
        with pytest.raises(JaxivError, match="did not converge"):
            route(np.sin(np.arange(1000.0))[:, None], many, None)


@pytest.mark.parametrize(("part", "bad"), [(0, np.nan), (0, np.inf), (1, -1), (1, 32), (2, -1.0), (2, np.inf)])
def test_bad_values_are_reported_unless_their_row_is_absent(x64, part, bad):
    values, effects, weights = panel()
    expected = by_dummies(values, effects, weights)
    if part < 2:
        (values, effects[1])[part][-1] = bad
        assert_close(in_core(values, effects, weights), expected, atol=1e-11)
    (values, effects[1], weights)[part][0] = bad
    found = absorb(values, effects, levels=LEVELS, weights=weights)
    assert not found.converged
    assert np.isnan(found.values).all()


def test_bad_shapes_are_named():
    values, (worker, firm), _ = panel()
    with pytest.raises(JaxivError, match=r"effects\[1\] must hold an integer code"):
        absorb(values, (worker, firm / 2), levels=LEVELS)
    with pytest.raises(JaxivError, match="levels"):
        absorb(values, (worker, firm), levels=(64,))


def test_vmap_over_resampled_weights_in_float32():
    values, effects, weights = panel("chain")
    batch = weights * np.random.default_rng(3).poisson(size=(5, 60))[:, effects[0]]
    batch[0, 0] = np.nan
    function = jax.jit(jax.vmap(lambda w: absorb(values, effects, levels=LEVELS, weights=w)))
    found = function(batch)
    assert found.values.dtype == np.float32
    np.testing.assert_array_equal(found.converged, [False, True, True, True, True])
    for residuals, drawn in zip(np.asarray(found.values[1:]), batch[1:], strict=True):
        assert_within_bound(residuals, values, effects, drawn, 32 * np.finfo(np.float32).eps)
    assert "callback" not in jax.export.export(function, platforms=["cuda"])(batch).mlir_module()


def test_derivatives_equal_finite_differences(x64):
    values, effects, weights = panel("disconnected")
    values[:, 3] = effects[1]  # wholly absorbed, yet with a derivative
    rng = np.random.default_rng(4)
    probe = rng.normal(size=values.shape)
    directions = rng.normal(size=(2, *values.shape)), rng.normal(size=(2, ROWS)) * weights

    def loss(steps, residuals):
        moved = values + jnp.tensordot(steps[:2], directions[0], 1), weights + steps[2:] @ directions[1]
        return jnp.sum(probe * jnp.sin(residuals(*moved)))

    def ours(steps):
        return loss(steps, lambda v, w: absorb(v, effects, levels=LEVELS, weights=w).values)

    def dense(steps):
        return loss(steps, lambda v, w: by_dummies(np.asarray(v), effects, np.asarray(w)))

    def differences(function, step):
        return lambda at: np.array([(function(at + e) - function(at - e)) / (2 * step) for e in step * np.eye(4)])

    origin = np.zeros(4)
    gradient, hessian = differences(dense, 1e-5)(origin), differences(differences(dense, 1e-4), 1e-4)(origin)
    along = jax.vmap(lambda tangent: jax.jvp(jax.value_and_grad(ours), (origin,), (tangent,)))
    (_, reverse), (forward, second) = jax.jit(along)(np.eye(4))
    assert_close(forward, gradient, rtol=1e-6)
    assert_close(reverse[0], gradient, rtol=1e-6)
    assert_close(second, hessian, rtol=0, atol=1e-5 * np.abs(hessian).max())


def test_held_out_rows_enter_as_they_do_among_dummies(x64):
    """Rows 0 and 9 are ordinary, 28 is of a weightless worker, and 50 would link two sets of firms."""
    values, (worker, firm), weights = panel("disconnected")
    firm[50] = firm[0]
    held_out = [0, 9, 28, 50]
    weights[held_out] = 0
    values[-1] = np.nan
    cotangent = np.random.default_rng(1).normal(size=values.shape)
    cotangent[weights == 0] = 0
    cotangent[[0, 9]] = 1

    def total(weights):
        residuals = public_absorb(values, (worker, firm), LEVELS, weights, held_out=True)
        return (residuals * cotangent).sum(), residuals

    def dense(weights):
        dummies, root, known = dummies_of((worker, firm)), np.sqrt(weights)[:, None], np.nan_to_num(values)
        return known - dummies @ np.linalg.lstsq(root * dummies, root * known, rcond=1e-11)[0]

    gradient, residuals = jax.device_get(jax.jit(jax.grad(total, has_aux=True))(weights))
    assert_close(residuals[weights > 0], dense(weights)[weights > 0], atol=1e-10)
    assert_close(residuals[[0, 9]], dense(weights)[[0, 9]])
    assert not residuals[[28, 50, -1]].any()
    for row in [*held_out, 100]:
        here, near, far = ((dense(weights + k * 1e-4 * np.eye(ROWS)[row]) * cotangent).sum() for k in range(3))
        assert_close(gradient[row], (4 * near - 3 * here - far) / 2e-4, rtol=1e-5, atol=1e-6)


def test_the_public_function_takes_vectors_and_transformations(x64):
    values, effects, weights = panel("chain")
    function = jax.jit(public_absorb, static_argnames="levels")
    by_column = jax.vmap(lambda column: function(column, effects, LEVELS, weights), 1, 1)
    assert_within_bound(np.asarray(by_column(values)), values, effects, weights)
    gradient = jax.grad(lambda v: jnp.sum(weights[:, None] * public_absorb(v, effects, LEVELS, weights) ** 2))(values)
    halved = np.asarray(gradient) / np.where(weights > 0, 2 * weights, 1)[:, None]
    assert_within_bound(halved, values, effects, weights)


def test_the_public_function_neither_wraps_nor_rounds_quietly():
    values, (worker, firm), _ = panel()
    with pytest.warns(UserWarning, match="Rounding values"):
        assert np.isnan(public_absorb(values, (worker, firm + 2**32), LEVELS)).all()
    for arguments, message in [
        ((worker, 64), "tuples with an entry for each effect"),
        (((worker, firm / 2), LEVELS), r"codes\[1\] must be a vector of integer codes"),
        (((worker, firm[1:]), LEVELS), r"codes\[1\] must have shape"),
        (((worker[1:],), (64,)), r"values must have shape .* to match codes\[0\]"),
        (((worker, firm), (64, 0)), r"levels\[1\]"),
    ]:
        with pytest.raises(JaxivError, match=message):
            public_absorb(values, *arguments)


def trends(kind):
    """Codes and slopes on calendar years, with a unit of one row and a unit that is seen in one year alone."""
    rng = np.random.default_rng(5)
    unit, year = np.append(np.arange(ROWS - 1) % 20, 20), rng.integers(0, 20, ROWS)
    year[unit == 3] = 7
    t, x, region = 2001.0 + year, rng.normal(size=ROWS), rng.integers(0, 3, ROWS)
    return {
        "trend": ((unit,), ((unit, t),)),
        "quadratic and year": ((year, unit), ((unit, t), (unit, t * t))),
        "slope alone": ((), ((unit, t),)),
        "slopes on two groupings": ((year, region), ((unit, x), (region, t), (region, 3 * t), (region, x))),
    }[kind]


def by_slope_dummies(values, effects, slopes, weights):
    columns = [dummies_of([codes]) for codes in effects]
    for codes, variable in slopes:
        if any(codes is effect for effect in effects) and variable.min() > 2000:  # the same span, better conditioned
            variable = (np.sqrt(variable) - 2010) ** 2 if variable.min() > 1e6 else variable - variable.min()
        columns.append(dummies_of([codes]) * variable[:, None])
    design, root = np.hstack(columns), np.sqrt(weights)[:, None]
    return np.where(root > 0, values - design @ np.linalg.lstsq(root * design, root * values, rcond=1e-11)[0], 0)


@pytest.mark.parametrize("kind", ["trend", "quadratic and year", "slope alone", "slopes on two groupings"])
@pytest.mark.parametrize("route", ["core", host_backend(), "jax", "numpy"])
def test_varying_slopes_equal_dummies(x64, kind, route):
    (values, _, weights), (effects, slopes) = panel(), trends(kind)
    values[:, 3] = np.cos(slopes[0][0]) * slopes[0][1]
    if route == "core":
        found = absorb(values, effects, levels=(21,) * (len(effects) + len(slopes)), weights=weights, slopes=slopes)
        residuals = np.asarray(found.values)
    else:
        found = solve_effects(list(values.T), effects, weights, backend=route, slopes=slopes)
        residuals = found.residuals(list(values.T)).T
        levels, gradients = found.estimates()
        fitted = sum(table[codes] for table, codes in zip(levels, effects, strict=True))
        fitted += sum(table[codes] * it[:, None] for table, (codes, it) in zip(gradients, slopes, strict=True))
        assert_close((fitted + residuals)[weights > 0], values[weights > 0], rtol=0, atol=1e-7)
    assert_close(residuals[:, :3], by_slope_dummies(values, effects, slopes, weights)[:, :3], rtol=0, atol=1e-10)
    np.testing.assert_array_equal(found.vanished, [False, False, False, True])
    assert not residuals[:, 3].any()

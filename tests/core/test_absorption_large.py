"""Absorption in blocks and threads, and with each form of the reduced system."""

import subprocess
import sys
import tracemalloc

import jax
import numpy as np
import pytest

from jaxiv import kernels, tuning
from jaxiv.errors import JaxivError
from jaxiv.execution.effects.absorption import absorb_columns, solve_effects, solving, systems
from tests.closeness import assert_close


def known_panel(workers, firms, *, columns=3, shuffled=False, seed=0):
    """Columns, codes, weights and the exact residuals: each row has a twin with the opposite noise."""
    rng = np.random.default_rng(seed)
    worker, year = np.divmod(np.arange(4 * workers), 4)
    steps = rng.integers(-3, 4, (workers, 4)) * (rng.random((workers, 4)) < 0.3)
    firm = (rng.integers(0, firms, (workers, 1)) + steps.cumsum(axis=1)).ravel() % firms
    order = rng.permutation(8 * workers) if shuffled else slice(None)
    codes = [effect.repeat(2)[order] for effect in (year, worker, firm)]
    noise = np.kron(rng.normal(size=(columns, 4 * workers)), [1, -1])[:, order]
    values = noise + sum(rng.normal(size=(columns, effect.max() + 1))[:, effect] for effect in codes)
    return list(values), codes, rng.lognormal(size=4 * workers).repeat(2)[order], noise


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(tuning, "JAX_BLOCK", 1 << 15)
    monkeypatch.setattr(tuning, "THREADED_WORK", 1 << 10)
    monkeypatch.setattr(tuning, "WORK_AT_ONCE", 1 << 16)


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize(("firms", "shuffled", "weighted"), [(5, False, False), (90, True, True), (300, False, True)])
def test_every_backend_finds_the_exact_residuals(firms, shuffled, weighted):
    columns, codes, weights, noise = known_panel(5000, firms, shuffled=shuffled)
    for backend in None, "numpy", "jax":
        found = absorb_columns(columns, codes, weights if weighted else None, backend=backend)
        assert_close(np.array(found), noise, rtol=0, atol=5e-11)


@pytest.mark.parametrize("backend", [None, "numpy", "jax"])
def test_a_ring_of_firms_takes_few_iterations(backend, monkeypatch):
    monkeypatch.setattr(solving, "MAX_ITERATIONS", 200)
    monkeypatch.setattr(tuning, "DIAGONAL_PATIENCE", 0)
    columns, codes, _, noise = known_panel(20_000, 2000, columns=1)
    assert_close(np.array(absorb_columns(columns, codes, None, backend=backend)), noise, rtol=0, atol=1e-10)
    monkeypatch.setattr(tuning, "DIAGONAL_PATIENCE", np.inf)  # a diagonal preconditioner alone needs more
    with pytest.raises(JaxivError, match="did not converge"):
        absorb_columns(columns, codes, None)


def test_a_slope_in_the_border():
    columns, (year, worker, firm), _, noise = known_panel(5000, 300)
    age = np.sin(worker + year)
    columns = [column + age * year for column in columns]
    found = absorb_columns(columns, [worker, firm, year], None, slopes=[(year, age)])
    assert_close(np.array(found), noise, rtol=0, atol=5e-11)


def test_blocks_of_residuals_and_estimates_add_up():
    columns, codes, weights, noise = known_panel(500, 20)
    columns[1] = codes[0].astype(np.uint8)
    noise[1] = 0
    solved = solve_effects(columns, codes, weights)
    np.testing.assert_array_equal(solved.vanished, [False, True, False])
    view = solved.view(columns, weights)
    assert kernels.residuals(view, slice(0, 0)).shape == (3, 0)
    for rows in slice(7, 900), slice(None, None, -3), np.array([5, 3999, 5, 0]):
        assert_close(kernels.residuals(view, rows), noise[:, rows], rtol=0, atol=1e-12)
    assert_close(kernels.residuals(view.select([2]), slice(None)), noise[2:], rtol=0, atol=1e-12)
    levels, slopes = solved.estimates()
    assert slopes == []
    fitted = sum(table[effect] for table, effect in zip(levels, codes, strict=True))
    assert_close(fitted.T, np.array(columns) - noise, rtol=0, atol=1e-12)
    mean = np.average(columns, axis=1, weights=weights)
    assert_close(solved.variance, np.average((columns - mean[:, None]) ** 2, axis=1, weights=weights), rtol=1e-12)


def test_memory_stays_below_that_of_the_columns():
    columns, codes, _, _ = known_panel(50_000, 5, columns=6)
    tracemalloc.start()
    try:
        solve_effects(columns, codes[:2], None)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < sum(column.nbytes for column in columns)


def test_transfers_grow_with_neither_columns_nor_iterations(monkeypatch):
    sent, put = [], jax.device_put

    def counted_put(tree, **options):
        sent.append(sum(np.ndim(leaf) > 0 for leaf in jax.tree.leaves(tree)))
        return put(tree, **options)

    monkeypatch.setattr(jax, "device_put", counted_put)
    counts = []
    for width, step in (1, 1000), (3, 1):
        monkeypatch.setattr(systems, "iteration_limits", lambda allowed, step=step: range(step, allowed, step))
        columns, codes, weights, _ = known_panel(1000, 300, columns=width)
        sent.clear()
        # One count of iterations goes along with each bounded run; any other array must be sent in the open.
        with jax.transfer_guard_host_to_device("disallow"):
            solve_effects(columns, codes, weights, backend="jax")
        counts.append(sum(sent))
    assert counts[0] == counts[1] > 0


def run_python(program):
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_work_follows_the_device_in_use():
    program = """
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
from jaxiv.execution.effects.absorption import absorb_columns
get, seen = jax.device_get, set()
def spy(tree):
    seen.update(device.id for leaf in jax.tree.leaves(tree) for device in leaf.devices())
    return get(tree)
jax.device_get = spy
with jax.default_device(jax.devices()[1]):
    absorb_columns([np.sin(np.arange(9000))], [np.arange(9000) % 7], None, backend="jax")
print(*seen)
"""
    assert run_python(program) == ["1"]


def test_the_host_imports_neither_jax_nor_scipy():
    program = """
import sys, numpy as np
from jaxiv.execution.effects.absorption import absorb_columns
rows = np.arange(3000)
for levels in 5, 301:
    absorb_columns([np.sin(rows), rows % levels], [rows // 6, rows % levels], None)
print(*{"jax", "scipy", "numpy"} & set(sys.modules))
"""
    assert run_python(program) == ["numpy"]


def test_an_interrupt_ends_the_iterations(monkeypatch):
    limits, reached = systems.iteration_limits, []

    def interrupted(allowed):
        for limit in limits(allowed):
            reached.append(limit)
            yield limit
            raise KeyboardInterrupt

    monkeypatch.setattr(systems, "iteration_limits", interrupted)
    columns, codes, weights, _ = known_panel(1000, 300)
    with pytest.raises(KeyboardInterrupt):
        solve_effects(columns, codes, weights, backend="jax")
    assert reached == [4]

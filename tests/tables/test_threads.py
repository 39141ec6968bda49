"""Calls from several threads are safe, and JAX's settings stay as they were."""

import sys
import types
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxiv
from jaxiv import memory, runtime, tuning
from jaxiv.core.numerics import device
from jaxiv.kernels import reference
from tests.closeness import assert_close
from tests.textbook import FORMULA, panel

DATA = panel()


def numbers(scale):
    result = jaxiv.compare(FORMULA, DATA.assign(y=DATA.y * scale + 1e8), "g")
    assert jnp.zeros(1).dtype == jnp.float32
    return np.append(result.tidy()["estimate"], result.bootstrap(20).se()) / scale


def test_threads_get_their_own_answers_in_float64():
    settings = dict(jax.config.values)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(numbers, range(1, 13)))
    assert_close(found, [numbers(1)] * 12, rtol=1e-6)
    assert dict(jax.config.values) == settings


@pytest.mark.parametrize("module", ["jax", "distributed", "duckdb", "polars", "dask.dataframe"])
def test_a_fit_goes_on_while_another_thread_imports(module, monkeypatch):
    expected = jaxiv.fit(FORMULA, DATA, "g").coef()
    monkeypatch.setenv("JAXIV_NUM_THREADS", "2")
    monkeypatch.setattr(tuning, "MOST_COPIED", 0)  # so that threads take the columns' checksums
    with monkeypatch.context() as importing:
        importing.setitem(sys.modules, module, types.ModuleType(module))
        found = jaxiv.fit(FORMULA, DATA, "g").coef()
        from_arrays = jaxiv.fit(FORMULA, dict(DATA), "g").coef()
        assert not runtime._is_worker_process()
    assert_close([found, from_arrays], [expected, expected])


@pytest.mark.parametrize(
    ("listing", "file"),
    [("0::/queue/job/step", "queue/job/memory.max"), ("4:memory:/job/step\n0::/", "memory/job/memory.limit_in_bytes")],
)
def test_the_limit_of_an_enclosing_control_group_counts(listing, file, tmp_path, monkeypatch):
    (tmp_path / "listing").write_text(listing)
    limit = tmp_path / file
    (limit.parent / "step").mkdir(parents=True)
    (limit.parent / "step" / limit.name).write_text("max")
    limit.write_text("5000000")
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "listing")
    monkeypatch.setattr(memory, "_GROUP_ROOT", tmp_path)
    monkeypatch.setattr(memory, "_in_use", lambda: {"resident": 1_000_000, "RLIMIT_AS": 0, "RLIMIT_DATA": 0})
    assert memory.available_memory() == 4_000_000


def test_streamed_blocks_follow_the_rows_and_not_the_accelerator(tmp_path, monkeypatch):
    sizes = []
    make_buffer = reference._buffer
    monkeypatch.setattr(reference, "_buffer", lambda view, size: sizes.append(size) or make_buffer(view, size))
    monkeypatch.setattr(device, "accelerator_memory", lambda: (80 << 30, 0))
    DATA.to_parquet(tmp_path / "a.parquet")
    streamed = jaxiv.fit("y ~ x1", tmp_path / "a.parquet", "g", stream=True, backend="jax")
    assert max(sizes) == 2048
    assert_close(streamed.tidy(), jaxiv.fit("y ~ x1", DATA, "g", backend="numpy").tidy(), rtol=1e-8)


def test_an_error_leaves_the_settings_too():
    with pytest.raises(jaxiv.JaxivError):
        jaxiv.compare(FORMULA, DATA.assign(z=1), "g")
    assert jnp.zeros(1).dtype == jnp.float32


def test_a_caller_s_strict_settings_do_not_get_in_the_way():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"), jax.debug_nans(True):
        found = numbers(1)
    assert_close(found, numbers(1))

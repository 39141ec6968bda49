"""What can be known of an accelerator without one: a CPU stands in for it, and transfers are counted."""

import os
import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jaxiv
from jaxiv import JaxivError, memory, runtime, tuning
from jaxiv.core.numerics import device, namespace
from jaxiv.core.resampling import replicates
from jaxiv.core.resampling.weights import cluster_weights, resampled_sums
from jaxiv.execution import tabulation
from tests.closeness import assert_close
from tests.textbook import panel

FORMULA, DATA = "y ~ x1 | d ~ z", panel(clusters=300)  # two blocks, at their smallest


def card(monkeypatch, stats):
    fake = SimpleNamespace(platform="gpu", memory_stats=lambda: stats)
    monkeypatch.setattr(device, "devices_in_use", lambda: (fake,))


@pytest.fixture
def accelerator(monkeypatch):
    """Calling it makes the CPU pass for an accelerator."""

    def pretend():
        monkeypatch.setattr(device, "accelerator_memory", lambda: (1 << 28, 0))
        monkeypatch.setattr(tuning, "BLOCK_NUMBERS", 1 << 10)
        monkeypatch.setenv("JAXIV_BACKEND", "jax")

    return pretend


@pytest.fixture
def transfers(monkeypatch, capfd):
    """Counts the arrays that a call sends, from the log of JAX's guard, and its fetches, which a CPU does not log."""
    fetches, get = [], jax.device_get
    monkeypatch.setattr(jax, "device_get", lambda tree: fetches.append(1) or get(tree))

    def count(call):
        call()  # compiling sends constants
        capfd.readouterr(), fetches.clear()
        with jax.transfer_guard_host_to_device("log_explicit"):
            call()
        return capfd.readouterr().err.count("host-to-device transfer"), len(fetches)

    return count


def test_tiles_follow_the_memory_of_the_device_in_use(monkeypatch):
    assert device.widening() == 1
    on_device = jax.numpy.zeros(1)
    for stats, factor in ({"bytes_limit": 12 << 30}, 32), ({"bytes_limit": 60 << 30}, 128), (None, 32):
        card(monkeypatch, stats)
        assert (namespace.widened(3, on_device), namespace.widened(3, np.zeros(1))) == (3 * factor, 3)
        assert not runtime.on_cpu()


def test_wider_tiles_give_the_same_sums(x64, monkeypatch):
    table, key, draws = np.random.default_rng(0).normal(size=(20_001, 2)), jax.random.key(1), np.arange(3)
    weights = cluster_weights(key, draws, 20_000, slots=20_001, scheme="multinomial", dtype=float)
    monkeypatch.setattr(device, "accelerator_memory", lambda: (1 << 34, 0))
    assert_close(resampled_sums(key, draws, table, 20_000, scheme="multinomial"), weights @ table, rtol=0, atol=1e-10)


def test_the_memory_guard_knows_the_device(monkeypatch):
    card(monkeypatch, {"bytes_limit": 10**9, "bytes_in_use": 95 * 10**7})
    memory.require_memory(6e7, "Work", "Do less.")
    memory.require_memory(4e7, "Work", "Do less.", on_device=True)
    with pytest.raises(JaxivError, match=r"0.06 GB .* the accelerator has room for 0.05 GB. Do less. .*JAX_PLATFORMS"):
        memory.require_memory(6e7, "Work", "Do less.", on_device=True)


def test_the_bootstrap_s_transfers_do_not_grow_with_draws(accelerator, transfers, monkeypatch):
    monkeypatch.setattr(tuning, "DRAWS_AT_ONCE", 32)
    expected = jaxiv.fit(FORMULA, DATA, "g", "w").bootstrap(300).draws
    accelerator()
    fit = jaxiv.fit(FORMULA, DATA, "g", "w")
    assert len(fit._estimation.sample.blocks) > 1
    assert_close(fit.bootstrap(300).draws, expected, rtol=1e-9)
    few, many = (transfers(lambda draws=draws: fit.bootstrap(draws)) for draws in (64, 300))
    assert few == many > (0, 0)
    assert many[1] == 1


def test_the_jackknife_s_transfers_do_not_grow_with_pieces(accelerator, transfers, monkeypatch):
    expected = jaxiv.fit(FORMULA, DATA, "g", "w").jackknife()
    accelerator()
    monkeypatch.setattr(replicates.ResampleSpec, "solves_at_once", 16)
    fit = jaxiv.fit(FORMULA, DATA, "g", "w")
    assert_close(fit.jackknife(), expected, rtol=0, atol=1e-12)
    sent, fetched = transfers(fit.jackknife)
    assert (0 < sent < 300 / 16, fetched) == (True, 1)


@pytest.mark.parametrize("cluster", ["g", None])
def test_blocks_of_rows_are_joined_for_the_device(cluster, accelerator, monkeypatch):
    expected = jaxiv.fit(FORMULA, DATA, cluster, "w")._estimation.sample.moments()
    accelerator()
    monkeypatch.setattr(tuning, "WIDEST_MOMENTS", 0)
    joined = tabulation.one_block(jaxiv.fit(FORMULA, DATA, cluster, "w")._estimation.sample)
    for found, wanted in zip(namespace.tree_map(np.asarray, joined).as_moments(), expected, strict=True):
        assert_close(found[: len(wanted)], wanted, rtol=0, atol=1e-11)
        assert not found[len(wanted) :].any()


def test_the_wild_bootstrap_s_transfers_do_not_grow_with_draws(accelerator, transfers):
    fit = jaxiv.fit(FORMULA, DATA, "g", "w")
    expected = fit.wild_bootstrap(2, draws=4999).pvalue
    accelerator()
    assert fit.wild_bootstrap(2, draws=4999).pvalue == expected
    few, many = (transfers(lambda draws=draws: fit.wild_bootstrap(2, draws=draws).pvalue) for draws in (999, 4999))
    assert few == many > (0, 0)


def test_several_devices_keep_their_chunks():
    program = """
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 3)
from jaxiv.execution import replications
def run(count):
    with jax.transfer_guard_host_to_device("disallow"), jax.transfer_guard_device_to_device("disallow"):
        found = replications.replicate(lambda at, x: at * x, (np.float64(2),), {}, count=count, chunk=4, unit="")
    assert found.values.tolist() == list(range(0, 2 * count, 2))
calls, put, get = [], jax.device_put, jax.device_get
jax.device_put, jax.device_get = lambda *it: calls.append("put") or put(*it), lambda it: calls.append("get") or get(it)
run(5), run(100)
assert calls == 2 * ["put", "put", "get"], calls
replications._MOST_RESIDENT = 200
run(100)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("address", "given", "seen"),
    [("tcp://127.0.0.1:1", None, "false"), ("tcp://127.0.0.1:1", "true", "true"), ("inproc://a/1", None, None)],
)
def test_a_worker_process_starts_jax_without_claiming_the_card(address, given, seen, monkeypatch):
    name, found = "XLA_PYTHON_CLIENT_PREALLOCATE", []
    monkeypatch.setenv(name, given) if given else monkeypatch.delenv(name, raising=False)
    monkeypatch.setitem(
        sys.modules, "distributed", SimpleNamespace(get_worker=lambda: SimpleNamespace(address=address))
    )
    monkeypatch.setattr(jax, "local_devices", lambda: found.append(os.environ.get(name)))
    monkeypatch.setattr(runtime, "_started_in", None)
    runtime._start()
    assert (found, os.environ.get(name)) == ([seen], given)

"""The process stops when told, fails clearly, and keeps only what it needs."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import jaxiv
from jaxiv import tuning
from jaxiv.execution import compiling, resampling
from tests.closeness import assert_close
from tests.textbook import panel

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs fork and /proc")


def output(script, **environment):
    start = "import jaxiv\nfrom tests.textbook import panel\ndata = panel()\n"
    command, root = [sys.executable, "-W", "ignore", "-c", start + script], Path(__file__).parent.parent
    run = subprocess.run(command, capture_output=True, text=True, cwd=root, env=os.environ | environment, timeout=60)
    assert run.returncode == 0, run.stderr
    return run.stdout


@on_linux
def test_a_forked_process_fits_with_numpy_and_names_what_it_cannot_do():
    script = """
import os, jax
from jaxiv import tuning
jax.devices()
tuning.SMALL_TABLE = 0
if os.fork() == 0:
    fit = jaxiv.fit("y ~ 1 | d ~ z", data, "g")
    try:
        fit.bootstrap(10)
    except jaxiv.JaxivError as error:
        print(fit.nobs, error, flush=True)
    os._exit(0)
os.wait()
"""
    printed = output(script)
    assert printed.startswith(str(len(panel())))
    assert "spawn" in printed


@on_linux
def test_work_beyond_the_limit_of_the_process_is_refused_before_it_starts():
    script = """
import resource
from jaxiv import memory
data = panel(clusters=20_000).assign(k=lambda it: it.index % 500)
resource.setrlimit(resource.RLIMIT_AS, (memory._in_use()["RLIMIT_AS"] + (300 << 20), -1))
for formula in ("y ~ C(k):x1 | d ~ z", "y ~ C(k) | d ~ z"):
    try:
        jaxiv.fit(formula, data, "g")
    except jaxiv.JaxivError as error:
        print(error)
"""
    assert output(script).count("this process has room for") == 2


def test_a_device_that_is_asked_for_and_absent_is_named():
    script = """
try:
    jaxiv.fit("y ~ 1 | d ~ z", data, "g")
except jaxiv.JaxivError as error:
    print(error)
"""
    assert "JAX_PLATFORMS=cuda" in output(script, JAX_PLATFORMS="cuda", CUDA_VISIBLE_DEVICES="")


def test_the_kernels_run_on_the_default_device():
    script = """
import jax
get, seen = jax.device_get, set()
def spy(tree):
    seen.update(device.id for leaf in jax.tree.leaves(tree) for device in leaf.devices())
    return get(tree)
jax.device_get = spy
with jax.default_device(jax.devices()[1]):
    jaxiv.fit("y ~ x1 | year | d ~ z", panel(clusters=900), "g", backend="jax")
print(seen)
"""
    assert output(script, JAX_NUM_CPU_DEVICES="2") == "{1}\n"


def test_compiled_code_is_let_go_with_its_entry():
    import gc
    import weakref

    import jax

    def double(values):
        return 2 * values

    assert compiling.compiled(double, compiling.Effort.SOME)(1.0) == 2
    before = len(jax.devices()[0].client.live_executables())
    reference = weakref.ref(double)
    del double
    compiling._program.cache_clear()
    gc.collect()
    assert reference() is None
    assert len(jax.devices()[0].client.live_executables()) < before


def test_one_interruption_ends_the_bootstrap_of_every_outcome(monkeypatch):
    calls, run = [], resampling.replicate

    def interrupted(*arguments, count, **options):
        calls.append(count)
        return run(*arguments, count=count // 2, **options)

    monkeypatch.setattr(resampling, "replicate", interrupted)
    with pytest.warns(UserWarning, match="'x1' had no bootstrap yet"):
        found = jaxiv.fit("y + x1 ~ 1 | d ~ z", panel(), "g").bootstrap(20)
    assert (calls, list(found), len(found["y"].draws)) == ([20], ["y"], 10)


def test_an_edit_of_the_frame_does_not_reach_the_rows_that_a_large_fit_holds(monkeypatch):
    monkeypatch.setattr(tuning, "MOST_COPIED", 1 << 10)
    data = panel(clusters=200)
    fit = jaxiv.fit("y ~ x1 + x2 | year | d ~ z", data, "g")
    before = fit.resid()
    data.loc[3, "x1"] = 100.0
    assert_close(fit.resid(), before, atol=1e-12)

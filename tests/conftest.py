import multiprocessing.process
import os
import subprocess
import sys

import jax
import pytest
from hypothesis import HealthCheck, settings

from tests.shapes import check_shapes

check_shapes()

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="skip each test as soon as it compiles or starts a process")
    parser.addoption("--optimized", action="store_true", help="compile as for a user, which takes five times as long")


def compile_cheaply():
    """Most programs here run once on a few rows. Workers and other processes inherit the settings."""
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    jax.config.update("jax_disable_most_optimizations", True)
    flags = {"XLA_FLAGS": f"{os.environ.get('XLA_FLAGS', '')} --xla_cpu_use_fusion_emitters=false".strip()}
    # XLA ends a process that is given a flag which it does not know.
    trial = [sys.executable, "-c", "import jax; jax.devices()"]
    if subprocess.run(trial, env=os.environ | flags, capture_output=True).returncode == 0:
        os.environ.update(flags)


def pytest_configure(config):
    """Compiling is most of the tests' time, so it is done cheaply and its results are kept between runs."""
    if not (config.getoption("optimized") or config.getoption("quick") or hasattr(config, "workerinput")):
        compile_cheaply()
    if jax.config.jax_compilation_cache_dir is None and hasattr(config, "cache"):
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("jax")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.fixture(scope="session", autouse=True)
def quick(request):
    """A mark on each slow test would go stale, so `--quick` tells them by what they do."""

    def skip_compiling(event, *_, **__):
        if event.startswith("/jax/core/compile/"):
            pytest.skip("it compiles")

    def skip_process(*_, **__):
        pytest.skip("it starts a process")

    with pytest.MonkeyPatch.context() as patch:
        if request.config.getoption("quick"):
            jax.monitoring.register_event_duration_secs_listener(skip_compiling)
            patch.setattr(subprocess, "run", skip_process)
            patch.setattr(multiprocessing.process.BaseProcess, "start", skip_process)
        yield


@pytest.fixture
def x64():
    """float64 for tests of the core. The table interface must work without it."""
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=["auto", "numpy", "jax"])
def backend(request, monkeypatch):
    """Runs a test on each form of the kernels."""
    monkeypatch.setenv("JAXIV_BACKEND", request.param)
    return request.param


@pytest.fixture
def optimized():
    """For programs that run long, and for tests of their rounding or their memory."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture
def compiled(monkeypatch):
    monkeypatch.setenv("JAXIV_BACKEND", "jax")

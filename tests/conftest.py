import jax
import pytest
from hypothesis import HealthCheck, settings

from tests.shapes import check_shapes

check_shapes()

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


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
def unoptimized():
    """For large programs that run once on a few rows, where optimising would be nearly all of the time."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture
def compiled(monkeypatch):
    monkeypatch.setenv("JAXIV_BACKEND", "jax")

import contextlib

import jax
import pytest


@pytest.fixture
def no_compiling():
    """A context in which compiling anything fails the test."""

    @contextlib.contextmanager
    def watch():
        events = []

        def listen(event, seconds, **details):
            events.append(event)

        jax.monitoring.register_event_duration_secs_listener(listen)
        try:
            jax.jit(lambda: 0)()
            compiled = [event for event in events if "backend_compile" in event]
            assert compiled, "the listener no longer hears compilations"
            events.clear()
            yield
        finally:
            jax.monitoring.unregister_event_duration_listener(listen)
        assert compiled[0] not in events

    return watch


@pytest.fixture(scope="module")
def long_runs():
    """Optimise a module's programs, since thousands of replications take longer than that does."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture
def press_ctrl_c(monkeypatch):
    """Arrange a KeyboardInterrupt once so many chunks of replications have finished."""
    from jaxiv.execution import replications

    def arrange(*, after):
        run, turns = replications._run_range, iter(range(after))

        def run_or_stop(*arguments):
            if next(turns, None) is None:
                raise KeyboardInterrupt
            return run(*arguments)

        monkeypatch.setattr(replications, "_run_range", run_or_stop)
        monkeypatch.setattr(replications, "map_in_threads", map)  # threads would race for the turns

    return arrange

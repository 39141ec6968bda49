"""Work in threads keeps its order, stops when it is told to, and survives a fork."""

import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

import jaxiv
from jaxiv import kernels, tuning
from jaxiv.kernels import extension
from jaxiv.runtime import map_in_threads, thread_count
from tests.kernels.cases import in_small_pieces, needs_c


def test_results_come_in_order_and_an_error_in_its_turn():
    def inverse(number):
        return 1 / number, thread_count()

    with in_small_pieces(4):
        results = map_in_threads(inverse, [1, 2, 4, 0, *range(1, 100)])
        assert [next(results) for _ in range(3)] == [(1, 1), (0.5, 1), (0.25, 1)]
        with pytest.raises(ZeroDivisionError):
            next(results)
        assert thread_count() == 4


@pytest.mark.parametrize("setting", ["0", "two", "-1"])
def test_a_bad_number_of_threads_is_named(setting, monkeypatch):
    monkeypatch.setenv("JAXIV_NUM_THREADS", setting)
    with pytest.raises(jaxiv.JaxivError, match="JAXIV_NUM_THREADS must be a whole number"):
        thread_count()


@needs_c
def test_a_kernel_lets_other_threads_run():
    """The second thread can only see the sums half made if the first has let go of the interpreter."""
    rows, table, seen = 50_000_000, np.zeros((1, 2)), set()
    view = rows, (np.broadcast_to(1.0, rows),), np.zeros(1), None, (), 0, None
    summing = threading.Thread(target=extension.C.level_sums, args=(view, *[None] * 3, 0, None, table, 0, rows, 0, 1))
    summing.start()
    while summing.is_alive():
        seen.add(0 < table[0, 0] < rows)
    assert True in seen


@needs_c
@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
def test_ctrl_c_ends_a_pass_and_its_threads(monkeypatch, request):
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background starts by ignoring it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, handler))
    calls, run, before = [], extension.C.cross_products, threading.active_count()

    def interrupted(*arguments):
        calls.append(run(*arguments))
        if threading.current_thread() is threading.main_thread():
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(extension.C, "cross_products", interrupted)
    monkeypatch.setenv("JAXIV_NUM_THREADS", "2")
    monkeypatch.setattr(tuning, "WORK_AT_ONCE", 1 << 20)
    with pytest.raises(KeyboardInterrupt):
        kernels.cross_products(kernels.RowView([np.broadcast_to(1.0, 2**30)], np.zeros(1), None, "c"))
    assert (len(calls) < 1000, threading.active_count()) == (True, before)  # of 2,048 parts


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_forked_process_gives_the_same_bits():
    script = """
import os, jaxiv
from tests.kernels.cases import in_small_pieces
from tests.textbook import panel
def fit():
    with in_small_pieces(3):
        print(jaxiv.fit("y ~ x1 | g + year | d ~ z", panel(clusters=500), "g").se().tolist(), flush=True)
fit()
if os.fork() == 0:
    fit()
    os._exit(0)
os.wait()
"""
    root = Path(__file__).parents[2]
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=root, env=os.environ)
    parent, child = run.stdout.splitlines()
    assert parent == child != "[]"

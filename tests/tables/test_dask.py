"""A real Dask cluster, with worker processes on the loopback address, gives the answers of one process."""

import itertools
import os
import signal

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster, WorkerPlugin

import jaxiv
from jaxiv import JaxivError
from jaxiv.data.sources.partitions import DaskTable
from tests.closeness import assert_close
from tests.textbook import panel

RTOL = 1e-9
FORMULA = "y ~ x1 + C(kind) | d ~ z"
DATA = panel(clusters=60).sample(frac=1, random_state=0).reset_index(drop=True)
DATA = DATA.assign(kind=np.where(DATA.index > 400, "late", "early"), y=DATA.y.mask(DATA.index < 70))


class DieOnce(WorkerPlugin):
    """The worker that first finishes a task of this name kills itself, and takes the task's result with it."""

    name = "die-once"

    def __init__(self, task, marker):
        self.task, self.marker = task, marker

    def transition(self, key, start, finish, **kwargs):
        if start == "executing" and self.task in str(key):
            try:
                self.marker.touch(exist_ok=False)
            except FileExistsError:
                return
            os.kill(os.getpid(), signal.SIGKILL)


@pytest.fixture(scope="module")
def client(request):
    if request.config.getoption("quick"):
        pytest.skip("it starts a process")  # from another thread, where conftest's skip would leave it waiting
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, processes=True, scheduler_kwargs=scheduler, **options
        ) as cluster,
        Client(cluster) as connected,
    ):
        yield connected


def test_partitions_are_reduced_on_workers_though_one_dies(client, tmp_path):
    client.register_plugin(DieOnce("_on_partition", tmp_path / "died"))
    spread = jaxiv.compare(FORMULA, dd.from_pandas(DATA, npartitions=9), "g", "w", "CR1")
    assert (tmp_path / "died").exists()
    whole = jaxiv.compare(FORMULA, DATA, "g", "w", "CR1")
    pd.testing.assert_frame_equal(spread["2sls-x"].tidy(), whole["2sls-x"].tidy(), rtol=RTOL, atol=0)
    assert_close(spread.tidy(), whole.tidy(), rtol=RTOL)
    assert spread.notes == whole.notes
    assert_close(spread.bootstrap(50, seed=2).draws, whole.bootstrap(50, seed=2).draws, rtol=RTOL)


@pytest.mark.parametrize("fatal", [1, 2])
def test_crossing_effects_though_a_worker_dies_in_either_pass(client, tmp_path, monkeypatch, fatal):
    """The passes are the survey of the years, the sums in the effect cells, and the residuals."""
    passes, fold = itertools.count(), DaskTable.fold

    def arming(*arguments):
        if next(passes) == fatal:
            client.register_plugin(DieOnce("_on_partition", tmp_path / "died"))
        return fold(*arguments)

    monkeypatch.setattr(DaskTable, "fold", arming)
    data = DATA.assign(job=np.random.default_rng(0).integers(0, 50, len(DATA)))
    formula = "y ~ x1 | unit + job + year | d ~ z"
    spread = jaxiv.fit(formula, dd.from_pandas(data, npartitions=5), "g", "w", "CR1")
    assert (tmp_path / "died").exists()
    assert_close(spread.tidy(), jaxiv.fit(formula, data, "g", "w", "CR1").tidy(), rtol=RTOL)


def test_draws_are_spread_over_workers_though_one_dies(client, tmp_path):
    client.register_plugin(DieOnce("_run_range", tmp_path / "died"))
    result = jaxiv.compare(FORMULA, DATA, "g", "w")
    spread = result.bootstrap(5000, seed=2, client=client)
    assert (tmp_path / "died").exists()
    assert_close(spread.draws, result.bootstrap(5000, seed=2).draws, rtol=RTOL)


def test_simulations_are_spread_over_workers(client):
    design = jaxiv.designs.Heterogeneous(delta=1)
    spread = jaxiv.simulate(design, replications=100, seed=4, client=client)
    assert_close(spread.heterogeneity, jaxiv.simulate(design, replications=100, seed=4).heterogeneity, rtol=RTOL)


def test_an_error_on_a_worker_names_its_place(client):
    frame = dd.from_pandas(DATA.assign(x1=DATA.x1.mask(DATA.index == 300, np.inf)), npartitions=3)
    with pytest.raises(JaxivError, match=r"'x1' is inf in .*partition 1"):
        jaxiv.compare(FORMULA, frame, "g")


def test_a_client_must_be_one():
    with pytest.raises(JaxivError, match=r"distributed\.Client"):
        jaxiv.compare(FORMULA, DATA, "g", "w").bootstrap(10, client="localhost")

"""The first bootstrap and the first simulation in a process, which import JAX and compile, beside later ones."""

import os
from collections.abc import Callable

import numpy as np

import jaxiv
from benchmarks.harness import FORMULA, Row, check_agreement, in_new_process, panel, timed

_SIZE = 10


def _first_and_later(call: Callable[[], np.ndarray]) -> tuple[float, float]:
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"  # JAX reads this when the first call imports it
    first, found = timed(call)
    later, again = timed(call, repeats=5)
    check_agreement(again, found)
    return first, later


def _bootstrap(clusters: int) -> tuple[float, float]:
    result = jaxiv.compare(FORMULA, panel(np.full(clusters, _SIZE)), "cluster")
    return _first_and_later(lambda: result.bootstrap(1000, progress=False).se().to_numpy())


def _simulation(replications: int) -> tuple[float, float]:
    def call() -> np.ndarray:
        return jaxiv.simulate(jaxiv.designs.Homogeneous(), replications, progress=False).tidy()["mse"].to_numpy()

    return _first_and_later(call)


def run(scale: float) -> list[Row]:
    count = max(round(1000 * scale), 20)
    bootstrap = f"1,000 draws of four procedures, {count * _SIZE:,} rows in {count:,} clusters, first call"
    simulation = f"{count:,} replications of `Homogeneous`, first call"
    return [
        Row(bootstrap, "a later call", *in_new_process(_bootstrap, count)),
        Row(simulation, "a later call", *in_new_process(_simulation, count)),
    ]

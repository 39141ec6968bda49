"""A fit on the kernels' reference form, in NumPy and in JAX, beside the default backend."""

from functools import partial

import numpy as np

import jaxiv
from benchmarks.harness import FORMULA, Row, check_agreement, panel, timed, workers_and_firms


def run(scale: float) -> list[Row]:
    rows = []
    for data, effects in (
        (panel(np.full(int(1_000_000 * scale), 10)), "cluster"),
        (workers_and_firms(int(500_000 * scale)), "cluster + firm + year"),
    ):
        fit = partial(jaxiv.fit, FORMULA.replace("|", f"| {effects} |"), data, "cluster")
        default, expected = timed(fit, repeats=3)
        fit(backend="jax")  # compiling is left out
        for backend in "numpy", "jax":
            seconds, result = timed(partial(fit, backend=backend))
            check_agreement(result.se(), expected.se())
            rows.append(Row(f'{len(data):,} rows, {effects}: backend="{backend}"', "the default", seconds, default))
    return rows

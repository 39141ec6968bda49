"""On large tables: the time of `compare` and of a summary beside a bare fit's, and memory beside the frame's."""

import numpy as np
import pandas as pd

from benchmarks.harness import FORMULA, Row, in_new_process, panel, peak_memory, timed, workers_and_firms

_SHAPES = {  # the clusters at scale 1, the data of so many, and the effects beside the clusters' own
    "sorted": (1_000_000, lambda count: panel(np.full(count, 10)), ""),
    "shuffled": (1_000_000, lambda count: panel(np.full(count, 10), shuffled=True), ""),
    "unit + year": (500_000, lambda count: workers_and_firms(count).drop(columns="firm"), "year"),
    "two periods": (2_500_000, lambda count: workers_and_firms(count, years=2).drop(columns="firm"), "year"),
    "worker + firm + year": (500_000, workers_and_firms, "firm + year"),
}


def _with_effects(*effects: str) -> str:
    named = " + ".join(filter(None, effects))
    return FORMULA.replace("|", f"| {named} |") if named else FORMULA


def _measure(name: str, scale: float) -> list[Row]:
    import jaxiv

    clusters, make, effects = _SHAPES[name]
    data: pd.DataFrame = make(int(clusters * scale))

    def fit() -> jaxiv.Fit:
        return jaxiv.fit(_with_effects("cluster", effects), data, "cluster")

    memory = peak_memory(fit)[0]
    bare = timed(fit, repeats=5)[0]
    printed = timed(lambda: str(fit()), repeats=3)[0]
    compared = timed(lambda: jaxiv.compare(_with_effects(effects), data, "cluster").heterogeneity(), repeats=3)[0]
    work = f"{len(data):,} rows, {name}"
    return [
        Row(f"{work}: a fit and its summary", "a bare fit", printed, bare, at_most=2),
        Row("The same: `compare` and its test", "a bare fit", compared, bare, at_most=2),
        Row("The same: a fit's peak memory", "the frame", memory, data.memory_usage().sum() / 1e6, "MB", at_most=1),
    ]


def run(scale: float) -> list[Row]:
    return [row for name in _SHAPES for row in in_new_process(_measure, name, scale)]

"""How the time and memory of `compare` grow with the number of clusters."""

import numpy as np

from benchmarks import sides
from benchmarks.harness import Row, in_new_process, panel, peak_memory, timed


def _measure(clusters: int) -> list[Row]:
    data = panel(np.full(clusters, 10))
    sides.import_both()
    memory, _ = peak_memory(lambda: sides.ours(data))
    seconds, numbers = timed(lambda: sides.ours(data), repeats=3)
    assert np.all(np.abs(numbers[:, 0] - 1) < 5 * numbers[:, 1]), "the estimates are far from the true effect"
    copy, _ = timed(lambda: [data[name].to_numpy().copy() for name in data], repeats=3)
    return [
        Row(f"`compare`, {clusters:,} clusters x 10", "one copy of the columns", 1000 * seconds, 1000 * copy, "ms"),
        Row("Its peak memory, with compiling", "the frame", memory, data.memory_usage().sum() / 1e6, "MB"),
    ]


def run(scale: float) -> list[Row]:
    return [row for power in (4, 5, 6, 7) for row in in_new_process(_measure, max(int(10**power * scale), 100))]

"""`compare` on data of less convenient shapes, beside pyfixest."""

import numpy as np

from benchmarks import sides
from benchmarks.harness import Row, check_agreement, panel, timed


def run(scale: float) -> list[Row]:
    clusters = int(100_000 * scale)
    equal, zipf = np.full(clusters, 10), 1 + (clusters * 0.8 / np.arange(1, clusters + 1)).astype(int)
    text = panel(equal, shuffled=True)
    cases = {
        "50 covariates": panel(equal, covariates=50),
        "text ids, shuffled": text.assign(cluster="village " + text["cluster"].astype(str)),
        f"sizes from 1 to {zipf.max():,}": panel(zipf),
    }
    sides.theirs(panel(np.full(100, 10)))
    rows = []
    for name, data in cases.items():
        sides.ours(data)
        ours, numbers = timed(lambda data=data: sides.ours(data), repeats=3)
        theirs, expected = timed(lambda data=data: sides.theirs(data))
        check_agreement(numbers, expected)
        rows.append(Row(f"`compare`, {len(data):,} rows in {clusters:,} clusters, {name}", "pyfixest", ours, theirs))
    return rows

"""`jaxiv compare` on 60 million rows in 20 Parquet files, with every cluster's rows scattered over all of them."""

import json
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import FORMULA, Row, check_agreement, in_new_process, panel, timed

FILES = 20


def _write(folder: str, clusters: int) -> None:
    for number in range(FILES):
        panel(np.full(clusters, 5), shuffled=True, seed=number).to_parquet(Path(folder, f"part-{number:02}.parquet"))


def _command(folder: str, *options: str) -> tuple[float, float, list[list[float]]]:
    """Seconds, peak MB of the whole process, and the numbers."""
    command = [sys.executable, "-m", "jaxiv", "compare", folder, FORMULA, "--cluster", "cluster", "--format", "json"]
    seconds, done = timed(lambda: subprocess.run([*command, *options], check=True, capture_output=True))
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return seconds, peak / 1e6, pd.DataFrame(json.loads(done.stdout)["estimates"])[["estimate", "std_error"]].to_numpy()


def run(scale: float) -> list[Row]:
    clusters = int(600_000 * scale)
    with tempfile.TemporaryDirectory() as folder:
        in_new_process(_write, folder, clusters)
        seconds, memory, numbers = in_new_process(_command, folder)
        whole_seconds, whole_memory, expected = in_new_process(_command, folder, "--no-stream")
    check_agreement(numbers, expected, rtol=1e-9)
    work = f"`jaxiv compare`, {clusters * 5 * FILES:,} rows in {clusters:,} clusters, {FILES} Parquet files"
    return [
        Row(f"{work}: peak memory of the process", "the budget", memory, 1500, "MB", at_most=1),
        Row("The same", "`--no-stream`", memory, whole_memory, "MB"),
        Row("The same, time", "`--no-stream`", seconds, whole_seconds),
    ]

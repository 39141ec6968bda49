"""Folders of Parquet files that are read in batches: peak memory, and time beside DuckDB."""

import itertools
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
YEARS = 20
COLUMNS = ("y", "d", "z", "x1", "x2", "x3")
PAIRS = tuple(itertools.combinations_with_replacement(COLUMNS, 2))


def _write_scattered(folder: str, clusters: int, files: int) -> None:
    for number in range(files):
        panel(np.full(clusters, 5), shuffled=True, seed=number).to_parquet(Path(folder, f"part-{number:02}.parquet"))


def _write_careers(folder: str, workers: int) -> None:
    """Write a file for each year. A firm has ten workers; each year a tenth move, 95% of them by at most 20 places."""
    rng = np.random.default_rng(YEARS)
    firms = max(workers // 10, 1)
    firm = rng.integers(0, firms, workers)
    ability = rng.normal(size=workers)
    premium = rng.normal(size=firms)
    for year in range(YEARS):
        near = rng.integers(1, 21, workers) * rng.choice([-1, 1], workers)
        steps = np.where(rng.random(workers) < 0.95, near, rng.integers(0, firms, workers))
        firm = (firm + steps * (rng.random(workers) < 0.1)) % firms
        data = panel(np.ones(workers, int), seed=year).assign(firm=firm, year=year)
        data.assign(y=data["y"] + ability + premium[firm] + year / 10).to_parquet(Path(folder, f"{year:02}.parquet"))


def _peak(who: int) -> float:
    """Return the peak memory in MB."""
    return resource.getrusage(who).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def _command(*arguments: str) -> tuple[float, float, np.ndarray]:
    """Run the command line, and return its seconds, the peak MB of its process, and its numbers."""
    command = [sys.executable, "-m", "jaxiv", *arguments, "--cluster", "cluster", "--format", "json"]
    seconds, done = timed(lambda: subprocess.run(command, check=True, capture_output=True))
    estimates = pd.DataFrame(json.loads(done.stdout)["estimates"])
    return seconds, _peak(resource.RUSAGE_CHILDREN), estimates[["estimate", "std_error"]].to_numpy()


def _beside_whole(work: str, budget: float | None, *arguments: str) -> list[Row]:
    seconds, memory, numbers = in_new_process(_command, *arguments, "--stream")
    whole_seconds, whole_memory, expected = in_new_process(_command, *arguments, "--no-stream")
    check_agreement(numbers, expected, rtol=1e-9)
    work = f"{work}: peak memory of the process"
    rows = []
    if budget is not None:
        rows.append(Row(work, "the budget", memory, budget, "MB", at_most=1))
        work = "The same"
    rows.append(Row(work, "`--no-stream`", memory, whole_memory, "MB"))
    rows.append(Row("The same, time", "`--no-stream`", seconds, whole_seconds))
    return rows


def _compare(folder: str) -> tuple[float, float, list[float]]:
    import jaxiv

    def run() -> list[float]:
        fit = jaxiv.compare(FORMULA, folder, cluster="cluster", stream=True)["2sfe-x"]
        return [fit.coef()["d"], fit.se()["d"]]

    run()
    seconds, numbers = timed(run, repeats=2)
    return seconds, _peak(resource.RUSAGE_SELF), numbers


def _group_by(folder: str) -> tuple[float, list[float]]:
    """Time the clusters' sums in DuckDB. Return the seconds, and 2SFE and its standard error from those sums."""
    import duckdb

    terms = [*(f"sum({a}) AS {a}" for a in COLUMNS), *(f"sum({a} * {b}) AS {a}_{b}" for a, b in PAIRS)]
    query = f"SELECT cluster, count(*) AS n, {', '.join(terms)} FROM '{folder}/*.parquet' GROUP BY cluster"
    seconds, table = timed(lambda: duckdb.sql(query).to_arrow_table(), repeats=2)
    sums = table.to_pandas()
    within = np.empty((len(table), len(COLUMNS), len(COLUMNS)))
    for a, b in PAIRS:
        first = COLUMNS.index(a)
        second = COLUMNS.index(b)
        within[:, first, second] = within[:, second, first] = sums[f"{a}_{b}"] - sums[a] * sums[b] / sums["n"]
    outcome = within[:, 2:, 0]
    regressors = within[:, 2:, [1, 3, 4, 5]]
    inverse = np.linalg.inv(regressors.sum(axis=0))
    coef = inverse @ outcome.sum(axis=0)
    return seconds, [coef[0], np.linalg.norm((outcome - regressors @ coef) @ inverse[0])]


def _scattered(scale: float) -> list[Row]:
    clusters = int(600_000 * scale)
    with tempfile.TemporaryDirectory() as folder:
        in_new_process(_write_scattered, folder, clusters, FILES)
        work = f"`jaxiv compare`, {clusters * 5 * FILES:,} rows in {clusters:,} clusters, {FILES} Parquet files"
        return _beside_whole(work, 1500, "compare", folder, FORMULA)


def _beside_duckdb(scale: float) -> list[Row]:
    clusters = int(400_000 * scale)
    files = 10
    with tempfile.TemporaryDirectory() as folder:
        in_new_process(_write_scattered, folder, clusters, files)
        seconds, memory, numbers = in_new_process(_compare, folder)
        their_seconds, expected = in_new_process(_group_by, folder)
    check_agreement(numbers, expected, rtol=1e-9)
    work = f"`compare` streamed from {clusters * 5 * files:,} rows of Parquet, {clusters:,} clusters in every file"
    return [
        Row(work, "DuckDB, the clusters' sums of products", seconds, their_seconds, at_least=1.5),
        Row("The same: peak memory of the process", "the budget", memory, 1500, "MB", at_most=1),
    ]


def _careers(scale: float) -> list[Row]:
    workers = int(3_000_000 * scale)
    with tempfile.TemporaryDirectory() as folder:
        in_new_process(_write_careers, folder, workers)
        work = f"`jaxiv fit`, {workers * YEARS:,} rows, {workers:,} workers, {workers // 10:,} firms and {YEARS} years"
        return _beside_whole(work, None, "fit", folder, "y ~ x1 + x2 + x3 | cluster + firm + year | d ~ z")


def run(scale: float) -> list[Row]:
    return [*_beside_duckdb(scale), *_scattered(scale), *_careers(scale)]

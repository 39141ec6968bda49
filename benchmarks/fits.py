"""One IV fit with clustered errors in jaxiv, fereg and pyfixest: python -m benchmarks.fits [WORD ...] [--scale S].

Each program runs in a new process that already holds the pandas frame. "First" is the import and the first fit, and
"later" is the best of the fits that follow. The programs' answers must agree.
"""

import argparse
import math
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.harness import check_agreement, in_new_process, panel, workers_and_firms

_REPEATED_FOR = 2.0  # seconds, during which a fit is made again
_TOO_SLOW_TO_REPEAT = 15.0  # seconds


class Shape(NamedTuple):
    data: Callable[[float], pd.DataFrame]  # of the scale
    effects: str = "cluster"
    cluster: str | None = "cluster"
    weights: str | None = None
    programs: tuple[str, ...] = ("jaxiv", "fereg", "pyfixest")


def _clusters_of_ten(count: int, **options: object) -> Callable[[float], pd.DataFrame]:
    return lambda scale: panel(np.full(max(int(count * scale), 50), 10), **options)


def _text_ids(scale: float) -> pd.DataFrame:
    data = _clusters_of_ten(100_000, shuffled=True)(scale)
    return data.assign(cluster="village " + data["cluster"].astype(str))


def _outcomes(scale: float) -> pd.DataFrame:
    data = _clusters_of_ten(100_000)(scale)
    noise = np.random.default_rng(1).normal(size=(99, len(data)))
    return pd.concat([data, pd.DataFrame({f"y{at}": data["y"] + own for at, own in enumerate(noise)})], axis=1)


def _workers(scale: float) -> pd.DataFrame:
    return workers_and_firms(int(500_000 * scale))


def _unbalanced(scale: float) -> pd.DataFrame:
    """Units in 50 states are each seen for a spell within twenty years, and rows come in the order of the years."""
    rng, units = np.random.default_rng(2), int(300_000 * scale)
    entry = rng.integers(0, 18, units)
    sizes = np.minimum(rng.integers(2, 14, units), 20 - entry)
    data = panel(sizes)
    data["year"] = 2000 + entry[data["cluster"]] + data.groupby("cluster").cumcount()
    data["state"] = rng.integers(0, 50, units)[data["cluster"]]
    data["weight"] = rng.uniform(0.5, 2, len(data))
    return data.sort_values("year", kind="stable", ignore_index=True)


SHAPES = {
    "5,000 rows": Shape(_clusters_of_ten(500)),
    "100,000 rows": Shape(_clusters_of_ten(10_000)),
    "1M rows": Shape(_clusters_of_ten(100_000)),
    "10M rows": Shape(_clusters_of_ten(1_000_000)),
    "10M rows, shuffled": Shape(_clusters_of_ten(1_000_000, shuffled=True)),
    "10M rows, no cluster": Shape(_clusters_of_ten(1_000_000), effects="", cluster=None),
    "1M rows, text ids, shuffled": Shape(_text_ids),
    "1M rows, 50 covariates": Shape(_clusters_of_ten(100_000, covariates=50)),
    "1M rows, 100 outcomes": Shape(_outcomes, programs=("jaxiv", "fereg")),
    "5M rows, unit + year": Shape(_workers, "cluster + year"),
    "5M rows, worker + firm + year": Shape(_workers, "cluster + firm + year"),
    "2M rows, unbalanced, weights, unit + state^year": Shape(_unbalanced, "cluster + state^year", "state", "weight"),
}


def formula_of(data: pd.DataFrame, effects: str) -> str:
    outcomes, covariates = (
        " + ".join(name for name in data.columns if name[0] == letter and name != "year") for letter in "yx"
    )
    return " | ".join(filter(None, [f"{outcomes} ~ {covariates}", effects, "d ~ z"]))


def _jaxiv(formula: str, data: pd.DataFrame, cluster: str | None, weights: str | None) -> list:
    import jaxiv

    fits = jaxiv.fit(formula, data, cluster, weights, "CR1")
    return [fits] if isinstance(fits, jaxiv.Fit) else list(fits.values())


def _peer_options(cluster: str | None, weights: str | None) -> dict:
    """They keep singletons as jaxiv does, and neither copy nor store the data."""
    options = {"vcov": {"CRV1": cluster} if cluster else "hetero", "weights": weights, "fixef_rm": "none"}
    return options | {"lean": True, "store_data": False, "copy_data": False}


def _fereg(formula: str, data: pd.DataFrame, cluster: str | None, weights: str | None) -> list:
    import fereg

    fits = fereg.feols(formula, data, **_peer_options(cluster, weights))
    return fits.to_list() if hasattr(fits, "to_list") else [fits]


def _pyfixest(formula: str, data: pd.DataFrame, cluster: str | None, weights: str | None) -> list:
    import pyfixest

    # Its default demeaner is the slower one on workers and firms.
    options = {"demeaner": pyfixest.LsmrDemeaner()} if "firm" in formula else {}
    return [pyfixest.feols(formula, data, **_peer_options(cluster, weights), **options)]


PROGRAMS = {"jaxiv": _jaxiv, "fereg": _fereg, "pyfixest": _pyfixest}


def _measure(program: str, name: str, path: Path) -> tuple[float, float, list]:
    """Return the seconds of the first call and of a later one, and each outcome's estimate and standard error."""
    warnings.simplefilter("ignore")
    shape, data, seconds = SHAPES[name], pd.read_pickle(path), []
    formula = formula_of(data, shape.effects)
    while not seconds or (sum(seconds[1:]) < _REPEATED_FOR and seconds[0] < _TOO_SLOW_TO_REPEAT):
        table = data.copy()
        start = time.perf_counter()
        fits = PROGRAMS[program](formula, table, shape.cluster, shape.weights)
        numbers = [[fit.coef()["d"], fit.se()["d"]] for fit in fits]
        seconds.append(time.perf_counter() - start)
        del fits
    return seconds[0], min(seconds[1:], default=math.nan), numbers


def _two_digits(value: float) -> str:
    return f"{value:.{max(1 - math.floor(math.log10(value)), 0)}f}"


def _cell(seconds: float, ours: float | None) -> str:
    if math.isnan(seconds):
        return "not run"
    return _two_digits(seconds) + ("" if ours is None else f" ({_two_digits(seconds / ours)}x)")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.fits", description=__doc__)
    parser.add_argument("words", nargs="*", metavar="WORD", help="only the shapes whose name holds one of these")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the rows")
    args = parser.parse_args()
    print("| Seconds (times jaxiv's) |", *(f"{name}, {call} |" for call in ("first", "later") for name in PROGRAMS))
    print("|---|" + "--:|" * 2 * len(PROGRAMS))
    for name, shape in SHAPES.items():
        if args.words and not any(word in name for word in args.words):
            continue
        with tempfile.TemporaryDirectory() as folder:
            shape.data(args.scale).to_pickle(path := Path(folder, "data.pickle"))
            measured = {program: in_new_process(_measure, program, name, path) for program in shape.programs}
        for _, _, numbers in measured.values():
            check_agreement(measured["jaxiv"][2], numbers, rtol=1e-5)
        cells = [
            _cell(measured[program][call] if program in measured else math.nan, None if program == "jaxiv" else ours)
            for call, ours in enumerate(measured["jaxiv"][:2])
            for program in PROGRAMS
        ]
        print(f"| {name} |", *(f"{cell} |" for cell in cells), flush=True)


if __name__ == "__main__":
    main()

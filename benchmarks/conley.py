"""One IV fit with Conley's errors beside fereg, on places in a box the size of the contiguous United States."""

import numpy as np
import pandas as pd

import jaxiv
from benchmarks.harness import FORMULA, Row, check_agreement, in_new_process, panel, peak_memory, timed

CASES = ((100_000, 1), (100_000, 100), (1_000_000, 1))  # places and km; fereg's time grows with the cutoff
_FEREG_RADIUS = 6376


def places(rows: int) -> pd.DataFrame:
    rng = np.random.default_rng(2)
    return panel(np.array([rows])).assign(lat=rng.uniform(25, 49, rows), lon=rng.uniform(-125, -67, rows))


def _jaxiv(data: pd.DataFrame, cutoff: float) -> float:
    return jaxiv.fit(FORMULA, data, vcov=jaxiv.Conley("lat", "lon", cutoff, small=True)).se()["d"]


def _fereg(data: pd.DataFrame, cutoff: float) -> float:
    import fereg

    options = {"lat": "lat", "lon": "lon", "cutoff": cutoff * _FEREG_RADIUS / 6371, "distance": "spherical"}
    lean = {"lean": True, "store_data": False, "copy_data": False}
    return fereg.feols(FORMULA, data, vcov="conley", vcov_kwargs=options, **lean).se()["d"]


def _alone(rows: int, cutoff: float) -> tuple[float, float]:
    """Return the seconds and the megabytes of a fit."""
    _jaxiv(places(1000), cutoff)
    data = places(rows)
    seconds, (megabytes, _) = timed(lambda: peak_memory(lambda: _jaxiv(data, cutoff)))
    return seconds, megabytes


def compare(rows: int, cutoff: float) -> Row:
    data = places(rows)
    for program in (_jaxiv, _fereg):  # neither is charged for its imports
        program(data[:1000], cutoff)
    repeats = 7 if rows * cutoff < 500_000 else 1
    ours, error = timed(lambda: _jaxiv(data, cutoff), repeats)
    theirs, their_error = timed(lambda: _fereg(data, cutoff), repeats)
    check_agreement(error, their_error, rtol=1e-5)
    return Row(f"Conley errors, {rows:,} places, {cutoff} km", "fereg", ours, theirs, at_least=2)


def growth(rows: int) -> list[Row]:
    wide, narrow, fewer = (in_new_process(_alone, *case) for case in ((rows, 100), (rows, 1), (rows // 10, 100)))
    work = f"Conley errors, {rows:,} places, 100 km"
    return [
        Row(work, "1 km", wide[0], narrow[0]),
        Row(work, "1 km", wide[1], narrow[1], "MB"),
        Row(work, "a tenth of the places", wide[1], fewer[1], "MB", at_most=12),
    ]


def run(scale: float) -> list[Row]:
    return [*(compare(int(rows * scale), cutoff) for rows, cutoff in CASES), *growth(int(1_000_000 * scale))]

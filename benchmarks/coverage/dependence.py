"""Errors that are correlated over time or space, and an instrument that is too: the table of docs/dependence.md."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import jaxiv
from benchmarks.coverage import is_warned, percent, print_table, replicate

FORMULA = "y ~ 1 | d ~ z"
_SIDE = 9  # degrees, which are 1,000 km at the equator
_PLACES = 2000
_SQUARES = 28  # along a side; their diagonal is 50 km


def _sample(rng: np.random.Generator, shared: np.ndarray, **ids: np.ndarray) -> pd.DataFrame:
    """Give the instrument and the error half of their variance from these two shared shocks. The effect is 0."""
    z, error = shared + rng.normal(size=shared.shape)
    return pd.DataFrame({"y": error, "d": 2 * z + error / 2 + rng.normal(size=len(z)), "z": z, **ids})


def over_time(units: int, periods: int, rng: np.random.Generator) -> pd.DataFrame:
    """Each period's shocks reach every unit, and half of them lasts to the next period."""
    shocks = lfilter([np.sqrt(0.75)], [1, -0.5], rng.normal(size=(2, periods + 20)))[:, 20:]
    unit, time = np.divmod(np.arange(units * periods), periods)
    return _sample(rng, shocks[:, time], unit=unit, time=time)


def over_space(rng: np.random.Generator) -> pd.DataFrame:
    """Places share the shocks of their square, so that errors are correlated up to 50 km and no further."""
    position = rng.random((2, _PLACES))
    row, column = (position * _SQUARES).astype(int)
    lat, lon = (position - 0.5) * _SIDE
    return _sample(rng, rng.normal(size=(2, _SQUARES, _SQUARES))[:, row, column], lat=lat, lon=lon)


def _row(name: str, draw: Callable, vcov: Callable, samples: int, seed: int) -> list[str]:
    def fit(data: pd.DataFrame, small: bool) -> jaxiv.Fit:
        return jaxiv.fit(FORMULA, data, vcov=vcov(small=small), panel=("unit", "time") if "time" in data else None)

    def measure(rng: np.random.Generator) -> list[float]:
        data = draw(rng)
        return [fit(data, small).pvalue()["d"] > 0.05 for small in (False, True)]  # no error is a miss

    shares = replicate(measure, samples, seed).mean(axis=0)
    warned = is_warned(fit(draw(np.random.default_rng(seed)), False))  # the rule reads times and places alone
    return [name, str(vcov()), *map(percent, shares), "yes" if warned else "no"]


def report(samples: int, seed: int) -> None:
    designs = []
    for periods, lags in ((10, 2), (30, 3), (100, 4), (200, 5)):
        vcov = partial(jaxiv.DriscollKraay, lags)
        designs.append((f"20 units, {periods} periods", partial(over_time, 20, periods), vcov))
    for periods, lags in ((50, 3), (200, 5), (200, 50)):
        designs.append((f"One series of {periods}", partial(over_time, 1, periods), partial(jaxiv.NeweyWest, lags)))
    for cutoff in (50, 100, 200, 500):
        designs.append(("2,000 places", over_space, partial(jaxiv.Conley, "lat", "lon", cutoff)))
    designs.append(("2,000 places", over_space, partial(jaxiv.Conley, "lat", "lon", 500, kernel="bartlett")))
    rows = (_row(*design, samples, seed) for design in designs)
    print_table("Dependent errors", ["Sample", "Variance", "Covers", "With `small`", "Warned"], rows)

"""Models with fixed effects, several treatments, no instrument or no clusters, fitted one sample at a time.

No threshold or formula was chosen on these designs.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

import jaxiv
from benchmarks.coverage import HEADER, WILD, errors, is_warned, percent, print_table


def crossing(rng: np.random.Generator) -> pd.DataFrame:
    """Each of 18 clusters has its own trend, in the instrument and in the errors."""
    g = np.repeat(np.arange(18), np.arange(8, 44, 2))
    t = rng.integers(0, 8, len(g))
    z, u = (rng.normal(0, 0.2, 18)[g] * (t - 3.5) + errors(rng, g) for _ in range(2))
    d = z + 0.8 * u + rng.normal(size=len(g))
    return pd.DataFrame({"y": d + u + np.sin(t), "d": d, "z": z, "g": g, "t": t, "w": rng.uniform(0.5, 2, len(g))})


def two_treatments(rng: np.random.Generator) -> pd.DataFrame:
    g = np.repeat(np.arange(15), np.arange(10, 55, 3))
    z, z2, u, v = (errors(rng, g) for _ in range(4))
    d, d2 = z + 0.3 * z2 + 0.8 * u, z2 - 0.5 * u + v
    return pd.DataFrame({"y": d + d2 + u, "d": d, "d2": d2, "z": z, "z2": z2, "g": g})


def policy(treated: int) -> Callable[[np.random.Generator], pd.DataFrame]:
    def draw(rng: np.random.Generator) -> pd.DataFrame:
        g, t = np.divmod(np.arange(240), 6)
        d = 1.0 * ((g < treated) & (t >= 3))
        return pd.DataFrame({"y": d + rng.normal(size=(40, 6)).cumsum(axis=1).ravel(), "d": d, "g": g, "t": t})

    return draw


def few_rows(rng: np.random.Generator) -> pd.DataFrame:
    z, u, v = rng.exponential(size=40), rng.exponential(size=40) - 1, rng.normal(size=40)
    d = 2 * z + 0.8 * u + 0.6 * v
    return pd.DataFrame({"y": d + u * np.sqrt(0.5 + z / 2), "d": d, "z": z})


FITTED = {
    "Period effects cross 18 unequal clusters, with weights (2SFE)": (crossing, "y ~ 1 | g + t | d ~ z"),
    "Two treatments, 15 unequal clusters (2SLS)": (two_treatments, "y ~ 1 | d + d2 ~ z + z2"),
    "A policy in 4 clusters of 40 (OLS)": (policy(4), "y ~ d | g + t"),
    "A policy in 1 cluster of 40 (OLS)": (policy(1), "y ~ d | g + t"),
    "40 independent rows, a skewed instrument (2SLS)": (few_rows, "y ~ 1 | d ~ z"),
}


def fitted_row(draw: Callable[[np.random.Generator], pd.DataFrame], formula: str, fits: int, seed: int) -> list[str]:
    """With two treatments the intervals are the first's, and the tests are of both."""
    found = []
    for at in range(fits):
        data = draw(np.random.default_rng([seed, at]))
        model = formula, data, "g" if "g" in data else None, "w" if "w" in data else None
        plain, corrected = jaxiv.fit(*model), jaxiv.fit(*model, "CR2" if "g" in data else "HC3")
        intervals = [fit.confint().loc["d"].to_numpy() for fit in (plain, corrected)]
        wald, jackknife = (
            plain.anderson_rubin(null=1, method=method).pvalue if "z" in data else np.nan
            for method in ("wald", "jackknife")
        )
        wild = np.nan if "d2" in data else plain.wild_bootstrap(1, seed=at, **WILD).pvalue
        tests = [np.nan if np.isnan(pvalue) else pvalue >= 0.05 for pvalue in (wald, wild, jackknife)]
        found.append([*(low <= 1 <= high for low, high in intervals), *tests, is_warned(plain)])
    *coverage, warned = np.mean(found, axis=0)
    return [*map(percent, coverage), f"{100 * warned:.0f}"]


def report(samples: int, seed: int) -> None:
    print_table("Coverage", HEADER, ([name, *fitted_row(*model, samples, seed)] for name, model in FITTED.items()))

"""Shift-share instruments, where the errors have shocks of their own in the same sectors: docs/dependence.md."""

from functools import partial

import numpy as np
import pandas as pd

import jaxiv
from benchmarks.coverage import covers, is_warned, percent, print_table, replicate

REGIONS = 400
DESIGNS = {"100 sectors of one size": (100, 0), "100 sectors, a few of them large": (100, 1), "15 sectors": (15, 0)}


def measure(sectors: int, decay: float, rng: np.random.Generator) -> list[float]:
    """Sector n has a size of n^-decay, and each region specialises in a few. The effect is 1."""
    sizes = np.arange(1, sectors + 1) ** -float(decay)
    shares = rng.dirichlet(5 * sizes / sizes.sum(), REGIONS)
    z, shared = (shares @ rng.normal(size=(sectors, 2))).T
    own, noise = 0.3 * rng.normal(size=(2, REGIONS))
    d = z + own / 2 + noise
    data = pd.DataFrame({"y": d + shared + own, "d": d, "z": z, "region": np.arange(REGIONS)})
    region, sector = np.nonzero(shares)
    long = pd.DataFrame({"region": region, "sector": sector, "share": shares[region, sector]})
    fit = jaxiv.fit("y ~ 1 | d ~ z", data, vcov=jaxiv.ShiftShare(long, on="region", sector="sector", share="share"))
    intervals = (one.confint().loc[["d"]].to_numpy() for one in (jaxiv.fit("y ~ 1 | d ~ z", data), fit))
    return [*(covers(ends, 1) for ends in intervals), fit.anderson_rubin(null=1).pvalue > 0.05, is_warned(fit)]


def report(samples: int, seed: int) -> None:
    rows = (
        [name, *map(percent, replicate(partial(measure, *design), samples, seed).mean(axis=0))]
        for name, design in DESIGNS.items()
    )
    print_table("Coverage with a shift-share instrument", ["Design", "HC0", "ShiftShare", "Its set", "Warned"], rows)

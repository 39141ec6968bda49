"""The LATE, where clusters' chances of assignment go with their effects: the table of docs/choosing.md."""

import numpy as np
import pandas as pd

import jaxiv
from benchmarks.coverage import errors, percent, print_table


def reweighting_row(clusters: int, size: int, fits: int, seed: int) -> list[str]:
    """Half of the clusters have a chance of 0.4 and an effect of 3, and the others 0.1 and 1. The LATE is 2."""
    g, found = np.repeat(np.arange(clusters), size), []
    for at in range(fits):
        rng = np.random.default_rng([seed, at])
        kind = rng.integers(0, 2, clusters)[g]
        chance = 0.1 + 0.3 * kind
        z = 1.0 * (rng.random(len(g)) < chance)
        d = z * (rng.random(len(g)) < 0.8)
        data = pd.DataFrame({"y": (1 + 2 * kind) * d + errors(rng, g), "d": d, "z": z, "g": g, "chance": chance})
        result = jaxiv.compare("y ~ 1 | d ~ z", data, "g")
        three = result["2sfe"], result.reweighted(), result.reweighted(probability="chance")
        covers = [abs(fit.coef()["d"] - 2) <= 1.96 * fit.se()["d"] for fit in three]
        found.append([*covers, any("unreliable" in note for note in three[1].notes)])
    *coverage, warned = np.mean(found, axis=0)
    return [f"{clusters} clusters of {size}", *map(percent, coverage), f"{100 * warned:.0f}"]


def report(samples: int, seed: int) -> None:
    rows = (reweighting_row(*shape, samples, seed) for shape in ((50, 50), (300, 5)))
    print_table("Coverage of the LATE", ["Design", "2SFE", "Reweighted", "With probability", "Warned"], rows)

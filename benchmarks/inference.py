"""What CR2, the jackknife Anderson-Rubin set and the score set cost beside the plain fit."""

import numpy as np

import jaxiv
from benchmarks.harness import Row, check_agreement, panel, timed

MODELS = {
    "2SLS": "y ~ x1 + x2 + x3 | d ~ z",
    "2SFE": "y ~ x1 + x2 + x3 | cluster | d ~ z",
    "2SLS with two instruments": "y ~ x1 + x2 + x3 | d ~ z + other",
}


def _measure(name: str, data: object, clusters: int) -> list[Row]:
    def fit(vcov: str = "CR0") -> jaxiv.Fit:
        return jaxiv.fit(MODELS[name], data, "cluster", vcov=vcov)

    works = {
        "plain": lambda: fit().confint().loc["d"],
        "CR2": lambda: fit("CR2").confint().loc["d"],
        "the jackknife set": lambda: fit().anderson_rubin(method="jackknife").intervals[0],
        "the score set": lambda: fit().anderson_rubin(method="score").intervals[0],
    }
    limits = {"CR2": 5, "the jackknife set": 5, "the score set": 10}
    for work in works.values():  # compiles
        work()
    (plain, expected), *others = (timed(work, repeats=3) for work in works.values())
    for _, interval in others:  # with so many clusters all the intervals are about the same
        check_agreement(interval, expected, rtol=3 / clusters**0.5)
    return [
        Row(f"{name} and {label}, {clusters:,} clusters x 10", "the plain fit", seconds, plain, at_most=limits[label])
        for label, (seconds, _) in zip(list(works)[1:], others, strict=True)
    ]


def run(scale: float) -> list[Row]:
    clusters = max(int(1_000_000 * scale), 100)
    data = panel(np.full(clusters, 10))
    data["other"] = np.random.default_rng(1).normal(size=len(data))
    return [row for name in MODELS for row in _measure(name, data, clusters)]

"""What CR2, the HTZ test, the jackknife variances, and the jackknife and score sets cost beside the plain fit."""

from functools import partial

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


def _small_sample_rows(data: object, clusters: int) -> list[Row]:
    """Time a fit and a joint test under a variance for few clusters, beside the same under CR0."""
    settings = {
        "The HTZ test of three terms": (MODELS["2SLS"], "CR2", {"cluster": "cluster"}),
        "GMM's jackknife": (MODELS["2SLS with two instruments"], "CR3", {"cluster": "cluster", "estimator": "gmm"}),
        "The two-way jackknife": (MODELS["2SLS"], "CR3", {"cluster": ["cluster", "market"]}),
    }

    def statistic(formula: str, vcov: str, options: dict) -> float:
        return jaxiv.fit(formula, data, vcov=vcov, **options).wald("x1, x2, x3").statistic

    rows = []
    for name, (formula, vcov, options) in settings.items():
        plain, expected = timed(partial(statistic, formula, "CR0", options), repeats=3)
        seconds, found = timed(partial(statistic, formula, vcov, options))
        check_agreement(found, expected, rtol=10 / clusters**0.5)
        rows.append(Row(f"{name}, {clusters:,} clusters x 10", "the plain fit", seconds, plain, at_most=10))
    return rows


def run(scale: float) -> list[Row]:
    clusters = max(int(1_000_000 * scale), 100)
    data = panel(np.full(clusters, 10))
    data["other"] = np.random.default_rng(1).normal(size=len(data))
    data["market"] = np.random.default_rng(2).integers(clusters, size=len(data))
    return [row for name in MODELS for row in _measure(name, data, clusters)] + _small_sample_rows(data, clusters)

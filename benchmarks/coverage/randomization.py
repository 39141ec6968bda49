"""Randomisation inference beside the default and the jackknife, and how often the warning of skewness is given."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxiv
from benchmarks.coverage import covers, errors, percent, print_table, replicate

Generator = np.random.Generator


class Trial(NamedTuple):
    fit: jaxiv.Fit
    unit: str | None
    strata: str | None
    effect: float


def whole_clusters(rng: Generator, blocks: int, size: int, treated: int, noise: float = 0) -> Trial:
    """Offer the treatment to some clusters of each block. There are weights, a covariate and unequal clusters."""
    cluster = np.repeat(np.arange(blocks * size), rng.integers(8, 40, blocks * size))
    z = (rng.random((blocks, size)).argsort() < treated).ravel()[cluster]
    x, taste = rng.normal(size=(2, len(cluster)))
    error = errors(rng, cluster)
    d = z & (taste + error / 3 > -0.5)
    effects = 1 + noise * rng.normal(size=blocks * size)[cluster]
    block = cluster // size
    columns = {"y": effects * d + x + error + np.sin(block), "d": d, "z": z, "x": x, "w": rng.uniform(0.5, 2, len(z))}
    data = pd.DataFrame({**columns, "cluster": cluster, "block": block})
    formula = "y ~ x | block | d ~ z" if blocks > 1 else "y ~ x | d ~ z"
    return Trial(jaxiv.fit(formula, data, "cluster", weights="w"), "cluster", "block" if blocks > 1 else None, 1)


def within_clusters(
    rng: Generator, clusters: int, share: float, outcome: Callable[..., np.ndarray], effect: float, spread: float = 0
) -> Trial:
    """Offer the treatment to a share of each cluster, in 1,000 rows."""
    size = 1000 // clusters
    cluster = np.repeat(np.arange(clusters), size)
    z = (rng.random((clusters, size)).argsort() < round(share * size)).ravel()
    d = z & (rng.random(len(z)) < 0.75)
    effects = effect + spread * rng.normal(size=clusters)[cluster]
    data = pd.DataFrame({"y": outcome(rng, cluster) + effects * d, "d": d, "z": z, "cluster": cluster})
    return Trial(jaxiv.fit("y ~ 1 | cluster | d ~ z", data, "cluster"), None, "cluster", effect)


def events(rate: float) -> Callable[..., np.ndarray]:
    return lambda rng, cluster: rng.random(len(cluster)) < rate


def spending(rng: Generator, cluster: np.ndarray) -> np.ndarray:
    return rng.lognormal(0, 1.6, len(cluster)) * (rng.random(len(cluster)) < 0.4)


def visits(rng: Generator, cluster: np.ndarray) -> np.ndarray:
    return rng.negative_binomial(1, 0.4, len(cluster))


def heavy_tails(rng: Generator, cluster: np.ndarray) -> np.ndarray:
    return rng.standard_t(4, len(cluster))


HARD = {
    "1 treated cluster of 30": partial(whole_clusters, blocks=1, size=30, treated=1),
    "1 of 13 in each of two regions": partial(whole_clusters, blocks=2, size=13, treated=1),
    "2 of 30, whose effects differ widely": partial(whole_clusters, blocks=1, size=30, treated=2, noise=2.5),
    "4 of 36, whose effects differ widely": partial(whole_clusters, blocks=1, size=36, treated=4, noise=2.5),
    "1 of 3 in each of 9 blocks": partial(whole_clusters, blocks=9, size=3, treated=1),
    "Within 10 clusters, whose effects differ": partial(
        within_clusters, clusters=10, share=0.3, outcome=errors, effect=1, spread=0.7
    ),
    "A 1.5% outcome, 8% offered": partial(within_clusters, clusters=40, share=0.08, outcome=events(0.015), effect=0),
    "Skewed spending, 8% offered": partial(within_clusters, clusters=40, share=0.08, outcome=spending, effect=1),
}
SOUND = {
    "30 of 60 clusters": partial(whole_clusters, blocks=1, size=60, treated=30),
    "20 of 80 clusters": partial(whole_clusters, blocks=4, size=20, treated=5),
    "Exponential errors, 20% offered": partial(within_clusters, clusters=50, share=0.2, outcome=errors, effect=1),
    "Counts, 15% offered": partial(within_clusters, clusters=50, share=0.15, outcome=visits, effect=0),
    "t(4) errors, 10% offered": partial(within_clusters, clusters=50, share=0.1, outcome=heavy_tails, effect=1),
    "A 10% outcome, 25% offered": partial(within_clusters, clusters=50, share=0.25, outcome=events(0.1), effect=0),
    "A 3% outcome, half offered": partial(within_clusters, clusters=50, share=0.5, outcome=events(0.03), effect=0),
    "Skewed spending, half offered": partial(within_clusters, clusters=50, share=0.5, outcome=spending, effect=1),
}


def _default(trial: Trial) -> list[float]:
    """Return whether the default interval covers, and whether the skewness is warned of."""
    covered = covers([trial.fit.confint().loc["d"].tolist()], trial.effect)
    return [covered, any("rare or skewed" in note for note in trial.fit.notes)]


def _sets(trial: Trial, seed: int) -> list[float]:
    fit = trial.fit
    jackknife = fit.anderson_rubin(method="jackknife").intervals
    drawn = fit.randomization(unit=trial.unit, strata=trial.strata, draws=199, seed=seed).intervals
    lengths = [sum(high - low for low, high in intervals) for intervals in (jackknife, drawn)]
    error = abs(fit.coef()["d"] - trial.effect)
    return [*_default(trial), covers(jackknife, trial.effect), covers(drawn, trial.effect), *lengths, error]


def _hard_row(name: str, samples: int, seed: int) -> list[str]:
    found = replicate(lambda rng: _sets(HARD[name](rng), int(rng.integers(2**31))), samples, seed)
    default, warned, *covered = found[:, :4].mean(axis=0)
    lengths = np.median(found[:, 4:6], axis=0) / (2 * np.quantile(found[:, 6], 0.95))
    sets = [f"{percent(share)}, L {length:.2f}" for share, length in zip(covered, lengths, strict=True)]
    return [name, percent(default), *sets, percent(warned)]


def _sound_row(name: str, samples: int, seed: int) -> list[str]:
    return [name, *map(percent, replicate(lambda rng: _default(SOUND[name](rng)), samples, seed).mean(axis=0))]


def report(samples: int, seed: int) -> None:
    title = "Coverage, with L the median length over twice the 95% quantile of the absolute error"
    header = ["Design", "Default", "Jackknife set", "Randomisation", "Warned of skewness"]
    print_table(title, header, (_hard_row(name, samples, seed) for name in HARD))
    header = ["Design", "Default", "Warned of skewness"]
    print_table("Sound designs", header, (_sound_row(name, samples, seed) for name in SOUND))

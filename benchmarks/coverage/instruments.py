"""Several instruments, whose compliers gain different amounts or the same.

The truth is what 2SLS and UJIVE tend to. With instruments that divide the rows into equally likely cells, that is the
slope of the cells' mean outcomes on their mean treatments, within the levels of an effect.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxiv
from benchmarks.coverage import covers, errors, is_warned, percent, print_table, replicate


class Study(NamedTuple):
    data: pd.DataFrame  # with any clusters in g, and any weights in w
    formula: str
    truth: float
    estimator: str = "2sls"


def _slope(treatment: np.ndarray, outcome: np.ndarray) -> float:
    """Each row holds the cells of one level of the effect."""
    deviations = treatment - treatment.mean(axis=-1, keepdims=True)
    return float((deviations * outcome).sum() / (deviations**2).sum())


def regions(rng: np.random.Generator) -> Study:
    """An offer is instrumented region by region, and pays most where it is taken up most."""
    take_up, effect = np.linspace(0.3, 0.9, 6), np.linspace(-1, 3, 6)
    g = np.repeat(np.arange(90), 20)
    region, z = rng.integers(6, size=90)[g], rng.integers(2, size=len(g))
    d = 1.0 * z * (rng.random(len(g)) < take_up[region])
    data = pd.DataFrame({"y": effect[region] * d + errors(rng, g), "d": d, "z": z, "region": region, "g": g})
    return Study(data, "y ~ 1 | g | d ~ z:C(region)", np.average(effect, weights=take_up**2))


def doses(rng: np.random.Generator) -> Study:
    """Five doses of encouragement raise a continuous treatment, whose returns fall."""
    push = np.arange(5.0)
    g = np.repeat(np.arange(25), np.arange(15, 65, 2))
    dose, (v, x) = rng.integers(5, size=len(g)), rng.normal(size=(2, len(g)))
    d = push[dose] + 0.5 * v
    y = 2 * d - 0.25 * d**2 + x + 0.5 * v + errors(rng, g)
    data = pd.DataFrame({"y": y, "d": d, "dose": dose, "x": x, "g": g, "w": rng.uniform(0.5, 2, len(g))})
    return Study(data, "y ~ x | d ~ C(dose)", _slope(push, 2 * push - 0.25 * push**2))


def examiners(rng: np.random.Generator, *, count: int, cases: int, days: int | None, spread: float) -> Study:
    """The examiners of 10 offices allow 15% to 85% of claims. Offices' effects differ by `spread`."""
    leniency = np.tile(np.linspace(0.15, 0.85, count // 10), (10, 1))
    effect = 1 + spread * np.linspace(-1.5, 1.5, 10)
    examiner = rng.integers(count, size=count * cases)
    office, merit = examiner // (count // 10), rng.random(len(examiner))
    g = np.arange(len(examiner)) if days is None else rng.integers(days, size=len(examiner))
    d = 1.0 * (merit < leniency.ravel()[examiner])
    y = effect[office] * d - 2 * merit + 0.5 * errors(rng, g)
    data = pd.DataFrame({"y": y, "d": d, "examiner": examiner, "office": office})
    truth = _slope(leniency, effect[:, None] * leniency)
    return Study(data if days is None else data.assign(g=g), "y ~ 1 | office | d ~ C(examiner)", truth, "ujive")


def one_effect(rng: np.random.Generator, *, count: int, strength: float) -> Study:
    g = np.repeat(np.arange(150), 8)
    z, u = pd.DataFrame(rng.normal(size=(len(g), count))).add_prefix("z"), errors(rng, g)
    d = strength * z.sum(axis=1) + 0.6 * u + 0.7 * rng.normal(size=len(g))
    return Study(z.assign(y=d + u, d=d, g=g), f"y ~ 1 | d ~ {' + '.join(z)}", 1.0)


def twins(rng: np.random.Generator) -> Study:
    """Each of 120 pairs has an effect, and there is no cluster."""
    z, other, u, v = rng.normal(size=(4, 240))
    d = z + other + 0.6 * u + v
    data = pd.DataFrame({"y": d + u, "d": d, "z": z, "other": other, "pair": np.arange(240) // 2})
    return Study(data, "y ~ 1 | pair | d ~ z + other", 1.0)


DESIGNS = {
    "An offer in 6 regions with unequal effects, 90 clusters (2SFE)": regions,
    "5 doses with falling returns, 25 unequal clusters, weights": doses,
    "40 examiners on 80 days, unequal effects (UJIVE)": partial(examiners, count=40, cases=40, days=80, spread=2),
    "300 examiners, absorbed, unequal effects (UJIVE)": partial(examiners, count=300, cases=10, days=None, spread=2),
    "One effect: 4 strong instruments, 150 clusters": partial(one_effect, count=4, strength=0.3),
    "One effect: 12 weak instruments, 150 clusters": partial(one_effect, count=12, strength=0.05),
    "One effect: 2 instruments, pair effects, no clusters": twins,
}


def _length(intervals: list[tuple[float, float]]) -> float:
    return sum(high - low for low, high in intervals)


def _measure(draw, rng: np.random.Generator) -> list[float]:
    data, formula, truth, estimator = draw(rng)
    fit = jaxiv.fit(formula, data, "g" if "g" in data else None, "w" if "w" in data else None, estimator=estimator)
    default = [tuple(fit.confint().loc["d"])]
    score = fit.anderson_rubin(method="score").intervals
    jackknife = np.nan
    if "g" in data or estimator == "2sls":  # hundreds of dummies would take minutes
        jackknife = covers(fit.anderson_rubin(method="jackknife").intervals, truth)
    return [covers(default, truth), jackknife, covers(score, truth), is_warned(fit), _length(score) / _length(default)]


def _row(draw, samples: int, seed: int) -> list[str]:
    measured = replicate(partial(_measure, draw), samples, seed)
    *coverage, warned = measured[:, :-1].mean(axis=0)
    return [*map(percent, coverage), f"{np.median(measured[:, -1]):.2f}", f"{100 * warned:.0f}"]


def report(samples: int, seed: int) -> None:
    rows = ([name, *_row(draw, samples, seed)] for name, draw in DESIGNS.items())
    print_table("Coverage", ["Situation", "Default", "Jackknife", "Score", "Its length", "Warned"], rows)

"""Few, unequal and weakly informative clusters, in designs that `jaxiv.simulate` runs.

No threshold or formula was chosen on these designs.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import stats

import jaxiv
from benchmarks.coverage import HEADER, WILD, is_warned, percent, print_table

ROWS, SLOTS = 1200, 120  # all simulated designs have these shapes, and so share their compiled programs
WARNED_SAMPLES = 50
REPLICATIONS_PER_SAMPLE = 2.5  # a replication costs far less than a fit


def trial(key, *, instruments, cluster, share, spread, noise, strength, skew, weighting, confounding):
    """0/1 instruments with each cluster's own share, and an effect of 1 on average that differs between clusters."""
    by_cluster, by_row, coins = jax.random.split(key, 3)
    pull, level, slope = jax.random.normal(by_cluster, (3, SLOTS))
    error, other, size = jax.random.normal(by_row, (3, ROWS))
    chance = jnp.clip(share + spread * pull, 0, 1)
    z = jax.random.uniform(coins, (ROWS, instruments)) < chance[cluster, None]

    def skewed(normal):
        return (1 - skew) * normal + skew * (jnp.exp(normal) - jnp.exp(0.5)) / 2.16

    u = skewed(error) + 0.6 * skewed(level)[cluster]
    pushed = strength * (z - 0.5).sum(axis=1)
    d = pushed + 0.8 * u + 0.6 * other
    y = d + noise[cluster] * u + (0.3 * slope)[cluster] * pushed + confounding * pull[cluster]
    return jaxiv.designs.Sample(y, d, z, cluster, SLOTS, effect=1.0, weights=jnp.exp(weighting * size))


_draw = jax.jit(trial, static_argnames="instruments")


def design(sizes: Any, instruments: int = 1, **changes: Any) -> jaxiv.designs.Custom:
    """`sizes` are relative. `share`, `spread` and `noise` may be lists for the first clusters."""
    edges = np.cumsum(sizes) / np.sum(sizes) * ROWS
    settings = {"strength": 1.5, "skew": 0.0, "weighting": 0.0, "confounding": 0.0}
    for name, usual in {"share": 0.5, "spread": 0.2, "noise": 1.0}.items():
        given = changes.pop(name, [])
        settings[name] = np.array([*given, *[usual] * (SLOTS - len(given))], float)
    cluster = np.searchsorted(edges, np.arange(ROWS) + 0.5)
    return jaxiv.designs.Custom(trial, instruments=instruments, cluster=cluster, **settings | changes)


def equal(clusters: int) -> np.ndarray:
    return np.ones(clusters)


def lognormal(clusters: int) -> np.ndarray:
    return np.exp(stats.norm.ppf((np.arange(clusters) + 0.5) / clusters))


SIMULATED = {
    "120 equal clusters": design(equal(120)),
    "10 clusters, skewed errors": design(equal(10), skew=1.0),
    "40 clusters of log-normal size, skewed errors": design(lognormal(40), skew=1.0),
    "One cluster of 60 has 30% of the rows": design([59 * 3 / 7, *equal(59)]),
    "Log-normal sampling weights, 30 clusters": design(equal(30), weighting=1.2),
    "The instrument varies within 5 clusters of 60": design(
        equal(60), share=[0.5] * 5 + [0, 1] * 28, spread=[0] * 60, strength=2.0
    ),
    "A weak instrument, 60 clusters": design(equal(60), strength=0.14),
    "20 weak instruments, 40 clusters": design(equal(40), 20, strength=0.08, spread=[0.05] * 40),
    "Shares are confounded with the outcomes, 60 clusters": design(equal(60), confounding=0.5),
    "3 clusters of 40 are assigned whole, and are 4 times as noisy": design(
        equal(40), share=[1] * 3 + [0] * 37, spread=[0] * 40, noise=[4] * 3, strength=4.0
    ),
}


def wald_coverage(study: Any) -> np.ndarray:
    margin = stats.t.isf(0.025, study.df) * study.std_errors
    return (abs(study.estimates - 1) <= margin).where(margin.notna()).mean().to_numpy(float)


def warned_shares(chosen: jaxiv.designs.Custom, seed: int) -> np.ndarray:
    found = []
    for key in jax.random.split(jax.random.key(seed), WARNED_SAMPLES):
        drawn = jax.device_get(_draw(key, **chosen.parameters))
        instruments = {f"z{at}": column for at, column in enumerate(drawn.z.T)}
        data = pd.DataFrame({"y": drawn.y, "d": drawn.d, "g": drawn.cluster, "w": drawn.weights} | instruments)
        result = jaxiv.compare(f"y ~ 1 | d ~ {' + '.join(instruments)}", data, "g", "w")
        found.append([is_warned(fit) for fit in result.values()])
    return np.mean(found, axis=0)


def simulated_row(chosen: jaxiv.designs.Custom, replications: int, seed: int) -> list[str]:
    """The coverage of 2SLS and 2SFE by each method, and then the rejections of the two heterogeneity tests."""
    run = partial(jaxiv.simulate, chosen, replications, seed, progress=False)
    plain, corrected = run(interval="anderson_rubin"), run(interval="anderson_rubin", method="jackknife", vcov="CR2")
    cells = [percent(*it) for it in (*map(wald_coverage, (plain, corrected)), plain.tidy().coverage)]
    # A draw of the wild bootstrap costs the square of the number of instruments.
    single = chosen.parameters["instruments"] == 1
    cells.append(percent(*run(interval="wild_bootstrap", **WILD).tidy().coverage) if single else "not run")
    warned = " / ".join(f"{100 * it:.0f}" for it in warned_shares(chosen, seed)[plain.failed < replications])
    tests = [percent(it.heterogeneity_rejection) for it in (plain, corrected)]
    return [*cells, percent(*corrected.tidy().coverage), warned, *tests]


def report(samples: int, seed: int) -> None:
    replications = round(REPLICATIONS_PER_SAMPLE * samples)
    rows = ([name, *simulated_row(chosen, replications, seed)] for name, chosen in SIMULATED.items())
    print_table("Coverage of 2SLS / 2SFE, and rejections", [*HEADER, "Sandwich test", "Jackknife test"], rows)

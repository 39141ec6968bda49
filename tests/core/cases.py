"""An awkward little panel for the core, and functions of it that the tests of transformations share."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from jaxiv import core

SLOTS = 14  # cluster 9 is a singleton, 10 is one but for a weightless row, 11 is weightless, 12 and 13 are empty
CLUSTER = np.random.default_rng(0).permutation(np.r_[np.repeat(np.arange(9), 6), 9, 10, 10, 11, 11, 0]).astype(np.int32)
ROWS = len(CLUSTER)
WEIGHTLESS = np.array([np.flatnonzero(code == CLUSTER)[0] for code in (0, 3, 10)])
ABSENT = np.flatnonzero(CLUSTER == 11)


def arrays(seed=0, dtype=np.float64):
    """The third covariate is twice the first."""
    rng = np.random.default_rng(seed)
    z, x1, x2, confounder, noise = rng.normal(size=(5, ROWS))
    d = z + 0.5 * confounder
    y = 2 * d + x1 + rng.normal(size=SLOTS)[CLUSTER] + confounder + noise
    weights = rng.uniform(0.5, 2, ROWS)
    weights[WEIGHTLESS] = weights[ABSENT] = 0
    named = {"y": y, "d": d, "z": z, "x": np.column_stack([x1, x2, 2 * x1]), "weights": weights}
    return {name: value.astype(dtype) for name, value in named.items()}


def frame(data):
    columns = {name: data[name] for name in "ydz"} | {"x1": data["x"][:, 0], "x2": data["x"][:, 1]}
    return pd.DataFrame(columns | {"g": CLUSTER, "w": data["weights"]}).query("w > 0")


def stack(members):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *members)


def member(tree, at):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[at], tree)


def estimate(data, cluster=CLUSTER, within=True):
    return core.estimate(**data, cluster=cluster, num_clusters=SLOTS, within=within)


def compare(data):
    return core.compare(**data, cluster=CLUSTER, num_clusters=SLOTS)


def bootstrap(data):
    return core.bootstrap(**data, cluster=CLUSTER, num_clusters=SLOTS, key=jax.random.key(1), draws=6)


def demean(data):
    return core.demean(data["x"], CLUSTER, SLOTS, weights=data["weights"])


def statistic(data):
    found = estimate(data)
    return found.coef[0] / found.se[0]


def inference(data):
    """The adjusted estimates and errors, then the test."""
    found = compare(data)
    fits, test = [found.estimates[name] for name in ("2sls-x", "2sfe-x")], found.heterogeneity
    return jnp.concatenate([*(part for fit in fits for part in fit[:2]), jnp.stack([test.statistic, test.pvalue])])


def resampled(data):
    found = bootstrap(data)
    return jnp.concatenate(
        [part for name in ("2sls-x", "2sfe-x") for part in (found.draws[name][:2, 0], found.se[name])]
    )


@pytest.fixture(autouse=True, scope="module")
def strict_float64():
    """Import this to use it. Unoptimised code compiles sooner, and these arrays are small."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    with jax.enable_x64(True), jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield
    jax.config.update("jax_disable_most_optimizations", before)

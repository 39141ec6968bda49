"""`core.estimate` beside the 2SFE that a JAX user would write by hand: compiling, running and scratch memory.

The hand-written code has no weights, checks of rank or statuses. A value is the treatment's estimate and its CR0 error,
and a gradient is that of their ratio in y, d, z and x.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.harness import Row, check_agreement, timed
from jaxiv import core

CLUSTER_SIZE = 10


class Case(NamedTuple):
    rows: int
    instruments: int = 1
    covariates: int = 3
    outcomes: int = 1
    dtype: type = np.float32
    gradient: bool = False


CASES = {
    "value": Case(2_000),
    "gradient": Case(2_000, gradient=True),
    "value of many rows": Case(1_000_000),
    "gradient of many rows": Case(1_000_000, gradient=True),
    "gradient with 500 instruments": Case(5_000, instruments=500, gradient=True),
    "gradient with 300 covariates": Case(5_000, covariates=300, dtype=np.float64, gradient=True),
    "value of 2,000 outcomes": Case(2_000, covariates=20, outcomes=2_000, dtype=np.float64),
}


def by_hand(y: Any, d: Any, z: Any, x: Any, cluster: Any, clusters: int) -> tuple[jax.Array, jax.Array]:
    """Take out the clusters' means and then the covariates, and instrument with the first stage's fit."""
    by_cluster = partial(jax.ops.segment_sum, segment_ids=cluster, num_segments=clusters)
    sizes = by_cluster(jnp.ones_like(d))
    y, d, z, x = (part - (by_cluster(part) / sizes)[cluster] for part in (y, d, z, x))
    y, d, z = (part - x @ jnp.linalg.solve(x.T @ x, x.T @ part) for part in (y, d, z))
    fitted = z @ jnp.linalg.solve(z.T @ z, z.T @ d)
    strength = jnp.vdot(fitted, d)
    coef = fitted.T @ y / strength
    return coef[0], jnp.linalg.norm(by_cluster(fitted * (y - d * coef)), axis=0) / strength


def by_jaxiv(y: Any, d: Any, z: Any, x: Any, cluster: Any, clusters: int) -> tuple[jax.Array, jax.Array]:
    found = core.estimate(y, d, z, cluster, clusters, x=x, within=True, terms="treatments")
    return found.coef[:, 0], found.se[:, 0]


def _sample(case: Case, clusters: int) -> list[jax.Array]:
    rng = np.random.default_rng(0)
    cluster = np.repeat(np.arange(clusters, dtype=np.int32), CLUSTER_SIZE)
    widths = case.instruments, case.covariates, case.outcomes, 1
    z, x, noise, confounder = (rng.normal(size=(len(cluster), width)) for width in widths)
    d = z.sum(axis=1, keepdims=True) / np.sqrt(case.instruments) + x[:, :1] + confounder
    y = d + x[:, :1] + confounder + noise + rng.normal(size=(clusters, 1))[cluster]
    return jax.device_put([*(part.astype(case.dtype) for part in (y, d, z, x)), cluster])


def _compile(estimator: Callable[..., Any], case: Case, arrays: list[jax.Array], clusters: int) -> tuple[Any, float]:
    """The compiled program, and the CPU seconds that tracing and compiling took."""
    value = partial(estimator, clusters=clusters)
    gradient = jax.grad(lambda *data: jnp.divide(*value(*data)).sum(), argnums=(0, 1, 2, 3))
    jax.clear_caches()
    start = time.process_time()
    program = jax.jit(gradient if case.gradient else value).lower(*arrays).compile()
    return program, time.process_time() - start


def _measure(name: str, case: Case, scale: float) -> list[Row]:
    clusters = max(int(case.rows * scale) // CLUSTER_SIZE, 200)
    arrays = _sample(case, clusters)
    costs = []
    lengths = []
    for estimator in (by_jaxiv, by_hand):
        program, compiling = _compile(estimator, case, arrays, clusters)
        lengths.append([np.linalg.norm(part) for part in program(*arrays)])
        running, _ = timed(lambda program=program: jax.block_until_ready(program(*arrays)), repeats=9)
        costs.append((compiling, 1000 * running, program.memory_analysis().temp_size_in_bytes / 1e6))
    check_agreement(*lengths, rtol=1e-3 if case.dtype is np.float32 else 1e-9)
    work = f"`core.estimate`, {name}, {clusters * CLUSTER_SIZE:,} rows"
    kinds = ("compiling", "s"), ("a call", "ms"), ("scratch memory", "MB")
    return [
        Row(f"{work}: {kind}", "hand-written JAX", ours, theirs, unit)
        for (kind, unit), ours, theirs in zip(kinds, *costs, strict=True)
    ]


def run(scale: float) -> list[Row]:
    jax.config.update("jax_enable_compilation_cache", False)
    jnp.linalg.inv(jnp.eye(2))  # the compiler's start is not timed
    rows = []
    for name, case in CASES.items():
        with jax.enable_x64(case.dtype is np.float64):
            rows += _measure(name, case, scale)
    return rows

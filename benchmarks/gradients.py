"""What derivatives and further outcomes add to the cost of `core.estimate`, on JAX's default device."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from benchmarks.harness import Row, check_agreement, panel, timed
from jaxiv import core

OUTCOMES = 100


def _compiled(function: Callable[..., Any], *args: Any, repeats: int) -> tuple[float, Any]:
    """Milliseconds per call once compiled, and the result."""
    jitted = jax.jit(function)
    jax.block_until_ready(jitted(*args))
    seconds, result = timed(lambda: jax.block_until_ready(jitted(*args)), repeats)
    return 1000 * seconds, result


def _measure(arrays: dict[str, Any], cluster: Any, clusters: int, outcomes: Any, within: bool) -> list[Row]:
    def fit(arrays: dict[str, Any], cluster: Any) -> core.Estimate:
        return core.estimate(**arrays, cluster=cluster, num_clusters=clusters, within=within)

    def statistic(arrays: dict[str, Any], cluster: Any) -> jax.Array:
        result = fit(arrays, cluster)
        return result.coef[0] / result.se[0]

    value, t = _compiled(statistic, arrays, cluster, repeats=7)
    both, (same, gradient) = _compiled(jax.value_and_grad(statistic), arrays, cluster, repeats=7)
    check_agreement(same, t)
    check_agreement(gradient["y"] @ arrays["d"], t / fit(arrays, cluster).coef[0])  # adding d to y adds 1 to the effect
    one, first = _compiled(fit, arrays, cluster, repeats=7)
    many, every = _compiled(fit, arrays | {"y": outcomes}, cluster, repeats=3)
    check_agreement([every.coef[0], every.se[0]], [first.coef, first.se])

    work = f"`core.estimate`, {'2SFE' if within else '2SLS'}, {len(cluster):,} rows"
    return [
        Row(f"{work}: t and its gradient in y, d, z, x and weights", "t alone", both, value, "ms", at_most=4),
        Row(f"{work}: {OUTCOMES} outcomes", "one outcome", many, one, "ms", at_most=20),
    ]


def run(scale: float) -> list[Row]:
    clusters = max(int(100_000 * scale), 100)
    data, rng = panel(np.full(clusters, 10)), np.random.default_rng(1)
    arrays = {name: data[name].to_numpy() for name in "ydz"}
    arrays |= {"x": data[["x1", "x2", "x3"]].to_numpy(), "weights": rng.uniform(0.5, 2, len(data))}
    with jax.enable_x64(True):
        outcomes = rng.normal(size=(len(data), OUTCOMES))
        outcomes[:, 0] = arrays["y"]
        arrays, cluster, outcomes = jax.device_put((arrays, data["cluster"].to_numpy(), outcomes))
        return [row for within in (False, True) for row in _measure(arrays, cluster, clusters, outcomes, within)]

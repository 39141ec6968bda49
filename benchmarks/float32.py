"""The error of `core.estimate` in float32, against NumPy in float64 on the same numbers."""

import argparse

import numpy as np

from jaxiv import core


def sample(sizes: np.ndarray) -> dict[str, np.ndarray]:
    """Shuffled rows in float32, with an offset in the outcome and weights whose rounding errors do not cancel."""
    rng = np.random.default_rng(0)
    cluster = rng.permutation(np.repeat(np.arange(len(sizes), dtype=np.int32), sizes))
    z, x, confounder, noise = rng.standard_normal((4, len(cluster)), np.float32)
    z = (z > 0).astype(np.float32)
    d = (z + 0.5 * confounder > 0.5).astype(np.float32)
    y = 100 + d + x + rng.standard_normal(len(sizes), np.float32)[cluster] + confounder + noise
    return {"y": y, "d": d, "z": z, "x": x, "cluster": cluster, "weights": np.full(len(y), 0.1, np.float32)}


def reference(data: dict[str, np.ndarray], *, within: bool) -> tuple[float, float]:
    """The estimate and its CR0 error by Frisch-Waugh-Lovell, in float64. The weights are equal, so they drop out."""
    groups = data["cluster"] if within else np.zeros_like(data["cluster"])
    sizes = np.bincount(groups)
    x, y, d, z = (data[name] - (np.bincount(groups, data[name]) / sizes)[groups] for name in "xydz")
    for column in (y, d, z):
        column -= x * (x @ column / (x @ x))
    coef = z @ y / (z @ d)
    return coef, np.linalg.norm(np.bincount(data["cluster"], z * (y - coef * d))) / abs(z @ d)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.float32", description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    rows = parser.parse_args().rows
    slots = rows // 10
    shapes = {
        f"{slots:,} of 10 rows": np.full(slots, 10),
        f"10 of {slots:,} rows": np.full(10, slots),
        f"one of {5 * slots:,} rows and {slots // 2:,} of 10": np.r_[5 * slots, np.full(slots // 2, 10)],
    }
    print("| Clusters | Estimator | Estimate | Standard error | Device |\n|---|---|--:|--:|---|")
    for name, sizes in shapes.items():
        data = sample(sizes)
        for within in (False, True):
            found = core.estimate(**data, num_clusters=slots, within=within)
            ours = np.array([found.coef.tolist()[0], found.se.tolist()[0]])
            errors = " | ".join(f"{error:.0e}" for error in np.abs(ours / reference(data, within=within) - 1))
            print(f"| {name} | {'2SFE' if within else '2SLS'} | {errors} | {found.coef.device.device_kind} |")


if __name__ == "__main__":
    main()

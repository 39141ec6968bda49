"""Coverage of each kind of 95% interval: the tables of docs/inference.md and docs/choosing.md.

Each file here is a topic. It holds its designs, and `report(samples, seed)`, which prints their table. Every number
comes from the public interface. A set that inverts a test covers when the test of the true effect does not reject.
"""

import itertools
from collections.abc import Callable, Iterable, Sequence

import numpy as np

import jaxiv

HEADER = ["Situation", "CR0", "CR2", "AR", "Wild", "Jackknife", "Warned"]
WILD = {"draws": 199, "scheme": "webb", "tails": "equal"}

_WARNINGS = ("is doubtful", "may be weak", "may be too small")


def errors(rng: np.random.Generator, cluster: np.ndarray) -> np.ndarray:
    """Draw skewed errors with a random effect for each cluster."""
    return rng.exponential(size=len(cluster)) - 1 + 0.6 * rng.normal(size=cluster.max() + 1)[cluster]


def replicate(measure: Callable[[np.random.Generator], Sequence[float]], samples: int, seed: int) -> np.ndarray:
    """Return a row of measurements for each sample, which has a generator of its own."""
    return np.array([measure(np.random.default_rng([seed, at])) for at in range(samples)], float)


def covers(intervals: Iterable[Sequence[float]], truth: float) -> bool:
    return any(low <= truth <= high for low, high in intervals)


def is_warned(fit: jaxiv.Fit) -> bool:
    return any(phrase in note for note in fit.notes for phrase in _WARNINGS)


def percent(*shares: float) -> str:
    return " / ".join("–" if np.isnan(share) else f"{100 * share:.1f}" for share in shares)  # noqa: RUF001


def print_table(title: str, header: list[str], rows: Iterable[list[str]]) -> None:
    print(f"{title}, in percent:\n")
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print(f"| {' | '.join(row)} |", flush=True)
    print()

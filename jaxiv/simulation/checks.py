"""Checks of the numbers that describe a design."""

import math
import numbers
from typing import Any

import numpy as np

from jaxiv.errors import JaxivError, suggest

LARGEST = 1e50  # the bound on a parameter, so that sums of its fourth power stay finite
MAX_SAMPLE_ROWS = 20_000_000  # in one replication of a built-in design


def check_number(argument: str, value: Any, low: float = -LARGEST, high: float = LARGEST) -> float:
    """Return `value` as a float, which must lie in [low, high]."""
    scalar = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(scalar, bool) or not isinstance(scalar, numbers.Real) or not low <= scalar <= high:  # type: ignore[operator]
        raise JaxivError(f"{argument} must be a number from {low:g} to {high:g}; got {value!r}.")
    return float(scalar)


def check_positive(argument: str, value: Any, high: float = LARGEST) -> float:
    number = check_number(argument, value, 0, high)
    if number < 1 / LARGEST:
        raise JaxivError(f"{argument} must be above 0; got {value!r}.")
    return number


def check_correlation(value: Any, size: int) -> float:
    """Return the instrument's correlation within a cluster of `size` units, from a number or the name of an end."""
    lowest = -1 / max(size - 1, 1)
    if isinstance(value, str):
        ends = {"stratified": lowest, "cluster": 1.0}
        if value.casefold() not in ends:
            raise JaxivError(
                f"correlation must be a number, 'stratified' or 'cluster'; got {value!r}.{suggest(value, ends)}"
            )
        return ends[value.casefold()]
    number = check_number("correlation", value, -1, 1)
    if math.isclose(number, lowest):
        return lowest
    if number < lowest:
        raise JaxivError(
            f"correlation cannot be below -1/(size - 1) = {lowest:.4g} in clusters of {size}; got {value!r}. "
            "Pass 'stratified' for that lowest value."
        )
    return number


def check_compliance(always_share: Any, complier_share: Any) -> None:
    total = np.max(np.add(always_share, complier_share))
    if total > 1 + 1e-12:
        raise JaxivError(f"always_share and complier_share must sum to at most 1; they sum to {total:g}.")


def check_rows(rows: float) -> float:
    if rows > MAX_SAMPLE_ROWS:
        raise JaxivError(
            f"A replication of this design has {rows:,.0f} rows, and the limit is {MAX_SAMPLE_ROWS:,}. "
            "Use fewer or smaller clusters, or jaxiv.plan, which needs no data."
        )
    return rows


def check_explained(argument: str, value: Any, var_cluster: float) -> float:
    explained = check_number(argument, value, 0)
    if explained > var_cluster:
        raise JaxivError(
            f"{argument} is the part of var_cluster that covariates explain, so it is at most {var_cluster:g}; "
            f"got {value!r}."
        )
    return explained

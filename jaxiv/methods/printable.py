"""How tests and estimates show themselves: as text, as plain values, and as confidence sets.

A set that comes from inverting a test is any number of intervals, which may be unbounded.
"""

import dataclasses
import math
import numbers
from typing import Any

import numpy as np
import pandas as pd

from jaxiv.core.inference.inversion import Intervals
from jaxiv.errors import JaxivError
from jaxiv.report.document import TextTable
from jaxiv.report.values import SCHEMA_VERSION, format_percent, format_set, plain
from jaxiv.showable import Showable

_SHOWN = 5  # clusters in a summary and in `to_dict`


class Finding(Showable):
    """The base of a dataclass that is declared with `repr=False`, and whose public fields are its record."""

    def _record(self) -> dict[str, Any]:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        return {field.name: getattr(self, field.name) for field in fields if not field.name.startswith("_")}

    def to_dict(self) -> dict[str, Any]:
        """Give the result as plain values, which serialise as strict JSON.

        Returns:
            Its fields by name, with `schema_version`. None stands for NaN and infinity.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
            >>> jaxiv.compare("y ~ 1 | d ~ z", data, "cluster").heterogeneity().to_dict()["procedures"]
            ['2sls', '2sfe']
        """
        return plain({"schema_version": SCHEMA_VERSION, **self._record()})


def counted(number: int, noun: str) -> str:
    """Count things in words.

    Args:
        number: How many.
        noun: In the singular.

    Returns:
        The number and the noun, which agree.

    >>> counted(1, "row"), counted(1200, "row")
    ('1 row', '1,200 rows')
    """
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def percent(share: float) -> str:
    """Write a share with enough digits for one cluster among a million.

    Args:
        share: Of one.

    Returns:
        The percentage, to three significant digits.

    >>> percent(1 / 3), percent(1e-6)
    ('33.3%', '0.0001%')
    """
    return f"{np.format_float_positional(100 * share, precision=3, fractional=False, trim='-')}%"


def largest_clusters(clusters: pd.DataFrame, column: str) -> pd.DataFrame:
    """Pick the few clusters that a summary shows.

    Args:
        clusters: A row for each.
        column: The one to go by.

    Returns:
        The five rows in which it is furthest from zero, the furthest first.

    >>> largest_clusters(pd.DataFrame({"weight": [0.1, -0.6, 0.3]}), "weight").index.tolist()
    [1, 2, 0]
    """
    return clusters.iloc[pd.Series(np.abs(clusters[column].to_numpy())).nlargest(_SHOWN).index]


def cluster_table(title: str, clusters: pd.DataFrame) -> TextTable:
    """Make a table by cluster ready to print.

    Args:
        title: Heads the clusters' ids.
        clusters: A row for each, indexed by its id.

    Returns:
        The table, with the ids as text.

    >>> cluster_table("Village", pd.DataFrame({"weight": [0.5]}, index=[7])).rows
    [('7', 0.5)]
    """
    return TextTable((title, *clusters.columns), [(str(label), *row) for label, *row in clusters.itertuples()])


def check_null(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise JaxivError(f"null must be a finite number, the effect under the null hypothesis; got {value!r}.")
    return float(value)


def describe_set(intervals: Intervals, alpha: float) -> tuple[str, str]:
    """A label and the set, for a list of facts."""
    return f"{format_percent(1 - alpha)} set", format_set(intervals)


def plain_set(intervals: Intervals) -> list[list[float | str]]:
    """For strict JSON, in which null means missing: infinite ends are the strings "-Infinity" and "Infinity"."""
    spelt = {-math.inf: "-Infinity", math.inf: "Infinity"}
    return [[spelt.get(end, end) for end in interval] for interval in intervals]

"""What the results of methods share: their record, and the pieces of their summaries."""

import dataclasses
import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxiv.core.inference.inversion import Intervals
from jaxiv.errors import JaxivError
from jaxiv.report.document import Bullets, Part, TextTable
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
            Its fields by name, with `schema_version`. None stands for NaN and infinity, but the infinite ends of a
            confidence set are the strings "-Infinity" and "Infinity".

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
            >>> jaxiv.compare("y ~ 1 | d ~ z", data, "cluster").heterogeneity().to_dict()["procedures"]
            ['2sls', '2sfe']
        """
        return plain({"schema_version": SCHEMA_VERSION, **self._record()})


def counted(number: int, noun: str) -> str:
    """Write a number with a noun that agrees with it, as in "1 row" and "1,200 rows"."""
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"


def percent(share: float) -> str:
    """Write a share to three significant digits, which can show one cluster among a million."""
    return f"{np.format_float_positional(100 * share, precision=3, fractional=False, trim='-')}%"


def bullets_if_any(notes: Sequence[str]) -> list[Part]:
    return [Bullets(notes)] if notes else []


def by_treatment(values: np.ndarray, treatments: Sequence[str]) -> float | pd.Series:
    """Return a number for one treatment, and a Series for several."""
    if len(treatments) == 1:
        return float(values[0])
    return pd.Series(values, index=pd.Index(treatments, name="term"))


def largest_clusters(clusters: pd.DataFrame, column: str) -> pd.DataFrame:
    """Return the few rows in which `column` is furthest from zero, the furthest first."""
    sizes = pd.Series(np.abs(clusters[column].to_numpy()))
    return clusters.iloc[sizes.nlargest(_SHOWN).index]


def cluster_records(clusters: pd.DataFrame) -> list[dict[Any, Any]]:
    return clusters.reset_index(names="cluster").to_dict("records")


def cluster_table(title: str, clusters: pd.DataFrame) -> TextTable:
    """Make a table with a row for each cluster, whose ids stand under `title`."""
    return TextTable((title, *clusters.columns), [(str(label), *row) for label, *row in clusters.itertuples()])


def check_null(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise JaxivError(f"null must be a finite number, the effect under the null hypothesis; got {value!r}.")
    return float(value)


def describe_set(intervals: Intervals, alpha: float) -> tuple[str, str]:
    """Return a label and the confidence set, for a list of facts."""
    return f"{format_percent(1 - alpha)} set", format_set(intervals)


def plain_set(intervals: Intervals) -> list[list[float | str]]:
    """Spell a set's infinite ends as strings, since strict JSON has no infinity and its null means missing."""
    spelt = {-math.inf: "-Infinity", math.inf: "Infinity"}
    return [[spelt.get(end, end) for end in interval] for interval in intervals]

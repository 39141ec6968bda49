"""The summary of a fit or a comparison."""

from collections.abc import Mapping
from typing import Any

from jaxiv.report.tables import Table, render_table


def render_summary(record: Mapping[str, Any]) -> str:
    rows = record["estimates"]
    return render_table(Table(tuple(rows[0]), [tuple(row.values()) for row in rows], labels=2), "text")

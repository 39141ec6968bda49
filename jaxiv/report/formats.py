"""A fit or a comparison in each output format."""

import json
from collections.abc import Mapping
from typing import Any

from jaxiv.report.document import render_document
from jaxiv.report.summary import summary_parts, tidy_table
from jaxiv.report.tables import render_table


def render_record(record: Mapping[str, Any], style: str, *, notes: bool = True) -> str:
    if style == "json":
        return json.dumps(record, indent=2, allow_nan=False)
    if style == "csv":
        return render_table(tidy_table(record), style)
    return render_document(summary_parts(record, notes=notes), style)

"""Simulations, plans and the paper's reproduction in words, from their `to_dict()` records."""

import textwrap
from collections.abc import Mapping
from typing import Any

from jaxiv.report.tables import Table, one_line, render_table
from jaxiv.report.values import format_number

Record = Mapping[str, Any]

_WIDTH = 100
_MEASURES = ("mean", "bias", "mse", "coverage", "ci_length", "rejection")


def _wrap(text: str) -> str:
    return textwrap.fill(one_line(text), _WIDTH, subsequent_indent="  ", break_on_hyphens=False)


def _with_error(value: float | None, error: float | None) -> str:
    """A value to the second significant digit of its Monte Carlo standard error, which follows in brackets."""
    if value is None or not error:
        return format_number(value)
    exponent = int(f"{error:.1e}".partition("e")[2])
    if not -7 < exponent < 6:
        return f"{value:.3e} ({error:.1e})"
    decimals = max(1 - exponent, 0)
    return f"{value:z.{decimals}f} ({error:.{decimals}f})"


def _parameter(value: Any) -> str:
    text = f"{value:g}" if isinstance(value, float) else repr(value).replace(" ", "")
    return text if len(text) <= 40 else text[:37] + "..."


def simulation_table(record: Record) -> Table:
    """Every column of `tidy()`, for export."""
    rows = record["procedures"]
    return Table(list(rows[0]), [list(row.values()) for row in rows])


def _test_line(label: str, test: Record, replications: int) -> str:
    if test["undefined"] == replications:
        return f"{label}: undefined in every replication"
    mean, rate = (_with_error(test[key], test[f"{key}_se"]) for key in ("mean", "rejection"))
    undefined = f", undefined in {test['undefined']:,}" if test["undefined"] else ""
    return f"{label}: mean t {mean}, rejection rate {rate}{undefined}"


def simulation_summary(record: Record, *, notes: bool = True) -> str:
    design, count = record["design"], record["replications"]
    given = [f"{name}={_parameter(value)}" for name, value in design["parameters"].items() if value is not None]
    rows = [
        [row["procedure"], *(_with_error(row[name], row[f"{name}_se"]) for name in _MEASURES), row["failed"]]
        for row in record["procedures"]
    ]
    reference = "normal" if record["vcov"] == "CR0" else "t(G-1)"
    tests = {"Heterogeneity test": record["heterogeneity"], "  with covariates": record["adjusted_heterogeneity"]}
    lines = [
        _wrap(f"Design: {design['name']}({', '.join(given)})"),
        f"{count:,} replications, seed {record['seed']}; on average {record['mean_nobs']:,.0f} rows in "
        f"{record['mean_nclusters']:,.0f} clusters; true effect {format_number(record['effect'])}",
        f"{100 * (1 - record['alpha']):g}% intervals from {record['vcov']} and the {reference} distribution; "
        f"rejection is of effect = {record['null']:g}",
        "",
        render_table(Table(["procedure", *_MEASURES, "failed"], rows), "text"),
        "",
        *(_test_line(label, test, count) for label, test in tests.items() if test),
        "Monte Carlo standard errors are in brackets.",
        *(_wrap(f"Note: {note}") for note in record["notes"] if notes),
    ]
    return "\n".join(lines)

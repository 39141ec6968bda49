"""The estimates with their intervals."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxiv.report.axes import POOLED_COLOUR, WITHIN_COLOUR, literal, new_axes


def plot_estimates(record: Mapping[str, Any], ax: Any = None) -> Any:
    """A row per procedure and treatment; for OLS, per slope."""
    ax = new_axes(ax)
    terms = record["treatments"] or record["covariates"] or ["Intercept"]
    rows = [row for row in record["estimates"] if row["term"] in terms]
    for at, row in enumerate(rows):
        colour = WITHIN_COLOUR if "fe" in row["procedure"] else POOLED_COLOUR
        ax.plot(np.array([row["conf_low"], row["conf_high"]], float), [at, at], color=colour, linewidth=2)
        ax.plot(np.array([row["estimate"]], float), [at], "o", color=colour)
    labels = [row["procedure"] if len(terms) == 1 else f"{row['procedure']}: {row['term']}" for row in rows]
    ax.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    ax.set_yticks(range(len(rows)), map(literal, labels))
    ax.set_ylim(len(rows) - 0.5, -0.5)
    subject = f"Coefficient of {terms[0]}" if len(terms) == 1 else "Coefficient"
    ax.set_xlabel(literal(f"{subject}, with its {100 * (1 - record['alpha']):.10g}% interval"))
    return ax

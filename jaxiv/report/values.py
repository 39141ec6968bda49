"""Plain values for JSON, and numbers for people."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

SCHEMA_VERSION = 1  # keys may be added under one version; none is ever removed or given another meaning


def plain(value: Any) -> Any:
    """Dicts, lists, strings, numbers and None alone, so strict JSON. NaN and infinity become None."""
    if isinstance(value, Mapping | pd.Series):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    return [plain(item) for item in value] if isinstance(value, Sequence) else str(value)


def format_number(value: float | None, digits: int = 4) -> str:
    """At least `digits` significant digits, and two decimals; an exponent for the very large and very small."""
    if value is None or math.isnan(value):
        return "NaN"
    if isinstance(value, int | np.integer):
        return f"{value:,}"
    if value == 0 or math.isinf(value):
        return f"{value + 0:g}"
    magnitude = math.floor(math.log10(abs(value)))
    if not -5 < magnitude < 10:
        return f"{value:.{digits - 1}e}"
    return f"{value:.{max(digits - 1 - magnitude, 2)}f}"


def format_pvalue(value: float | None) -> str:
    if value is None or math.isnan(value):
        return "NaN"
    return "<0.001" if value < 0.001 else f"{value:.3f}"

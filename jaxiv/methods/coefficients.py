"""Tables of coefficients, with their t statistics, p-values and Wald intervals."""

import math
from typing import Any

import numpy as np
import pandas as pd

from jaxiv.core.numerics.distributions import t_critical, t_pvalue
from jaxiv.errors import check_probability
from jaxiv.pipeline.estimation import Estimation

_COLUMNS = pd.Index(["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high"])


def critical_value(alpha: float, df: np.ndarray | float = math.inf) -> Any:
    """Return the two-sided critical value of Student's t, or by default of the normal."""
    return t_critical(check_probability("alpha", alpha), df)


def coefficient_table(
    estimate: np.ndarray, std_error: np.ndarray, index: pd.Index, *, df: np.ndarray | float, alpha: float
) -> pd.DataFrame:
    """Make the table that every `tidy` returns."""
    statistic = estimate / std_error
    margin = critical_value(alpha, df) * std_error
    values = [estimate, std_error, statistic, t_pvalue(statistic, df), estimate - margin, estimate + margin]
    return pd.DataFrame(np.column_stack(values), index=index, columns=_COLUMNS.copy())


def default_terms(estimation: Estimation) -> tuple[str, ...]:
    """Return the terms that a method may mean if none is named: the treatments, else the slopes, else the intercept."""
    slopes = estimation.terms[estimation.treatments.start :]
    return estimation.context.terms.treatments or slopes or estimation.terms


def interval_labels(alpha: float) -> list[str]:
    """Return the column names of every `confint`."""
    from jaxiv.report.values import format_percent  # a bare fit loads this module, and nothing of report/

    return [format_percent(alpha / 2), format_percent(1 - alpha / 2)]

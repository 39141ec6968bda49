"""The columns that expressions work on, and how an operation on single rows steps around missing values."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from jaxiv.data.model.codes import EXACT_FLOATS
from jaxiv.data.model.grouping import Values, as_values
from jaxiv.data.model.masks import count, union


class TermError(Exception):
    """What is wrong with an expression, as a clause and a remedy. Whoever knows the term's name adds it."""


@dataclass(frozen=True)
class Column:
    """A value for each row. A NaN outside `missing` is no missing value but a fault, such as the logarithm of -1."""

    values: Any  # of NumPy or pandas; anything where it is missing; 2-D for a basis such as poly(x, 2)
    missing: np.ndarray | None = None
    origin: str | None = None  # the table's column, if these are its values
    keys: tuple[str, ...] | None = None  # what names the columns of a basis
    original: Any = None  # pandas' result, if it was a table or in another order, for further methods to work on

    def take(self, rows: np.ndarray) -> "Column":
        return Column(self.values[rows], None if self.missing is None else self.missing[rows], self.origin, self.keys)


def from_table(values: Values, origin: str | None = None) -> Column:
    """Return a column that is missing wherever pandas takes the values for missing."""
    if isinstance(values, np.ndarray) and values.dtype.kind in "biu":
        return Column(values, None, origin)
    missing: Any = np.asarray(pd.isna(values))
    if missing.ndim > 1:
        missing = missing.any(axis=1)
    if not isinstance(values, np.ndarray) and values.dtype.kind in "biuf" and hasattr(values.dtype, "numpy_dtype"):
        values = values.to_numpy(values.dtype.numpy_dtype, na_value=0)
    return Column(values, union([missing]), origin)


def columns_in(operand: Any) -> Iterator[Column]:
    """Yield the columns in an operand, at any depth of lists, tuples and dicts."""
    if isinstance(operand, Column):
        yield operand
    elif isinstance(operand, dict):
        yield from columns_in(list(operand.values()))
    elif isinstance(operand, list | tuple):
        for item in operand:
            yield from columns_in(item)


def map_columns(function: Callable[[Column], Any], operand: Any) -> Any:
    """Return the operand with `function` of each column in place of that column."""
    if isinstance(operand, Column):
        return function(operand)
    if isinstance(operand, dict):
        return {key: map_columns(function, item) for key, item in operand.items()}
    if type(operand) in (list, tuple):
        return type(operand)(map_columns(function, item) for item in operand)
    return operand


def is_missing(operand: Any) -> bool:
    """Return whether a constant stands for a missing value."""
    return operand is None or (isinstance(operand, float) and operand != operand)


def by_row(function: Callable[..., Any], *operands: Any, **options: Any) -> Any:
    """Call `function` on the rows in which no operand is missing. The result is missing in the others."""
    columns = list(columns_in((operands, options)))
    if not columns:
        return function(*operands, **options)
    missing = union(column.missing for column in columns)
    size = len(columns[0].values)
    if missing is not None:
        if missing.all():
            return Column(np.zeros(size), missing)
        operands, options = map_columns(lambda column: column.take(~missing), (operands, options))
    result = function(*operands, **options)
    values = as_values(result) if isinstance(result, pd.Series) else result
    if not isinstance(values, np.ndarray | ExtensionArray) or values.shape[:1] != (size - count(missing),):
        raise TermError("an operation does not give one value per row. Mend it, or compute the term as a column.")
    return spread(Column(values), missing)


def spread(column: Column, absent: np.ndarray | None) -> Column:
    """Put the `absent` rows back, as missing, into a column that was computed without them."""
    if absent is None:
        return column
    whole = column.take(np.maximum(np.cumsum(~absent) - 1, 0))
    return Column(whole.values, union([absent, whole.missing]), column.origin, column.keys)


def plain(operand: Any) -> Any:
    """Return a constant, or a complete column's values in their own type, and not as categories or objects."""
    if not isinstance(operand, Column):
        return operand
    values = operand.values
    if isinstance(values, pd.Categorical):
        values = values.remove_unused_categories()
        values = as_values(pd.Series(values.categories)).take(values.codes)
    if values.dtype == object and values.ndim == 1:
        series = pd.Series(values).infer_objects()
        kind = pd.api.types.infer_dtype(series)
        if kind in ("decimal", "mixed-integer-float"):
            series = series.astype(float)
        values = as_values(pd.to_datetime(series) if kind == "date" else series)
    return values if isinstance(values, np.ndarray) else from_table(values).values


def is_numeric(values: Any) -> bool:
    if isinstance(values, np.ndarray | np.generic):
        return values.dtype.kind in "biuf"
    return isinstance(values, int | float)


def is_text(values: Any) -> bool:
    if isinstance(values, np.ndarray | ExtensionArray):
        return values.dtype.kind in "OUT" and pd.api.types.infer_dtype(values) == "string"
    return isinstance(values, str)


def is_time(values: Any) -> bool:
    """Return whether the values are dates, periods or durations."""
    dtype = getattr(values, "dtype", None)
    if isinstance(values, pd.Timestamp | pd.Timedelta | pd.Period) or isinstance(dtype, pd.PeriodDtype):
        return True
    return getattr(dtype, "kind", "") in ("M", "m")


def magnitude(values: Any) -> int:
    """Return the largest absolute value among whole numbers."""
    if not isinstance(values, np.ndarray):
        return abs(int(values))
    return max(-int(values.min()), int(values.max())) if values.size else 0


def as_floats(operand: Any) -> Any:
    """Convert to float64, since NumPy adds booleans by "or", takes their logs in float16, and wraps integers."""
    values = plain(operand)
    if is_numeric(values):
        return values.astype(np.float64, copy=False) if isinstance(values, np.ndarray) else np.float64(values)
    if isinstance(operand, Column | str):
        raise not_numbers(operand)
    return values


def as_numbers(operand: Any) -> Any:
    """Convert as `as_floats` does, but leave times, and integers that float64 would round, as they are."""
    values = plain(operand)
    if is_time(values) or _would_round(values):
        return values
    return as_floats(operand) if isinstance(operand, Column) else operand


def _would_round(values: Any) -> bool:
    return isinstance(values, np.ndarray) and values.dtype.kind in "iu" and magnitude(values) >= EXACT_FLOATS


def not_numbers(operand: Any) -> TermError:
    """Return the error for an operand that should have been numeric."""
    if not isinstance(operand, Column):
        return TermError(f"{operand!r} is text where a number is needed. Remove the quotes, or use backticks.")
    labels = pd.unique(np.asarray(operand.values[:100_000], object).ravel())
    odd = next((label for label in labels if not is_numeric(label)), None)
    return TermError(f"{subject(operand)} does not hold numbers: it has {odd!r:.60}. Convert it, or change the term.")


def subject(operand: Any) -> str:
    """Name an operand in a message."""
    if isinstance(operand, Column):
        return "an operand" if operand.origin is None else f"the column {operand.origin!r}"
    return f"{operand!r:.60}"


def as_series(column: Column) -> Any:
    """Return a private copy for pandas and NumPy to work on, with their own marks where it is missing."""
    values = column.values
    missing = column.missing
    if column.original is not None:
        return column.original.copy()
    if values.ndim > 1:
        return np.where(False if missing is None else missing[:, None], np.nan, values)
    if _would_round(values) and missing is not None:
        return pd.Series(pd.arrays.IntegerArray(np.array(values), missing.copy()))
    dtype: Any = float if is_numeric(values) and not _would_round(values) else None
    series = pd.Series(values, dtype=dtype, copy=True)
    return series if missing is None else series.mask(missing)


def as_shown(values: np.ndarray) -> np.ndarray:
    """Widen float32 to the decimals that it prints as. Widened in the plain way, its 0.7 is 0.699999988."""
    if (values == np.rint(values)).all():
        return values.astype(np.float64)
    import pyarrow as pa

    return pa.array(values.astype(np.float32, copy=False)).cast(pa.string()).cast(pa.float64()).to_numpy()

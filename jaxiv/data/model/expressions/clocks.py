"""Counting a panel's time, and finding how long a period is."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxiv.data.model.arrays import Clock
from jaxiv.data.model.expressions.columns import Column, TermError, is_numeric, is_text, plain
from jaxiv.data.model.expressions.dates import looks_like_dates, on_dates

NUMBER_THEM = "Number the periods 1, 2, 3, ... in a column, or make them periods, as with day.dt.to_period('M')."

_DAY = 86_400  # seconds
_MOST_MISFITS = 0.1  # of the steps in months, the share that may be no whole number of periods
_SHORTEST_MONTH = 28  # days
_SMALLEST_DATE = 1_000  # days; smaller numbers are more likely the days of a study
_LARGEST_DATE = 200_000
# How statistical files store a date: the day that is zero, and the count of one day.
_CALENDARS = (("1960-01-01", 1), ("1960-01-01", 1000 * _DAY), ("1960-01-01", _DAY), ("1582-10-14", _DAY))

# For each row that follows another of its unit, the places of the earlier and the later time.
Moves = tuple[np.ndarray, np.ndarray]


def read_times(labels: Column) -> np.ndarray | pd.DatetimeIndex | pd.PeriodIndex:
    """Return distinct times as dates, periods or whole numbers."""
    values = plain(replace(labels, values=np.asarray(labels.values, object)))
    if is_text(values) and looks_like_dates(values):
        values = on_dates(lambda dates: dates, labels)
    elif is_text(values):
        values = np.asarray(pd.to_numeric(values, errors="coerce"))
    if isinstance(values.dtype, pd.PeriodDtype):
        return pd.PeriodIndex(values)
    if values.dtype.kind == "M":
        return pd.DatetimeIndex(values)
    whole = np.zeros(len(values), bool)
    if is_numeric(values):
        floats = values + 0.0
        whole = (floats == np.rint(floats)) & (np.abs(floats) < 2**62)
    if not whole.all():
        odd = np.asarray(labels.values, object)[np.argmin(whole)]
        raise TermError(f"the time {labels.origin!r} has {odd!r}, which is no whole number and no date. {NUMBER_THEM}")
    return values.astype(np.int64)


def stored_dates(numbers: np.ndarray, clock: Clock | None) -> pd.DatetimeIndex | None:
    """Return the dates of Stata, SAS or SPSS that these numbers are, if they lie whole months apart; or else None.

    Numbers with one step stay numbers, since a lag by that step finds each of them.
    """
    steps = np.unique(np.diff(np.unique(numbers)))
    is_expected = len(steps) > 1 and steps[0] >= _SHORTEST_MONTH if clock is None else clock.unit == "months"
    if not is_expected:
        return None
    for zero, day in _CALENDARS:
        days, rest = np.divmod(numbers, day)
        if not rest.any() and _SMALLEST_DATE < np.abs(days).max() < _LARGEST_DATE:
            dates = pd.DatetimeIndex((np.datetime64(zero) + days).astype("datetime64[s]"))
            if dates.day.nunique() == 1 or dates.is_month_end.all():
                return dates
    return None


def count_dates(dates: pd.DatetimeIndex, moves: Moves, name: str, clock: Clock | None) -> tuple[np.ndarray, Clock]:
    """Return the dates as integers, and the clock that they are counted on."""
    local = dates.tz_localize(None)
    if clock is not None:
        unit = clock.unit
    elif (local - local.normalize()).nunique() > 1:
        unit = "universal time"
    else:
        unit = "months" if _moves_by_months(local, moves) else "local time"  # a day need not have 24 hours
    if unit == "months":
        ticks = np.asarray(12 * local.year + local.month, np.int64)
    else:
        ticks = (local if unit == "local time" else dates).as_unit("us").asi8  # type: ignore[attr-defined]
    if clock is not None:
        return ticks, clock
    step = _step_of_units(ticks, moves, in_months=unit == "months") or _step_of_calendar(ticks)
    if step is None:
        shown = ", ".join(dates.sort_values()[:4].astype(str))
        raise TermError(f"the dates in {name!r} ({shown}, ...) have no regular step. {NUMBER_THEM}")
    return ticks, Clock(unit, step)


def _moves_by_months(dates: pd.DatetimeIndex, moves: Moves) -> bool:
    """Return whether each unit keeps to its day of the month, or to the months' ends."""
    earlier, later = moves
    day = np.asarray(dates.day)
    is_end = np.asarray(dates.is_month_end)
    return bool(np.all((day[earlier] == day[later]) | (is_end[earlier] & is_end[later])))


def usual_step(ticks: np.ndarray, moves: Moves) -> int | None:
    """Return the step that more than half of the rows have from the last of their unit, if there is one."""
    earlier, later = moves
    steps, counts = np.unique(ticks[later] - ticks[earlier], return_counts=True)
    return int(steps[counts.argmax()]) if 2 * counts.max(initial=0) > counts.sum() else None


def _step_of_units(ticks: np.ndarray, moves: Moves, *, in_months: bool) -> int | None:
    """Return the usual step within units, if their other steps are multiples of it."""
    usual = usual_step(ticks, moves)
    if usual is None:
        return None
    earlier, later = moves
    # A few firms move the end of their year. Days that do not fit are leap years or weekends, and would be lost.
    misfits = np.mean((ticks[later] - ticks[earlier]) % usual != 0)
    return usual if misfits <= (_MOST_MISFITS if in_months else 0) else None


def _step_of_calendar(ticks: np.ndarray) -> int | None:
    """Return the step between the dates of all units together, if it is regular."""
    steps = np.diff(np.unique(ticks))
    if not len(steps):
        return 1
    step = int(np.gcd.reduce(steps))
    return step if steps.min() == step and np.median(steps) == step else None

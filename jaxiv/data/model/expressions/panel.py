"""Lags, leads and differences, which go by a panel's time column and never by the order of its rows."""

import numbers
import operator
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxiv.data.model.arrays import Clock
from jaxiv.data.model.expressions.arithmetic import calculate
from jaxiv.data.model.expressions.columns import Column, TermError, by_row, is_numeric, is_text, plain
from jaxiv.data.model.expressions.dates import looks_like_dates, on_dates
from jaxiv.data.model.grouping import group
from jaxiv.data.model.masks import union
from jaxiv.errors import JaxivError

_NUMBER_THEM = "Number the periods 1, 2, 3, ... in a column, or make them periods, as with day.dt.to_period('M')."
# Integers that spell a date, and the last period of a year in them. The next one is not that plus 1.
_SPELT_DATES = (r"(19|20)\d\d(0[1-9]|1[0-2])([0-3]\d)?", r"(19|20)\d\d[1-4]")


@dataclass(frozen=True)
class Panel:
    """An index of the rows by unit and time."""

    time: str
    clock: Clock
    size: int
    ticks: np.ndarray  # the distinct times, in the clock's units and in order
    keys: np.ndarray  # sorted: a unit's code times the number of ticks, plus the place of the time among them
    rows: np.ndarray  # of each key
    notes: tuple[str, ...]

    def earlier(self, periods: int) -> np.ndarray:
        """Return, for each row, the row of the same unit that many periods before, or -1."""
        earlier_rows = np.full(self.size, -1)
        distance = periods * self.clock.step
        if not len(self.ticks) or abs(distance) > int(self.ticks[-1]) - int(self.ticks[0]):
            return earlier_rows
        places, exists = _search(self.ticks, self.ticks - distance)
        times = self.keys % len(self.ticks)
        matches, present = _search(self.keys, self.keys - times + places[times])
        present &= exists[times]
        earlier_rows[self.rows[present]] = self.rows[matches[present]]
        return earlier_rows

    def explain_no_neighbours(self) -> str:
        """Return a sentence, with a leading space, if no two times are one period apart."""
        if len(self.ticks) < 2:
            return ""
        step = int(np.diff(self.ticks).min())
        if step == self.clock.step:
            return ""
        return f" The time {self.time!r} advances by {step} or more, so the period before is lag(x, {step})."


def _search(ordered: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where each wanted value would be among the ordered ones, and whether it is there."""
    places = np.minimum(np.searchsorted(ordered, wanted), len(ordered) - 1)
    return places, ordered[places] == wanted


def make_panel(unit: Column, time: Column, locate: Callable[[int], str], clock: Clock | None = None) -> Panel:
    """Index the rows that have a unit and a time. `clock` is that of the data to which a model was fitted."""
    missing = union([unit.missing, time.missing])
    size = len(unit.values)
    name = str(time.origin)
    rows = np.arange(size) if missing is None else np.flatnonzero(~missing)
    if not len(rows):
        return Panel(name, clock or Clock("numbers", 1), size, rows, rows, rows, ())
    units = group(str(unit.origin), unit.values[rows])
    times = group(name, time.values[rows])
    try:
        counted, clock = _count_time(Column(times.labels.array, origin=name), clock)
    except TermError as error:
        raise JaxivError(f"For panel=, {error}") from None
    ticks, places = np.unique(counted, return_inverse=True)
    keys = units.codes.astype(np.int64) * len(ticks) + places[times.codes]
    order = np.argsort(keys, kind="stable")
    keys = keys[order]
    repeats = np.flatnonzero(keys[1:] == keys[:-1])
    if len(repeats):
        first, second = order[repeats[0] : repeats[0] + 2]
        who, when = (grouping.labels[grouping.codes[[first]]].tolist()[0] for grouping in (units, times))
        raise JaxivError(
            f"panel= needs one row for each unit and time, but {unit.origin} {who!r} at {name} {when} is repeated, in "
            f"{locate(int(rows[first]))} and {locate(int(rows[second]))}. Remove the duplicates, or name a finer unit."
        )
    return Panel(name, clock, size, ticks, keys, rows[order], _spelt_date_notes(name, ticks, clock))


def _count_time(labels: Column, clock: Clock | None) -> tuple[np.ndarray, Clock]:
    """Return distinct times as integers, and the clock that they are counted on."""
    values = plain(replace(labels, values=np.asarray(labels.values, object)))
    if is_text(values) and looks_like_dates(values):
        values = on_dates(lambda dates: dates, labels)
    elif is_text(values):
        values = np.asarray(pd.to_numeric(values, errors="coerce"))
    if isinstance(values.dtype, pd.PeriodDtype):
        return values.asi8, Clock("numbers", values.freq.n)
    if values.dtype.kind == "M":
        return _count_dates(pd.DatetimeIndex(values), str(labels.origin), clock)
    whole = np.zeros(len(values), bool)
    if is_numeric(values):
        floats = values + 0.0
        whole = (floats == np.rint(floats)) & (np.abs(floats) < 2**62)
    if not whole.all():
        odd = np.asarray(labels.values, object)[np.argmin(whole)]
        raise TermError(f"the time {labels.origin!r} has {odd!r}, which is no whole number and no date. {_NUMBER_THEM}")
    return values.astype(np.int64), Clock("numbers", 1)


def _count_dates(dates: pd.DatetimeIndex, name: str, clock: Clock | None) -> tuple[np.ndarray, Clock]:
    local = dates.tz_localize(None)
    one_time_of_day = (local - local.normalize()).nunique() == 1
    if clock is not None:
        unit = clock.unit
    elif one_time_of_day and (local.day.nunique() == 1 or local.is_month_end.all()):
        unit = "months"
    else:
        unit = "local time" if one_time_of_day else "universal time"  # a day need not have 24 hours
    if unit == "months":
        ticks = np.asarray(12 * local.year + local.month, np.int64)
    else:
        ticks = (local if unit == "local time" else dates).as_unit("us").asi8  # type: ignore[attr-defined]
    if clock is not None:
        return ticks, clock
    steps = np.diff(np.unique(ticks))
    step = int(np.gcd.reduce(steps)) if len(steps) else 1
    if len(steps) and (steps.min() != step or np.median(steps) != step):
        shown = ", ".join(dates.sort_values()[:4].astype(str))
        raise TermError(f"the dates in {name!r} ({shown}, ...) have no regular step. {_NUMBER_THEM}")
    return ticks, Clock(unit, step)


def _spelt_date_notes(name: str, ticks: np.ndarray, clock: Clock) -> tuple[str, ...]:
    if clock.unit != "numbers" or len(ticks) < 2 or not 19_000 < ticks[0] < 21_000_000:
        return ()
    jumps = np.flatnonzero(np.diff(ticks) > 6)
    if not len(jumps) or not any(_all_match(form, ticks) for form in _SPELT_DATES):
        return ()
    before, after = ticks[jumps[0] : jumps[0] + 2]
    return (f"The time {name!r} is counted as plain numbers, so {after} does not follow {before}. {_NUMBER_THEM}",)


def _all_match(form: str, ticks: np.ndarray) -> bool:
    return all(re.fullmatch(form, str(tick)) for tick in ticks.tolist())


def shift(name: str, panel: Panel | None, x: Any, k: Any = 1) -> Column:
    """Compute `lag(x, k)`, `lead(x, k)` or `diff(x, k)`, which is x minus its lag."""
    if panel is None:
        raise TermError(
            f'{name}() needs the columns of the unit and the time. Give panel=("unit", "year") (--panel unit year).'
        )
    if not isinstance(x, Column) or isinstance(k, bool) or not isinstance(k, numbers.Integral):
        raise TermError(f"{name}() takes a column and a whole number of periods, as in {name}(x, 2).")
    rows = panel.earlier(-int(k) if name == "lead" else int(k))
    moved = x.take(rows)
    moved = replace(moved, missing=union([moved.missing, rows < 0]))
    return by_row(calculate, operator.sub, x, moved) if name == "diff" else moved

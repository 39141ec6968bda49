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
from jaxiv.data.model.expressions.clocks import NUMBER_THEM, count_dates, read_times, stored_dates, usual_step
from jaxiv.data.model.expressions.columns import Column, TermError, by_row
from jaxiv.data.model.grouping import group
from jaxiv.data.model.masks import union
from jaxiv.errors import JaxivError

# Integers that spell a date, and the last period of a year in them. The next one is not that plus 1.
_SPELT_DATES = (r"(19|20)\d\d(0[1-9]|1[0-2])([0-3]\d)?", r"(19|20)\d\d[1-4]")
_BEFORE_SUBSET = "The panel is checked on all the rows, before any subset= is taken."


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

    def periods(self) -> np.ndarray:
        """Return each row's time in periods since the first. It is a fraction where units differ in their dates."""
        periods = np.full(self.size, np.nan)
        periods[self.rows] = ((self.ticks - self.ticks[0]) / self.clock.step)[self.keys % len(self.ticks)]
        return periods

    def units(self) -> np.ndarray:
        """Return the code of each row's unit, or -1."""
        units = np.full(self.size, -1, np.int32)
        units[self.rows] = self.keys // len(self.ticks)
        return units

    def explain_no_neighbours(self) -> str:
        """Return sentences, with a leading space, on how long a period is, if that may be why lags are missing."""
        if len(self.ticks) < 2:
            return ""
        units, times = np.divmod(self.keys, len(self.ticks))
        steps = np.diff(self.ticks[times])[units[1:] == units[:-1]]
        periods = int(steps.min()) // self.clock.step if len(steps) else 1
        advice = list(self.notes)
        if periods > 1:
            advice.append(
                f"The time {self.time!r} advances by {periods} or more, so the period before is lag(x, {periods})."
            )
        return "".join(f" {sentence}" for sentence in advice)


def _search(ordered: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where each wanted value would be among the ordered ones, and whether it is there."""
    places = np.minimum(np.searchsorted(ordered, wanted), len(ordered) - 1)
    return places, ordered[places] == wanted


def make_panel(unit: Column | None, time: Column, locate: Callable[[int], str], clock: Clock | None = None) -> Panel:
    """Index the rows that have a unit and a time. `clock` is that of the data to which a model was fitted."""
    size = len(time.values)
    is_series = unit is None
    unit = Column(np.zeros(size, np.int8)) if unit is None else unit
    missing = union([unit.missing, time.missing])
    name = str(time.origin)
    rows = np.arange(size) if missing is None else np.flatnonzero(~missing)
    if not len(rows):
        return Panel(name, clock or Clock("numbers", 1), size, rows, rows, rows, ())
    units = group(str(unit.origin), unit.values[rows])
    times = group(name, time.values[rows])
    try:
        counted, clock, notes = _count_time(Column(times.labels.array, origin=name), units.codes, times.codes, clock)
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
        repeated = f"{name} {when} is repeated, in {locate(int(rows[first]))} and {locate(int(rows[second]))}"
        if is_series:
            raise JaxivError(
                f"panel={name!r} is one series, with a row for each time, but {repeated}. Remove the duplicates, or "
                f'name the unit too, as in panel=("unit", "{name}"). {_BEFORE_SUBSET}'
            )
        raise JaxivError(
            f"panel= needs one row for each unit and time, but {unit.origin} {who!r} at {repeated}. Remove the "
            f"duplicates, or name a finer unit. {_BEFORE_SUBSET}"
        )
    return Panel(name, clock, size, ticks, keys, rows[order], notes)


def _count_time(
    labels: Column, units: np.ndarray, times: np.ndarray, clock: Clock | None
) -> tuple[np.ndarray, Clock, tuple[str, ...]]:
    """Return distinct times as integers, the clock that they are counted on, and notes. The codes are the rows'."""
    name = str(labels.origin)
    values = read_times(labels)
    if isinstance(values, pd.PeriodIndex):
        return values.asi8, Clock("numbers", values.freq.n), ()  # type: ignore[attr-defined, union-attr]
    dates = values if isinstance(values, pd.DatetimeIndex) else stored_dates(values, clock)
    if dates is None:
        return np.asarray(values), Clock("numbers", 1), _spelt_date_notes(name, np.unique(values))

    ranks = dates.argsort().argsort()
    order = np.argsort(units.astype(np.int64) * len(ranks) + ranks[times], kind="stable")
    units, times = units[order], times[order]
    moved = (units[1:] == units[:-1]) & (times[1:] != times[:-1])
    moves = times[:-1][moved], times[1:][moved]
    ticks, clock = count_dates(dates, moves, name, clock)
    notes = []
    if dates is not values:
        notes.append(f"The time {name!r} is read as dates of Stata, SAS or SPSS. One period is {_describe(clock)}.")
    if np.any((ticks - ticks[0]) % clock.step) or usual_step(ticks, moves) not in (None, clock.step):
        notes.append(f"The units differ in their dates in {name!r}. One period is taken to be {_describe(clock)}.")
    return ticks, clock, tuple(notes)


def _describe(clock: Clock) -> str:
    if clock.unit == "months":
        return "a month" if clock.step == 1 else f"{clock.step} months"
    return str(pd.Timedelta(clock.step, "us")).removesuffix(" 00:00:00")


def _spelt_date_notes(name: str, ticks: np.ndarray) -> tuple[str, ...]:
    if len(ticks) < 2 or not 19_000 < ticks[0] < 21_000_000:
        return ()
    jumps = np.flatnonzero(np.diff(ticks) > 6)
    if not len(jumps) or not any(_all_match(form, ticks) for form in _SPELT_DATES):
        return ()
    before, after = ticks[jumps[0] : jumps[0] + 2]
    return (f"The time {name!r} is counted as plain numbers, so {after} does not follow {before}. {NUMBER_THEM}",)


def _all_match(form: str, ticks: np.ndarray) -> bool:
    return all(re.fullmatch(form, str(tick)) for tick in ticks.tolist())


def shift(name: str, panel: Panel | None, /, x: Any = None, *periods: Any, **options: Any) -> Column:
    """Compute `lag(x, k)`, `lead(x, k)` or `diff(x, k)`, which is x minus its lag."""
    if panel is None:
        raise TermError(
            f'{name}() needs the columns of the unit and the time. Give panel=("unit", "year") (--panel unit year).'
        )
    k, *surplus = [*periods, *options.values()] or [1]
    is_whole = isinstance(k, numbers.Integral) and not isinstance(k, bool)
    if not isinstance(x, Column) or not is_whole or surplus or options.keys() - {"k", "periods"}:
        raise TermError(
            f"{name}() takes a column and a whole number of periods, as in {name}(x, 2), or a range, as in "
            f"{name}(x, 1:3)."
        )
    rows = panel.earlier(-int(k) if name == "lead" else int(k))
    moved = x.take(rows)
    moved = replace(moved, missing=union([moved.missing, rows < 0]))
    return by_row(calculate, operator.sub, x, moved) if name == "diff" else moved

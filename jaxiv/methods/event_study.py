"""Reading the terms of an event study: the period of each, and the base period that has no coefficient."""

import math
import re
import warnings
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import pandas as pd

from jaxiv.data.formula.parsing import parse_formula
from jaxiv.data.formula.variables import Variable
from jaxiv.data.model.contrasts import BaseLevel, coding_of
from jaxiv.errors import quoted
from jaxiv.pipeline.estimation import Estimation

Period = float | str

_DATE = re.compile(r"\d{4}(-\d\d|Q\d).*")  # such texts sort in time order


class EventPath(NamedTuple):
    """The terms that differ only in the level of one factor."""

    factor: Variable
    slope: str  # the rest of their product; empty for the factor's own dummies
    terms: dict[Period, str]
    reduced: bool  # the formula made no column for the base

    @property
    def named_base(self) -> Period | None:
        base = coding_of(self.factor)[0].base
        return None if base is None else _period(base)

    @property
    def time(self) -> str:
        """What to call the factor's variable."""
        return self.factor.columns[0] if self.factor.code is None else self.factor.name


def _period(level: object) -> Period:
    text = str(level).removesuffix(" 00:00:00")
    return float(text) if re.fullmatch(r"-?\d+(\.\d+)?", text) else text


def _are_times(periods: Iterable[Period]) -> bool:
    kinds = {float if isinstance(period, float) else bool(_DATE.fullmatch(period)) for period in periods}
    return kinds in ({float}, {True})


def _paths_along(factor: Variable, terms: Sequence[str]) -> list[EventPath]:
    pattern = re.compile(rf"(?:^|:){re.escape(factor.name)}\[(T\.)?(.*?)\](?=:|$)", re.DOTALL)
    paths: dict[str, EventPath] = {}
    for term in terms:
        if level := pattern.search(term):
            slope = (term[: level.start()] + term[level.end() :]).removeprefix(":")
            path = paths.setdefault(slope, EventPath(factor, slope, {}, bool(level[1])))
            path.terms[_period(level[2])] = term
    if not paths or not isinstance(coding_of(factor)[0], BaseLevel):
        return []
    return [path for path in paths.values() if path.named_base is not None or _are_times(path.terms)]


def event_paths(estimation: Estimation, terms: Sequence[str]) -> list[EventPath]:
    """Return the paths among these terms along one factor, whose levels are times or whose base is named."""
    by_factor = [_paths_along(factor, terms) for factor in parse_formula(estimation.context.formula).regressors]

    def likeness(paths: list[EventPath]) -> tuple[bool, int]:
        return paths[0].named_base is not None, max(len(path.terms) for path in paths)

    return max(filter(None, by_factor), key=likeness, default=[])


def studied_terms(estimation: Estimation, slopes: Sequence[str]) -> list[str]:
    """Return the terms of an event study among the slopes of an OLS fit, leaving out its controls; or else all."""
    paths = event_paths(estimation, slopes)
    paths = [path for path in paths if path.slope] or paths
    if not paths:
        return list(slopes)
    first = paths[0]
    has_base_time = first.named_base is not None and _are_times(first.terms)
    if first.slope:
        is_study = has_base_time or first.time in estimation.effects
    else:  # with no effects beside them, a factor's own dummies are usually the controls
        is_study = has_base_time and bool(estimation.effects)
    return [term for path in paths for term in path.terms.values()] if is_study else list(slopes)


def _levels(estimation: Estimation, factor: Variable) -> list[Period]:
    """Return the factor's levels in their order, or none if the fit did not keep them."""
    recipe = estimation.context.recipe
    levels = recipe.levels.get(factor, pd.Index([])) if recipe else pd.Index([])
    return list(map(_period, levels.tolist()))


def base_period(estimation: Estimation, path: EventPath, estimated: Sequence[str]) -> Period | None:
    """Return the period against which the others are measured, if any. Warn of others that have no estimate."""
    columns = _paths_along(path.factor, estimation.context.terms.names)
    made = next((whole.terms for whole in columns if whole.slope == path.slope), path.terms)
    dropped = [period for period, term in made.items() if term not in estimated]
    base = path.named_base
    if not path.reduced:
        last = list(made)[-1]  # of collinear columns the last is dropped, and a named base is put last
        base = last if last in dropped else None
    elif base is None:
        base = next(iter(_levels(estimation, path.factor)), None)
        if base is None:
            warnings.warn(
                f"The base period is not drawn. Name it, as in C({path.time}, contr.treatment(0)).", stacklevel=5
            )
    if others := [made[period] for period in dropped if period != base]:
        warnings.warn(f"The plot has a gap for {quoted(others)}, which the fit dropped; see its notes.", stacklevel=5)
    return base


def in_time_order(periods: Iterable[Period], estimation: Estimation, factor: Variable) -> list[Period]:
    """Sort numbers and dates. Other labels take the order of the factor's levels."""
    distinct = list(dict.fromkeys(periods))
    if _are_times(distinct):
        return sorted(distinct)
    ranks = {level: rank for rank, level in enumerate(_levels(estimation, factor))}
    return sorted(distinct, key=lambda period: ranks.get(period, math.inf))

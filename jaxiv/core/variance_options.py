"""The records that users pass as `vcov`. Each checks itself, and its text is its label in summaries and tables."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal

from jaxiv.errors import JaxivError, check_choice, check_switch

_MOST_LAGS = 2**53  # beyond it a float cannot count periods


def _settle(record: object, **checked: object) -> None:
    """Give a frozen record's fields their checked values."""
    for name, value in checked.items():
        object.__setattr__(record, name, value)


def _check_lags(lags: object, alternatives: str) -> int:
    if isinstance(lags, bool) or not isinstance(lags, numbers.Integral) or not 0 <= int(lags) < _MOST_LAGS:
        raise JaxivError(f"lags must be a whole number of periods from 0, or {alternatives}; got {lags!r:.60}.")
    return int(lags)


def _describe_lags(lags: float | str) -> str:
    if lags == 1:
        return "1 lag"
    return "all lags" if lags == math.inf else f"{lags} lags"


@dataclass(frozen=True)
class Conley:
    """Errors that are correlated between places within a distance (Conley 1999). Pass it to `fit` as `vcov`.

    With s_i the score of row i, the meat is the sum over all pairs of k_ij s_i s_j'. The weight k_ij is 0 if the rows
    lie more than `cutoff` apart.

    Attributes:
        lat: The column of latitudes, in degrees from -90 to 90.
        lon: The column of longitudes, in degrees from -180 to 180 or from 0 to 360.
        cutoff: In kilometres.
        kernel: Up to the cutoff, "uniform" gives a pair the weight 1, and "bartlett" 1 - distance / cutoff.
        distance: "spherical" is the great circle. "triangular" is fixest's approximation, and "flat" is acreg's.
        lags: With None, near rows are correlated in whatever periods, as in fixest. With a number, different units are
            correlated within a period, and a unit's own rows as under `NeweyWest` (Hsiang 2010); `np.inf` gives all of
            those the weight 1. A number needs the fit's `panel`.
        small: Multiply by (N - 1) / (N - K) and refer to t(N - K), as fixest does.

    Examples:
        >>> import jaxiv
        >>> print(jaxiv.Conley("lat", "lon", 200, kernel="bartlett"))
        Conley (200 km, bartlett)
    """

    lat: str
    lon: str
    cutoff: float
    _: KW_ONLY
    kernel: str = "uniform"
    distance: str = "spherical"
    lags: float | None = None
    small: bool = False

    def __post_init__(self) -> None:
        for argument, name in (("lat", self.lat), ("lon", self.lon)):
            if not isinstance(name, str):
                raise JaxivError(f"{argument} must be the name of a column of degrees; got a {type(name).__name__}.")
        if self.lat == self.lon:
            raise JaxivError(f"lat and lon are both {self.lat!r}. Give two different columns.")
        cutoff = self.cutoff
        if isinstance(cutoff, bool) or not isinstance(cutoff, numbers.Real) or not 0 <= float(cutoff) < math.inf:
            raise JaxivError(f"cutoff must be a finite number of kilometres from 0, such as 100; got {cutoff!r:.60}.")
        has_all_lags = isinstance(self.lags, numbers.Real) and self.lags == math.inf
        if self.lags is not None:
            _settle(self, lags=math.inf if has_all_lags else _check_lags(self.lags, "np.inf or None"))
        _settle(
            self,
            cutoff=float(cutoff),
            kernel=check_choice("kernel", self.kernel, ("uniform", "bartlett")),
            distance=check_choice("distance", self.distance, ("spherical", "triangular", "flat")),
            small=check_switch("small", self.small),
        )

    def __str__(self) -> str:
        details = [f"{self.cutoff:g} km"]
        if self.kernel != Conley.kernel:
            details.append(self.kernel)
        if self.distance != Conley.distance:
            details.append(self.distance)
        if self.lags is not None:
            details.append(_describe_lags(self.lags))
        if self.small:
            details.append("small")
        return f"Conley ({', '.join(details)})"


@dataclass(frozen=True)
class _OverTime:
    lags: int | Literal["auto"]
    _: KW_ONLY
    small: bool = False

    def __post_init__(self) -> None:
        if not (isinstance(self.lags, str) and self.lags == "auto"):
            _settle(self, lags=_check_lags(self.lags, '"auto"'))
        _settle(self, small=check_switch("small", self.small))

    def _label(self, name: str) -> str:
        return f"{name} ({_describe_lags(self.lags)}{', small' if self.small else ''})"


@dataclass(frozen=True)
class NeweyWest(_OverTime):
    """Errors that are correlated over time within a unit (Newey and West 1987). Pass it to `fit` as `vcov`.

    Two rows of a unit that lie t periods apart have the weight max(0, 1 - t / (lags + 1)) in the meat. The fit's
    `panel` names the unit and the time, or the time of one series.

    Attributes:
        lags: fixest's `lag`, which is one less than ivreg2's `bw()`. For one series, "auto" chooses it as ivreg2 does
            (Newey and West 1994).
        small: Multiply by N / (N - K) and refer to t(N - K).

    Examples:
        >>> import jaxiv
        >>> print(jaxiv.NeweyWest(4))
        Newey-West (4 lags)
    """

    def __str__(self) -> str:
        return self._label("Newey-West")


@dataclass(frozen=True)
class DriscollKraay(_OverTime):
    """Errors that are correlated across units and over time (Driscoll and Kraay 1998). Pass it to `fit` as `vcov`.

    Any two rows that lie t periods apart have the weight max(0, 1 - t / (lags + 1)) in the meat. The fit's `panel`
    names the unit and the time. It needs many periods, T.

    Attributes:
        lags: fixest's `lag`, which is one less than ivreg2's `dkraay()`; or "auto", as for `NeweyWest`.
        small: Multiply by T / (T - 1) x (N - 1) / (N - K) and refer to t(T - 1).

    Examples:
        >>> import jaxiv
        >>> print(jaxiv.DriscollKraay(2, small=True))
        Driscoll-Kraay (2 lags, small)
    """

    def __str__(self) -> str:
        return self._label("Driscoll-Kraay")


def _check_names(argument: str, names: object) -> tuple[str, ...]:
    given = tuple(names) if isinstance(names, list | tuple) else (names,)
    if not given or not all(isinstance(name, str) for name in given):
        raise JaxivError(f"{argument} must be the name of a column, or a list of them; got {names!r:.60}.")
    return given


@dataclass(frozen=True, eq=False)
class ShiftShare:
    """Errors for a shift-share instrument (Adao, Kolesar and Morales 2019). Pass it to `fit` as `vcov`.

    The instrument is a region's sum of its shares times the sectors' shocks, and those shocks are taken to be random.
    The model has one treatment and one instrument, and other coefficients get no error. `anderson_rubin()` gives their
    AKM0 set.

    Attributes:
        shares: A table or a path, with a row for each region and sector. A pair that is absent has the share zero.
        on: The columns that name a region, in both the shares and the data. In a panel they include the period.
        sector: The columns of the shares that name a shock.
        share: The column of shares.
        cluster: A column of the shares that groups shocks which may be correlated.

    Examples:
        >>> import jaxiv
        >>> print(jaxiv.ShiftShare("shares.csv", on="region", sector="industry", share="share", cluster="branch"))
        Shift-share (by branch)
    """

    shares: Any = field(repr=False)
    _: KW_ONLY
    on: str | Sequence[str]
    sector: str | Sequence[str]
    share: str
    cluster: str | None = None

    def __post_init__(self) -> None:
        _settle(self, on=_check_names("on", self.on), sector=_check_names("sector", self.sector))
        if self.shares is None or isinstance(self.shares, numbers.Number | list | tuple):
            raise JaxivError(f"shares must be a table or a path; got {self.shares!r:.60}.")
        if not isinstance(self.share, str) or self.share in (*self.on, *self.sector, self.cluster):
            raise JaxivError(f"share must be the name of the column of shares; got {self.share!r:.60}.")
        if not isinstance(self.cluster, str | None):
            raise JaxivError(f"cluster must be the name of a column of the shares, or None; got {self.cluster!r:.60}.")

    def __str__(self) -> str:
        return "Shift-share" if self.cluster is None else f"Shift-share (by {self.cluster})"

"""Conley's (1999) meat, the sum of c(distance) s_i s_j' over pairs, from a spatial index.

The places are sorted into strips of latitude, and by longitude within a strip. For two strips, geometry gives a
difference of longitude beyond which no pair is within the cutoff, and one up to which every pair is. Under the uniform
kernel only the pairs between the two are measured, so a place with n neighbours costs about sqrt(n) steps. No list of
pairs is kept.
"""

import math
from collections.abc import Sequence

import numpy as np

from jaxiv.core.clusters.dependence import Dependence
from jaxiv.core.numerics.namespace import segment_sum
from jaxiv.core.variance_options import Conley
from jaxiv.core.variances.serial import WithinUnits, is_staggered
from jaxiv.errors import JaxivError
from jaxiv.kernels import neighbours
from jaxiv.kernels.neighbours import FLAT, SPHERICAL, TRIANGULAR, Weighting, in_pieces, ranges
from jaxiv.runtime import map_in_threads

_RADIUS = 111 * 180 / math.pi  # at which a degree has 111 km
_DISTANCES = {"spherical": (SPHERICAL, 6371), "triangular": (TRIANGULAR, _RADIUS), "flat": (FLAT, _RADIUS)}
_ROUNDING = 2e-11  # kilometres, by which a pair that lies at the cutoff may come out beyond it
_TURN = 1 << 32  # steps of longitude in a key, below the number of its strip
_MOST_STRIPS = 1 << 29
_MOST_PER_REACH = 128  # strips
_MARGIN = 1e-7  # of the cutoff, by which the windows err on the safe side
_CANCELLED = 1e-11  # of the scores' sum of squares
_PROBED = 1 << 12  # places that show how crowded they all are
_PLACES_AT_ONCE = 1 << 15  # if they have few neighbours


def _strips_per_reach(lat: np.ndarray, lon: np.ndarray, periods: np.ndarray, reach: float) -> int:
    """Balance the steps from strip to strip against the pairs that are measured, by a sample's count of neighbours."""
    probe = np.random.default_rng(0).choice(len(lat), min(len(lat), _PROBED), replace=False)
    north = lat[probe] // reach
    east = lon[probe] * np.cos(lat[probe]) // reach
    cells = north + math.pi * periods[probe] + 1j * east  # an irrational step keeps the periods apart
    counts = np.unique(cells, return_counts=True)[1]
    crowd = math.pi * len(lat) * (counts @ (counts - 1)) / len(probe) ** 2
    return min(1 + int(math.sqrt(crowd) / 2), _MOST_PER_REACH)


class Strips:
    """An index of places in radians. Those of different periods, which are codes, are never neighbours."""

    def __init__(self, lat: np.ndarray, lon: np.ndarray, periods: np.ndarray, weighting: Weighting) -> None:
        self.weighting = weighting
        reach = weighting.reach
        strips_per_period = _MOST_STRIPS // (int(periods.max()) + 1)
        per_reach = _strips_per_reach(lat, lon, periods, reach)
        self.has_inside = per_reach > 1 and not weighting.tapers  # that running sums can stand for
        height = max(reach * (1 + 2 * _MARGIN) / per_reach, math.pi / (strips_per_period - 1))
        strips = ((lat + math.pi / 2) / height).astype(np.int64) + periods.astype(np.int64) * strips_per_period
        keys = strips * _TURN + ((lon + math.pi) * (_TURN / 2 / math.pi)).astype(np.int64).clip(0, _TURN - 1)
        order = np.argsort(keys)
        self.ranks = np.empty_like(order)  # of each place in the index
        self.ranks[order] = np.arange(len(order))
        self.keys = keys[order]
        lat = lat[order]
        self.points = neighbours.points_of(lat, lon[order], weighting.distance)
        self.starts = np.flatnonzero(np.diff(self.keys // _TURN, prepend=-1))
        self.stops = np.append(self.starts[1:], len(keys))
        self.south = np.minimum.reduceat(lat, self.starts)
        self.north = np.maximum.reduceat(lat, self.starts)
        self.pieces = in_pieces(self.stops - self.starts, _PLACES_AT_ONCE // math.isqrt(per_reach))
        self.numbers = self.keys[self.starts] // _TURN
        last_of_period = (self.numbers // strips_per_period + 1) * strips_per_period - 1
        last = np.minimum(self.numbers + math.ceil(min(reach, math.pi) * (1 + _MARGIN) / height), last_of_period)
        self.beyond = np.searchsorted(self.numbers, last, side="right")  # the first strip that is out of reach

    def _cosines(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Return the least and the most by which a difference of longitude is scaled between these strips."""

        def between(south: np.ndarray, north: np.ndarray) -> np.ndarray:
            return np.cos([np.maximum(-south, north), np.clip(0, south, north)])

        south = self.south
        north = self.north
        if self.weighting.distance == SPHERICAL:
            return np.sqrt(between(south[lower], north[lower]) * between(south[upper], north[upper]))
        if self.weighting.distance == TRIANGULAR:
            return between((south[lower] + south[upper]) / 2, (north[lower] + north[upper]) / 2)
        return between(south[lower], north[upper])

    def _width(self, reach: float, gap: np.ndarray, cosine: np.ndarray) -> np.ndarray:
        """Return the steps of longitude at which places that are `gap` apart in latitude lie at this distance."""
        if self.weighting.distance == SPHERICAL:
            reach = min(reach, math.pi)
            room = np.maximum(np.sin((reach - gap) / 2) * np.sin((reach + gap) / 2), 0)
            angle = 2 * np.arcsin(np.minimum(np.sqrt(room) / cosine, 1))
        else:
            angle = np.minimum(np.sqrt(np.maximum((reach - gap) * (reach + gap), 0)) / cosine, math.pi)
        return (angle * (_TURN / 2 / math.pi)).astype(np.int64)

    def _windows(self, strips: np.ndarray) -> np.ndarray:
        """Return the windows from these strips onto themselves and those to their north."""
        owners, upper = ranges(strips, self.beyond[strips])
        lower = strips[owners]
        least_cosine, most_cosine = self._cosines(lower, upper)
        reach = self.weighting.reach
        least_gap = np.maximum(self.south[upper] - self.north[lower], 0)
        most_gap = self.north[upper] - self.south[lower]
        outer = np.minimum(self._width(reach * (1 + _MARGIN), least_gap, least_cosine) + 2, _TURN // 2)
        inner = np.maximum(self._width(reach * (1 - _MARGIN), most_gap, most_cosine) - 2, 0)
        if not self.has_inside:
            inner[:] = 0
        offsets = np.stack([-outer, -inner, inner, outer]) + (self.numbers[upper] - self.numbers[lower]) * _TURN
        bounds = np.stack([self.starts[lower], self.stops[lower], self.starts[upper], self.stops[upper]])
        west, east, others_west, others_east = self.keys[bounds - [[0], [1], [0], [1]]]
        windows = []
        for turn in (-_TURN, 0, _TURN):  # a window that crosses the date line goes on at the other end of the strip
            meets = (west + offsets[0] + turn <= others_east) & (east + offsets[3] + turn > others_west)
            windows.append(np.vstack([bounds, offsets + turn]).T[meets])
        return np.ascontiguousarray(np.concatenate(windows))

    def products(self, values: np.ndarray, places: np.ndarray, backend: str) -> np.ndarray:
        """Return the sum of weight_ij v_i v_j' over all rows i and j, given the `ranks` of their places."""
        width = values.shape[1]
        padded = np.zeros((len(self.keys), width + -width % 4))
        if len(places) == len(padded):
            padded[places, :width] = values
        else:
            padded[:, :width] = segment_sum(values, places, len(padded))
        running = np.zeros((len(padded) + 1, padded.shape[1]))
        if self.has_inside:
            padded.cumsum(axis=0, out=running[1:])
        sums = np.zeros(padded.shape)

        def of_strips(strips: np.ndarray) -> np.ndarray:
            arguments = self._windows(strips), self.keys, self.points, self.weighting, padded, running, sums
            neighbours.add_neighbours(*arguments, backend=backend)
            rows = slice(self.starts[strips[0]], self.stops[strips[-1]])
            return padded[rows, :width].T @ sums[rows, :width]

        half = np.sum(list(map_in_threads(of_strips, self.pieces)), axis=0)
        return half + half.T


def _distinct(*columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's code among the distinct rows of these columns, and a row for each code."""
    rows = np.arange(len(columns[0]))
    if np.diff(np.sort(columns[0])).all():  # no ties, which is far quicker to see
        return rows, rows
    codes = np.zeros_like(rows)
    for column in columns:
        levels, within = np.unique(column, return_inverse=True)
        codes = np.unique(codes * len(levels) + within, return_inverse=True)[1] if codes.any() else within
    chosen = np.empty(codes.max() + 1, np.intp)
    chosen[codes] = rows
    return codes, chosen


class Nearby(Dependence):
    """Conley's weights: k_ij = c(distance). Rows at one place are summed first.

    With lags, that holds between units in one period, and a unit's own rows have Newey and West's (Hsiang 2010).
    """

    name = "Conley"
    unit = "location"
    negative_with = "a wide cutoff"
    remedy = "use a smaller cutoff"

    def __init__(self, options: Conley, columns: Sequence[np.ndarray], backend: str) -> None:
        lat, lon, *panel = columns
        lon = np.where(lon < 180, lon, lon - 360)
        self.cutoff = options.cutoff
        self.backend = backend
        if options.kernel == "uniform":
            self.remedy += ' or kernel="bartlett"'
        places, rows = _distinct(lat, lon)
        self.groupings = (places,)
        self.count = len(rows)
        self.serial = None
        periods = np.zeros(len(lat), np.intp)
        if options.lags is not None:
            if is_staggered(panel[0]):
                raise JaxivError(
                    "Conley with lags correlates the units within a period, but their dates differ by fractions of "
                    "one. Give panel= a time that they share, such as the year."
                )
            self.serial = WithinUnits(options.lags, *panel)
            self.notes = self.serial.notes
            periods = np.unique(panel[0], return_inverse=True)[1]
            places, rows = _distinct(places * (periods.max() + 1) + periods)
            self.unit = "row"
            self.count = len(lat)
        distance, radius = _DISTANCES[options.distance]
        reach = (options.cutoff + _ROUNDING) / radius
        limit = reach**2
        if distance == SPHERICAL:
            limit = (2 * math.sin(reach / 2)) ** 2 if reach < math.pi else math.inf
        weighting = Weighting(distance, options.kernel == "bartlett", reach, limit)
        self.strips = Strips(np.radians(lat[rows]), np.radians(lon[rows]), periods[rows], weighting)
        self.places = self.strips.ranks[places]

    def meat(self, scores: np.ndarray) -> np.ndarray:
        meat = self.strips.products(scores, self.places, self.backend)
        if self.serial is not None:  # both parts have each row with itself
            meat += self.serial.meat(scores) - scores.T @ scores
        # Where every pair has the weight 1, scores that sum to zero leave only rounding, which is no variance.
        is_kept = abs(meat.diagonal()) > _CANCELLED * np.einsum("ij,ij->j", scores, scores)
        return meat * np.outer(is_kept, is_kept)

    def doubts(self) -> list[str]:
        return self._few_spans(f"areas of radius {self.cutoff:g} km", len(self.places))


def dependence(options: Conley, columns: Sequence[np.ndarray], weights: np.ndarray | None, backend: str) -> Dependence:
    """Return the dependence of rows whose `columns` are the latitude, the longitude, and with lags the panel's."""
    return Nearby(options, columns, backend)

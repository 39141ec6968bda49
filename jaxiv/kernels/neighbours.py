"""Sums over each place's neighbours on the globe, within windows that an index has found.

Places are in the order of their `keys`. A window is eight integers: the start and stop of some places, those of some
others, and four rising offsets. For a place with key x, the others with keys from x + the first offset up to x + the
last are its candidates. Those between the middle two have the weight 1, and come from running sums. The rest are
weighted by their distance. A window of places onto themselves meets each pair twice, and so counts half.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxiv.kernels.extension import C, runs_in_c, slices
from jaxiv.runtime import map_in_threads

SPHERICAL, TRIANGULAR, FLAT = range(3)
_AT_ONCE = 1 << 15  # places or pairs


class Weighting(NamedTuple):
    """How a pair's weight follows from its distance."""

    distance: int
    tapers: bool  # the weight falls in a line to 0 at the reach, and is otherwise 1 up to it
    reach: float  # in radians
    limit: float  # its square; on the sphere, that of its chord


def points_of(lat: np.ndarray, lon: np.ndarray, distance: int) -> np.ndarray:
    """Return four numbers for each place, from which a distance needs no further sine. The angles are in radians."""
    points = np.zeros((len(lat), 4))

    def fill(rows: slice) -> None:
        angle = lat[rows] / 2 if distance == TRIANGULAR else lat[rows]
        cosine = np.cos(angle)
        if distance == SPHERICAL:
            columns = [cosine * np.cos(lon[rows]), cosine * np.sin(lon[rows]), np.sin(angle)]
        else:
            columns = [lat[rows], lon[rows], cosine, np.sin(angle)]
        np.stack(columns, axis=1, out=points[rows, : len(columns)])

    list(map_in_threads(fill, slices(len(lat), _AT_ONCE)))
    return points


def _weight_at(weighting: Weighting, squares: np.ndarray) -> np.ndarray:
    is_near = squares <= weighting.limit
    if not weighting.tapers:
        return is_near.astype(np.float64)
    lengths = np.sqrt(squares)
    if weighting.distance == SPHERICAL:
        lengths = 2 * np.arcsin(np.minimum(lengths / 2, 1))
    return is_near * (1 - lengths / weighting.reach)


def _weights_of(weighting: Weighting, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    if weighting.distance == SPHERICAL:
        return _weight_at(weighting, ((a - b) ** 2).sum(axis=0))
    north = a[0] - b[0]
    east = abs(a[1] - b[1])
    east = np.minimum(east, 2 * math.pi - east)
    cosines = [a[2] * b[2] - a[3] * b[3]] if weighting.distance == TRIANGULAR else [a[2], b[2]]
    return np.mean([_weight_at(weighting, north**2 + (east * cosine) ** 2) for cosine in cosines], axis=0)


def ranges(starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return, for every member of these ranges in turn, the number of its range and the member itself."""
    lengths = stops - starts
    owners = np.repeat(np.arange(len(starts)), lengths)
    return owners, np.arange(len(owners)) + (stops - lengths.cumsum())[owners]


def in_pieces(costs: np.ndarray, most: int) -> list[np.ndarray]:
    """Cut positions into consecutive pieces that each cost about `most`."""
    return np.split(np.arange(len(costs)), np.flatnonzero(np.diff(costs.cumsum() // most)) + 1)


def add_neighbours(
    windows: np.ndarray,
    keys: np.ndarray,
    points: np.ndarray,
    weighting: Weighting,
    values: np.ndarray,
    running: np.ndarray,
    sums: np.ndarray,
    *,
    backend: str,
) -> None:
    """Add to each place's `sums` the weighted `values` in its windows. Row i of `running` sums the values before i.

    The columns are padded to a multiple of four.
    """
    if runs_in_c(backend):
        C.add_neighbours(windows.ravel(), keys, points, weighting, values, running, sums)
        return
    for piece in in_pieces(windows[:, 1] - windows[:, 0], _AT_ONCE):
        owners, rows = ranges(windows[piece, 0], windows[piece, 1])
        start, _, first, stop, *offsets = windows[piece[owners]].T
        edges = np.searchsorted(keys, keys[rows] + offsets).clip(first, stop)
        found = running[edges[2]] - running[edges[1]]
        for low, high in (edges[:2], edges[2:]):
            for part in in_pieces(high - low, _AT_ONCE):
                at, others = ranges(low[part], high[part])
                weights = _weights_of(weighting, points[rows[part[at]]].T, points[others].T)
                for column in range(values.shape[1]):
                    found[part, column] += np.bincount(at, weights * values[others, column], len(part))
        np.add.at(sums, rows, found * np.where(start == first, 0.5, 1)[:, None])

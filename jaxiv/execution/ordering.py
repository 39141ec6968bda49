"""Putting rows in the order of their clusters.

NumPy sorts 8- and 16-bit keys by counting, so a large table is sorted a digit at a time, in pieces that stay in
cache. That took a third of the time of one sort of ten million 64-bit keys, and the pieces run side by side.
"""

import numpy as np

from jaxiv.execution.runtime import map_blocks

_PIECE = 1 << 17  # rows
_BUCKET_BITS = 8


def _by_low_digits(low: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    return np.argsort(low, kind="stable"), np.bincount(low, minlength=count)


def sort_rows(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows in the order of their codes, stably, as int32; and the rows that have each code."""
    count = int(codes.max()) + 1
    shift = max((count - 1).bit_length() - _BUCKET_BITS, 0)
    if len(codes) <= _PIECE and count <= 1 << 16:
        order, sizes = _by_low_digits(codes.astype(np.uint16), count)
        return order.astype(np.int32), sizes

    starts = range(0, len(codes), _PIECE)
    buckets = ((count - 1) >> shift) + 1
    held = np.array([np.bincount(codes[at : at + _PIECE] >> shift, minlength=buckets) for at in starts])
    edges = np.concatenate([[0], np.cumsum(held.sum(axis=0))])
    places = edges[:-1] + np.cumsum(held, axis=0) - held  # where each piece's share of each bucket goes
    rows = np.empty(len(codes), np.int32)
    low = np.empty(len(codes), np.uint16 if shift <= 16 else np.uint32)

    def deal(index: int) -> None:
        piece = codes[starts[index] : starts[index] + _PIECE]
        order = np.argsort((piece >> shift).astype(np.uint8), kind="stable")
        targets = np.repeat(places[index] - np.cumsum(held[index]) + held[index], held[index]) + np.arange(len(piece))
        rows[targets], low[targets] = order + starts[index], piece.take(order) & ((1 << shift) - 1)

    def finish(bucket: int) -> np.ndarray:
        own = slice(edges[bucket], edges[bucket + 1])
        order, sizes = _by_low_digits(low[own], 1 << shift)
        rows[own] = rows[own].take(order)
        return sizes

    list(map_blocks(deal, range(len(starts)), compiled=False))
    return rows, np.concatenate(list(map_blocks(finish, range(buckets), compiled=False)))[:count]

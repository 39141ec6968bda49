"""Grouping rows by ids of any kind, with integer codes that follow the sorted labels, and relating two groupings.

The work on text is imported only for ids that need it.
"""

import functools
import weakref
from collections.abc import Iterable, Sequence
from typing import Any, TypeGuard

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from jaxiv import kernels
from jaxiv.data.model.arrays import Grouping
from jaxiv.data.model.codes import are_whole, code_integers, renumber
from jaxiv.data.model.passes import map_pieces, take
from jaxiv.errors import JaxivError
from jaxiv.kernels.ids import SEVERAL

Values = np.ndarray | ExtensionArray

_PROBE = 1024  # rows
# The answers of `is_nested` by the identities of two arrays of codes. An answer goes when either array does.
_NESTED: dict[tuple[int, int], tuple[bool, weakref.ref, weakref.ref]] = {}


def as_values(column: pd.Series) -> Values:
    """Return a column's array, without a copy."""
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


def is_numbers(values: Values) -> TypeGuard[np.ndarray]:
    """Return whether a column is a NumPy array of bools, integers or floats, and so can be used as it is."""
    return isinstance(values, np.ndarray) and values.dtype.kind in "biuf"


def group(name: str, ids: pd.Series | Values) -> Grouping:
    """Group rows by their ids, none of which may be missing. The labels are in the order of `label_order`."""
    values = as_values(ids) if isinstance(ids, pd.Series) else ids
    if isinstance(values, pd.Categorical):
        codes, used = code_integers(values.codes)
        return _in_label_order(name, codes, values.categories[used])
    if values.dtype.kind in "iuf":
        values = np.asarray(values)
        if values.dtype.kind != "f" or are_whole(values):
            codes, labels = code_integers(values)
            return Grouping(name, codes, pd.Index(labels, float if labels.dtype == np.float16 else None, copy=False))
        values = np.add(values, 0.0, dtype=np.promote_types(values.dtype, np.float32))  # -0.0 becomes 0.0
    if isinstance(values, pd.arrays.ArrowStringArray):
        return group_text(name, values)
    try:
        codes, uniques = pd.factorize(values)  # type: ignore[arg-type]
    except (TypeError, NotImplementedError) as error:
        raise JaxivError(f"{name!r} holds values that cannot be labels ({error}). Use numbers or text.") from None
    return _in_label_order(name, codes.astype(np.int32), pd.Index(uniques, tupleize_cols=False))


def group_text(name: str, ids: pd.arrays.ArrowStringArray, positions: np.ndarray | None = None) -> Grouping:
    """Group all rows, or those at `positions`, by text of which none is missing. Only the labels are copied."""
    from jaxiv.data.model.text_labels import code_text

    codes, first_rows = code_text(ids)
    if positions is not None:
        codes, used = code_integers(take(codes, positions))
        first_rows = first_rows[used]
    return _in_label_order(name, codes, pd.Index(ids.take(first_rows)))


def _in_label_order(name: str, codes: np.ndarray, labels: pd.Index) -> Grouping:
    """Sort the labels, and overwrite the codes to match."""
    order = label_order(labels)
    return Grouping(name, renumber(codes, order, len(order)), labels[order])


def label_order(labels: pd.Index) -> np.ndarray:
    """Return the permutation that sorts distinct labels, by their values alone.

    Text that is all numbers sorts as those numbers, so that ids read from a file sort as they do in a table; ties
    such as "1.1" and "1.10" go by the text. A comma may mark thousands or decimals. Categories sort by value.
    Interactions sort by each part in turn.
    """
    if isinstance(labels, pd.MultiIndex):
        labels = labels.remove_unused_levels()
        parts = zip(labels.levels, labels.codes, strict=True)
        ranks = [np.argsort(label_order(level))[codes] for level, codes in parts]
        return np.lexsort(ranks[::-1])
    if isinstance(labels, pd.CategoricalIndex):
        return label_order(labels.categories[labels.codes])
    is_text = labels.inferred_type == "string"
    if not is_text and labels.dtype != object:
        return labels.argsort()
    from jaxiv.data.model.text_labels import mixed_order, text_order

    return text_order(labels) if is_text else mixed_order(labels.tolist())


def interact(a: Grouping, b: Grouping) -> Grouping:
    """Group rows by the combinations of two groupings that occur, which are labelled by a MultiIndex."""
    keys: np.ndarray = np.empty(len(a.codes), np.int32 if a.size * b.size < 2**31 else np.int64)

    def combine(rows: slice) -> None:
        np.multiply(a.codes[rows], b.size, out=keys[rows], dtype=keys.dtype)
        keys[rows] += b.codes[rows]

    map_pieces(combine, len(keys), cost=2)
    codes, used = code_integers(keys)
    in_a = used // b.size  # several times as fast as divmod
    in_b = used - in_a * b.size
    levels: list[Any] = []
    level_codes: list[Any] = []
    for labels, chosen in ((a.labels, in_a), (b.labels, in_b)):
        if isinstance(labels, pd.MultiIndex):
            levels += list(labels.levels)
            level_codes += [part[chosen] for part in labels.codes]
        else:
            levels.append(labels)
            level_codes.append(chosen)
    return Grouping(f"{a.name}^{b.name}", codes, pd.MultiIndex(levels, level_codes, verify_integrity=False))


def join_labels(cells: Grouping) -> Grouping:
    """Give each cell of an interaction one text label, such as "Ohio^2001", so that it can serve as a plain id."""
    labels = cells.labels
    if not isinstance(labels, pd.MultiIndex):
        return cells
    parts = [
        pd.Index([_as_part(label) for label in level.tolist()], dtype=str).take(codes)
        for level, codes in zip(labels.levels, labels.codes, strict=True)
    ]
    joined = functools.reduce(lambda left, right: left + "^" + right, parts)
    return _in_label_order(cells.name, cells.codes.astype(np.int32), joined)


def _as_part(label: object) -> str:
    # A batch with a gap holds integers as floats. Quotes keep "a^" and "b" apart from "a" and "^b".
    text = str(int(label) if isinstance(label, float) and label.is_integer() else label)
    return repr(text) if "^" in text or text.startswith(("'", '"')) else text


def is_nested(inner: Grouping, outer: Grouping) -> bool:
    """Return whether every group of `inner` lies within one group of `outer`. A pair takes at most one pass."""
    if inner.codes is outer.codes:
        return True
    if inner.size < outer.size:
        return False
    pair = (id(inner.codes), id(outer.codes))
    if known := _NESTED.get(pair):
        return known[0]
    if _probe_finds_crossing(inner.codes, outer.codes):
        nested = False
    else:
        nested = SEVERAL not in kernels.enclosing_levels(inner.codes, inner.size, outer.codes)

    def forget(_: weakref.ref) -> None:
        _NESTED.pop(pair, None)

    _NESTED[pair] = (nested, weakref.ref(inner.codes, forget), weakref.ref(outer.codes, forget))
    return nested


def _probe_finds_crossing(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Return whether a few rows have one inner code with two outer ones.

    The first rows show it where a group's rows are together, and scattered rows where they are not.
    """
    if len(inner) < 16 * _PROBE:
        return False
    scattered = np.arange(4 * _PROBE, dtype=np.int64) ** 3 * 104_729 % len(inner)
    rows = np.concatenate([np.arange(_PROBE), scattered])
    pairs = np.sort(inner[rows].astype(np.int64) << 32 | outer[rows])
    same_inner = pairs[1:] >> 32 == pairs[:-1] >> 32
    return bool((same_inner & (pairs[1:] != pairs[:-1])).any())


def find_singletons(groupings: Sequence[Grouping]) -> np.ndarray:
    """Return a mask of the rows that are alone in a group, or come to be once the other such rows are gone."""
    counts = [
        kernels.tabulate(grouping.codes, None, None, np.zeros((grouping.size, 1)))[:, 0] for grouping in groupings
    ]
    if all(count.min() > 1 for count in counts):
        return np.zeros(len(groupings[0].codes), bool)
    rows = np.arange(len(groupings[0].codes))
    # The sum of a group's row numbers names its last row, so a round costs only as much as the rows it removes.
    sums = [np.zeros(grouping.size, np.int64) for grouping in groupings]
    for grouping, total in zip(groupings, sums, strict=True):
        np.add.at(total, grouping.codes, rows)
    dropped = np.zeros(len(rows), bool)
    alone = [total[count == 1] for count, total in zip(counts, sums, strict=True)]
    while len(leaving := np.unique(np.concatenate(alone))):
        dropped[leaving] = True
        alone = []
        for grouping, count, total in zip(groupings, counts, sums, strict=True):
            codes = grouping.codes[leaving]
            np.subtract.at(count, codes, 1.0)
            np.subtract.at(total, codes, leaving)
            alone.append(total[codes[count[codes] == 1]])
    return dropped


def lookalike_notes(groupings: Sequence[Grouping]) -> tuple[str, ...]:
    """Note labels that count as two groups although a reader would take them for one."""
    columns: dict[str, pd.Index] = {}
    for grouping in groupings:
        columns.update(_label_columns(grouping))
    notes: list[str] = []
    for name, labels in columns.items():
        if labels.dtype.kind not in "biu":
            from jaxiv.data.model.matching import label_notes

            notes += label_notes(name, labels, "groups")
    return tuple(notes)


def _label_columns(grouping: Grouping) -> Iterable[tuple[str, pd.Index]]:
    labels = grouping.labels
    if not isinstance(labels, pd.MultiIndex):
        return [(grouping.name, labels)]
    names = grouping.name.split("^")
    if len(names) != labels.nlevels:  # a column's own name has a ^
        names = [grouping.name] * labels.nlevels
    return zip(names, labels.levels, strict=True)

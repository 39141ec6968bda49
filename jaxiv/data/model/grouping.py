"""From ids of any kind to integer codes that follow the sorted labels.

Values are found among known labels although they may have come by another route, and so in another type. Labels that
differ although a reader would take them for one get a note.
"""

import decimal
import functools
import numbers
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from jaxiv.data.model.arrays import Grouping
from jaxiv.errors import JaxivError

Values = np.ndarray | ExtensionArray

_PIECE = 1 << 16  # rows at a time: temporaries then stay in the cache, and no fresh pages are touched
EXACT_FLOATS = 2**53

_TRUTH = {"true": 1, "false": 0, "yes": 1, "no": 0}

_EXACT_FLOAT32 = 2**24
_TYPED_BY_HAND = 20_000  # more labels than this are a machine's, and letter case may well tell them apart


def as_values(column: pd.Series) -> Values:
    """A column's array, without a copy."""
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


def group(name: str, ids: pd.Series | Values) -> Grouping:
    """Group rows by their ids, none of which may be missing. The labels are in the order of `label_order`."""
    values = as_values(ids) if isinstance(ids, pd.Series) else ids
    if isinstance(values, pd.Categorical):
        codes, used = _code_integers(values.codes)
        return _in_label_order(name, codes, values.categories[used])
    if values.dtype.kind in "iuf":
        values = np.asarray(values)
        if values.dtype.kind != "f" or _are_whole(values):
            codes, labels = _code_integers(values)
            return Grouping(name, codes, pd.Index(labels, dtype=float if labels.dtype == np.float16 else None))
        values = np.add(values, 0.0, dtype=np.promote_types(values.dtype, np.float32))  # -0.0 becomes 0.0
    try:
        codes, uniques = pd.factorize(values)  # type: ignore[arg-type]
    except (TypeError, NotImplementedError) as error:
        raise JaxivError(f"{name!r} holds values that cannot be labels ({error}). Use numbers or text.") from None
    return _in_label_order(name, codes, pd.Index(uniques, tupleize_cols=False))


def label_order(labels: pd.Index) -> np.ndarray:
    """The permutation that sorts distinct labels, by their values alone.

    Text that is all numbers sorts as those numbers, so that ids read from a file sort as they do in a table; ties
    such as "1.1" and "1.10" go by the text. A comma may mark thousands or decimals. Categories sort by value.
    Interactions sort by each part in turn.
    """
    if isinstance(labels, pd.MultiIndex):
        labels = labels.remove_unused_levels()
        parts = zip(labels.levels, labels.codes, strict=True)
        return np.lexsort([np.argsort(label_order(level))[codes] for level, codes in parts][::-1])
    if isinstance(labels, pd.CategoricalIndex):
        return label_order(labels.categories[labels.codes])
    if labels.inferred_type == "string":
        return _text_order(labels)
    return _mixed_order(labels.tolist()) if labels.dtype == object else labels.argsort()


def interact(a: Grouping, b: Grouping) -> Grouping:
    """The combinations of two groupings that occur, labelled by a MultiIndex."""
    keys = np.multiply(a.codes, b.size, dtype=np.int32 if a.size * b.size < 2**31 else np.int64)
    keys += b.codes
    codes, used = _code_integers(keys)
    levels: list[Any] = []
    level_codes: list[Any] = []
    for labels, chosen in zip((a.labels, b.labels), np.divmod(used, b.size), strict=True):
        if isinstance(labels, pd.MultiIndex):
            levels += list(labels.levels)
            level_codes += [part[chosen] for part in labels.codes]
        else:
            levels.append(labels)
            level_codes.append(chosen)
    return Grouping(f"{a.name}^{b.name}", codes, pd.MultiIndex(levels, level_codes, verify_integrity=False))


def join_labels(cells: Grouping) -> Grouping:
    """An interaction with one text label for each cell, such as "Ohio^2001", so that it can serve as a plain id."""
    if not isinstance(labels := cells.labels, pd.MultiIndex):
        return cells
    parts = [
        pd.Index([_as_part(label) for label in level.tolist()], dtype=str).take(codes)
        for level, codes in zip(labels.levels, labels.codes, strict=True)
    ]
    return _in_label_order(cells.name, cells.codes, functools.reduce(lambda a, b: a + "^" + b, parts))


def _as_part(label: object) -> str:
    # A batch with a gap holds integers as floats. Quotes keep "a^" and "b" apart from "a" and "^b".
    text = str(int(label) if isinstance(label, float) and label.is_integer() else label)
    return repr(text) if "^" in text or text.startswith(("'", '"')) else text


def is_nested(inner: Grouping, outer: Grouping) -> bool:
    """Whether every group of `inner` lies within one group of `outer`."""
    if inner.codes is outer.codes:
        return True
    if inner.size < outer.size:
        return False
    home = np.empty(inner.size, np.int32)
    for piece in _pieces(inner.codes):
        home[inner.codes[piece]] = outer.codes[piece]
    return all(np.array_equal(home[inner.codes[piece]], outer.codes[piece]) for piece in _pieces(inner.codes))


def find_singletons(groupings: Sequence[Grouping]) -> np.ndarray:
    """A mask of the rows that are alone in a group, or come to be once the other such rows are gone."""
    counts = [np.bincount(grouping.codes) for grouping in groupings]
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
            np.subtract.at(count, codes, 1)
            np.subtract.at(total, codes, leaving)
            alone.append(total[codes[count[codes] == 1]])
    return dropped


def _pieces(values: np.ndarray) -> Iterator[slice]:
    return (slice(start, start + _PIECE) for start in range(0, len(values), _PIECE))


def _are_whole(values: np.ndarray) -> bool:
    parts = (values[piece] for piece in _pieces(values))
    return all(float(np.abs(part).max()) < EXACT_FLOATS and (part == np.rint(part)).all() for part in parts)


def _code_integers(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The codes and the sorted distinct values of whole numbers."""
    if not len(values):
        return np.empty(0, np.int32), values
    ranges = [(int(values[piece].min()), int(values[piece].max())) for piece in _pieces(values)]
    low = min(low for low, _ in ranges)
    high = max(high for _, high in ranges)
    if high - low < min(len(values) + _PIECE, 2**31) and high < 2**63:
        return _code_dense(values, low, high)
    before = values[:-1]
    after = values[1:]
    if all((before[piece] <= after[piece]).all() for piece in _pieces(after)):
        starts = np.flatnonzero(np.concatenate([[True], before != after]))
        return np.repeat(np.arange(len(starts), dtype=np.int32), np.diff(starts, append=len(values))), values[starts]
    import pyarrow as pa

    # Arrow's codes are 32-bit, and half the size of pandas'.
    encoded = pa.array(values.astype(np.int64) if values.dtype.kind == "f" else values).dictionary_encode()
    uniques = encoded.dictionary.to_numpy().astype(values.dtype)
    order = np.argsort(uniques)
    return _renumber(encoded.indices.to_numpy(), order), uniques[order]


def _code_dense(values: np.ndarray, low: int, high: int) -> tuple[np.ndarray, np.ndarray]:
    codes = np.empty(len(values), np.int32)
    present = np.zeros(high - low + 1, bool)
    for piece in _pieces(values):
        offsets = np.subtract(values[piece], low, dtype=np.int64, casting="unsafe")
        present[offsets] = True
        codes[piece] = offsets
    used = np.flatnonzero(present)
    if len(used) < len(present):
        ranks = np.empty(len(present), np.int32)
        ranks[used] = np.arange(len(used), dtype=np.int32)
        for piece in _pieces(codes):
            codes[piece] = ranks.take(codes[piece])
    used += low
    return codes, used.astype(values.dtype, copy=False)


def _renumber(codes: np.ndarray, order: np.ndarray) -> np.ndarray:
    ranks = np.empty(len(order), np.int32)
    ranks[order] = np.arange(len(order), dtype=np.int32)
    renumbered = np.empty(len(codes), np.int32)
    for piece in _pieces(codes):
        renumbered[piece] = ranks.take(codes[piece])
    return renumbered


def _in_label_order(name: str, codes: np.ndarray, labels: pd.Index) -> Grouping:
    order = label_order(labels)
    return Grouping(name, _renumber(codes, order), labels[order])


def _text_order(labels: pd.Index) -> np.ndarray:
    import pyarrow as pa
    import pyarrow.compute as pc

    try:
        text = pa.array(labels, pa.large_string())
    except UnicodeError:
        return _mixed_order(labels.tolist())
    order = pc.sort_indices(text).to_numpy().astype(np.intp)
    if pc.any(pc.match_substring(text, ",")).as_py():
        grouped = pc.all(pc.match_substring_regex(text, r"^-?\d{1,3}(,\d{3})*(\.\d+)?$")).as_py()
        text = pc.replace_substring(text, ",", "" if grouped else ".")
    try:
        pc.cast(text[:1], pa.float64())  # a cast that fails is slow, as it goes on to the last label
        parsed = np.asarray(pc.cast(text, pa.float64()))
    except pa.ArrowInvalid:
        return order
    if not np.isfinite(parsed).all():
        return order
    if np.abs(parsed).max(initial=0) >= EXACT_FLOATS:
        try:
            parsed = np.asarray(pc.cast(text, pa.int64()))
        except pa.ArrowInvalid:
            return _mixed_order(labels.tolist())
    return order[np.argsort(parsed[order], kind="stable")]


def _mixed_order(labels: list[Any]) -> np.ndarray:
    """Python objects sort as exact numbers if all of them read as numbers, and otherwise by their text."""
    keys: list[tuple[Any, ...]] = [(str(label), type(label).__name__) for label in labels]
    try:
        exact = [decimal.Decimal(int(a) if isinstance(a, numbers.Integral) else str(a)) for a in labels]
    except decimal.InvalidOperation:
        exact = []
    if exact and all(number.is_finite() for number in exact):
        keys = [(number, *key) for number, key in zip(exact, keys, strict=True)]
    return np.array(sorted(range(len(keys)), key=keys.__getitem__), np.intp)


def find_labels(labels: pd.Index, wanted: pd.Index) -> np.ndarray:
    """The place of each of `wanted` among the distinct `labels`, or -1.

    The number 7 finds the text "7" or "07", provided that there is only one such. One text finds no other.
    """
    if labels.dtype == wanted.dtype and labels.dtype != object:
        places = labels.get_indexer(wanted)
        if labels.inferred_type != "string" or (places >= 0).all():
            return places
    known = _items(labels)
    sought = _items(wanted)
    exact = {label: at for at, label in enumerate(known)}
    is_text = all(isinstance(label, str) for label in (*known, *sought))
    key = str.strip if is_text else _meaning
    counts = Counter(keys := list(map(key, known)))
    alike = {found: at for at, found in enumerate(keys) if counts[found] == 1}
    return np.array([exact.get(label, alike.get(key(label), -1)) for label in sought], np.intp)


def _items(labels: pd.Index) -> list:
    return [float(str(label)) for label in labels.to_numpy()] if labels.dtype == np.float32 else labels.tolist()


def _meaning(label: object) -> object:
    if isinstance(label, numbers.Number | np.bool_):
        return label
    text = str(label).strip()
    if re.fullmatch(r"[-+]?\d{1,30}", text):
        return int(text)
    if re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text):
        return float(text)
    if re.match(r"\d{4}-\d\d-\d\d", text):
        return text.replace("T", " ").removesuffix(" 00:00:00")
    return _TRUTH.get(text.casefold(), text)


def lookalike_notes(groupings: Sequence[Grouping]) -> tuple[str, ...]:
    named = {name: labels for grouping in groupings for name, labels in _columns(grouping)}
    return tuple(note for name, labels in named.items() for note in label_notes(name, labels, "groups"))


def _columns(grouping: Grouping) -> Iterator[tuple[str, pd.Index]]:
    if not isinstance(labels := grouping.labels, pd.MultiIndex):
        return iter([(grouping.name, labels)])
    names = grouping.name.split("^")
    return zip(names if len(names) == labels.nlevels else [grouping.name] * labels.nlevels, labels.levels, strict=True)


def label_notes(name: str, labels: pd.Index, things: str) -> Iterator[str]:
    """For the distinct labels of one column, which count as so many `things`."""
    if labels.dtype.kind in "biu":
        return
    if labels.inferred_type in ("mixed", "mixed-integer"):
        text = labels.map(str)
        if len(twins := text[text.duplicated()]):
            yield (
                f"{name!r} holds {twins[0]} both as text and as another type, and these count as two {things}. "
                "Convert the column to text if they are one."
            )
    elif labels.dtype == "float32" and abs(labels.to_numpy()).max(initial=0) >= _EXACT_FLOAT32:
        yield (
            f"{name!r} is stored as float32, which cannot tell neighbouring ids apart above {_EXACT_FLOAT32:,}. "
            f"{things.capitalize()} may have been merged: store the ids as integers or text."
        )
    elif labels.inferred_type == "string" and len(labels) <= _TYPED_BY_HAND and (pair := _respelt(labels)):
        yield (
            f"{name!r} holds both {pair[0]!r} and {pair[1]!r}, and these count as two {things}. "
            "Write them in one way if they are one."
        )


def fold(label: str) -> str:
    """What labels share that differ only in letter case, character width, spacing or full stops."""
    text = " ".join(unicodedata.normalize("NFKD", label).casefold().split())
    if "." not in text:
        return text
    return text.rstrip(".") if any(map(str.isdigit, text)) else text.replace(".", "")


def _respelt(labels: pd.Index) -> tuple[str, str] | None:
    first: dict[str, str] = {}
    for label in labels.tolist():
        if (twin := first.setdefault(fold(label), label)) != label:
            return twin, label
    return None

"""Matching labels that differ in type or spelling: to find a value among known labels, and to note look-alikes."""

import ast
import numbers
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd

_TRUTH = {"true": 1, "false": 0, "yes": 1, "no": 0}
_INVISIBLE = re.compile("[\u00ad\u200b\u2060\ufeff]")  # a soft hyphen, and the spaces of no width
_EXACT_FLOAT32 = 2**24
_TYPED_BY_HAND = 20_000  # more labels than this are a machine's, and letter case may well tell them apart


def find_labels(labels: pd.Index, wanted: pd.Index) -> np.ndarray:
    """Return the place of each of `wanted` among the distinct `labels`, or -1.

    The number 7 finds the text "7" or "07", provided that there is only one such. One text finds no other.
    """
    if labels.dtype == wanted.dtype and labels.dtype != object:
        places = labels.get_indexer(wanted)
        if labels.inferred_type != "string" or (places >= 0).all():
            return places
    known = _items(labels)
    sought = _items(wanted)
    exact = {label: place for place, label in enumerate(known)}
    is_text = all(isinstance(label, str) for label in (*known, *sought))
    key = str.strip if is_text else _meaning
    meanings = list(map(key, known))
    counts = Counter(meanings)
    alike = {meaning: place for place, meaning in enumerate(meanings) if counts[meaning] == 1}
    return np.array([exact.get(label, alike.get(key(label), -1)) for label in sought], np.intp)


def split_cells(joined: pd.Index) -> pd.MultiIndex:
    """Undo `join_labels`, but for the parts' types: "Ohio^2001" gives ("Ohio", "2001")."""

    def parts(label: str) -> tuple[str, ...]:
        texts = re.findall(r"""\^('(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|[^^]*)""", f"^{label}")
        return tuple(ast.literal_eval(text) if text.startswith(("'", '"')) else text for text in texts)

    return pd.MultiIndex.from_tuples(list(map(parts, joined)))


def _items(labels: pd.Index) -> list:
    """Return the labels as Python objects, with float32 as the decimals that it prints as."""
    return [float(str(label)) for label in labels.to_numpy()] if labels.dtype == np.float32 else labels.tolist()


def _meaning(label: object) -> object:
    """Return what a label would be in any format: a number, a date's text, or its trimmed text."""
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


def label_notes(name: str, labels: pd.Index, things: str) -> Iterator[str]:
    """Note look-alikes among the distinct labels of one column, which count as so many `things`."""
    if labels.dtype.kind in "biu":
        return
    if labels.inferred_type in ("mixed", "mixed-integer"):
        text = labels.map(str)
        twins = text[text.duplicated()]
        if len(twins):
            yield (
                f"{name!r} holds {twins[0]} both as text and as another type, and these count as two {things}. "
                "Convert the column to text if they are one."
            )
    elif labels.dtype == "float32" and abs(labels.to_numpy()).max(initial=0) >= _EXACT_FLOAT32:
        yield (
            f"{name!r} is stored as float32, which cannot tell neighbouring ids apart above {_EXACT_FLOAT32:,}. "
            f"{things.capitalize()} may have been merged: store the ids as integers or text."
        )
    elif labels.inferred_type == "string" and len(labels) <= _TYPED_BY_HAND and (pair := _respelt(labels.tolist())):
        yield (
            f"{name!r} holds both {pair[0]!r} and {pair[1]!r}, and these count as two {things}. "
            "Write them in one way if they are one."
        )


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKD", _INVISIBLE.sub("", text)).casefold()


def fold(label: str) -> str:
    """Return what labels share that differ only in letter case, character width, spacing or full stops."""
    text = " ".join(_plain(label).split())
    if "." not in text:
        return text
    return text.rstrip(".") if any(map(str.isdigit, text)) else text.replace(".", "")


def _respelt(labels: list[str]) -> tuple[str, str] | None:
    """Return the first two labels that `fold` makes alike, if there are any."""
    if _surely_differ(labels):
        return None
    first: dict[str, str] = {}
    for label in labels:
        twin = first.setdefault(fold(label), label)
        if twin != label:
            return twin, label
    return None


def _surely_differ(labels: list[str]) -> bool:
    """Return whether the labels differ even with no spaces and full stops at all. One long text folds quickly."""
    joined = "\0".join(labels)
    if joined.count("\0") != len(labels) - 1:
        return False
    folded = "".join(_plain(joined).split()).replace(".", "")
    return folded == joined or len(set(folded.split("\0"))) == len(labels)

"""The columns that `key=value` folders supply."""

import contextlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from jaxiv.data.sources.categories import sort_levels

_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def partition_keys(file: Path) -> dict[str, str]:
    """Return the keys and values in a file's folders. A missing value is an empty text."""
    keys = {}
    for folder in file.parent.parts:
        key, is_pair, value = folder.partition("=")
        if is_pair:
            keys[unquote(key)] = "" if value == _NULL_PARTITION else unquote(value)
    return keys


def key_values(texts: Sequence[str], described: Mapping[str, Any]) -> tuple[pa.ChunkedArray, bool]:
    """Return one key's value for each file, and whether that has the type that pandas recorded for it.

    Without such a record the values are text, to be read as those of a text file are.
    """
    text = pa.chunked_array([[value or None for value in texts]], pa.string())
    kind = str(described.get("pandas_type"))
    if kind == "categorical":
        return sort_levels(_as_levels(text)), True
    if kind == "unicode" or str(described.get("numpy_type")) in ("str", "string"):
        return text, True
    types = {"date": pa.date32(), "datetime": pa.timestamp("us"), "datetimetz": pa.timestamp("us", "UTC")}
    with contextlib.suppress(ValueError, pa.ArrowException):
        return text.cast(types.get(kind) or pa.type_for_alias(kind)), True
    return text, False


def _as_levels(text: pa.ChunkedArray) -> pa.ChunkedArray:
    """Give levels the type that spells them just as they are, since pandas does not record their type."""
    for datatype in (pa.int64(), pa.float64(), pa.bool_()):
        with contextlib.suppress(pa.ArrowInvalid):
            levels = text.cast(datatype)
            if levels.cast(pa.string()).equals(text):
                return levels
    return text


def order_notes(name: str, values: pa.ChunkedArray, described: Mapping[str, Any]) -> tuple[str, ...]:
    """Note that an ordered categorical of words has lost its order, which folders cannot hold."""
    if not (pa.types.is_dictionary(values.type) and (described.get("metadata") or {}).get("ordered")):
        return ()
    if not pa.types.is_string(values.type.value_type):
        return ()
    return (
        f"The folders do not keep the order of the levels of {name!r}, so they were sorted. "
        f"To choose the base, write C({name}, levels=[...]).",
    )

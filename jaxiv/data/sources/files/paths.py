"""From a path, a folder or a glob to the files that it stands for, and the columns that `key=value` folders supply."""

import contextlib
import glob
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from jaxiv.data.sources.categories import sort_levels
from jaxiv.data.sources.files.storage import blaming, data_suffix, is_hidden
from jaxiv.errors import JaxivError, suggest

_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"

_PART_SUFFIXES = (".parquet", ".pq", ".parq", ".csv", ".tsv", ".tab")
# What marks a folder whose log, and not its listing, says which files and rows are alive.
_TABLE_FORMATS = {
    "a Delta table": "_delta_log",
    "a Hudi table": ".hoodie",
    "an Iceberg table": "metadata/*.metadata.json*",
    "a Paimon table": "snapshot/snapshot-*",
}


def partition_keys(file: Path) -> dict[str, str]:
    pairs = (folder.partition("=") for folder in file.parent.parts)
    return {
        unquote(key): "" if value == _NULL_PARTITION else unquote(value) for key, is_pair, value in pairs if is_pair
    }


def key_values(texts: Sequence[str], described: Mapping[str, Any]) -> tuple[pa.ChunkedArray, bool]:
    """One key's value for each file, and whether that has the type that pandas recorded when it wrote the files.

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
    """pandas does not record the type of a categorical's levels. They have one if it spells them just as they are."""
    for datatype in (pa.int64(), pa.float64(), pa.bool_()):
        with contextlib.suppress(pa.ArrowInvalid):
            levels = text.cast(datatype)
            if levels.cast(pa.string()).equals(text):
                return levels
    return text


def order_notes(name: str, values: pa.ChunkedArray, described: Mapping[str, Any]) -> tuple[str, ...]:
    """Folders cannot hold the order of an ordered categorical, and that of words is seldom the alphabet's."""
    if not (pa.types.is_dictionary(values.type) and (described.get("metadata") or {}).get("ordered")):
        return ()
    if not pa.types.is_string(values.type.value_type):
        return ()
    return (
        f"The folders do not keep the order of the levels of {name!r}, so they were sorted. "
        f"To choose the base, write C({name}, levels=[...]).",
    )


@dataclass(frozen=True)
class Listing:
    files: list[Path]  # sorted
    keys: list[dict[str, str]]  # for each file, the columns that its key=value folders supply
    notes: tuple[str, ...] = ()


def expand(location: str | os.PathLike[str]) -> Listing:
    """The file itself, the Parquet, CSV and TSV files below a folder, or the matches of a glob."""
    text = os.fsdecode(location)
    if not text.strip():
        raise JaxivError("The path of the data is empty.")
    with blaming(text[:200]):
        path = Path(text) if Path(text).exists() or not text.startswith("~") else Path(text).expanduser()
        if path.exists() and not path.is_dir():
            return Listing([path], [{}])
        roots = [path] if path.exists() else _matches(path)
        if not roots:
            raise JaxivError(_absent(text, path))
        inside = {file for root in roots if root.is_dir() for file in _walk(root, ())}
        named = {root for root in roots if not root.is_dir()}
        found = sorted(named | {file for file in inside if _is_part(file)})
        # A link such as "latest" must not bring its rows in a second time.
        real = {file.resolve(): file for file in sorted(found, key=lambda it: it.resolve() == it.absolute())}
        _refuse_table_formats([*real, *(root.resolve() / "*" for root in roots if root.is_dir())])
        files = sorted(real.values())
    if not files:
        raise JaxivError(f"The folder {text} holds no Parquet, CSV or TSV file. Give the path of the file to read.")
    skipped = sorted(inside.difference(found))
    notes: tuple[str, ...] = ()
    if skipped:
        notes = (f"Left out of {text}, as not Parquet, CSV or TSV: {len(skipped):,} file(s), such as {skipped[0]}.",)
    if twice := sorted(set(found).difference(files)):
        notes += (f"Left out of {text}, as links to files that were read: {len(twice):,}, such as {twice[0]}.",)
    return Listing(files, [partition_keys(file) for file in files], notes)


def _matches(pattern: Path) -> list[Path]:
    """Matches, less those in which a wildcard stands for a hidden name."""
    found = map(Path, glob.glob(str(pattern), recursive=True))  # noqa: PTH207 (Path.glob refuses absolute patterns)
    if pattern.name.startswith((".", "_")):
        return list(found)
    return [path for path in found if not any(is_hidden(part) and part not in pattern.parts for part in path.parts)]


def _walk(folder: Path, above: tuple[Path, ...]) -> Iterator[Path]:
    if (real := folder.resolve()) in above:  # a link that leads back
        return
    for entry in folder.iterdir():
        if not is_hidden(entry.name):
            yield from _walk(entry, (*above, real)) if entry.is_dir() else [entry]


def _refuse_table_formats(files: list[Path]) -> None:
    candidates = (file for file in files if data_suffix(file.name) not in (".csv", ".tsv", ".tab"))
    for folder in sorted({folder for file in candidates for folder in file.parents}):
        for kind, mark in _TABLE_FORMATS.items():
            if glob.glob(mark, root_dir=folder):  # noqa: PTH207 (Path.glob fails in a folder that may not be listed)
                raise JaxivError(
                    f"{folder} is {kind}, whose files include rows that were deleted or replaced. "
                    "Open it with its own library and pass that table as data, or export it to Parquet."
                )


def _is_part(file: Path) -> bool:
    if suffix := data_suffix(file.name):
        return suffix in _PART_SUFFIXES
    with blaming(str(file)), file.open("rb") as stream:  # Hive and Athena give their files no suffix
        return stream.read(4) == b"PAR1"


def _absent(text: str, path: Path) -> str:
    if "://" in text:
        return f"{text} is an address, and only local files are read. Download it first."
    if any(wildcard in text for wildcard in "*?["):
        return f"No file matches {text}."
    neighbours = [entry.name for entry in path.parent.iterdir()] if path.parent.is_dir() else []
    return f"There is no file {text}.{suggest(path.name, neighbours)}"

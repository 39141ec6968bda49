"""Finding the files that a path, a folder or a glob stands for."""

import glob
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from jaxiv.data.sources.files.keys import partition_keys
from jaxiv.data.sources.files.storage import blaming, data_suffix, is_hidden
from jaxiv.errors import JaxivError, suggest

_PART_SUFFIXES = (".parquet", ".pq", ".parq", ".csv", ".tsv", ".tab")
# What marks a folder whose log, and not its listing, says which files and rows are alive.
_TABLE_FORMATS = {
    "a Delta table": "_delta_log",
    "a Hudi table": ".hoodie",
    "an Iceberg table": "metadata/*.metadata.json*",
    "a Paimon table": "snapshot/snapshot-*",
}


@dataclass(frozen=True)
class Listing:
    """The files to read together, and the notes on those that were left out."""

    files: list[Path]  # sorted
    keys: list[dict[str, str]]  # for each file, the columns that its key=value folders supply
    notes: tuple[str, ...] = ()


def expand(location: str | os.PathLike[str]) -> Listing:
    """List the file itself, the Parquet, CSV and TSV files below a folder, or the matches of a glob."""
    text = os.fsdecode(location)
    if not text.strip():
        raise JaxivError("The path of the data is empty.")
    with blaming(text[:200]):
        path = Path(text)
        if not path.exists() and text.startswith("~"):
            path = path.expanduser()
        if path.exists() and not path.is_dir():
            return Listing([path], [{}])
        roots = [path] if path.exists() else _matches(path)
        if not roots:
            raise JaxivError(_explain_absence(text, path))
        inside = {file for root in roots if root.is_dir() for file in _walk(root, ())}
        named = {root for root in roots if not root.is_dir()}
        found = sorted(named | {file for file in inside if _is_part(file)})
        # A link such as "latest" must not bring its rows in a second time.
        links_first = sorted(found, key=lambda file: file.resolve() == file.absolute())
        real = {file.resolve(): file for file in links_first}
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
    """Return the matches, less those in which a wildcard stands for a hidden name."""
    found = map(Path, glob.glob(str(pattern), recursive=True))  # noqa: PTH207 (Path.glob refuses absolute patterns)
    if pattern.name.startswith((".", "_")):
        return list(found)
    return [path for path in found if not any(is_hidden(part) and part not in pattern.parts for part in path.parts)]


def _walk(folder: Path, above: tuple[Path, ...]) -> Iterator[Path]:
    real = folder.resolve()
    if real in above:  # a link that leads back
        return
    for entry in folder.iterdir():
        if is_hidden(entry.name):
            continue
        if entry.is_dir():
            yield from _walk(entry, (*above, real))
        else:
            yield entry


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


def _explain_absence(text: str, path: Path) -> str:
    if "://" in text:
        return f"{text} is an address, and only local files are read. Download it first."
    if any(wildcard in text for wildcard in "*?["):
        return f"No file matches {text}."
    neighbours = [entry.name for entry in path.parent.iterdir()] if path.parent.is_dir() else []
    return f"There is no file {text}.{suggest(path.name, neighbours)}"

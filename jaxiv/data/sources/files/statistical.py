"""Reading Stata, SPSS and SAS files. Labelled values and dates are the numbers that those programs compute with."""

import contextlib
import dataclasses
import itertools
import mmap
import re
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxiv.data.options import ReadOptions, spell_option
from jaxiv.data.sources.columns import Chunk
from jaxiv.data.sources.files.part import Part, number_rows, tidy_names
from jaxiv.data.sources.files.storage import BLOCK, Stored, blaming, spool
from jaxiv.data.sources.files.workbooks import find_sheet
from jaxiv.data.sources.series import as_text
from jaxiv.data.table import Role
from jaxiv.data.text.reading import Conventions
from jaxiv.errors import JaxivError

_READERS = {"Stata": "read_dta", "SPSS": "read_sav", "SAS": "read_sas7bdat", "SAS transport": "read_xport"}
_NO_ANSWER = re.compile(r"missing|refus|(n.t|not) know|no answer|not (applicable|answered|asked)|^(dk|n/?a)$", re.I)
_ZLIB_RATIO = 1032  # the most by which it compresses
_TYPES = {"float": pa.float32(), "double": pa.float64(), "string": pa.string()}
_ICONV_NAMES = {"mac-roman": "macintosh", "utf-8-sig": "utf-8"}

_RECORD = 80  # bytes, in a SAS transport file
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(ER|V8)  HEADER RECORD!{7}")


def open_statistical(format: str, stored: Stored, options: ReadOptions) -> Part:
    import pyreadstat

    notes: tuple[str, ...] = ()
    if format == "SAS transport":
        stored, notes = _choose_member(stored, options.sheet)

    def read(**arguments: object) -> tuple[pd.DataFrame, Any]:
        reader = getattr(pyreadstat, _READERS[format])
        with blaming(stored.name, format):
            try:
                return reader(
                    str(stored.path),
                    encoding=_iconv_name(options.encoding),
                    disable_datetime_conversion=True,
                    **arguments,
                )
            except (UnicodeError, pyreadstat.ReadstatError) as error:
                if not isinstance(error, UnicodeError) and not re.search("encoding|character set", str(error)):
                    raise
                raise JaxivError(
                    f"The text in {stored.name} cannot be decoded ({error}). "
                    f"Give the encoding it was saved in, such as {spell_option('encoding', 'cp1252')}."
                ) from error

    _, metadata = read(metadataonly=True)
    names = tidy_names(metadata.column_names)
    # pyreadstat makes room for the rows that a header states before it has read any. Each takes a byte at least.
    room = stored.path.stat().st_size * (_ZLIB_RATIO if stored.head(4) == b"$FL3" else 1)
    if not 0 <= (metadata.number_rows or 0) <= room:
        raise JaxivError(
            f"{stored.name} is cut short or damaged: it cannot hold the {metadata.number_rows:,} rows that it states. "
            "Copy or save it again."
        )

    def chunks(roles: Mapping[str, Role], rows: int) -> Iterator[Chunk]:
        fields = [metadata.column_names[names.index(name)] for name in roles]
        frame, _ = read(usecols=fields)
        if metadata.number_rows and len(frame) != metadata.number_rows:
            raise JaxivError(
                f"{stored.name} is cut short: it has {len(frame):,} of its {metadata.number_rows:,} rows. "
                "Copy or save it again."
            )
        columns = []
        label_notes: list[str] = []
        for (name, role), field in zip(roles.items(), fields, strict=True):
            columns.append(_as_stored(frame[field], metadata.readstat_variable_types[field], role))
            label_notes += _label_notes(name, role, frame[field], metadata.variable_value_labels.get(field), options)
        numbered = number_rows(stored.name, [pa.table(columns, names=fields)], list(roles), rows)
        return (dataclasses.replace(chunk, notes=tuple(label_notes)) for chunk in numbered)

    labels = {name: label.strip() for name, label in zip(names, metadata.column_labels, strict=True) if label}
    return Part(stored.name, format, names, chunks, divisible=False, labels=labels, notes=notes)


def _iconv_name(encoding: str | None) -> str | None:
    """Spell an encoding as iconv does, with which ReadStat decodes."""
    if encoding is None:
        return None
    return _ICONV_NAMES.get(encoding) or encoding.replace("_", "-").replace("iso8859", "iso-8859")


def _label_notes(
    name: str, role: Role, series: pd.Series, labels: Mapping[Any, str] | None, options: ReadOptions
) -> Iterator[str]:
    """Note value labels that suggest that the codes are no quantities."""
    if not labels or role not in (Role.NUMBER, Role.TERM):
        return
    declared = Conventions(na=options.na).codes
    distinct = series.dropna().unique().tolist()
    used = sorted(code for code in distinct if not isinstance(code, str) and code not in declared)
    no_answers = [code for code in used if _NO_ANSWER.search(labels.get(code, ""))]
    if no_answers:
        code = as_text(no_answers[0])
        yield (
            f"In column {name!r}, {code} is labelled {labels[float(code)]!r} and was read as a number. "
            f"If it means missing, give {spell_option('na', code)}."
        )
    elif role is Role.TERM and len(used) > 2 and all(code in labels for code in used):
        yield (
            f"Column {name!r} has a label for every value, such as {labels[used[0]]!r}, and was read as its numeric "
            f"codes. C({name}) makes it a factor."
        )


def _as_stored(series: pd.Series, storage: str, role: Role) -> pa.Array:
    """Undo pyreadstat's widening of float32 and boxing of integers. Rank is judged at the stored precision."""
    column = pa.array(series, from_pandas=True).cast(_TYPES.get(storage, pa.int64()))
    if storage == "string":
        return pc.utf8_trim_whitespace(column)
    if role is Role.FACTOR:  # SPSS and SAS have no integers, and a level should read 6, not 6.0
        with contextlib.suppress(pa.ArrowInvalid):
            return column.cast(pa.int64())
    return column


def _choose_member(stored: Stored, wanted: str | int | None) -> tuple[Stored, tuple[str, ...]]:
    """Cut the wanted member out of a SAS transport file, or else the first, with a note on the others.

    Such a file is a library, whose members follow each other with no count of rows.
    """
    size = stored.path.stat().st_size
    if size % _RECORD:
        raise JaxivError(f"{stored.name} is cut short, or is no SAS transport file. Copy or save it again.")
    with stored.path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        starts, names = _list_members(content)
        place = 0 if wanted is None else names.index(find_sheet(stored.name, wanted, names))
        if len(names) < 2:
            return stored, ()
        header = content[: starts[0]]
        start, stop = [*starts, size][place : place + 2]
        # Libraries that were joined end to end repeat the library's header too.
        if content[stop - len(header) : stop].startswith(b"HEADER RECORD*******LIB"):
            stop -= len(header)
        blocks = (content[offset : min(offset + BLOCK, stop)] for offset in range(start, stop, BLOCK))
        member = spool(stored.name, stored.suffix, itertools.chain([header], blocks))
    if wanted is not None:
        return member, ()
    note = (
        f"Read the member {names[0]!r} of {stored.name}. It also has {', '.join(map(repr, names[1:]))}: "
        f"give {spell_option('sheet', names[1])}."
    )
    return member, (note,)


def _list_members(content: mmap.mmap) -> tuple[list[int], list[str]]:
    """Return where each member starts, and its name."""
    starts = []
    names = []
    for match in _MEMBER.finditer(content):
        if match.start() % _RECORD:
            continue
        # The name follows "SAS" in a member's third record, and is longer from version 8 on.
        name_start = match.start() + 2 * _RECORD + 8
        name_length = 32 if match[1] == b"V8" else 8
        starts.append(match.start())
        names.append(content[name_start : name_start + name_length].decode("latin-1").strip())
    return starts, names

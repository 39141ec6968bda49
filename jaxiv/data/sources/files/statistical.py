"""Stata, SPSS and SAS files. Labelled values and dates are read as the numbers that those programs compute with.

A SAS transport file is a library. Its members follow each other with no count of rows, so they must be cut apart.
"""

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
from jaxiv.data.sources.files.storage import BLOCK, Part, Stored, blaming, number_rows, spool, tidy_names
from jaxiv.data.sources.files.workbooks import find_sheet
from jaxiv.data.sources.series import as_text
from jaxiv.data.table import Role
from jaxiv.data.text.reading import Conventions
from jaxiv.errors import JaxivError

_RECORD = 80  # bytes
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(ER|V8)  HEADER RECORD!{7}")

_READERS = {"Stata": "read_dta", "SPSS": "read_sav", "SAS": "read_sas7bdat", "SAS transport": "read_xport"}
_NO_ANSWER = re.compile(r"missing|refus|(n.t|not) know|no answer|not (applicable|answered|asked)|^(dk|n/?a)$", re.I)
_ZLIB_RATIO = 1032  # the most by which it compresses
_TYPES = {"float": pa.float32(), "double": pa.float64(), "string": pa.string()}


def choose_member(stored: Stored, wanted: str | int | None) -> tuple[Stored, tuple[str, ...]]:
    """A library of the one member that is wanted, or else of the first with a note on the others."""
    size = stored.path.stat().st_size
    if size % _RECORD:
        raise JaxivError(f"{stored.name} is cut short, or is no SAS transport file. Copy or save it again.")
    with stored.path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        heads = [(found.start(), found[1]) for found in _MEMBER.finditer(content) if not found.start() % _RECORD]
        # The name follows "SAS" in a member's third record, and is longer from version 8 on.
        names = [
            content[start + 2 * _RECORD + 8 : start + 2 * _RECORD + (40 if version == b"V8" else 16)]
            .decode("latin-1")
            .strip()
            for start, version in heads
        ]
        place = 0 if wanted is None else names.index(find_sheet(stored.name, wanted, names))
        if len(heads) < 2:
            return stored, ()
        starts = [*(start for start, _ in heads), size]
        first, stop = starts[place : place + 2]
        # Libraries that were joined end to end repeat the library's header too.
        if content[stop - starts[0] : stop].startswith(b"HEADER RECORD*******LIB"):
            stop -= starts[0]
        blocks = (content[at : min(at + BLOCK, stop)] for at in range(first, stop, BLOCK))
        member = spool(stored.name, stored.suffix, itertools.chain([content[: starts[0]]], blocks))
    note = (
        f"Read the member {names[0]!r} of {stored.name}. It also has {', '.join(map(repr, names[1:]))}: "
        f"give {spell_option('sheet', names[1])}."
    )
    return member, (note,) if wanted is None else ()


def open_statistical(format: str, stored: Stored, options: ReadOptions) -> Part:
    import pyreadstat

    stored, notes = choose_member(stored, options.sheet) if format == "SAS transport" else (stored, ())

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
        columns = [
            _as_stored(frame[field], metadata.readstat_variable_types[field], role)
            for field, role in zip(fields, roles.values(), strict=True)
        ]
        notes = tuple(
            note
            for (name, role), field in zip(roles.items(), fields, strict=True)
            for note in _label_notes(name, role, frame[field], metadata.variable_value_labels.get(field), options)
        )
        numbered = number_rows(stored.name, [pa.table(columns, names=fields)], list(roles), rows)
        return (dataclasses.replace(chunk, notes=notes) for chunk in numbered)

    labels = {name: label.strip() for name, label in zip(names, metadata.column_labels, strict=True) if label}
    return Part(stored.name, format, names, chunks, divisible=False, labels=labels, notes=notes)


def _iconv_name(encoding: str | None) -> str | None:
    """ReadStat decodes with iconv, which spells some encodings in another way than Python."""
    if encoding is None:
        return None
    return {"mac-roman": "macintosh", "utf-8-sig": "utf-8"}.get(
        encoding, encoding.replace("_", "-").replace("iso8859", "iso-8859")
    )


def _label_notes(
    name: str, role: Role, series: pd.Series, labels: Mapping[Any, str] | None, options: ReadOptions
) -> Iterator[str]:
    """Where the value labels suggest that the codes are no quantities."""
    if not labels or role not in (Role.NUMBER, Role.TERM):
        return
    declared = Conventions(na=options.na).codes
    used = sorted(
        code for code in series.dropna().unique().tolist() if not isinstance(code, str) and code not in declared
    )
    if code := next((as_text(code) for code in used if _NO_ANSWER.search(labels.get(code, ""))), None):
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
    """pyreadstat widens float32 and boxes incomplete integers. Rank is judged by the precision that was stored."""
    column = pa.array(series, from_pandas=True).cast(_TYPES.get(storage, pa.int64()))
    if storage == "string":
        return pc.utf8_trim_whitespace(column)
    if role is Role.FACTOR:  # SPSS and SAS have no integers, and a level should read 6, not 6.0
        with contextlib.suppress(pa.ArrowInvalid):
            return column.cast(pa.int64())
    return column

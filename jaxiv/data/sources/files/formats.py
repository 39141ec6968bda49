"""Telling a file's format, by its first bytes or else by its name, and handing it to its reader."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

from jaxiv.data.options import ReadOptions
from jaxiv.data.sources.files.columnar import open_feather, open_parquet
from jaxiv.data.sources.files.delimited import open_delimited
from jaxiv.data.sources.files.part import Part
from jaxiv.data.sources.files.statistical import open_statistical
from jaxiv.data.sources.files.storage import Stored, blaming
from jaxiv.data.sources.files.workbooks import open_workbook
from jaxiv.errors import JaxivError


@dataclass(frozen=True)
class _Format:
    name: str
    open: Callable[[Stored, ReadOptions], Part]
    options: tuple[str, ...]  # beyond decimal and na, which apply to text in any format
    magic: tuple[bytes, ...] = ()
    suffixes: tuple[str, ...] = ()


def _statistical(name: str, magic: tuple[bytes, ...], suffixes: tuple[str, ...]) -> _Format:
    options = ("encoding", "sheet") if name == "SAS transport" else ("encoding",)
    return _Format(name, functools.partial(open_statistical, name), options, magic, suffixes)


_OLD_STATA = tuple(bytes([release, order, 1]) for release in range(104, 116) for order in (1, 2))
_TEXT = _Format("text", open_delimited, ("sep", "encoding"))
_BINARY = (
    _Format("Parquet", open_parquet, (), (b"PAR1\x15",), (".parquet", ".pq", ".parq")),
    _Format("Feather", open_feather, (), (b"ARROW1\0", b"FEA1\0", b"\xff" * 4), (".feather", ".arrow", ".ipc")),
    _Format("Excel", open_workbook, ("sheet",), (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"), (".xlsx", ".xlsm", ".ods")),
    _statistical("Stata", (b"<stata_dta>", *_OLD_STATA), (".dta",)),
    _statistical("SPSS", (b"$FL2", b"$FL3"), (".sav", ".zsav")),
    _statistical("SAS", (bytes(12) + b"\xc2\xea\x81\x60",), (".sas7bdat",)),
    _statistical("SAS transport", (b"HEADER RECORD*******LIB",), (".xpt",)),
)


def open_part(stored: Stored, options: ReadOptions) -> Part:
    """Open a file with the reader of its format, refusing options that the format does not have."""
    with blaming(stored.name):
        head = stored.head(32)
    by_content = (format for format in _BINARY if head.startswith(format.magic))
    by_name = (format for format in _BINARY if stored.suffix in format.suffixes)
    format = next(by_content, None) or next(by_name, _TEXT)
    for option in options.given:
        if option not in ("decimal", "na", *format.options):
            raise JaxivError(f"The read option {option} does not apply to {stored.name} ({format.name}). Leave it out.")
    with blaming(stored.name, format.name):
        return format.open(stored if format is _TEXT else stored.seekable(), options)

"""The options that settle how a file is read, and how messages name them."""

import codecs
import dataclasses
import json
import numbers
import shlex
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from jaxiv.errors import JaxivError, suggest

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}


@dataclass(frozen=True)
class ReadOptions:
    """The options that the user gave. None leaves a choice to the file."""

    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    na: tuple[str, ...] | None = None
    sheet: str | int | None = None

    @property
    def given(self) -> list[str]:
        return [name for name, value in vars(self).items() if value is not None]


def spell_option(name: str, value: str) -> str:
    """Spell an option for a message, as it is typed on the command line and in Python."""
    return f'--{name} {shlex.quote(value)} (in Python, read_options={{"{name}": {json.dumps(value)}}})'


def check_options(options: Mapping[str, object] | None) -> ReadOptions:
    """Check the user's `read_options`. A value of None is the same as leaving the option out."""
    if options is None:
        return ReadOptions()
    if not isinstance(options, Mapping):
        raise JaxivError(f'read_options must be a dict such as {{"sep": ";"}}; got {options!r}.')
    known = [field.name for field in dataclasses.fields(ReadOptions)]
    for name in options:
        if name not in known:
            raise JaxivError(f"There is no read option {name!r}.{suggest(name, known)} They are {', '.join(known)}.")
    return ReadOptions(
        sep=_check_separator(options.get("sep")),
        decimal=_check_decimal(options.get("decimal")),
        encoding=_check_encoding(options.get("encoding")),
        na=_check_missing(options.get("na")),
        sheet=_check_sheet(options.get("sheet")),
    )


def _check_separator(value: object) -> str | None:
    if value is None:
        return None
    mark = _SEPARATOR_NAMES.get(value.casefold(), value) if isinstance(value, str) else ""
    if len(mark) != 1 or not mark.isascii() or mark.isalnum() or mark in '"\r\n\0':
        raise JaxivError(f"The read option sep must be one punctuation mark, 'tab' or 'space'; got {value!r}.")
    return mark


def _check_decimal(value: object) -> str | None:
    if value is None or (isinstance(value, str) and value in (".", ",")):
        return value
    raise JaxivError(f"The read option decimal must be '.' or ','; got {value!r}.")


def _check_encoding(value: object) -> str | None:
    if value is None:
        return None
    try:
        "a".encode(str(value))  # refuses codecs that are not for text, such as hex
        return codecs.lookup(str(value)).name
    except (LookupError, ValueError):
        raise JaxivError(
            f"The read option encoding must name an encoding, such as utf-8, utf-16 or cp1252; got {value!r}."
        ) from None


def _check_missing(value: object) -> tuple[str, ...] | None:
    if value is None:
        return None
    markers = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    are_markers = all(isinstance(marker, str | numbers.Real) and not isinstance(marker, bool) for marker in markers)
    if isinstance(value, bytes | Mapping) or not are_markers:  # a dict, as pandas takes by column, yields its keys
        raise JaxivError(f"The read option na must be a text, a number or a list of them; got {value!r}.")
    return tuple(str(marker).strip() for marker in markers)


def _check_sheet(value: object) -> str | int | None:
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        return int(value)
    raise JaxivError(f"The read option sheet must be a sheet's name, or its position counted from 1; got {value!r}.")

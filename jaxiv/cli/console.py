"""What the commands share: flags, and output in an encoding that holds any name from the data.

Results go to stdout, and notes to stderr.
"""

import argparse
import codecs
import io
import sys
from collections.abc import Iterable

from jaxiv.core.choices import ESTIMATORS
from jaxiv.report.escaping import code_point

_FORMATS = ("text", "json", "csv", "markdown", "latex")
_ENCODING_ERROR_HANDLER = "jaxiv.code_points"


def add_format(parser: argparse._ActionsContainer) -> None:
    parser.add_argument("--format", type=str.lower, choices=_FORMATS, default="text", help="of stdout (default: text)")


def add_seed(parser: argparse._ActionsContainer) -> None:
    parser.add_argument("--seed", type=int, default=0, metavar="S", help="for the random numbers (default: 0)")


def add_alpha(parser: argparse._ActionsContainer) -> None:
    parser.add_argument("--alpha", type=float, default=0.05, metavar="A", help="the level of tests (default: 0.05)")


def add_choices(parser: argparse._ActionsContainer, variances: Iterable[str]) -> None:
    """Add the flags that choose the variance and the estimator."""
    parser.add_argument("--vcov", default="CR0", metavar="KIND", help=f"{', '.join(variances)} (default: CR0)")
    parser.add_argument("--estimator", default="2sls", metavar="NAME", help=f"{', '.join(ESTIMATORS)} (default: 2sls)")
    parser.add_argument("--fuller", type=float, default=1.0, metavar="A", help="Fuller's constant (default: 1)")


def add_method(parser: argparse._ActionsContainer, *further: str) -> None:
    parser.add_argument(
        "--method",
        type=str.lower,
        choices=(*further, "jackknife", "wald", "sandwich"),
        help="of the Anderson-Rubin and heterogeneity tests; the last two name their default forms",
    )


def number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def print_notes(notes: Iterable[str]) -> None:
    sys.stdout.flush()
    for note in notes:
        print(f"note: {note}", file=sys.stderr)


def set_up_streams() -> set[str]:
    """Give files and pipes UTF-8, whatever the locale. A terminal keeps its encoding, with code points for the rest.

    The set that is returned fills, as output is written, with the encodings that have fallen short.
    """
    lacking: set[str] = set()
    streams = [stream for stream in (sys.stdout, sys.stderr) if isinstance(stream, io.TextIOWrapper)]

    def spell(error: UnicodeError) -> tuple[str, int]:
        assert isinstance(error, UnicodeEncodeError)
        lacking.update(stream.encoding for stream in streams if stream.isatty())
        return "".join(map(code_point, error.object[error.start : error.end])), error.end

    codecs.register_error(_ENCODING_ERROR_HANDLER, spell)
    for stream in streams:
        stream.reconfigure(encoding=stream.encoding if stream.isatty() else "utf-8", errors=_ENCODING_ERROR_HANDLER)
    return lacking


def explain_unprintable(encodings: set[str]) -> None:
    for encoding in encodings - {"utf-8"}:
        print(
            f"note: This terminal's encoding, {encoding}, lacks some characters, so their code points are shown, as in "
            "<U+0141>. Send the output to a file, which is written in UTF-8.",
            file=sys.stderr,
        )

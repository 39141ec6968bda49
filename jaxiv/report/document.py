"""The parts of a document, and their layout in text, Markdown, LaTeX, HTML or CSV. Whatever they hold stays text.

The layouts are written here because the libraries leave the hard part, escaping, undone. tabulate 0.10 leaves `|` and
`<i>` as they are in Markdown and splits a row at a carriage return, and by default it prints the names "007" and "1e5"
as 7 and 100000. pandas needs tabulate for Markdown and Jinja2 for LaTeX, where it leaves `<`, `|` and a leading `[`
unescaped. Importing tabulate also took 0.2 s of CPU time, which every command would pay.
"""

import html
import numbers
import re
import textwrap
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from jaxiv.report.escaping import display_width, escape_csv, escape_latex, escape_markdown, legible, told_apart
from jaxiv.report.values import format_number

STYLES = ("text", "markdown", "latex", "html")
_WIDTH = 100


class Starred(NamedTuple):
    """A rounded number and its marks of significance, which hang to its right."""

    text: str
    stars: int


Cell = str | float | Starred | None


class TextTable(NamedTuple):
    """Rows of cells, each as long as the header."""

    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]  # numbers are rounded for people, and written in full in CSV
    labels: int = 1  # leading columns that name the row, and align left
    subheaders: int = 0  # leading rows that continue the header
    rules: Sequence[int] = ()  # the rows that have a line above them
    centred: bool = False  # the columns after the labels; otherwise they align right


class Heading(NamedTuple):
    """The title of the parts that follow."""

    text: str


class Bullets(NamedTuple):
    """A list of sentences."""

    items: Sequence[str]


class Facts(NamedTuple):
    """Short values, each after its label. In HTML they are a table."""

    items: Sequence[tuple[str, str]]


_Prose = str | Heading | Bullets | Facts  # a str is a paragraph
Part = _Prose | TextTable


def render_document(parts: Iterable[Part], style: str = "text") -> str:
    """Escape the parts and lay them out in one of `STYLES`, with an empty line between them."""
    parts = list(parts)
    headings = told_apart(part.text for part in parts if isinstance(part, Heading))
    blocks = []
    for part in parts:
        if isinstance(part, TextTable):
            blocks.append(render_table(part, style))
        else:
            blocks.append(_PROSE_RENDERERS[style](_legible_prose(part, headings)))
    return "\n\n".join(blocks)


def render_table(table: TextTable, style: str) -> str:
    """Escape a table and lay it out in one of `STYLES` or as "csv", with no final line break."""
    return _TABLE_RENDERERS[style](table)


def notebook_html(parts: Iterable[Part]) -> str:
    """Lay a document out for a notebook, whose MathJax would otherwise read a name's dollar signs as mathematics."""
    return f'<div class="jaxiv tex2jax_ignore mathjax_ignore">{render_document(parts, "html")}</div>'


def _cell_texts(table: TextTable, escape: Callable[[str], str], mark: Callable[[str, str], str]) -> list[list[str]]:
    """Return the header and the rows as escaped text. `mark` joins a number to its stars."""
    rows = [table.header, *table.rows]
    shown = told_apart(cell for row in rows for cell in row if isinstance(cell, str))

    def text(cell: Cell) -> str:
        if isinstance(cell, Starred):
            return mark(cell.text, "*" * cell.stars) if cell.stars else cell.text
        if isinstance(cell, str):
            return escape(shown[cell])
        return format_number(cell)

    return [list(map(text, row)) for row in rows]


def _alignments(table: TextTable) -> list[str]:
    others = "center" if table.centred else "right"
    return ["left" if column < table.labels else others for column in range(len(table.header))]


def _pad(cell: str, width: int, alignment: str) -> str:
    spare = width - display_width(cell)
    before = {"left": 0, "center": spare // 2, "right": spare}[alignment]
    return " " * before + cell + " " * (spare - before)


def _align(table: TextTable, cells: list[list[str]]) -> list[list[str]]:
    widths = [max(3, *map(display_width, column)) for column in zip(*cells, strict=True)]
    alignments = _alignments(table)
    return [list(map(_pad, row, widths, alignments)) for row in cells]


def _insert_rules(table: TextTable, lines: list[str], rule: str) -> list[str]:
    """Put a rule below the headers, and wherever else the table asks for one. `lines` start with the header."""
    ruled = lines[:1]
    for row, line in enumerate(lines[1:]):
        if row == table.subheaders or row in table.rules:
            ruled.append(rule)
        ruled.append(line)
    return ruled


def _text_table(table: TextTable) -> str:
    cells = _cell_texts(table, str, lambda text, stars: " " * len(stars) + text + stars)
    lines = ["  ".join(row) for row in _align(table, cells)]
    rule = "-" * display_width(lines[0])
    return "\n".join(line.rstrip() for line in _insert_rules(table, lines, rule))


def _markdown_table(table: TextTable) -> str:
    cells = _cell_texts(table, escape_markdown, lambda text, stars: text + escape_markdown(stars))
    header, *rows = _align(table, cells)
    rule = []
    for cell, alignment in zip(header, _alignments(table), strict=True):
        left, right = {"left": (":", "-"), "center": (":", ":"), "right": ("-", ":")}[alignment]
        rule.append(left + "-" * (display_width(cell) - 2) + right)
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))


def _latex_table(table: TextTable) -> str:
    cells = _cell_texts(table, escape_latex, lambda text, stars: rf"{text}\rlap{{$^{{{stars}}}$}}")
    rows = [" & ".join(row) + r" \\" for row in _align(table, cells)]
    lines = _insert_rules(table, rows, r"\hline")
    columns = "".join(alignment[0] for alignment in _alignments(table))
    return "\n".join([rf"\begin{{tabular}}{{{columns}}}", r"\hline", *lines, r"\hline", r"\end{tabular}"])


def _html_table(table: TextTable) -> str:
    cells = _cell_texts(table, html.escape, lambda text, stars: f"{text}<sup>{stars}</sup>")
    head: list[str] = []
    body: list[str] = []
    for row, texts in enumerate(cells, start=-1):  # the header precedes row 0
        section, tag = (head, "th") if row < table.subheaders else (body, "td")
        rule = ";border-top:1px solid" if row in table.rules else ""
        elements = [
            f'<{tag} style="text-align:{alignment}{rule}">{text}</{tag}>'
            for alignment, text in zip(_alignments(table), texts, strict=True)
        ]
        section.append(f"<tr>{''.join(elements)}</tr>")
    return "<table>\n<thead>{}</thead>\n<tbody>\n{}\n</tbody>\n</table>".format("\n".join(head), "\n".join(body))


def _csv_table(table: TextTable) -> str:
    def field(cell: object) -> str:
        if cell is None or cell != cell:  # NaN
            return ""
        return str(cell) if isinstance(cell, numbers.Real) else escape_csv(str(cell))

    return "\n".join(",".join(map(field, row)) for row in (table.header, *table.rows))


_TABLE_RENDERERS = {
    "text": _text_table,
    "markdown": _markdown_table,
    "latex": _latex_table,
    "html": _html_table,
    "csv": _csv_table,
}


def _legible_prose(part: _Prose, headings: dict[str, str]) -> _Prose:
    if isinstance(part, Facts):
        labels = told_apart(label for label, _ in part.items)
        return Facts([(labels[label], legible(value)) for label, value in part.items])
    if isinstance(part, Bullets):
        return Bullets([legible(item) for item in part.items])
    if isinstance(part, Heading):
        return Heading(headings[part.text])
    return legible(part)


def _list_items(part: Bullets | Facts) -> Sequence[str]:
    return part.items if isinstance(part, Bullets) else [f"{label}: {value}" for label, value in part.items]


def _wrap(text: str, prefix: str = "") -> str:
    indent = " " * display_width(prefix)
    return textwrap.fill(
        text, _WIDTH, initial_indent=prefix, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )


def _text_prose(part: _Prose) -> str:
    if isinstance(part, Facts):
        width = max((display_width(f"{label}: ") for label, _ in part.items), default=0)
        return "\n".join(_wrap(value, _pad(f"{label}:", width, "left")) for label, value in part.items)
    if isinstance(part, Bullets):
        return "\n".join(_wrap(item, "- ") for item in part.items)
    if isinstance(part, Heading):
        return part.text
    return _wrap(part)


def _markdown_block(text: str) -> str:
    """Escape a paragraph or an item, which would be read as a list if it began with a name like "1. wave" or "- x"."""
    return re.sub(r"^(\d+(?=[.)] )|(?=[-+] ))", r"\1\\", escape_markdown(text.strip()))


def _markdown_prose(part: _Prose) -> str:
    if isinstance(part, Bullets | Facts):
        return "\n".join(f"- {_markdown_block(item)}" for item in _list_items(part))
    if isinstance(part, Heading):
        return f"**{escape_markdown(part.text.strip())}**"
    return _markdown_block(part)


def _latex_prose(part: _Prose) -> str:
    if isinstance(part, Bullets | Facts):
        items = [rf"\item {escape_latex(item)}" for item in _list_items(part)]
        return "\n".join([r"\begin{itemize}", *items, r"\end{itemize}"])
    if isinstance(part, Heading):
        return rf"\textbf{{{escape_latex(part.text)}}}"
    return escape_latex(part)


def _html_prose(part: _Prose) -> str:
    if isinstance(part, Facts):
        left = 'style="text-align:left;vertical-align:top"'
        rows = [
            f'<tr><th scope="row" {left}>{html.escape(label)}</th><td {left}>{html.escape(value)}</td></tr>'
            for label, value in part.items
        ]
        return "\n".join(['<table class="facts">', "<tbody>", *rows, "</tbody>", "</table>"])
    if isinstance(part, Bullets):
        return "<ul>" + "".join(f"<li>{html.escape(item)}</li>" for item in part.items) + "</ul>"
    if isinstance(part, Heading):
        return f"<h3>{html.escape(part.text)}</h3>"
    return f"<p>{html.escape(part)}</p>"


_PROSE_RENDERERS = {"text": _text_prose, "markdown": _markdown_prose, "latex": _latex_prose, "html": _html_prose}

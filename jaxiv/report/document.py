"""Documents and tables in text, Markdown, LaTeX, HTML or CSV, and the base class by which a result shows itself.

Whatever a cell holds stays text.

The layouts are written here because the libraries leave the hard part, escaping, undone. tabulate 0.10 leaves `|` and
`<i>` as they are in Markdown and splits a row at a carriage return, and by default it prints the names "007" and "1e5"
as 7 and 100000. pandas needs tabulate for Markdown and Jinja2 for LaTeX, where it leaves `<`, `|` and a leading `[`
unescaped. Importing tabulate also took 0.2 s of CPU time, which every command would pay.
"""

import abc
import html
import numbers
import re
import textwrap
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from jaxiv.errors import check_choice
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


def _cells(table: TextTable, escape: Callable[[str], str], mark: Callable[[str, int], str]) -> list[list[str]]:
    rows = [table.header, *table.rows]
    shown = told_apart(cell for row in rows for cell in row if isinstance(cell, str))

    def text(cell: Cell) -> str:
        if isinstance(cell, Starred):
            return mark(cell.text, cell.stars) if cell.stars else cell.text
        return escape(shown[cell]) if isinstance(cell, str) else format_number(cell)

    return [list(map(text, row)) for row in rows]


def _sides(table: TextTable) -> list[str]:
    return ["left"] * table.labels + ["center" if table.centred else "right"] * (len(table.header) - table.labels)


def _aligned(table: TextTable, cells: list[list[str]]) -> list[list[str]]:
    def padded(cell: str, width: int, side: str) -> str:
        spare = width - display_width(cell)
        before = {"left": 0, "center": spare // 2, "right": spare}[side]
        return " " * before + cell + " " * (spare - before)

    widths = [max(3, *map(display_width, column)) for column in zip(*cells, strict=True)]
    sides = _sides(table)
    return [list(map(padded, row, widths, sides)) for row in cells]


def _ruled(table: TextTable, lines: list[str], rule: str) -> list[str]:
    """`lines` start with the header's."""
    above = {1 + at for at in (table.subheaders, *table.rules)}
    return [it for at, line in enumerate(lines) for it in ([rule, line] if at in above else [line])]


def _text_table(table: TextTable) -> str:
    cells = _cells(table, str, lambda text, stars: " " * stars + text + "*" * stars)
    lines = ["  ".join(row) for row in _aligned(table, cells)]
    return "\n".join(line.rstrip() for line in _ruled(table, lines, "-" * display_width(lines[0])))


def _markdown_table(table: TextTable) -> str:
    header, *rows = _aligned(table, _cells(table, escape_markdown, lambda text, stars: text + r"\*" * stars))
    rule = [
        ("-" if side == "right" else ":") + "-" * (display_width(cell) - 2) + ("-" if side == "left" else ":")
        for cell, side in zip(header, _sides(table), strict=True)
    ]
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))


def _latex_table(table: TextTable) -> str:
    cells = _cells(table, escape_latex, lambda text, stars: rf"{text}\rlap{{$^{{{'*' * stars}}}$}}")
    lines = _ruled(table, [" & ".join(row) + r" \\" for row in _aligned(table, cells)], r"\hline")
    columns = "".join(side[0] for side in _sides(table))
    return "\n".join([rf"\begin{{tabular}}{{{columns}}}", r"\hline", *lines, r"\hline", r"\end{tabular}"])


def _html_table(table: TextTable) -> str:
    def line(at: int, row: Sequence[str]) -> str:
        tag = "th" if at <= table.subheaders else "td"
        rule = ";border-top:1px solid" * (at - 1 in table.rules)
        pairs = zip(_sides(table), row, strict=True)
        return "<tr>" + "".join(f'<{tag} style="text-align:{it}{rule}">{cell}</{tag}>' for it, cell in pairs) + "</tr>"

    cells = _cells(table, html.escape, lambda text, stars: f"{text}<sup>{'*' * stars}</sup>")
    lines = [line(at, row) for at, row in enumerate(cells)]
    head = "\n".join(lines[: 1 + table.subheaders])
    body = "\n".join(lines[1 + table.subheaders :])
    return f"<table>\n<thead>{head}</thead>\n<tbody>\n{body}\n</tbody>\n</table>"


def _csv_table(table: TextTable) -> str:
    def field(cell: object) -> str:
        if cell is None or cell != cell:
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


def render_table(table: TextTable, style: str) -> str:
    """Lay a table out.

    Args:
        table: Its cells, unescaped.
        style: "text", "markdown", "latex", "html" or "csv".

    Returns:
        The table, with no final line break.

    >>> print(render_table(TextTable(["term", "estimate"], [["d", 0.5]]), "markdown"))
    | term | estimate |
    | :--- | -------: |
    | d    |   0.5000 |
    """
    return _TABLE_RENDERERS[style](table)


class Heading(NamedTuple):
    """The title of the parts that follow."""

    text: str


class Bullets(NamedTuple):
    """A list of sentences."""

    items: Sequence[str]


class Facts(NamedTuple):
    """Short values, each after its label. In HTML they are a table."""

    items: Sequence[tuple[str, str]]


Part = str | Heading | Bullets | Facts | TextTable  # a str is a paragraph
_Prose = str | Heading | Bullets | Facts


def _legible(part: _Prose, headings: dict[str, str]) -> _Prose:
    if isinstance(part, Facts):
        labels = told_apart(label for label, _ in part.items)
        return Facts([(labels[label], legible(value)) for label, value in part.items])
    if isinstance(part, Bullets):
        return Bullets([legible(item) for item in part.items])
    return Heading(headings[part.text]) if isinstance(part, Heading) else legible(part)


def _wrap(text: str, first: str = "") -> str:
    indent = " " * display_width(first)
    return textwrap.fill(
        text, _WIDTH, initial_indent=first, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )


def _text(part: _Prose) -> str:
    if isinstance(part, Facts):
        width = max((display_width(label) for label, _ in part.items), default=0) + 1
        return "\n".join(_wrap(value, f"{label}:{' ' * (width - display_width(label))}") for label, value in part.items)
    if isinstance(part, Bullets):
        return "\n".join(_wrap(item, "- ") for item in part.items)
    return part.text if isinstance(part, Heading) else _wrap(part)


def _items(part: Bullets | Facts) -> Sequence[str]:
    return part.items if isinstance(part, Bullets) else [f"{label}: {value}" for label, value in part.items]


def _markdown(part: _Prose) -> str:
    def block(text: str) -> str:
        """One that starts with a name such as "1. wave" or "- x" would be a list."""
        return re.sub(r"^(\d+(?=[.)] )|(?=[-+] ))", r"\1\\", escape_markdown(text.strip()))

    if isinstance(part, Bullets | Facts):
        return "\n".join(f"- {block(item)}" for item in _items(part))
    return f"**{escape_markdown(part.text.strip())}**" if isinstance(part, Heading) else block(part)


def _latex(part: _Prose) -> str:
    if isinstance(part, Bullets | Facts):
        return "\n".join([r"\begin{itemize}", *(rf"\item {escape_latex(it)}" for it in _items(part)), r"\end{itemize}"])
    return rf"\textbf{{{escape_latex(part.text)}}}" if isinstance(part, Heading) else escape_latex(part)


def _html(part: _Prose) -> str:
    if isinstance(part, Facts):
        left = 'style="text-align:left;vertical-align:top"'
        rows = (
            f'<tr><th scope="row" {left}>{html.escape(label)}</th><td {left}>{html.escape(value)}</td></tr>'
            for label, value in part.items
        )
        return "\n".join(['<table class="facts">', "<tbody>", *rows, "</tbody>", "</table>"])
    if isinstance(part, Bullets):
        return "<ul>" + "".join(f"<li>{html.escape(item)}</li>" for item in part.items) + "</ul>"
    return f"<h3>{html.escape(part.text)}</h3>" if isinstance(part, Heading) else f"<p>{html.escape(part)}</p>"


_RENDERERS = {"text": _text, "markdown": _markdown, "latex": _latex, "html": _html}


def render_document(parts: Iterable[Part], style: str = "text") -> str:
    """Lay a document out.

    Args:
        parts: Its paragraphs, headings, lists, facts and tables, unescaped.
        style: One of `STYLES`.

    Returns:
        The parts, with an empty line between them.

    >>> print(render_document([Heading("Sample"), Facts([("Rows", "40"), ("Clusters", "8")])]))
    Sample
    <BLANKLINE>
    Rows:     40
    Clusters: 8
    """
    parts = list(parts)
    headings = told_apart(part.text for part in parts if isinstance(part, Heading))
    return "\n\n".join(
        render_table(part, style) if isinstance(part, TextTable) else _RENDERERS[style](_legible(part, headings))
        for part in parts
    )


def notebook_html(parts: Iterable[Part]) -> str:
    """Lay a document out for a notebook, whose MathJax would otherwise read a name's dollar signs as mathematics.

    Args:
        parts: As for `render_document`.

    Returns:
        One HTML element.

    >>> notebook_html(["US$ and CA$"])
    '<div class="jaxiv tex2jax_ignore mathjax_ignore"><p>US$ and CA$</p></div>'
    """
    return f'<div class="jaxiv tex2jax_ignore mathjax_ignore">{render_document(parts, "html")}</div>'


class Showable(abc.ABC):
    """A result that says in `_parts` how it reads."""

    @abc.abstractmethod
    def _parts(self) -> list[Part]:
        """Its sentences, lists and tables."""

    def summary(self, *, format: str = "text") -> str:
        """Give the numbers and what they mean. Printing the result shows the same, and a notebook shows it as HTML.

        Args:
            format: "text", "markdown", "latex" or "html".

        Returns:
            The summary, with names from the data escaped.

        Examples:
            >>> import jaxiv
            >>> data = jaxiv.designs.Heterogeneous(delta=1).sample(seed=0)
            >>> first = jaxiv.fit("y ~ 1 | cluster | d ~ z", data, "cluster").first_stage()
            >>> first.summary(format="markdown").startswith("| instrument |")
            True
        """
        return render_document(self._parts(), check_choice("format", format, STYLES))

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return notebook_html(self._parts())

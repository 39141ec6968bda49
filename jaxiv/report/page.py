"""One self-contained HTML page, with no scripts and nothing that is fetched, written whole or not at all."""

import base64
import html
import io
import os
import secrets
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from jaxiv.errors import JaxivError, import_extra
from jaxiv.report.document import Part, TextTable, render_document
from jaxiv.report.escaping import legible

_PICTURE_INCHES = 5.6  # a wider picture's text is too small on a phone
_LONGEST_IN_A_PICTURE = 28  # characters of a name, which leave room for the plot

_STYLE = """
html { -webkit-text-size-adjust: 100%; text-size-adjust: 100%; }
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 54rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: break-word; }
h1 { font-size: 1.6rem; line-height: 1.25; margin-bottom: 0.4rem; }
h2 { font-size: 1.25rem; margin: 2.2rem 0 0.8rem; }
h3 { font-size: 1rem; margin: 1.2rem 0 0.3rem; }
h2, h3, summary { break-after: avoid; }
header code, figcaption, footer { color: #505b6a; font-size: 0.875rem; }
#finding { background: #f3f7fb; border-left: 4px solid #0072b2; padding: 1rem 1.25rem; margin-top: 1.5rem; }
#finding h2 { margin-top: 0; }
#finding h2 + p { font-size: 1.25rem; line-height: 1.4; font-weight: 600; margin: 0; }
.wide { overflow-x: auto; margin: 1rem 0; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 0.95rem; }
th, td { padding: 0.25rem 0.6rem; }
tr, figure, li, .facts { break-inside: avoid; }
.wide table { border-top: 2px solid; border-bottom: 2px solid; }
.wide thead { border-bottom: 1px solid; }
.wide td:not([style*=left]) { white-space: nowrap; }
.facts { margin: 1rem 0; }
.facts th { padding-left: 0; }
.facts td { overflow-wrap: anywhere; }
ul { padding-left: 1.2rem; margin: 0.3rem 0; }
li + li { margin-top: 0.3rem; }
figure { margin: 0 0 1.8rem; max-width: 40rem; }
img { width: 100%; }
details { border-top: 1px solid #c9d1db; }
details:last-child { border-bottom: 1px solid #c9d1db; }
summary { cursor: pointer; font-weight: 600; padding: 0.6rem 0; }
footer { margin-top: 2.5rem; }
@media screen and (max-width: 36rem) {
  body { margin: 1rem auto; padding: 0 0.75rem; }
  h1 { font-size: 1.35rem; }
  #finding { padding: 0.75rem; }
  #finding h2 + p { font-size: 1.1rem; }
  table { font-size: 0.875rem; }
  th, td { padding: 0.25rem 0.35rem; }
  details .wide table { width: max-content; max-width: 44rem; }
  details .wide td[style*=left] { max-width: 9rem; }
  .facts th, .facts td { display: block; padding: 0; }
  .facts tr + tr th { padding-top: 0.5rem; }
}
@media print {
  body { font-size: 10pt; max-width: none; margin: 0; }
  table, header code, figcaption, footer { font-size: 8.5pt; }
  th, td { padding: 1.5pt 4pt; }
  figure { max-width: 12cm; }
  .wide { overflow: visible; }
  .wide td:not([style*=left]) { white-space: normal; }
  summary { list-style: none; }
  details::details-content { display: block; content-visibility: visible; }
}
"""


class Picture(NamedTuple):
    """A plot with its caption."""

    caption: str
    draw: Callable[[Any], object]  # onto the axes that it is given
    height: float = 3.4  # in inches


class Section(NamedTuple):
    """Details that fold away under a title."""

    title: str
    parts: Sequence[Part]


def check_page_path(path: str | os.PathLike[str]) -> None:
    """Refuse a path that cannot be written, before the work is done, and check for the `plot` extra.

    Insisting on the suffix also keeps a slip from replacing a data file.
    """
    target = Path(path).expanduser()
    if target.suffix.lower() not in (".html", ".htm"):
        raise JaxivError(
            f"The report's name must end in .html, so that it overwrites no input; got {os.fspath(path)!r}."
        )
    if not target.parent.is_dir():
        raise JaxivError(f"Cannot write {os.fspath(path)!r}: its folder does not exist.")
    import_extra("matplotlib", extra="plot", feature="The HTML report")


def fits_in_picture(name: str) -> bool:
    """Say whether a name is short, and matplotlib's font has all its characters.

    A name that does not fit belongs in the caption, which the browser sets.
    """
    fonts = _matplotlib("font_manager")
    glyphs = fonts.get_font(fonts.findfont(fonts.FontProperties())).get_charmap()
    return len(name) <= _LONGEST_IN_A_PICTURE and all(ord(character) in glyphs for character in name)


def render_page(
    title: str,
    formula: str,
    finding: Sequence[Part],
    pictures: Sequence[Picture],
    details: Sequence[Section],
    footer: str,
) -> str:
    """Return the whole HTML file, with all text escaped. The `details` are folded on a screen and open on paper."""
    figures = "\n".join(map(_figure, pictures))
    folded = "\n".join(
        f"<details><summary>{_escape(section.title)}</summary>\n{_body(section.parts)}\n</details>"
        for section in details
    )
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{_escape(title)}</title>
<style>{_STYLE}</style>
</head>
<body>
<header><h1>{_escape(title)}</h1><code>{_escape(formula)}</code></header>
<main>
<section id="finding"><h2>Finding</h2>
{_body(finding)}
</section>
<section id="plots"><h2>Plots</h2>
{figures}
</section>
<section id="details"><h2>Details</h2>
{folded}
</section>
</main>
<footer>{_escape(footer)}</footer>
</body>
</html>
"""


def write_whole(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Write bytes or UTF-8 beside a file and then rename, so that a failure or Ctrl-C leaves whatever was there."""
    target = Path(path).expanduser().resolve()
    if target.exists() and not target.is_file():
        raise JaxivError(f"Cannot write {os.fspath(path)!r}: it is a folder or a device. Name a file.")
    temporary = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with temporary.open("xb") as stream:
            stream.write(content.encode() if isinstance(content, str) else content)
            stream.flush()
            os.fsync(stream.fileno())
        temporary.replace(target)
    except OSError as error:
        raise JaxivError(f"Cannot write {os.fspath(path)!r}: {error.strerror}.") from error
    finally:
        if temporary.exists():
            temporary.unlink()


def _matplotlib(module: str) -> ModuleType:
    return import_extra(f"matplotlib.{module}", extra="plot", feature="The HTML report")


def _escape(text: str) -> str:
    return html.escape(legible(text))


def _figure(picture: Picture) -> str:
    # A bare Figure, unlike pyplot, opens no window and shares no state between threads.
    figure = _matplotlib("figure").Figure(figsize=(_PICTURE_INCHES, picture.height), layout="constrained")
    picture.draw(figure.subplots())
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=200, metadata={"Software": None})
    source = "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
    caption = _escape(picture.caption)
    return f'<figure><img alt="{caption}" src="{source}"><figcaption>{caption}</figcaption></figure>'


def _body(parts: Iterable[Part]) -> str:
    blocks = []
    for part in parts:
        block = render_document([part], "html")
        # A table that is wider than the screen scrolls by itself, and leaves the text in place.
        blocks.append(f'<div class="wide">{block}</div>' if isinstance(part, TextTable) else block)
    return "\n".join(blocks)

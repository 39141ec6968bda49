"""One self-contained HTML page: no scripts, and nothing that is fetched."""

import base64
import html
import io
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from jaxiv.errors import JaxivError, import_extra
from jaxiv.report.document import Part, render_document

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 58rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.6rem; overflow-wrap: anywhere; }
h2 { font-size: 1.25rem; margin-top: 2.2rem; border-bottom: 1px solid #c9d1db; }
h3 { font-size: 1rem; margin-bottom: 0; }
section { overflow-x: auto; }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums; font-size: 0.95rem; }
th, td { padding: 0.3rem 0.7rem; }
thead tr { border-top: 2px solid; border-bottom: 1px solid; }
tbody tr:last-child { border-bottom: 2px solid; }
ul { padding-left: 1.2rem; }
img { max-width: 100%; }
footer { margin-top: 3rem; color: #5b6675; font-size: 0.85rem; }
"""


class Picture(NamedTuple):
    description: str
    draw: Callable[[Any], object]  # onto the axes that it is given


class Section(NamedTuple):
    title: str
    parts: Sequence[Part]
    picture: Picture | None = None


def check_page_path(path: str | os.PathLike[str]) -> None:
    """Refuse before the work is done. Insisting on the suffix also keeps a slip from replacing a data file."""
    target = Path(path).expanduser()
    if target.suffix.lower() not in (".html", ".htm"):
        raise JaxivError(
            f"The report's name must end in .html, so that it overwrites no input; got {os.fspath(path)!r}."
        )
    if not target.parent.is_dir():
        raise JaxivError(f"Cannot write {os.fspath(path)!r}: its folder does not exist.")
    import_extra("matplotlib", extra="plot", feature="The HTML report")


def _image(picture: Picture) -> str:
    # A bare Figure, unlike pyplot, opens no window and shares no state between threads.
    figures = import_extra("matplotlib.figure", extra="plot", feature="The HTML report")
    figure = figures.Figure(figsize=(8, 4.2), layout="constrained")
    picture.draw(figure.subplots())
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=150, metadata={"Software": None})
    source = "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()
    return f'<img alt="{html.escape(picture.description)}" src="{source}">'


def render_page(title: str, sections: Sequence[Section], footer: str) -> str:
    body = "\n".join(
        f"<section>\n<h2>{html.escape(section.title)}</h2>\n{render_document(section.parts, 'html')}\n"
        f"{'' if section.picture is None else _image(section.picture)}\n</section>"
        for section in sections
    )
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{html.escape(title)}</title>
<style>{_STYLE}</style>
</head>
<body>
<h1>{html.escape(title)}</h1>
{body}
<footer>{html.escape(footer)}</footer>
</body>
</html>
"""

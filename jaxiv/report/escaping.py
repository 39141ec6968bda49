"""Names from the data as text that each format shows as it is, and never runs.

A character that cannot be seen is spelt by its code point, as in <U+001B>.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable

# What steers a terminal, reverses the text after it or cannot be encoded; and the spelling itself, to keep it unique.
_UNSAFE = re.compile(
    r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]|<(?=U\+[0-9A-F]{4,6}>)"
)
_WITHOUT_WIDTH = ("Mn", "Me", "Cf")  # Unicode's categories of combining marks and of format characters

_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",  # the default text font has no straight quote, and babel may make it a command
    "[": "{[}",
    "]": "{]}",
}


def legible(text: str) -> str:
    """Make text fit to print on one line: compose its accents, blank its tabs and line breaks, and spell the rest."""
    one_line = re.sub(r"[\t\r\n]", " ", _spell_unsafe(text))
    return unicodedata.normalize("NFC", one_line)


def told_apart(texts: Iterable[str]) -> dict[str, str]:
    """Map each text to a legible form, such that no two look the same for a difference that cannot be seen."""
    by_appearance = defaultdict(list)
    for text in dict.fromkeys(texts):
        by_appearance[_appearance(text)].append(text)
    shown = {}
    for lookalikes in by_appearance.values():
        for text in lookalikes:
            shown[text] = legible(text) if len(lookalikes) == 1 else _spell_hidden(text)
    return shown


def display_width(text: str) -> int:
    """Count a terminal's columns for legible text: two for a wide East Asian character, none for a combining mark."""
    if text.isascii():
        return len(text)
    spacing = (character for character in text if unicodedata.category(character) not in _WITHOUT_WIDTH)
    return sum(2 if unicodedata.east_asian_width(character) in ("W", "F") else 1 for character in spacing)


def escape_markdown(text: str) -> str:
    """Keep legible text from being read as Markdown or HTML."""
    text = text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    text = re.sub(r"([\\`*_\[\]|~$#!]|(?<=-)-)", r"\\\1", text)
    return text.replace("^", r"\^") if text.count("^") > 1 else text  # a pair is Pandoc's superscript


def escape_latex(text: str) -> str:
    """Keep legible text from being read as LaTeX's commands, or joined into its dashes and quotation marks.

    The result needs no package. Letters beyond ASCII stay as they are.
    """
    text = "".join(_LATEX.get(character, character) for character in text)
    text = re.sub(r"^( *)\*", r"\1{*}", text)  # the line break that ends the row above would take it for its own
    return re.sub(r"([-',])(?=\1)", r"\1{}", text)


def escape_csv(text: str) -> str:
    """Make any text one field of a CSV file, which no spreadsheet runs.

    An apostrophe precedes whatever could start a formula: at the front, and after a semicolon, tab or line break,
    where a spreadsheet with another separator starts a new cell.
    """
    text = _spell_unsafe(text)
    field = re.sub(r"[^;\t\r\n]+", lambda cell: f"'{cell[0]}" if _starts_formula(cell[0]) else cell[0], text)
    if text.lstrip("'").startswith(("\t", "\r", "\n")):
        field = f"'{field}"
    if re.search(r'[",;\t\r\n]', field):
        field = '"' + field.replace('"', '""') + '"'
    return field


def code_point(character: str) -> str:
    return f"<U+{ord(character):04X}>"


def _spell_unsafe(text: str) -> str:
    return _UNSAFE.sub(lambda match: code_point(match[0]), text)


def _is_invisible(character: str) -> bool:
    return unicodedata.category(character) == "Cf" or "VARIATION SELECTOR" in unicodedata.name(character, "")


def _appearance(text: str) -> str:
    """Return what a reader sees: alignment hides outer spaces, and HTML and LaTeX merge inner ones."""
    if not text.isascii():
        text = "".join(character for character in text if not _is_invisible(character))
    return " ".join(legible(text).split())


def _is_hidden(character: str) -> bool:
    """Say whether a character could pass for another, or for none."""
    if character == " ":
        return False
    is_part_of_hangul = "\u1100" <= character <= "\u11ff"
    return is_part_of_hangul or not _is_graphic(character) or not unicodedata.is_normalized("NFC", character)


def _is_graphic(character: str) -> bool:
    return unicodedata.category(character)[0] not in "CZM"  # controls, separators and combining marks


def _spell_hidden(text: str) -> str:
    """Spell out all that a reader could miss, with spaces that are outer or repeated."""
    spelt = [code_point(character) if _is_hidden(character) else character for character in _spell_unsafe(text)]
    return re.sub(r"^ | $|(?<= ) ", code_point(" "), "".join(spelt))


def _starts_formula(text: str) -> bool:
    # Spreadsheets skip blanks and quotes, and some take full-width signs for the usual ones.
    for character in unicodedata.normalize("NFKC", text):
        if character not in "'\"" and _is_graphic(character):
            return character in "=+-@\N{MINUS SIGN}"
    return False

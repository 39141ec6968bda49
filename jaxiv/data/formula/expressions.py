"""Parsing an operand that is Python, such as `np.log(x)`, `C(g)` or `{a + b}`. No code is run."""

import ast
import functools
import keyword
import re
import warnings

from jaxiv.data.formula.hints import explain_function, explain_python
from jaxiv.data.formula.operations import called, reach
from jaxiv.data.formula.rewriting import rewrite
from jaxiv.data.formula.syntax import QUOTED, excerpt
from jaxiv.data.formula.variables import Reach, Variable
from jaxiv.errors import JaxivError

_WORDS = re.compile(QUOTED + r"|(?<![\w.])[^\W\d]\w*", re.DOTALL)
_CALLS = re.compile(QUOTED + r"|(?<![\w.])([A-Za-z][\w.]*)\s*\(", re.DOTALL)
_LOGIC = re.compile(QUOTED + r"|[&|#]", re.DOTALL)
_WARNED_OF = re.compile(r"\\|\d\.?(and|or|not|i[fns]|else)")  # by Python: "\d" in a pattern, and "1or x"
_KEPT_KEYWORDS = {"True", "False", "None", "and", "or", "not", "if", "else", "in", "is"}


@functools.lru_cache(maxsize=1024)
def parse_expression(text: str) -> Variable:
    """Return the variable that a call or `{an expression}` stands for."""
    expression = (text[1:-1] if text[0] == "{" else text).strip()
    for call in _CALLS.finditer(expression):
        if call[1] and call[1] != "C" and (hint := explain_function(call[1])):
            raise JaxivError(f"{call[1]}() cannot be used in {excerpt(text)}.{hint}")
    try:
        return _parse_expression(expression)
    except JaxivError:
        raise
    except (SyntaxError, ValueError) as error:  # a ValueError for a null character, or for a number that is too long
        hint = explain_python(re.sub(QUOTED, "x", expression)) or " Put unusual column names in backticks."
        reason = getattr(error, "msg", error)
        raise JaxivError(f"The term {excerpt(text)} is not valid Python ({reason}).{hint}") from None
    except (RecursionError, MemoryError):
        raise JaxivError(f"The term {excerpt(text)} is too long. Compute it as a column of the data.") from None


def _parse_expression(text: str) -> Variable:
    source, spelling = _alias_names(text)
    tree = _parse_python(source)
    name = re.sub(r"_quoted\d+_", lambda match: spelling.get(match.group(), match.group()), ast.unparse(tree))
    with_words = _LOGIC.sub(_as_word, source)
    if with_words != source:
        _check_precedence(tree, name)
        tree = _parse_python(with_words)
    coding = None
    is_factor = False
    if isinstance(tree, ast.Call) and called(tree) == "C" and tree.args:
        if tree.args[1:] or tree.keywords:
            coding = ast.unparse(ast.Call(ast.Name("C"), tree.args[1:], tree.keywords))
        tree = tree.args[0]
        is_factor = True
    tree, inputs = rewrite(tree, name, spelling)
    if not inputs:
        raise JaxivError(f"The term {excerpt(name)} uses no column of the data. Remove it.")
    columns = tuple(dict.fromkeys(column for column, _ in inputs))
    if isinstance(tree, ast.Name):
        return Variable(name, columns, None, is_factor, coding)
    reached = frozenset(map(reach, ast.walk(tree))) - {Reach.ROW}
    return Variable(name, columns, ast.unparse(tree), is_factor, coding, inputs, reached)


def _alias_names(text: str) -> tuple[str, dict[str, str]]:
    """Return source that Python can parse, and the name that each alias in it stands for.

    Python would reject keywords and backticks, and normalise a name's letters into those of another column.
    """
    spelling: dict[str, str] = {}

    def alias_if_needed(match: re.Match[str]) -> str:
        word = match.group()
        is_text = word[0] in "'\""
        is_reserved = (keyword.iskeyword(word) and word not in _KEPT_KEYWORDS) or word.startswith("_quoted")
        if is_text or (word[0] != "`" and word.isascii() and not is_reserved):
            return word
        alias = f"_quoted{len(spelling)}_"
        spelling[alias] = word
        return f" {alias} "

    return f"({_WORDS.sub(alias_if_needed, text)})", spelling


def _parse_python(source: str) -> ast.expr:
    if not _WARNED_OF.search(source):
        return ast.parse(source, mode="eval").body
    with warnings.catch_warnings(action="ignore"):
        return ast.parse(source, mode="eval").body


def _as_word(match: re.Match[str]) -> str:
    """Turn & and | into `and` and `or`, since in R and Stata they bind less tightly than comparisons."""
    if match.group() == "#":
        raise SyntaxError("# starts a comment")
    return {"&": " and ", "|": " or "}.get(match.group(), match.group())


def _check_precedence(tree: ast.expr, name: str) -> None:
    """Refuse `(a > 0) | (b > 0) == 0`, which compares the whole in Python, and the last part in R and Stata."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.Eq | ast.NotEq):
            match node.left:
                case ast.BinOp(op=ast.BitAnd() | ast.BitOr(), right=ast.Compare()) if not _is_bracketed(node):
                    raise JaxivError(f"In {excerpt(name)}, it is unclear what is compared. Add brackets around it.")


def _is_bracketed(node: ast.Compare) -> bool:
    """Return whether the left operand has brackets of its own, which start the comparison before the operand."""
    return (node.lineno, node.col_offset) != (node.left.lineno, node.left.col_offset)

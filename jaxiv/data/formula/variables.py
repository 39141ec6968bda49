"""The variables of a formula: columns, and Python expressions of columns."""

import ast
import functools
import keyword
import re
import warnings
from dataclasses import dataclass, field

from jaxiv.data.formula.rewriting import Input, Reach, called, reach, rewrite
from jaxiv.data.formula.syntax import QUOTED, excerpt, explain_function, explain_python
from jaxiv.errors import JaxivError


@dataclass(frozen=True)
class Variable:
    """One operand of a formula, such as `x`, `np.log(x)` or `C(g)`."""

    name: str  # as formulaic names it
    columns: tuple[str, ...]  # as the formula spells them
    code: str | None = None  # Python, with `_0`, `_1`, ... for the inputs; None if the values are the column's own
    is_factor: bool = False  # written as C(...). A variable whose values turn out to be text is a factor as well.
    coding: str | None = None  # Python for the other arguments of C(...), as a call of `C`
    inputs: tuple[Input, ...] = field(default=(), compare=False)  # of the code
    reach: frozenset[Reach] = field(default=frozenset(), compare=False)  # of the code's operations, beyond Reach.ROW

    @property
    def is_column(self) -> bool:
        return self.code is None and not self.is_factor

    @property
    def row_wise(self) -> bool:
        """Whether it is certain to depend on no row but its own, and so can be evaluated batch by batch."""
        return self.reach <= {Reach.ON_MISSING}

    @property
    def sees_all_rows(self) -> bool:
        """Whether it is evaluated before any row is dropped, and decides for itself where it is missing."""
        return not self.reach <= {Reach.SAMPLE}

    @property
    def uses_other_rows(self) -> bool:
        """Whether a row's value may be made of other rows' values, and not just placed or scaled by them."""
        return Reach.PANEL in self.reach or Reach.COLUMN in self.reach


Term = tuple[Variable, ...]  # a product


def term_name(term: Term) -> str:
    return ":".join(variable.name for variable in term)


_WORDS = re.compile(QUOTED + r"|(?<![\w.])[^\W\d]\w*", re.DOTALL)
_CALLS = re.compile(QUOTED + r"|(?<![\w.])([A-Za-z][\w.]*)\s*\(", re.DOTALL)
_LOGIC = re.compile(QUOTED + r"|[&|#]", re.DOTALL)
_WARNED_OF = re.compile(r"\\|\d\.?(and|or|not|i[fns]|else)")  # by Python: "\d" in a pattern, and "1or x"
_KEPT_KEYWORDS = {"True", "False", "None", "and", "or", "not", "if", "else", "in", "is"}


@functools.lru_cache(maxsize=1024)
def parse_variable(text: str) -> Variable:
    """The variable that a name, a backticked name, a call or `{an expression}` stands for."""
    if text.startswith("`") and re.fullmatch(r"`[^`]*`", text):
        return Variable(text[1:-1], (text[1:-1],))
    if not text.endswith((")", "]", "}")):
        return Variable(text, (text,))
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
    spelling: dict[str, str] = {}

    def disguise(match: re.Match[str]) -> str:
        # Python would reject these names, or normalise their letters into those of another column.
        word = match.group()
        reserved = (keyword.iskeyword(word) and word not in _KEPT_KEYWORDS) or word.startswith("_quoted")
        if word[0] in "'\"" or (word[0] != "`" and word.isascii() and not reserved):
            return word
        alias = f"_quoted{len(spelling)}_"
        spelling[alias] = word
        return f" {alias} "

    source = f"({_WORDS.sub(disguise, text)})"
    tree = _parse_python(source)
    name = re.sub(r"_quoted\d+_", lambda match: spelling.get(match.group(), match.group()), ast.unparse(tree))
    if (logical := _LOGIC.sub(_as_word, source)) != source:
        _check_precedence(tree, name)
        tree = _parse_python(logical)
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
    columns = tuple(dict.fromkeys(one.column for one in inputs))
    if isinstance(tree, ast.Name):
        return Variable(name, columns, None, is_factor, coding)
    reached = frozenset(map(reach, ast.walk(tree))) - {Reach.ROW}
    return Variable(name, columns, ast.unparse(tree), is_factor, coding, inputs, reached)


def _parse_python(source: str) -> ast.expr:
    if not _WARNED_OF.search(source):
        return ast.parse(source, mode="eval").body
    with warnings.catch_warnings(action="ignore"):
        return ast.parse(source, mode="eval").body


def _as_word(match: re.Match[str]) -> str:
    """In R and Stata, & and | bind less tightly than comparisons, as Python's `and` and `or` do."""
    if match.group() == "#":
        raise SyntaxError("# starts a comment")
    return {"&": " and ", "|": " or "}.get(match.group(), match.group())


def _check_precedence(tree: ast.expr, name: str) -> None:
    """Who brackets conditions, as Python asks, may mean `(a > 0) | (b > 0) == 0` to compare the whole of them."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.Eq | ast.NotEq):
            match node.left:
                case ast.BinOp(op=ast.BitAnd() | ast.BitOr(), right=ast.Compare()) if not _is_bracketed(node):
                    raise JaxivError(f"In {excerpt(name)}, it is unclear what is compared. Add brackets around it.")


def _is_bracketed(node: ast.Compare) -> bool:
    """Whether the left operand has brackets of its own, which start the comparison before the operand."""
    return (node.lineno, node.col_offset) != (node.left.lineno, node.left.col_offset)

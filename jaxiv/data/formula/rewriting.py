"""From the Python that a user wrote to the plain form that is evaluated, refusing what would be misread.

The tables here list the functions that an expression may call, and which rows each of them looks at.
"""

import ast
import copy
import enum
import itertools
from collections.abc import Iterator, Mapping
from typing import NamedTuple, NoReturn

import numpy as np

from jaxiv.data.formula.syntax import excerpt, explain_function
from jaxiv.errors import JaxivError, suggest


class Reach(enum.Enum):
    """What an operation needs in order to give one row its value."""

    ROW = enum.auto()  # that row's values, none of them missing
    ON_MISSING = enum.auto()  # that row, even if some of its values are missing
    SAMPLE = enum.auto()  # the rows that the model uses, to which it is fitted
    PANEL = enum.auto()  # the same unit at another time
    COLUMN = enum.auto()  # perhaps every row of the data, in their order. Whatever is not known is taken to be this.


def _names(owner: str, names: str) -> list[str]:
    return [owner + name for name in names.split()]


ELEMENTARY = _names("", "log log2 log10 log1p exp exp2 sqrt")  # NumPy's, without the np.
BUILTINS = _names("", "min max sum len range list tuple sorted float int")
PANDAS = _names("", "cut qcut to_datetime to_numeric isna isnull notna notnull Timestamp Timedelta")
ACCESSORS = ("dt", "str", "cat", "values")

_REACH = {
    **dict.fromkeys([*ELEMENTARY, *_names("", "I exp10 abs pow round range float int")], Reach.ROW),
    **dict.fromkeys(_names("np.", "clip round around select isclose datetime64 timedelta64"), Reach.ROW),
    **dict.fromkeys(_names("pd.", "Timestamp Timedelta"), Reach.ROW),
    **dict.fromkeys(_names(".", "abs astype between clip pow round eq ne lt le gt ge"), Reach.ROW),
    **dict.fromkeys(_names("np.", "where isnan isfinite nan_to_num fmax fmin"), Reach.ON_MISSING),
    **dict.fromkeys(_names("pd.", "isna isnull notna notnull"), Reach.ON_MISSING),
    **dict.fromkeys(_names(".", "isna isnull notna notnull fillna combine_first where mask replace"), Reach.ON_MISSING),
    **dict.fromkeys(_names("", "center scale standardize poly bs cr cs cc"), Reach.SAMPLE),
    **dict.fromkeys(_names("", "lag lead diff"), Reach.PANEL),
}
FUNCTIONS = sorted({*(name for name in _REACH if "." not in name), *BUILTINS})
_LOOK_UPS = {".isin", ".map", "np.isin", "np.digitize", "np.interp"}  # these search the whole of their other arguments
_WITH_PLAIN_KEYWORDS = {".fillna", ".replace", ".where", ".mask", ".map", "np.isin"}  # limit= would look at other rows
_TABULAR = {".str.cat", ".str.get_dummies", ".str.extract", ".dt.isocalendar"}


def called(node: ast.Call) -> str:
    """The function's name: "log", "np.log", ".fillna" for a method, ".str.lower" for an accessor's."""
    match node.func:
        case ast.Name(id=name):
            return name
        case ast.Attribute(value=ast.Name(id="np" | "pd" as module), attr=name):
            return f"{module}.{name}"
        case ast.Attribute(value=ast.Attribute(attr="dt" | "str" as accessor), attr=name):
            return f".{accessor}.{name}"
        case ast.Attribute(attr=name):
            return f".{name}"
    return ""


def as_ufunc(name: str) -> np.ufunc | None:
    """NumPy's elementwise function of this name, if there is one."""
    if name in ELEMENTARY or name.startswith("np."):
        ufunc = vars(np).get(name.removeprefix("np."))
        return ufunc if isinstance(ufunc, np.ufunc) and ufunc.signature is None else None
    return None


def has_column(node: ast.AST) -> bool:
    """Whether an expression whose columns have been numbered uses any."""
    return any(isinstance(part, ast.Name) and part.id.startswith("_") for part in ast.walk(node))


def reach(node: ast.AST) -> Reach:
    """Of one operation, whatever its operands do."""
    match node:
        case ast.Call():
            return _reach_of_call(node)
        case ast.Subscript(value=ast.Attribute(attr="str")):
            return Reach.ROW
        case ast.Attribute(attr="cat") | ast.Subscript() | ast.BinOp(op=ast.MatMult()):
            return Reach.COLUMN
        case ast.Attribute(value=ast.Name(id="np"), attr="nan"):
            return Reach.ON_MISSING
    return Reach.ROW


def _reach_of_call(node: ast.Call) -> Reach:
    name = called(node)
    keywords = {keyword.arg for keyword in node.keywords}
    if name in _WITH_PLAIN_KEYWORDS and not keywords <= {"value", "values", "to_replace", "cond", "other"}:
        return Reach.COLUMN
    if name in _LOOK_UPS:
        searched = [*node.args[name.startswith("np.") :], *node.keywords]
        return Reach.COLUMN if any(map(has_column, searched)) else Reach.ROW
    if name in _REACH:
        return _REACH[name]
    is_accessor = name.startswith((".dt.", ".str.")) and name not in _TABULAR
    return Reach.ROW if is_accessor or as_ufunc(name) else Reach.COLUMN


def is_conversion(node: ast.AST) -> bool:
    """Whether an operation that is handed whole columns is known to convert each row by itself all the same."""
    if not isinstance(node, ast.Call):
        return isinstance(node, ast.Subscript) and isinstance(node.slice, ast.Tuple)  # poly(x, 2)[:, 0]
    if called(node) == "pd.cut":
        return any(isinstance(bins, ast.List | ast.Tuple) for bins in [*node.args, *(k.value for k in node.keywords)])
    return called(node) in (*_TABULAR, "pd.to_datetime", "pd.to_numeric", "np.digitize")


class Input(NamedTuple):
    """A column as one expression uses it."""

    column: str
    as_written: bool  # it meets text, so "Yes" and "01" must not be read as numbers


_NODES = (
    *(ast.Name, ast.Constant, ast.Attribute, ast.Subscript, ast.Slice, ast.Call, ast.keyword),
    *(ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.IfExp, ast.List, ast.Tuple, ast.Set, ast.Dict),
    *(ast.operator, ast.unaryop, ast.boolop, ast.cmpop, ast.expr_context),
)
# NumPy takes the argument after these for the array to overwrite, for an axis, or for whether to copy.
_MOST_ARGUMENTS = {"np.clip": 3, "np.round": 2, "np.around": 2, "np.nan_to_num": 1}
_EXTREMES = {"max", "min", "np.max", "np.min", "np.amax", "np.amin", "np.nanmax", "np.nanmin"}
_MATCHING = {".isin", "np.isin", ".between", ".map", ".replace", ".eq", ".ne", ".lt", ".le", ".gt", ".ge"}
_MATCHING |= {"np.equal", "np.not_equal", ".fillna", ".where", ".mask", "np.where"}
_MOVING = {"I", "lag", "lead", ".shift", ".ffill", ".bfill", ".groupby", ".fillna", ".where", ".mask", "np.where"}


def rewrite(tree: ast.expr, term: str, spelling: Mapping[str, str]) -> tuple[ast.expr, tuple[Input, ...]]:
    """The expression with `_0`, `_1`, ... for its inputs, so that names are never code and never hide a function.

    Conditions come out as single comparisons, `.isin()`, `and`, `or` and `not`, and `a if c else b` as `np.where`.
    """
    tree = _Plain(term, spelling).visit(tree)
    written = set(_meeting_text(tree)) if set(term) & set("'\".") else set()
    inputs: dict[Input, int] = {}
    for node in _columns(tree):
        node.id = f"_{inputs.setdefault(Input(node.id[1:], node in written), len(inputs))}"
    return tree, tuple(inputs)


def _columns(node: ast.AST) -> Iterator[ast.Name]:
    if isinstance(node, ast.Name) and node.id.startswith("_"):
        yield node
    for child in ast.iter_child_nodes(node):
        yield from _columns(child)


def _is_module(node: ast.AST, attribute: str) -> bool:
    return isinstance(node, ast.Name) and (node.id == "np" or (node.id == "pd" and attribute in PANDAS))


def _is_missing(node: ast.AST) -> bool:
    match node:
        case ast.Constant(value=None) | ast.Attribute(value=ast.Name(id="np"), attr="nan"):
            return True
    return False


class _Plain(ast.NodeTransformer):
    def __init__(self, term: str, spelling: Mapping[str, str]) -> None:
        self.term = term
        self.spelling = spelling

    def refuse(self, reason: str) -> NoReturn:
        raise JaxivError(f"In {excerpt(self.term)}, {reason}")

    def column(self, name: str) -> ast.expr:
        return ast.Name(f"_{name}")

    def generic_visit(self, node: ast.AST) -> ast.AST:
        unpacks = (isinstance(node, ast.keyword) and not node.arg) or (isinstance(node, ast.Dict) and None in node.keys)
        if unpacks or not isinstance(node, _NODES):
            self.refuse("there is Python that a term cannot hold. Compute the term as a column of the data.")
        return super().generic_visit(node)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return self.column(self.spelling.get(node.id, node.id).strip("`"))

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        path = [node.attr]
        root = node.value
        while isinstance(root, ast.Attribute):
            path = [root.attr, *path]
            root = root.value
        if _is_module(root, path[0]):
            return node
        if isinstance(root, ast.Name) and set(ACCESSORS).isdisjoint(path):
            return self.column(".".join([self.spelling.get(root.id, root.id).strip("`"), *path]))  # hh.income, from R
        return self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor):
            self.refuse("^ would be Python's exclusive or. Write ** for a power.")
        if isinstance(node.op, ast.LShift | ast.RShift):
            self.refuse("<< and >> would shift bits. Write < or > for a comparison.")
        return self.generic_visit(node)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        return ast.UnaryOp(ast.Not() if isinstance(node.op, ast.Invert) else node.op, self.visit(node.operand))

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        if any(isinstance(value, ast.Constant) for value in node.values):
            self.refuse("& and | must join conditions. Write (k == 1) | (k == 2), or k.isin([1, 2]).")
        return self.generic_visit(node)

    def visit_IfExp(self, node: ast.IfExp) -> ast.AST:
        return self.visit(ast.Call(ast.Attribute(ast.Name("np"), "where"), [node.test, node.body, node.orelse], []))

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        operands = [node.left, *node.comparators]
        if any(map(_is_missing, operands)):
            self.refuse("no value equals a missing one. Write x.isna() or x.notna().")
        if len(node.ops) > 1:
            # The middle operands are copied, which would double the work at each level of nesting.
            if any(isinstance(part, ast.Compare) for operand in operands[1:-1] for part in ast.walk(operand)):
                self.refuse("comparisons are chained and nested. Join single comparisons with &.")
            pairs = zip(node.ops, itertools.pairwise(operands), strict=True)
            links = [ast.Compare(a, [op], [copy.deepcopy(b)]) for op, (a, b) in pairs]
            return ast.BoolOp(ast.And(), [self.visit(link) for link in links])
        if isinstance(node.ops[0], ast.Is | ast.IsNot):
            self.refuse("'is' compares objects and not values. Write == or !=.")
        if isinstance(node.ops[0], ast.In | ast.NotIn):
            if isinstance(node.left, ast.Constant):
                self.refuse("'in' needs a column on its left. Write x.str.contains('a') to search text.")
            test = self.visit(ast.Call(ast.Attribute(node.left, "isin"), node.comparators, []))
            return test if isinstance(node.ops[0], ast.In) else ast.UnaryOp(ast.Not(), test)
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not isinstance(method := node.func, ast.Name | ast.Attribute):
            self.refuse("what is called is no function. Write * for a product.")
        if isinstance(method, ast.Attribute) and not _is_module(method.value, method.attr):
            method.value = self.visit(method.value)
        name = called(node)
        if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self.column(str(node.args[0].value))
        self.check_arguments(name, node)
        if name == ".astype":  # a type is no column
            types = [ast.Constant(arg.id) if isinstance(arg, ast.Name) else self.visit(arg) for arg in node.args]
            return ast.Call(method, types, [self.visit(keyword) for keyword in node.keywords])
        return ast.Call(method, [self.visit(arg) for arg in node.args], [self.visit(arg) for arg in node.keywords])

    def check_arguments(self, name: str, node: ast.Call) -> None:
        count = len(node.args)
        keywords = {keyword.arg for keyword in node.keywords}
        if "." not in name and name not in FUNCTIONS:
            name = self.spelling.get(name, name)
            if name == "C":
                raise JaxivError(f"C() cannot be used in {excerpt(self.term)}.{explain_function(name)}")
            hint = suggest(name, FUNCTIONS) or " NumPy's functions are written np.name(x)."
            raise JaxivError(f"The term {excerpt(self.term)} uses {name!r}, which is unknown.{hint}")
        if name == "I" and (keywords or count != 1):
            self.refuse("I() takes one expression. Write == for a comparison.")
        if name in _EXTREMES and count > 1:
            self.refuse(f"{name}() is for one whole column. Write np.{name[-3:]}imum(a, b) for the choice in each row.")
        ufunc = as_ufunc(name)
        most = 2 if name == "log" else ufunc.nin if ufunc else _MOST_ARGUMENTS.get(name, count)
        if count > most:
            advice = f"Nest the calls, as in {name}(a, {name}(b, c))." if ufunc and most == 2 else "Remove it."
            if "log" in name.removeprefix("np.logical"):
                advice = "Write log(x, 10) for another base."
            elif name == "np.nan_to_num":
                advice = "Write x.fillna(value)."
            self.refuse(
                f"{name}() takes {most} argument{'s' * (most > 1)}, and NumPy would take one more for the place of "
                f"its output or for an option. {advice}"
            )
        if overwriting := keywords & ({"out", "inplace", "copy", "where"} if ufunc else {"out", "inplace", "copy"}):
            self.refuse(f"{min(map(str, overwriting))}= would write into a column. Remove it, or use np.where().")


def _has_text(node: ast.AST) -> bool:
    match node:
        case ast.Constant(value=str()):
            return True
        case ast.List(elts=items) | ast.Tuple(elts=items) | ast.Set(elts=items):
            return any(map(_has_text, items))
        case ast.Dict(keys=keys):
            return any(key is not None and _has_text(key) for key in keys)
        case ast.BinOp(left=left, op=ast.Add(), right=right):
            return _has_text(left) or _has_text(right)
    return False


def _operands(node: ast.Call) -> list[ast.expr]:
    """The column and what it is matched with or replaced by. Conditions, and the results of a look-up, are not."""
    name = called(node)
    owner = [node.func.value] if name.startswith(".") and isinstance(node.func, ast.Attribute) else []
    if name.endswith((".where", ".mask")):
        return [*owner, *node.args[1:]]
    if name == ".replace":
        return [*owner, *node.args[:1]]
    return [*owner, *node.args, *(keyword.value for keyword in node.keywords if keyword.arg in ("value", "other"))]


def _carried(node: ast.AST) -> Iterator[ast.AST]:
    """The columns whose values come through `node` unchanged."""
    match node:
        case ast.Name():
            yield node
        case ast.Call() if called(node) in _MOVING:
            for operand in _operands(node):
                yield from _carried(operand)
        case ast.Attribute(value=owner, attr="values"):
            yield from _carried(owner)


def _meeting_text(tree: ast.AST) -> Iterator[ast.AST]:
    """The columns that are used as text or as labels."""
    for node in ast.walk(tree):
        operands: list[ast.expr] = []
        match node:
            case ast.Compare(left=left, comparators=[right]) | ast.BinOp(left=left, op=ast.Add(), right=right):
                operands = [left, right] if _has_text(left) or _has_text(right) else []
            case ast.Attribute(value=owner, attr="str" | "cat" | "dt"):
                operands = [owner]
            case ast.Call(func=ast.Attribute(value=owner, attr="astype"), args=[ast.Constant(value="str" | "string")]):
                operands = [owner]
            case ast.Call(func=ast.Attribute(attr="groupby"), args=[keys, *_]):
                operands = keys.elts if isinstance(keys, ast.List) else [keys]
            case ast.Call(args=[text, *_]) if called(node) == "pd.to_datetime":
                operands = [text]
            case ast.Call() if called(node) in _MATCHING and any(map(_has_text, _operands(node))):
                operands = _operands(node)
        for operand in operands:
            yield from _carried(operand)

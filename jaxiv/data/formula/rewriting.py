"""Rewriting the Python that a user wrote into the plain form that is evaluated, refusing what would be misread."""

import ast
import copy
import itertools
from collections.abc import Iterator, Mapping
from typing import NoReturn

from jaxiv.data.formula.hints import explain_function
from jaxiv.data.formula.operations import ACCESSORS, FUNCTIONS, PANDAS, as_ufunc, called
from jaxiv.data.formula.syntax import excerpt
from jaxiv.data.formula.variables import Input
from jaxiv.errors import JaxivError, suggest

_NODES = (
    *(ast.Name, ast.Constant, ast.Attribute, ast.Subscript, ast.Slice, ast.Call, ast.keyword),
    *(ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.IfExp, ast.List, ast.Tuple, ast.Set, ast.Dict),
    *(ast.operator, ast.unaryop, ast.boolop, ast.cmpop, ast.expr_context),
)
# NumPy takes the argument after these for the array to overwrite, for an axis, or for whether to copy.
_MOST_ARGUMENTS = {"log": 2, "np.clip": 3, "np.round": 2, "np.around": 2, "np.nan_to_num": 1}
_EXTREMES = {"max", "min", "np.max", "np.min", "np.amax", "np.amin", "np.nanmax", "np.nanmin"}
# These match a column with other values, or replace it by them.
_MATCHING = {".isin", "np.isin", ".between", ".map", ".replace", ".eq", ".ne", ".lt", ".le", ".gt", ".ge"}
_MATCHING |= {"np.equal", "np.not_equal", ".fillna", ".where", ".mask", "np.where"}
# These move a column's values without changing them.
_MOVING = {"I", "lag", "lead", ".shift", ".ffill", ".bfill", ".groupby", ".fillna", ".where", ".mask", "np.where"}


def rewrite(tree: ast.expr, term: str, spelling: Mapping[str, str]) -> tuple[ast.expr, tuple[Input, ...]]:
    """Return the expression with `_0`, `_1`, ... for its inputs, and those inputs.

    Numbered inputs are never code, and never hide a function. Conditions come out as single comparisons, `.isin()`,
    `and`, `or` and `not`, and `a if c else b` as `np.where`.
    """
    tree = _Plain(term, spelling).visit(tree)
    may_meet_text = any(mark in term for mark in "'\".")
    as_written = set(_meeting_text(tree)) if may_meet_text else set()
    numbers: dict[Input, int] = {}
    for node in _columns(tree):
        source = Input(node.id.removeprefix("_"), node in as_written)
        number = numbers.setdefault(source, len(numbers))
        node.id = f"_{number}"
    return tree, tuple(numbers)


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
    """The pass that marks each column's name with a leading underscore, and simplifies or refuses the rest."""

    def __init__(self, term: str, spelling: Mapping[str, str]) -> None:
        self.term = term
        self.spelling = spelling

    def refuse(self, reason: str) -> NoReturn:
        raise JaxivError(f"In {excerpt(self.term)}, {reason}")

    def column(self, name: str) -> ast.expr:
        return ast.Name(f"_{name}")

    def generic_visit(self, node: ast.AST) -> ast.AST:
        unpacks_keywords = isinstance(node, ast.keyword) and not node.arg
        unpacks_dict = isinstance(node, ast.Dict) and None in node.keys
        if unpacks_keywords or unpacks_dict or not isinstance(node, _NODES):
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
        operator = ast.Not() if isinstance(node.op, ast.Invert) else node.op
        return ast.UnaryOp(operator, self.visit(node.operand))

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
            links = [ast.Compare(left, [op], [copy.deepcopy(right)]) for op, (left, right) in pairs]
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
        method = node.func
        if not isinstance(method, ast.Name | ast.Attribute):
            self.refuse("what is called is no function. Write * for a product.")
        if isinstance(method, ast.Attribute) and not _is_module(method.value, method.attr):
            method.value = self.visit(method.value)
        name = called(node)
        if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self.column(str(node.args[0].value))
        self.check_arguments(name, node)
        if name == ".astype":  # a type is no column
            arguments = [ast.Constant(arg.id) if isinstance(arg, ast.Name) else self.visit(arg) for arg in node.args]
        else:
            arguments = [self.visit(arg) for arg in node.args]
        return ast.Call(method, arguments, [self.visit(keyword) for keyword in node.keywords])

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
        self.check_count(name, count)
        overwriting = ["copy", "inplace", "out"]
        if as_ufunc(name):
            overwriting.append("where")
        for keyword in overwriting:
            if keyword in keywords:
                self.refuse(f"{keyword}= would write into a column. Remove it, or use np.where().")

    def check_count(self, name: str, count: int) -> None:
        ufunc = as_ufunc(name)
        most = _MOST_ARGUMENTS.get(name, ufunc.nin if ufunc else count)
        if count <= most:
            return
        if "log" in name.removeprefix("np.logical"):
            advice = "Write log(x, 10) for another base."
        elif name == "np.nan_to_num":
            advice = "Write x.fillna(value)."
        elif ufunc and most == 2:
            advice = f"Nest the calls, as in {name}(a, {name}(b, c))."
        else:
            advice = "Remove it."
        noun = "arguments" if most > 1 else "argument"
        self.refuse(
            f"{name}() takes {most} {noun}, and NumPy would take one more for the place of its output or for an "
            f"option. {advice}"
        )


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
    """Return the column and what it is matched with or replaced by, but no condition and no result of a look-up."""
    name = called(node)
    owner = [node.func.value] if name.startswith(".") and isinstance(node.func, ast.Attribute) else []
    if name.endswith((".where", ".mask")):
        return [*owner, *node.args[1:]]
    if name == ".replace":
        return [*owner, *node.args[:1]]
    return [*owner, *node.args, *(keyword.value for keyword in node.keywords if keyword.arg in ("value", "other"))]


def _carried(node: ast.AST) -> Iterator[ast.AST]:
    """Yield the columns whose values come through `node` unchanged."""
    match node:
        case ast.Name():
            yield node
        case ast.Call() if called(node) in _MOVING:
            for operand in _operands(node):
                yield from _carried(operand)
        case ast.Attribute(value=owner, attr="values"):
            yield from _carried(owner)


def _meeting_text(tree: ast.AST) -> Iterator[ast.AST]:
    """Yield the columns that are used as text or as labels."""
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

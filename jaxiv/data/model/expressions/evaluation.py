"""Evaluating an expression node by node. `eval` could not carry missing values, or tell a row from a column."""

import ast
import builtins
import functools
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxiv.data.formula.operations import BUILTINS, called, has_column, is_conversion, reach
from jaxiv.data.formula.syntax import excerpt
from jaxiv.data.formula.variables import Reach, Variable
from jaxiv.data.model.arrays import State
from jaxiv.data.model.expressions import missing_values, whole_columns
from jaxiv.data.model.expressions.arithmetic import calculate
from jaxiv.data.model.expressions.columns import Column, TermError, as_shown, by_row, is_missing, is_numeric, plain
from jaxiv.data.model.expressions.comparisons import absence_note, compare, is_among
from jaxiv.data.model.expressions.functions import COMPARISONS, call_on_rows, through
from jaxiv.data.model.expressions.panel import Panel, shift
from jaxiv.data.model.expressions.transforms import transform
from jaxiv.data.model.grouping import Values
from jaxiv.data.model.matching import find_labels
from jaxiv.errors import JaxivError

_OPERATORS: dict[type, Callable[[Any, Any], Any]] = {
    **{ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv},
    **{ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod, ast.Pow: operator.pow},
    **{ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le},
    **{ast.Gt: operator.gt, ast.GtE: operator.ge},
}
# These jump where a value passes a mark, so it matters on which side of the mark a float32 falls.
_JUMPING = {"isin", "between", "map", "replace", "astype", "int", "floor", "ceil", "trunc", "rint", "round", "around"}
_JUMPING |= {"sign", "heaviside", "mod", "remainder", "fmod", "floor_divide", "digitize", "searchsorted"}
_USES_ORDER = r"[<>]|\.(cat|between|[lg][te]|less|greater|rank|cumm)"


@dataclass(frozen=True)
class Evaluated:
    """An expression's values: one column, or several for a basis such as `poly(x, 2)`."""

    name: str
    column: Column
    state: State = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    spans_rows: bool = False  # a row's value depends on which other rows there are, beyond what `state` was given
    unseen: tuple[tuple[np.ndarray, pd.Index], ...] = ()  # new rows whose labels have no rank in `state`, and those

    def take(self, rows: np.ndarray | None) -> "Evaluated":
        return self if rows is None else replace(self, column=self.column.take(rows))

    def parts(self) -> dict[str, Values]:
        """Return the named columns, once the missing values have been taken out."""
        values = self.column.values
        if values.ndim == 1:
            return {self.name: plain(self.column) if values.dtype == object else values}
        keys = self.column.keys or range(values.shape[1])
        return {f"{self.name}[{key}]": part for key, part in zip(keys, values.T, strict=True)}


class _Scope(NamedTuple):
    """What the operations above a node ask of it."""

    as_shown: bool  # float32 is to be taken for the decimal that it prints as
    sample: np.ndarray | None  # the rows to which a transform is fitted; None for all


def evaluate(
    variable: Variable,
    inputs: Sequence[Column],
    *,
    panel: Panel | None = None,
    sample: np.ndarray | None = None,
    state: State | None = None,
) -> Evaluated:
    """Evaluate a variable's code on these rows. Given an earlier `state`, use again what that evaluation learnt."""
    code = variable.code
    size = len(inputs[0].values)
    assert code is not None
    if not size:
        return Evaluated(variable.name, Column(np.empty(0)))
    names = {f"_{number}": column for number, column in enumerate(inputs)}
    walk = _Walk(names, size, panel, dict(state or {}))
    if re.search(_USES_ORDER, code):
        for number, column in enumerate(inputs):
            names[f"_{number}"] = walk.in_fitted_order((-1, number), column)
    result = _run(variable, lambda: walk.value(_parse(code), _Scope(variable.is_factor, sample)))
    if not isinstance(result, Column) or result.values.ndim > 2 or not result.values.shape[-1]:
        raise JaxivError(f"The term {excerpt(variable.name)} does not give one value per row. Mend it, or remove it.")
    if result.values.dtype.kind in "cSV":
        raise JaxivError(f"The term {excerpt(variable.name)} gives neither real numbers nor labels. Mend it.")
    notes = tuple(f"In {variable.name}, {note}" for note in walk.notes)
    return Evaluated(variable.name, result, walk.state, notes, walk.spans_rows, tuple(walk.unseen))


def evaluate_constant(variable: Variable, code: str, names: Mapping[str, Any]) -> Any:
    """Evaluate code that uses `names` and no column, such as the contrasts of a factor."""
    return _run(variable, lambda: _Walk(names, -1, None, {}).value(_parse(code), _Scope(False, None)))


def _run(variable: Variable, work: Callable[[], Any]) -> Any:
    """Do the work, and name the term in any error."""
    try:
        with np.errstate(all="ignore"):
            return work()
    except JaxivError:
        raise
    except TermError as error:
        raise JaxivError(f"In the term {excerpt(variable.name)}, {error}") from None
    except Exception as error:
        raise JaxivError(
            f"The term {excerpt(variable.name)} cannot be evaluated ({type(error).__name__}: {str(error)[:300]}). "
            "Mend it, or compute it as a column."
        ) from error


@functools.lru_cache(maxsize=256)
def _parse(code: str) -> ast.expr:
    return ast.parse(code, mode="eval").body


def _place(node: ast.expr) -> tuple[int, int | None]:
    return node.col_offset, node.end_col_offset


@dataclass
class _Walk:
    """One evaluation of an expression on `size` rows, with what it learns and notes on the way."""

    names: Mapping[str, Any]
    size: int
    panel: Panel | None
    state: State
    notes: list[str] = field(default_factory=list)
    spans_rows: bool = False
    unseen: list[tuple[np.ndarray, pd.Index]] = field(default_factory=list)

    def value(self, node: ast.AST | None, scope: _Scope) -> Any:
        match node:
            case None:
                return None
            case ast.Name(id=name):
                return self.look_up(name, scope)
            case ast.Constant(value=value):
                return value
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                if isinstance(op, ast.FloorDiv | ast.Mod):
                    scope = scope._replace(as_shown=True)
                return by_row(calculate, _OPERATORS[type(op)], self.value(left, scope), self.value(right, scope))
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return missing_values.negate(self.value(operand, scope))
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as op, operand=operand):
                sign = -1 if isinstance(op, ast.USub) else 1
                return by_row(calculate, operator.mul, sign, self.value(operand, scope))
            case ast.BoolOp(op=op, values=values):
                return missing_values.connect(isinstance(op, ast.Or), *(self.value(value, scope) for value in values))
            case ast.Compare(left=left, ops=[op], comparators=[right]) if type(op) in _OPERATORS:
                return by_row(self.compare, _OPERATORS[type(op)], *self.sides(left, right, scope))
            case ast.List(elts=items) | ast.Set(elts=items):
                return [self.value(item, scope) for item in items]
            case ast.Tuple(elts=items):
                return tuple(self.value(item, scope) for item in items)
            case ast.Dict(keys=keys, values=values):
                return {self.value(key, scope): self.value(item, scope) for key, item in zip(keys, values, strict=True)}
            case ast.Slice(lower=lower, upper=upper, step=step):
                return slice(*(self.value(part, scope) for part in (lower, upper, step)))
            case ast.Attribute(value=ast.Attribute(value=owner, attr="dt"), attr=name):
                return by_row(through, "dt", operator.attrgetter(name), self.value(owner, scope))
            case ast.Subscript(value=ast.Attribute(value=owner, attr="str"), slice=index):
                return by_row(through, "str", operator.itemgetter(self.value(index, scope)), self.value(owner, scope))
            case ast.Attribute(value=ast.Attribute(value=owner, attr="cat"), attr="codes"):
                column = self.in_fitted_order(_place(node), self.value(owner, scope), any_categories=True)
                return by_row(lambda column: pd.Series(column.values).cat.codes, column)
            case ast.Attribute(value=owner, attr=name):
                return whole_columns.attribute(self.value(owner, scope), name, self.size)
            case ast.Call() if reach(node) is not Reach.COLUMN:
                return self.call(node, scope)
            case ast.Call() | ast.Subscript() | ast.BinOp(op=ast.MatMult()):
                return self.on_whole_columns(node, scope)
        raise TermError("there is Python that a term cannot hold. Write it out, or compute the term as a column.")

    def in_fitted_order(self, place: tuple[int, int | None], column: Column, *, any_categories: bool = False) -> Column:
        """Record the order of a column's categories, or give new rows the order that was recorded."""
        values = column.values
        is_ranked = isinstance(values, pd.Categorical) and (values.ordered or any_categories)
        if place not in self.state:
            self.state[place] = values.dtype if is_ranked else None
            return column
        dtype = self.state[place]
        if dtype is None:
            return by_row(plain, column) if is_ranked else column
        codes, labels = pd.factorize(values)
        labels = pd.Index(np.asarray(labels))
        places = find_labels(dtype.categories, labels)
        ranks = np.append(places, 0)[codes]  # a missing value has the code -1
        self.unseen.append((ranks < 0, labels[places < 0]))
        return replace(column, values=pd.Categorical.from_codes(np.maximum(ranks, 0), dtype=dtype))

    def look_up(self, name: str, scope: _Scope) -> Any:
        if name not in self.names:
            if name in ("np", "pd", *BUILTINS):
                return {"np": np, "pd": pd}.get(name) or getattr(builtins, name)
            raise TermError(f"{name!r} is unknown. Text goes in quotes, and C() takes one column.")
        value = self.names[name]
        if isinstance(value, Column) and value.values.dtype in (np.float32, np.float16):
            values = np.asarray(value.values)
            return replace(value, values=as_shown(values) if scope.as_shown else values.astype(np.float64))
        return value

    def sides(self, left: ast.expr, right: ast.expr, scope: _Scope) -> tuple[Any, Any]:
        """Evaluate both sides of a comparison, with float32 as the decimals that it prints as."""
        if isinstance(left, ast.Name) and isinstance(right, ast.Constant) and isinstance(right.value, int | float):
            # Rounding the one cutoff gives the same answer as turning every float32 into its decimal.
            column = self.names.get(left.id)
            cutoff = right.value
            is_single = isinstance(column, Column) and column.values.dtype == np.float32
            if is_single and abs(cutoff) < 2**24 and float(str(np.float32(cutoff))) == cutoff:
                return column, np.float32(cutoff)
        scope = scope._replace(as_shown=True)
        return self.value(left, scope), self.value(right, scope)

    def compare(self, operation: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
        result = compare(operation, left, right)
        if operation in (operator.eq, operator.ne):
            for column, wanted in ((left, right), (right, left)):
                if isinstance(column, Column) and np.isscalar(wanted):
                    self.note_absence(column, [wanted], result == (operation is operator.eq))
        return result

    def is_among(self, column: Any, values: Any) -> Any:
        values = [values] if is_numeric(values) and np.isscalar(values) else values
        result = is_among(column, values)
        if isinstance(column, Column):
            self.note_absence(column, values, result)
        return result

    def note_absence(self, column: Column, wanted: Any, matched: np.ndarray) -> None:
        if note := absence_note(column, wanted, matched):
            self.notes.append(note)

    def arguments(self, node: ast.Call, scope: _Scope) -> tuple[list[Any], dict[str, Any]]:
        options = {str(keyword.arg): self.value(keyword.value, scope) for keyword in node.keywords}
        return [self.value(arg, scope) for arg in node.args], options

    def call(self, node: ast.Call, scope: _Scope) -> Any:
        name = called(node)
        reached = reach(node)
        if name in COMPARISONS or name.rpartition(".")[2] in _JUMPING:
            scope = scope._replace(as_shown=True)
        operands, options = self.arguments(node, scope._replace(sample=None) if reached is Reach.PANEL else scope)
        if name.startswith("."):
            owner: Any = node.func
            for _ in range(name.count(".")):  # twice for x.str.lower
                owner = owner.value
            operands.insert(0, self.value(owner, scope))
            if not isinstance(operands[0], Column):  # such as x.mean().round(2)
                return whole_columns.call(operator.attrgetter(name[1:])(operands[0]), operands[1:], options, self.size)
        if reached is Reach.SAMPLE:
            state = self.state.setdefault(_place(node), {})
            return transform(name, state, scope.sample, *operands, **options)
        if reached is Reach.PANEL:
            return shift(name, self.panel, *operands, **options)
        if name in (".isin", "np.isin"):
            if any(isinstance(listed, list | tuple) and any(map(is_missing, listed)) for listed in operands):
                raise TermError("no value equals a missing one. Write x.isna() | x.isin([1, 2]).")
            return by_row(self.is_among, *operands, **options)
        return call_on_rows(name, *operands, **options)

    def on_whole_columns(self, node: ast.Call | ast.Subscript | ast.BinOp, scope: _Scope) -> Any:
        """Hand whole columns to pandas or NumPy. A summary, such as a mean, is kept in the state for new rows."""
        place = _place(node)
        if isinstance(node, ast.Call) and called(node) in ("pd.cut", "pd.qcut"):
            operands, options = self.arguments(node, _Scope(called(node) == "pd.cut" or scope.as_shown, None))
            bins = self.state.setdefault(place, {})
            self.spans_rows |= not bins and not is_conversion(node)
            return whole_columns.cut(getattr(pd, called(node)[3:]), bins, operands, options, self.size)
        if place in self.state:
            return self.state[place]
        name = called(node).rpartition(".")[2] if isinstance(node, ast.Call) else ""
        scope = scope._replace(sample=None)
        if isinstance(node, ast.Subscript):
            result = whole_columns.subscript(self.value(node.value, scope), self.value(node.slice, scope), self.size)
        elif isinstance(node, ast.BinOp):
            sides = [self.value(node.left, scope), self.value(node.right, scope)]
            result = whole_columns.call(np.dot, sides, {}, self.size)
        else:
            if name in _JUMPING:
                scope = scope._replace(as_shown=True)
            operands, options = self.arguments(node, scope)
            if isinstance(node.func, ast.Attribute):
                owner = self.value(node.func.value, scope)
                result = whole_columns.call_method(owner, node.func.attr, operands, options, self.size)
            else:
                result = whole_columns.call(self.value(node.func, scope), operands, options, self.size)
        self.spans_rows |= has_column(node) and not is_conversion(node)
        if whole_columns.is_summary(name, result) or not (has_column(node) or isinstance(result, Column)):
            self.state[place] = result
        return result

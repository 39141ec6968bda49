"""The functions that an expression may call, and which rows each of them looks at."""

import ast

import numpy as np

from jaxiv.data.formula.variables import Reach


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
    """Return the function's name: "log", "np.log", ".fillna" for a method, ".str.lower" for an accessor's."""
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
    """Return NumPy's elementwise function of this name, if there is one."""
    if name in ELEMENTARY or name.startswith("np."):
        ufunc = vars(np).get(name.removeprefix("np."))
        return ufunc if isinstance(ufunc, np.ufunc) and ufunc.signature is None else None
    return None


def has_column(node: ast.AST) -> bool:
    """Return whether an expression whose columns have been numbered uses any."""
    return any(isinstance(part, ast.Name) and part.id.startswith("_") for part in ast.walk(node))


def reach(node: ast.AST) -> Reach:
    """Return the reach of one operation, whatever that of its operands."""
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
        arguments = node.args[1:] if name.startswith("np.") else node.args
        searched = [*arguments, *node.keywords]
        return Reach.COLUMN if any(map(has_column, searched)) else Reach.ROW
    if name in _REACH:
        return _REACH[name]
    is_accessor = name.startswith((".dt.", ".str.")) and name not in _TABULAR
    return Reach.ROW if is_accessor or as_ufunc(name) else Reach.COLUMN


def is_conversion(node: ast.AST) -> bool:
    """Return whether an operation that is handed whole columns is known to convert each row by itself."""
    if not isinstance(node, ast.Call):
        return isinstance(node, ast.Subscript) and isinstance(node.slice, ast.Tuple)  # poly(x, 2)[:, 0]
    if called(node) == "pd.cut":
        arguments = [*node.args, *(keyword.value for keyword in node.keywords)]
        return any(isinstance(bins, ast.List | ast.Tuple) for bins in arguments)
    return called(node) in (*_TABULAR, "pd.to_datetime", "pd.to_numeric", "np.digitize")

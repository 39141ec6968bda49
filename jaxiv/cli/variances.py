"""The value of `--vcov`: a name, or a record of options that is written as in Python, where quotes may be left out."""

import ast
import inspect
import math
from typing import Any

from jaxiv.core.choices import RECORDS, plain_variances, spell_record
from jaxiv.errors import JaxivError, check_choice

_EXAMPLE = '--vcov "Conley(lat, lon, 100, kernel=bartlett)"'


def describe_variances() -> list[str]:
    """Return each way of writing the flag, for its help."""
    return [*plain_variances(), *(f'"{spell_record(record)}"' for record in RECORDS.values())]


def _value(node: ast.expr) -> Any:
    if isinstance(node, ast.List | ast.Tuple):
        return list(map(_value, node.elts))
    if ast.unparse(node) in ("inf", "np.inf"):
        return math.inf
    return node.id if isinstance(node, ast.Name) else ast.literal_eval(node)


def read_variance(text: str) -> Any:
    """Return the `vcov` that the text stands for. Nothing in it is run."""
    name, bracket, rest = text.partition("(")
    if not bracket:
        return text
    name = name.strip().removeprefix("jaxiv.").replace("-", "")
    record = RECORDS[check_choice("A --vcov with options", name, RECORDS)]
    try:
        call = ast.parse(f"record({rest}", mode="eval").body
        if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name):
            raise ValueError
        arguments = list(map(_value, call.args))
        options = {str(keyword.arg): _value(keyword.value) for keyword in call.keywords}
    except (SyntaxError, ValueError, TypeError):
        raise JaxivError(
            f"--vcov {text!r} cannot be read. Write it as in {_EXAMPLE}, with single quotes around a path or a name "
            "that is not one word."
        ) from None
    signature = inspect.signature(record)
    try:
        signature.bind(*arguments, **options)
    except TypeError as error:
        raise JaxivError(f"--vcov {text!r}: {error}. The options are {', '.join(signature.parameters)}.") from None
    return record(*arguments, **options)

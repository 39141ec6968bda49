"""Holding arguments to their annotations, where Python would quietly take any value for true or for absent."""

import functools
import inspect
import os
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from jaxiv.errors import JaxivError, check_switch

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def _check_optional_switch(argument: str, value: object) -> None:
    if value is not None:
        check_switch(argument, value)


def _check_optional_text(argument: str, value: object) -> None:
    if not isinstance(value, str | None):
        raise JaxivError(f"{argument} must be text or None; got {value!r:.60}.")


def _check_path(argument: str, value: object) -> None:
    if not isinstance(value, str | os.PathLike):
        raise JaxivError(f"{argument} must be the name of a file; got {value!r:.60}.")


_CHECKS: dict[str, Callable[[str, Any], object]] = {
    "bool": check_switch,
    "bool | None": _check_optional_switch,
    "str | None": _check_optional_text,
    "str | os.PathLike[str]": _check_path,
}


def checked(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Refuse by name a switch that is not true or false, and a path or optional text that is something else.

    Every public method of a `Showable` gets this. Numbers and choices have ranges, so their functions check them.
    """
    spellings = {name: "bool" if kind is bool else str(kind) for name, kind in function.__annotations__.items()}
    checks = {name: _CHECKS[kind] for name, kind in spellings.items() if kind in _CHECKS and name != "return"}
    if not checks:
        return function
    names = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def call(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        for name, value in (*zip(names, arguments, strict=False), *options.items()):
            if name in checks:
                checks[name](name, value)
        return function(*arguments, **options)

    return call

"""The kinds of errors and notes about a user's input, and the checks that every layer shares."""

import importlib
import numbers
from collections.abc import Iterable
from types import ModuleType
from typing import Any


class JaxivError(ValueError):
    """Root of every error about a user's input. The message names the cause and what to do next.

    Examples:
        >>> import jaxiv
        >>> issubclass(jaxiv.JaxivError, ValueError)
        True
    """


class TooManyColumns(JaxivError):
    """The formula would make more columns than `MAX_COLUMNS`."""


class UnknownName(JaxivError, KeyError):
    """A lookup by a name that a result does not have."""

    __str__ = JaxivError.__str__  # KeyError would show the message in quotes


class ClusterWarning(str):
    """A note that the clusters are too few or too uneven for large-sample inference."""


class StrengthWarning(str):
    """A note that the instruments may be weak."""


def quoted(names: Iterable[object], most: int = 8) -> str:
    """List names for a message, and count those beyond the first `most`."""
    shown = [repr(name) for name in names]
    if len(shown) > most:
        return f"{', '.join(shown[:most])} and {len(shown) - most:,} more"
    return ", ".join(shown)


def suggest(name: object, known: Iterable[object]) -> str:
    """Return a sentence, with a leading space, that offers the known name nearest to a misspelt one; or nothing."""
    import difflib

    by_folded = {str(option).casefold(): str(option) for option in known}
    nearest = difflib.get_close_matches(str(name).casefold(), by_folded, n=1)
    return f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""


def check_choice(argument: str, value: object, choices: Iterable[str]) -> str:
    """Return the choice that `value` names, in any letter case."""
    choices = list(choices)
    for choice in choices:
        if isinstance(value, str) and value.casefold() == choice.casefold():
            return choice
    raise JaxivError(f"{argument} must be one of {', '.join(choices)}; got {value!r}.{suggest(value, choices)}")


def check_integer(argument: str, value: object, low: int, high: int) -> int:
    """Return `value` as an int in [low, high]."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not low <= int(value) <= high:
        raise JaxivError(f"{argument} must be a whole number from {low:,} to {high:,}; got {value!r}.")
    return int(value)


def check_switch(argument: str, value: Any) -> bool:
    """Return `value` as a bool. Text is refused, since "no" would be true."""
    is_scalar = isinstance(value, numbers.Real) or getattr(value, "shape", None) == ()
    if not is_scalar or value not in (False, True):
        raise JaxivError(f"{argument} must be True or False; got {value!r}.")
    return bool(value)


def check_probability(argument: str, value: object) -> float:
    """Return `value` as a float strictly between 0 and 1."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise JaxivError(f"{argument} must be a number strictly between 0 and 1; got {value!r}.")
    return float(value)


def import_extra(module: str, *, extra: str, feature: str) -> ModuleType:
    """Import an optional dependency, or name the extra that brings it."""
    try:
        importlib.import_module(module.partition(".")[0])  # which waits if another thread is partway through it
        return importlib.import_module(module)
    except ImportError as error:
        raise JaxivError(
            f"{feature} needs {module.partition('.')[0]}, which comes with the {extra!r} extra: "
            f"install jaxiv[{extra}] (in a checkout, pip install '.[{extra}]')."
        ) from error

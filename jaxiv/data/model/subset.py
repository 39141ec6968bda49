"""The condition of `subset=`, which chooses rows after the terms have seen them all, as Stata's `if` does."""

import numpy as np

from jaxiv.data.formula.variables import Variable
from jaxiv.data.model.expressions.columns import from_table
from jaxiv.data.model.grouping import is_numbers
from jaxiv.data.model.inputs import TermInputs
from jaxiv.errors import JaxivError


def excluded_rows(condition: Variable, inputs: TermInputs) -> tuple[np.ndarray, np.ndarray | None, tuple[str, ...]]:
    """Return the mask of the rows in which the condition is false, that of those in which it is missing, and notes."""
    if condition.code is None:
        column = from_table(inputs.bare(condition))
        notes: tuple[str, ...] = ()
    else:
        evaluated = inputs.evaluate(condition)
        column = evaluated.column
        notes = evaluated.notes
    is_known = np.ones(inputs.size, bool) if column.missing is None else ~column.missing
    values = column.values
    if not is_numbers(values) or values.ndim > 1:
        raise _not_a_condition(condition, "is not true or false")
    is_false = values == 0
    is_other = is_known & ~is_false & (values != 1)
    if is_other.any():
        raise _not_a_condition(condition, f"takes the value {values[is_other.argmax()]}")
    return is_false & is_known, column.missing, notes


def _not_a_condition(condition: Variable, fault: str) -> JaxivError:
    return JaxivError(
        f'subset must be a condition, such as "year >= 1990", or a column of 0 and 1; {condition.name} {fault}.'
    )

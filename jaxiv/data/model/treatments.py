"""Reading a bare treatment whose column is not numeric."""

import numpy as np
import pandas as pd

from jaxiv.data.formula.variables import Variable
from jaxiv.data.model.expressions.columns import Column, is_numeric, is_text, plain
from jaxiv.data.model.factors import partial_label
from jaxiv.data.model.grouping import Values
from jaxiv.data.model.rows import UsedRows
from jaxiv.data.text.markers import FALSE_WORDS, TRUE_WORDS
from jaxiv.errors import JaxivError


def as_treatment(variable: Variable, values: Values, rows: UsedRows) -> Values:
    """Return numbers, or a categorical to be a factor. One with levels such as 0 and 1 is its own dummy."""
    name = rows.inputs.spelling[variable.columns[0]]
    if not len(values):
        return np.empty(0)
    if isinstance(values, pd.Categorical):
        if label := partial_label(values.categories):
            raise JaxivError(
                f"The treatment {name!r} is a categorical with the label {label!r} among numbers. Make it numeric "
                f"(pd.read_stata has convert_categoricals=False), or write C({variable.name}) for a factor."
            )
        levels = pd.to_numeric(pd.Series(values.categories, dtype=object), errors="coerce").to_numpy(float)
        # By the categories and not by the values that occur, which differ from batch to batch.
        is_dummy = set(levels) <= {0, 1} or np.diff(levels).tolist() == [1]
        return levels[values.codes] if is_dummy else values
    if is_text(values):
        raise _not_a_number(name, rows)
    numbers = plain(Column(values))
    if is_numeric(numbers):
        return numbers
    raise JaxivError(f"Column {name!r} holds values of type {values.dtype}. Convert it to real numbers.")


def _not_a_number(name: str, rows: UsedRows) -> JaxivError:
    texts = pd.Series(rows.source[name]).dropna().drop_duplicates()
    is_word = ~texts.str.lower().isin([*TRUE_WORDS, *FALSE_WORDS]) & pd.to_numeric(texts, errors="coerce").isna()
    row = int(texts.index[int(is_word.argmax())])
    return JaxivError(
        f"Column {name!r} has {texts[row][:60]!r} in {rows.locate_source(row)}, which is not a number. Code it as "
        f"numbers. A treatment may also be a factor: write C({name if name.isidentifier() else f'`{name}`'})."
    )

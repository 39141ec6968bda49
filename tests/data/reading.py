"""Reading a table as a model would, whole and in batches."""

import pandas as pd
import pytest

from jaxiv import JaxivError
from jaxiv.data.sources.opening import open_table
from jaxiv.data.table import Role


def _roles(columns):
    return {name: Role[role.upper()] for name, role in columns.items()}


def _listed(series):
    return [None if pd.isna(value) else value for value in series.tolist()]


def read(data, columns, *, rows=2, **options):
    """Lists of the values, with None for missing, and the notes as one text. A file must read the same in batches."""
    table, roles = open_table(data, options), _roles(columns)
    whole = table.read(roles)
    values = {name: _listed(series) for name, series in whole.values.items()}
    if hasattr(table, "files"):
        batches = list(table.batches(roles, rows=rows))
        assert all(0 < len(series) <= rows for batch in batches for series in batch.values.values())
        assert {name: [v for batch in batches for v in _listed(batch.values[name])] for name in roles} == values
        assert {note for batch in batches for note in batch.notes} == set(whole.notes)
    return values, " ".join(whole.notes)


def refusal(data, columns, **options):
    """Return the message with which a file is refused, which must be the same whole and in batches."""
    with pytest.raises(JaxivError) as whole:
        open_table(data, options).read(_roles(columns))
    with pytest.raises(JaxivError) as batched:
        list(open_table(data, options).batches(_roles(columns), rows=2))
    assert str(batched.value) == str(whole.value)
    return str(whole.value)

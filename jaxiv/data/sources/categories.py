"""Reading pandas categoricals and Arrow dictionaries, whose levels have an order that must survive."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxiv.data.sources.arrow import as_series, find_codes
from jaxiv.data.table import Role
from jaxiv.data.text.markers import FALSE_WORDS, MARKERS, TRUE_WORDS
from jaxiv.data.text.reading import Conventions
from jaxiv.limits import MAX_COLUMNS

LEVEL_ROLES = (Role.TERM, Role.FACTOR)  # in which a stored factor differs from its values
POLARS_MARK = b"_PL_CATEGORICAL"
_FEW_LEVELS = 200  # more than all the spellings of yes, no and missing; and so few that Python is quicker than pandas
_TRUTH = dict.fromkeys(TRUE_WORDS, 1) | dict.fromkeys(FALSE_WORDS, 0)


@dataclass(frozen=True)
class StoredFactor:
    """A column that its source stores as codes and levels."""

    values: pd.Categorical
    orders: tuple[pd.CategoricalDtype, ...]  # as each of the chunks behind `values` declared its levels

    @property
    def markers(self) -> frozenset[str]:
        """The usual spellings of a missing value that some row has."""
        levels = self.values.categories
        marked = np.flatnonzero(_among(levels, MARKERS)).tolist()
        return frozenset(levels[code] for code in marked if (self.values.codes == code).any())


def from_dictionary(column: pa.ChunkedArray) -> StoredFactor:
    """Convert a simplified dictionary. Arrow lets its levels be null or repeated, and differ between chunks."""
    orders: list[pd.CategoricalDtype] = []
    coded = []
    previous = None
    for chunk in column.chunks:
        if previous is None or not chunk.dictionary.equals(previous):
            previous = chunk.dictionary
            present = chunk.dictionary.is_valid().to_numpy(zero_copy_only=False)
            entries = as_series(pa.chunked_array([previous.drop_null()]), Role.FACTOR)
            entry_codes, levels = entries.factorize()
            places = np.full(len(previous) + 1, -1, np.int32)  # the last is for rows that are null
            places[:-1][present] = entry_codes
            orders.append(pd.CategoricalDtype(pd.Index(levels), chunk.type.ordered))
        indices = chunk.indices.cast(pa.int64()).fill_null(-1) if chunk.null_count else chunk.indices
        coded.append(pd.Categorical.from_codes(places[indices.to_numpy()], dtype=orders[-1], validate=False))
    dtype = merge_orders(orders)
    codes = np.concatenate([recode(part, dtype) for part in coded])
    return StoredFactor(pd.Categorical.from_codes(codes, dtype=dtype, validate=False), tuple(orders))


def sort_levels(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return a factor with sorted levels. Where a source keeps no order, this one does not depend on the rows."""
    chunks = []
    for chunk in column.chunks or [pa.nulls(0, column.type)]:
        encoded = chunk if pa.types.is_dictionary(chunk.type) else chunk.dictionary_encode()
        levels = encoded.dictionary
        if pa.types.is_string_view(levels.type):
            levels = levels.cast(pa.large_string())
        order = pc.sort_indices(levels)
        ranks = pa.array(np.argsort(order.to_numpy()), pa.int32())
        chunks.append(pa.DictionaryArray.from_arrays(ranks.take(encoded.indices), levels.take(order)))
    return pa.chunked_array(chunks)


def restore_factor(field: pa.Field, column: pa.ChunkedArray, role: Role) -> pa.ChunkedArray:
    """Sort the levels of a Polars Categorical, which are in the order in which Polars happened to meet them."""
    is_marked = any(key.startswith(POLARS_MARK) for key in field.metadata or ())
    if not (is_marked and pa.types.is_dictionary(column.type)):
        return column
    are_ids = role is Role.LABEL and any(len(chunk.dictionary) > MAX_COLUMNS for chunk in column.chunks)
    return column if are_ids else sort_levels(column)


def merge_orders(orders: Sequence[pd.CategoricalDtype]) -> pd.CategoricalDtype:
    """Return the order that holds every other one or, if none does, all the levels sorted."""
    longest = max(orders, key=lambda order: len(order.categories))
    others = [order.categories for order in orders if order is not longest and len(order.categories)]
    places = map(longest.categories.get_indexer, others)
    if all(place[0] >= 0 and (np.diff(place) > 0).all() for place in places):
        return longest
    levels = longest.categories.append(others).unique()
    try:
        return pd.CategoricalDtype(levels.sort_values())
    except TypeError:
        return pd.CategoricalDtype(levels[levels.map(str).argsort()])


def recode(values: pd.Categorical, dtype: pd.CategoricalDtype) -> np.ndarray:
    """Return the codes under other levels, with -1 for a value that is missing or is not among them."""
    if values.categories.equals(dtype.categories):
        return values.codes
    places = np.append(dtype.categories.get_indexer(values.categories), -1)  # the last is for the code -1
    return places.astype(np.int32)[values.codes]


def read_factor(values: pd.Categorical, role: Role, conventions: Conventions) -> pd.Series:
    """Return the factor without the levels that mean missing. A term of yes and no becomes 1 and 0."""
    levels = values.categories
    is_short_term = role is Role.TERM and len(levels) <= _FEW_LEVELS
    blank = _among(levels, conventions.blanks)
    if conventions.codes and levels.dtype.kind in "iuf":
        blank = find_codes(levels.to_numpy(), conventions.codes)
    elif is_short_term:  # as in a term of plain text
        blank = blank | np.array([isinstance(level, str) and level.isspace() for level in levels.tolist()], bool)
    if blank.any():
        dtype = pd.CategoricalDtype(levels[~blank], values.ordered)
        values = pd.Categorical.from_codes(recode(values, dtype), dtype=dtype, validate=False)
    truths = _truths(values.categories.tolist()) if is_short_term else []
    if truths:
        numbers = np.array([*truths, np.nan])[values.codes]
        return pd.Series(numbers if np.isnan(numbers).any() else numbers.astype(np.int64), copy=False)
    return pd.Series(values, copy=False)


def _truths(levels: Iterable[object]) -> list[float]:
    """Return each level as 1, 0 or NaN if all spell true, false or missing, and otherwise an empty list."""
    words = [str(level).strip() for level in levels]
    known = [word.lower() for word in words if word not in MARKERS]
    if not known or not all(word in _TRUTH for word in known):
        return []
    return [_TRUTH.get(word.lower(), np.nan) for word in words]


def _among(levels: pd.Index, texts: Collection[str]) -> np.ndarray:
    if levels.dtype.kind not in "OU":
        return np.zeros(len(levels), bool)
    if len(levels) > _FEW_LEVELS:
        return levels.isin(texts)
    return np.array([isinstance(level, str) and level in texts for level in levels.tolist()], bool)

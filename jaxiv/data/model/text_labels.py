"""Coding and sorting labels that are text, or Python objects of several types."""

import decimal
import numbers
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxiv import kernels
from jaxiv.data.model.codes import EXACT_FLOATS
from jaxiv.data.text.buffers import as_one_array, byte_order, text_buffers

_IN_THOUSANDS = r"^-?\d{1,3}(,\d{3})*(\.\d+)?$"


def code_text(values: pd.arrays.ArrowStringArray) -> tuple[np.ndarray, np.ndarray]:
    """Number texts in the order in which they first come. Return the codes, and each text's first row."""
    return kernels.code_keys(*text_buffers(as_one_array(pa.array(values))))


def text_order(labels: pd.Index) -> np.ndarray:
    """Return the permutation that sorts distinct texts: as numbers if all of them are, and otherwise as bytes."""
    try:
        text = as_one_array(pa.array(labels, pa.large_string()))
    except UnicodeError:
        return mixed_order(labels.tolist())
    plain = _without_commas(text)
    try:
        pc.cast(plain[:1], pa.float64())  # a cast that fails is slow, as it goes on to the last label
        parsed = np.asarray(pc.cast(plain, pa.float64()))
    except pa.ArrowInvalid:
        return byte_order(text)
    if not np.isfinite(parsed).all():
        return byte_order(text)
    if np.abs(parsed).max(initial=0) >= EXACT_FLOATS:
        try:
            parsed = np.asarray(pc.cast(plain, pa.int64()))
        except pa.ArrowInvalid:
            return mixed_order(labels.tolist())
    order = np.argsort(parsed)
    if np.diff(parsed[order]).all():
        return order
    order = byte_order(text)  # for ties, such as 1.1 and 1.10
    return order[np.argsort(parsed[order], kind="stable")]


def _without_commas(text: pa.Array) -> pa.Array:
    """Remove commas if they mark thousands throughout, and otherwise make decimal points of them."""
    data, offsets = text_buffers(text)
    if not (data[offsets[0] : offsets[-1]] == ord(",")).any():
        return text
    in_thousands = pc.all(pc.match_substring_regex(text, _IN_THOUSANDS)).as_py()
    return pc.replace_substring(text, ",", "" if in_thousands else ".")


def mixed_order(labels: list[Any]) -> np.ndarray:
    """Return the permutation that sorts objects: as exact numbers if all of them are, and otherwise by their text."""
    keys: list[tuple[Any, ...]] = [(str(label), type(label).__name__) for label in labels]
    try:
        exact = [decimal.Decimal(int(label) if isinstance(label, numbers.Integral) else str(label)) for label in labels]
    except decimal.InvalidOperation:
        exact = []
    if exact and all(number.is_finite() for number in exact):
        keys = [(number, *key) for number, key in zip(exact, keys, strict=True)]
    return np.array(sorted(range(len(keys)), key=keys.__getitem__), np.intp)

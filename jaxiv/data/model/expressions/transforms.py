"""The transforms that are fitted to a sample, such as `scale`, `poly` and the splines.

They are formulaic's, which is imported only when one is used, as that takes long.
"""

from typing import Any

import numpy as np

from jaxiv.data.model.coding import check_size
from jaxiv.data.model.expressions.columns import Column, TermError, as_floats, columns_in, spread
from jaxiv.data.model.masks import union


def transform(
    name: str, state: dict[str, Any], sample: np.ndarray | None, x: Any, *args: Any, **options: Any
) -> Column:
    """Fit to the rows in `sample`, and record that in `state`; or repeat what it holds. Other rows become missing."""
    from formulaic import transforms
    from formulaic.utils.cast import as_columns

    if not isinstance(x, Column) or any(columns_in((args, options))):
        raise TermError(f"{name}() takes one column, and then its options. Write a term for each column.")
    absent = union([x.missing, None if sample is None else ~sample])
    if absent is not None and absent.all():
        raise TermError(f"{name}() has no value to work on, since all are missing. Mend the data, or the term.")
    values = as_floats(x if absent is None else x.take(~absent))
    finite = np.isfinite(values).reshape(len(values), -1).all(axis=1)
    if not finite.any():
        return spread(Column(values), absent)
    if name not in ("center", "scale", "standardize"):
        _check_basis(name, values[finite], args, options, is_fitted=bool(state))
    # On new rows, a value beyond a spline's bounds is a fault of that row alone. bs's seventh option is extrapolation.
    if name == "bs" and state and len(args) < 7 and options.get("extrapolation", "raise") == "raise":
        options["extrapolation"] = "clip"
        finite &= (state["lower_bound"] <= values) & (values <= state["upper_bound"])
    # A faulty value would spoil every row, and hide which one is at fault.
    stand_in = values[np.isfinite(values)][0]
    mended = np.where(finite, values.T, stand_in).T
    result = as_columns(transforms.TRANSFORMS[name](mended, *args, _state=state, **options))
    result = getattr(result, "__wrapped__", result)
    keys = None
    if isinstance(result, dict):
        parts = {str(key): part for key, part in result.items() if not str(key).startswith("__")}
        keys = tuple(parts)
        result = np.array(list(parts.values()), float).T
    with_faults = np.where(finite, np.asarray(result).T, np.nan).T
    return spread(Column(with_faults, keys=keys), absent)


def _check_basis(name: str, x: np.ndarray, args: tuple[Any, ...], options: dict[str, Any], *, is_fitted: bool) -> None:
    sizes = [size for size in (*args, options.get("degree"), options.get("df")) if isinstance(size, int | np.integer)]
    width = int(max(sizes, default=1))
    check_size(width, 8 * width * len(x), f"{name}()", "Ask for fewer.")
    is_raw = options.get("raw") or args[1:2] == (True,)
    if name != "poly" or is_fitted or is_raw:
        return
    distinct = len(np.unique(x))
    if width >= distinct:  # formulaic would scale rounding noise up to a column of unit length
        raise TermError(f"degree {width} needs more than the {distinct} distinct values that there are. Lower it.")

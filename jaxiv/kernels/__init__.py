"""The loops over a table's rows. They hold no statistics, and every route through a table calls them.

`rows` has the passes over numeric columns, `ids` the work on integer codes, `sparse` the products behind the
effects' normal equations, and `neighbours` the sums over nearby places. Each kernel has a reference form in array
operations, and a form in C that is used where it was built. The C form gives the same bits for any number of
threads.
"""

from jaxiv.kernels.ids import (
    checksum,
    code_keys,
    code_range,
    enclosing_levels,
    is_sorted,
    last_rows,
    order_by_level,
    survey,
    tabulate,
)
from jaxiv.kernels.rows import (
    cross_products,
    effect_sums,
    level_means,
    level_moments,
    level_sums,
    moment_table,
    residuals,
    sums_of_squares,
)
from jaxiv.kernels.view import FittedEffect, RowView

__all__ = [
    "FittedEffect",
    "RowView",
    "checksum",
    "code_keys",
    "code_range",
    "cross_products",
    "effect_sums",
    "enclosing_levels",
    "is_sorted",
    "last_rows",
    "level_means",
    "level_moments",
    "level_sums",
    "moment_table",
    "order_by_level",
    "residuals",
    "sums_of_squares",
    "survey",
    "tabulate",
]

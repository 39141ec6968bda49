"""The operands of a formula, and which rows of the data each of them looks at."""

import enum
from typing import NamedTuple


class Reach(enum.Enum):
    """What an operation needs in order to give one row its value."""

    ROW = enum.auto()  # that row's values, none of them missing
    ON_MISSING = enum.auto()  # that row, even if some of its values are missing
    SAMPLE = enum.auto()  # the rows that the model uses, to which it is fitted
    PANEL = enum.auto()  # the same unit at another time
    COLUMN = enum.auto()  # perhaps every row of the data, in their order. Whatever is not known is taken to be this.


class Input(NamedTuple):
    """A column as one expression uses it."""

    column: str
    as_written: bool  # it meets text, so "Yes" and "01" must not be read as numbers


class Variable(NamedTuple):
    """One operand of a formula, such as `x`, `np.log(x)` or `C(g)`."""

    name: str  # as formulaic names it
    columns: tuple[str, ...]  # as the formula spells them
    code: str | None = None  # Python, with `_0`, `_1`, ... for the inputs; None if the values are the column's own
    is_factor: bool = False  # written as C(...). A variable whose values turn out to be text is a factor as well.
    coding: str | None = None  # Python for the other arguments of C(...), as a call of `C`
    inputs: tuple[Input, ...] = ()  # what `_0`, `_1`, ... stand for
    reach: frozenset[Reach] = frozenset()  # what the code's operations need beyond Reach.ROW
    omits_base: bool = False  # a factor that has no column for its base level, whatever the other terms are

    @property
    def is_column(self) -> bool:
        return self.code is None and not self.is_factor

    @property
    def row_wise(self) -> bool:
        """Whether it is certain to depend on no row but its own, and so can be evaluated batch by batch."""
        return self.reach <= {Reach.ON_MISSING}

    @property
    def sees_all_rows(self) -> bool:
        """Whether it is evaluated before any row is dropped, and decides for itself where it is missing."""
        return not self.reach <= {Reach.SAMPLE}

    @property
    def uses_other_rows(self) -> bool:
        """Whether a row's value may be made of other rows' values, and not just placed or scaled by them."""
        return Reach.PANEL in self.reach or Reach.COLUMN in self.reach


Term = tuple[Variable, ...]  # a product


def term_name(term: Term) -> str:
    return ":".join(variable.name for variable in term)

"""Evaluating the further arguments of `C(g, contrasts, levels=)`.

The base level is chosen here, since importing formulaic for it takes hundreds of times as long as the model.
"""

import re
from dataclasses import dataclass
from typing import Any

import pandas as pd

from jaxiv.data.formula.variables import Variable


@dataclass(frozen=True)
class BaseLevel:
    """Treatment contrasts: a dummy for each level but the base."""

    base: Any = None  # None for the first


class _Registry:
    """What `contr` stands for in a formula."""

    treatment = BaseLevel

    def __getattr__(self, name: str) -> Any:
        from formulaic import transforms

        return getattr(transforms.contrasts.ContrastsRegistry, name)


def coding_of(variable: Variable) -> tuple[Any, list[Any] | None]:
    """Return the contrasts, as a `BaseLevel` or one of formulaic's objects, and the levels if they are listed."""
    if variable.coding is None:
        return BaseLevel(), None
    from jaxiv.data.model.expressions.evaluation import evaluate_constant

    names = {"C": _coding, "contr": _Registry(), "Treatment": lambda reference=None: BaseLevel(reference)}
    if patsy := re.findall(r"\b(?:Sum|Poly|Helmert|Diff)\b", variable.coding):
        from formulaic import transforms

        names |= {name: transforms.TRANSFORMS[name] for name in patsy}
    return evaluate_constant(variable, variable.coding, names)


def _coding(contrasts: Any = None, *others: Any, levels: Any = None, **options: Any) -> tuple[Any, list[Any] | None]:
    """Stand in for `C` when its further arguments are evaluated."""
    from jaxiv.data.model.expressions.columns import TermError

    if others or options or isinstance(contrasts, str | int | float):
        raise TermError("C() takes a column, its contrasts and levels=. Write C(g, contr.treatment('a')) for a base.")
    if contrasts is None:
        contrasts = BaseLevel()
    elif callable(contrasts):
        contrasts = contrasts()
    if not isinstance(contrasts, BaseLevel):
        from formulaic import transforms

        if not isinstance(contrasts, transforms.contrasts.Contrasts):
            contrasts = transforms.contrasts.CustomContrasts(contrasts)
    elif not (contrasts.base is None or pd.api.types.is_scalar(contrasts.base)):
        raise TermError(
            "the base must be one level, as in C(g, contr.treatment('a')). To leave out two, merge them with "
            "g.replace('b', 'a')."
        )
    return contrasts, None if levels is None else list(dict.fromkeys(levels))

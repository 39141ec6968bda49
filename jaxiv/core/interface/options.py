"""The options of `estimate` and `explain`: checked against each other, and split into the static and the traced."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxiv.core.choices import Choice
from jaxiv.core.estimators.procedures import Procedure
from jaxiv.core.interface.arguments import Arrays, admit_effects, as_array, static_choice, static_switch
from jaxiv.core.numerics.varying import alike
from jaxiv.errors import JaxivError, check_choice


class Model(NamedTuple):
    """The static options of one fit."""

    procedure: Procedure
    choice: Choice
    most_terms: int | None  # the leading coefficients that are reported; None for all


def admit_model(
    arrays: Arrays,
    cluster: Any,
    within: bool,
    vcov: str,
    estimator: str,
    fuller: float,
    terms: str,
    effects: Any,
    intercept: bool,
    ridge: Any,
) -> tuple[Arrays, Model]:
    """Return the arrays with the effects and the ridge among them, and the other options."""
    within = static_switch("within", within)
    choice = static_choice(cluster, within, vcov, estimator, fuller)
    absorbed = None if effects is None else admit_effects(effects, len(arrays.cluster), choice)
    arrays = alike(arrays._replace(effects=absorbed, ridge=_admit_ridge(ridge, choice)))

    # Effects take the place of an intercept, so there is then none to leave out.
    about_zero = not static_switch("intercept", intercept) and not within and absorbed is None
    procedure = Procedure(within=within or about_zero, adjusted=True, ols=False, about_zero=about_zero)

    most_terms = None
    if check_choice("terms", terms, ("all", "treatments")) == "treatments":
        most_terms = arrays.width("d")
    elif absorbed is not None:
        most_terms = sum(arrays.width(name) for name in "dx" if name in arrays.columns)
    return arrays, Model(procedure, choice, most_terms)


def _admit_ridge(ridge: Any, choice: Choice) -> Any:
    """Return None for a ridge that is known to be 0."""
    share = as_array("ridge", ridge)
    if share.shape != ():
        raise JaxivError(f"ridge must be one number, such as 0.01; got shape {share.shape}. Use vmap for several.")
    if not isinstance(share, jax.core.Tracer):
        if not 0 <= float(share) < math.inf:
            raise JaxivError(f"ridge must be a finite number from 0, such as 0.01; got {ridge!r}.")
        if float(share) == 0:
            return None
        share = np.asarray(share, jax.dtypes.canonicalize_dtype(float))
    if not choice.estimator_row.is_2sls:
        raise JaxivError(f"ridge penalises the first stage of 2SLS, and {choice.estimator_row.label} does not take it.")
    if choice.variance.refits:
        raise JaxivError(f"{choice.vcov} would refit without the ridge, so it does not take one. Use CR1 or CR2.")
    return share

"""The UJIVE of Kolesar's R package ManyIV, with the error that allows effects to differ (its `se_hte`).

Let M and M0 take out the controls with and without the instruments, h and h0 be the rows' leverages in those
regressions, and g = (h - h0) / (1 - h). With * a product by row,

    P = M0 d - M d - g * M d        b = P'y / P'd        u = y - b d
    score = ((M0 u - M u - M (g * u)) * M d + P * M0 u) / P'd

and the variance is the scores' sum of squares (Evdokimov and Kolesar 2018). P is not net of the controls, so an offset
in y moves b. The rows are independent and unweighted, and none has h = 1.
"""

from collections.abc import Callable
from typing import NamedTuple

from jaxiv.core.numerics.namespace import Array, Float, dot


class Regression(NamedTuple):
    """What a regression on the controls, or on the instruments too, makes of the rows."""

    outcome: Float[Array, " rows"]  # the residuals of y
    treatment: Float[Array, " rows"]  # and of d
    leverage: Float[Array, " rows"]
    residuals_of: Callable[[Array], Array]


def estimate(y: Array, d: Array, short: Regression, long: Regression) -> tuple[Array, Float[Array, " rows"]]:
    """Return b and each row's score, given the regressions without and with the instruments."""
    own_share = (long.leverage - short.leverage) / (1 - long.leverage)
    instrument = short.treatment - (1 + own_share) * long.treatment
    first_stage = dot(instrument, d)
    effect = dot(instrument, y) / first_stage
    net_of_controls = short.outcome - effect * short.treatment
    net_of_all = long.outcome - effect * long.treatment
    unequal_effects = net_of_controls - net_of_all - long.residuals_of(own_share * (y - effect * d))
    return effect, (unequal_effects * long.treatment + instrument * net_of_controls) / first_stage

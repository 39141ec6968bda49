"""R-squared and the root mean squared error, from the totals alone."""

import math

from jaxiv.core.inference.diagnostics import sums_of_squares
from jaxiv.pipeline.estimation import Estimation


def goodness(estimation: Estimation) -> dict[str, float]:
    """Return the R-squared, the within R-squared and the root mean squared error.

    They are NaN where the fit failed or the outcome does not vary, and the second is if there are no effects.
    """
    if estimation.failure is not None:
        return dict.fromkeys(("r2", "r2_within", "rmse"), math.nan)
    sample = estimation.sample
    has_effects = bool(estimation.effects)
    residual, within = sums_of_squares(sample, estimation.procedure, estimation.fitted, has_effects=has_effects)
    unabsorbed = sample.scale.variance[0]  # NaN if no effects were absorbed
    total = sample.totals.pooled[0, 0] if math.isnan(unabsorbed) else unabsorbed * sample.totals.weight

    def explained(squares: float) -> float:
        return float(1 - residual / squares) if squares > sample.rounding_ss[0] else math.nan

    return {
        "r2": explained(total),
        "r2_within": explained(within) if has_effects else math.nan,
        "rmse": math.sqrt(residual / sample.totals.weight),
    }

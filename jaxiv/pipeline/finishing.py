"""What `estimate_columns` leaves to be done with the rows."""

from jaxiv.pipeline.constructed import Constructed
from jaxiv.pipeline.estimation import Estimation
from jaxiv.pipeline.fitting import leaves_out_from_rows


def with_chosen_estimator(estimations: dict[str, Estimation]) -> dict[str, Estimation]:
    context = next(iter(estimations.values())).context
    if not leaves_out_from_rows(context) or any(isinstance(one, Constructed) for one in estimations.values()):
        return estimations
    from jaxiv.pipeline.ujive import leave_out_each

    return leave_out_each(estimations)


def with_chosen_variance(estimations: dict[str, Estimation]) -> dict[str, Estimation]:
    """With the chosen estimator too. Estimations that are `Constructed` have both already."""
    first = next(iter(estimations.values()))
    if not first.context.choice.variance.refits_effects or isinstance(first, Constructed):
        return with_chosen_estimator(estimations)
    from jaxiv.pipeline.replicating import refitted_variances

    return refitted_variances(estimations)

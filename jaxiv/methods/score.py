"""The way from an estimation to the jackknife score test, by its sample or by its rows."""

from jaxiv import tuning
from jaxiv.core.estimators.ujive import LOST_INSTRUMENT
from jaxiv.core.inference.score import ScoreForm, score_form, score_variables
from jaxiv.errors import JaxivError
from jaxiv.methods.instruments import reason_for, sample_instruments
from jaxiv.pipeline.estimation import Estimation
from jaxiv.pipeline.replicating import count_dummies, has_explicit_form, with_explicit_effects

SCORE = "jackknife score"
SCORE_NAME = f"The {SCORE} test"

_NARROW = 12  # columns, up to which the work is of the order of the fit's own, however many the rows


def has_quick_leverage(estimation: Estimation) -> bool:
    """Return whether the clusters' leverage is soon found from columns, with crossing effects as dummies."""
    context = estimation.context
    if context.absorbed_instrument is not None or not has_explicit_form(estimation):
        return False
    dummies = count_dummies(estimation)
    columns = estimation.sample.layout.columns
    return (columns <= _NARROW and not dummies) or context.nobs * (columns + dummies) ** 2 <= tuning.QUICK_LEVERAGE


def _from_rows(estimation: Estimation) -> ScoreForm:
    from jaxiv.execution.effects.leverage.hat_matrix import TooManyLevels
    from jaxiv.pipeline.score_rows import sums_from_rows

    instruments = sample_instruments(estimation)
    try:
        sums = sums_from_rows(estimation, score_variables(instruments), SCORE_NAME)
    except TooManyLevels as error:
        raise JaxivError(f"{SCORE_NAME} needs {error}. Use fewer effects.") from None
    return score_form(instruments, sums)


def score_form_of(estimation: Estimation) -> ScoreForm:
    """Return the test of all effects of an identified IV estimation."""
    context = estimation.context
    context.require_independent(SCORE_NAME)
    sample_suffices = not estimation.crossing and context.absorbed_instrument is None
    if sample_suffices:
        form = score_form(sample_instruments(estimation))
    elif has_quick_leverage(estimation):
        form = score_form(sample_instruments(with_explicit_effects(estimation, SCORE_NAME)))
    else:
        form = _from_rows(estimation)
    if form.status == LOST_INSTRUMENT:
        unit = context.clustering.unit
        raise JaxivError(
            f"{SCORE_NAME} predicts the treatment in each {unit} from the other {unit}s, but leaving out one loses an "
            f"instrument, as when all of an examiner's cases are in one {unit}. Drop such cases, as "
            'estimator="ujive" does if they are few, or cluster at a level that crosses the instruments.'
        )
    if form.status:
        raise JaxivError(f"{SCORE_NAME} is undefined: {reason_for(form.status, estimation)}.")
    return form

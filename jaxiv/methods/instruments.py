"""The way from an estimation to the core's regressions on its instruments."""

from weakref import WeakKeyDictionary

from jaxiv.core.choices import VARIANCES
from jaxiv.core.inference import lone_treatment
from jaxiv.core.inference.regressions import Regressions
from jaxiv.errors import JaxivError
from jaxiv.pipeline.estimation import Estimation, Solution
from jaxiv.pipeline.messages import why_singular

EXACT_FIRST_STAGE = "the instruments and covariates determine the treatment exactly, as under full compliance"


def require_instruments(estimation: Solution, method: str) -> None:
    if estimation.procedure.ols:
        raise JaxivError(
            f"{method} needs instruments, and {estimation.name!r} is ordinary least squares. "
            "Use a 2SLS or 2SFE fit, as in 'y ~ x | d ~ z'."
        )
    estimation.require_identified()


# They keep what took a pass over the clusters, which a summary's several tests then share.
_KNOWN_REGRESSIONS: WeakKeyDictionary[Solution, Regressions] = WeakKeyDictionary()


def sample_instruments(solution: Solution) -> Regressions:
    """Return the regressions on the sample's instruments, which are not the formula's if a factor was absorbed."""
    if solution not in _KNOWN_REGRESSIONS:
        layout = solution.sample.layout
        arguments = solution.sample, solution.procedure, solution.fitted, solution.context.choice
        shares_a_pass = layout.treatments == 1 and layout.instruments <= lone_treatment.MOST_INSTRUMENTS
        if shares_a_pass and not solution.sample.dependence.instrument_alone:
            is_alone = not solution.context.comparing  # the summary of a comparison has no test of endogeneity
            _KNOWN_REGRESSIONS[solution] = lone_treatment.LoneTreatment(*arguments, tests_endogeneity=is_alone)
        else:
            _KNOWN_REGRESSIONS[solution] = Regressions(*arguments)
    return _KNOWN_REGRESSIONS[solution]


def instruments_of(estimation: Solution, method: str) -> Regressions:
    """Return the regressions on the formula's instruments. `method` starts the error if they have no columns."""
    require_instruments(estimation, method)
    estimation.context.require_columns(method)
    return sample_instruments(estimation)


def regressions_of(estimation: Estimation, method: str) -> Regressions:
    """Return them for a method that uses their small-sample factor, after expanding an absorbed instrument."""
    require_instruments(estimation, method)
    estimation = estimation.expanded(method)
    regressions = instruments_of(estimation, method)
    context = estimation.context
    if VARIANCES[context.choice.auxiliary].factor:
        slopes = estimation.slopes - len(context.terms.treatments) + int(regressions.count)
        estimation.require_rows_for(context.choice.auxiliary, slopes)
    return regressions


def count_instruments(estimation: Estimation) -> int:
    return int(estimation.fitted.factor.kept[estimation.sample.layout.z].sum())


def reason_for(status: int, estimation: Estimation) -> str | None:
    """Say why a test on the instruments is undefined, if it is."""
    return why_singular(int(status), estimation.context, count_instruments(estimation))

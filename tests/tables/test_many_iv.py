"""ManyIV's UJIVE against its definition in dense matrices."""

import numpy as np
import pytest

import jaxiv
from jaxiv import tuning
from tests.closeness import assert_close
from tests.tables.leaving_out import cases, dummies

DATA = cases(rows=160, judges=12, clusters=20)


def many_iv(formula, data=DATA, **options):
    return jaxiv.fit(formula, data, estimator="ujive-manyiv", **options)


def dense(data, effects):
    """Return the coefficients of d and x, their covariance, and the rows that are used."""
    controls = np.column_stack([data.x, np.ones(len(data)), *(dummies(data, name) for name in effects)])
    everything = np.column_stack([controls, dummies(data, "judge")])
    short, long = (np.eye(len(data)) - columns @ np.linalg.pinv(columns) for columns in (controls, everything))
    if (long.diagonal() < 1e-9).any():
        return dense(data[long.diagonal() > 1e-9], effects)
    y, d = data.y.to_numpy(), data.d.to_numpy()
    share = np.diag(short.diagonal() / long.diagonal() - 1)
    jackknife = short - long - share @ long
    instrument = jackknife @ d
    effect = instrument @ y / (instrument @ d)
    errors = y - effect * d
    scores = ((jackknife.T @ errors) * (long @ d) + instrument * (short @ errors)) / (instrument @ d)
    of_x = np.linalg.pinv(controls)[0]
    both = np.array([scores, of_x * (short @ errors) - (of_x @ d) * scores])
    return [effect, of_x @ errors], both @ both.T, len(data)


@pytest.mark.parametrize("absorbed", [False, True])
@pytest.mark.parametrize("effects", [(), ("court",), ("court", "year")])
@pytest.mark.parametrize("lone", [0, 70])
def test_it_equals_the_definition(effects, absorbed, lone, monkeypatch):
    monkeypatch.setattr(tuning, "MANY_INSTRUMENT_LEVELS", 2 if absorbed else 200)
    data = DATA.assign(judge=np.where(DATA.index < lone, 100 + DATA.index, DATA.judge))
    fit = many_iv(f"y ~ x | {' + '.join(effects) + ' |' * bool(effects)} d ~ C(judge)", data)
    coef, covariance, rows = dense(data, effects)
    assert fit.nobs == rows <= len(data) - lone
    assert_close(fit.coef()[["d", "x"]], coef, rtol=1e-8)
    assert_close(fit.vcov().loc[["d", "x"], ["d", "x"]], covariance, rtol=1e-7)
    assert_close(fit.contrast("d - x").std_error ** 2, covariance.trace() - 2 * covariance[0, 1], rtol=1e-7)
    assert "ManyIV's UJIVE" in fit.summary()


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: many_iv("y ~ x | d ~ C(judge)", cluster="g"), "has no clusters"),
        (lambda: many_iv("y ~ x | d ~ C(judge)", weights="w"), "no weights"),
        (lambda: many_iv("y ~ x | d + d2 ~ C(judge)"), "one treatment"),
        (lambda: many_iv("y ~ x | d ~ C(judge)", vcov="HC1"), "Use one of HC0"),
        (lambda: many_iv("y ~ x | d ~ C(judge)").bootstrap(9), "reads each row"),
        (lambda: many_iv("y ~ x | d ~ C(judge)").jackknife(), 'estimator="ujive", and use bootstrap'),
        (lambda: many_iv("y ~ x | d ~ C(judge)").wild_bootstrap(9), "Fit by 2SLS.$"),
        (lambda: jaxiv.simulate(jaxiv.designs.Homogeneous(), estimator="ujive-manyiv"), "applies to a table"),
    ],
)
def test_what_it_does_not_define_is_refused(attempt, message):
    with pytest.raises(jaxiv.JaxivError, match=message):
        attempt()

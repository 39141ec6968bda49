"""The offsets and units of their variables change nothing in varying slopes."""

import numpy as np
import pandas as pd
import pytest

import jaxiv
from tests.closeness import assert_close
from tests.textbook import dummies


def spells(units=24, periods=12, stagger=0):
    """A panel with gaps, in which each unit starts `stagger` periods after the one before."""
    random = np.random.default_rng(0)
    g, age = np.divmod(np.arange(units * periods), periods)
    t = age + stagger * g
    u, v, z = random.normal(size=(3, len(g)))
    d = z + u + v
    y = d + u + random.normal(size=units)[g] * (1 + age / 4)
    columns = {"y": y, "d": d, "z": z, "g": g, "state": g // 4, "t": t, "age": age, "post": (t > 5) * 1.0}
    data = pd.DataFrame(columns | {"w": random.uniform(0.5, 2, len(g))})
    return data[random.random(len(g)) > 0.1].reset_index(drop=True)


def powers(degree):
    return ["s", *(f"I(s**{power})" for power in range(2, degree + 1))]


def fit(effects, data, **options):
    return jaxiv.fit(f"y ~ 1 | {effects} + t | d ~ z", data, "g", "w", **options)


def by_dummies(data, group, degree):
    """The estimate and the fitted values, with polynomials on a scale that loses no digits."""
    age = (data[["age"]].to_numpy() - 5.5) / 6
    trends = [dummies(data[group]) * age**power for power in range(1, degree + 1)]
    root = np.sqrt(data[["w"]].to_numpy())
    span = root * np.hstack([dummies(data.g), dummies(data.t), *trends])
    values = root * data[["y", "d", "z"]].to_numpy()
    y, d, z = (values - span @ np.linalg.lstsq(span, values, rcond=1e-10)[0]).T
    estimate = z @ y / (z @ d)
    return estimate, data.y - (y - estimate * d) / root[:, 0]


@pytest.mark.parametrize(
    ("group", "degree", "offset", "unit", "stagger"),
    [
        ("g", 4, 2000, 1, 0),
        ("g", 5, 2000, 0.1, 0),
        ("g", 3, -202000, 1e20, 0),
        ("g", 3, 2000, 1, 5),
        ("state", 3, 2000, 1, 0),
        ("state", 1, 1e9, 1, 0),
    ],
)
def test_polynomial_trends_beside_period_effects(group, degree, offset, unit, stagger):
    data = spells(stagger=stagger)
    effects = f"g + {group}[[{', '.join(powers(degree))}]]"
    centred = fit(effects, data.assign(s=data.age - 5.0))
    data["s"] = (data.t + float(offset)) * unit
    found = fit(effects, data)
    estimate, fitted = by_dummies(data, group, degree)
    assert_close(found.coef()["d"], estimate, 1e-9)
    assert_close(found.se(), centred.se(), 1e-9)
    assert_close(found.predict(data), fitted, atol=1e-7)


@pytest.mark.parametrize("slopes", ["I(s**3), I(s**2), s", "s, I(s * (s + 1)), I(s**3 - s)", "s, post, I(s * post)"])
def test_variables_that_nearly_cancel(slopes):
    data = spells()
    centred = fit(f"g[{slopes}]", data.assign(s=data.t - 5.0))
    data["s"] = data.t + 20000.0
    found = fit(f"g[{slopes}]", data)
    assert_close([found.coef(), found.se()], [centred.coef(), centred.se()], 1e-9)
    assert_close(found.predict(data), centred.predict(), atol=1e-3)


@pytest.mark.parametrize("effects", ["g[s] + state[s, I(s**2), I(s**3)]", "state[[I(s**3)]] + g[s, I(s**2)]"])
def test_powers_in_coarser_groups(effects):
    data = spells()
    centred = fit(effects, data.assign(s=data.t - 5.0))
    data["s"] = data.t + 20000.0
    found = fit(effects, data)
    assert_close([found.coef(), found.se()], [centred.coef(), centred.se()], 1e-9)
    assert_close(found.predict(data), centred.predict(), atol=1e-7)


@pytest.mark.parametrize("groups", [("g", "g"), ("state", "state"), ("g", "state")])
def test_effects_are_reported_for_the_variables_as_given(groups):
    data = spells().assign(s=lambda data: data.t + 2000.0, q=lambda data: data.s**2 / 100)
    found = jaxiv.fit(f"y ~ 1 | g + {groups[0]}[[s]] + {groups[1]}[[q]] | d ~ z", data, "g")
    effects = found.fixef()
    assert not any(estimates.attrs["notes"] for estimates in effects.values())
    new = data.assign(q=data.q + 1)  # no longer a power of s
    for rows in data, new:
        terms = zip(groups, "sq", strict=True)
        slopes = sum(rows[group].map(effects[f"{group}[{name}]"]) * rows[name] for group, name in terms)
        assert_close(found.predict(rows), found.coef()["d"] * rows.d + rows.g.map(effects["g"]) + slopes, atol=1e-6)


def test_a_trend_that_too_few_rows_identify_is_not_extended():
    data = spells().assign(s=lambda data: data.t + 2000.0)
    is_left_out = (data.g == 0) & (data.groupby("g").cumcount() > 3)
    found = fit(f"g[{', '.join(powers(4))}]", data[~is_left_out])
    with pytest.warns(UserWarning, match="does not identify"):
        assert found.predict(data).isna().equals(is_left_out.rename("prediction"))

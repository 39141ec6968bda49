"""Conley's, Newey and West's, Driscoll and Kraay's and the multiway variance, against dense sums over pairs."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

import jaxiv
from jaxiv import Conley, DriscollKraay, JaxivError, NeweyWest
from jaxiv.cli import main
from jaxiv.execution import spatial
from tests.closeness import assert_close

FORMULA = "y ~ x | d ~ z1 + z2"
PANEL = ("unit", "year")
WAYS = ["unit", "year", "trade"]


def regions(units=40, periods=12):
    """Return a shuffled panel with gaps, in which each year's shocks reach every unit, and linger."""
    rng = np.random.default_rng(0)
    unit, year = np.divmod(rng.permutation(units * periods), periods)
    shocks = rng.normal(size=(4, periods + 1))
    z1, z2, x, error = (shocks[:, 1:] + shocks[:, :-1])[:, year] + rng.normal(size=(4, len(year)))
    d = z1 + z2 + error / 2 + rng.normal(size=len(year))
    lat, lon = rng.uniform(40, 50, (2, units))[:, unit]
    columns = {"y": d + x + error + np.sin(unit), "d": d, "z1": z1, "z2": z2, "x": x, "lat": lat, "lon": lon}
    ids = {"unit": unit, "year": 1980 + year, "trade": rng.integers(30, size=len(year))}
    data = pd.DataFrame(columns | ids | {"w": rng.uniform(0.5, 2, len(year))})
    return data[(year != 3) & (rng.random(len(year)) < 0.9)].reset_index(drop=True)


def gaps(column):
    return np.subtract.outer(column.to_numpy(), column.to_numpy())


def in_space(data, options):
    lat = np.radians(data.lat.to_numpy())
    north, east = np.radians(gaps(data.lat)), np.radians((gaps(data.lon) + 180) % 360 - 180)
    if options.distance == "spherical":
        haversine = np.sin(north / 2) ** 2 + np.outer(np.cos(lat), np.cos(lat)) * np.sin(east / 2) ** 2
        distance = 2 * 6371 * np.arcsin(np.sqrt(haversine.clip(0, 1)))
    else:
        at = lat[:, None] if options.distance == "flat" else np.add.outer(lat, lat) / 2
        distance = 111 * np.degrees(np.hypot(north, east * np.cos(at)))
    weights = (distance <= options.cutoff) * (1 - distance / options.cutoff if options.kernel == "bartlett" else 1)
    return (weights + weights.T) / 2


def pair_weights(data, options):
    if isinstance(options, list):
        return np.any([gaps(data[way]) == 0 for way in options], axis=0) * 1.0
    if options.lags is None:
        return in_space(data, options)
    in_time = np.maximum(0, 1 - abs(gaps(data.year)) / (options.lags + 1))
    if isinstance(options, DriscollKraay):
        return in_time
    between = in_space(data, options) * (gaps(data.year) == 0) if isinstance(options, Conley) else 0
    return np.where(gaps(data.unit) == 0, in_time, between)


def by_hand(data, pairs, within):
    """Return the statistics from their definitions."""
    columns = data[["y", "d", "z1", "z2", "x"]]
    groups = data.unit if within else np.zeros(len(data))
    totals = columns.mul(data.w, axis=0).groupby(groups).transform("sum")
    centred = columns - totals.div(data.w.groupby(groups).transform("sum"), axis=0)
    y, d, z1, z2, x = centred.to_numpy().T * np.sqrt(data.w.to_numpy())
    X, Z = np.column_stack([d, x]), np.column_stack([z1, z2, x])

    def meat(scores):
        return scores.T @ pairs @ scores

    def regress(outcome, regressors, instruments):
        influence = instruments @ np.linalg.inv(regressors.T @ instruments)
        coef = outcome @ influence
        return coef, meat(influence * (outcome - regressors @ coef)[:, None])

    def wald_on_instruments(outcome):
        coef, covariance = regress(outcome, Z, Z)
        return coef[:2] @ np.linalg.solve(covariance[:2, :2], coef[:2])

    coef, covariance = regress(y, X, Z @ np.linalg.lstsq(Z, X)[0])
    net = np.column_stack([d, z1, z2])
    net -= np.outer(x, x @ net / (x @ x))
    products = net[:, 1:] * net[:, :1]
    statistics = {
        "se": np.sqrt(covariance[0, 0]),
        "wald": (coef[0] - coef[1]) ** 2 / ([1, -1] @ covariance @ [1, -1]),
        "first stage": wald_on_instruments(d) / 2,
        "rank": products.sum(axis=0) @ np.linalg.solve(meat(products), products.sum(axis=0)),
        "Anderson-Rubin": wald_on_instruments(y - 0.5 * d),
    }
    if not within:  # GMM moves the intercept too
        constant = np.sqrt(data.w.to_numpy())
        X, Z, coef = np.column_stack([X, constant]), np.column_stack([Z, constant]), np.append(coef, 0)
    weight = np.linalg.inv(meat(Z * (y - X @ coef)[:, None]))
    gmm_covariance = np.linalg.inv(X.T @ Z @ weight @ Z.T @ X)
    gmm = gmm_covariance @ X.T @ Z @ weight @ Z.T @ y
    moments = Z.T @ (y - X @ gmm)
    return statistics | {"J": moments @ weight @ moments, "GMM": gmm[0], "GMM se": np.sqrt(gmm_covariance[0, 0])}


@pytest.mark.parametrize("effects", ["", "| unit"])
@pytest.mark.parametrize(
    "options",
    [
        Conley("lat", "lon", 100),
        Conley("lat", "lon", 250, kernel="bartlett", lags=2),
        Conley("lat", "lon", 150, distance="flat", lags=np.inf),
        NeweyWest(0),
        NeweyWest(3),
        DriscollKraay(2),
        DriscollKraay(50),
        WAYS,
    ],
    ids=str,
)
def test_every_statistic_has_the_dense_meat(options, effects):
    data = regions()
    formula = f"y ~ x {effects} | d ~ z1 + z2"
    arguments = {"weights": "w", "panel": PANEL, "cluster" if options is WAYS else "vcov": options}
    fit = jaxiv.fit(formula, data, **arguments)
    gmm = jaxiv.fit(formula, data, **arguments, estimator="gmm")
    found = {
        "se": fit.se()["d"],
        "wald": fit.wald("d = x").statistic,
        "first stage": fit.first_stage().F,
        "rank": fit.identification().kp_lm,
        "Anderson-Rubin": fit.anderson_rubin(null=0.5).statistic,
        "J": fit.hansen_j().statistic,
        "GMM": gmm.coef()["d"],
        "GMM se": gmm.se()["d"],
    }
    assert_close(pd.Series(found), pd.Series(by_hand(data, pair_weights(data, options), bool(effects))), rtol=1e-8)
    assert fit.first_stage().vcov == fit.anderson_rubin().vcov == fit.to_dict()["vcov"]["kind"]


def places(kind, rng, rows=400):
    lat, lon = {
        "globe": (np.degrees(np.arcsin(rng.uniform(-1, 1, rows))), rng.uniform(-180, 360, rows)),
        "date line": (rng.uniform(-2, 2, rows), (rng.uniform(176, 184, rows).round(1) + 180) % 360 - 180),
        "poles": (rng.uniform(86, 91, rows).clip(0, 90) * rng.choice([-1, 1], rows), rng.integers(-4, 5, rows) * 45),
        "grid": (60 + rng.integers(12, size=rows) / 4, rng.integers(-8, 8, size=rows) / 2),
    }[kind]
    return pd.DataFrame({"lat": lat, "lon": lon})


@pytest.mark.parametrize("backend", ["c", "numpy"])
@pytest.mark.parametrize("distance", ["spherical", "triangular", "flat"])
@pytest.mark.parametrize("kind", ["globe", "date line", "poles", "grid"])
def test_the_index_finds_every_pair(kind, distance, backend, monkeypatch):
    monkeypatch.setattr(spatial, "_PLACES_AT_ONCE", 150)
    rng = np.random.default_rng(1)
    data = places(kind, rng)
    scores = rng.normal(1, 1, (len(data), 5))
    cutoffs = {0.001: "uniform", 90: "bartlett", 130: "uniform", 700: "uniform", 13_000: "uniform", 25_000: "bartlett"}
    for cutoff, kernel in cutoffs.items():
        options = Conley("lat", "lon", cutoff, kernel=kernel, distance=distance)
        found = spatial.dependence(options, data.to_numpy(float).T, None, backend).meat(scores)
        assert_close(found, scores.T @ in_space(data, options) @ scores, rtol=1e-10)


@pytest.mark.parametrize(("distance", "degree"), [("triangular", 111), ("spherical", 6371 * np.pi / 180)])
def test_a_pair_at_the_cutoff_counts(distance, degree):
    data = regions().assign(lat=lambda data: data.unit - 10.1, lon=7.3)

    def error(cutoff):
        return jaxiv.fit(FORMULA, data, vcov=Conley("lat", "lon", cutoff, distance=distance)).se()

    assert_close(error(degree), error(1.5 * degree))
    assert_close(error(degree * (1 - 1e-10)), jaxiv.fit(FORMULA, data, "unit").se())
    assert_close(error(0), jaxiv.fit(FORMULA, data, "unit").se())


def test_a_cutoff_that_takes_in_every_pair_leaves_no_error():
    fit = jaxiv.fit(FORMULA, regions(), vcov=Conley("lat", "lon", 5000))
    assert fit.se().isna().all()
    assert np.isnan(fit.first_stage().F)
    assert "so the scores cancel" in " ".join(fit.notes)


def test_a_negative_variance_is_missing_with_its_reason():
    data = pd.DataFrame({"lat": np.arange(40) / 2, "lon": 0, "y": (-1) ** np.arange(40)})
    fit = jaxiv.fit("y ~ 1", data, vcov=Conley("lat", "lon", 60))
    assert fit.se().isna().all()
    assert "the Conley variance is negative" in " ".join(fit.notes)


@pytest.mark.parametrize(
    ("small", "plain"),
    [(NeweyWest(0, small=True), {"vcov": "HC1"}), (DriscollKraay(0, small=True), {"vcov": "CR1", "cluster": "year"})],
)
def test_small_without_lags_is_the_familiar_factor(small, plain):
    formula = "y ~ x | unit + year | d ~ z1 + z2"
    fit = jaxiv.fit(formula, regions(), vcov=small, panel=PANEL)
    expected = jaxiv.fit(formula, regions(), **plain)
    assert_close(fit.tidy(), expected.tidy())
    assert_close(fit.first_stage().tidy(), expected.first_stage().tidy())
    assert_close(fit.identification().kp_F, expected.identification().kp_F)


def test_conleys_factor_leaves_out_effects_that_are_nested_in_the_locations():
    data = regions()
    small, plain = (
        jaxiv.fit("y ~ x | unit + year | d ~ z1", data, vcov=Conley("lat", "lon", 100, small=small))
        for small in (True, False)
    )
    df = len(data) - 2 - data.year.nunique()
    assert_close(small.vcov(), plain.vcov() * (len(data) - 1) / df)
    assert small.to_dict()["vcov"]["df"] == df


def test_many_ways_of_clustering_in_memory_and_in_batches(tmp_path):
    data = regions().assign(row=lambda data: data.index, state=lambda data: data.unit // 2)
    data.to_parquet(tmp_path / "rows.parquet")
    ways = ["row", "unit", "year", "state", "trade"]
    expected = by_hand(data, pair_weights(data, ways), within=False)["se"] * np.sqrt(11 / 10)
    for source, stream in ((data, None), (tmp_path / "rows.parquet", True)):
        fit = jaxiv.fit(FORMULA, source, ways, "w", "CR1", stream=stream)
        assert_close(fit.se()["d"], expected * np.sqrt((len(data) - 1) / (len(data) - 3)))
        assert "G = 11 clusters (the fewest; 5 ways by" in fit.summary()
    both = jaxiv.compare(FORMULA, data, WAYS, "w")
    assert_close(both["2sfe-x"].se()["d"], by_hand(data, pair_weights(data, WAYS), within=True)["se"])
    assert "3 ways" in both.summary()


def series():
    return regions(units=1, periods=300).drop(columns="unit")


def test_one_series_goes_by_the_clock_of_lag():
    data = series()
    expected = jaxiv.fit("y ~ lag(x) | d ~ z1", data.assign(unit=0), vcov=NeweyWest(4), panel=PANEL)
    dated = data.assign(year=pd.PeriodIndex.from_ordinals(data.year - 1980, freq="Q").to_timestamp())
    for options in (NeweyWest(4), DriscollKraay(4)):
        fit = jaxiv.fit("y ~ lag(x) | d ~ z1", dated, vcov=options, panel="year")
        assert_close(fit.tidy(), expected.tidy())
    with pytest.warns(UserWarning, match="no prediction"):
        assert_close(fit.predict(dated).dropna(), expected.predict())


def test_automatic_lags_follow_each_outcome():
    data = series().assign(slow=lambda data: data.y + 9 * np.sin(data.year / 9) * data.z1)
    fits = jaxiv.fit("y + slow ~ x | d ~ z1 + z2", data, vcov=NeweyWest("auto"), panel="year")
    chosen = []
    for outcome, fit in fits.items():
        u = (fit.resid() * (data.x + data.z1 + data.z2)).to_numpy()
        lags = np.arange(int(20 * (len(data) / 100) ** (2 / 9)) + 1)
        a = np.array([u @ (gaps(data.year) == lag) @ u for lag in lags])
        ratio = 2 * lags @ a / (2 * a.sum() - a[0])
        chosen.append(min(lags[-1], int(1.1447 * (len(data) * ratio**2) ** (1 / 3))))
        assert fit.to_dict()["vcov"]["options"]["lags"] == chosen[-1]
        expected = jaxiv.fit(f"{outcome} ~ x | d ~ z1 + z2", data, vcov=NeweyWest(chosen[-1]), panel="year")
        assert_close(fit.se(), expected.se())
    assert chosen[0] != chosen[1]


@pytest.mark.parametrize(
    ("options", "doubt"),
    [
        (DriscollKraay(2), "there are only 11 periods"),
        (Conley("lat", "lon", 400), "independent areas of radius 400 km"),
        (Conley("lat", "lon", 1), None),
        (NeweyWest(2), None),
    ],
)
def test_few_periods_and_a_wide_cutoff_are_warned_of(options, doubt):
    notes = jaxiv.fit(FORMULA, regions(), vcov=options, panel=PANEL).notes
    assert [doubt in note for note in notes if "is doubtful" in note] == ([True] if doubt else [])


def test_lags_that_are_many_or_reach_nothing_are_pointed_out():
    data = series()
    assert "spans of 21 periods" in jaxiv.fit(FORMULA, data, vcov=NeweyWest(20), panel="year").notes[0]
    fit = jaxiv.fit(FORMULA, data.assign(year=10 * data.year), vcov=NeweyWest(2), panel="year")
    assert "at least 10 periods apart" in " ".join(fit.notes)


@pytest.mark.parametrize(
    ("changes", "arguments", "message"),
    [
        ({"lat": 91.0}, {}, "'lat' is 91.0 in .* from -90 to 90"),
        ({"lon": np.nan}, {}, "'lon' is missing in"),
        ({"lon": np.inf}, {}, "'lon' is inf in"),
        ({"unit": 0, "year": 1980}, {"vcov": DriscollKraay(1), "panel": PANEL}, "is repeated"),
        ({}, {"vcov": NeweyWest(1), "panel": "year"}, "is one series"),
        ({}, {"vcov": NeweyWest(1)}, "needs the time"),
        ({}, {"vcov": NeweyWest("auto"), "panel": PANEL}, "40 units"),
        ({}, {"cluster": "unit"}, "no cluster"),
        ({}, {"vcov": "conley"}, r"jaxiv.Conley\(lat=..., lon=..., cutoff=...\)"),
        ({}, {"estimator": "ujive"}, "Conley is not defined for UJIVE"),
        ({}, {"vcov": "CR3", "cluster": WAYS}, "multiway clustering"),
    ],
)
def test_bad_input_is_refused(changes, arguments, message):
    data = regions()
    data.loc[:1, list(changes)] = list(changes.values())
    with pytest.raises(JaxivError, match=message):
        jaxiv.fit(FORMULA, data, **{"vcov": Conley("lat", "lon", 100)} | arguments)


@pytest.mark.parametrize(
    ("argument", "values"),
    [
        ("cutoff", [-1, np.nan, np.inf, "100km", True]),
        ("lags", [-1, 1.5, "auto", True]),
        ("lat", [np.zeros(3), "lon"]),
        ("kernel", ["gaussian"]),
        ("distance", [None]),
        ("small", ["no"]),
    ],
)
def test_bad_options_are_refused_by_name(argument, values):
    for value in values:
        with pytest.raises(JaxivError, match=argument):
            Conley(**{"lat": "lat", "lon": "lon", "cutoff": 1, argument: value})


def test_unused_rows_need_no_place_and_rows_without_a_time_are_dropped():
    data = regions()
    first = data.index < 3
    options = {"vcov": Conley("lat", "lon", 100, lags=1), "panel": PANEL}
    fit = jaxiv.fit(FORMULA, data.assign(year=data.year.mask(first), lat=data.lat.mask(first)), **options)
    assert "Dropped 3 rows with missing values (year: 3)." in fit.notes
    assert_close(pickle.loads(pickle.dumps(fit)).se(), jaxiv.fit(FORMULA, data[3:], **options).se())


@pytest.mark.parametrize("arguments", [{"vcov": Conley("lat", "lon", 100)}, {"cluster": WAYS}])
def test_methods_for_independent_clusters_refuse(arguments):
    fit = jaxiv.fit(FORMULA, regions(), **arguments)
    calls = [fit.jackknife, fit.bootstrap, fit.wild_bootstrap, fit.sensitivity]
    for call in [*calls, lambda: fit.anderson_rubin(method="jackknife")]:
        with pytest.raises(JaxivError, match=r"does not apply to (Conley errors|multiway clustering)"):
            call()


def test_the_command_and_the_reports_show_the_options(tmp_path, capsys):
    path = str(tmp_path / "rows.parquet")
    series().to_parquet(path)
    flag = "conley(lat, 'lon', 200, kernel=bartlett, lags=inf, small=True)"
    assert main(["fit", path, FORMULA, "--panel", "year", "--vcov", flag, "--format", "json"]) == 0
    options = Conley("lat", "lon", 200, kernel="bartlett", lags=np.inf, small=True)
    fit = jaxiv.fit(FORMULA, path, vcov=options, panel="year")
    record = json.loads(capsys.readouterr().out)
    assert record == fit.to_dict()
    assert record["vcov"]["options"] == vars(options) | {"lags": "inf"}
    assert "lat=lat, lon=lon, cutoff=200.0, kernel=bartlett, distance=spherical" in fit.summary()
    assert "Conley (200 km, bartlett, all lags, small)" in str(jaxiv.table(fit))
    for flag in ("Conley", "Conley(lat, lon)", "Conley(lat, lon, 1", "NeweyWest(exit())", "CR1(2)", "NeweyWest(-1)"):
        assert main(["fit", path, FORMULA, "--vcov", flag, "--panel", "year"]) == 2


def test_dates_that_differ_between_units_are_not_periods_of_their_own():
    data = regions()
    data["closes"] = pd.to_datetime({"year": data.year, "month": 1 + data.unit % 12, "day": 1})
    dated = ("unit", "closes")
    fit = jaxiv.fit(FORMULA, data, vcov=DriscollKraay(1), panel=dated)
    assert fit.nclusters == data.year.nunique()
    pairs = np.maximum(0, 1 - abs(gaps(data.year + data.unit % 12 / 12)) / 2)
    assert_close(fit.se()["d"], by_hand(data.assign(w=1.0), pairs, within=False)["se"])
    options = {"vcov": Conley("lat", "lon", 100, lags=1)}
    with pytest.raises(JaxivError, match="a time that they share"):
        jaxiv.fit(FORMULA, data, panel=dated, **options)
    options["subset"] = "unit % 12 == 1"
    by_date, by_year = (jaxiv.fit(FORMULA, data, panel=panel, **options) for panel in (dated, PANEL))
    assert_close(by_date.se(), by_year.se())

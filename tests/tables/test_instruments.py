"""The first stage, the reduced form, Hansen's J and Anderson-Rubin, against textbook formulas and other programs."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxiv
from jaxiv.core.inference.inversion import _solve_matrix_quadratic, _solve_quadratic
from tests.closeness import assert_close
from tests.textbook import dummies, panel, two_stage

INF = np.inf
FORMULA = "y ~ x1 | d ~ z + z2"


def regress(data, outcome, *, z, x=(), effects=(), cluster="g", weights=None):
    """The instruments' coefficients and their CR0 covariance."""
    data = data.assign(y=outcome, cell=data["g"] * 100 + data["firm"])
    ways = [(cluster, 1)] if isinstance(cluster, str) else [(cluster[0], 1), (cluster[1], 1), ("cell", -1)]
    fits = [(two_stage(data, d=z, z=z, x=x, effects=effects, cluster=by, weights=weights), sign) for by, sign in ways]
    return fits[0][0].coef[: len(z)], sum(sign * fit.vcov for fit, sign in fits)[: len(z), : len(z)]


def wald(data, outcome, **roles):
    coef, covariance = regress(data, outcome, **roles)
    return coef @ np.linalg.solve(covariance, coef)


@pytest.fixture(scope="module")
def data():
    return panel()


TWO = {"z": ("z", "z2"), "x": ("x1",)}
MODELS = {
    "one instrument": ("y ~ x1 + x2 | d ~ z", {"z": ("z",), "x": ("x1", "x2"), "weights": "w"}),
    "pooled": (FORMULA, TWO),
    "within": ("y ~ x1 | g | d ~ z + z2", TWO | {"effects": ("g",), "weights": "w"}),
    "crossed": ("y ~ x1 | unit + year | d ~ z + z2", TWO | {"effects": ("unit", "year")}),
    "two-way": ("y ~ x1 | g | d ~ z + z2", TWO | {"effects": ("g",), "cluster": ["g", "firm"]}),
    "held as rows": ("y ~ x1 + C(firm) | d ~ z + z2", TWO | {"effects": ("firm",), "weights": "w"}),
}


@pytest.fixture(scope="module", params=MODELS)
def model(request, data):
    formula, roles = MODELS[request.param]
    return jaxiv.fit(formula, data, roles.get("cluster", "g"), roles.get("weights")), roles


def test_first_stage_and_reduced_form_are_the_textbook_regressions(data, model):
    fit, roles = model
    for result, outcome in ((fit.first_stage(), "d"), (fit.reduced_form(), "y")):
        coef, covariance = regress(data, data[outcome], **roles)
        assert list(result.coef().index) == list(roles["z"])
        assert_close(result.coef(), coef, rtol=1e-7)
        assert_close(result.se(), np.sqrt(covariance.diagonal()), rtol=1e-7)
        assert_close(result.F, coef @ np.linalg.solve(covariance, coef) / len(coef), rtol=1e-7)
    assert fit.reduced_form().pvalue == pytest.approx(fit.anderson_rubin().pvalue, rel=1e-9)
    assert fit.to_dict()["first_stage"][0]["F"] == fit.first_stage().F


def test_effective_f_is_that_of_montiel_olea_and_pflueger(data, model):
    fit, roles = model
    root = np.sqrt(data[["w"]].to_numpy()) if roles.get("weights") else 1
    constants = [dummies(data[name]) for name in roles.get("effects", ())]
    included = np.column_stack([np.ones(len(data)), data[list(roles["x"])], *constants]) * root
    z = data[list(roles["z"])].to_numpy() * root
    z = z - included @ np.linalg.lstsq(included, z, rcond=1e-10)[0]
    coef, covariance = regress(data, data["d"], **roles)
    first, spread = fit.first_stage(), np.linalg.eigvals(covariance @ z.T @ z).real
    assert first.effective_F == pytest.approx(coef @ z.T @ z @ coef / spread.sum())
    df = spread.sum() ** 2 * 21 / (spread @ spread + 20 * spread.sum() * spread.max())
    assert first.critical_value() == pytest.approx(stats.ncx2.isf(0.05, df, 10 * df) / df)
    if len(coef) == 1:  # as Stata's weakivtest prints them
        assert [first.critical_value(bias) for bias in (0.05, 0.1, 0.2)] == pytest.approx(
            [37.418, 23.109, 15.062], abs=1e-3
        )


def test_anderson_rubin_is_the_wald_test_and_its_set_ends_at_the_critical_value(data, model):
    fit, roles = model
    result, count = fit.anderson_rubin(0.1, null=1.5), len(roles["z"])
    assert result.statistic == pytest.approx(wald(data, data["y"] - 1.5 * data["d"], **roles))
    assert result.pvalue == pytest.approx(stats.chi2.sf(result.statistic, count))
    ((low, high),) = result.intervals
    ends = [wald(data, data["y"] - end * data["d"], **roles) for end in (low, high)]
    assert_close(ends, stats.chi2.isf(0.1, count), rtol=1e-7)
    assert low < high


@pytest.mark.parametrize("effects", [False, True])
def test_hansen_j_and_the_first_stage_agree_with_linearmodels(data, effects):
    from linearmodels.iv import IV2SLS, IVGMM

    # With a dummy for each cluster the weight of GMM is singular, so the peer gets demeaned columns.
    columns = data[["y", "d", "z", "z2", "x1"]]
    if effects:
        columns = columns - columns.mul(data["w"], axis=0).groupby(data["g"]).transform("sum").div(
            data.groupby("g")["w"].transform("sum"), axis=0
        )
    included = columns[["x1"]] if effects else columns[["x1"]].assign(one=1.0)
    arguments = columns["y"], included, columns["d"], columns[["z", "z2"]]
    gmm = IVGMM(*arguments, weights=data["w"], weight_type="clustered", clusters=data["g"]).fit()
    first = IV2SLS(*arguments, weights=data["w"]).fit(cov_type="clustered", clusters=data["g"]).first_stage

    fit = jaxiv.fit(MODELS["within" if effects else "pooled"][0], data, "g", "w")
    test = fit.hansen_j()
    assert (test.statistic, test.df, test.pvalue) == pytest.approx((gmm.j_stat.stat, 1, gmm.j_stat.pval))
    assert fit.to_dict()["hansen_j"] == [
        {key: value for key, value in test.to_dict().items() if key != "schema_version"}
    ]
    assert_close(fit.first_stage().se(), first.individual["d"].std_errors[["z", "z2"]], rtol=1e-8)


@pytest.mark.parametrize("vcov", ["CR1", "CR3"])
def test_small_sample_conventions_are_those_of_pyfixest(data, vcov):
    import pyfixest

    fit = jaxiv.fit("y ~ x1 | g + year | d ~ z + z2", data, "g", vcov=vcov)
    peer = pyfixest.feols(
        "d ~ z + z2 + x1 | g + year", data, vcov={"CRV1": "g"}, demeaner=pyfixest.MapDemeaner(fixef_tol=1e-12)
    )
    first, test = fit.first_stage(), fit.anderson_rubin(null=2.0)
    assert_close(first.se(), peer.se()[["z", "z2"]], rtol=1e-7)
    assert_close(first.tidy()["p_value"], peer.pvalue()[["z", "z2"]], rtol=1e-6, atol=1e-14)
    assert (first.vcov, test.vcov, test.distribution) == ("CR1", "CR1", "F(2, 29)")
    factor = 30 / 29 * (len(data) - 1) / (len(data) - 7)
    expected = wald(data, data["y"] - 2 * data["d"], effects=("g", "year"), **TWO) / factor / 2
    assert (test.statistic, test.pvalue) == pytest.approx((expected, stats.f.sf(expected, 2, 29)))
    assert [fit.anderson_rubin(null=end).pvalue for end in test.intervals[0]] == pytest.approx([0.05, 0.05])


def test_several_treatments_get_conditional_f_and_a_joint_test(data):
    fit, roles = jaxiv.fit("y ~ 1 | d + d2 ~ z + z2 + x2", data, "g"), {"z": ("z", "z2", "x2")}
    first = fit.first_stage()
    for own, other in (("d", "d2"), ("d2", "d")):
        slope = two_stage(data.assign(y=data[own]), d=(other,), **roles).coef[0]
        assert_close(first.F[own], wald(data, data[own] - slope * data[other], **roles) / 2)
        assert_close(first.coef()[own], regress(data, data[own], **roles)[0])
    assert first.effective_F is None
    assert "Conditional F, d2" in repr(first)

    test = fit.anderson_rubin(null={"d2": 0.5, "d": 2})
    assert test.statistic == pytest.approx(wald(data, data["y"] - 2 * data["d"] - 0.5 * data["d2"], **roles))
    assert test.to_dict() == fit.anderson_rubin(null=np.array([2, 0.5])).to_dict()
    with pytest.raises(jaxiv.JaxivError, match="joint region"):
        _ = test.intervals
    for null, message in (([1.0], "one effect for each"), ({"d": 1}, "must name the treatments"), ("1", "finite")):
        with pytest.raises(jaxiv.JaxivError, match=message):
            fit.anderson_rubin(null=null)


def build_sample(fit):
    first, test = fit.first_stage(), fit.anderson_rubin()
    return np.array([first.F, first.effective_F, fit.hansen_j().statistic]), np.array(test.intervals)


@pytest.mark.parametrize("column", ["y", "d", "z", "x1", "w"])
def test_units_and_offsets_change_nothing(data, column):
    statistics, intervals = build_sample(jaxiv.fit(FORMULA, data, "g", "w"))
    for scale, offset in ((1e-6, 0), (1e6, 0), (1, 0 if column == "w" else 1e8)):
        found = build_sample(jaxiv.fit(FORMULA, data.assign(**{column: data[column] * scale + offset}), "g", "w"))
        assert_close(found[0], statistics, rtol=1e-6)
        assert_close(found[1], intervals * {"y": scale, "d": 1 / scale}.get(column, 1), rtol=1e-6)


def test_a_dropped_instrument_is_not_counted(data):
    expected = jaxiv.fit(FORMULA, data, "g")
    fit = jaxiv.fit("y ~ x1 | d ~ z + again + z2", data.assign(again=data["z"] + data["x1"] + 10), "g")
    assert_close(np.concatenate(build_sample(fit), None), np.concatenate(build_sample(expected), None))
    pd.testing.assert_frame_equal(fit.first_stage().tidy(), expected.first_stage().tidy())
    with pytest.raises(jaxiv.JaxivError, match="after dropping"):
        jaxiv.fit(FORMULA, data.assign(z2=data["z"] + 10), "g").hansen_j()


def test_nearly_collinear_instruments_come_back_in_the_users_columns(data):
    expected = jaxiv.fit(FORMULA, data, "g").first_stage()
    fit = jaxiv.fit(FORMULA, data.assign(z2=data["z"] + 1e-7 * data["z2"]), "g")
    assert fit._estimation.sample.basis is not None
    slope, other = expected.coef()
    assert_close(fit.first_stage().coef(), [slope - 1e7 * other, 1e7 * other], rtol=1e-6)
    assert_close(fit.first_stage().F, expected.F, rtol=1e-6)


def brute_force(data, nulls, z, x):
    """The Wald statistic under each null, from the rows."""
    regressors = np.column_stack([data[[*z, *x]], np.ones(len(data))])
    solver, outcomes = np.linalg.pinv(regressors), data[["y"]].to_numpy() - data[["d"]].to_numpy() * nulls
    coef = solver @ outcomes
    scores = (dummies(data["g"]).T * solver[: len(z), None, :]) @ (outcomes - regressors @ coef)
    slopes, covariance = coef[: len(z)].T, np.einsum("igb,jgb->bij", scores, scores)
    return np.sum(slopes * np.linalg.solve(covariance, slopes[:, :, None])[:, :, 0], axis=1)


@pytest.mark.parametrize(
    ("z", "x", "clusters"), [(["z"], ["x1", "x2"], 30), (["z", "z2"], ["x1"], 30), (["z", "z2"], ["x1"], 3)]
)
def test_the_set_holds_exactly_the_effects_that_are_not_rejected(data, z, x, clusters):
    """Instruments from irrelevant to strong, and from valid to invalid, give every shape of set."""
    rng, shapes, nulls = np.random.default_rng(1), set(), np.tan(np.linspace(-1.5707, 1.5707, 1001))
    critical = stats.chi2.isf(0.05, len(z))
    for strength in np.tile([0, 0.1, 0.2, 2], 5):
        d = strength * data["z"] + rng.normal(size=len(data))
        outcome = rng.normal(size=len(data)) + rng.choice([0, 1]) * data["z"] + rng.choice([0, strength]) * data["z2"]
        drawn = data.assign(d=d, y=d + outcome, g=data["g"] % clusters)
        result = jaxiv.fit(f"y ~ {' + '.join(x)} | d ~ {' + '.join(z)}", drawn, "g").anderson_rubin()
        ends = [end for interval in result.intervals for end in interval if np.isfinite(end)]
        shapes.add((len(result.intervals), len(ends)))
        if ends:
            assert_close(brute_force(drawn, np.array(ends), z, x), critical, rtol=1e-7)
        inside = sum(((low <= nulls) & (nulls <= high) for low, high in result.intervals), np.zeros(len(nulls)))
        np.testing.assert_array_equal(inside, brute_force(drawn, nulls, z, x) <= critical)
        written = json.loads(json.dumps(result.to_dict(), allow_nan=False))["intervals"]
        assert [tuple(map(float, interval)) for interval in written] == result.intervals
    line, interval, rays, empty, three_pieces = (1, 0), (1, 2), (2, 2), (0, 0), (3, 4)
    expected = {empty, three_pieces} if clusters == 3 else {line, interval, rays, *[empty] * (len(z) > 1)}
    assert shapes >= expected


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ((1, 0, -1), [(-1, 1)]),
        ((-1, 0, 1), [(-INF, -1), (1, INF)]),
        ((1, 0, 1), [(-INF, INF)]),
        ((-1, 0, -1), []),
        ((2, 1, 0), [(-2, INF)]),
        ((2, -1, 0), [(-INF, 2)]),
        ((1, 1, -1e-20), [(-1, 1e20)]),
    ],
)
def test_the_quadratic_in_every_case(terms, expected):
    assert _solve_quadratic(*terms) == expected


def test_the_matrix_quadratic_finds_narrow_and_distant_pieces():
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    polynomials = np.array([np.poly([1, 2]), np.poly([2.0001, 500]), -np.poly([-3, 1000])])
    terms = [rotation @ np.diag(column) @ rotation.T for column in polynomials.T[::-1]]
    assert_close(_solve_matrix_quadratic(*terms), [(-3, 1), (2, 2.0001), (500, 1000)], rtol=1e-9)


def test_full_compliance_has_an_infinite_f_and_the_wald_interval(data):
    fit = jaxiv.fit("y ~ x1 + x2 | d ~ z", data.assign(d=data["z"]), "g")
    assert fit.first_stage().F == INF
    assert "full compliance" in fit.to_dict()["first_stage"][0]["reason"]
    assert_close(fit.anderson_rubin().intervals, fit.confint().loc[["d"]], rtol=1e-9)


def test_too_few_clusters_give_reasons_and_never_noise(data):
    fit = jaxiv.fit(FORMULA, data.assign(g=data["g"] % 2), "g")
    record = json.loads(fit.summary(format="json"))
    assert (record["first_stage"][0]["F"], record["hansen_j"][0]["statistic"]) == (None, None)
    for text in (record["first_stage"][0]["reason"], repr(fit.hansen_j()), repr(fit.reduced_form()), fit.summary()):
        assert "more clusters than instruments" in " ".join(text.split())
    with pytest.raises(jaxiv.JaxivError, match="more clusters than instruments"):
        fit.anderson_rubin()
    assert 0 < record["first_stage"][0]["effective_F"] < INF

    lone = jaxiv.fit("y ~ 1 | g | d ~ z", data.assign(z=data["z2"] * (data["g"] == 3)), "g").first_stage()
    assert np.isnan([lone.F, lone.effective_F, lone.critical_value(), lone.se()["z"]]).all()
    assert "varies in too few clusters" in lone.reason


@pytest.mark.parametrize("method", ["first_stage", "reduced_form", "hansen_j", "anderson_rubin", "wild_bootstrap"])
def test_ols_and_unidentified_fits_are_refused(data, method):
    result = jaxiv.compare("y ~ 1 | d ~ z", data.assign(z=data["g"] % 3), "g", ols=True)
    for name, message in (("ols", "ordinary least squares"), ("2sfe", "not identified"))[method == "wild_bootstrap" :]:
        with pytest.raises(jaxiv.JaxivError, match=message):
            getattr(result[name], method)()


def test_a_plain_summary_imports_no_scipy_and_compiles_nothing_for_its_diagnostics():
    script = """
import sys, jax, jaxiv, numpy as np, pandas as pd
data = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 3)), columns=list("ydz")).assign(g=np.arange(60) % 9)
fit = jaxiv.fit("y ~ 1 | d ~ z", data, "g")
before, compiled = set(sys.modules), []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compiled.append(event))
fit.summary()
print([name for name in set(sys.modules) - before if name.startswith("scipy")], compiled)
"""
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout == "[] []\n"
    )

"""K counts the parameters that the rows identify, however the effects are written and however the rows are read."""

import numpy as np
import pandas as pd
import pytest

import jaxiv
from jaxiv import tuning
from jaxiv.execution.effects import rank
from tests.closeness import assert_close
from tests.textbook import dummies


def people():
    """People in homes in states, of whom a third are seen once. Firms and years cross them; `school` crosses all."""
    rng = np.random.default_rng(0)
    person, t = np.divmod(np.arange(90 * 6), 6)
    x, z, z2, error, noise = rng.normal(size=(5, len(t)))
    d = z + z2 + error
    data = pd.DataFrame({"y": d + x + error + noise, "d": d, "z": z, "z2": z2, "x": x, "person": person, "t": t})
    data = data.assign(home=person // 2, state=person // 18, age=t + person % 4, era=t // 3, born=person % 4)
    data = data.assign(firm=12 * data.state + rng.integers(12, size=len(t)), school=rng.integers(15, size=len(t)))
    data = data.assign(w=rng.uniform(0.5, 3, len(t)), year=2000 + t, twin=-person, born_early=data.born < 2)
    return data[(person % 3 > 0) | (t == person % 5)].sample(frac=0.95, random_state=0).reset_index(drop=True)


DATA = people()


def dense_rank(*terms):
    """A term is an effect such as "state^t", or a slope such as "person:t"."""
    columns = [np.ones((len(DATA), 1))]
    for term in terms:
        cells, _, variable = term.partition(":")
        levels = dummies(DATA.groupby(cells.split("^")).ngroup())
        columns.append(levels * DATA[[variable]].to_numpy() if variable else levels)
    return np.linalg.matrix_rank(np.hstack(columns))


def effects_in_k(fit):
    """Read K off the factor of CR1, and take away the treatment and the covariate."""
    (factor,) = fit.to_dict()["vcov"]["factor"].values()
    return round(fit.nobs - (fit.nobs - 1) * fit.nclusters / (fit.nclusters - 1) / factor) - 2


IN_PAIRS = {
    "person + home": "person home",
    "person + twin + t + era": "person t",
    "person + firm": "person firm",
    "person + state^t": "person state^t",
    "person + firm + school": "person firm school",
    "person[year]": "person person:t",
    "person[t, year, born]": "person person:t",
    "person[t, I(t**2)] + home[t]": "person person:t person:tt",
    "person + home[t]": "person home:t",
    "person + home[[born]]": "person",
}
OF_HIGHER_ORDER = {
    "person + t + age": "person t age",
    "person[year] + year": "person person:t t",
    "person[[t]] + state": "person:t state",
    "state^t + state[t]": "state^t",
}
DATA["tt"] = DATA.t**2


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(("effects", "terms"), (IN_PAIRS | OF_HIGHER_ORDER).items())
def test_k_is_the_rank_of_the_dummies(effects, terms, weights):
    formula = f"y ~ x | {effects} | d ~ z"
    expected = dense_rank(*terms.split())
    assert jaxiv.fit(formula, DATA, weights=weights, vcov="HC2").df["d"] == len(DATA) - expected - 2
    crossed = DATA.assign(cluster=np.arange(len(DATA)) % 7)
    assert effects_in_k(jaxiv.fit(formula, crossed, "cluster", weights, "CR1")) == expected


@pytest.mark.parametrize(("effects", "terms"), (IN_PAIRS | OF_HIGHER_ORDER).items())
def test_effects_that_are_not_solved_directly(effects, terms, monkeypatch):
    monkeypatch.setattr("jaxiv.execution.effects.absorption.schur.SchurComplement.formed", lambda schur: None)
    monkeypatch.setattr(rank, "_PROBE", 64)
    formula = f"y ~ x | {effects} | d ~ z"
    expected = len(DATA) - dense_rank(*terms.split()) - 2
    assert jaxiv.fit(formula, DATA, vcov="HC1").df["d"] == expected
    monkeypatch.setattr(tuning, "MOST_RANKED_LEVELS", 0)
    found = jaxiv.fit(formula, DATA, vcov="HC1").df["d"]
    assert found == expected if effects in IN_PAIRS else found <= expected


@pytest.mark.parametrize("seed", range(5))
def test_linked_sets(seed, monkeypatch):
    monkeypatch.setattr(rank, "_PROBE", 8)
    rng = np.random.default_rng(seed)
    first, second = (pd.factorize(rng.integers(levels, size=200))[0] for levels in (300, 20 + 20 * seed))
    columns = np.hstack([dummies(first), dummies(second)])
    assert rank.connected_groups(first, second) == columns.shape[1] - np.linalg.matrix_rank(columns)


@pytest.mark.parametrize(
    ("effects", "cluster", "expected"),
    [
        ("person + home", "person", 1),
        ("person + t + era", "person", 6),
        ("person + state^t", "person", 30),
        ("person + t + age", "person", dense_rank("t", "age")),
        ("person + firm + state^t", "person", dense_rank("firm", "state^t")),
        ("person + firm + t + age + born", "home", dense_rank("firm", "t", "age")),
        ("state + t + age + born", "person", dense_rank("state", "t", "age", "born")),
        ("state + firm + school", "school", dense_rank("firm")),
        ("person + t + age + born", ["state", "school"], dense_rank("t", "age")),
        ("home + born_early + era + t", "home", 6),
    ],
)
def test_nested_effects_are_set_apart_in_memory_and_in_batches(effects, cluster, expected, tmp_path, monkeypatch):
    monkeypatch.setattr(tuning, "BATCH_ROWS", 100)
    DATA.to_parquet(tmp_path / "people.parquet", row_group_size=100)
    formula = f"y ~ x | {effects} | d ~ z"
    held = jaxiv.fit(formula, DATA, cluster, "w", "CR1")
    streamed = jaxiv.fit(formula, tmp_path / "people.parquet", cluster, "w", "CR1", stream=True)
    assert effects_in_k(held) == effects_in_k(streamed) == expected


def test_slopes_of_a_nested_effect_count_where_they_are_identified():
    seen_twice = (DATA.groupby("person").size() > 1).sum()
    for effects, others in {"person[t]": 1, "person[t] + t": 6, "person[t] + state[t]": 1}.items():
        for cluster in ("person", "state"):
            fit = jaxiv.fit(f"y ~ x | {effects} | d ~ z", DATA, cluster, vcov="CR1")
            assert effects_in_k(fit) == seen_twice + others


@pytest.mark.parametrize("stream", [False, True])
def test_a_comparison_counts_for_each_procedure(stream, tmp_path):
    DATA.to_parquet(tmp_path / "people.parquet")
    both = jaxiv.compare("y ~ x | state | d ~ z", tmp_path / "people.parquet", "person", vcov="CR1", stream=stream)
    assert (effects_in_k(both["2sls-x"]), effects_in_k(both["2sfe-x"])) == (5, 1)


@pytest.mark.parametrize("options", [{"vcov": "iid"}, {"vcov": "HC1", "estimator": "fuller"}])
def test_absorbed_effects_give_the_statistics_of_their_dummies(options):
    absorbed = jaxiv.fit("y ~ x | person[t] + home + firm | d ~ z + z2", DATA, **options)
    explicit = jaxiv.fit("y ~ x + C(person) + C(person):t + C(firm) | d ~ z + z2", DATA, **options)

    def figures(fit):
        tests = fit.identification()
        return fit.coef()["d"], fit.se()["d"], fit.df["d"], fit.first_stage().F, tests.cd_F, tests.kp_F

    assert_close(figures(absorbed), figures(explicit))

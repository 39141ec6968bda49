"""The size of joint tests, and the coverage of the jackknife under two-way clustering and for GMM."""

from functools import partial

import numpy as np
import pandas as pd

import jaxiv
from benchmarks.coverage import covers, errors, is_warned, percent, print_table, replicate


def event_study(rng: np.random.Generator, counties: int, treated: int) -> list[bool]:
    """Test six leads, in weighted counties whose shocks persist and differ in size."""
    county, year = np.divmod(np.arange(counties * 9), 9)
    shocks = rng.standard_t(6, (counties, 9)).cumsum(axis=1) * rng.uniform(0.5, 1.5, (counties, 1))
    dose = (county < treated) * rng.uniform(0.5, 1.5, counties)[county]
    weight = rng.lognormal(0, 0.5, counties)[county]
    y = shocks.ravel() + dose * (year > 6)
    data = pd.DataFrame({"y": y, "dose": dose, "county": county, "year": year, "weight": weight})
    fit = partial(jaxiv.fit, "y ~ i(year, dose, ref=6) | county + year", data, "county", "weight")
    leads = [f"dose:C(year, contr.treatment(6))[T.{year}]" for year in range(6)]
    return _rejections(fit, leads)


def arms(rng: np.random.Generator, schools: int) -> list[bool]:
    """Test that take-up of four programmes does nothing. Unequal schools are offered one each, or none."""
    school = np.repeat(np.arange(schools), rng.integers(5, 40, schools))
    arm = rng.permutation(np.arange(schools) % 5)[school]
    error = errors(rng, school)
    takes = error + rng.normal(size=len(school)) > -0.5
    data = pd.DataFrame({"y": error, "school": school, "offer": arm, "taken": arm * takes})
    return _rejections(partial(jaxiv.fit, "y ~ 1 | C(taken) ~ C(offer)", data, "school"), "taken")


def _rejections(fit, restrictions) -> list[bool]:
    tests = [fit(vcov=vcov).wald(restrictions) for vcov in ("CR0", "CR1", "CR2")]
    return [*(test.pvalue < 0.05 for test in tests), any("HTZ" in note for note in tests[0].notes)]


def trade(rng: np.random.Generator, origins: int, products: int, skew: float, effects: str = "") -> list[bool]:
    """Draw weighted shipments, whose instrument and errors have a shock by origin and by product."""
    rows = 1500
    origin, product = (rng.choice(count, rows, p=_shares(rng, count, skew)) for count in (origins, products))

    def shocks() -> np.ndarray:
        return 0.5 * rng.normal(size=origins)[origin] + 0.5 * rng.normal(size=products)[product] + rng.normal(size=rows)

    z, x, error = shocks(), shocks(), shocks()
    d = z + 0.5 * error + rng.normal(size=rows)
    y = d + x + error + 0.2 * shocks() * z
    columns = {"y": y, "d": d, "z": z, "x": x, "origin": origin, "product": product, "w": rng.uniform(0.5, 2, rows)}
    fit = partial(jaxiv.fit, f"y ~ x {effects} | d ~ z", pd.DataFrame(columns), ["origin", "product"], "w")
    plain, jackknife = fit(), fit(vcov="CR3")
    return [_covers(plain), _covers(jackknife), is_warned(plain), jackknife.wald("d = 1, x = 1").pvalue < 0.05]


def _shares(rng: np.random.Generator, count: int, skew: float) -> np.ndarray:
    sizes = rng.lognormal(0, skew, count)
    return sizes / sizes.sum()


def markets(rng: np.random.Generator, count: int, instruments: int, effects: str = "") -> list[bool]:
    """Draw weighted markets with several cost shifters, and errors whose spread grows with the first."""
    market = np.repeat(np.arange(count), rng.integers(4, 20, count))
    z = rng.normal(size=(len(market), instruments)) + 0.5 * rng.normal(size=(count, instruments))[market]
    x = rng.normal(size=len(market))
    error = errors(rng, market) * np.sqrt(0.5 + 0.5 * z[:, 0] ** 2)
    d = z.sum(axis=1) / np.sqrt(instruments) + 0.4 * error + rng.normal(size=len(market))
    shifters = {f"z{at}": column for at, column in enumerate(z.T)}
    columns = {"y": d + x + error, "d": d, "x": x, "market": market, "w": rng.uniform(0.5, 2, len(market))}
    formula = f"y ~ x {effects} | d ~ {' + '.join(shifters)}"
    fit = partial(jaxiv.fit, formula, pd.DataFrame(columns | shifters), "market", "w", estimator="gmm")
    plain = fit()
    return [_covers(plain), _covers(fit(vcov="CR3")), is_warned(plain)]


def _covers(fit: jaxiv.Fit) -> bool:
    return covers([fit.confint().loc["d"]], 1)


TABLES = {
    ("Rejections of true restrictions by wald()", "CR0", "CR1", "CR2 (HTZ)", "Noted"): {
        "6 leads, 20 of 40 counties treated": partial(event_study, counties=40, treated=20),
        "6 leads, 8 of 40 treated": partial(event_study, counties=40, treated=8),
        "6 leads, 90 of 180 treated": partial(event_study, counties=180, treated=90),
        "4 instrumented arms, 35 schools": partial(arms, schools=35),
    },
    ("Coverage under two-way clustering", "CR0", "CR3", "Warned", "wald() of two terms rejects"): {
        "40 x 32, even": partial(trade, origins=40, products=32, skew=0.1),
        "40 x 32, unequal": partial(trade, origins=40, products=32, skew=0.9),
        "60 x 12, both effects": partial(trade, origins=60, products=12, skew=0.5, effects="| origin + product"),
    },
    ("Coverage of GMM", "CR0", "CR3", "Warned"): {
        "8 instruments, 40 markets": partial(markets, count=40, instruments=8),
        "3 instruments, 60 markets with effects": partial(markets, count=60, instruments=3, effects="| market"),
        "5 instruments, 150 markets": partial(markets, count=150, instruments=5),
    },
}


def report(samples: int, seed: int) -> None:
    for (title, *header), designs in TABLES.items():
        shares = ((name, replicate(design, samples, seed).mean(axis=0)) for name, design in designs.items())
        print_table(title, ["Situation", *header], ([name, *map(percent, row)] for name, row in shares))

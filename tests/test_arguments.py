"""Every public argument means what it says, or is refused by name. New functions and flags are found unaided."""

import functools
import inspect

import numpy as np
import pandas as pd
import pytest

import jaxiv
from jaxiv import JaxivError, cli
from tests.data.models import panel
from tests.test_help import PUBLIC

DATA = panel().assign(z=lambda data: data.z > 0, d=lambda data: data.d > 0)
FORMULA = "y ~ x | d ~ z"
FIT = jaxiv.fit(FORMULA, DATA, "g")
BOTH = jaxiv.compare(FORMULA, DATA, "g")
COLUMN = np.float32(DATA.x)
CODES = np.int32(DATA.g)

# A good value for each argument that has no default.
REQUIRED = {
    **{"formula": FORMULA, "data": DATA, "cluster": "g", "results": BOTH, "path": "page.html", "columns": "x"},
    **{"restrictions": "d", "combination": "d", "clusters": 20, "size": 5, "complier_share": 0.5, "var_cluster": 1},
    **{"design": jaxiv.designs.Homogeneous(), "unit": None, "strata": None},
}
ARRAYS = dict.fromkeys(["y", "d", "z", "values", "columns"], COLUMN)
ARRAYS |= {"unit": CODES, "num_units": 20, "strata": None}
ARRAYS |= {"cluster": CODES, "num_clusters": 20, "codes": [CODES], "levels": [20], "key": np.zeros(2, np.uint32)}
OWNERS = {
    "Fit": lambda: FIT,
    "Comparison": lambda: BOTH,
    "ByOutcome": lambda: jaxiv.fit("y + w ~ x", DATA),
    "PairsBootstrap": lambda: BOTH.bootstrap(20),
    "WildBootstrap": lambda: FIT.wild_bootstrap(draws=19),
    "Randomization": lambda: FIT.randomization(unit=None, strata=None, draws=np.eye(FIT.nobs, 3)),
    "FirstStage": FIT.first_stage,
    "ReducedForm": FIT.reduced_form,
    "Contrast": lambda: FIT.contrast("d"),
    "Joint": lambda: jaxiv.joint({"d": FIT, "ols": jaxiv.fit("y ~ d", DATA, "g")}),
    "Decomposition": BOTH.decomposition,
    "Homogeneous": jaxiv.designs.Homogeneous,
}
NAMED_AS = {"newdata": "data"}
MISREAD = {
    "bool": ["False", 2, [], pd.NA],
    "int": ["3", True, 2.5],
    "float": ["0.5", True, np.nan],
    "str": [False, ["d"]],
}


class Stray:
    """A value that no argument takes."""


@functools.cache
def owner(kind):
    return OWNERS[kind]()


def public_calls():
    """Yield the name of each public function, design and method, with a function that finds it."""
    for name, value in PUBLIC.items():
        *_, kind, member = f".{name}".split(".")
        is_design = kind == "designs" and member not in ("Custom", "Sample")  # these hold the user's own values
        if kind in OWNERS and inspect.isfunction(value):
            yield name, lambda kind=kind, member=member: getattr(owner(kind), member)
        elif is_design or (kind in ("jaxiv", "core", "theory") and callable(value) and not inspect.isclass(value)):
            yield name, lambda value=value: value


CALLS = dict(public_calls())


def good_arguments(name, parameters):
    required = [parameter.name for parameter in parameters if parameter.default is parameter.empty]
    if ".theory." in name:
        return dict.fromkeys(required, 0.5)
    return {argument: (ARRAYS if ".core." in name else REQUIRED)[argument] for argument in required}


@pytest.mark.parametrize("name", CALLS)
def test_a_value_of_another_kind_is_refused_by_name(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    function = CALLS[name]()
    parameters = inspect.signature(function).parameters.values()
    parameters = [parameter for parameter in parameters if "VAR" not in parameter.kind.name]
    good = good_arguments(name, parameters)
    faults = []
    for parameter in parameters:
        kind = getattr(parameter.annotation, "__name__", str(parameter.annotation)).removesuffix(" | None")
        for value in [Stray(), *MISREAD.get(kind, [])]:
            try:
                function(**good | {parameter.name: value})
                faults.append((parameter.name, value, "accepted"))
            except (ValueError, TypeError, AttributeError) as error:
                if not isinstance(error, JaxivError) or NAMED_AS.get(parameter.name, parameter.name) not in str(error):
                    faults.append((parameter.name, value, repr(error)))
    assert faults == []


@pytest.mark.parametrize("switch", [0, 1, np.False_, np.True_])
def test_numbers_and_numpy_booleans_are_switches(switch):
    assert BOTH.heterogeneity(switch).statistic == BOTH.heterogeneity(adjusted=bool(switch)).statistic
    assert BOTH.heterogeneity(switch).statistic != BOTH.heterogeneity(not switch).statistic


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: BOTH.heterogeneity("False"), "adjusted"),
        (lambda: BOTH.efficiency(None), "adjusted"),
        (lambda: FIT.predict(read_options={"sep": ";"}), "read_options"),
        (lambda: FIT.predict("new.csv", read_options={"na": {"x": -99}}), "option na"),
        (lambda: FIT.predict("new.csv", read_options={"na": False}), "option na"),
        (lambda: jaxiv.table(FIT, order={"x": 2, "d": 1}), "order"),
    ],
)
def test_values_that_python_would_read_as_something_else(call, message):
    with pytest.raises(JaxivError, match=message):
        call()


@pytest.mark.parametrize("command", ["fit", "compare"])
def test_no_flag_takes_a_stray_word(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_parquet("data.parquet")
    (commands,) = (action for action in cli._parser([command])._actions if action.dest == "command")
    flags = [action.option_strings[0] for action in commands.choices[command]._actions[1:] if action.option_strings]
    assert "--weights" in flags
    for flag in flags:
        try:
            code = cli.main([command, "data.parquet", FORMULA, "--cluster", "g", flag, "False"])
        except SystemExit as stop:
            code = stop.code
        assert code == 2 or flag == "--na", flag

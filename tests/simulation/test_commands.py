"""`jaxiv simulate`, `jaxiv plan` and `jaxiv reproduce`."""

import io
import json

import pandas as pd
import pytest

import jaxiv
from jaxiv.cli import main
from jaxiv.designs import Equicorrelated, Heterogeneous

pytestmark = pytest.mark.usefixtures("long_runs")

PLAN = "plan --clusters 30 --size 10 --complier-share 0.5 --var-cluster 0.5"
COMMANDS = {
    "simulate heterogeneous --set delta=2 complier-share=0.6 --replications 20 --seed 5 --vcov cr1 --null 1": lambda: (
        jaxiv.simulate(Heterogeneous(delta=2, complier_share=0.6), 20, 5, vcov="CR1", null=1)
    ),
    "simulate equicorrelated --set size=5,15 correlation=cluster var_explained=0.5 --replications 1": lambda: (
        jaxiv.simulate(Equicorrelated(size=(5, 15), correlation="cluster", var_explained=0.5), 1)
    ),
    f"{PLAN} --correlation cluster --effect 1 --alpha 0.1": lambda: jaxiv.plan(
        clusters=30, size=10, complier_share=0.5, var_cluster=0.5, correlation="cluster", effect=1, alpha=0.1
    ),
    "reproduce --replications 100 --seed 1": lambda: jaxiv.reproduce(100, 1),
}


@pytest.mark.parametrize("command", COMMANDS)
def test_every_format_gives_the_result_of_the_python_call(command, capsys):
    result = COMMANDS[command]()

    def output(style):
        assert main([*command.split(), "--format", style]) == 0
        out, err = capsys.readouterr()
        assert err.splitlines() == [f"note: {note}" for note in result.notes]
        return out

    assert json.loads(output("json"), parse_constant=pytest.fail) == result.to_dict()
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(output("csv"))), result.tidy().reset_index())
    text = output("text").strip()
    assert "2sfe" in text
    assert result.summary().startswith(text)
    assert "| 2sfe " in output("markdown")
    assert r"\begin{tabular}" in output("latex")


@pytest.mark.parametrize(
    ("command", "name", "start"), [("simulate heterogeneous", "t.png", b"\x89PNG"), ("reproduce", "t.PDF", b"%PDF")]
)
def test_the_plot_is_saved(command, name, start, tmp_path):
    assert main([*command.split(), "--replications", "100", "--plot", str(tmp_path / name)]) == 0
    assert (tmp_path / name).read_bytes().startswith(start)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("simulate --set sigmax=1", "Did you mean 'sigma_x'"),
        ("simulate --set sigma_x", "NAME=VALUE"),
        ("simulate --set sigma_x=a", "sigma_x must be a number"),
        ("simulate --set sigma_x=1 sigma_x=2", "twice"),
        ("simulate --replications 0", "replications must be"),
        ("simulate --plot t.txt", "--plot must end in"),
        ("reproduce --plot absent/t.png", "folder does not exist"),
        ("reproduce --replications 10", "from 100"),
        (f"{PLAN} --correlation -0.5", "cannot be below"),
        (f"{PLAN} --effect nan", "effect must be"),
    ],
)
def test_a_mistake_exits_with_2(command, message, capsys):
    assert main(command.split()) == 2
    out, err = capsys.readouterr()
    assert out == ""
    assert message in err

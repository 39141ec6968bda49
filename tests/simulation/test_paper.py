"""The paper's Table 1 and Figure 1."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxiv
from jaxiv import JaxivError
from jaxiv.simulation import reproduction
from tests.closeness import assert_close

pytestmark = pytest.mark.usefixtures("long_runs")


@pytest.fixture(scope="module")
def result():
    return jaxiv.reproduce()


def test_every_printed_value_is_within_monte_carlo_error(result):
    table = result.tidy()
    assert table.groupby("exhibit").size().to_dict() == {"Figure 1": 11, "Table 1": 36}
    assert ((table.value - table.paper).abs() <= 3 * np.hypot(table.value_se, table.paper_se)).all()
    assert result.agrees


def test_an_independent_numpy_version_agrees(result):
    """Its 4,000 replications have half the Monte Carlo error of these 1,000."""
    table = result.tidy().sort_index()
    lengths = table.loc["Table 1", "sigma_x = sigma_eta = 1"].xs("ci_length", level="measure")
    lengths = lengths.loc[["2sls", "2sfe", "2sls-x", "2sfe-x"]]
    statistics = table.xs(("t", "mean"), level=("procedure", "measure"))
    for found, expected in ((lengths, [1.141, 0.833, 0.793, 0.745]), (statistics, [4.98, 10.30])):
        assert ((found.value - expected).abs() < 3 * np.hypot(1, 0.5) * found.value_se).all()


def test_t_is_standard_normal_in_homogeneous_clusters():
    t = jaxiv.simulate(jaxiv.designs.Heterogeneous(delta=0), 4000).heterogeneity
    assert abs(t.mean()) < 3 / 4000**0.5
    assert_close(t.std(), 1, atol=0.04)


def test_a_wrong_value_is_caught(monkeypatch):
    monkeypatch.setitem(reproduction._TABLE_1[1.0], "ci_length", "1.234 0.831 0.790 0.743")
    wrong = jaxiv.reproduce(100)
    assert not wrong.agrees
    assert "DIFFER" in wrong.summary()


def test_figure_1_has_a_panel_for_each_delta(result):
    plt.switch_backend("agg")
    centres = [
        sum(bar.get_center()[0] * bar.get_width() * bar.get_height() for bar in ax.patches) for ax in result.plot()
    ]
    assert_close(centres, [0, 4.98, 10.30], atol=0.15)
    plt.close("all")


def test_ctrl_c_keeps_the_settings_that_had_finished(press_ctrl_c):
    press_ctrl_c(after=2)
    partial = jaxiv.reproduce(100)
    assert len(partial.tidy()) == 24
    assert partial.notes == ["Interrupted: 2 of 6 settings had finished."]
    with pytest.raises(JaxivError, match="interrupted before Figure 1"):
        partial.plot()

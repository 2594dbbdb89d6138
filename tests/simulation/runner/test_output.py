import re

import numpy as np
import pytest
from matplotlib.colors import to_rgba
from matplotlib.figure import Figure

from tests.simulation.runner.linear import complete_cases, mean_filled, of, study

ODD = "[a]_b | 5% & $c$"
STUDY = study({"cases": complete_cases, ODD: mean_filled}, n=(50, 100), replications=40)


def test_markdown_shows_each_estimate_and_error():
    header, _, *body = (re.split(r"(?<!\\)\|", line)[1:-1] for line in STUDY.to_markdown(measures="bias").splitlines())
    assert [each.strip() for each in header] == ["n", "rate", "term", "method", "Bias"]
    assert body[1][3].strip() == r"\[a]\_b \| 5% & \$c\$"
    shown = [[float(each) for each in re.findall(r"[-.\d]+", row[4])] for row in body]
    expected = STUDY.table.query("measure == 'bias'").sort_values("n", kind="stable")[["estimate", "mcse"]]
    np.testing.assert_allclose(shown, expected, atol=5e-4)


def test_latex_is_escaped_and_has_a_cell_for_each_column():
    lines = STUDY.to_latex(measures=["bias", "coverage"], against="cases").splitlines()
    assert lines[0] == r"\begin{tabular}{lllllrr}" and r"{[}a]\_b \textbar{} 5\% \& \$c\$ & $-$0." in lines[4]
    assert [line.count(" & ") for line in lines if line.endswith(r"\\")] == [6, 6, 6]
    with pytest.raises(ValueError, match="measures must be one of 'bias'"):
        STUDY.to_latex(measures="power")


def test_the_plot_has_each_measure_with_its_interval():
    figure = STUDY.plot(Figure(layout="constrained"))
    figure.draw_without_rendering()
    bias = of(STUDY.table, ODD).loc["bias"]
    bars = np.array(figure.axes[0].containers[1][2][0].get_segments())[:, :, 1]
    np.testing.assert_allclose(bars.T, [bias["estimate"] + sign * 1.96 * bias["mcse"] for sign in (-1, 1)])
    assert len(figure.axes) == 7


def test_the_zip_plot_puts_the_misses_on_top():
    figure = STUDY.zip_plot(Figure(layout="constrained"))
    figure.draw_without_rendering()
    coverage = STUDY.table.query("measure == 'coverage'").sort_values("n", kind="stable")["estimate"]
    for axes, share in zip(figure.axes, coverage, strict=True):
        misses = [tuple(colour) == to_rgba("tab:red") for colour in axes.collections[0].get_colors()]
        assert misses == sorted(misses) and np.mean(misses) == pytest.approx(1 - share)
    with pytest.raises(ValueError, match="needs a term with a truth"):
        study({"a": lambda table: 1.0}).zip_plot()

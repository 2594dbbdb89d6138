import base64
import html
import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import rifle_cvx as rc
from rifle_cvx.diagnostics.report.paths import gamma_path

pytestmark = pytest.mark.slow

ODD = ["<script>alert(1)</script>", r"$\frac{a$ & b", "_体重"]


@pytest.mark.parametrize("flags", ["", "-t Price", "-t town"])
def test_the_report_stands_alone_and_names_stay_text(run, houses, flags):
    houses.set_axis([*ODD, "town", "Price"], axis=1).to_csv("odd.csv", index=False)
    run(f"diagnose odd.csv -o report.html {flags}")
    page = Path("report.html").read_text(encoding="utf-8")
    assert "<script" not in page and "http:" not in page and all(html.escape(name) in page for name in ODD)
    pictures = [ElementTree.fromstring(base64.b64decode(each)) for each in re.findall(r'base64,([^"]+)"', page)]
    assert len(pictures) == {"": 2, "-t town": 3, "-t Price": 4}[flags]
    assert all(set(ODD) <= set(picture.itertext()) for picture in pictures)


def test_the_report_states_the_tests_result(run, houses):
    run("diagnose houses.csv -o report.html")
    expected = rc.diagnostics.little_test(houses.select_dtypes("number"))
    assert f"χ² = {expected.statistic:.1f} on {expected.df} degrees" in Path("report.html").read_text(encoding="utf-8")


def test_the_report_keeps_a_doubt_about_littles_test(run, houses, monkeypatch):
    run("diagnose houses.csv -o sure.html")
    monkeypatch.setattr("rifle_cvx.inference.little._MAX_EM_ITERATIONS", 1)
    assert "did not converge" in run("diagnose houses.csv -o unsure.html").stderr
    assert "did not converge" in Path("unsure.html").read_text(encoding="utf-8")
    assert "did not converge" not in Path("sure.html").read_text(encoding="utf-8")


def test_a_box_with_no_psd_matrix_is_reported(run):
    rows = [f"{x},{x},\n,{x},{x}\n{x},,{-x}" for x in range(-100, 100)]
    Path("clash.csv").write_text("\n".join(["a,b,c", *rows]))
    run("diagnose clash.csv -o report.html")
    page = Path("report.html").read_text(encoding="utf-8")
    with pytest.raises(rc.InfeasibleBoxError) as caught:
        box = rc.estimate_moments(rc.read_table("clash.csv") + 0.5).second_box()
        rc.solve(rc.RidgeProblem(box, rc.Box([0, 0, 0], 0), 1))
    assert "No valid covariance was found" in page
    assert float(re.search(r"about ([\d.]+) standard", page)[1]) == pytest.approx(caught.value.min_scale, rel=0.1)


def test_gamma_takes_the_weight_from_a_column_with_gaps_and_not_from_a_whole_one():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(2000, 2)), columns=["whole", "incomplete"])
    y = X.sum(axis=1) + rng.normal(size=2000)
    X.loc[rng.random(2000) < 0.6, "incomplete"] = np.nan
    path = gamma_path(rc.RobustRegressor(radius=0, ridge=0).fit(X, y), X, y)
    standard = X.assign(y=y).transform(lambda column: (column - column.mean()) / column.std(ddof=0))
    second = np.array([[(standard[a] * standard[b]).mean() for a in standard] for b in X])
    np.testing.assert_allclose(path.loc[1], np.linalg.solve(second[:, :2], second[:, 2]), atol=1e-3)
    assert path.loc[3, "whole"] == pytest.approx(X["whole"].corr(y), abs=0.02)
    assert path["incomplete"].is_monotonic_decreasing and path.loc[3, "incomplete"] < 0.2

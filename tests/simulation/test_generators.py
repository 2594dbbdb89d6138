import numpy as np
import pandas as pd
import pytest
from scipy import stats

from rifle_cvx import diagnostics as dx
from rifle_cvx.core.errors import ConvergenceWarning

TABLE = dx.normal_design()(20_000)


@pytest.mark.parametrize("missing", [dx.mcar, dx.mar, dx.mnar, dx.merged_studies])
def test_the_wanted_rate_is_met_and_the_rest_is_untouched(missing):
    frame = pd.DataFrame(TABLE, index=np.arange(20_000)[::-1])
    gappy = missing(frame, 1 / 3, 1)
    assert gappy.iloc[:, int(missing is dx.mar) :].isna().mean().mean() == pytest.approx(1 / 3, abs=0.01)
    pd.testing.assert_frame_equal(gappy.fillna(frame), frame)
    np.testing.assert_array_equal(missing(TABLE, 1 / 3, 1), gappy)
    assert gappy.notna().any().all() and not np.isnan(missing(TABLE, 0.0)).any()


def test_each_mechanism_depends_on_what_it_should():
    assert TABLE[np.isnan(dx.mar(TABLE, 0.4)[:, 3]), 0].mean() > 0.5
    gaps = np.isnan(dx.mnar(TABLE, 0.3, strength=1.5))
    shifts = [stats.norm.ppf(gaps[np.abs(np.abs(TABLE) - z) < 0.05].mean()) - 1.5 * z for z in (0.5, 1.5)]
    assert shifts[0] == pytest.approx(shifts[1], abs=0.1)
    assert len(np.unique(np.isnan(dx.merged_studies(TABLE, 0.5, studies=4)), axis=0)) > 1


@pytest.mark.parametrize("design", [dx.normal_design(df=9), dx.paper_design(6, rank=3), dx.quadratic_design()])
def test_a_designs_moments_are_those_of_its_rows(design):
    rows, scale = design(200_000), np.sqrt(design.covariance.diagonal())
    np.testing.assert_allclose((rows.mean(axis=0) - design.mean) / scale, 0, atol=0.01)
    np.testing.assert_allclose((np.cov(rows.T) - design.covariance) / np.outer(scale, scale), 0, atol=0.02)


def test_nrmse():
    assert dx.nrmse([1, 3], [2, 2]) == 1 and dx.nrmse([1, 3], [1.5, 2.5]) == 0.5


def test_littles_test_is_calibrated_and_has_power():
    design = dx.normal_design(3)
    assert (
        stats.kstest(
            [dx.little_test(dx.mcar(design(300, s), 0.3, s + 999)).pvalue for s in range(150)], "uniform"
        ).pvalue
        > 0.01
    )
    assert dx.little_test(dx.mar(design(300), 0.3)).pvalue < 1e-6
    assert np.isnan(dx.little_test(design(30)).pvalue)


def test_littles_statistic_with_one_gappy_column_is_an_analysis_of_variance():
    table = dx.mar(dx.normal_design(2)(200), 0.4)
    share = np.corrcoef(table[:, 0], np.isnan(table[:, 1]))[0, 1] ** 2
    assert dx.little_test(table)[:2] == pytest.approx((200 * share, 1), rel=1e-3)


def test_littles_test_says_when_em_has_not_settled(monkeypatch):
    monkeypatch.setattr("rifle_cvx.inference.little._MAX_EM_ITERATIONS", 2)
    with pytest.warns(ConvergenceWarning, match="Little's p-value"):
        dx.little_test(dx.mcar(dx.normal_design(correlation=0.9)(300), 0.5))

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, parametrize_with_checks

import rifle_cvx as rc
from rifle_cvx._utils.cross_validation import select_by_standard_error
from rifle_cvx.estimators.regression import tuning
from rifle_cvx.moments import standardised_estimate as centres
from tests.helpers import correlated_table, linear_data, plain_optimum, weights_are_not_repeats, with_gaps

PAPER = {"moments": "pairwise", "radius": 1.0, "ridge": 0.1}


@parametrize_with_checks([rc.RobustRegressor()], expected_failed_checks=weights_are_not_repeats)
def test_scikit_learn_conventions(estimator, check):
    check(estimator)


def test_names_are_kept_and_checked():
    check_dataframe_column_names_consistency("RobustRegressor", rc.RobustRegressor())


@pytest.mark.parametrize("ridge", [0.0, 0.3])
def test_complete_data_and_no_radius_is_ridge_regression(ridge):
    X, y, _ = linear_data(p=0)
    X = X * [1, 100, 1e-3, 1, 1] + 50
    model = rc.RobustRegressor(moments="pairwise", radius=0, ridge=ridge).fit(X, y)
    plain = Ridge(ridge * len(X)) if ridge else LinearRegression()
    plain.fit(X / X.std(axis=0), y)
    np.testing.assert_allclose(model.coef_, plain.coef_ / X.std(axis=0), rtol=1e-7)
    assert model.intercept_ == pytest.approx(plain.intercept_, rel=1e-7)
    np.testing.assert_allclose(model.predict(X), X @ model.coef_ + model.intercept_, atol=1e-8)


def test_the_default_recovers_the_coefficients_and_certifies_them():
    X, y, coef = linear_data(n=16_000, p=0.4)
    model = rc.RobustRegressor().fit(X, with_gaps(y, 0.3, 5))
    np.testing.assert_allclose(model.coef_, coef, atol=0.08)
    assert model.intercept_ == pytest.approx(2, abs=0.08)
    assert model.solution_.status == "optimal"
    assert model.solution_.value == pytest.approx(plain_optimum(model.problem_), rel=1e-6)


def test_rows_without_a_target_inform_the_moments():
    X, y, _ = linear_data(n=400)
    y[100:] = np.nan
    model = rc.RobustRegressor(**PAPER).fit(X, y)
    standard = (X - np.nanmean(X, axis=0)) / np.nanstd(X, axis=0)
    np.testing.assert_allclose(model.problem_.C.half_width, rc.estimate_moments(standard).second_se)


@pytest.mark.parametrize("exact", [False, True])
def test_a_row_with_gaps_gets_the_model_for_its_own_columns(exact):
    X, y, _ = linear_data(n=500, p=0)
    model = rc.RobustRegressor(**PAPER, exact_patterns=exact).fit(X, y)
    rows = with_gaps(X[:25], 0.5)
    rows[0] = np.nan
    together = model.predict(rows)
    assert together[0] == pytest.approx(y.mean())
    for row, predicted in zip(rows[1:], together[1:], strict=True):
        assert model.predict(row[None]) == pytest.approx(predicted, rel=1e-13)
        if (seen := ~np.isnan(row)).any():
            alone = rc.RobustRegressor(**PAPER, solver="cvxpy-dual").fit(X[:, seen], y)
            assert alone.predict(row[None, seen]) == pytest.approx(predicted, abs=2e-3)


def test_pipeline_and_grid_search_with_gaps_in_the_target():
    X, y, _ = linear_data()
    pipeline = make_pipeline(StandardScaler(), rc.RobustRegressor(moments="em", ridge=0.01))
    search = GridSearchCV(pipeline, {"robustregressor__radius": [0.1, 20.0]}, cv=3, error_score="raise")
    assert search.fit(X, with_gaps(y, 0.2, 9)).best_params_ == {"robustregressor__radius": 0.1}


def test_tuning_shrinks_noise_and_trusts_a_clean_signal():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(150, 30))
    noise = rc.RobustRegressor().fit(X, rng.normal(size=150))
    assert np.linalg.norm(noise.coef_) < 0.2
    clean = rc.RobustRegressor().fit(X, X.sum(axis=1))
    np.testing.assert_allclose(clean.coef_, 1, atol=1e-3)


def test_each_folds_moments_are_computed_once(monkeypatch):
    calls, original = [], tuning.moments_of
    monkeypatch.setattr(tuning, "moments_of", lambda *args, **kw: calls.append(args[2]) or original(*args, **kw))
    model = rc.RobustRegressor().fit(*linear_data()[:2])
    assert sorted(calls) == ["em"] * 5 + ["pairwise"] * 5
    assert len(model.cv_results_) == 2 * len(tuning.RADII) * len(tuning.RIDGES)


def test_em_is_skipped_by_size_with_a_note(monkeypatch):
    monkeypatch.setattr(centres, "EM_WORK_LIMIT", 1e3)
    model = rc.RobustRegressor().fit(*linear_data()[:2])
    assert set(model.cv_results_["moments"]) == {"pairwise"}
    assert any("EM was not tried" in note for note in model.notes_)


@pytest.mark.parametrize("options", [{}, PAPER, {"moments": "pairwise", "radius": 0, "ridge": 0}])
def test_constant_duplicate_and_empty_columns(options):
    X, y, _ = linear_data(p=0)
    frame = pd.DataFrame(X, columns=list("abcde")).assign(flat=0.1, twin=2 * X[:, 0] + 1, void=np.nan)
    model = rc.RobustRegressor(**options).fit(frame, y)
    notes = "\n".join(model.notes_)
    assert "constant: 'flat'" in notes and "empty: 'void'" in notes and "'twin' of 'a'" in notes
    assert model.coef_[5] == model.coef_[7] == 0
    assert model.solution_.status == "optimal"
    assert model.score(frame, y) > 0.8
    np.testing.assert_array_equal(model.predict(frame.assign(flat=np.nan, void=7.0)), model.predict(frame))


def test_more_columns_than_rows():
    table = correlated_table(0, n=230, d=41)
    model = rc.RobustRegressor().fit(with_gaps(table[:30, :-1], 0.2), table[:30, -1])
    assert any("more columns (40) than rows (30)" in note for note in model.notes_)
    assert model.solution_.status == "optimal"
    assert model.score(table[30:, :-1], table[30:, -1]) > 0.4


def test_nothing_to_learn_gives_the_mean():
    X, y, _ = linear_data(n=30)
    np.testing.assert_allclose(rc.RobustRegressor().fit(np.ones((30, 2)), y).predict(X[:, :2]), y.mean())
    np.testing.assert_allclose(rc.RobustRegressor().fit(X, np.full(30, 4.2)).predict(X), 4.2)


def test_text_columns_are_one_hot_with_gaps_staying_gaps():
    rng = np.random.default_rng(0)
    colour = rng.choice(["red", "None", "blue"], 600, p=[0.5, 0.3, 0.2]).astype(object)
    y = 1.0 * (colour == "None") + 3.0 * (colour == "blue") + 0.01 * rng.normal(size=600)
    frame = pd.DataFrame(
        {
            "colour": np.where(np.arange(600) < 50, None, colour),
            "flag": rng.random(600) < 0.3,
            "when": pd.date_range("2020", periods=600),
            "id": [f"p{i}" for i in range(600)],
        }
    )
    model = rc.RobustRegressor(moments="em", radius=0, ridge=0).fit(frame, y)
    assert model.terms_ == ["colour[None]", "colour[blue]", "flag[True]"]
    np.testing.assert_allclose(model.coef_, [1, 3, 0], atol=0.05)
    assert model.predict(frame[:1]) == pytest.approx(y.mean(), abs=0.05)
    assert "dates: 'when'" in str(model.notes_) and "free text: 'id'" in str(model.notes_)
    with pytest.warns(UserWarning, match="'colour' has new levels, treated as missing: 'green'"):
        assert model.predict(frame[:1].assign(colour="green")) == model.predict(frame[:1])


def test_an_indefinite_centre_is_repaired_widened_or_refused():
    table = with_gaps(correlated_table(1, n=200, d=12, noise=0.05), 0.7)
    X, y, options = table[:, :-1], table[:, -1], {"moments": "pairwise", "radius": 0.01, "ridge": 0.1}
    with pytest.raises(rc.InfeasibleBoxError) as caught:
        rc.RobustRegressor(**options, indefinite="raise").fit(X, y)
    repaired = rc.RobustRegressor(**options).fit(X, y)
    assert "nearest positive semidefinite" in str(repaired.notes_)
    assert np.linalg.eigvalsh(repaired.problem_.C.center)[0] > 0
    for radius in (0.01, 0.0):
        widened = rc.RobustRegressor(**options | {"radius": radius}, indefinite="widen").fit(X, y)
        assert widened.radius_ == pytest.approx(0.01 * caught.value.min_scale, rel=0.1)
        assert "widened" in str(widened.notes_)
        assert widened.solution_.status == repaired.solution_.status == "optimal"


def test_bootstrap_errors_give_nearly_the_analytic_model():
    X, y, _ = linear_data()
    analytic, boot = (rc.RobustRegressor(**PAPER, errors=kind).fit(X, y) for kind in ("analytic", "bootstrap"))
    assert 0 < np.abs(analytic.coef_ - boot.coef_).max() < 0.1


FRAME = pd.DataFrame({"a": [1.0, 2, 3, 4], "b": [1.0, 3, 2, 5]})
TARGET = pd.Series([1.0, 2, 3, 4], name="price")


@pytest.mark.parametrize(
    ("X", "y", "options", "message"),
    [
        (FRAME.assign(b=[1, 2, np.inf, 3]), TARGET, {}, "column 'b' holds an infinite value .* row 3"),
        (FRAME, TARGET / [1, 0, 1, 1], {}, "column 'price' holds an infinite value"),
        (FRAME, TARGET[:3], {}, "X has 4 rows, but the target 'price' has 3"),
        (FRAME, TARGET * np.nan, {}, "the target 'price' has no values"),
        (FRAME, ["1", "2", "high", "4"], {}, "column 'y' holds numbers, but data row 3 is 'high'"),
        (pd.DataFrame({"c": [*"12345678", "<0.5"]}), range(9), {}, "'c' .* data row 9 is '<0.5'"),
        (FRAME, TARGET, {"radius": -1}, "radius must be a finite number of at least 0"),
        (FRAME, TARGET, {"ridge": "best"}, "ridge must be 'auto' or a number"),
        (FRAME, TARGET, {"moments": "mle"}, "moments must be one of"),
    ],
)
def test_bad_input_names_its_cause(X, y, options, message):
    with pytest.raises(ValueError, match=message):
        rc.RobustRegressor(**options).fit(X, y)


def test_duplicate_columns_share_their_weight_equally():
    X, y, _ = linear_data(p=0)
    model = rc.RobustRegressor(**PAPER).fit(np.column_stack([X, 10 * X[:, -1]]), y)
    assert model.coef_[-2] == pytest.approx(10 * model.coef_[-1], rel=1e-4) and model.coef_[-2] > 0.1


def test_a_fit_cut_short_is_not_called_optimal():
    X, y, _ = linear_data()
    with pytest.warns(rc.ConvergenceWarning):
        model = rc.RobustRegressor(**PAPER, solver="pga", max_iter=1).fit(X, y)
    assert model.solution_.status != "optimal"


@pytest.mark.parametrize(("gain", "winner"), [(0.09, 0), (0.11, 1)])
def test_a_setting_must_win_by_a_standard_error(gain, winner):
    noise = np.tile([1.0, -1.0], 50)  # The standard error of its mean is 0.1.
    assert select_by_standard_error(np.array([np.zeros(100), noise - gain]), usual=0) == winner


@pytest.mark.parametrize("users", [np.random.default_rng(0), np.random.RandomState(0)])
def test_folds_do_not_repeat_a_users_shuffle(users):
    held = tuning.held_out_folds(np.arange(500), 500, 0)[0]
    assert len(np.intersect1d(held, users.permutation(500)[::5])) < 40

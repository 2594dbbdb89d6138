"""A limit on imputed values is declared, or else shown by the data and named in the notes."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import rifle_cvx as rc
from rifle_cvx.estimators.glm.outcomes import likeliest_outcome
from rifle_cvx.imputation.column_regression import ColumnRegression
from rifle_cvx.imputation.limits import guessed_limits
from validation.inference.limits import LIMITED


def dropout(follow_up, seed=0, rows=400):
    """The complete table, and one whose follow-up is missing above a baseline of 0.5."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=rows)
    complete = pd.DataFrame({"x": x, "y": follow_up(x, rng)}, dtype=float)
    return complete, complete.assign(y=complete["y"].mask(x > 0.5))


def pressure(x, rng):
    return 86 + 9 * x + rng.normal(0, 3, len(x))


def imputed(table, m=5, **options):
    tables = rc.multiple_impute(table, m, **options)
    return np.array([filled["y"][table["y"].isna()] for filled in tables]), " ".join(tables.notes)


@pytest.mark.parametrize(("factor", "constant"), [(1, 0), (0.01, 0), (0.1, 0), (-1, 100), (1, -100), (-1e6, 3)])
def test_a_column_that_stops_near_a_round_number_passes_it(factor, constant):
    complete, table = dropout(pressure)
    assert table["y"].max() < 100 < complete["y"].max()
    values, notes = imputed(table.assign(y=factor * table["y"] + constant), 20)
    values = (values - constant) / factor
    hidden = complete["y"][table["y"].isna()]
    assert values.mean() == pytest.approx(hidden.mean(), abs=1)
    assert np.mean(values > 100) == pytest.approx(np.mean(hidden > 100), abs=0.1)
    assert "Limits guessed" not in notes


@pytest.mark.parametrize("step", [1, 2, 4])
def test_a_chance_tie_in_rounded_values_is_no_limit(step):
    complete, table = dropout(lambda x, rng: step * np.round(pressure(x, rng) / step))
    table.loc[table["y"].nlargest(2).index, "y"] = table["y"].max()
    values, notes = imputed(table, 20)
    assert values.mean() == pytest.approx(complete["y"][table["y"].isna()].mean(), abs=1.2)
    assert "Limits guessed" not in notes


def test_digit_preference_is_no_pile_up():
    counts = np.where(np.arange(60, 101) % 10 == 0, 25, 2)
    values = np.repeat(np.arange(60.0, 101), counts)
    assert ColumnRegression.of(values, np.zeros((len(values), 0))).pile_up_p_value() > 0.05
    values = values[(values % 10 != 0) | (values == 60)]
    assert ColumnRegression.of(values, np.zeros((len(values), 0))).pile_up_p_value() < 1e-6


@pytest.mark.parametrize(
    "follow_up",
    [
        lambda x, rng: x - rng.exponential(size=len(x)),
        lambda x, rng: x + rng.uniform(-1, 1, len(x)),
        lambda x, rng: x + 0.3 * np.exp(-x / 2) * rng.normal(size=len(x)),
        lambda x, rng: x + 1e-3 * rng.normal(size=len(x)),
    ],
    ids=["skewed", "uniform", "heteroscedastic", "near duplicate"],
)
def test_the_shape_of_the_noise_is_no_ceiling(follow_up):
    for seed in range(5):
        _, table = dropout(follow_up, seed)
        assert guessed_limits(ColumnRegression.of(table["y"].to_numpy(), table[["x"]].to_numpy()))[1].value == np.inf


@pytest.mark.parametrize("case", LIMITED)
def test_real_limits_are_kept_and_named(case):
    follow_up, low, high = LIMITED[case]
    values, notes = imputed(dropout(follow_up)[1])
    assert low <= values.min() and values.max() <= high
    assert "y <=" in notes or "y >=" in notes or "own observed values: 'y (" in notes


@pytest.mark.parametrize("case", ["percentage", "income", "detection limit", "top-coded"])
@pytest.mark.parametrize(("factor", "constant"), [(3.0, 1e6), (-0.5, -777.0)])
def test_a_real_limit_moves_with_its_column(case, factor, constant):
    _, table = dropout(LIMITED[case][0])
    y, x = table["y"].to_numpy(), table[["x"]].to_numpy()
    side = int(case in ("percentage", "top-coded"))
    plain = guessed_limits(ColumnRegression.of(y, x))[side]
    moved = guessed_limits(ColumnRegression.of(factor * y + constant, x))[side if factor > 0 else 1 - side]
    assert np.isfinite(plain.value)
    assert (moved.value - constant) / factor == pytest.approx(plain.value, abs=0.01 * np.nanstd(y))


def test_the_parts_of_an_undeclared_total_stay_positive():
    rng = np.random.default_rng(0)
    parts = np.exp(rng.normal(size=(500, 2)))
    table = np.column_stack([parts, parts.sum(axis=1)])
    table[rng.random(table.shape) < 0.3] = np.nan
    assert np.min(rc.multiple_impute(table, 3)) > 0
    assert rc.RobustImputer(radius=0.0, ridge=1e-6).fit_transform(table).min() > 0


def test_bounds_remove_a_guess_or_declare_a_limit():
    _, table = dropout(LIMITED["detection limit"][0])
    values, notes = imputed(table)
    assert values.min() == 3.7
    assert "y >= 3.7 (values pile up there)" in notes or "'y (3.7 to" in notes

    _, table = dropout(LIMITED["percentage"][0])
    assert "(None, None)" in imputed(table)[1]
    values, notes = imputed(table, bounds={"y": (None, None)})
    assert values.max() > 100 and "Limits guessed" not in notes

    _, table = dropout(pressure)
    assert "'y above 100'" in imputed(table)[1]
    values, notes = imputed(table, bounds={"y": (0, 100)})
    assert values.max() == 100 and "above 100" not in notes


def test_a_few_rounded_values_are_matched_unless_bounds_allow_others():
    complete, table = dropout(lambda x, rng: np.round(20 + 1.2 * x + rng.normal(0, 0.3, len(x))))
    values, notes = imputed(table)
    assert values.max() == table["y"].max() and "matching cannot reach" in notes
    values, _ = imputed(table, bounds={"y": (None, None)})
    assert values.mean() == pytest.approx(complete["y"][table["y"].isna()].mean(), abs=0.15)


@pytest.mark.filterwarnings("ignore:Some imputed values")
@pytest.mark.parametrize(("factor", "constant"), [(1, 0), (1, -50), (-1, 0)])
def test_a_skewed_predictor_gets_its_long_tail_at_any_origin(factor, constant):
    rng = np.random.default_rng(1)
    x = np.exp(0.7 * rng.normal(size=1000))
    y = x + rng.normal(size=1000)
    table = pd.DataFrame({"x": np.where(rng.random(1000) < expit(y - 2.5), np.nan, factor * x + constant), "y": y})
    pooled = rc.pool("y ~ x", rc.multiple_impute(table, 5, model="y ~ x"))
    assert factor * pooled.params["x"] == pytest.approx(1, abs=0.15)


def test_single_imputations_pass_the_observed_range_under_dropout():
    _, table = dropout(pressure)
    imputer = rc.RobustImputer(radius=0.0, ridge=1e-6).fit(table)
    unlimited = rc.RobustImputer(radius=0.0, ridge=1e-6, bounds=(None, None)).fit_transform(table)
    np.testing.assert_allclose(imputer.transform(table), unlimited)
    assert unlimited["y"].max() > 105
    assert "The data show no limit there" in imputer.notes_[-1]
    bounded = rc.RobustImputer(radius=0.0, ridge=1e-6, bounds={"y": (0, 100)}).fit_transform(table)
    assert bounded["y"].max() == 100


@pytest.mark.parametrize("case", LIMITED)
def test_single_imputations_keep_real_limits(case):
    follow_up, low, high = LIMITED[case]
    assert rc.RobustImputer(radius=0.0, ridge=1e-6).fit_transform(dropout(follow_up)[1])["y"].between(low, high).all()


@pytest.mark.parametrize(("factor", "constant"), [(1, 0), (1, 200), (1, -200), (-1, 0)])
def test_the_glms_working_model_does_not_depend_on_the_targets_origin(factor, constant):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(400, 2))
    index = rows @ [0.6, 0.3] + rng.normal(0, 0.4, 400)
    assert "its logarithm" in likeliest_outcome(factor * np.exp(index) + constant, rows, None, rng).description
    assert "its values" in likeliest_outcome(factor * index + constant, rows, None, rng).description


def test_a_column_without_predictors_gets_the_same_limits_in_any_units():
    column = np.append(np.random.default_rng(0).lognormal(size=40), np.nan) + 500
    for unit in np.geomspace(1e-6, 1e6, 13):
        floor, _ = guessed_limits(ColumnRegression.of(unit * column, np.zeros((41, 0))))
        assert floor.value == -np.inf

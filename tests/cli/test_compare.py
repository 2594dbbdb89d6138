import json

import numpy as np
import pandas as pd
import pytest

pytestmark = pytest.mark.slow


@pytest.fixture
def twins(tmp_path):
    rng = np.random.default_rng(0)
    a, noise = rng.normal(size=(2, 400))
    frame = pd.DataFrame({"a": 1000 * a, "b": a + 0.01 * rng.normal(size=400), "y": 3 * a + 2 * noise})
    frame.assign(sign=np.where(a > 0, "up", "down"), same=1).to_csv(tmp_path / "twins.csv", index=False)


def results(run, options):
    found = run(f"compare twins.csv --json --replications 2 {options}")
    return pd.DataFrame(json.loads(found.stdout)["results"]).set_index("method"), found.stderr


def test_imputers_are_scored_on_the_hidden_cells(run, twins):
    found, notes = results(run, "--ignore y --rate 0.1")
    numbers, categories = (rows for _, rows in found.groupby("measure", sort=False))
    assert numbers["error"]["SimpleImputer"] == pytest.approx(1, abs=0.2)
    assert categories["error"]["SimpleImputer"] == pytest.approx(0.5, abs=0.15)
    # A tenth of the hidden numbers lose their twin too, and the sign leaves 1 − 2/π of their variance.
    np.testing.assert_allclose(numbers["error"][["RobustImputer", "IterativeImputer"]], 0.2, atol=0.1)
    assert (categories["error"].drop("SimpleImputer") < 0.2).all()
    np.testing.assert_allclose(numbers["difference"][1:], numbers["error"][1:] - numbers["error"]["RobustImputer"])
    assert (found["seconds"] > 0).all() and "empty or constant: 'same'" in notes


def test_models_are_scored_on_rows_that_they_did_not_see(run, twins):
    errors = results(run, "--target Y --rate 0")[0]["error"]
    np.testing.assert_allclose(errors[["RobustRegressor", "SimpleImputer + RidgeCV"]], 2, atol=0.3)
    assert errors["RandomForestRegressor"] > 2


def test_classes_in_a_mixed_table_with_its_own_gaps(run, houses):
    text = run("compare houses.csv --target town --replications 2").stdout
    assert f"{houses['town'].count()} rows" in text and "Share of wrong classes for 'town'" in text
    assert "RobustClassifier" in text and "12.7 times its error" in " ".join(text.split())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--rate 0", "needs a --target"),
        ("--rate 1e-9 --rows 20", "higher --rate"),
        ("--target same", "only one value"),
        ("--target absent", "absent"),
        ("--target a --task classification", "too many for classes"),
        ("--target sign --task regression", "'sign'"),
        ("--footer 390", "needs 20 rows; there are 10"),
    ],
)
def test_bad_input(run, twins, options, message):
    found = run(f"compare twins.csv {options}", 2)
    assert message in found.stderr and not found.stdout

import json

import numpy as np
import pytest

import rifle_cvx as rc

pytestmark = pytest.mark.slow


@pytest.fixture
def survey(houses):
    # Counting up like an identifier, and 0 in the first third.
    frame = houses.assign(Wt=np.maximum(np.arange(len(houses)) - 40, 0), dear=houses["Price"] > 2)
    frame.to_csv("survey.csv", index=False)
    return frame


@pytest.mark.parametrize("held_bytes", [2**20, 0])
@pytest.mark.parametrize(
    ("flags", "model"),
    [
        ("-t Price --ignore dear", rc.RobustRegressor()),
        ("-t dear --ignore Price", rc.RobustClassifier()),
        ("-t Price --ignore dear --task glm", rc.RobustGLM()),
    ],
)
def test_fit_takes_a_column_of_weights(run, survey, monkeypatch, held_bytes, flags, model):
    monkeypatch.setattr("rifle_cvx.cli.inputs.HELD_BYTES", held_bytes)
    document = json.loads(run(f"fit survey.csv {flags} --weights wt --json -o m").stdout)
    model.fit(survey[["a", "b", "c", "town"]], survey[flags.split()[1]], survey["Wt"])
    assert (document["rows"], document["effective_rows"]) == (79, pytest.approx(model.effective_rows_))
    assert rc.load("m").coef_ == pytest.approx(model.coef_)
    assert len(run("predict m houses.csv").stdout.splitlines()) == 121


def test_verify_takes_the_weights(run, survey):
    assert "79 weighted rows" in run("verify survey.csv -t Price --weights Wt").stderr


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ("size", "--weights"),
        ("Price", "cannot also be given to --target"),
        ("a", "the weight 'a' is missing in data row"),
        ("town", "the weight 'town' must be numbers"),
    ],
)
def test_a_column_that_cannot_weigh_is_refused(run, survey, column, message):
    assert message in run(f"fit survey.csv -t Price --weights {column}", code=2).stderr

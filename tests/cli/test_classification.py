import io
import json

import numpy as np
import pandas as pd
import pytest

import rifle_cvx as rc
from tests.helpers import two_classes

pytestmark = pytest.mark.slow


@pytest.fixture
def plants(tmp_path):
    X, codes = two_classes(n=90, d=2, count=3, apart=3)
    frame = pd.DataFrame(X.round(2), columns=["a", "b"]).assign(kind=np.array(["fern", "None", "oak"])[codes])
    frame = frame.assign(code=codes, tall=codes % 2).mask(np.outer(np.arange(90) % 10 == 0, [0, 0, 1, 1, 1]) > 0)
    frame.to_csv(tmp_path / "plants.csv", index=False)
    return frame


def test_fit_and_predict_match_the_estimator(run, plants):
    assert "taken for 3 classes" in run("fit plants.csv -t kind --ignore code --ignore tall -o m").stderr
    found = pd.read_csv(io.StringIO(run("predict m plants.csv").stdout), keep_default_na=False)
    model = rc.RobustClassifier().fit(plants[["a", "b"]], plants["kind"])
    assert list(found) == ["prediction", "probability[None]", "probability[fern]", "probability[oak]"]
    assert list(found["prediction"]) == list(model.predict(plants[["a", "b"]]))
    np.testing.assert_allclose(found.iloc[:, 1:], model.predict_proba(plants[["a", "b"]]), atol=1e-9)


@pytest.mark.parametrize(
    ("flags", "task", "classes"),
    [
        ("-t tall", "classification", [0, 1]),
        ("-t tall --task regression", "regression", None),
        ("-t code", "regression", None),
        ("-t code --task classification", "classification", [0, 1, 2]),
        ("-t code --loss hinge", "classification", [0, 1, 2]),
        ("-t a --loss quantile:0.2", "regression", None),
    ],
)
def test_the_task_is_guessed_or_given(run, plants, flags, task, classes):
    found = json.loads(run(f"fit plants.csv --ignore kind --json {flags}").stdout)
    assert (found["task"], found.get("classes"), found["status"]) == (task, classes, "optimal")


@pytest.mark.parametrize("loss", ["logistic", "hinge"])
def test_verify_checks_each_class(run, plants, loss):
    output = run(f"verify plants.csv -t kind --ignore code --ignore tall --loss {loss}").stdout
    assert output.count("OK: no solver contradicts") == 3


def test_a_loss_for_the_other_task_is_refused(run, plants):
    assert "is for a regressor" in run("fit plants.csv -t kind --task classification --loss huber", code=2).stderr

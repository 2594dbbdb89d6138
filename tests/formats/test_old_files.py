"""Files that released versions wrote. Each must load, and answer as it did; never write them again."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rifle_cvx as rc
from rifle_cvx.io.model_files.archive import FORMAT

FILES = sorted(Path(__file__).parent.glob("*/*.rifle"))
ROWS = pd.DataFrame({"a": [0.5, np.nan, -1.0], "b": [np.nan, 2.0, 30.0], "town": ["Ulm", "Bonn", None]})


def answers(model):
    if isinstance(model, rc.MomentSummary):
        return pd.DataFrame(model.covariance)
    if isinstance(model, rc.RobustImputer):
        return model.transform(ROWS)
    gap = getattr(model, "linear_", model).solution_.gap
    found = pd.DataFrame({"prediction": model.predict(ROWS), "gap": gap, "text": str(model.summary())[:6]})
    if getattr(model, "_calibration", None) is not None:
        found[["lower", "upper"]] = model.predict_interval(ROWS)
    return found.assign(chance=model.predict_proba(ROWS)[:, 0]) if hasattr(model, "classes_") else found


def test_there_are_files_for_the_current_format():
    assert str(FORMAT) in {path.parent.name for path in FILES}


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_released_file_answers_as_it_did(path):
    expected = pd.DataFrame(json.loads((path.parent / "answers.json").read_text(encoding="utf-8"))[path.stem])
    pd.testing.assert_frame_equal(answers(rc.load(path)).reset_index(drop=True), expected, check_dtype=False, rtol=1e-5)

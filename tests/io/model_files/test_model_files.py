import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import rifle_cvx as rc
from rifle_cvx.io.model_files import schema
from rifle_cvx.io.model_files import writer as saving
from tests.helpers import linear_data


@pytest.fixture(scope="module")
def data():
    X, y, _ = linear_data(n=80, d=3)
    return pd.DataFrame(X, columns=["a", "b", "c"]).assign(town=["x", "y", None, "z"] * 20), y


@pytest.fixture
def saved(data, tmp_path):
    rc.RobustRegressor(moments="em", radius=0.5, ridge=0.1).fit(*data).save(tmp_path / "m.rifle")
    return tmp_path / "m.rifle"


def rewrite(path, change):
    with zipfile.ZipFile(path) as old:
        members = {name: old.read(name) for name in old.namelist()}
    document = json.loads(members["model.json"])
    change(document, members)
    with zipfile.ZipFile(path, "w") as new:
        for name, content in (members | {"model.json": json.dumps(document)}).items():
            new.writestr(name, content)


def test_a_loaded_model_is_the_saved_one(data, tmp_path):
    model = rc.RobustRegressor().fit(*data)
    model.save(tmp_path / "m.rifle")
    loaded = rc.load(tmp_path / "m.rifle")
    assert vars(loaded).keys() == vars(model).keys()
    assert loaded.get_params() == model.get_params()
    assert loaded.summary() == model.summary()
    assert loaded.solution_.history == model.solution_.history
    np.testing.assert_array_equal(loaded.predict(data[0]), model.predict(data[0]))
    assert rc.verify(loaded.problem_, loaded.solution_).ok
    np.testing.assert_array_equal(clone(loaded).fit(*data).coef_, model.coef_)


def test_a_users_solver_is_not_stored(data, tmp_path):
    model = rc.RobustRegressor(solver=lambda problem: rc.solve(problem).theta).fit(*data)
    model.save(tmp_path / "m.rifle")
    loaded = rc.load(tmp_path / "m.rifle")
    np.testing.assert_array_equal(loaded.predict(data[0]), model.predict(data[0]))
    with pytest.raises(ValueError, match="solver was not saved"):
        loaded.fit(*data)


def test_an_unfitted_model_is_not_saved(tmp_path):
    with pytest.raises(NotFittedError):
        rc.RobustRegressor().save(tmp_path / "m.rifle")


def test_foreign_truncated_newer_and_oversized_files(saved, monkeypatch):
    whole = saved.read_bytes()
    for content, message in ((b"a,b\n1,2\n", "not a rifle_cvx model"), (whole[:-40], "truncated or damaged")):
        saved.write_bytes(content)
        with pytest.raises(rc.ModelFileError, match=message):
            rc.load(saved)
    saved.write_bytes(whole)
    rewrite(saved, lambda document, members: document.update(format=saving.FORMAT + 1))
    with pytest.raises(rc.ModelFileError, match="from a newer rifle_cvx"):
        rc.load(saved)
    monkeypatch.setattr(saving, "MAX_BYTES", 1000)
    with pytest.raises(rc.ModelFileError, match="arrays is over the limit"):
        rc.load(saved)


@pytest.mark.parametrize("array", [np.array([{"pickled": True}]), np.zeros(2)])
def test_arrays_of_objects_or_of_the_wrong_shape_are_refused(saved, array):
    content = io.BytesIO()
    np.save(content, array)

    def swap(document, members):
        members[f"{document['model']['fitted']['_centre']['errors']['number']}.npy"] = content.getvalue()

    rewrite(saved, swap)
    with pytest.raises(rc.ModelFileError, match="damaged"):
        rc.load(saved)


def test_damage_is_refused_or_harmless(saved, data):
    whole, expected, rng = saved.read_bytes(), rc.load(saved).predict(data[0]), np.random.default_rng(0)
    refused = 0
    for _ in range(300):
        content = bytearray(whole)
        content[rng.integers(len(whole))] = rng.integers(256)
        saved.write_bytes(content)
        try:
            np.testing.assert_array_equal(rc.load(saved).predict(data[0]), expected)
        except rc.ModelFileError:
            refused += 1
    assert refused > 150


def test_the_sample_files_hold_every_kind_of_record():
    """A record's tag is its class's name, so these files are what notices a renaming."""
    tags = set()
    for path in (Path(__file__).parents[2] / "formats").glob("*/*.rifle"):
        with zipfile.ZipFile(path) as archive:
            json.loads(archive.read("model.json"), object_hook=lambda node: tags.add(node.get("$")))
    assert not (schema.RECORDS.keys() | schema.ESTIMATORS.keys()) - tags

import json
import zipfile

import cvxpy as cp
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, parametrize_with_checks

import rifle_cvx as rc
from rifle_cvx._compat import sklearn as sklearn_compat
from rifle_cvx.estimators.ensemble import base, boosting, stack
from tests.helpers import linear_data, two_classes, weights_are_not_repeats, with_gaps

pytestmark = pytest.mark.slow

BOTH = [rc.EnsembleRegressor, rc.EnsembleClassifier]


def bent(seed, n):
    """X, and the mean of a target that has no linear part."""
    X = np.random.default_rng(seed).uniform(-2, 2, size=(n, 4))
    return X, X[:, 0] * X[:, 1] + 2 * (np.abs(X[:, 2]) > 1)


def target_for(kind, numbers):
    return numbers if kind is rc.EnsembleRegressor else np.where(numbers > np.median(numbers), "high", "low")


def answers(model, X):
    return getattr(model, "predict_proba", model.predict)(X)


@pytest.fixture(scope="module", params=BOTH)
def fitted(request):
    X, mean = bent(0, 300)
    frame = pd.DataFrame(with_gaps(X, 0.15), columns=list("abcd")).assign(town=["Ulm", "Bonn", None] * 100)
    return request.param().fit(frame, target_for(request.param, mean)), frame


@parametrize_with_checks(
    [kind(members=["mixtures", "informed boosting"]) for kind in BOTH], expected_failed_checks=weights_are_not_repeats
)
def test_scikit_learn_conventions(estimator, check):
    check(estimator)


@pytest.mark.parametrize("kind", BOTH)
def test_names_are_kept_and_checked(kind):
    check_dataframe_column_names_consistency(kind.__name__, kind(members="linear"))


def test_a_bent_target_is_learnt_and_its_held_out_error_is_true():
    (X, mean), (new, truth), rng = bent(0, 800), bent(1, 3000), np.random.default_rng(2)
    y = mean + 0.3 * rng.normal(size=800)
    model = rc.EnsembleRegressor().fit(X, y)
    error = np.sqrt(np.mean((model.predict(new) - truth) ** 2) + 0.3**2) / y.std()
    assert error < 0.3 and model.linear_.score(new, truth) < 0.02
    assert model.members_["error"].iloc[-1] == pytest.approx(error, rel=0.15)


def test_probabilities_approach_the_true_ones():
    (X, mean), (new, truth) = bent(0, 1500), bent(1, 2000)
    model = rc.EnsembleClassifier().fit(X, np.random.default_rng(2).random(1500) < expit(2 * mean - 2))
    assert np.abs(model.predict_proba(new)[:, 1] - expit(2 * truth - 2)).mean() < 0.09


def test_gaps_that_carry_news_are_used():
    X, y, _ = linear_data(n=400, d=3, p=0)
    lacks = np.arange(400) % 3 == 0
    X[lacks, 1] = np.nan
    model = rc.EnsembleRegressor().fit(X[:300], (y + 10 * lacks)[:300])
    assert model.score(X[300:], (y + 10 * lacks)[300:]) > 0.95


@pytest.mark.parametrize("correlation", [0.0, 0.9998])
def test_a_linear_table_loses_little_to_the_trees(correlation):
    rng = np.random.default_rng(0)
    X = rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], 2300)
    y = (X[:, 0] - X[:, 1]) / np.sqrt(2 - 2 * correlation) + 0.3 * rng.normal(size=2300)
    model = rc.EnsembleRegressor().fit(X[:300], y[:300])
    assert np.sqrt(np.mean((model.predict(X[300:]) - y[300:]) ** 2)) < 0.32


@pytest.mark.parametrize("seed", range(6))
def test_the_weights_match_cvxpy(seed):
    rng, n, k = np.random.default_rng(seed), 40, 1 + seed % 3
    truth, counts = rng.normal(size=(n, k)), rng.uniform(0.2, 3, n) if seed % 2 else np.ones(n)
    guesses = truth + rng.normal(size=(n, k)) + rng.uniform(0.1, 2, (5, 1, 1)) * rng.normal(size=(5, n, k))
    w, shares = cp.Variable(5, nonneg=True), np.repeat(counts / counts.mean(), k)
    blend = guesses.reshape(5, -1).T @ w
    loss = shares @ (
        cp.square(blend - truth.ravel()) + stack.LINEAR_PRIOR_ROWS / n * cp.square(blend - guesses[0].ravel())
    )
    cp.Problem(cp.Minimize(loss), [cp.sum(w) == 1]).solve(solver="CLARABEL")
    unit = 10.0 ** (4 * seed - 12)
    np.testing.assert_allclose(stack.member_weights(unit * guesses, unit * truth, counts), w.value, atol=1e-4)


@pytest.mark.parametrize("kind", BOTH)
def test_a_folds_targets_reach_neither_its_inputs_nor_its_predictions(kind, monkeypatch):
    datasets = []
    monkeypatch.setattr(base, "fit_stack", lambda data, *more: datasets.append(data) or stack.fit_stack(data, *more))
    X, mean = bent(0, 150)
    X, y, held = with_gaps(X, 0.2), target_for(kind, mean), np.arange(30)
    for target in (y, np.append(y[held][::-1], y[30:])):
        kind(members="linear").fit(X, target)
    assert not np.allclose(datasets[0].Y, datasets[1].Y)
    folds = [data.fold(held) for data in datasets]
    np.testing.assert_allclose(*(fold.features.tree_matrix(fold.linear) for fold in folds), atol=1e-6)
    for learn in stack.LEARNERS.values():
        first, second = (learn(stack.EnsembleSplits([fold], [held], lambda _: 1.0)).predictions for fold in folds)
        np.testing.assert_allclose(first, second, atol=1e-6)


def test_noise_looks_like_noise_to_every_member():
    rng = np.random.default_rng(0)
    model = rc.EnsembleRegressor().fit(with_gaps(rng.normal(size=(200, 25)), 0.3), rng.normal(size=200))
    assert model.members_["error"].min() > 0.97


def test_a_row_is_predicted_alone_as_among_others(fitted, monkeypatch):
    model, X = fitted
    together = answers(model, X[:9])
    monkeypatch.setattr(base, "_CHUNK_CELLS", 1)
    np.testing.assert_allclose(answers(model, X[:9]), together, atol=1e-10)


def test_the_summary_says_what_is_certified(fitted):
    model, text = fitted[0], " ".join(fitted[0].summary().split())
    assert model.linear_.solution_.status == "optimal" and model.weights_.sum() == pytest.approx(1)
    assert "Certified: the linear member" in text and "Not certified: the mixtures, the trees" in text
    assert all(f"{row.member} {round(row.weight, 4):.4g} " in text for row in model.members_.itertuples())


def test_a_file_holds_arrays_alone_and_opens_without_the_librarys_trees(fitted, tmp_path, monkeypatch):
    model, X = fitted
    model.save(tmp_path / "model.rifle")
    with zipfile.ZipFile(tmp_path / "model.rifle") as archive:
        assert b"sklearn" not in archive.read("model.json")
    monkeypatch.delattr(boosting, "HistGradientBoostingRegressor")
    monkeypatch.delattr(boosting, "HistGradientBoostingClassifier")
    loaded = rc.load(tmp_path / "model.rifle")
    np.testing.assert_array_equal(answers(loaded, X), answers(model, X))
    assert loaded.summary() == model.summary()


def test_a_file_that_lost_a_member_is_refused(fitted, tmp_path):
    fitted[0].save(tmp_path / "model.rifle")
    with zipfile.ZipFile(tmp_path / "model.rifle") as old, zipfile.ZipFile(tmp_path / "cut.rifle", "w") as new:
        document = json.loads(old.read("model.json"))
        document["model"]["fitted"]["_members"]["items"].pop()
        for name in old.namelist():
            new.writestr(name, json.dumps(document) if name == "model.json" else old.read(name))
    with pytest.raises(rc.ModelFileError, match="damaged"):
        rc.load(tmp_path / "cut.rifle")


def test_copied_trees_answer_as_the_librarys_do_or_are_refused(monkeypatch):
    X, mean = bent(0, 900)
    X = with_gaps(X, 0.2).astype(np.float32)
    model = HistGradientBoostingRegressor(max_iter=20).fit(X[:300], mean[:300])
    (forest,), offset = boosting._copy_forests(model, X[:50])
    np.testing.assert_allclose(forest.predict(X)[:, 0] + offset, model.predict(X), atol=1e-5)
    read = sklearn_compat._node_arrays
    monkeypatch.setattr(
        sklearn_compat, "_node_arrays", lambda nodes: read(nodes) | {"missing_go_left": 0 * nodes["is_leaf"]}
    )
    with pytest.raises(RuntimeError, match="cannot read the boosted trees"):
        boosting._copy_forests(model, X[:50])


@pytest.mark.filterwarnings("ignore:.*new levels")
@pytest.mark.parametrize("kind", BOTH)
def test_thirty_awkward_rows(kind):
    """A level in one row, and so one fold; missing targets; a wholly empty row; a class of two."""
    x = np.linspace(-1, 1, 30)
    X = pd.DataFrame({"x": x, "once": [1.0] + [np.nan] * 29, "town": ["Rare"] + ["Ulm", "Bonn"] * 14 + ["Ulm"]})
    y = pd.Series(x if kind is rc.EnsembleRegressor else np.where(x > 0, "high", "low")).astype(object)
    X.iloc[7], y[[3, 20]] = np.nan, None
    y[[28, 29]] = 1.0 if kind is rc.EnsembleRegressor else "top"
    model = kind().fit(X, y)
    assert np.isfinite(answers(model, X)).all() and model.score(X, y) > 0.8
    assert model.n_held_out_ == 28 and "2 rows have no" in " ".join(model.notes_)


@pytest.mark.parametrize("count", [2, 3])
def test_a_class_of_one_row_is_never_ruled_out(count):
    X, labels = two_classes(n=40, count=count - 1)
    labels[0] = count - 1
    chances = rc.EnsembleClassifier().fit(X, labels).predict_proba(X)
    assert chances.shape == (40, count) and chances.min() > 0 and np.allclose(chances.sum(axis=1), 1)


@pytest.mark.parametrize("unit", [2.0**-400, 2.0**400])
def test_units_change_nothing(unit):
    X, mean = bent(0, 100)
    X = with_gaps(X, 0.2)
    plain, scaled = (rc.EnsembleRegressor().fit(X * each, mean * each) for each in (1, unit))
    np.testing.assert_allclose(scaled.predict_interval(X * unit) / unit, plain.predict_interval(X), atol=1e-6)


def test_one_huge_code_does_not_blind_the_trees():
    X, mean = bent(0, 500)
    X[0, 2] = 1e11
    assert rc.EnsembleRegressor(members="boosting").fit(X[:400], mean[:400]).score(X[400:], mean[400:]) > 0.85


def test_a_constant_target_is_predicted():
    X = linear_data(n=40)[0]
    np.testing.assert_array_equal(rc.EnsembleRegressor().fit(X, np.full(40, 7.0)).predict_interval(X), 7.0)


def test_weights_pick_the_population():
    X = np.random.default_rng(0).uniform(-2, 2, size=(600, 2))
    sign = np.tile([1, -1], 300)
    model = rc.EnsembleRegressor().fit(X, sign * X[:, 0] ** 2, sample_weight=np.where(sign > 0, 99, 1))
    new = bent(1, 1000)[0][:, :2]
    assert np.polyfit(new[:, 0] ** 2, model.predict(new), 1)[0] == pytest.approx(0.99 - 0.01, abs=0.1)


def test_a_sample_of_a_large_table_keeps_the_rows_with_a_target(monkeypatch):
    monkeypatch.setattr(base, "sample_size", lambda terms: 120)
    X, mean = bent(0, 1000)
    model = rc.EnsembleRegressor(members="mixtures").fit(X, np.where(np.arange(1000) % 10, np.nan, mean))
    assert model.n_held_out_ == 100 and "a sample of 120" in " ".join(model.notes_)


def test_dask_gives_the_same_answers():
    X, mean = bent(0, 90)
    frame = pd.DataFrame(with_gaps(X, 0.2), columns=list("abcd")).assign(y=mean)
    lazy, model = dd.from_pandas(frame, npartitions=3), rc.EnsembleRegressor(members="mixtures")
    found = model.fit(lazy[list("abcd")], lazy["y"]).predict_interval(lazy[list("abcd")], level=0.8).compute()
    np.testing.assert_allclose(found, model.fit(frame.iloc[:, :4], mean).predict_interval(frame.iloc[:, :4], 0.8))


@pytest.mark.parametrize(
    ("options", "X", "message"),
    [
        ({"members": ["forest"]}, np.eye(9), "members must be"),
        ({"members": 3}, np.eye(9), "members must be 'all' or a list"),
        ({}, np.eye(4), "at least 5 rows with a target"),
        ({}, np.ones((9, 2)), "no column varies"),
    ],
)
def test_bad_input_names_its_cause(options, X, message):
    with pytest.raises(ValueError, match=message):
        rc.EnsembleRegressor(**options).fit(X, np.arange(len(X)))


@pytest.mark.parametrize("far", [1e3, 1e160])
def test_far_outside_the_fit_the_linear_member_decides(far):
    X, y, _ = linear_data()
    model, row = rc.EnsembleRegressor().fit(X, y), np.zeros((1, X.shape[1]))
    row[0, 0] = far
    assert 0.2 < model.predict(row)[0] / model.linear_.predict(row)[0] < 1.1

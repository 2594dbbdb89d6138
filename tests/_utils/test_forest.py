from dataclasses import replace

import numpy as np
import pytest
from sklearn.ensemble import ExtraTreesClassifier, ExtraTreesRegressor, RandomForestRegressor

from rifle_cvx._utils.forest import Forest, as_float32


def rows(seed, n=200):
    rng = np.random.default_rng(seed)
    X = np.column_stack([rng.normal(size=(n, 3)), 1 + 1e-6 * rng.integers(0, 9, n)])
    return as_float32(np.where(rng.random(X.shape) < 0.2, np.nan, X)), X[:, 0] * X[:, 1] + 1e6 * (X[:, 3] - 1)


@pytest.mark.parametrize("kind", [ExtraTreesRegressor, RandomForestRegressor])
@pytest.mark.parametrize("options", [{}, {"max_leaf_nodes": 9}, {"min_samples_split": 999}])
def test_trees_predict_as_the_library_that_grew_them(kind, options):
    (X, y), (new, _) = rows(0), rows(1)
    grown = kind(10, random_state=0, **options).fit(X, np.column_stack([y, y**2]))
    np.testing.assert_allclose(Forest.from_sklearn(grown).predict(new), grown.predict(new), rtol=1e-6, atol=1e-6)


def test_trees_give_the_library_s_probabilities():
    (X, y), (new, _) = rows(0), rows(1)
    grown = ExtraTreesClassifier(10, min_samples_leaf=3, random_state=0).fit(X, np.digitize(y, [2, 5]))
    np.testing.assert_allclose(Forest.from_sklearn(grown).predict(new), grown.predict_proba(new), atol=1e-6)


@pytest.mark.parametrize(
    ("field", "change"),
    [
        ("children", np.zeros_like),
        ("children", lambda links: links * 1000),
        ("children", lambda links: links.astype(float)),
        ("roots", lambda links: links - 10**6),
        ("features", lambda features: features + 4),
        ("leaves", lambda leaves: leaves[:-1]),
    ],
)
def test_nodes_that_would_loop_or_point_outside_are_refused(field, change):
    forest = Forest.from_sklearn(ExtraTreesRegressor(2, random_state=0).fit(*rows(0)))
    with pytest.raises(ValueError, match="a tree"):
        replace(forest, **{field: change(getattr(forest, field))})

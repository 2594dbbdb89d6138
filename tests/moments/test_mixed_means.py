import numpy as np
import pytest
from scipy.stats import multivariate_normal

from rifle_cvx.moments.mixture import Mixture
from rifle_cvx.moments.mixture_means import mixture_conditional_means


def random_mixture(k, d, rng):
    roots = rng.normal(size=(k, d, d + 2))
    return Mixture(rng.dirichlet(np.ones(k)), rng.normal(size=(k, d)), roots @ roots.swapaxes(1, 2) / d)


def textbook_means(mixture, row):
    seen, found, chances = ~np.isnan(row), [], []
    for weight, mean, covariance in zip(mixture.weights, mixture.means, mixture.covariances, strict=True):
        block = covariance[np.ix_(seen, seen)]
        found.append(mean + covariance[:, seen] @ np.linalg.solve(block, (row - mean)[seen]))
        chances.append(weight * (multivariate_normal(mean[seen], block).pdf(row[seen]) if seen.any() else 1.0))
    return np.average(found, axis=0, weights=chances)


def test_the_fills_are_the_mean_of_each_mixtures_conditional_means():
    rng = np.random.default_rng(0)
    mixtures, table = [random_mixture(k, 7, rng) for k in (3, 1, 9)], rng.normal(size=(40, 7))
    table[rng.random(table.shape) < np.linspace(0, 1, 40)[:, None]] = np.nan
    expected = [np.mean([textbook_means(each, row) for each in mixtures], axis=0) for row in table]
    np.testing.assert_allclose(mixture_conditional_means(mixtures, table), expected, atol=1e-10)


def test_a_value_out_of_range_is_refused():
    with pytest.raises(np.linalg.LinAlgError, match="out of range"):
        mixture_conditional_means([random_mixture(2, 2, np.random.default_rng(0))], np.array([[1e200, np.nan]]))

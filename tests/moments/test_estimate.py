import numpy as np
import pandas as pd
import pytest

import rifle_cvx as rc
from tests.helpers import correlated_table, with_gaps

pytestmark = pytest.mark.slow


def test_pairwise_matches_a_loop_over_pairs():
    table = with_gaps(correlated_table(0) * [1, 10, 1e-3, 1e5, 1] + 3, 0.4)
    found = rc.estimate_moments(table)
    for i, j in np.ndindex(5, 5):
        products = (table[:, i] * table[:, j])[~np.isnan(table[:, i] * table[:, j])]
        assert found.counts[i, j] == len(products)
        assert found.second[i, j] == pytest.approx(products.mean(), rel=1e-12)
        assert found.second_se[i, j] == pytest.approx(products.std() / np.sqrt(len(products)), rel=1e-6)
    np.testing.assert_allclose(found.mean, np.nanmean(table, axis=0))
    np.testing.assert_allclose(found.mean_se, np.nanstd(table, axis=0) / np.sqrt(found.counts.diagonal()))


def test_the_bootstrap_tends_to_the_analytic_errors():
    table = with_gaps(correlated_table(1, n=600), 0.3)
    analytic, boot = rc.estimate_moments(table), rc.estimate_moments(table, errors="bootstrap", n_boot=2000)
    np.testing.assert_allclose(boot.second_se, analytic.second_se, rtol=0.08)
    np.testing.assert_allclose(boot.mean_se, analytic.mean_se, rtol=0.08)


@pytest.mark.parametrize(("method", "errors"), [("pairwise", "analytic"), ("em", "bootstrap")])
def test_errors_match_the_spread_over_fresh_samples(method, errors):
    rng = np.random.default_rng(2)
    mixing = rng.normal(size=(3, 3))
    samples = [with_gaps(rng.normal(size=(800, 3)) @ mixing + 1, 0.4, seed) for seed in range(200)]
    spread = np.std([rc.estimate_moments(table, method=method).second for table in samples], axis=0)
    claimed = [rc.estimate_moments(table, method=method, errors=errors, n_boot=60) for table in samples[:4]]
    np.testing.assert_allclose(np.mean([found.second_se for found in claimed], axis=0), spread, rtol=0.2)


def textbook_em(table, prior=3):
    n, d = table.shape
    mean, covariance = np.zeros(d), np.eye(d)
    for _ in range(300):
        filled, extra = table.copy(), np.zeros((d, d))
        for row in filled:
            gap, seen = np.isnan(row), ~np.isnan(row)
            slope = covariance[np.ix_(gap, seen)] @ np.linalg.inv(covariance[np.ix_(seen, seen)])
            row[gap] = mean[gap] + slope @ (row[seen] - mean[seen])
            extra[np.ix_(gap, gap)] += covariance[np.ix_(gap, gap)] - slope @ covariance[np.ix_(seen, gap)]
        mean = filled.mean(axis=0)
        covariance = ((filled - mean).T @ (filled - mean) + extra + prior * np.eye(d)) / (n + prior)
    return mean, covariance


@pytest.mark.parametrize("p", [0.2, 0.6])
def test_em_matches_the_textbook_iteration(p):
    table = with_gaps(correlated_table(3, n=60), p)
    table = table[~np.isnan(table).all(axis=1)]
    center, scale = np.nanmean(table, axis=0), np.nanstd(table, axis=0)
    mean, covariance = textbook_em((table - center) / scale)
    found = rc.estimate_moments(table, method="em")
    np.testing.assert_allclose(found.mean, center + scale * mean, atol=3e-4)
    np.testing.assert_allclose(found.covariance / np.outer(scale, scale), covariance, atol=3e-4)


def test_only_em_is_unbiased_when_gaps_depend_on_observed_cells():
    table = np.random.default_rng(4).multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 20_000)
    table[table[:, 0] > 0, 1] = np.nan
    assert rc.estimate_moments(table).mean[1] == pytest.approx(-0.8 * np.sqrt(2 / np.pi), abs=0.03)
    assert rc.estimate_moments(table, method="em").mean[1] == pytest.approx(0, abs=0.04)


@pytest.mark.parametrize("together", [0, 1])
@pytest.mark.parametrize("radius", [0, 1, 5])
def test_an_unseen_pair_gets_the_cauchy_schwarz_range(together, radius):
    table = correlated_table(5, n=100, d=3)
    table[:50, 0] = table[50 + together :, 1] = np.nan
    found = rc.estimate_moments(table)
    bound = np.sqrt(np.nanmean(table[:, 0] ** 2) * np.nanmean(table[:, 1] ** 2))
    assert found.second[0, 1] == 0
    assert found.second_box(radius).half_width[0, 1] == pytest.approx(bound)
    em = rc.estimate_moments(table, method="em")
    bound = np.sqrt(em.second[0, 0] * em.second[1, 1]) * (1 - 1e-12)
    assert em.second_box(radius).lower[0, 1] <= -bound < bound <= em.second_box(radius).upper[0, 1]


@pytest.mark.parametrize("errors", ["analytic", "bootstrap"])
def test_a_rare_pair_with_equal_products_is_not_certain(errors):
    table = correlated_table(6, n=100, d=2)
    table[:50, 0] = table[53:, 1] = np.nan
    table[50:53] = 1.0
    assert rc.estimate_moments(table, errors=errors).second_se[0, 1] > 0.3 * np.nanstd(table, axis=0).prod()


@pytest.mark.parametrize("method", ["pairwise", "em"])
def test_units_carry_through(method):
    table, unit = with_gaps(correlated_table(7, d=3), 0.3), np.array([1e120, 1e-120, 1])
    plain, scaled = (rc.estimate_moments(each, method=method) for each in (table, table * unit))
    np.testing.assert_allclose(scaled.second / np.outer(unit, unit), plain.second, rtol=1e-6)
    np.testing.assert_allclose(scaled.second_se / np.outer(unit, unit), plain.second_se, rtol=1e-9)


def test_em_keeps_a_constant_column_constant():
    table = with_gaps(np.column_stack([correlated_table(8, d=2), np.full(300, 0.1)]), 0.3)
    found = rc.estimate_moments(table, method="em")
    assert found.mean[2] == pytest.approx(0.1, rel=1e-15)
    np.testing.assert_allclose(found.covariance[2], 0, atol=1e-16)


def test_nullable_columns_keep_their_names():
    frame = pd.DataFrame({"a": pd.array([1, None, 3], dtype="Int64"), "b": [2.0, 4.0, np.nan]})
    found = rc.estimate_moments(frame)
    assert found.names == ("a", "b")
    assert found.mean.tolist() == [2, 3]


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ([1, np.inf, 2], "column 'b' holds an infinite value .* row 2"),
        ([np.nan] * 3, "no values: 'b'"),
        (["x", "y", "z"], "column 'b' of Z must hold real numbers"),
        ([1e200, 1, 2], "column 'b' reaches 1e\\+200"),
    ],
)
def test_bad_columns_are_named(column, message):
    with pytest.raises(ValueError, match=message):
        rc.estimate_moments(pd.DataFrame({"a": [1.0, 2.0, 3.0], "b": column}))

"""Survey weights in `estimate_moments`."""

import dask.array as da
import numpy as np
import pytest
from scipy.optimize import linprog
from statsmodels.regression.linear_model import WLS

import rifle_cvx as rc
from rifle_cvx.moments.em import EMStoppingRule, fit_normal
from tests.helpers import correlated_table, with_gaps

pytestmark = pytest.mark.slow

SETTINGS = [{}, {"method": "em"}, {"errors": "bootstrap", "n_boot": 5}, {"gamma": 2.0}]
TRUTH = np.array([[1.0, 0.6], [0.6, 1.0]])


def table_and_weights(n=200):
    return with_gaps(correlated_table(0, n, 3) + 1, 0.25), np.random.default_rng(1).integers(1, 6, n)


def survey(rng, n):
    """Normal rows of which those with a positive first column are four times as likely to be taken."""
    rows = rng.multivariate_normal([0, 0], TRUTH, 4 * n)
    rows = rows[(rows[:, 0] > 0) | (rng.random(len(rows)) < 0.25)][:n]
    return np.where(rng.random(rows.shape) < 0.25, np.nan, rows), np.where(rows[:, 0] > 0, 1.0, 4.0)


def numbers(moments):
    box = moments.second_box()
    return np.vstack([moments.mean, moments.mean_se, box.center, box.half_width, moments.counts])


def test_pairwise_moments_are_weighted_means_with_sandwich_errors():
    table, weights = table_and_weights()
    found, product = rc.estimate_moments(table, weights=weights), table[:, 0] * table[:, 2]
    cases = [(table[:, 1], found.mean[1], found.mean_se[1]), (product, found.second[0, 2], found.second_se[0, 2])]
    for values, centre, error in cases:
        fit = WLS(values, np.ones(len(values)), weights, missing="drop").fit(cov_type="HC0")
        assert (centre, error) == pytest.approx((fit.params[0], fit.bse[0]), rel=1e-10)
    assert found.counts[0, 2] == np.isfinite(product).sum()


def test_em_counts_a_row_as_its_repeats():
    (table, weights), effort = table_and_weights(), EMStoppingRule(tol=1e-10, stall=0)
    ours, theirs = fit_normal(table, effort, weights=1.0 * weights), fit_normal(table.repeat(weights, axis=0), effort)
    np.testing.assert_allclose([ours.mean, *ours.covariance], [theirs.mean, *theirs.covariance], atol=1e-6)


@pytest.mark.parametrize("settings", SETTINGS)
def test_only_ratios_matter_and_zero_drops_a_row(settings):
    table, weights = table_and_weights()
    plain, usual = (numbers(rc.estimate_moments(table, weights=each, **settings)) for each in (None, weights))
    assert np.array_equal(numbers(rc.estimate_moments(table, weights=np.full(200, 0.3), **settings)), plain)
    assert np.abs(usual - plain).max() > 0.01
    for scale in (1e-200, 1e200):
        longer = rc.estimate_moments(np.vstack([[1e200, 0, 0], table]), weights=[0, *scale * weights], **settings)
        np.testing.assert_allclose(numbers(longer), usual, rtol=1e-7)


@pytest.mark.parametrize("method", ["pairwise", "em"])
def test_a_tiny_weight_is_almost_a_dropped_row(method):
    table, weights = table_and_weights()[0], np.repeat([1.0, 1e-9], [30, 170])
    ours, theirs = (
        rc.estimate_moments(table, weights=weights, method=method),
        rc.estimate_moments(table[:30], method=method),
    )
    np.testing.assert_allclose(numbers(ours)[:-3], numbers(theirs)[:-3], rtol=1e-3)


@pytest.mark.parametrize("settings", SETTINGS)
def test_dask_gives_the_same(settings):
    table, weights = table_and_weights()
    weights[50:110] = 0
    ours = rc.estimate_moments(da.from_array(table, chunks=(50, 3)), weights=weights, **settings)
    np.testing.assert_allclose(
        numbers(ours), numbers(rc.estimate_moments(table, weights=weights, **settings)), rtol=1e-6
    )


def test_bad_weights_are_refused():
    table, weights = table_and_weights()
    with pytest.raises(ValueError, match="weights is negative"):
        rc.estimate_moments(table, weights=-weights)
    with pytest.raises(ValueError, match="weights must be in memory"):
        rc.estimate_moments(table, weights=da.from_array(weights))
    with pytest.raises(ValueError, match="column with no values"):
        rc.estimate_moments(table, weights=np.isnan(table[:, 0]))


def test_intervals_cover_where_the_weights_depend_on_the_values():
    rng, covered = np.random.default_rng(0), []
    for _ in range(600):
        table, weights = survey(rng, 600)
        found = rc.estimate_moments(table, weights=weights)
        covered.append(
            [*(abs(found.mean) < 1.96 * found.mean_se), *(abs(found.second - TRUTH) < 1.96 * found.second_se)[0]]
        )
    assert np.abs(np.mean(covered, axis=0) - 0.95).max() < 0.03


@pytest.mark.parametrize("method", ["pairwise", "em"])
def test_bootstrap_errors_match_the_spread_of_samples(method):
    rng = np.random.default_rng(0)
    samples = [survey(rng, 1500) for _ in range(150)]
    seconds = [rc.estimate_moments(table, weights=weights, method=method).second for table, weights in samples]
    found = rc.estimate_moments(samples[0][0], weights=samples[0][1], method=method, errors="bootstrap")
    np.testing.assert_allclose(found.second_se, np.std(seconds, axis=0), rtol=0.25)
    np.testing.assert_allclose(np.mean(seconds, axis=0), TRUTH, atol=0.02)


def test_a_box_by_level_covers():
    rng, covered = np.random.default_rng(0), []
    for _ in range(100):
        table, weights = survey(rng, 300)
        box = rc.estimate_moments(table, weights=weights, n_boot=100).second_box(level=0.8)
        covered.append((np.abs(box.center - TRUTH) <= box.half_width).all())
    assert 0.7 <= np.mean(covered) <= 0.9


def test_gamma_reaches_the_ends_of_its_linear_program():
    table, weights = table_and_weights()
    seen = np.isfinite(table[:, 0])
    values, shares, lacking = table[seen, 0], weights[seen] / weights[seen].sum(), np.average(~seen, weights=weights)
    box = rc.estimate_moments(table, weights=weights, gamma=3).mean_box(0)
    for sign, end in ((1, box.lower[0]), (-1, box.upper[0])):
        hidden = sign * linprog(sign * shares * values, A_eq=[shares], b_eq=[1], bounds=(1 / 3, 3)).fun
        assert end == pytest.approx((1 - lacking) * shares @ values + lacking * hidden, rel=1e-8)

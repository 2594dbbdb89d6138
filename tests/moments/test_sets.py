import pickle

import numpy as np
import pytest
from scipy.linalg import sqrtm
from scipy.optimize import linprog

import rifle_cvx as rc
from rifle_cvx._utils.blocks import Blocks
from rifle_cvx.moments.sensitivity import sensitivity_bounds
from tests.helpers import correlated_table, with_gaps

pytestmark = pytest.mark.slow

TRUTH = 0.5 ** np.abs(np.subtract.outer(range(3), range(3)))


def holds(box, truth):
    return bool(((box.lower <= truth) & (truth <= box.upper)).all())


def extreme_mean(values, share_unseen, gamma, sign):
    """By the linear programme over the unseen rows' density."""
    ones = np.ones((1, len(values))) / len(values)
    weights = linprog(-sign * values, A_eq=ones, b_eq=[1], bounds=(1 / gamma, gamma)).x
    return (1 - share_unseen) * values.mean() + share_unseen * np.mean(weights * values)


@pytest.mark.parametrize("unit", [1e-80, 1.0, 1e80])
@pytest.mark.parametrize("gamma", [1.3, 2, 40])
def test_gammas_range_is_that_of_the_linear_programme(gamma, unit):
    table = with_gaps(np.exp(correlated_table(0, n=90)[:, :3] / 2), [0.0, 0.3, 0.5])
    found = rc.estimate_moments(table * unit, gamma=gamma)
    second, mean = found.second_box(0), found.mean_box(0)
    for i, j in np.ndindex(3, 4):
        values = table[:, i] * (table[:, j] if j < 3 else 1)
        seen = values[~np.isnan(values)]
        ends = [extreme_mean(seen, 1 - len(seen) / 90, gamma, sign) for sign in (-1, 1)]
        ours = (
            [side[i, j] / unit**2 for side in (second.lower, second.upper)]
            if j < 3
            else [mean.lower[i] / unit, mean.upper[i] / unit]
        )
        np.testing.assert_allclose(ours, ends, rtol=1e-8)


def test_gamma_changes_nothing_at_one_or_without_gaps():
    whole = correlated_table(1)
    for table, gamma in ((with_gaps(whole, 0.3), 1), (whole, 3)):
        plain, widened = rc.estimate_moments(table).second_box(2), rc.estimate_moments(table, gamma=gamma).second_box(2)
        np.testing.assert_allclose(
            [widened.lower, widened.upper], [plain.lower, plain.upper], rtol=0, atol=1e-13 * (gamma > 1)
        )


def test_gammas_range_holds_ems_centre_and_the_pairwise_ends():
    table = with_gaps(correlated_table(2), 0.4)
    em, pairwise = (rc.estimate_moments(table, method=method, gamma=1.05) for method in ("em", "pairwise"))
    ends = pairwise.second_box(0)
    np.testing.assert_allclose(em.second_box(0).lower, np.minimum(ends.lower, em.second), atol=1e-12)
    np.testing.assert_allclose(em.second_box(0).upper, np.maximum(ends.upper, em.second), atol=1e-12)


def test_blocks_give_the_range_of_the_whole_table():
    table = with_gaps(correlated_table(3), 0.4)
    found = rc.estimate_moments(table)
    whole, parts = (
        sensitivity_bounds(Blocks(each), found.mean, found.second, 2.0) for each in ([table], np.array_split(table, 3))
    )
    np.testing.assert_allclose(parts[1], whole[1], rtol=1e-9)


def test_a_pair_never_seen_together_may_be_as_large_as_the_widened_variances_allow():
    table = correlated_table(4)[:, :2]
    table[::2, 0], table[1::2, 1] = np.nan, np.nan
    box = rc.estimate_moments(table, gamma=2).second_box(0)
    assert box.upper[0, 1] == pytest.approx(np.sqrt(box.upper.diagonal().prod())) == -box.lower[0, 1]


def test_the_box_covers_at_the_true_gamma_and_not_at_one():
    # The first column's large values go as often as gamma = 2 allows, so the truth is at the very end of the range.
    rng, covered = np.random.default_rng(0), []
    for _ in range(40):
        table = rng.multivariate_normal(np.zeros(2), TRUTH[:2, :2], 1500)
        table[rng.random(1500) < np.where(np.abs(table[:, 0]) > 0.7648, 1 / 2, 1 / 5), 0] = np.nan
        boxes = [rc.estimate_moments(table, gamma=gamma).second_box(level=0.9) for gamma in (1, 2)]
        covered.append([holds(box, TRUTH[:2, :2]) for box in boxes])
    at_one, at_two = np.mean(covered, axis=0)
    assert at_one < 0.1
    assert at_two >= 0.85


@pytest.mark.parametrize("gamma", [0.5, np.inf, np.nan, "2", True, None])
def test_a_bad_gamma_is_refused(gamma):
    with pytest.raises(ValueError, match="gamma is an odds ratio"):
        rc.estimate_moments(correlated_table(0), gamma=gamma)


def distances(found):
    root = sqrtm(TRUTH)
    return np.linalg.norm(found - TRUTH), np.sqrt(np.trace(found + TRUTH - 2 * sqrtm(root @ found @ root)))


def test_round_sets_cover_at_their_level_and_radius_one_is_the_typical_distance():
    rng, covered, ratios = np.random.default_rng(1), [], []
    for seed in range(150):
        table = with_gaps(rng.multivariate_normal(np.zeros(3), TRUTH, 400), 0.3, seed)
        found = rc.estimate_moments(table, n_boot=100)
        apart = np.array(distances(found.second))
        covered.append(apart <= [found.second_ball(level=0.8).radius, found.second_wasserstein(level=0.8).radius])
        ratios.append(apart / [found.second_ball().radius, found.second_wasserstein().radius])
    np.testing.assert_allclose(np.mean(covered, axis=0), 0.8, atol=0.09)
    np.testing.assert_allclose(np.sqrt(np.mean(np.square(ratios), axis=0)), 1, atol=0.15)


@pytest.mark.parametrize("unit", [1e-100, 1e100])
def test_radii_follow_the_units(unit):
    table = with_gaps(correlated_table(5), 0.3)
    plain, scaled = rc.estimate_moments(table), rc.estimate_moments(table * unit)
    for options in ({"radius": 2}, {"level": 0.8}):
        assert scaled.second_ball(**options).radius / unit**2 == pytest.approx(plain.second_ball(**options).radius)
        assert scaled.second_wasserstein(**options).radius / unit == pytest.approx(
            plain.second_wasserstein(**options).radius
        )


def test_round_sets_say_what_they_cannot_cover():
    table = correlated_table(6)
    with pytest.raises(ValueError, match="needs a box"):
        rc.estimate_moments(table, gamma=2).second_ball()
    with pytest.raises(ValueError, match="not both"):
        rc.estimate_moments(table).second_ball(1, level=0.9)
    with pytest.raises(ValueError, match="needs moments from estimate_moments"):
        pickle.loads(pickle.dumps(rc.estimate_moments(table))).second_wasserstein(level=0.9)
    table[::2, 0], table[1::2, 1] = np.nan, np.nan
    with pytest.raises(ValueError, match="'0 & 1', so only a box"):
        rc.estimate_moments(table).second_wasserstein(level=0.9)

import numpy as np
import pytest

from rifle_cvx import diagnostics as dx
from rifle_cvx._utils.seeds import private_stream

SEEDS = [
    lambda: 3,
    lambda: np.int32(3),
    lambda: [3, 4],
    lambda: np.array([3, 4]),
    lambda: np.random.SeedSequence(3),
    lambda: np.random.default_rng(3),
    lambda: np.random.PCG64(3),
    lambda: np.random.RandomState(3),
]


@pytest.mark.parametrize("seed", SEEDS)
def test_every_kind_of_seed_repeats_its_draws(seed):
    first, again = (dx.mcar(dx.normal_design(2)(50, seed()), 0.5, seed()) for _ in range(2))
    np.testing.assert_array_equal(first, again)


def test_none_gives_new_draws():
    assert private_stream(None, "a").random() != private_stream(None, "a").random()
    assert not np.array_equal(*(np.isnan(dx.mcar(np.ones((50, 2)), 0.5, None)) for _ in range(2)))


@pytest.mark.parametrize("seed", [-1, 0.5, "a", [1, -1]])
def test_a_bad_seed_is_named(seed):
    with pytest.raises(ValueError, match="random_state must be"):
        private_stream(seed, "a")


@pytest.mark.parametrize("seed", [0, 7, [1, 2]])
@pytest.mark.parametrize("missing", [dx.mcar, dx.mar, dx.mnar])
def test_gaps_do_not_follow_data_made_from_the_same_seed(missing, seed):
    X = np.random.default_rng(seed).uniform(size=(2000, 3))
    gappy = missing(X, 0.3) if seed == 0 else missing(X, 0.3, seed)
    np.testing.assert_allclose(np.nanmean(gappy, axis=0), 0.5, atol=0.03)


def test_a_design_does_not_repeat_the_users_noise():
    rows, noise = dx.normal_design(2)(2000), np.random.default_rng(0).standard_normal((2000, 2))
    assert abs(np.corrcoef(rows[:, 0], noise[:, 0])[0, 1]) < 0.1

import numpy as np
import pytest

from rifle_cvx._utils.spectrum import eigen_below_by_bisection

LOWEST = {
    "apart": lambda rng: -rng.random(4),
    "repeated": lambda rng: np.array([-1.0, -1, -1, -0.5]),
    "nearly repeated": lambda rng: -1 + 10.0 ** rng.uniform(-16, -8, 4),
    "at the level": lambda rng: np.array([-1, -1e-13, 0, 1e-13]),
    "graded": lambda rng: -(10.0 ** rng.uniform(-14, 0, 4)),
    "none": lambda rng: rng.random(4),
}


@pytest.mark.parametrize("kind", LOWEST)
def test_the_negative_part_is_that_of_the_planted_spectrum(kind):
    rng = np.random.default_rng(0)
    for _ in range(60):
        n, unit = rng.integers(9, 40), 10.0 ** rng.choice([-120, 0, 120])
        values = np.append(LOWEST[kind](rng), 1e-6 + rng.random(n - 4) ** 4)
        # Some matrices fall apart into blocks, down to a diagonal one.
        axes, mixed = np.eye(n), rng.choice([1, n // 2, n])
        axes[:mixed, :mixed] = np.linalg.qr(rng.normal(size=(mixed, mixed)))[0]
        axes = axes[:, rng.permutation(n)]
        found, vectors = eigen_below_by_bisection(unit * axes * values @ axes.T, 0.0)
        np.testing.assert_allclose(vectors.T * found @ vectors / unit, axes * values.clip(max=0) @ axes.T, atol=1e-11)


def test_many_eigenvalues_or_broken_entries_are_left_to_lapack():
    assert eigen_below_by_bisection(-np.eye(12), 0.0) is None
    assert eigen_below_by_bisection(np.full((12, 12), np.nan), 0.0) is None

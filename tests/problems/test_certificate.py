import numpy as np
import pytest

from rifle_cvx.problems.certificate import Certificate
from rifle_cvx.solvers.feasibility import find_anchor
from tests.helpers import plain_optimum, random_problem


@pytest.mark.parametrize("seed", range(6))
def test_nonsense_points_never_give_a_wrong_bound(seed):
    problem, rng = random_problem(seed), np.random.default_rng(seed)
    optimum, d = plain_optimum(problem), problem.dim
    certificate = Certificate(problem, 1e-8)
    certificate.set_anchor(find_anchor(problem.C))
    for size in np.logspace(-3, 1, 100):
        certificate.offer_primal(problem.C.center + size * rng.normal(size=(d, d)), rng.normal(size=d))
        certificate.offer_dual(size * rng.normal(size=d), size * rng.normal(size=(d, 2)))
    certificate.offer_primal(np.full((d, d), np.nan), np.zeros(d))
    certificate.offer_dual(np.full(d, np.nan))
    assert -np.inf < certificate.lower <= optimum + 1e-8
    assert optimum - 1e-8 <= certificate.upper < np.inf

import numpy as np
import pytest

from rifle_cvx.formulations.ridge.certificate import RidgeAnswer, RidgeCertificate, RidgeWorstCase
from rifle_cvx.formulations.ridge.solvers.feasibility import find_feasible_point
from tests.helpers import plain_optimum, random_problem


@pytest.mark.parametrize("seed", range(6))
def test_nonsense_points_never_give_a_wrong_bound(seed):
    problem, rng = random_problem(seed), np.random.default_rng(seed)
    optimum, d = plain_optimum(problem), problem.dim
    certificate = RidgeCertificate(problem, 1e-8)
    certificate.set_feasible_point(find_feasible_point(problem.C))
    for size in np.logspace(-3, 1, 100):
        certificate.offer_worst_case(
            RidgeWorstCase(problem.C.center + size * rng.normal(size=(d, d)), rng.normal(size=d))
        )
        certificate.offer_answer(RidgeAnswer(size * rng.normal(size=d), size * rng.normal(size=(d, 2))))
    certificate.offer_worst_case(RidgeWorstCase(np.full((d, d), np.nan), np.zeros(d)))
    certificate.offer_answer(RidgeAnswer(np.full(d, np.nan)))
    assert -np.inf < certificate.lower <= optimum + 1e-8
    assert optimum - 1e-8 <= certificate.upper < np.inf

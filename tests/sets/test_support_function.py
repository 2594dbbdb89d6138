import cvxpy as cp
import numpy as np
import pytest

from rifle_cvx.sets.support_function import support


def symmetric(x):
    return cp.bmat([[x[0], x[1]], [x[1], x[2]]])


SETS = {
    "simplex": lambda x: [x >= 0, cp.sum(x) == 1],
    "two balls": lambda x: [cp.norm(x) <= 1, cp.norm(x[:2] - 0.5) <= 0.7],
    "semidefinite": lambda x: [symmetric(x) >> 0, symmetric(x) << np.array([[2, 0.5], [0.5, 1]])],
    "exponential": lambda x: [cp.sum(cp.entr(x)) >= 0.5, cp.sum(cp.exp(x)) <= 5],
    "power": lambda x: [cp.PowCone3D(x[0], x[1], x[2], 0.3), x[0] + 2 * x[1] <= 1],
}
SETS["all at once"] = lambda x: [constraint for name in list(SETS)[1:5] for constraint in SETS[name](x)]


@pytest.mark.parametrize("name", SETS)
def test_the_support_function_is_the_maximum_over_the_set(name):
    for direction in np.random.default_rng(0).normal(size=(4, 3)):
        x = cp.Variable(3)
        value, duality = support(x, SETS[name](x), cp.Constant(direction))
        greatest = cp.Problem(cp.Maximize(direction @ x), SETS[name](x)).solve("CLARABEL")
        assert np.isfinite(greatest)
        assert cp.Problem(cp.Minimize(value), duality).solve("CLARABEL") == pytest.approx(greatest, abs=1e-6)


def test_a_semidefinite_cone_is_stated_whole_and_not_entry_by_entry():
    def constants(side):
        x = cp.Variable(side * side)
        matrix = cp.reshape(x, (side, side), order="C")
        _, duality = support(x, [matrix >> 0, matrix << np.eye(side)], cp.Constant(np.ones(x.size)))
        return sum(len(constraint.constants()) for constraint in duality)

    assert constants(12) == constants(3)

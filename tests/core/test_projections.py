import cvxpy as cp
import numpy as np
import pytest

import rifle_cvx as rc
from rifle_cvx.core.numerics.bisection import project_onto_ellipsoid
from rifle_cvx.formulations.ridge.solvers.projection import PsdBoxProjector


@pytest.mark.parametrize("seed", range(5))
def test_ellipsoid_bisection(seed):
    rng = np.random.default_rng(seed)
    point, axes = rng.normal(size=4) * 10.0 ** (seed - 2), rng.uniform(0.1, 2, 4)
    beta = cp.Variable(4)
    cp.Problem(cp.Minimize(cp.norm(beta - point)), [cp.norm(beta / axes) <= 1]).solve(solver="CLARABEL")
    projection = project_onto_ellipsoid(point, axes**2)
    assert np.linalg.norm(projection / axes) <= 1 + 1e-15
    assert np.linalg.norm(projection - point) == pytest.approx(np.linalg.norm(beta.value - point), abs=1e-6)


def test_projection_onto_the_psd_part_of_a_box():
    box = rc.solver_suite()["indefinite centre"].C
    C = cp.Variable(box.center.shape, symmetric=True)
    inside = [C >> 0, C >= box.lower, C <= box.upper]
    cp.Problem(cp.Minimize(cp.norm(C - box.center, "fro")), inside).solve(solver="CLARABEL")
    projection, _ = PsdBoxProjector(box).step(box.center, np.zeros_like(box.center), 1.0, accuracy=1e-9)
    np.testing.assert_allclose(projection, C.value, atol=1e-5)

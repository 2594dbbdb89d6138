import pickle

import cvxpy as cp
import numpy as np
import pytest

import rifle_cvx as rc
from tests.helpers import correlated_table, with_gaps


def problem_on(box):
    return rc.RidgeProblem(box, rc.Box(np.ones(len(box.center)), 0.1), 0.1)


def empty_box(seed):
    table = with_gaps(correlated_table(seed, n=150, d=6 + 2 * seed, noise=0.1), 0.7, seed)
    return rc.estimate_moments(table * np.logspace(-seed / 4, seed / 4, table.shape[1])).second_box(0.02)


@pytest.mark.parametrize("seed", range(6))
def test_an_empty_box_is_proved_empty_and_its_scale_is_right(seed):
    box = empty_box(seed)
    with pytest.raises(rc.InfeasibleBoxError, match="multiply its half-widths by at least") as caught:
        rc.solve(problem_on(box))
    G = caught.value.proof
    assert np.linalg.eigvalsh(G)[0] >= -1e-12 * G.trace()
    assert np.sum(box.center * G + box.half_width * np.abs(G)) < 0

    move, scale = cp.Variable(box.center.shape, symmetric=True), cp.Variable()
    units = np.sqrt(np.outer(box.center.diagonal(), box.center.diagonal()))
    constraints = [cp.abs(move) <= scale * (box.half_width / units), box.center / units + move >> 0]
    least = cp.Problem(cp.Minimize(scale), constraints).solve(solver="CLARABEL")
    assert least * (1 - 1e-6) <= caught.value.min_scale <= least * 1.01
    assert rc.solve(problem_on(box.widened(caught.value.min_scale)), tol=1e-6).status == "optimal"


@pytest.mark.parametrize("solver", ["auto", "admm", "pga", "nesterov", "cvxpy-primal", "cvxpy-dual", np.sum])
def test_every_solver_raises(solver):
    with pytest.raises(rc.InfeasibleBoxError) as caught:
        rc.solve(problem_on(rc.Box([[1, 2], [2, 1]], 0.1)), solver)
    assert 5 <= caught.value.min_scale <= 5.05
    assert pickle.loads(pickle.dumps(caught.value)).min_scale == caught.value.min_scale


def test_no_scale_helps_entries_of_zero_width():
    with pytest.raises(rc.InfeasibleBoxError, match="move its centre") as caught:
        rc.solve(problem_on(rc.Box([[1, 2], [2, 1]], 0.0)))
    assert caught.value.min_scale == np.inf


def test_a_singular_centre_of_zero_width_is_feasible():
    solution = rc.solve(problem_on(rc.Box(np.ones((3, 3)), 0.0)))
    assert solution.value == pytest.approx(-3 * 0.9**2 / 3.1)

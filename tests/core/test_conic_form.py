import warnings

import clarabel
import numpy as np
import pytest

import rifle_cvx as rc

CENTRE = np.array([[1.0, 0.2, 0.5], [0.2, 1.0, 0.3], [0.5, 0.3, 1.0]])
PROBLEM = rc.MomentProblem(rc.MomentSet(CENTRE, lambda M: [M << 1.5 * CENTRE]), ridge=0.1)
THETA = np.linalg.solve(1.5 * CENTRE[:2, :2] + 0.1 * np.eye(2), 1.5 * CENTRE[2, :2])
OPTIMUM = 1.5 - 1.5 * CENTRE[2, :2] @ THETA


class PanicException(BaseException):
    pass


def panics_on(monkeypatch, is_fatal):
    real = clarabel.DefaultSolver

    def solver(*arguments):
        if is_fatal(arguments[-1]):
            raise PanicException("Eigval error")
        return real(*arguments)

    monkeypatch.setattr(clarabel, "DefaultSolver", solver)


def test_a_panic_in_clarabel_is_tried_again_with_shorter_steps(monkeypatch):
    panics_on(monkeypatch, lambda settings: settings.max_step_fraction > 0.9)
    solution = rc.solve(PROBLEM)
    assert solution.status == "optimal" and solution.value == pytest.approx(OPTIMUM)


def test_a_second_panic_leaves_the_bracket_true(monkeypatch):
    panics_on(monkeypatch, lambda settings: True)
    with warnings.catch_warnings(action="ignore", category=rc.ConvergenceWarning):
        solution = rc.solve(PROBLEM)
    assert solution.status != "optimal" and solution.lower <= OPTIMUM <= solution.upper

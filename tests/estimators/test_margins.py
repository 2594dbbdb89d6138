from dataclasses import replace

import cvxpy as cp
import pytest

import rifle_cvx as rc
from rifle_cvx.estimators.margins import solve_with_notes
from rifle_cvx.penalties.penalty import Penalty


def test_a_note_says_once_why_the_reference_ran():
    suite, notes = rc.solver_suite(loss="hinge"), []
    plain = suite["plain normal model"]
    solve_with_notes(plain, notes, "auto", 1e-6, None)
    assert notes == []
    for problem in (suite["unequal classes"], suite["unequal classes"], replace(plain, penalty=Penalty(4, cp.norm))):
        solve_with_notes(problem, notes, "auto", 1e-8, None)
    assert notes == [
        "Newton's method left a duality gap in this model, so it was handed to the CVXPY reference on clarabel.",
        "No hand-written solver covers this model, so it was handed to the CVXPY reference on clarabel.",
    ]


def test_a_bare_function_is_refused_as_a_problems_penalty():
    with pytest.raises(TypeError, match="estimator's penalty="):
        replace(rc.solver_suite(loss="hinge")["plain normal model"], penalty=cp.norm)

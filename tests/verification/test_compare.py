import rifle_cvx as rc
from rifle_cvx.verification import compare


def test_a_wide_problem_is_judged_by_the_default_solver_and_the_others_are_cut_short(monkeypatch):
    problem = rc.solver_suite()["PSD constraint binds"]
    monkeypatch.setattr(compare, "MAX_REFERENCE_DIM", problem.dim - 1)
    monkeypatch.setattr(compare, "_WIDE_MAX_ITER", 2)
    comparison = compare.compare_solvers(problem, 1e-6)
    first, *others = comparison.rows
    assert comparison.ok and (first.solver, first.status) == ("auto", "optimal") and "stop at 2 " in comparison.notes[0]
    assert len(others) == 5 and all(row.verdict == "unfinished" and row.iterations <= 2 for row in others)
    assert not compare.compare_solvers(problem, 1e-6, max_iter=1).ok

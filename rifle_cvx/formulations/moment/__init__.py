"""Least squares under the worst of any convex set of second moments.

With z = (x, y), M = E[zz'] and v = (θ, −1), the mean squared error is v'Mv. For a set S of PSD matrices, the
distributionally robust problem is::

    minimise over θ,  maximise over M in S:   v'Mv + λ‖θ‖² + penalty(θ)

The loss is linear in M, so the inner maximum is the support function σ of S at vv'. Writing C, b and M_yy for the
blocks of M, and leaving out the penalty::

    primal:  maximise  M_yy − b'(C + λI)⁻¹b  over M in S
    dual:    minimise  σ(G) + λ‖θ‖²  subject to  G ⪰ vv'

Over a Frobenius or a Wasserstein ball the inner maximum has a closed form, which the hand-written solvers use.
"""

SOLVERS = {
    "auto": [
        "solvers.balls.BallSolver",
        "solvers.balls.WassersteinSolver",
        "reference.solver.PenalisedBallSolver",
        "reference.solver.MomentDualSolver",
    ],
    "cvxpy-primal": ["reference.solver.MomentPrimalSolver"],
    "cvxpy-dual": ["reference.solver.MomentDualSolver"],
    "cvxpy": ["reference.solver.MomentDualSolver"],
}

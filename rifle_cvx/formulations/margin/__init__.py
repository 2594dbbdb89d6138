"""Any convex loss of a linear score, under uncertain means and covariances.

This is the paper's robust classifier, and also regression under a loss of the residual. For groups g, each with a
sign y, a weight π, a box of means and a set of covariances, the distributionally robust problem is::

    minimise over (w, w₀):   Σ_g π_g · max over (μ, Σ) of E φ(y_g(w'x + w₀))  +  λ‖w‖² + penalty(w)

The argument of the loss φ is the margin. If x is normal, so is the margin, with mean m = y(w'μ + w₀) and standard
deviation s = √(w'Σw), here called its deviation. The expected loss F(m, s) is then convex, and does not fall as s
grows, so the worst covariance is the one with the largest w'Σw. For a piecewise-linear φ, the expectation may instead
be the largest over all distributions with that m and s.
"""

SOLVERS = {
    "auto": ["solvers.newton.MarginNewtonSolver", "reference.solver.MarginReferenceSolver"],
    "newton": ["solvers.newton.MarginNewtonSolver"],
    "gradient": ["solvers.gradient.MarginGradientSolver"],
    "gradient-bisection": ["solvers.gradient.MarginBisectionSolver"],
    "cvxpy": ["reference.solver.MarginReferenceSolver"],
}

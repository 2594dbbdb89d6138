"""The largest mean loss over finitely many scenarios, such as the imputed data sets of one table.

With x_ki the row i of scenario k, and a loss that is convex in the score, the problem is::

    minimise over (w, w₀):   max over k of  mean_i loss(x_ki'w + w₀, y_i)  +  λ‖w‖² + penalty(w)

The RIFLE paper takes the worst of finitely many covariances. Data sets take their place here, so no normal distribution
is assumed. The maximum over k is also a maximum over probabilities p on the scenarios. Any such p, together with
subgradients of the rows' losses that meet the first-order condition, proves a lower bound. `RobustGLM` solves this
problem.
"""

SOLVERS = {
    "auto": [
        "solvers.newton.ScenarioNewton",
        "reference.solver.ScenarioProximalNewton",
        "reference.solver.ScenarioReferenceSolver",
    ],
    "newton": ["solvers.newton.ScenarioNewton"],
    "cvxpy": ["reference.solver.ScenarioReferenceSolver"],
}

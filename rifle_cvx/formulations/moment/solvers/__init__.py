"""Hand-written solvers, which never call CVXPY."""

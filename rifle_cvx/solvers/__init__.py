"""Hand-written solvers. They never call CVXPY, which is what makes checking them against it worthwhile."""

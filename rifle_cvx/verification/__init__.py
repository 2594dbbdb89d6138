"""The one layer that knows both the hand-written solvers and the CVXPY references."""

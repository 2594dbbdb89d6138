"""Running CVXPY problems on the conic solvers Clarabel and SCS."""

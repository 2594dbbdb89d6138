"""The formulation stated in CVXPY, and that statement run as a solver."""

"""Losses, each written once as a CVXPY expression."""

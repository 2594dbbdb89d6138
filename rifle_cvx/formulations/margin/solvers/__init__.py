"""Solvers of the margin problem."""

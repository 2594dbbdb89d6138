"""The names by which this package recognises the nodes of a CVXPY expression tree."""

import cvxpy as cp


def atom_name(node: cp.Expression) -> str:
    """Return a name that is the same in every version of CVXPY, which has renamed and split some of its classes."""
    return type(node).__name__.lower().removesuffix("approx").removesuffix("expression")

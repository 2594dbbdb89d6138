"""Each formulation stated in CVXPY, as an exact reference."""

from rifle_cvx.reference.dual import RidgeDual, ridge_dual
from rifle_cvx.reference.primal import RidgePrimal, ridge_primal

__all__ = ["RidgeDual", "RidgePrimal", "ridge_dual", "ridge_primal"]

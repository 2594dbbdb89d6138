"""Each formulation stated in CVXPY, as an exact reference."""

from rifle_cvx.formulations.margin.reference.blocks import (
    distribution_free_loss,
    normal_loss,
    worst_deviation,
    worst_mean,
)
from rifle_cvx.formulations.margin.reference.statement import MarginReference, margin_reference
from rifle_cvx.formulations.moment.reference.statement import moment_dual, moment_primal
from rifle_cvx.formulations.ridge.reference.dual import RidgeDual, ridge_dual
from rifle_cvx.formulations.ridge.reference.primal import RidgePrimal, ridge_primal

__all__ = [
    "MarginReference",
    "RidgeDual",
    "RidgePrimal",
    "distribution_free_loss",
    "margin_reference",
    "moment_dual",
    "moment_primal",
    "normal_loss",
    "ridge_dual",
    "ridge_primal",
    "worst_deviation",
    "worst_mean",
]

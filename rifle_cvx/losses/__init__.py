"""Convex losses, each written once as a CVXPY expression.

The margin formulation uses a `Loss` of a margin or a residual (`loss`, `builtin`). Its normal expectation comes in
closed form (`expectation`, `piecewise`) or between bounds (`chords`). The scenario formulation uses a `ScoreLoss` of a
score and a target (`score`, `row_loss`), which `derivatives` differentiates.
"""

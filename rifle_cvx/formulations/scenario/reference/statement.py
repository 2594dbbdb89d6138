"""The largest mean loss over several tables."""

from dataclasses import dataclass
from typing import cast

import cvxpy as cp
import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx.formulations.scenario.problem import TablesProblem
from rifle_cvx.losses.score import ScoreLoss
from rifle_cvx.penalties.penalty import Penalty


@dataclass(frozen=True, eq=False)
class TablesReference:
    """A `cvxpy.Problem`, whose objective is in units of `size`, with θ and the constraints that give the proof."""

    problem: cp.Problem
    theta: cp.Expression
    size: float
    worst: cp.Constraint
    copy: cp.Constraint | None
    standard: list[cp.Variable]

    def answer(self) -> tuple[Array, Array, Array | None]:
        """θ, the weights on the tables, and a subgradient of the penalty."""
        slope = None if self.copy is None else self.size * self.copy.dual_value
        return self.theta.value, np.atleast_1d(self.worst.dual_value), slope


def tables_reference(problem: TablesProblem) -> TablesReference:
    """minimise    t + λ‖w‖² + penalty(w)
    subject to  mean_i loss(x_ki'w + w₀, y_i) ≤ t  for each table k,  and the constraints on w

    θ is stated in a basis of uncorrelated scores, and a row that several tables share is stated once.
    """
    baseline, (m, n, d) = problem.baseline, problem.design.shape
    phi, t, size = cp.Variable(problem.basis.shape[1]), cp.Variable(), baseline.usual_height
    theta = baseline.spread * problem.basis @ phi + baseline.score * np.eye(d)[-1]
    is_shared = (problem.design == problem.design[0]).all(axis=(0, 2))
    copies, rows = np.nonzero(~is_shared | (np.arange(m) == 0)[:, None])
    scores = baseline.spread * problem.design[copies, rows] @ problem.basis @ phi + baseline.score
    losses = cast(ScoreLoss, problem.loss).expression(scores, problem.y[rows]) / (n * size)
    if problem.row_weights is not None:
        losses = cp.multiply(problem.row_weights[rows], losses)
    own = cp.hstack([(~is_shared[rows] & (copies == k)) @ losses for k in range(m)])
    objective, worst, copy, limits = is_shared[rows] @ losses + t, own <= t, None, list[cp.Constraint]()
    if problem.ridge and d > 1:
        objective += cp.sum_squares(np.sqrt(problem.ridge / size) * theta[:-1])
    if problem.penalty is not None:
        w = baseline.spread * cp.Variable(d - 1)
        price, limits = cast(Penalty, problem.penalty).state(w)
        objective, copy = objective + price / size, theta[:-1] == w
        limits = [*limits, copy]
    return TablesReference(cp.Problem(cp.Minimize(objective), [worst, *limits]), theta, size, worst, copy, [phi, t])

"""The scenario problem in CVXPY, in its epigraph form.

::

    minimise    t + λ‖w‖² + penalty(w)
    subject to  mean_i loss(x_ki'w + w₀, y_i) ≤ t  for each scenario k,  and the constraints on w
"""

from dataclasses import dataclass
from typing import cast

import cvxpy as cp
import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx.formulations.scenario.problem import ScenarioProblem
from rifle_cvx.losses.score import ScoreLoss
from rifle_cvx.penalties.penalty import Penalty


@dataclass(frozen=True, eq=False)
class ScenarioStatement:
    """A `cvxpy.Problem` whose objective is in units of `loss_unit`, and the constraints whose multipliers are needed.

    `epigraph` bounds each scenario's loss on the rows that differ between scenarios. `consensus` ties w to the copy of
    it that the penalty sees. `standard_variables` are those of size about 1, as `ConicForm` takes them.
    """

    problem: cp.Problem
    theta: cp.Expression
    loss_unit: float
    epigraph: cp.Constraint
    consensus: cp.Constraint | None
    standard_variables: list[cp.Variable]

    def scenario_weights(self) -> Array:
        """Return the worst-case weights on the scenarios, after solving."""
        return np.atleast_1d(self.epigraph.dual_value)

    def penalty_slope(self) -> Array | None:
        """Return a subgradient of the penalty at the answer, after solving, or None if there is no penalty."""
        return None if self.consensus is None else self.loss_unit * self.consensus.dual_value


def scenario_statement(problem: ScenarioProblem) -> ScenarioStatement:
    """State the problem in whitened coordinates φ. A row that all the scenarios share is stated once."""
    baseline = problem.baseline
    loss_unit = baseline.median_excess
    m, n, dim = problem.design.shape
    phi = cp.Variable(problem.basis.shape[1])
    t = cp.Variable()
    theta = baseline.score_spread * problem.basis @ phi + baseline.score * np.eye(dim)[-1]

    is_shared = (problem.design == problem.design[0]).all(axis=(0, 2))
    # The pairs to state are every row of the first scenario, and the unshared rows of the others.
    is_first_scenario = np.arange(m) == 0
    scenarios, rows = np.nonzero(~is_shared | is_first_scenario[:, None])
    scores = baseline.score_spread * problem.design[scenarios, rows] @ problem.basis @ phi + baseline.score
    losses = cast(ScoreLoss, problem.loss).expression(scores, problem.y[rows]) / (n * loss_unit)
    if problem.row_weights is not None:
        losses = cp.multiply(problem.row_weights[rows], losses)
    unshared_losses = cp.hstack([(~is_shared[rows] & (scenarios == k)) @ losses for k in range(m)])

    objective = is_shared[rows] @ losses + t
    epigraph = unshared_losses <= t
    constraints = [epigraph]
    consensus = None
    if problem.ridge and dim > 1:
        objective += cp.sum_squares(np.sqrt(problem.ridge / loss_unit) * theta[:-1])
    if problem.penalty is not None:
        w = baseline.score_spread * cp.Variable(dim - 1)
        penalty_value, declared_constraints = cast(Penalty, problem.penalty).state(w)
        objective += penalty_value / loss_unit
        consensus = theta[:-1] == w
        constraints += [*declared_constraints, consensus]
    statement = cp.Problem(cp.Minimize(objective), constraints)
    return ScenarioStatement(statement, theta, loss_unit, epigraph, consensus, [phi, t])

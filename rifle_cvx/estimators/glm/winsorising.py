"""Winsorising wild targets, under a loss of the residual that is linear in its tails.

Beyond some threshold, Huber's loss and the quantile loss have a constant slope. Moving a target towards the fit then
lowers its loss by a constant, so long as its residual stays beyond the threshold, and the minimiser does not move.
Left where it is, a target such as 1e12 has a loss whose rounding error hides the losses of all the other rows.
"""

from collections.abc import Callable

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx.formulations.scenario.problem import ScenarioProblem, ScenarioSolution
from rifle_cvx.formulations.solve import solve_quietly
from rifle_cvx.losses.row_loss import median_of_positive

# A function from the targets to the problem that has them.
ProblemBuilder = Callable[[Array], ScenarioProblem]

# Where targets are first clipped, in median distances from the median. It is past any ordinary target, and costs the
# losses only three digits.
_WILD_DISTANCE = 1e3
# A moved target's residual must pass the loss's threshold by this share of the limit, which is clear of solver error.
_CLEARANCE_SHARE = 0.1


def winsorised(y: Array, median: float = 0.0, distance: float = _WILD_DISTANCE) -> Array:
    """Clip the targets that lie more than `distance` median distances from their `median`."""
    limit = distance * median_of_positive(np.abs(y - median))
    return y.clip(median - limit, median + limit)


def solve_winsorised(
    build_problem: ProblemBuilder, centred: Array, scale: float, threshold: float, tol: float
) -> tuple[ScenarioProblem, ScenarioSolution]:
    """Solve for the targets `centred` / `scale`, winsorised as far as leaves the minimiser where it is.

    The columns may explain a far target. So the limit is widened until every moved target keeps a residual well
    beyond the loss's `threshold`, in every imputed data set. `threshold` is in units of `scale`.
    """
    limit = _WILD_DISTANCE * median_of_positive(np.abs(centred))
    while True:
        problem = build_problem(centred.clip(-limit, limit) / scale)
        solution = solve_quietly(problem, "auto", tol=tol)
        is_moved = np.abs(centred) > limit
        residuals = problem.y[is_moved] - problem.design[:, is_moved] @ solution.theta
        outward_residuals = residuals * np.sign(centred[is_moved])
        if (outward_residuals > threshold + _CLEARANCE_SHARE * limit / scale).all():
            return problem, solution
        limit *= _WILD_DISTANCE

"""The primal and the dual of least squares under any set of moments.

Both are stated in standard units, in which M's diagonal is about 1 and a conic solver is accurate. There φ stands for
θ, and X for M. The optimal value, `theta`, `G` and `M` are converted back to the problem's own units.
"""

from dataclasses import dataclass
from typing import cast

import cvxpy as cp
import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx.formulations.margin.reference.blocks import covariance_factor
from rifle_cvx.formulations.moment.problem import MomentProblem
from rifle_cvx.penalties.penalty import Penalty
from rifle_cvx.sets.balls import Ball, NormBall
from rifle_cvx.sets.reference import SetStatement, standard_column_scales, state_set
from rifle_cvx.sets.support_function import support


@dataclass(frozen=True, eq=False)
class MomentDual:
    """The dual of a moment problem in CVXPY. Read the expressions by `.value` after solving.

    Attributes
    ----------
    problem : cvxpy.Problem
        Its value is the optimum.
    theta : cvxpy.Expression
        The coefficients.
    G : cvxpy.Expression
        The matrix G ⪰ vv' at which the set's support function is taken.
    """

    problem: cp.Problem
    theta: cp.Expression
    G: cp.Expression


@dataclass(frozen=True, eq=False)
class MomentPrimal:
    """The primal of a moment problem in CVXPY. Read `M` by `.value`, and θ by `answer()`, after solving.

    Attributes
    ----------
    problem : cvxpy.Problem
        Its value is the optimum.
    M : cvxpy.Expression
        The worst-case second moments.
    moments : SetStatement
        The set's variables and constraints, in standard units.
    psd : cvxpy.Constraint
        The semidefinite constraint, whose multiplier gives θ.
    """

    problem: cp.Problem
    M: cp.Expression
    moments: SetStatement
    psd: cp.Constraint

    def answer(self) -> Array:
        """Return θ after solving. The multiplier of the semidefinite constraint is vv', in standard units."""
        multiplier = self.psd.dual_value
        return -weight_units(self.moments.column_scales) * multiplier[:-1, -1] / multiplier[-1, -1]


def weight_units(columns: Array) -> Array:
    """Return the units with θ = units ∘ φ, from the factors that standardise the columns and the target."""
    return columns[:-1] / columns[-1]


def penalty_of(problem: MomentProblem) -> Penalty:
    """Return the problem's penalty and constraints, with the standard units of its weights."""
    units = weight_units(standard_column_scales(problem.moments))
    return Penalty(problem.dim, problem.penalty, problem.constraints, units)


def moment_dual(problem: MomentProblem) -> MomentDual:
    """State the dual of a moment problem, a semidefinite program in θ.

    ::

        minimise    σ(G) + λ‖θ‖² + penalty(θ)
        subject to  [[G, v], [v', 1]] ⪰ 0,  v = (θ, −1),  the constraints on θ

    σ is the set's support function, which conic duality derives from the set's constraints.

    Parameters
    ----------
    problem : MomentProblem
        The problem to state.

    Returns
    -------
    MomentDual
        Its `problem` is the unsolved `cvxpy.Problem`. Read `theta` and `G` by `.value` after solving.
    """
    moments = state_set(problem.moments)
    units = weight_units(moments.column_scales)
    loss_unit = moments.column_scales[-1] ** -2
    phi = cp.Variable(problem.dim, name="phi")
    G = cp.Variable(moments.X.shape, symmetric=True, name="G")
    theta = cp.multiply(units, phi)
    v = cp.hstack([phi, -np.ones(1)])

    worst_loss, dual_constraints = support(moments.x, moments.constraints, moments.duplication.T @ cp.vec(G, order="C"))
    penalty, constraints = penalty_of(problem).state(theta)
    psd = cp.bmat([[G, v[:, None]], [v[None, :], np.ones((1, 1))]]) >> 0
    objective = worst_loss + problem.ridge * units**2 / loss_unit @ cp.square(phi) + penalty / loss_unit
    statement = cp.Problem(cp.Minimize(loss_unit * objective), [psd, *constraints, *dual_constraints])
    v_units = np.append(units, 1.0)
    return MomentDual(statement, theta, cp.multiply(np.outer(v_units, v_units), G))


def moment_primal(problem: MomentProblem) -> MomentPrimal:
    """State the primal of a moment problem, a semidefinite program in the worst-case moments.

    ::

        maximise    t − penalty*(g)
        subject to  [[C + λI, b − g/2], [·, M_yy − t]] ⪰ 0,  M = [[C, b], [b', M_yy]] in the set

    By the Schur complement, the first constraint says that t ≤ M_yy − matrix_frac(b − g/2, C + λI). The conjugate of
    the penalty, with the constraints on θ, is the support function of its epigraph at (g, −1). Without either, g = 0.

    Parameters
    ----------
    problem : MomentProblem
        The problem to state.

    Returns
    -------
    MomentPrimal
        Its `problem` is the unsolved `cvxpy.Problem`. After solving, read `M` by `.value`, and θ by
        `answer()`.
    """
    moments = state_set(problem.moments)
    units = weight_units(moments.column_scales)
    loss_unit = moments.column_scales[-1] ** -2
    t = cp.Variable((1, 1), name="t")
    dual_constraints: list[cp.Constraint] = []
    if problem.is_plain:
        g = np.zeros(problem.dim)
        conjugate = 0.0
    else:
        g = cp.Variable(problem.dim, name="g")
        # A point of the penalty's epigraph: φ, and then the height.
        point = cp.Variable(problem.dim + 1)
        penalty, constraints = penalty_of(problem).state(cp.multiply(units, point[:-1]))
        epigraph = [penalty / loss_unit <= point[-1], *constraints]
        conjugate, dual_constraints = support(point, epigraph, cp.hstack([g, -np.ones(1)]))

    ridge = np.diag(problem.ridge * units**2 / loss_unit)
    psd = moments.X + cp.bmat([[ridge, -g[:, None] / 2], [-g[None, :] / 2, -t]]) >> 0
    M = cp.multiply(1 / np.outer(moments.column_scales, moments.column_scales), moments.X)
    objective = cp.Maximize(loss_unit * (t[0, 0] - conjugate))
    statement = cp.Problem(objective, [psd, *moments.constraints, *dual_constraints])
    return MomentPrimal(statement, M, moments, psd)


def ball_statement(problem: MomentProblem, declared: Penalty, stretch: float) -> tuple[cp.Problem, cp.Expression]:
    """Return the problem over a ball as a second-order cone program, and its θ.

    With M₀ = LL', the worst case is ‖L'v‖² + r‖v‖² for a Frobenius ball, and (‖L'v‖ + r‖v‖)² for a Wasserstein one.
    `declared` is the problem's penalty. `stretch` is its `weight_scale`: the variable is θ in units of `stretch` times
    the standard ones, and the objective is divided by `stretch`², so that both stay of moderate size.
    """
    ball = cast(NormBall, problem.moments)
    columns = standard_column_scales(ball)
    units = weight_units(columns)
    phi = cp.Variable(problem.dim, name="phi")
    theta = cp.multiply(stretch * units, phi)
    v = cp.hstack([phi, -np.ones(1) / stretch])

    deviation = cp.norm(covariance_factor(ball.center * np.outer(columns, columns)).T @ v)
    if isinstance(ball, Ball):
        worst_loss = cp.square(deviation) + cp.square(cp.norm(cp.multiply(ball.radius**0.5 * columns, v)))
    else:
        worst_loss = cp.square(deviation + cp.norm(cp.multiply(ball.radius * columns, v)))
    penalty, constraints = declared.state(theta)
    objective = worst_loss / columns[-1] ** 2 + problem.ridge * units**2 @ cp.square(phi) + penalty / stretch**2
    return cp.Problem(cp.Minimize(objective), constraints), theta

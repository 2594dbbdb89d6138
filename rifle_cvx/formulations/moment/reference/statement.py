"""The primal and the dual of least squares under any set of moments.

Both are stated in standard units, in which a conic solver is accurate. `value` and `theta` are the problem's own.
"""

from dataclasses import dataclass
from typing import cast

import cvxpy as cp
import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx.formulations.margin.reference.blocks import root_of
from rifle_cvx.formulations.moment.problem import MomentProblem
from rifle_cvx.penalties.penalty import Penalty
from rifle_cvx.sets.balls import Ball, RoundSet
from rifle_cvx.sets.reference import StatedSet, standard_columns, stated
from rifle_cvx.sets.support_function import support


@dataclass(frozen=True, eq=False)
class MomentDual:
    """A `cvxpy.Problem` whose value is the optimum. Read `theta` and `G` by `.value` after solving."""

    problem: cp.Problem
    theta: cp.Expression
    G: cp.Expression


@dataclass(frozen=True, eq=False)
class MomentPrimal:
    """A `cvxpy.Problem` whose value is the optimum. Read `M` by `.value`, and `answer()`, after solving."""

    problem: cp.Problem
    M: cp.Expression
    moments: StatedSet
    psd: cp.Constraint

    def answer(self) -> Array:
        """The multiplier of the bordered matrix is vv'."""
        return -weight_units(self.moments.columns) * self.psd.dual_value[:-1, -1] / self.psd.dual_value[-1, -1]


def weight_units(columns: Array) -> Array:
    """θ = units ∘ φ."""
    return columns[:-1] / columns[-1]


def penalty_of(problem: MomentProblem) -> Penalty:
    units = weight_units(standard_columns(problem.moments))
    return Penalty(problem.dim, problem.penalty, problem.constraints, units)


def moment_dual(problem: MomentProblem) -> MomentDual:
    """minimise    σ(G) + λ‖θ‖² + penalty(θ)
    subject to  [[G, v], [v', 1]] ⪰ 0,  v = (θ, −1),  the constraints on θ

    σ is the set's support function, which is derived from its constraints.
    """
    moments = stated(problem.moments)
    units, size = weight_units(moments.columns), moments.columns[-1] ** -2
    phi, G = cp.Variable(problem.dim, name="phi"), cp.Variable(moments.X.shape, symmetric=True, name="G")
    theta, v = cp.multiply(units, phi), cp.hstack([phi, -np.ones(1)])
    worst, duality = support(moments.x, moments.constraints, moments.spread.T @ cp.vec(G, order="C"))
    penalty, constraints = penalty_of(problem).state(theta)
    psd = cp.bmat([[G, v[:, None]], [v[None, :], np.ones((1, 1))]]) >> 0
    standard = worst + problem.ridge * units**2 / size @ cp.square(phi) + penalty / size
    whole = np.append(units, 1.0)
    statement = cp.Problem(cp.Minimize(size * standard), [psd, *constraints, *duality])
    return MomentDual(statement, theta, cp.multiply(np.outer(whole, whole), G))


def moment_primal(problem: MomentProblem) -> MomentPrimal:
    """maximise    t − penalty*(g)
    subject to  [[C + λI, b − g/2], [·, M_yy − t]] ⪰ 0,  M = [[C, b], [b', M_yy]] in the set

    The first constraint says that t ≤ M_yy − matrix_frac(b − g/2, C + λI). The conjugate of the penalty, with the
    constraints on θ, is the support function of its epigraph at (g, −1). Without either, g = 0.
    """
    moments = stated(problem.moments)
    units, size = weight_units(moments.columns), moments.columns[-1] ** -2
    t, g, conjugate = cp.Variable((1, 1), name="t"), np.zeros(problem.dim), 0.0
    duality: list[cp.Constraint] = []
    if not problem.is_plain:
        g, point = cp.Variable(problem.dim, name="g"), cp.Variable(problem.dim + 1)
        penalty, constraints = penalty_of(problem).state(cp.multiply(units, point[:-1]))
        conjugate, duality = support(point, [penalty / size <= point[-1], *constraints], cp.hstack([g, -np.ones(1)]))
    ridge = np.diag(problem.ridge * units**2 / size)
    psd = moments.X + cp.bmat([[ridge, -g[:, None] / 2], [-g[None, :] / 2, -t]]) >> 0
    M = cp.multiply(1 / np.outer(moments.columns, moments.columns), moments.X)
    return MomentPrimal(
        cp.Problem(cp.Maximize(size * (t[0, 0] - conjugate)), [psd, *moments.constraints, *duality]), M, moments, psd
    )


def ball_statement(problem: MomentProblem, declared: Penalty, stretch: float) -> tuple[cp.Problem, cp.Expression]:
    """The problem and its θ, with the worst case in closed form: ‖L'v‖² + r‖v‖², or (‖L'v‖ + r‖v‖)² for Wasserstein.

    The weights are stated in `stretch` times their standard units, and the objective is over `stretch` squared.
    """
    ball, columns = cast(RoundSet, problem.moments), standard_columns(problem.moments)
    units, phi = weight_units(columns), cp.Variable(problem.dim, name="phi")
    theta = cp.multiply(stretch * units, phi)
    v = cp.hstack([phi, -np.ones(1) / stretch])
    deviation, length = (
        cp.norm(root_of(ball.center * np.outer(columns, columns)).T @ v),
        cp.norm(cp.multiply(ball.radius ** (0.5 if isinstance(ball, Ball) else 1) * columns, v)),
    )
    worst = cp.square(deviation) + cp.square(length) if isinstance(ball, Ball) else cp.square(deviation + length)
    penalty, constraints = declared.state(theta)
    total = worst / columns[-1] ** 2 + problem.ridge * units**2 @ cp.square(phi) + penalty / stretch**2
    return cp.Problem(cp.Minimize(total), constraints), theta

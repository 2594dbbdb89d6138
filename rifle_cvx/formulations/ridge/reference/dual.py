"""The dual of robust ridge regression: Theorem 5 of the paper, made convex."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.psd import positive_factor
from rifle_cvx.formulations.ridge.problem import RidgeProblem
from rifle_cvx.formulations.ridge.reference.answer import RidgeReferenceAnswer


@dataclass(frozen=True, eq=False)
class RidgeDual:
    """The dual of a robust ridge problem in CVXPY. Read its variables by `.value` after solving.

    Attributes
    ----------
    problem : cvxpy.Problem
        The semidefinite programme.
    theta : cvxpy.Variable
        The coefficients.
    A, B : cvxpy.Variable
        The multipliers of C's lower and upper limits.
    d, e : cvxpy.Variable
        The multipliers of b's lower and upper limits.
    psd : cvxpy.Constraint
        The constraint B − A ⪰ θθ', as a Schur complement.
    balance : cvxpy.Constraint
        The constraint 2θ − d + e = 0.
    """

    problem: cp.Problem
    theta: cp.Variable
    A: cp.Variable
    B: cp.Variable
    d: cp.Variable
    e: cp.Variable
    psd: cp.Constraint
    balance: cp.Constraint

    @property
    def H(self) -> Array | None:
        """The multiplier of C ⪰ 0, which is B − A − θθ'. None until the problem is solved."""
        if self.theta.value is None:
            return None
        return self.B.value - self.A.value - np.outer(self.theta.value, self.theta.value)

    def answer(self) -> RidgeReferenceAnswer:
        """Return the solved point. The worst-case moments are the multipliers of the two constraints.

        Returns
        -------
        RidgeReferenceAnswer
            The coefficients `theta`, a `factor` of the multiplier of C ⪰ 0, and the worst-case moments `C` and `b`.
        """
        H = self.H
        assert H is not None
        C = self.psd.dual_value[:-1, :-1]
        return RidgeReferenceAnswer(self.theta.value, positive_factor(H), C, -self.balance.dual_value)


def ridge_dual(problem: RidgeProblem) -> RidgeDual:
    """State the dual of a robust ridge problem in CVXPY.

    Parameters
    ----------
    problem : RidgeProblem
        The problem.

    Returns
    -------
    RidgeDual
        The unsolved `cvxpy.Problem`, with its variables.

    Notes
    -----
    This is Theorem 5 of the paper (Baharlouei et al., TMLR 2023)::

        minimise    −⟨b_min, d⟩ + ⟨b_max, e⟩ − ⟨C_min, A⟩ + ⟨C_max, B⟩ + λ‖θ‖²
        subject to  [[B − A, θ], [θ', 1]] ⪰ 0,  2θ − d + e = 0,  A, B, d, e ≥ 0

    The theorem's B − A = θθ' + H with H ⪰ 0 is not convex as printed; the Schur complement above is.

    Examples
    --------
    >>> import rifle_cvx as rc
    >>> problem = rc.RidgeProblem(rc.Box([[1.0]], 0.5), rc.Box([1.0], 0.2), ridge=0.5)
    >>> statement = rc.reference.ridge_dual(problem)
    >>> print(round(statement.problem.solve(solver="CLARABEL"), 4))
    -0.32
    """
    n = problem.dim
    theta = cp.Variable(n, name="theta")
    d = cp.Variable(n, name="d")
    e = cp.Variable(n, name="e")
    A = cp.Variable((n, n), symmetric=True, name="A")
    B = cp.Variable((n, n), symmetric=True, name="B")
    psd = cp.bmat([[B - A, theta[:, None]], [theta[None, :], np.ones((1, 1))]]) >> 0
    balance = 2 * theta - d + e == 0
    objective = cp.Minimize(
        problem.b.upper @ e
        - problem.b.lower @ d
        + cp.sum(cp.multiply(problem.C.upper, B) - cp.multiply(problem.C.lower, A))
        + problem.ridge_weights @ cp.square(theta)
    )
    constraints = [psd, balance, A >= 0, B >= 0, d >= 0, e >= 0]
    return RidgeDual(cp.Problem(objective, constraints), theta, A, B, d, e, psd, balance)

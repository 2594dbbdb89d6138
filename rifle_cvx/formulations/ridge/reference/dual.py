"""The dual of robust ridge regression: Theorem 5 of the paper, made convex."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.psd import positive_factor
from rifle_cvx.formulations.ridge.problem import RidgeProblem
from rifle_cvx.formulations.ridge.reference.answer import ReferenceAnswer


@dataclass(frozen=True, eq=False)
class RidgeDual:
    """A `cvxpy.Problem` with the theorem's variables. Read them by `.value` after solving."""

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

    def answer(self) -> ReferenceAnswer:
        """The solved point. The worst-case moments are the multipliers of the two constraints."""
        H = self.H
        assert H is not None
        C = self.psd.dual_value[:-1, :-1]
        return ReferenceAnswer(self.theta.value, positive_factor(H), C, -self.balance.dual_value)


def ridge_dual(problem: RidgeProblem) -> RidgeDual:
    """minimise    −⟨b_min, d⟩ + ⟨b_max, e⟩ − ⟨C_min, A⟩ + ⟨C_max, B⟩ + λ‖θ‖²
    subject to  [[B − A, θ], [θ', 1]] ⪰ 0,  2θ − d + e = 0,  A, B, d, e ≥ 0

    The theorem's B − A = θθ' + H with H ⪰ 0 is not convex as printed; the Schur complement above is.
    """
    n = problem.dim
    theta, d, e = (cp.Variable(n, name=name) for name in ("theta", "d", "e"))
    A, B = (cp.Variable((n, n), symmetric=True, name=name) for name in "AB")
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

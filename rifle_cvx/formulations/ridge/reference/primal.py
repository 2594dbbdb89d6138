"""The primal of robust ridge regression."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from rifle_cvx._utils.psd import positive_factor
from rifle_cvx.formulations.ridge.problem import RidgeProblem
from rifle_cvx.formulations.ridge.reference.answer import RidgeReferenceAnswer


@dataclass(frozen=True, eq=False)
class RidgePrimal:
    """The primal of a robust ridge problem in CVXPY. Read its variables by `.value` after solving.

    Attributes
    ----------
    problem : cvxpy.Problem
        The semidefinite programme.
    C, b : cvxpy.Variable
        The worst-case moments.
    psd : cvxpy.Constraint
        The constraint C ⪰ 0.
    b_limits : tuple of cvxpy.Constraint
        The lower and the upper limits on b.
    """

    problem: cp.Problem
    C: cp.Variable
    b: cp.Variable
    psd: cp.Constraint
    b_limits: tuple[cp.Constraint, cp.Constraint]

    def answer(self) -> RidgeReferenceAnswer:
        """Return the solved point. The multipliers d and e of b's limits give θ = (d − e)/2.

        Returns
        -------
        RidgeReferenceAnswer
            The coefficients `theta`, a `factor` of the multiplier of C ⪰ 0, and the worst-case moments `C` and `b`.
        """
        d, e = (limit.dual_value for limit in self.b_limits)
        return RidgeReferenceAnswer((d - e) / 2, positive_factor(self.psd.dual_value), self.C.value, self.b.value)


def ridge_primal(problem: RidgeProblem) -> RidgePrimal:
    """State the primal of a robust ridge problem in CVXPY.

    Parameters
    ----------
    problem : RidgeProblem
        The problem.

    Returns
    -------
    RidgePrimal
        The unsolved `cvxpy.Problem`, with its variables.

    Notes
    -----
    Minimising over θ first leaves a concave problem in the moments::

        maximise    −b'(C + λI)⁻¹b
        subject to  C_min ≤ C ≤ C_max,  b_min ≤ b ≤ b_max,  C ⪰ 0

    Examples
    --------
    >>> import rifle_cvx as rc
    >>> problem = rc.RidgeProblem(rc.Box([[1.0]], 0.5), rc.Box([1.0], 0.2), ridge=0.5)
    >>> statement = rc.reference.ridge_primal(problem)
    >>> print(round(statement.problem.solve(solver="CLARABEL"), 4))
    -0.32
    """
    C = cp.Variable((problem.dim, problem.dim), symmetric=True, name="C")
    b = cp.Variable(problem.dim, name="b")
    psd = C >> 0
    b_limits = (b >= problem.b.lower, b <= problem.b.upper)
    objective = cp.Maximize(-cp.matrix_frac(b, C + np.diag(problem.ridge_weights)))
    constraints = [C >= problem.C.lower, C <= problem.C.upper, *b_limits, psd]
    return RidgePrimal(cp.Problem(objective, constraints), C, b, psd, b_limits)

"""The primal of robust ridge regression."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from rifle_cvx._utils.psd import positive_factor
from rifle_cvx.formulations.ridge.problem import RidgeProblem
from rifle_cvx.formulations.ridge.reference.answer import ReferenceAnswer


@dataclass(frozen=True, eq=False)
class RidgePrimal:
    """A `cvxpy.Problem` with its variables and its PSD constraint."""

    problem: cp.Problem
    C: cp.Variable
    b: cp.Variable
    psd: cp.Constraint
    b_limits: tuple[cp.Constraint, cp.Constraint]

    def answer(self) -> ReferenceAnswer:
        """The solved point. The multipliers d and e of b's limits give θ = (d − e)/2."""
        d, e = (limit.dual_value for limit in self.b_limits)
        return ReferenceAnswer((d - e) / 2, positive_factor(self.psd.dual_value), self.C.value, self.b.value)


def ridge_primal(problem: RidgeProblem) -> RidgePrimal:
    """maximise    −b'(C + λI)⁻¹b
    subject to  C_min ≤ C ≤ C_max,  b_min ≤ b ≤ b_max,  C ⪰ 0
    """
    C = cp.Variable((problem.dim, problem.dim), symmetric=True, name="C")
    b = cp.Variable(problem.dim, name="b")
    psd = C >> 0
    b_limits = (b >= problem.b.lower, b <= problem.b.upper)
    objective = cp.Maximize(-cp.matrix_frac(b, C + np.diag(problem.ridge_weights)))
    constraints = [C >= problem.C.lower, C <= problem.C.upper, *b_limits, psd]
    return RidgePrimal(cp.Problem(objective, constraints), C, b, psd, b_limits)

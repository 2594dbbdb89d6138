"""`verify`: how far somebody's answer is from optimal, judged without trusting their solver."""

import math
from dataclasses import dataclass, field

from numpy.typing import ArrayLike

from rifle_cvx._utils.checks import check_number
from rifle_cvx.core.problem import Problem
from rifle_cvx.core.solution import Solution
from rifle_cvx.formulations.answers import read_theta, score_answer
from rifle_cvx.formulations.selection import check_problem, check_solver_name, references_for
from rifle_cvx.formulations.solve import solve_quietly

# Beyond this the CVXPY reference takes minutes, and the certificate of "auto" is just as binding.
REFERENCE_UP_TO = 100


@dataclass(frozen=True, kw_only=True)
class Verification:
    """The answer's worst-case loss exceeds the optimum by at most `suboptimality`, and by at least
    `least_suboptimality`. It is `ok` when the former is within `allowed`.
    """

    value: float
    suboptimality: float
    least_suboptimality: float
    allowed: float
    reference: Solution = field(repr=False)

    @property
    def ok(self) -> bool:
        return self.suboptimality <= self.allowed < math.inf

    @property
    def verdict(self) -> str:
        """ "optimal", "suboptimal", "infeasible" if it breaks the problem's bounds, or "undecided"."""
        if math.isinf(self.least_suboptimality):
            return "infeasible"
        if self.ok:
            return "optimal"
        return "suboptimal" if self.least_suboptimality > self.allowed else "undecided"

    def __str__(self) -> str:
        return "\n".join(
            [
                f"{'OK' if self.ok else 'FAILED'}: the answer is {self.verdict}",
                f"  its worst-case loss  {self.value:.10g}",
                f"  the optimum          {self.reference.lower:.10g}"
                f"  ({self.reference.solver}, gap {self.reference.gap:.1e})",
                f"  suboptimality        {self.suboptimality:.3g}  (allowed {self.allowed:.3g})",
            ]
        )

    __repr__ = __str__


def verify(
    problem: Problem, theta: ArrayLike | Solution, *, tol: float = 1e-6, reference: str | None = None
) -> Verification:
    """Compare the worst-case loss of `theta`, coefficients or a `Solution`, with the optimum.

    Parameters
    ----------
    tol : the suboptimality allowed, relative to the optimum's size. An answer that breaks a constraint by less than
        this, in standard units and in its loss, is moved onto it, and the report is of the moved answer. A limit other
        than 0 must also hold to the square root of this, as a share of its own size.
    reference : the solver that finds the optimum. None is a CVXPY reference up to 100 columns, and "auto" beyond,
        or where the reference leaves a gap.
    """
    check_problem(problem)
    check_number("tol", tol, positive=True)
    answer = read_theta(problem, theta)
    name = reference or (references_for(problem)[0] if problem.dim <= REFERENCE_UP_TO else "auto")
    check_solver_name(name, type(problem), "reference")
    optimum = solve_quietly(problem, name, tol=tol / 20)
    if reference is None and name != "auto" and optimum.status != "optimal":
        optimum = min(optimum, solve_quietly(problem, "auto", tol=tol / 20), key=lambda each: each.gap)
    lower, upper, _ = score_answer(problem, answer, optimum, tol).loss
    return Verification(
        value=upper,
        # Without constraints, bounds cross only by rounding in a singular matrix, and the overlap measures that error.
        suboptimality=abs(upper - optimum.lower),
        least_suboptimality=max(lower - optimum.upper, 0.0),
        allowed=tol * problem.scale(optimum.lower, optimum.upper),
        reference=optimum,
    )

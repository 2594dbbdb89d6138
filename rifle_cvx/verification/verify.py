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
MAX_REFERENCE_DIM = 100
# The optimum is found this many times more closely than the tolerance, so that its error rarely decides a verdict.
_ACCURACY_MARGIN = 20


@dataclass(frozen=True, kw_only=True)
class Verification:
    """The result of `verify`: proved bounds on how far an answer is from optimal.

    Attributes
    ----------
    value : float
        An upper bound on the answer's worst-case loss.
    suboptimality : float
        That loss exceeds the optimum by at most this.
    least_suboptimality : float
        That loss exceeds the optimum by at least this.
    allowed : float
        The suboptimality that the tolerance allows.
    reference : Solution
        The optimum that the answer was compared with.
    """

    value: float
    suboptimality: float
    least_suboptimality: float
    allowed: float
    reference: Solution = field(repr=False)

    @property
    def ok(self) -> bool:
        """Whether the answer is proved to be within the tolerance of the optimum."""
        return self.suboptimality <= self.allowed < math.inf

    @property
    def verdict(self) -> str:
        """One of "optimal", "suboptimal", "infeasible", or "undecided" if the bounds are too far apart to tell."""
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
    problem : RidgeProblem, MarginProblem, MomentProblem or ScenarioProblem
        The problem.
    theta : array_like or Solution
        The answer to judge.
    tol : float, default 1e-6
        The suboptimality allowed, relative to the optimum's size. A slightly infeasible answer is moved onto the
        constraints and judged there, if no coefficient moves by more than `tol` in standard units and the loss rises
        by no more than is allowed. A constraint with a constant term must also hold to the square root of `tol`,
        relative to the size of its own terms.
    reference : str, optional
        The solver that finds the optimum. The default is a CVXPY reference up to 100 columns, and "auto" beyond, or
        where the reference leaves a duality gap.

    Returns
    -------
    Verification
        The `verdict`, whether the answer is `ok`, and bounds on its suboptimality.

    Examples
    --------
    >>> import rifle_cvx as rc
    >>> problem = rc.RidgeProblem(rc.Box([[1.0]], 0.5), rc.Box([1.0], 0.2), ridge=0.5)
    >>> rc.verify(problem, [0.4]).verdict
    'optimal'
    >>> result = rc.verify(problem, [0.5])
    >>> print(result.verdict, round(result.suboptimality, 4))
    suboptimal 0.02
    """
    check_problem(problem)
    check_number("tol", tol, positive=True)
    answer = read_theta(problem, theta)
    optimum = _find_optimum(problem, reference, tol / _ACCURACY_MARGIN)
    loss = score_answer(problem, answer, optimum, tol).loss
    return Verification(
        value=loss.upper,
        # Under constraints, `score_answer` has already made a loss below the lower bound infinite.
        # Without constraints, bounds cross only by rounding in a singular matrix, and the overlap measures that error.
        suboptimality=abs(loss.upper - optimum.lower),
        least_suboptimality=max(loss.lower - optimum.upper, 0.0),
        allowed=tol * problem.scale(optimum.lower, optimum.upper),
        reference=optimum,
    )


def _find_optimum(problem: Problem, reference: str | None, tol: float) -> Solution:
    """Solve by the named solver, or else by the default reference, with "auto" as a fallback."""
    name = reference
    if not name:
        name = references_for(problem)[0] if problem.dim <= MAX_REFERENCE_DIM else "auto"
    check_solver_name(name, type(problem), "reference")
    optimum = solve_quietly(problem, name, tol=tol)
    if reference is None and name != "auto" and optimum.status != "optimal":
        fallback = solve_quietly(problem, "auto", tol=tol)
        if fallback.gap < optimum.gap:
            return fallback
    return optimum

"""What the classifier and the regressor share when they solve a `MarginProblem`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from rifle_cvx._utils.checks import Array, name_list
from rifle_cvx.core.problem import Problem, SolutionT_co
from rifle_cvx.estimators.uncertainty import LEAST_RIDGE
from rifle_cvx.formulations.margin.problem import MarginProblem
from rifle_cvx.formulations.selection import formulation_of
from rifle_cvx.formulations.solve import UserSolver, solve
from rifle_cvx.io.model_files.saved_code import SavedFunction
from rifle_cvx.losses.expectation import ConvexLoss, Logistic
from rifle_cvx.preprocessing.bounds import Limits, limits_by_name
from rifle_cvx.preprocessing.encoding import Encoding

if TYPE_CHECKING:
    from cvxpy import Expression

LossLike: TypeAlias = "str | ConvexLoss | Callable[[Expression], Expression]"


def as_loss(loss: LossLike, *, of_margin: bool) -> ConvexLoss:
    if isinstance(loss, SavedFunction):
        loss()
    if of_margin and (isinstance(loss, Logistic) or (isinstance(loss, str) and loss == "logistic")):
        return Logistic()  # The default needs no CVXPY, which is slow to load.
    from rifle_cvx.losses import builtin
    from rifle_cvx.losses.loss import BuiltinLoss, Loss

    if callable(loss) and not isinstance(loss, Loss):
        loss = Loss(getattr(loss, "__name__", "custom").strip("<>"), loss)
    found = loss if isinstance(loss, Loss) else Loss.named(loss)
    fitting, other = (builtin.OF_MARGIN, "a regressor") if of_margin else (builtin.OF_RESIDUAL, "a classifier")
    if isinstance(found, BuiltinLoss) and found.name.partition(":")[0] not in (*fitting, "squared"):
        raise ValueError(f"the loss {found.name!r} is for {other}; choose among {name_list(list(fitting))}")
    left, middle, right = found(np.array([-50.0, 0.0, 50.0]))
    if left <= middle or (not of_margin and right <= middle):
        needed = "as the margin goes negative" if of_margin else "on both sides of a zero residual"
        raise ValueError(f"the loss {found.name!r} must rise {needed}, or it rewards wrong answers")
    return found


def usable_ridge(ridge: float, notes: list[str]) -> float:
    if ridge < LEAST_RIDGE:
        notes.append(f"The ridge was raised to {LEAST_RIDGE:g}: the certificate needs one, and it keeps θ finite.")
    return max(ridge, LEAST_RIDGE)


def standard_bounds(bounds: Limits | None, encoding: Encoding, unit: float = 1.0) -> dict[str, Array]:
    """`lower` and `upper` for the active standardised terms, from bounds on `coef_`."""
    if bounds is None:
        return {}
    if encoding.factors is not None:
        raise ValueError("bounds on the coefficients need degree=1")
    terms = encoding.terms
    limits = limits_by_name(bounds, terms, "term")
    idle = ~encoding.active & ((limits[0] > 0) | (limits[1] < 0))
    if idle.any():
        raise ValueError(f"term {terms[np.argmax(idle)]!r} never varies, so its bounds must allow a coefficient of 0")
    lower, upper = limits[:, encoding.active] * encoding.units.scale[encoding.active] / unit
    return {"lower": lower, "upper": upper}


def solve_noting(
    problem: Problem[SolutionT_co], notes: list[str], solver: str | UserSolver, tol: float, max_iter: int | None
) -> SolutionT_co:
    """Solve, and note if a `MarginProblem` took the reference."""
    solution = solve(problem, solver, tol=tol, max_iter=max_iter)
    if solution.upper == np.inf and not formulation_of(problem).is_feasible(problem, solution.theta):
        raise ValueError(f"the solver {solution.solver!r} gave no coefficients that meet the bounds and constraints")
    if isinstance(problem, MarginProblem) and solution.solver == "auto" and solution.route != "newton":
        reference = solution.route.removeprefix("newton, then ")
        cause = "No hand-written solver covers" if reference == solution.route else "Newton's method left a gap in"
        note = f"{cause} this model, so it was handed to {reference}."
        notes += [note] * (note not in notes)
    return solution

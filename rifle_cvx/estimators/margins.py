"""What the classifier and the regressor share when they solve a `MarginProblem`: its loss, bounds and ridge."""

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from rifle_cvx._utils.checks import Array, name_list
from rifle_cvx.core.problem import Problem, SolutionT_co
from rifle_cvx.estimators.uncertainty import MIN_RIDGE
from rifle_cvx.formulations.margin.problem import MarginProblem
from rifle_cvx.formulations.selection import formulation_of
from rifle_cvx.formulations.solve import UserSolver, solve
from rifle_cvx.io.model_files.saved_code import SavedFunction
from rifle_cvx.losses.expectation import ConvexLoss, Logistic
from rifle_cvx.preprocessing.bounds import BoundsLike, read_bounds
from rifle_cvx.preprocessing.encoding import Encoding

if TYPE_CHECKING:
    from cvxpy import Expression

LossLike: TypeAlias = "str | ConvexLoss | Callable[[Expression], Expression]"

# A loss is probed this many standard deviations from 0, which is beyond any sensible flat region.
_FAR_ARGUMENT = 50.0


def as_loss(loss: LossLike, *, of_margin: bool) -> ConvexLoss:
    """Turn an estimator's `loss=` into a checked loss: of a classifier's margin, or else of a regressor's residual."""
    if isinstance(loss, SavedFunction):
        loss()  # A model file holds only the function's name, so this raises.
    is_logistic = isinstance(loss, Logistic) or (isinstance(loss, str) and loss == "logistic")
    if of_margin and is_logistic:
        return Logistic()  # The default needs no CVXPY, which is slow to load.
    from rifle_cvx.losses import builtin
    from rifle_cvx.losses.loss import BuiltinLoss, Loss

    if callable(loss) and not isinstance(loss, Loss):
        loss = Loss(getattr(loss, "__name__", "custom").strip("<>"), loss)
    resolved = loss if isinstance(loss, Loss) else Loss.named(loss)

    suitable_names = builtin.MARGIN_LOSSES if of_margin else builtin.RESIDUAL_LOSSES
    family_name = resolved.name.partition(":")[0]
    if isinstance(resolved, BuiltinLoss) and family_name not in (*suitable_names, "squared"):
        other_task = "a regressor" if of_margin else "a classifier"
        choices = name_list(list(suitable_names))
        raise ValueError(f"the loss {resolved.name!r} is for {other_task}; choose among {choices}")

    far_left, at_zero, far_right = resolved(np.array([-_FAR_ARGUMENT, 0.0, _FAR_ARGUMENT]))
    if far_left <= at_zero or (not of_margin and far_right <= at_zero):
        where = "as the margin goes negative" if of_margin else "on both sides of a zero residual"
        raise ValueError(f"the loss {resolved.name!r} must rise {where}, or it rewards wrong answers")
    return resolved


def usable_ridge(ridge: float, notes: list[str]) -> float:
    """Return the ridge, raised with a note if it is below the least that a `MarginProblem` needs."""
    if ridge < MIN_RIDGE:
        notes.append(f"The ridge was raised to {MIN_RIDGE:g}: the certificate needs one, and it keeps θ finite.")
    return max(ridge, MIN_RIDGE)


def standardised_bounds(bounds: BoundsLike | None, encoding: Encoding, unit: float = 1.0) -> dict[str, Array]:
    """Restate bounds on `coef_` as the arguments `lower` and `upper` on the active terms' standardised slopes.

    `unit` is the target's standard deviation. The result is empty if there are no bounds.
    """
    if bounds is None:
        return {}
    if encoding.product_pairs is not None:
        raise ValueError("bounds on the coefficients need degree=1")
    active = encoding.active
    lower, upper = read_bounds(bounds, encoding.terms, "term")
    is_unattainable = ~active & ((lower > 0) | (upper < 0))
    if is_unattainable.any():
        term = encoding.terms[np.argmax(is_unattainable)]
        raise ValueError(f"term {term!r} never varies, so its bounds must allow a coefficient of 0")
    term_scales = encoding.scaler.scale[active]
    return {"lower": lower[active] * term_scales / unit, "upper": upper[active] * term_scales / unit}


def solve_with_notes(
    problem: Problem[SolutionT_co], notes: list[str], solver: str | UserSolver, tol: float, max_iter: int | None
) -> SolutionT_co:
    """Solve an estimator's problem, and add a note if a `MarginProblem` fell back on the CVXPY reference."""
    solution = solve(problem, solver, tol=tol, max_iter=max_iter)
    if solution.upper == np.inf and not formulation_of(problem).is_feasible(problem, solution.theta):
        raise ValueError(f"the solver {solution.solver!r} gave no coefficients that meet the bounds and constraints")
    if isinstance(problem, MarginProblem) and solution.solver == "auto" and solution.route != "newton":
        note = _fallback_note(solution.route)
        if note not in notes:
            notes.append(note)
    return solution


def _fallback_note(route: str) -> str:
    """Say why the reference was used, which the solution's route shows."""
    reference = route.removeprefix("newton, then ")
    if reference == route:
        return f"No hand-written solver covers this model, so it was handed to {reference}."
    return f"Newton's method left a duality gap in this model, so it was handed to {reference}."

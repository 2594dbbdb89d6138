"""What the classifier and the regressor share when they solve a `MarginProblem`."""

from collections.abc import Callable, Hashable, Mapping
from typing import TYPE_CHECKING, TypeAlias, cast

import numpy as np

from rifle_cvx.columns.encoding import Encoding
from rifle_cvx.models.base import Limits
from rifle_cvx.models.saved_code import SavedFunction
from rifle_cvx.models.uncertainty import LEAST_RIDGE
from rifle_cvx.problems.expectation import ConvexLoss, Logistic
from rifle_cvx.problems.margin import MarginProblem
from rifle_cvx.problems.solution import Found, Solvable
from rifle_cvx.solving.choice import Problem
from rifle_cvx.solving.feasibility import is_feasible
from rifle_cvx.solving.solve import UserSolver, solve
from rifle_cvx.support.checks import Array, name_list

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


def limits_by_name(bounds: Limits, names: list[str], noun: str, default: Array | None = None) -> Array:
    """Rows of lower and upper limits, from one (low, high) or a mapping of them by name or position.

    None is no limit. A side of one pair may list a value for each name.
    """
    limits = np.tile([[-np.inf], [np.inf]], len(names)) if default is None else default.copy()
    places: dict[Hashable, int] = {key: j for j, name in reversed(list(enumerate(names))) for key in (name, j)}
    for key, pair in bounds.items() if isinstance(bounds, Mapping) else [(..., bounds)]:
        place = slice(None) if key is ... else places.get(str(key), places.get(key))
        if place is None:
            raise ValueError(f"bounds names {key!r}, which is no {noun}; they are {name_list(names)}")
        try:
            low, high = pair
            limits[0, place], limits[1, place] = np.array(low, dtype=float), np.array(high, dtype=float)
        except (TypeError, ValueError):
            raise ValueError(f"bounds must be (low, high), or map {noun}s to such pairs; got {pair!r}") from None
    limits = np.where(np.isnan(limits), [[-np.inf], [np.inf]], limits)
    if (limits[0] > limits[1]).any():
        raise ValueError(f"the lower bound of {noun} {names[np.argmax(limits[0] > limits[1])]!r} is above its upper")
    return limits


def solve_noting(
    problem: Solvable[Found], notes: list[str], solver: str | UserSolver, tol: float, max_iter: int | None
) -> Found:
    """Solve, and note if a `MarginProblem` took the reference."""
    solution = solve(problem, solver, tol=tol, max_iter=max_iter)
    if solution.upper == np.inf and not is_feasible(cast(Problem, problem), solution.theta):
        raise ValueError(f"the solver {solution.solver!r} gave no coefficients that meet the bounds and constraints")
    if isinstance(problem, MarginProblem) and solution.solver == "auto" and solution.route != "newton":
        reference = solution.route.removeprefix("newton, then ")
        cause = "No hand-written solver covers" if reference == solution.route else "Newton's method left a gap in"
        note = f"{cause} this model, so it was handed to {reference}."
        notes += [note] * (note not in notes)
    return solution

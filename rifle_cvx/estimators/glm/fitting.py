"""From imputed tables to a certified fit. It loads CVXPY, which predicting does not need."""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import ndtri

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.weights import Weights, weighted_median, weights_of_rows
from rifle_cvx.core.errors import ConvergenceWarning
from rifle_cvx.estimators.glm.families import Family
from rifle_cvx.estimators.glm.winsorising import ProblemBuilder, solve_winsorised, winsorised
from rifle_cvx.formulations.scenario.problem import ScenarioProblem, ScenarioSolution
from rifle_cvx.formulations.solve import solve_quietly
from rifle_cvx.losses.row_loss import median_of_positive
from rifle_cvx.losses.score import ScoreLoss, builtin_score_loss

# A conic solver, which a declared penalty needs, seldom gives more digits than the second.
_TOL, _CONIC_TOL = 1e-8, 1e-6
# In median distances from the median. A target this far out still leaves ten digits for the others.
_IMPUTATION_DISTANCE = 1e6
# A mean loss this many times the scale has rounding errors near the tolerance.
_HIDING_RATIO = 1e4
_WITHOUT_RIDGE = (
    " No finite coefficients are best if some columns separate the classes, or a level has only zero counts; and "
    "rounding hides the best ones if columns are almost collinear. A ridge above 0 cures both."
)


def family_and_loss(loss: object) -> tuple[Family, ScoreLoss]:
    if isinstance(loss, ScoreLoss):
        return Family("declared", loss.name), loss
    family = Family.named(loss)
    return family, builtin_score_loss(family.kind, family.setting)


def for_imputation(family: Family, y: Array) -> Array:
    """The targets as the imputation model sees them. Its heavy tails absorb outliers, but not their rounding errors."""
    if not family.is_of_residual:
        return y
    middle = np.nanmedian(y)
    limit = _IMPUTATION_DISTANCE * median_of_positive(np.abs(y - middle))
    return y.clip(middle - limit, middle + limit)


def with_units(family: Family, tables: Array, y: Array, weights: Weights) -> Family:
    """A loss of the residual sees the target about its median, in a deviation that outliers do not move.

    For Huber's loss that is the deviation of the residuals of a median regression.
    """
    if not family.is_of_residual:
        return family
    location = weighted_median(y, weights)
    scale = _deviation(winsorised(y - location), 1, weights) or 1.0
    if family.kind == "huber" and len(y) > 2 * (tables.shape[2] + 1):
        absolute = builtin_score_loss("quantile", 0.5)
        median_regression = partial(ScenarioProblem, tables[:1], loss=absolute, ridge=1e-9, row_weights=weights)
        middle, solution = solve_winsorised(median_regression, y - location, scale, threshold=0.0, tol=1e-6)
        residuals = middle.y - middle.design[0] @ solution.theta
        scale *= max(_deviation(residuals, middle.dim, weights), 1e-6)
    return replace(family, location=location, scale=scale)


def _deviation(residuals: Array, exact: int, weights: Weights) -> float:
    """The median size as a normal deviation, without the rows that a fit passes through, or else the mean size."""
    kept = np.argsort(np.abs(residuals))[min(exact, len(residuals) - 1) :]
    sizes, weights = np.abs(residuals[kept]), weights_of_rows(weights, kept)
    middle, mean = weighted_median(sizes, weights), np.average(sizes, weights=weights)
    return float(middle / ndtri(0.75) if middle > 1e-9 * mean else mean)


def certified(
    build_problem: ProblemBuilder, y: Array, family: Family, notes: list[str], *, has_penalty: bool
) -> tuple[ScenarioProblem, ScenarioSolution]:
    """The problem for the targets `y`, which are in the data's units, and its solution. Warns unless it is optimal."""
    tol = _CONIC_TOL if has_penalty else _TOL
    if family.is_of_residual:
        centred = y - family.location
        problem, solution = solve_winsorised(build_problem, centred, family.scale, family.linear_beyond, tol)
        if moved := np.count_nonzero(np.abs(problem.y) < np.abs(centred) / family.scale):
            notes.append(
                f"{moved} of the targets lie more than {family.scale * np.abs(problem.y).max():.3g} from the median, "
                "and were winsorised there. The loss is linear that far out, so this lowers it by a constant and "
                "leaves the best coefficients as they are."
            )
    else:
        problem = build_problem(y)
        solution = solve_quietly(problem, "auto", tol=tol)
    if solution.status != "optimal":
        notes.append(f"The fit is not proved optimal: its gap is {solution.gap:.3g}.{_likely_cause(problem)}")
        warnings.warn(notes[-1], ConvergenceWarning, stacklevel=4)
    return problem, solution


def _likely_cause(problem: ScenarioProblem) -> str:
    if problem.baseline.mean_excess == 0:
        return " One score is best for every row, so the gap has no scale to be judged by."
    if problem.baseline.mean_excess > _HIDING_RATIO * problem.greatest_scale:
        return " A few targets have losses so large that rounding hides those of the others; look for wild values."
    return "" if problem.ridge else _WITHOUT_RIDGE

"""From imputed data sets to a certified fit. This module loads CVXPY, which predicting does not need."""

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
from rifle_cvx.losses.score import ScoreLoss, builtin_score_loss

# The relative duality gaps to solve to. A conic solver, which a declared penalty needs, seldom gives more digits.
_TOL = 1e-8
_CONIC_TOL = 1e-6
# Where the imputation model's targets are clipped, in median distances from the median. A target this far out still
# leaves ten digits for the others.
_IMPUTATION_CLIP_DISTANCE = 1e6
# A mean loss this many times the scale that the duality gap is relative to has rounding errors near the tolerance.
_MAX_LOSS_TO_SCALE = 1e4
# The median regression gives only Huber's scale, so it is solved loosely, with a negligible ridge.
_MEDIAN_REGRESSION_TOL = 1e-6
_MEDIAN_REGRESSION_RIDGE = 1e-9
# The residuals' scale is at least this share of the target's, so that an exact fit does not make it 0.
_MIN_RESIDUAL_SCALE = 1e-6
# A median absolute residual below this share of the mean one counts as 0.
_ZERO_MEDIAN_SHARE = 1e-9
_NO_RIDGE_ADVICE = (
    " No finite coefficients are best if some columns separate the classes, or a level has only zero counts; and "
    "rounding hides the best ones if columns are almost collinear. A ridge above 0 cures both."
)


def family_and_loss(loss: object) -> tuple[Family, ScoreLoss]:
    """Return the family and the loss that the `loss` argument stands for."""
    if isinstance(loss, ScoreLoss):
        return Family("declared", loss.name), loss
    family = Family.from_name(loss)
    return family, builtin_score_loss(family.kind, family.setting)


def target_for_imputation(family: Family, y: Array) -> Array:
    """Clip wild targets. The imputation model's heavy tails absorb outliers, but not their rounding errors."""
    if not family.is_of_residual:
        return y
    return winsorised(y, np.nanmedian(y), _IMPUTATION_CLIP_DISTANCE)


def with_robust_scale(family: Family, data_sets: Array, y: Array, weights: Weights) -> Family:
    """For a loss of the residual, centre the target on its median and scale it by its median absolute deviation.

    For Huber's loss the scale is instead that of the residuals of a median regression on the first data set, if there
    are more than two rows for each coefficient. `data_sets` has shape (data sets, rows, terms).
    """
    if not family.is_of_residual:
        return family
    location = weighted_median(y, weights)
    scale = _robust_deviation(winsorised(y - location), n_interpolated=1, weights=weights) or 1.0
    if family.kind == "huber" and len(y) > 2 * (data_sets.shape[2] + 1):
        median_loss = builtin_score_loss("quantile", 0.5)
        median_regression = partial(
            ScenarioProblem, data_sets[:1], loss=median_loss, ridge=_MEDIAN_REGRESSION_RIDGE, row_weights=weights
        )
        problem, solution = solve_winsorised(
            median_regression, y - location, scale, threshold=0.0, tol=_MEDIAN_REGRESSION_TOL
        )
        residuals = problem.y - problem.design[0] @ solution.theta
        scale *= max(_robust_deviation(residuals, problem.dim, weights), _MIN_RESIDUAL_SCALE)
    return replace(family, location=location, scale=scale)


def _robust_deviation(residuals: Array, n_interpolated: int, weights: Weights) -> float:
    """Return the median absolute residual, scaled to estimate a normal σ, or the mean one if the median is about 0.

    The `n_interpolated` smallest are left out, since a median regression passes exactly through that many rows.
    """
    kept = np.argsort(np.abs(residuals))[min(n_interpolated, len(residuals) - 1) :]
    sizes = np.abs(residuals[kept])
    weights = weights_of_rows(weights, kept)
    median = weighted_median(sizes, weights)
    mean = np.average(sizes, weights=weights)
    return float(median / ndtri(0.75) if median > _ZERO_MEDIAN_SHARE * mean else mean)


def solve_and_warn(
    build_problem: ProblemBuilder, y: Array, family: Family, notes: list[str], *, has_penalty: bool
) -> tuple[ScenarioProblem, ScenarioSolution]:
    """Build and solve the problem for targets `y` in the data's units, and warn unless the solution is optimal."""
    tol = _CONIC_TOL if has_penalty else _TOL
    if family.is_of_residual:
        centred = y - family.location
        problem, solution = solve_winsorised(build_problem, centred, family.scale, family.linear_beyond, tol)
        n_moved = np.count_nonzero(np.abs(problem.y) < np.abs(centred) / family.scale)
        if n_moved:
            limit = family.scale * np.abs(problem.y).max()
            notes.append(
                f"{n_moved} of the targets lie more than {limit:.3g} from the median, "
                "and were winsorised there. The loss is linear that far out, so this lowers it by a constant and "
                "leaves the best coefficients as they are."
            )
    else:
        problem = build_problem(y)
        solution = solve_quietly(problem, "auto", tol=tol)
    if solution.status != "optimal":
        notes.append(f"The fit is not proved optimal: its duality gap is {solution.gap:.3g}.{_likely_cause(problem)}")
        warnings.warn(notes[-1], ConvergenceWarning, stacklevel=4)
    return problem, solution


def _likely_cause(problem: ScenarioProblem) -> str:
    """Return a sentence, with a leading space, on why the solver may have stopped short, or else nothing."""
    if problem.baseline.mean_excess == 0:
        return " One score is best for every row, so the duality gap has no scale to be judged by."
    if problem.baseline.mean_excess > _MAX_LOSS_TO_SCALE * problem.greatest_scale:
        return " A few targets have losses so large that rounding hides those of the others; look for wild values."
    return "" if problem.ridge else _NO_RIDGE_ADVICE

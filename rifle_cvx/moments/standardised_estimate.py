"""The moment estimate of a standardised table, and the robust ridge problems that estimators build from it."""

from dataclasses import dataclass, replace

import numpy as np

from rifle_cvx._utils.checks import Array, Mask, check_shapes, name_list
from rifle_cvx._utils.patterns import MissingnessPatterns
from rifle_cvx._utils.psd import is_psd, nearest_psd
from rifle_cvx.core.errors import InfeasibleBoxError
from rifle_cvx.formulations.ridge.problem import RidgeProblem
from rifle_cvx.formulations.ridge.solvers.feasibility import find_feasible_point
from rifle_cvx.moments.conditional import e_step_work
from rifle_cvx.moments.em import EMStoppingRule
from rifle_cvx.moments.estimate import METHODS
from rifle_cvx.moments.moments import Moments, uncertainty_box
from rifle_cvx.moments.sensitivity import SensitivityBounds
from rifle_cvx.sets.box import Box

# When EM stops, in the final fit and in cross-validation. Both are far finer than the sampling error of the moments.
FIT_STOPPING_RULE = EMStoppingRule(tol=1e-4, stall=5e-3, max_steps=500)
TUNING_STOPPING_RULE = EMStoppingRule(tol=2e-3, stall=5e-2, max_steps=60)
# Operations in one E-step, summed over the fit and its folds, above which "auto" leaves EM out.
EM_WORK_LIMIT = 4e9
# A repaired covariance stays this far inside the PSD cone, so that a box of any width has room in it.
_EIGENVALUE_FLOOR = 1e-6
# A box widened to just touch the PSD cone leaves the solvers no room.
_WIDENING_MARGIN = 1.05
# A radius of 0 cannot be scaled up, so widening starts from this one.
_FIRST_WIDENED_RADIUS = 1e-3


@dataclass(frozen=True, eq=False)
class MomentEstimate:
    """A mean and covariance in standardised units, with the covariance's standard errors and sensitivity bounds.

    A pair is `unseen` if fewer than two rows hold it. Its entry of `errors` then covers every possible value, and a
    box's radius does not scale it.
    """

    mean: Array
    covariance: Array
    errors: Array
    unseen: Mask
    sensitivity: SensitivityBounds | None = None

    def __post_init__(self) -> None:
        d = len(self.mean)
        check_shapes(self, mean=(d,), covariance=(d, d), errors=(d, d), unseen=(d, d))
        if self.sensitivity is not None:
            check_shapes(self.sensitivity, distances=(2, d, d), error_ratios=(2, d, d))

    @classmethod
    def of(cls, moments: Moments) -> "MomentEstimate":
        """Take the estimate from the moments of a standardised table."""
        _, second_bounds = moments._drifts
        return cls(moments.mean, moments.covariance, moments.second_se, moments.unseen, second_bounds)

    def repaired(self) -> "MomentEstimate":
        """Return this estimate if its covariance is PSD, and otherwise the nearest one that is."""
        if is_psd(self.covariance):
            return self
        return replace(self, covariance=nearest_psd(self.covariance, _EIGENVALUE_FLOOR))

    def box(self, radius: float) -> Box:
        """Return the box of `radius` standard errors around the covariance."""
        return uncertainty_box(self.covariance, np.where(self.unseen, 1.0, radius) * self.errors, self.sensitivity)

    def problem(self, radius: float, ridge: float, active: Mask) -> RidgeProblem:
        """Build the robust ridge regression of the last column on the others.

        `active` has an entry for each coefficient of the problem, and marks those of this estimate's predictors. The
        rest get unit variance and no covariance, so their coefficients are exactly 0.
        """
        box = self.box(radius)
        d = len(active)
        active_pairs = np.ix_(active, active)
        C = np.eye(d)
        C[active_pairs] = box.center[:-1, :-1]
        C_half_width = np.zeros((d, d))
        C_half_width[active_pairs] = box.half_width[:-1, :-1]
        b = np.zeros(d)
        b[active] = box.center[-1, :-1]
        b_half_width = np.zeros(d)
        b_half_width[active] = box.half_width[-1, :-1]
        return RidgeProblem(Box(C, C_half_width), Box(b, b_half_width), ridge)


def affordable_methods(choice: str, table: Array, fits: float, notes: list[str]) -> list[str]:
    """List the moment estimators to consider, the preferred one first.

    Unless `choice` names one, EM is listed if an E-step is cheap enough when repeated for `fits` tables like this one.
    That depends on which values are missing, and never on the values or on the clock.
    """
    if choice in METHODS:
        return [choice]
    work = fits * e_step_work(MissingnessPatterns.of(~np.isnan(table)))
    if work <= EM_WORK_LIMIT:
        return ["em", "pairwise"]
    notes.append(
        f"EM was not tried: it would take {work:.1e} operations a step, and the limit is "
        f"{EM_WORK_LIMIT:.0e}. Ask for the 'em' moments to run it anyway."
    )
    return ["pairwise"]


def moment_notes(moments: Moments) -> list[str]:
    """Return notes on pairs that were not observed together, and on an EM run that did not converge."""
    notes = []
    pairs = [f"{moments.names[i]} & {moments.names[j]}" for i, j in np.argwhere(np.triu(moments.unseen, 1))]
    if pairs:
        notes.append(
            f"{len(pairs)} pairs of columns share fewer than two rows, so their covariance may be anything: "
            f"{name_list(pairs, most=4)}."
        )
    if not moments.converged:
        notes.append(f"EM did not converge in {FIT_STOPPING_RULE.max_steps} iterations; its last moments were used.")
    return notes


def feasible_estimate(
    estimate: MomentEstimate, radius: float, indefinite: str, notes: list[str]
) -> tuple[MomentEstimate, float]:
    """Return the estimate and radius to solve with, after the user's rule for an `indefinite` covariance.

    "repair" moves the estimate to the PSD cone, and "widen" increases the radius. Any other rule changes neither.
    """
    if indefinite == "repair":
        repaired = estimate.repaired()
        if repaired is not estimate:
            least = np.linalg.eigvalsh(estimate.covariance)[0]
            notes.append(
                f"The pairwise covariance was indefinite (least eigenvalue {least:.2g}), "
                "so the estimate was moved to the nearest positive semidefinite matrix."
            )
        return repaired, radius
    if indefinite == "widen":
        widened = _feasible_radius(estimate, radius)
        if widened != radius:
            notes.append(f"No PSD matrix lay in the box at radius {radius:g}; widened to {widened:.3g}.")
        return estimate, widened
    return estimate, radius


def _feasible_radius(estimate: MomentEstimate, radius: float) -> float:
    """Increase the radius until the predictors' box contains a PSD matrix."""
    predictors = np.ones(len(estimate.mean) - 1, dtype=bool)
    if not len(predictors):
        return radius
    while True:
        try:
            # Only the box C is used, so the ridge of 0 is a placeholder.
            find_feasible_point(estimate.problem(radius, 0.0, predictors).C)
            return radius
        except InfeasibleBoxError as error:
            if radius > 0 and np.isinf(error.min_scale):
                raise
            radius = radius * error.min_scale * _WIDENING_MARGIN if radius else _FIRST_WIDENED_RADIUS

"""A table's mean and covariance with their standard errors, ready to be made into problems."""

from dataclasses import dataclass, replace

import numpy as np

from rifle_cvx._utils.checks import Array, Mask, check_shapes, name_list
from rifle_cvx._utils.patterns import Patterns
from rifle_cvx._utils.psd import is_psd, nearest_psd
from rifle_cvx.core.errors import InfeasibleBoxError
from rifle_cvx.formulations.ridge.problem import RidgeProblem
from rifle_cvx.formulations.ridge.solvers.feasibility import find_anchor
from rifle_cvx.moments.conditional import step_work
from rifle_cvx.moments.drift import Drift
from rifle_cvx.moments.em import Effort
from rifle_cvx.moments.estimate import METHODS
from rifle_cvx.moments.moments import Moments, drifted_box
from rifle_cvx.sets.box import Box

# Both are far finer than the sampling error of the moments.
FIT_EFFORT = Effort(tol=1e-4, stall=5e-3, max_steps=500)
TUNING_EFFORT = Effort(tol=2e-3, stall=5e-2, max_steps=60)
# Operations in one E-step, summed over the fit and its folds, above which "auto" leaves EM out.
EM_WORK_LIMIT = 4e9
# A repaired centre stays this far inside the cone, so that a box of any width has room in it.
_EIGENVALUE_FLOOR = 1e-6
# A box widened to just touch the PSD cone leaves the solvers no room.
_WIDENING_MARGIN = 1.05
_LEAST_WIDENED_RADIUS = 1e-3


@dataclass(frozen=True, eq=False)
class Centre:
    """In standardised units. Where a pair is `unseen`, its error is its whole range, whatever the radius."""

    mean: Array
    covariance: Array
    errors: Array
    unseen: Mask
    drift: Drift | None = None

    def __post_init__(self) -> None:
        d = len(self.mean)
        check_shapes(self, mean=(d,), covariance=(d, d), errors=(d, d), unseen=(d, d))
        if self.drift is not None:
            check_shapes(self.drift, reach=(2, d, d), stretch=(2, d, d))

    @classmethod
    def of(cls, moments: Moments) -> "Centre":
        return cls(moments.mean, moments.covariance, moments.second_se, moments.unseen, moments._drifts[1])

    def repaired(self) -> "Centre":
        """This centre if its covariance is PSD, and otherwise the nearest one that is."""
        if is_psd(self.covariance):
            return self
        return replace(self, covariance=nearest_psd(self.covariance, _EIGENVALUE_FLOOR))

    def box(self, radius: float) -> Box:
        return drifted_box(self.covariance, np.where(self.unseen, 1.0, radius) * self.errors, self.drift)

    def problem(self, radius: float, ridge: float, active: Mask) -> RidgeProblem:
        """Predicting the last column from the others, which take the `active` places among the coefficients.

        The other places get unit variance and no covariance, so their coefficients are exactly 0.
        """
        box, d = self.box(radius), len(active)
        C, R, b, r = np.eye(d), np.zeros((d, d)), np.zeros(d), np.zeros(d)
        block = np.ix_(active, active)
        C[block], R[block] = box.center[:-1, :-1], box.half_width[:-1, :-1]
        b[active], r[active] = box.center[-1, :-1], box.half_width[-1, :-1]
        return RidgeProblem(Box(C, R), Box(b, r), ridge)


def affordable_methods(choice: str, table: Array, fits: float, notes: list[str]) -> list[str]:
    """The centres to consider, the preferred one first. The rule depends on the table's size alone."""
    if choice in METHODS:
        return [choice]
    work = fits * step_work(Patterns.of(~np.isnan(table)))
    if work <= EM_WORK_LIMIT:
        return ["em", "pairwise"]
    notes.append(
        f"EM was not tried: it would take {work:.1e} operations a step, and the limit is "
        f"{EM_WORK_LIMIT:.0e}. Ask for the 'em' moments to run it anyway."
    )
    return ["pairwise"]


def moment_notes(moments: Moments) -> list[str]:
    notes = []
    first, second = np.nonzero(np.triu(moments.unseen, 1))
    if len(first):
        pairs = [f"{moments.names[i]} & {moments.names[j]}" for i, j in zip(first, second, strict=True)]
        notes.append(
            f"{len(pairs)} pairs of columns share fewer than two rows, so their covariance may be anything: "
            f"{name_list(pairs, most=4)}."
        )
    if not moments.converged:
        notes.append(f"EM had not settled after {FIT_EFFORT.max_steps} steps; its last moments were used.")
    return notes


def feasible_centre(centre: Centre, radius: float, indefinite: str, notes: list[str]) -> tuple[Centre, float]:
    """The centre and radius to solve with, after the user's rule for a covariance that is indefinite."""
    if indefinite == "repair" and (repaired := centre.repaired()) is not centre:
        least = np.linalg.eigvalsh(centre.covariance)[0]
        notes.append(
            f"The pairwise covariance was indefinite (least eigenvalue {least:.2g}), "
            "so the centre was moved to the nearest positive semidefinite matrix."
        )
        return repaired, radius
    asked, columns = radius, np.ones(len(centre.mean) - 1, dtype=bool)
    while indefinite == "widen" and columns.any():
        try:
            find_anchor(centre.problem(radius, 0.0, columns).C)
            break
        except InfeasibleBoxError as error:
            if radius > 0 and np.isinf(error.min_scale):
                raise
            radius = radius * error.min_scale * _WIDENING_MARGIN if radius else _LEAST_WIDENED_RADIUS
    if radius != asked:
        notes.append(f"No PSD matrix lay in the box at radius {asked:g}; widened to {radius:.3g}.")
    return centre, radius

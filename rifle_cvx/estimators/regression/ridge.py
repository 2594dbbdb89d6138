"""Robust ridge regression over a box of moments, as in RIFLE (Baharlouei et al., TMLR 2023).

With C the covariance of the terms and b their covariance with the target, the problem is

    minimise over θ   max over (C, b) in the box, with C ⪰ 0,   θ'Cθ − 2b'θ + ridge · ‖θ‖².

An incomplete row is predicted by the model for its own observed terms.
"""

import warnings
from typing import Self

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.patterns import MissingnessPatterns
from rifle_cvx.core.errors import ConvergenceWarning
from rifle_cvx.core.solution import Solution
from rifle_cvx.estimators.regression.columns import SlopesAndOffset
from rifle_cvx.estimators.regression.formulation import RegressionFitData, RegressionFormulation, RidgeShrinkage
from rifle_cvx.estimators.regression.parameters import RegressorParameters
from rifle_cvx.estimators.regression.tuning import predict_last_column
from rifle_cvx.formulations.ridge.problem import RidgeProblem
from rifle_cvx.formulations.solve import solve
from rifle_cvx.moments.standardised_estimate import MomentEstimate, feasible_estimate


class RidgeRegressionFormulation(RegressionFormulation[RidgeProblem]):
    """The squared loss with only a ridge penalty. θ has a slope for every term, which is 0 for an inactive one."""

    title = "Robust ridge regression"

    @classmethod
    def build_problem(cls, parameters: RegressorParameters, data: RegressionFitData, notes: list[str]) -> Self:
        """Build the problem, after applying the user's rule for an indefinite estimate, which may raise the radius."""
        choice = data.tuning.choice
        estimate, radius = feasible_estimate(
            MomentEstimate.of(data.moments), choice.radius, parameters.indefinite, notes
        )
        problem = estimate.problem(radius, choice.ridge, data.columns.encoding.active)
        return cls(parameters, data.columns, estimate, choice._replace(radius=radius), problem)

    def linear_predictor(self, theta: Array) -> SlopesAndOffset:
        """Return the active terms' slopes, with the offset that puts the line through the means."""
        slopes = theta[self.columns.encoding.active]
        mean = self.estimate.mean
        return SlopesAndOffset(slopes, mean[-1] - slopes @ mean[:-1])

    def predict(self, theta: Array, terms: Array) -> Array:
        """Predict complete rows with θ, and each incomplete row with the model for its missingness pattern."""
        centred_rows = terms - self.estimate.mean[:-1]
        predictions = centred_rows @ self.linear_predictor(theta).slopes
        is_incomplete = np.isnan(centred_rows).any(axis=1)
        if is_incomplete.any():
            if self.parameters.exact_patterns:
                predictions[is_incomplete] = self._predict_exactly(centred_rows[is_incomplete])
            else:
                predictions[is_incomplete] = self._predict_from_box_bound(centred_rows[is_incomplete])
        return predictions + self.estimate.mean[-1]

    def worst_case_facts(self, solution: Solution) -> dict[str, str]:
        """Give the share of the target's variance that is explained in the worst case, unless it has none."""
        if not self.columns.target_scale:
            return {}
        # The optimal value is the worst-case squared error, less the target's variance, plus the ridge penalty.
        explained_variance = self.choice.ridge * solution.theta @ solution.theta - solution.value
        r_squared = explained_variance / self.estimate.covariance[-1, -1]
        return {"Worst-case R²": f"{r_squared:.3f}, for a complete row"}

    def shrinkage(self) -> RidgeShrinkage:
        """Return the model's own box and ridge."""
        return RidgeShrinkage(self.estimate.box(self.choice.radius).half_width, self.choice.ridge)

    def _predict_from_box_bound(self, centred_rows: Array) -> Array:
        """Solve every pattern's problem in one batch, over the whole box, without the constraint C ⪰ 0."""
        box = self.estimate.box(self.choice.radius)
        # The error of a pair that is marked as never observed is not scaled by the radius. Marking every pair so
        # makes the solver use exactly this box.
        every_pair = np.ones_like(self.estimate.unseen)
        fixed_box = MomentEstimate(self.estimate.mean, box.center, box.half_width, every_pair)
        batch = predict_last_column(fixed_box, [self.choice.regularisation], centred_rows)
        if batch.n_unconverged:
            message = f"{batch.n_unconverged} missingness patterns did not converge; try exact_patterns=True"
            # The frames above this one are `predict` here and in the regressor, and the latter's two wrappers.
            warnings.warn(message, ConvergenceWarning, stacklevel=6)
        return batch.values[0, :, 0]

    def _predict_exactly(self, centred_rows: Array) -> Array:
        """Solve and certify the full problem of each pattern. A row with nothing observed gets the mean."""
        predictions = np.zeros(len(centred_rows))
        active_terms = np.flatnonzero(self.columns.encoding.active)
        patterns = MissingnessPatterns.of(~np.isnan(centred_rows))
        for pattern, observed in enumerate(patterns.observed):
            if observed.any():
                problem = self.problem.restricted(active_terms[observed])
                theta = solve(problem, tol=self.parameters.tol).theta
                rows = patterns.rows(pattern)
                predictions[rows] = centred_rows[np.ix_(rows, observed)] @ theta
        return predictions

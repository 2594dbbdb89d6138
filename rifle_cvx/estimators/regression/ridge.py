"""Plain robust ridge regression. A row with gaps gets the model for its own observed columns."""

import warnings
from typing import Self

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.patterns import Patterns
from rifle_cvx.core.errors import ConvergenceWarning
from rifle_cvx.core.solution import Solution
from rifle_cvx.estimators.regression.kind import Evidence, Kind
from rifle_cvx.estimators.regression.options import Options
from rifle_cvx.estimators.regression.tuning import last_from_others
from rifle_cvx.formulations.ridge.problem import RidgeProblem
from rifle_cvx.formulations.solve import solve
from rifle_cvx.moments.standardised_estimate import Centre, feasible_centre


class Ridge(Kind[RidgeProblem]):
    title = "Robust ridge regression"

    @classmethod
    def posed(cls, options: Options, data: Evidence, notes: list[str]) -> Self:
        columns, moments, (choice, *_), *_ = data
        centre, radius = feasible_centre(Centre.of(moments), choice.radius, options.indefinite, notes)
        problem = centre.problem(radius, choice.ridge, columns.encoding.active)
        return cls(options, columns, centre, choice._replace(radius=radius), problem)

    def line(self, theta: Array) -> tuple[Array, float]:
        slopes = theta[self.columns.encoding.active]
        return slopes, self.centre.mean[-1] - slopes @ self.centre.mean[:-1]

    def predict(self, theta: Array, terms: Array) -> Array:
        rows = terms - self.centre.mean[:-1]
        predictions, gappy = rows @ self.line(theta)[0], np.isnan(rows).any(axis=1)
        if gappy.any():
            predictions[gappy] = (self._exactly if self.options.exact_patterns else self._from_bound)(rows[gappy])
        return predictions + self.centre.mean[-1]

    def worst_case(self, solution: Solution) -> dict[str, str]:
        if not self.columns.units.scale[0]:
            return {}
        explained = self.choice.ridge * solution.theta @ solution.theta - solution.value
        return {"Worst-case R²": f"{explained / self.centre.covariance[-1, -1]:.3f}, for a complete row"}

    def shrinkage(self) -> tuple[Array, float]:
        return self.centre.box(self.choice.radius).half_width, self.choice.ridge

    def _from_bound(self, rows: Array) -> Array:
        box = self.centre.box(self.choice.radius)
        # The errors of unseen pairs are taken as they are, whatever the radius.
        fixed = Centre(self.centre.mean, box.center, box.half_width, np.ones_like(self.centre.unseen))
        batch = last_from_others(fixed, [self.choice[1:]], rows)
        if batch.unsettled:
            message = f"{batch.unsettled} patterns of gaps did not converge; try exact_patterns=True"
            warnings.warn(message, ConvergenceWarning, stacklevel=6)
        return batch.values[0, :, 0]

    def _exactly(self, rows: Array) -> Array:
        predictions, groups = np.zeros(len(rows)), Patterns.of(~np.isnan(rows))
        for pattern, seen in enumerate(groups.seen):
            if seen.any():
                problem = self.problem.restricted(np.flatnonzero(self.columns.encoding.active)[seen])
                theta = solve(problem, tol=self.options.tol).theta
                predictions[groups.rows(pattern)] = rows[np.ix_(groups.rows(pattern), seen)] @ theta
        return predictions

"""What a fitted classifier holds, and how it scores rows."""

from functools import partial

import numpy as np
from sklearn.utils.validation import check_is_fitted

from rifle_cvx._utils.checks import Array, check_number, check_shapes
from rifle_cvx.core.solution import Solution
from rifle_cvx.estimators.base import LinearModel
from rifle_cvx.estimators.classification.odds import best_codes, limited_log_odds, probabilities, tempered
from rifle_cvx.estimators.constrained_scores import has_bounds_or_lasso
from rifle_cvx.formulations.margin.problem import MarginProblem
from rifle_cvx.formulations.ridge.problem import RidgeProblem
from rifle_cvx.moments.scores import conditional_scores
from rifle_cvx.preprocessing.frames import TableLike
from rifle_cvx.preprocessing.importances import column_importances
from rifle_cvx.preprocessing.inputs import partitionwise


class FittedClassifier(LinearModel):
    @partitionwise
    def decision_function(self, X: TableLike) -> np.ndarray:
        """The linear score. In a row with gaps it is averaged over what they may hold, within any limits."""
        table = self._table(X)
        scores = self._scores(self._encoding.transform(table))
        return scores[:, 0] if scores.shape[1] == 1 else scores

    @partitionwise
    def predict(self, X: TableLike) -> np.ndarray:
        scores = self.decision_function(X)
        return self.classes_[best_codes(scores.reshape(len(scores), -1))]

    @partitionwise
    def predict_proba(self, X: TableLike) -> np.ndarray:
        scores = self.decision_function(X)
        return probabilities(scores.reshape(len(scores), -1) * self._odds_scale)

    @property
    def problem_(self) -> MarginProblem | RidgeProblem:
        return self.problems_[0]

    @property
    def solution_(self) -> Solution:
        return self.solutions_[0]

    @property
    def feature_importances_(self) -> Array:
        check_is_fitted(self)
        return column_importances(self._encoding, self._thetas[:, :-1], self._whole.covariance)

    @property
    def n_iter_(self) -> int:
        return max(1, *(solution.n_iter for solution in self.solutions_))

    def _scores(self, terms: Array) -> Array:
        margins = [each for each in self.problems_ if isinstance(each, MarginProblem)]
        if not margins or (self._limits is None and not has_bounds_or_lasso(margins[0])):
            return self._averaged_scores(terms)
        log_odds = partial(limited_log_odds, terms, self._limits, self._whole, self._odds_scale)
        return np.column_stack(list(map(log_odds, margins, self._thetas)))

    def _averaged_scores(self, terms: Array) -> Array:
        means, variances = conditional_scores(self._whole, terms, self._thetas[:, :-1])
        return tempered(means + self._thetas[:, -1], variances * self._odds_scale**2)

    def _check_loaded(self) -> None:
        count, active = len(self.classes_), int(self._encoding.active.sum())
        models = 1 if count == 2 else count
        check_shapes(self, coef_=(models, len(self._encoding.terms)), _thetas=(models, active + 1))
        check_shapes(self._whole, mean=(active,), covariance=(active, active))
        check_number("the scale of the odds", self._odds_scale, positive=True)

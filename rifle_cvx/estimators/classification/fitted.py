"""What a fitted classifier holds, and how it scores rows."""

import numpy as np
from sklearn.utils.validation import check_is_fitted

from rifle_cvx._utils.checks import Array, check_number, check_shapes
from rifle_cvx.core.solution import Solution
from rifle_cvx.estimators.base import LinearModel
from rifle_cvx.estimators.classification.odds import (
    class_probabilities,
    constrained_scores,
    marginal_log_odds,
    predicted_codes,
)
from rifle_cvx.estimators.constrained_scores import has_bounds_or_lasso
from rifle_cvx.formulations.margin.problem import MarginProblem
from rifle_cvx.formulations.ridge.problem import RidgeProblem
from rifle_cvx.moments.scores import conditional_scores
from rifle_cvx.preprocessing.frames import TableLike
from rifle_cvx.preprocessing.importances import column_importances
from rifle_cvx.preprocessing.inputs import partitionwise


class FittedClassifier(LinearModel):
    """The predicting half of `RobustClassifier`, whose `fit` sets the attributes.

    `_thetas` has a row of standardised slopes and an intercept for each problem. `_marginal_normal` is the normal
    distribution of the terms over all classes, `_odds_scale` turns scores into log-odds, and `_slope_constraints` holds
    any declared constraints.
    """

    @partitionwise
    def decision_function(self, X: TableLike) -> np.ndarray:
        """Return the linear score. For an incomplete row it is averaged over the missing values, within any bounds.

        Parameters
        ----------
        X : array, DataFrame or Dask collection
            Rows with the columns of the fit, which may have missing values.

        Returns
        -------
        ndarray of shape (n_rows,) or (n_rows, n_classes)
            The score of the second of two classes, or of each class against the rest.
        """
        table = self._table(X)
        scores = self._scores(self._encoding.transform(table))
        return scores[:, 0] if scores.shape[1] == 1 else scores

    @partitionwise
    def predict(self, X: TableLike) -> np.ndarray:
        """Predict the class with the highest score.

        Parameters
        ----------
        X : array, DataFrame or Dask collection
            Rows with the columns of the fit, which may have missing values.

        Returns
        -------
        ndarray
            A label for each row.
        """
        scores = self.decision_function(X)
        return self.classes_[predicted_codes(scores.reshape(len(scores), -1))]

    @partitionwise
    def predict_proba(self, X: TableLike) -> np.ndarray:
        """Predict the probability of each class.

        Parameters
        ----------
        X : array, DataFrame or Dask collection
            Rows with the columns of the fit, which may have missing values.

        Returns
        -------
        ndarray of shape (n_rows, n_classes)
            The probabilities, in the order of `classes_`.
        """
        scores = self.decision_function(X)
        return class_probabilities(scores.reshape(len(scores), -1) * self._odds_scale)

    @property
    def problem_(self) -> MarginProblem | RidgeProblem:
        """The first of `problems_`, which is the only one for two classes."""
        return self.problems_[0]

    @property
    def solution_(self) -> Solution:
        """The first of `solutions_`, which is the only one for two classes."""
        return self.solutions_[0]

    @property
    def feature_importances_(self) -> Array:
        """For each column of X, the standard deviation of its part of the score."""
        check_is_fitted(self)
        return column_importances(self._encoding, self._thetas[:, :-1], self._marginal_normal.covariance)

    @property
    def n_iter_(self) -> int:
        """The most iterations that any solve took. scikit-learn expects at least 1."""
        return max(1, max(solution.n_iter for solution in self.solutions_))

    def _scores(self, terms: Array) -> Array:
        """Return a column of scores for each problem, from standardised terms that may have missing values."""
        problems = [problem for problem in self.problems_ if isinstance(problem, MarginProblem)]
        if not problems or (self._slope_constraints is None and not has_bounds_or_lasso(problems[0])):
            return self._unconstrained_scores(terms)
        columns = [
            constrained_scores(terms, self._slope_constraints, self._marginal_normal, self._odds_scale, problem, theta)
            for problem, theta in zip(problems, self._thetas, strict=True)
        ]
        return np.column_stack(columns)

    def _unconstrained_scores(self, terms: Array) -> Array:
        """Return the scores averaged over the missing values, even if the slopes that this implies break a bound."""
        means, variances = conditional_scores(self._marginal_normal, terms, self._thetas[:, :-1])
        return marginal_log_odds(means + self._thetas[:, -1], variances * self._odds_scale**2)

    def _check_loaded(self) -> None:
        n_classes = len(self.classes_)
        n_active = int(self._encoding.active.sum())
        n_problems = 1 if n_classes == 2 else n_classes
        check_shapes(self, coef_=(n_problems, len(self._encoding.terms)), _thetas=(n_problems, n_active + 1))
        check_shapes(self._marginal_normal, mean=(n_active,), covariance=(n_active, n_active))
        check_number("the scale of the odds", self._odds_scale, positive=True)

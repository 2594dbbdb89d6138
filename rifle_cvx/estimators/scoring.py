"""scikit-learn's scores, over the rows that have a target."""

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.metrics import r2_score

from rifle_cvx.preprocessing.frames import ColumnLike, TableLike
from rifle_cvx.preprocessing.inputs import predictions_and_target
from rifle_cvx.preprocessing.kinds import numbers_of


class GappyRegressorMixin(RegressorMixin):
    def score(self, X: TableLike, y: ColumnLike, sample_weight: ArrayLike | None = None) -> float:
        """R² over the rows that have a target."""
        predictions, target = predictions_and_target(self.predict, X, y)
        truth = numbers_of(self.target_name_, target)
        known = ~np.isnan(truth)
        weights = None if sample_weight is None else np.asarray(sample_weight)[known]
        return float(r2_score(truth[known], predictions[known], sample_weight=weights))


class GappyClassifierMixin(ClassifierMixin):
    def score(self, X: TableLike, y: ColumnLike, sample_weight: ArrayLike | None = None) -> float:
        """Accuracy over the rows that have a label."""
        predictions, truth = predictions_and_target(self.predict, X, y)
        known = truth.notna().to_numpy()
        weights = None if sample_weight is None else np.asarray(sample_weight)[known]
        right = predictions[known].astype(object) == truth[known].to_numpy(dtype=object)
        return float(np.average(right, weights=weights))

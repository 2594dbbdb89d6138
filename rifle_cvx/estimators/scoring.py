"""scikit-learn's scores, over the rows that have a target."""

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.metrics import r2_score

from rifle_cvx.preprocessing.column_types import column_as_floats
from rifle_cvx.preprocessing.frames import ColumnLike, TableLike
from rifle_cvx.preprocessing.inputs import predictions_and_target


class MissingTargetRegressorMixin(RegressorMixin):
    """A regressor whose `score` skips the rows with a missing target."""

    def score(self, X: TableLike, y: ColumnLike, sample_weight: ArrayLike | None = None) -> float:
        """Return R² over the rows that have a target.

        Parameters
        ----------
        X : array or DataFrame
            The rows to predict, which may have missing values.
        y : array or Series
            Their targets, which may be missing.
        sample_weight : array, optional
            A weight for each row.

        Returns
        -------
        float
            The coefficient of determination.
        """
        predictions, target = predictions_and_target(self.predict, X, y)
        truth = column_as_floats(self.target_name_, target)
        observed = ~np.isnan(truth)
        weights = None if sample_weight is None else np.asarray(sample_weight)[observed]
        return float(r2_score(truth[observed], predictions[observed], sample_weight=weights))


class MissingLabelClassifierMixin(ClassifierMixin):
    """A classifier whose `score` skips the rows with a missing label."""

    def score(self, X: TableLike, y: ColumnLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the accuracy over the rows that have a label.

        Parameters
        ----------
        X : array or DataFrame
            The rows to classify, which may have missing values.
        y : array or Series
            Their labels, which may be missing.
        sample_weight : array, optional
            A weight for each row.

        Returns
        -------
        float
            The weighted share of the labelled rows that are classified correctly.
        """
        predictions, truth = predictions_and_target(self.predict, X, y)
        observed = truth.notna().to_numpy()
        weights = None if sample_weight is None else np.asarray(sample_weight)[observed]
        is_correct = predictions[observed].astype(object) == truth[observed].to_numpy(dtype=object)
        return float(np.average(is_correct, weights=weights))

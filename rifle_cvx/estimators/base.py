"""What the estimators share: reading their input, scikit-learn's tags, and saving."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data

from rifle_cvx.estimators.encoding import Table, as_table
from rifle_cvx.support.files import PathLike


class RobustEstimator(BaseEstimator):
    # The fitted attributes that a model file holds.
    _stored: ClassVar[tuple[str, ...]]

    def save(self, path: PathLike) -> None:
        """Write the fitted model, atomically, to a file that `rifle_cvx.load` reads. It holds no pickle."""
        from rifle_cvx.estimators.storage import save  # That module imports every estimator.

        check_is_fitted(self)
        save(self, path)

    def _table(self, X: Any, *, fitting: bool) -> Table:
        if not fitting:
            check_is_fitted(self)
        elif self.__sklearn_is_fitted__():
            delattr(self, "notes_")  # A fit that fails must not leave halves of two models looking fitted.
        table = as_table(X)
        validate_data(self, X if hasattr(X, "columns") else np.asarray(table), reset=fitting, skip_check_array=True)
        return table

    def _check_loaded(self) -> None:
        """Raise unless the stored attributes fit together."""
        raise NotImplementedError

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "notes_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def as_target(y: Any, n_rows: int) -> pd.Series:
    """The target as a named Series with at least one value. Rows are matched by position."""
    if y is None:
        raise ValueError("fit requires y to be passed, but the target y is None")
    if isinstance(y, pd.DataFrame) and y.shape[1] == 1:
        y = y.iloc[:, 0]
    if not isinstance(y, pd.Series):
        # NumPy would turn the NaN of a list of words into the word "nan".
        values = np.array(y, dtype=object) if isinstance(y, list | tuple) else y
        y = pd.Series(column_or_1d(values, warn=True, dtype=None)).infer_objects()
    target = y.rename("y" if y.name is None else str(y.name))
    if len(target) != n_rows:
        raise ValueError(f"X has {n_rows} rows, but the target {target.name!r} has {len(target)}")
    if target.isna().all():
        raise ValueError(f"the target {target.name!r} has no values: every row is missing")
    return target

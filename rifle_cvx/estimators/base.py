"""The base classes of the estimators, which read their input, set scikit-learn's tags, and save them.

An estimator declares its arguments in a dataclass, such as `RegressorParameters`, which it inherits along with one of
these classes. The dataclass's `_check_parameters` validates them at the start of each fit.
"""

from collections.abc import Callable
from functools import wraps
from inspect import isfunction
from typing import cast

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from rifle_cvx._compat.python import calling_frame
from rifle_cvx._compat.sklearn import argument_names, is_feature_selector
from rifle_cvx._utils.checks import Array, name_list
from rifle_cvx._utils.files import PathLike
from rifle_cvx._utils.interrupts import interrupts_watched
from rifle_cvx._utils.warning_filters import kept_filters
from rifle_cvx.io.model_files import schema
from rifle_cvx.io.model_files.saved_code import SavedFunction
from rifle_cvx.io.model_files.writer import EstimatorRecord, save
from rifle_cvx.preprocessing.encoding import Encoding
from rifle_cvx.preprocessing.frames import ColumnLike, Table, TableLike
from rifle_cvx.preprocessing.inputs import TrainingData, as_table


def _guarded(method: Callable[..., object]) -> Callable[..., object]:
    """Wrap a method so that it keeps the warning filters intact and lets Ctrl-C through.

    The wrapper is one more frame, which the `stacklevel` of a warning from the method must count.
    """

    @wraps(method)
    def guarded(*arguments: object, **keywords: object) -> object:
        with interrupts_watched(), kept_filters():
            return method(*arguments, **keywords)

    return guarded


class RobustEstimator(BaseEstimator):
    """A scikit-learn estimator that accepts missing values. It counts as fitted once it has `notes_`."""

    _encoding: Encoding
    # The effective sample size of a weighted fit, or None if the rows had equal weights.
    effective_rows_: float | None

    def __init_subclass__(cls, **options: object) -> None:
        """Guard the public methods of the package's own estimators.

        They may run on several threads at once, and the libraries that they call may hide Ctrl-C.
        """
        if cls.__module__.startswith("rifle_cvx."):
            for name, method in list(vars(cls).items()):
                if isfunction(method) and not name.startswith("_"):
                    setattr(cls, name, _guarded(method))
        super().__init_subclass__(**options)

    def save(self, path: PathLike) -> None:
        """Write the fitted model, atomically, to a file that `rifle_cvx.load` reads. It holds no pickle.

        Parameters
        ----------
        path : str or path-like
            The file to write.
        """
        check_is_fitted(self)
        save(self, path)

    def _record(self) -> EstimatorRecord:
        """Return the arguments and the fitted attributes that a model file holds."""
        # A user's subclass is saved as the estimator that it extends.
        own_class: type[RobustEstimator] = next(base for base in type(self).__mro__ if schema.tag_of(base))
        tag = cast(str, schema.tag_of(own_class))
        options = {name: getattr(self, name) for name in argument_names(own_class)}
        attributes = schema.fitted_attributes(tag, has_column_names=schema.COLUMN_NAMES_FIELD in vars(self))
        fitted_state = {name: getattr(self, attribute) for name, attribute in attributes.items()}
        return EstimatorRecord(tag, options, fitted_state)

    def _start_fit(
        self,
        X: "TableLike | TrainingData",
        y: "ColumnLike | None" = None,
        weights: ArrayLike | None = None,
        *,
        needs_target: bool = True,
    ) -> TrainingData:
        """Start a fit: mark the model as unfitted, read the training data, and record the names of its columns."""
        for option in vars(self).values():
            if isinstance(option, SavedFunction):
                option()  # A model file holds only the function's name, so this raises before anything changes.
        if self.__sklearn_is_fitted__():
            delattr(self, "notes_")  # A fit that fails must not leave halves of two models looking fitted.
        training = TrainingData.of(X, y, needs_target=needs_target).weighted(weights)
        self.effective_rows_ = training.effective_rows
        validate_data(self, training.head, reset=True, skip_check_array=True)
        return training

    def _table(self, X: TableLike) -> Table:
        """Return new rows as a table, after checking that their columns are those of the fit."""
        check_is_fitted(self)
        table = as_table(X)
        head = table if hasattr(X, "columns") else np.asarray(table)
        validate_data(self, head, reset=False, skip_check_array=True)
        # scikit-learn checks only names that are strings.
        given_names = [str(name) for name in getattr(head, "columns", ())]
        fitted_names = [column.name for column in self._encoding.columns]
        if given_names != fitted_names and sorted(given_names) == sorted(fitted_names):
            raise ValueError(f"the columns must be in the order of the fit, which is {name_list(fitted_names)}")
        return table

    def _refuse_weights(self, user: str) -> None:
        """Raise if the fit was weighted. `user` is the name of the calling method, for the message."""
        check_is_fitted(self)
        if self.effective_rows_ is not None:
            raise ValueError(f"{user} treats every row alike, so it cannot serve a model fitted with unequal weights")

    def _check_loaded(self) -> None:
        """Raise unless the attributes that were read from a model file are consistent with each other."""
        raise NotImplementedError

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "notes_")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


class LinearModel(RobustEstimator):
    """A model with a coefficient for each of its terms, and `feature_importances_` for each of its columns."""

    @property
    def terms_(self) -> list[str]:
        """The names of the terms: numeric columns, indicators of levels, and any products of those."""
        check_is_fitted(self)
        return list(self._encoding.terms)

    @property
    def coef_(self) -> Array:
        """The coefficients in the data's units, for the terms named in `terms_`."""
        if "coef_" not in vars(self):
            raise AttributeError(f"this {type(self).__name__} has no coef_ until it is fitted")
        # scikit-learn's selectors take entry j for column j, and prefer `coef_` to `feature_importances_`.
        # No tag or hook changes that, so the one function through which they read is told apart by its name.
        if is_feature_selector(calling_frame(1)):
            encoding = self._encoding
            has_products = encoding.product_pairs is not None
            if has_products or not np.array_equal(encoding.term_columns, range(len(encoding.columns))):
                return self.feature_importances_
        return self.__dict__["coef_"]

    @coef_.setter
    def coef_(self, value: Array) -> None:
        self.__dict__["coef_"] = value

"""What the two ensembles share: the steps of a fit by stacking, and predicting from the weighted members."""

from abc import abstractmethod
from functools import partial
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.cross_validation import N_FOLDS, sample_labelled_first
from rifle_cvx._utils.seeds import private_stream
from rifle_cvx._utils.weights import Weights, weights_of_rows
from rifle_cvx.estimators.base import LinearModel, RobustEstimator
from rifle_cvx.estimators.ensemble.features import MemberFeatureTransformer
from rifle_cvx.estimators.ensemble.folds import EnsembleMember
from rifle_cvx.estimators.ensemble.parameters import EnsembleParameters
from rifle_cvx.estimators.ensemble.stack import EnsembleStack, StackingData, fit_stack
from rifle_cvx.estimators.ensemble.summary import ensemble_summary
from rifle_cvx.estimators.summary import Summary
from rifle_cvx.moments.standardised_estimate import affordable_methods
from rifle_cvx.preprocessing.encoding import Encoding, PlainTerms, encode
from rifle_cvx.preprocessing.frames import ColumnLike, TableLike
from rifle_cvx.preprocessing.inputs import TrainingData, sample_size

Linear = TypeVar("Linear", bound=LinearModel)

# The features hold each row once for each mixture component, so rows are predicted in chunks to limit the memory.
_CHUNK_CELLS = 4_000_000
# Where a weighted model clips its terms, in standard deviations. A row of low weight can lie any number of them out.
_WEIGHTED_CLIP_LIMIT = 1e3


class _EnsembleSample(NamedTuple):
    """The sample of rows that the nonlinear members learn from. `values` has their terms in the data's units."""

    encoding: Encoding
    values: Array
    target: pd.Series
    weights: Weights


class Ensemble(EnsembleParameters, RobustEstimator, Generic[Linear]):
    """A stack of a robust linear model and nonlinear members. A subclass supplies what depends on the kind of target.

    Throughout, `values` are terms in the data's units, and `method` names a moment estimator.
    """

    def fit(
        self, X: "TableLike | TrainingData", y: "ColumnLike | None", sample_weight: ArrayLike | None = None
    ) -> Self:
        """Fit the members, and weigh them by their cross-validated predictions.

        Parameters
        ----------
        X : array, DataFrame or Dask collection
            The training rows, which may have missing values.
        y : array or Series
            The target, which may be missing.
        sample_weight : array, optional
            A survey weight for each row. Only their ratios matter, and 0 leaves a row out.

        Returns
        -------
        EnsembleRegressor or EnsembleClassifier
            This model, fitted.
        """
        self._check_parameters()
        training = self._start_fit(X, y, sample_weight)
        seed = int(private_stream(self.random_state, "ensemble").integers(2**30))
        notes: list[str] = []
        sample = _sample_rows(training, notes)
        self._encoding = sample.encoding
        terms = self._encoding.standardised(sample.values)

        n_labelled = int(sample.target.notna().sum())
        method = affordable_methods("auto", terms, fits=1, notes=[])[0]
        linear = self._make_linear_model(method, terms.shape[1], n_labelled, notes).set_params(random_state=seed)
        self.linear_: Linear = linear.fit(training, None)  # `training` holds the target and the weights.

        self._feature_transformer = MemberFeatureTransformer.of(terms, sample.weights, seed)
        data = StackingData(
            features=self._feature_transformer.transform(self._encoding, terms),
            Y=self._target_matrix(sample.target),
            weights=sample.weights,
            fit_linear=partial(self._fit_fold_linear, sample.values, sample.weights, method),
            seed=seed,
        )
        stack = fit_stack(data, self._linear_predictions(sample.values), self._member_names())
        self._members: tuple[EnsembleMember, ...] = stack.members
        self.members_ = stack.table
        self.n_held_out_ = len(stack.held_out_rows)
        self.target_name_ = training.target_name
        self.n_rows_ = self.linear_.n_rows_
        self._finish_fit(stack, sample.values, sample.weights)
        shares = "; ".join(f"{weight:.0%} {name}" for name, weight in self.weights_.items() if weight)
        self.notes_ = [*self.linear_.notes_, *notes, f"Weighed on {self.n_held_out_} held-out rows: {shares}."]
        return self

    @property
    def weights_(self) -> pd.Series:
        """Each member's weight, by name."""
        if "members_" not in vars(self):
            raise AttributeError(f"this {type(self).__name__} has no weights_ until it is fitted")
        return self.members_.set_index("member")["weight"].iloc[:-1]  # The last row is the ensemble itself.

    def summary(self) -> Summary:
        """Describe the fitted model.

        Returns
        -------
        str
            Each member's weight and held-out error, and what is certified and what is not.
        """
        check_is_fitted(self)
        return ensemble_summary(self.linear_, self.members_, self.n_held_out_)

    @abstractmethod
    def _make_linear_model(self, method: str, n_terms: int, n_rows: int, notes: list[str]) -> Linear:
        """Return the linear member, not yet fitted."""

    @abstractmethod
    def _linear_predictions(self, values: Array) -> Array:
        """Return the fitted linear member's predictions, in the form of `_target_matrix`."""

    @abstractmethod
    def _fit_fold_linear(self, values: Array, weights: Weights, method: str, Y: Array) -> Array:
        """Fit a linear model to the targets in Y that are not NaN, and predict every row."""

    @abstractmethod
    def _target_matrix(self, target: pd.Series) -> Array:
        """Return the standardised target as one column, or an indicator for each class, with NaN where missing."""

    @abstractmethod
    def _finish_fit(self, stack: EnsembleStack, values: Array, weights: Weights) -> None:
        """Set the fitted attributes that only this kind of ensemble has."""

    def _values(self, X: TableLike) -> Array:
        """Return the terms of new rows, in the data's units."""
        table = self._table(X)
        return encode(self._encoding.columns, table, self._encoding.used)

    def _predictions(self, values: Array) -> Array:
        """Return the weighted average of the members' predictions, in the form of `_target_matrix`."""
        chunk_rows = max(1, _CHUNK_CELLS // (self._feature_transformer.n_components * values.shape[1]))
        weights = self.weights_[self.weights_ > 0].to_numpy()
        # Among n unweighted rows, none lies more than √n standard deviations out. Only the linear member should
        # extrapolate beyond that.
        limit = np.sqrt(self.n_rows_) if self.effective_rows_ is None else _WEIGHTED_CLIP_LIMIT
        predictions = []
        for chunk in np.split(values, range(chunk_rows, len(values), chunk_rows)):
            terms = np.clip(self._encoding.standardised(chunk), -limit, limit)
            features = self._feature_transformer.transform(self._encoding, terms)
            linear = self._linear_predictions(chunk)
            by_member = [member.predict(features, linear) for member in self._members]
            predictions.append(np.tensordot(weights, by_member, 1))
        return np.vstack(predictions)

    def _check_loaded(self) -> None:
        weights = self.weights_.to_numpy(dtype=np.float64)
        if (weights < 0).any() or not np.isclose(weights.sum(), 1):
            raise ValueError("the members' weights must be at least 0, and add up to 1")
        # This raises if the members have the wrong number or shape.
        self._predictions(np.full((1, len(self._encoding.terms)), np.nan))


def _sample_rows(training: TrainingData, notes: list[str]) -> _EnsembleSample:
    """Encode the table, and take the sample that the nonlinear members learn from, preferring rows with a target."""
    targets = training.targets
    has_target = np.concatenate(list(targets.results(lambda target: target.notna().to_numpy())))
    if has_target.sum() < N_FOLDS:
        raise ValueError(f"an ensemble needs at least {N_FOLDS} rows with a target; got n_samples={has_target.sum()}")
    plain_terms = PlainTerms(training)
    encoding, encoding_notes = plain_terms.fit_encoding(asinh=True)
    if not encoding.active.any():
        raise ValueError(f"no column varies, so none is left to predict from. {' '.join(encoding_notes)}")
    is_sampled = sample_labelled_first(has_target, sample_size(len(encoding.terms)))
    if not is_sampled.all():
        notes.append(f"The linear member learns from every row, and the others from a sample of {is_sampled.sum()}.")
    block_masks = targets.split(is_sampled)
    target = pd.concat(targets.select_rows(block_masks).results(pd.Series))
    # The size asked for is the whole table's, so this gathers all the selected rows.
    values = plain_terms.values.select_rows(block_masks).sample(len(is_sampled))
    return _EnsembleSample(encoding, values, target, weights_of_rows(training.weights, is_sampled))

"""What the two ensembles share: the steps of a fit, and predicting from a stack."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Generic, Self, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from rifle_cvx._utils.checks import Array, check_choice
from rifle_cvx._utils.cross_validation import N_FOLDS, sample_labelled_first
from rifle_cvx._utils.seeds import Seed, private_stream
from rifle_cvx._utils.weights import Weights, weights_of_rows
from rifle_cvx.estimators.base import LinearModel, RobustEstimator
from rifle_cvx.estimators.ensemble.lessons import Member
from rifle_cvx.estimators.ensemble.stack import LEARNERS, Course, Stack, stacked
from rifle_cvx.estimators.ensemble.summary import ensemble_summary
from rifle_cvx.estimators.ensemble.views import Viewer
from rifle_cvx.estimators.summary import Summary
from rifle_cvx.moments.standardised_estimate import affordable_methods
from rifle_cvx.preprocessing.encoding import Encoding, PlainTerms, encode
from rifle_cvx.preprocessing.frames import ColumnLike, TableLike
from rifle_cvx.preprocessing.inputs import TrainingData, sample_size

Linear = TypeVar("Linear", bound=LinearModel)

_CHUNK_CELLS = 4_000_000
# In standard deviations. A light row can lie any number of them out.
_WEIGHTED_REACH = 1e3


@dataclass(kw_only=True, eq=False, repr=False)
class Ensemble(RobustEstimator, Generic[Linear]):
    members: str | Sequence[str] = "all"
    random_state: Seed = 0

    def fit(
        self, X: "TableLike | TrainingData", y: "ColumnLike | None", sample_weight: ArrayLike | None = None
    ) -> Self:
        """`sample_weight` has a survey weight for each row. Only their ratios matter, and 0 leaves a row out."""
        names, training = self._member_names(), self._start_fit(X, y, sample_weight)
        seed, notes = int(private_stream(self.random_state, "ensemble").integers(2**30)), list[str]()
        self._encoding, values, target, weights = _sampled(training, notes)
        terms, labelled = self._encoding.standardised(values), int(target.notna().sum())
        method = affordable_methods("auto", terms, 1, [])[0]
        linear = self._linear_model(method, terms.shape[1], labelled, notes).set_params(random_state=seed)
        self.linear_: Linear = linear.fit(training, None)
        self._viewer = Viewer.of(terms, weights, seed)
        fit_linear = partial(self._fold_linear, values, weights, method)
        course = Course(self._viewer.view(self._encoding, terms), self._targets(target), weights, fit_linear, seed)
        stack = stacked(course, self._linear_predictions(values), names)
        self._members: tuple[Member, ...] = stack.members
        self.members_, self.n_held_out_ = stack.table, len(stack.held)
        self.target_name_, self.n_rows_ = training.target_name, self.linear_.n_rows_
        self._finish(stack, values, weights)
        shares = "; ".join(f"{weight:.0%} {name}" for name, weight in self.weights_.items() if weight)
        self.notes_ = [*self.linear_.notes_, *notes, f"Weighed on {len(stack.held)} held-out rows: {shares}."]
        return self

    @property
    def weights_(self) -> pd.Series:
        if "members_" not in vars(self):
            raise AttributeError(f"this {type(self).__name__} has no weights_ until it is fitted")
        return self.members_.set_index("member")["weight"].iloc[:-1]

    def summary(self) -> Summary:
        """Each member's weight and held-out error, and what is certified and what is not, as text."""
        check_is_fitted(self)
        return ensemble_summary(self.linear_, self.members_, self.n_held_out_)

    @abstractmethod
    def _linear_model(self, method: str, terms: int, rows: int, notes: list[str]) -> Linear: ...

    @abstractmethod
    def _linear_predictions(self, values: Array) -> Array: ...

    @abstractmethod
    def _fold_linear(self, values: Array, weights: Weights, method: str, Y: Array) -> Array: ...

    @abstractmethod
    def _targets(self, target: pd.Series) -> Array: ...

    @abstractmethod
    def _finish(self, stack: Stack, values: Array, weights: Weights) -> None: ...

    def _member_names(self) -> list[str]:
        asked = self.members
        if not isinstance(asked, str | Sequence | np.ndarray):
            raise ValueError(f"members must be 'all' or a list of names; got {asked!r}")
        given = [asked] if isinstance(asked, str) else list(asked)
        for name in given:
            check_choice("members", name, ("all", *LEARNERS))
        return [name for name in LEARNERS if name == "linear" or name in given or "all" in given]

    def _values(self, X: TableLike) -> Array:
        table = self._table(X)
        return encode(self._encoding.columns, table, self._encoding.used)

    def _predictions(self, values: Array) -> Array:
        """From plain terms in the data's units. A view holds each row once for each component, so it is kept short."""
        step = max(1, _CHUNK_CELLS // (self._viewer.n_components * values.shape[1]))
        weights, found = self.weights_[self.weights_ > 0].to_numpy(), []
        # No row of the fit lay further out, and only the linear member should follow one that does.
        reach = np.sqrt(self.n_rows_) if self.effective_rows_ is None else _WEIGHTED_REACH
        for rows in np.split(values, range(step, len(values), step)):
            view = self._viewer.view(self._encoding, np.clip(self._encoding.standardised(rows), -reach, reach))
            linear = self._linear_predictions(rows)
            found.append(np.tensordot(weights, [member.predict(view, linear) for member in self._members], 1))
        return np.vstack(found)

    def _check_loaded(self) -> None:
        weights = self.weights_.to_numpy(dtype=np.float64)
        if (weights < 0).any() or not np.isclose(weights.sum(), 1):
            raise ValueError("the members' weights must be at least 0, and add up to 1")
        # Members of the wrong number or shape cannot answer this.
        self._predictions(np.full((1, len(self._encoding.terms)), np.nan))


def _sampled(training: TrainingData, notes: list[str]) -> tuple[Encoding, Array, pd.Series, Weights]:
    """The encoding, and the plain terms, the target and the weights of as many rows as trees can be grown on."""
    targets = training.targets
    has_target = np.concatenate(list(targets.results(lambda target: target.notna().to_numpy())))
    if has_target.sum() < N_FOLDS:
        raise ValueError(f"an ensemble needs at least {N_FOLDS} rows with a target; got n_samples={has_target.sum()}")
    plain = PlainTerms(training)
    encoding, why = plain.fit_encoding(squash=True)
    if not encoding.active.any():
        raise ValueError(f"no column varies, so none is left to predict from. {' '.join(why)}")
    kept = sample_labelled_first(has_target, sample_size(len(encoding.terms)))
    if not kept.all():
        notes.append(f"The linear member learns from every row, and the others from a sample of {kept.sum()}.")
    masks = targets.split(kept)
    target = pd.concat(targets.select_rows(masks).results(pd.Series))
    return encoding, plain.values.select_rows(masks).sample(len(kept)), target, weights_of_rows(training.weights, kept)

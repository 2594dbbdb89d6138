"""A linear model under a loss of the rows, from a table with gaps."""

from functools import partial
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from rifle_cvx._utils.checks import Array, check_number, check_shapes
from rifle_cvx._utils.seeds import Seed, private_stream
from rifle_cvx._utils.threads import serial_blas
from rifle_cvx._utils.weights import weights_of_rows
from rifle_cvx.estimators.base import LinearModel
from rifle_cvx.estimators.declarations import ConstraintsLike, PenaltyLike, standardised_penalty
from rifle_cvx.estimators.glm.families import Family
from rifle_cvx.estimators.glm.imputation import drawn_tables
from rifle_cvx.estimators.glm.incomplete_rows import scores_with_gaps
from rifle_cvx.estimators.slope_constraints import SlopeConstraints
from rifle_cvx.estimators.summary import Summary, describe_certificate, format_summary, reference_levels, weight_facts
from rifle_cvx.formulations.scenario.problem import ScenarioProblem
from rifle_cvx.preprocessing.encoding import PlainTerms
from rifle_cvx.preprocessing.frames import ColumnLike, TableLike
from rifle_cvx.preprocessing.importances import column_importances
from rifle_cvx.preprocessing.inputs import TrainingData, empty_target_error, partitionwise, predictions_and_target

if TYPE_CHECKING:
    from rifle_cvx.losses.score import ScoreLoss


class RobustGLM(RegressorMixin, LinearModel):
    """The linear score whose mean loss is least in the worst of several imputed copies of the table.

    NaN is allowed in X and y. Text, boolean and category columns are one-hot encoded.

    Parameters
    ----------
    loss : "poisson", "logistic", "gamma", "huber", "quantile:LEVEL", or one from `Loss.of_score`.
    ridge : the weight of the squared standardised coefficients, beside the mean loss.
    penalty : a convex CVXPY function of the standardised coefficients.
    constraints : a function from `coef_`, as a CVXPY vector, to a list of constraints.

    Attributes
    ----------
    coef_, intercept_ : the score's, in the data's units, for the terms named in `terms_`.
    problem_, solution_ : the standardised tables, and the answer with its certificate for those tables.
        A model file holds no rows, and so no `problem_`.
    effective_rows_ : as in `RobustRegressor`.
    notes_ : each decision taken for the user, in words.
    """

    def __init__(
        self,
        *,
        loss: "str | ScoreLoss" = "huber",
        ridge: float = 0.0,
        penalty: PenaltyLike = None,
        constraints: ConstraintsLike = None,
        random_state: Seed = 0,
    ) -> None:
        self.loss = loss
        self.ridge = ridge
        self.penalty = penalty
        self.constraints = constraints
        self.random_state = random_state

    def fit(
        self, X: "TableLike | TrainingData", y: "ColumnLike | None", sample_weight: ArrayLike | None = None
    ) -> Self:
        """`sample_weight` is as in `RobustRegressor.fit`. It weighs the loss, and the models that draw the gaps."""
        from rifle_cvx.estimators.glm import fitting  # CVXPY is slow to load, and predicting does not need it.

        (family, loss), ridge = fitting.family_and_loss(self.loss), check_number("ridge", self.ridge)
        rng, training = private_stream(self.random_state, "imputed tables"), self._start_fit(X, y, sample_weight)
        plain = PlainTerms(training, lambda target: np.zeros(len(target)))
        encoding, notes = plain.fit_encoding()
        if not (encoding.active_terms if self.penalty or self.constraints else encoding.terms):
            raise ValueError(f"no column is left to predict from. {' '.join(notes)}")
        target = pd.concat(training.targets.results(lambda block: block))
        family = family.with_labels(target, notes)
        terms, values = plain.standardised(encoding).sample(len(target))[:, :-1], family.numbers(target)
        if not (known := ~np.isnan(values)).any():
            raise empty_target_error(training.target_name)
        notes = training.notes + notes + encoding.redundancy_notes(terms)
        imputation_target = fitting.for_imputation(family, values)
        with serial_blas(terms.shape[1]):
            tables, normal = drawn_tables(
                terms, imputation_target, training.weights, encoding.active_term_columns, rng, notes
            )
        weights = weights_of_rows(training.weights, known)
        weights = None if weights is None else weights / weights.mean()
        family = fitting.with_units(family, tables, values[known], weights)
        penalty = standardised_penalty(self.penalty, self.constraints, encoding, family.scale)
        build_problem = partial(ScenarioProblem, tables, loss=loss, ridge=ridge, penalty=penalty, row_weights=weights)
        problem, solution = fitting.certified(build_problem, values[known], family, notes, has_penalty=bool(penalty))
        self.problem_, self.solution_ = problem, solution
        slopes, offset = self.solution_.theta[:-1], self.solution_.theta[-1]
        self._family = family.with_shifts(
            problem.y - tables @ slopes - offset, float(slopes @ normal.covariance @ slopes), weights
        )
        self.coef_, intercept = encoding.to_original_units(
            family.scale * slopes, family.location + family.scale * offset
        )
        self.intercept_, self._encoding, self._limits = float(intercept), encoding, SlopeConstraints.of(penalty)
        self.n_rows_, self.n_observed_ = len(values), np.append(np.isfinite(terms).sum(axis=0), known.sum())
        self._normal, self.target_name_, self.notes_ = normal, training.target_name, notes
        return self

    @partitionwise
    def predict(self, X: TableLike) -> Array:
        """The mean, probability or quantile over what a row's gaps may hold. A declared loss gives the score."""
        table, slopes = self._table(X), self.solution_.theta[:-1]
        terms = self._encoding.transform(table)
        means, variances = terms @ slopes, np.zeros(len(terms))
        if (gappy := np.isnan(terms).any(axis=1)).any():
            means[gappy], variances[gappy] = scores_with_gaps(terms[gappy], slopes, self._normal, self._limits)
        return self._family.predictions(means + self.solution_.theta[-1], variances)

    def score(self, X: TableLike, y: ColumnLike, sample_weight: ArrayLike | None = None) -> float:
        """R² of `predict`, over the rows that have a target."""
        predictions, target = predictions_and_target(self.predict, X, y)
        known = ~np.isnan(truth := self._family.numbers(target))
        weights = np.ones(len(known)) if sample_weight is None else np.asarray(sample_weight)
        return float(r2_score(truth[known], predictions[known], sample_weight=weights[known]))

    def summary(self) -> Summary:
        """The loss, the certificate and a table of coefficients, as text."""
        check_is_fitted(self)
        family, active, count = self._family, self._encoding.active, len(self.solution_.weights)
        tables = f"the {count} imputed tables" if count > 1 else "the table"
        unit = f", of residuals in units of {family.scale:.4g}" if family.is_of_residual else ""
        facts = {
            "Rows": f"{self.n_rows_}, of which {self.n_observed_[-1]} have the target",
            **weight_facts(self.effective_rows_),
            "Loss": f"{family.name}{unit}; ridge {self.ridge:g}{', declared terms' if self._limits else ''}",
            "Certificate": f"{describe_certificate(self.solution_)}, for {tables}",
            "Worst mean loss": f"{self.solution_.value:.4g}, with the penalties",
        }
        seen = np.full(len(active), "left out", dtype=object)
        seen[active] = self.n_observed_[:-1]
        columns = {"coef": [self.intercept_, *self.coef_], "rows seen": ["", *seen]}
        return format_summary(
            f"Robust generalised linear model of {self.target_name_}",
            facts,
            pd.DataFrame(columns, index=["(intercept)", *self.terms_]),
            reference_levels(self._encoding),
            f"Coefficients are of {family.score_words}, in the data's units. The certificate is for {tables} alone: "
            "it says nothing of other values in the gaps, or of the population.",
        )

    @property
    def feature_importances_(self) -> Array:
        """For each column of X, the standard deviation of its part of the score."""
        check_is_fitted(self)
        slopes = self._family.scale * self.solution_.theta[None, :-1]
        return column_importances(self._encoding, slopes, self._normal.covariance)

    def _check_loaded(self) -> None:
        active = int(self._encoding.active.sum())
        check_shapes(self, coef_=(len(self._encoding.terms),), n_observed_=(active + 1,))
        check_shapes(self.solution_, theta=(active + 1,))
        check_shapes(self._normal, mean=(active,), covariance=(active, active))
        if not isinstance(self._family, Family):
            raise ValueError("the model has no loss")

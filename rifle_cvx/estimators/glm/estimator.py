"""A generalised linear model (GLM) that is robust to the imputation of missing values.

A fit draws several imputed data sets X_1, ..., X_m given the target, and then solves the scenario problem

    minimise over (w, b)   max over k   mean_i loss(y_i, x_ki'w + b) + ridge · ‖w‖² + penalty(w).
"""

from functools import partial
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from rifle_cvx._utils.checks import Array, check_shapes
from rifle_cvx._utils.seeds import private_stream
from rifle_cvx._utils.threads import serial_blas
from rifle_cvx._utils.weights import weights_of_rows
from rifle_cvx.estimators.base import LinearModel
from rifle_cvx.estimators.declarations import standardised_penalty
from rifle_cvx.estimators.glm.families import Family
from rifle_cvx.estimators.glm.imputation import draw_imputed_data_sets
from rifle_cvx.estimators.glm.incomplete_rows import incomplete_row_scores
from rifle_cvx.estimators.glm.parameters import GLMParameters
from rifle_cvx.estimators.slope_constraints import SlopeConstraints
from rifle_cvx.estimators.summary import Summary, describe_certificate, format_summary, reference_levels, weight_facts
from rifle_cvx.formulations.scenario.problem import ScenarioProblem
from rifle_cvx.preprocessing.encoding import PlainTerms
from rifle_cvx.preprocessing.frames import ColumnLike, TableLike
from rifle_cvx.preprocessing.importances import column_importances
from rifle_cvx.preprocessing.inputs import TrainingData, empty_target_error, partitionwise, predictions_and_target


class RobustGLM(RegressorMixin, GLMParameters, LinearModel):
    """The linear score whose mean loss is least in the worst of several imputed data sets.

    X and y may have missing values. Text, boolean and category columns are one-hot encoded.

    Parameters
    ----------
    loss : str or loss of the score, default "huber"
        "poisson", "logistic", "gamma", "huber", "huber:THRESHOLD", "quantile:LEVEL", or one from `Loss.of_score`.
    ridge : float, default 0.0
        The weight of the squared standardised coefficients, beside the mean loss.
    penalty : callable, optional
        A function from a CVXPY vector of the standardised coefficients to a convex penalty.
    constraints : callable, optional
        A function from a CVXPY vector that stands for `coef_` to a list of convex constraints.
    random_state : int, Generator or None, default 0
        The seed for the imputations.

    Attributes
    ----------
    coef_ : ndarray
        The score's coefficients in the data's units, for the terms named in `terms_`.
    intercept_ : float
        The score's intercept in the data's units.
    problem_ : ScenarioProblem
        The problem, with the standardised imputed data sets. A model file holds no rows, and so no `problem_`.
    solution_ : Solution
        Its solution, with a certificate for those data sets.
    effective_rows_ : float or None
        The effective sample size of a weighted fit, or None without weights.
    notes_ : list of str
        Each decision taken for the user, in words.

    Examples
    --------
    >>> import numpy as np
    >>> import rifle_cvx as rc
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(500, 2))
    >>> y = rng.poisson(np.exp(2 + X @ [0.5, -0.3]))
    >>> X[rng.random(X.shape) < 0.1] = np.nan
    >>> rc.RobustGLM(loss="poisson").fit(X, y).coef_.round(1)
    array([ 0.5, -0.3])
    """

    def fit(
        self, X: "TableLike | TrainingData", y: "ColumnLike | None", sample_weight: ArrayLike | None = None
    ) -> Self:
        """Draw the imputed data sets, and minimise the worst of their mean losses.

        Parameters
        ----------
        X : array, DataFrame or Dask collection
            The training rows, which may have missing values.
        y : array or Series
            The target. A row without one has no loss, but informs the imputation model.
        sample_weight : array, optional
            A survey weight for each row, as in `RobustRegressor.fit`. It weighs the loss and the imputation models.

        Returns
        -------
        RobustGLM
            This model, fitted.
        """
        from rifle_cvx.estimators.glm import fitting  # CVXPY is slow to load, and predicting does not need it.

        family, loss = fitting.family_and_loss(self.loss)
        self._check_parameters()
        rng = private_stream(self.random_state, "imputed tables")
        training = self._start_fit(X, y, sample_weight)

        # The family reads the target, so the last column of the encoded blocks is only a placeholder.
        plain_terms = PlainTerms(training, lambda target: np.zeros(len(target)))
        encoding, notes = plain_terms.fit_encoding()
        # An intercept alone can be fitted, but a penalty or constraints need a slope to act on.
        usable_terms = encoding.active_terms if self.penalty or self.constraints else encoding.terms
        if not usable_terms:
            raise ValueError(f"no column is left to predict from. {' '.join(notes)}")
        target_column = pd.concat(training.targets.results(lambda block: block))
        family = family.with_labels(target_column, notes)
        # A sample as large as the table is all of its rows, in memory.
        terms = plain_terms.standardised(encoding).sample(len(target_column))[:, :-1]
        target = family.numeric_target(target_column)
        has_target = ~np.isnan(target)
        if not has_target.any():
            raise empty_target_error(training.target_name)
        notes = training.notes + notes + encoding.redundancy_notes(terms)

        imputation_target = fitting.target_for_imputation(family, target)
        with serial_blas(terms.shape[1]):
            data_sets, normal = draw_imputed_data_sets(
                terms, imputation_target, training.weights, encoding.active_term_columns, rng, notes
            )

        weights = weights_of_rows(training.weights, has_target)
        if weights is not None:
            weights = weights / weights.mean()
        family = fitting.with_robust_scale(family, data_sets, target[has_target], weights)
        penalty = standardised_penalty(self.penalty, self.constraints, encoding, family.scale)
        build_problem = partial(
            ScenarioProblem, data_sets, loss=loss, ridge=float(self.ridge), penalty=penalty, row_weights=weights
        )
        problem, solution = fitting.solve_and_warn(
            build_problem, target[has_target], family, notes, has_penalty=bool(penalty)
        )

        slopes = solution.theta[:-1]
        offset = solution.theta[-1]
        # The residuals have a row for each imputed data set. Missing values can hide at most the score's variance.
        residuals = problem.y - data_sets @ slopes - offset
        score_variance = float(slopes @ normal.covariance @ slopes)
        self.problem_ = problem
        self.solution_ = solution
        self._family = family.with_quantile_shifts(residuals, score_variance, weights)
        self.coef_, intercept = encoding.to_original_units(
            family.scale * slopes, family.location + family.scale * offset
        )
        self.intercept_ = float(intercept)
        self._encoding = encoding
        self._slope_constraints = SlopeConstraints.of(penalty)
        self._normal = normal
        self.n_rows_ = len(target)
        self.n_observed_ = np.append(np.isfinite(terms).sum(axis=0), has_target.sum())
        self.target_name_ = training.target_name
        self.notes_ = notes  # This comes last, since it marks the model as fitted.
        return self

    @partitionwise
    def predict(self, X: TableLike) -> Array:
        """Predict the target's mean, probability or quantile, given each row's observed values.

        Parameters
        ----------
        X : array, DataFrame or Dask collection
            Rows with the columns of the fit, which may have missing values.

        Returns
        -------
        ndarray
            A prediction for each row. For a loss from `Loss.of_score` it is the score.
        """
        table = self._table(X)
        terms = self._encoding.transform(table)
        slopes = self.solution_.theta[:-1]
        means = terms @ slopes
        variances = np.zeros(len(terms))
        is_incomplete = np.isnan(terms).any(axis=1)
        if is_incomplete.any():
            means[is_incomplete], variances[is_incomplete] = incomplete_row_scores(
                terms[is_incomplete], slopes, self._normal, self._slope_constraints
            )
        return self._family.predictions(means + self.solution_.theta[-1], variances)

    def score(self, X: TableLike, y: ColumnLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the R² of `predict`.

        Parameters
        ----------
        X : array, DataFrame or Dask collection
            Rows with the columns of the fit, which may have missing values.
        y : array or Series
            Their targets, which may be missing.
        sample_weight : array, optional
            A weight for each row.

        Returns
        -------
        float
            R² over the rows that have a target.
        """
        predictions, target_column = predictions_and_target(self.predict, X, y)
        target = self._family.numeric_target(target_column)
        has_target = ~np.isnan(target)
        weights = np.ones(len(target)) if sample_weight is None else np.asarray(sample_weight)
        return float(r2_score(target[has_target], predictions[has_target], sample_weight=weights[has_target]))

    def summary(self) -> Summary:
        """Describe the fitted model.

        Returns
        -------
        str
            The loss, the certificate and a table of coefficients.
        """
        check_is_fitted(self)
        family = self._family
        n_data_sets = len(self.solution_.weights)
        data_sets = f"the {n_data_sets} imputed data sets" if n_data_sets > 1 else "the table"
        unit = f", of residuals in units of {family.scale:.4g}" if family.is_of_residual else ""
        facts = {
            "Rows": f"{self.n_rows_}, of which {self.n_observed_[-1]} have the target",
            **weight_facts(self.effective_rows_),
            "Loss": f"{family.name}{unit}; ridge {self.ridge:g}{', declared terms' if self._slope_constraints else ''}",
            "Certificate": f"{describe_certificate(self.solution_)}, for {data_sets}",
            "Worst mean loss": f"{self.solution_.value:.4g}, with the penalties",
        }
        n_observed = np.full(len(self._encoding.active), "left out", dtype=object)
        n_observed[self._encoding.active] = self.n_observed_[:-1]
        columns = {"coef": [self.intercept_, *self.coef_], "rows seen": ["", *n_observed]}
        return format_summary(
            f"Robust generalised linear model of {self.target_name_}",
            facts,
            pd.DataFrame(columns, index=["(intercept)", *self.terms_]),
            reference_levels(self._encoding),
            f"Coefficients are of {family.score_description}, in the data's units. The certificate is for {data_sets} "
            "alone: it says nothing of other imputations, or of the population.",
        )

    @property
    def feature_importances_(self) -> Array:
        """For each column of X, the standard deviation of its part of the score."""
        check_is_fitted(self)
        slopes = self._family.scale * self.solution_.theta[None, :-1]
        return column_importances(self._encoding, slopes, self._normal.covariance)

    def _check_loaded(self) -> None:
        n_active = int(self._encoding.active.sum())
        check_shapes(self, coef_=(len(self._encoding.terms),), n_observed_=(n_active + 1,))
        check_shapes(self.solution_, theta=(n_active + 1,))
        check_shapes(self._normal, mean=(n_active,), covariance=(n_active, n_active))
        if not isinstance(self._family, Family):
            raise ValueError("the model has no loss")

"""Distributionally robust linear classification from a table with missing values (RIFLE; Baharlouei et al., 2023).

A fit standardises the table, chooses its settings by cross-validation, estimates each class's mean and covariance, and
then minimises the worst-case expected loss of the margin over sets about those estimates. This is robust linear or
quadratic discriminant analysis (LDA or QDA), and `formulations.margin` states its problem.
"""

from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from rifle_cvx._utils.blocks import sampled_weights
from rifle_cvx._utils.checks import Array, Indices
from rifle_cvx._utils.cross_validation import N_FOLDS, candidate_values
from rifle_cvx.core.solution import Solution
from rifle_cvx.estimators.classification.encoded_data import EncodedClassData, encode_by_transform
from rifle_cvx.estimators.classification.fitted import FittedClassifier
from rifle_cvx.estimators.classification.odds import fit_odds_scale, predicted_codes
from rifle_cvx.estimators.classification.parameters import COVARIANCE_MODELS, ClassifierParameters
from rifle_cvx.estimators.classification.summary import classification_summary
from rifle_cvx.estimators.classification.tuning import (
    RADII,
    RIDGES,
    ClassifierCandidate,
    ClassifierTuner,
    approximate_thetas,
)
from rifle_cvx.estimators.declarations import standardised_penalty
from rifle_cvx.estimators.margins import as_loss, solve_with_notes, standardised_bounds, usable_ridge
from rifle_cvx.estimators.regression.regressor import RobustRegressor
from rifle_cvx.estimators.scoring import MissingLabelClassifierMixin
from rifle_cvx.estimators.slope_constraints import SlopeConstraints
from rifle_cvx.estimators.summary import Summary
from rifle_cvx.estimators.uncertainty import ClassUncertainty, check_set_size, one_vs_rest
from rifle_cvx.formulations.margin.problem import Group, MarginProblem
from rifle_cvx.formulations.ridge.problem import RidgeProblem
from rifle_cvx.losses.expectation import ConvexLoss, Logistic
from rifle_cvx.moments.classes import ClassMoments
from rifle_cvx.moments.scores import conditional_scores
from rifle_cvx.moments.standardised_estimate import FIT_STOPPING_RULE, affordable_methods
from rifle_cvx.preprocessing.encoding import Encoding
from rifle_cvx.preprocessing.expansion import check_degree
from rifle_cvx.preprocessing.frames import ColumnLike, TableLike
from rifle_cvx.preprocessing.inputs import TrainingData
from rifle_cvx.preprocessing.labels import (
    class_notes,
    class_weight_totals,
    classes_and_sizes,
    read_class_weight,
    separation_notes,
)

# Self-training stops here even if some labels still change, since every round estimates the moments again.
_MAX_RELABELLING_ROUNDS = 5


class _ClassifierSolutions(NamedTuple):
    """The solved problems: one for two classes, and otherwise one for each class against the rest.

    A row of `thetas` has a problem's slopes and then its intercept. `odds_scale` turns the scores into log-odds.
    """

    problems: tuple[MarginProblem | RidgeProblem, ...]
    solutions: tuple[Solution, ...]
    thetas: Array
    odds_scale: float
    settings: ClassifierCandidate
    slope_constraints: SlopeConstraints | None = None


class RobustClassifier(MissingLabelClassifierMixin, ClassifierParameters, FittedClassifier):
    """A distributionally robust linear classifier: the best in the worst case over the classes' means and covariances.

    X and y may have missing values. More than two classes are fitted one against the rest.

    Parameters
    ----------
    loss : str or Loss, default "logistic"
        "logistic", "hinge", "squared-hinge", or a `Loss` of the margin.
    radius : float or "auto", default "auto"
        The size of the uncertainty sets, in standard errors, as in `RobustRegressor`.
    ridge : float or "auto", default "auto"
        The ridge penalty on the standardised coefficients.
    moments : {"auto", "pairwise", "em"}, default "auto"
        How the moments are estimated: from the available pairs of values, or by the EM algorithm.
    covariance : {"auto", "shared", "per-class"}, default "auto"
        "shared" is robust LDA, and "per-class" is the RIFLE paper's robust QDA.
    covariance_set : {"bootstrap", "box"}, default "bootstrap"
        "bootstrap" guards against `n_covariances` resampled matrices, and "box" against every positive semidefinite
        matrix in the confidence box.
    n_covariances : int, default 10
        The number of bootstrap covariances.
    smoothing : float, default 0.0
        The RIFLE paper's δ, which smooths the maximum over the bootstrap covariances.
    distribution : {"normal", "any"}, default "normal"
        The distribution of each class. "any" is the worst one with the given moments, for piecewise-linear losses.
    l1 : float, default 0.0
        The lasso penalty on the standardised coefficients.
    bounds : (low, high) or dict of those by term, optional
        Bounds on `coef_`. (0, None) fixes a sign.
    penalty : callable, optional
        A function from a CVXPY vector of the standardised coefficients to a convex penalty.
    constraints : callable, optional
        A function from a CVXPY vector that stands for each row of `coef_` to a list of convex constraints.
    degree : {1, 2}, default 1
        Degree 2 adds the products of columns, which makes the boundary quadratic.
    tails : {"auto", "asinh", "none"}, default "auto"
        Whether heavy-tailed columns get the asinh transform. "auto" tries both.
    class_weight : "balanced" or dict by label, optional
        The weight of each class in the loss.
    missing_labels : {"moments", "posterior", "relabel"}, default "moments"
        How rows without a label count. With "moments" they inform EM's moments of the columns. "posterior" is EM over
        their Gaussian posterior, and "relabel" is EM that labels them by the model.
    method : {"margin", "regression"}, default "margin"
        "regression" thresholds a robust regression on the labels.
    solver : str or callable, default "auto"
        The solver, as in `solve`.
    tol : float, default 1e-7
        The relative duality gap to solve to.
    max_iter : int, optional
        The limit on the solver's iterations.
    random_state : int, Generator or None, default 0
        The seed for the folds and the resamples.

    Attributes
    ----------
    classes_ : ndarray
        The labels.
    coef_, intercept_ : ndarray
        As in scikit-learn, in the data's units, for the terms named in `terms_`.
    feature_importances_ : ndarray
        For each column of X, the standard deviation of its part of the score.
    problems_, solutions_ : tuple
        What was solved, and its certificates: one for two classes, and otherwise one for each class. `problem_` and
        `solution_` are the first of each.
    moments_, covariance_, tails_ : str
        The moment estimator, the covariance model and the transform that were used.
    radius_, ridge_ : float
        The radius and the ridge that were used.
    cv_results_ : DataFrame or None
        Each candidate's held-out error.
    effective_rows_ : float or None
        The effective sample size of a weighted fit, or None without weights.
    notes_ : list of str
        Each decision taken for the user, in words.

    Examples
    --------
    >>> import numpy as np
    >>> import rifle_cvx as rc
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(300, 2))
    >>> y = np.where(X[:, 0] + rng.normal(size=300) > 0, "yes", "no")
    >>> X[rng.random(X.shape) < 0.2] = np.nan
    >>> model = rc.RobustClassifier(radius=0.1, ridge=0.01).fit(X, y)
    >>> model.predict([[2.0, np.nan], [-2.0, 0.0]]).tolist()
    ['yes', 'no']
    """

    def fit(
        self, X: "TableLike | TrainingData", y: "ColumnLike | None", sample_weight: ArrayLike | None = None
    ) -> Self:
        """Tune the settings that are "auto", estimate the classes' moments, and solve the robust problems.

        Parameters
        ----------
        X : array, DataFrame or Dask collection
            The training rows, which may have missing values.
        y : array or Series
            The labels, which may be missing.
        sample_weight : array, optional
            A survey weight for each row, as in `RobustRegressor.fit`. `class_weight` multiplies it.

        Returns
        -------
        RobustClassifier
            This model, fitted.
        """
        self._check_parameters()
        loss = as_loss(self.loss, of_margin=True)
        training = self._start_fit(X, y, sample_weight)
        labels, class_sizes = classes_and_sizes(training.targets, training.target_name)
        class_totals: Indices | Array = class_sizes
        if training.weights is not None:
            class_totals = class_weight_totals(training.targets, labels, training.weights)
        class_weights = read_class_weight(self.class_weight, labels, class_totals)

        # A transform would change the meaning of the coefficients that the user has constrained.
        tails = "none" if self.tails == "auto" and self._constrains_coefficients else self.tails
        data_by_transform = encode_by_transform(training, labels, tails, check_degree(self.degree))
        notes: list[str] = []
        settings, cv_results = self._tune(data_by_transform, class_weights, loss, notes)
        data = data_by_transform[settings.transform]

        moments = self._estimate_class_moments(data, labels, class_sizes, settings, notes)
        if self.method == "margin":
            solved = self._solve_margin_problems(data.encoding, moments, class_weights, settings, loss, notes)
        else:
            solved = self._solve_regressions(moments, labels, class_totals, class_weights, settings, notes)

        self.target_name_ = training.target_name
        self.n_rows_ = data.blocks.n_rows
        self.cv_results_ = cv_results
        self.classes_ = labels
        self.class_count_ = class_sizes
        self._encoding = data.encoding
        self._marginal_normal = moments.marginal
        self._store_solutions(solved)
        self.notes_ = data.notes + notes + self._separation_notes(data)
        return self

    def summary(self) -> Summary:
        """Describe the fitted model.

        Returns
        -------
        str
            The settings, the certificates and a table of coefficients.
        """
        check_is_fitted(self)
        return classification_summary(self)

    def _tune(
        self, data_by_transform: dict[str, EncodedClassData], class_weights: Array, loss: ConvexLoss, notes: list[str]
    ) -> tuple[ClassifierCandidate, pd.DataFrame | None]:
        """Return the settings to use, and the candidates' held-out errors if there was cross-validation."""
        radii = candidate_values("radius", self.radius, RADII)
        ridges = candidate_values("ridge", self.ridge, RIDGES)
        # The transforms have the same rows, labels and missing values, so the first serves for the checks below.
        data = next(iter(data_by_transform.values()))

        # Invalid bounds and declarations, and sets too large to hold, are refused before the slow part.
        standardised_bounds(self.bounds, data.encoding)
        has_declarations = standardised_penalty(self.penalty, self.constraints, data.encoding) is not None
        n_sets = len(class_weights) if self.covariance == "per-class" else 1
        matrices_per_set = self.n_covariances if max(radii) else 1
        check_set_size(n_sets * matrices_per_set, data.terms.shape[1])

        # The moments are estimated on the sample for each fold and transform, and then once on all the rows.
        n_passes = N_FOLDS * len(data_by_transform) + data.blocks.n_rows / len(data.terms)
        methods = affordable_methods(self.moments, data.terms, n_passes, notes)
        covariances = COVARIANCE_MODELS if self.covariance == "auto" else [self.covariance]
        tuner = ClassifierTuner(
            terms_by_transform={name: encoded.terms for name, encoded in data_by_transform.items()},
            codes=data.codes,
            row_weights=sampled_weights(data.weights, len(data.terms)),
            class_weights=class_weights,
            loss=loss,
            l1=self.l1,
            random_state=self.random_state,
        )
        settings, cv_results = tuner.choose(methods, covariances, radii, ridges, notes)
        if cv_results is not None:
            if self.covariance_set != "bootstrap":
                notes.append(f"The settings were tuned with the {loss.name} loss and bootstrap covariances, for speed.")
            if self.distribution != "normal":
                notes.append("The settings were tuned for normal classes, for speed.")
            if has_declarations:
                notes.append("The settings were tuned without the declared penalty and constraints, for speed.")
        return settings, cv_results

    def _estimate_class_moments(
        self,
        data: EncodedClassData,
        labels: np.ndarray,
        class_sizes: Indices,
        settings: ClassifierCandidate,
        notes: list[str],
    ) -> ClassMoments:
        """Estimate each class's moments, counting the unlabelled rows as `missing_labels` asks."""
        moments = ClassMoments.of(
            data.terms, data.codes, len(labels), settings.moments, FIT_STOPPING_RULE, data.blocks, data.weights
        )
        notes += class_notes(labels, class_sizes, moments.counts, data.encoding.active_terms)
        if moments.sampled_share < 1:
            sample = f"a sample of {len(data.terms)} rows"
            notes.append(f"All but the class means and the shared covariance comes from {sample}.")
        n_unlabelled = data.blocks.n_rows - class_sizes.sum()
        if not n_unlabelled:
            return moments

        if self.missing_labels == "posterior":
            moments = moments.with_posterior_labels()
            treatment = "they count for each class by their Gaussian posterior"
        elif self.missing_labels == "relabel":
            moments = self._self_train(moments, settings)
            treatment = "they were labelled by the logistic model, which was then fitted again"
        elif settings.moments == "em":
            treatment = "they inform the moments"
        else:
            treatment = "they only set the columns' units"
        notes.append(f"{n_unlabelled} rows have no label; {treatment}.")
        return moments

    def _self_train(self, moments: ClassMoments, settings: ClassifierCandidate) -> ClassMoments:
        """Label the unlabelled rows by a logistic fit and estimate the moments again, until the labels settle."""
        terms = moments.table
        observed_codes = moments.codes
        n_classes = len(moments.counts)
        for _ in range(_MAX_RELABELLING_ROUNDS):
            groups = self._class_groups(moments, np.ones(n_classes), settings, is_approximate=True)
            thetas = approximate_thetas(groups, [settings.ridge], self.l1, Logistic())[0]
            means, _ = conditional_scores(moments.marginal, terms, thetas[:, :-1])
            codes = np.where(observed_codes < 0, predicted_codes(means + thetas[:, -1]), observed_codes)
            if (codes == moments.codes).all():
                break
            moments = ClassMoments.of(
                terms, codes, n_classes, settings.moments, FIT_STOPPING_RULE, weights=moments.weights
            )
        return moments

    def _class_groups(
        self,
        moments: ClassMoments,
        class_weights: Array,
        settings: ClassifierCandidate,
        *,
        is_approximate: bool = False,
    ) -> list[Group]:
        """Return each class's uncertainty sets. The approximate solver takes no box, so it gets bootstrap matrices."""
        uses_bootstrap = is_approximate or self.covariance_set == "bootstrap"
        uncertainty = ClassUncertainty(
            moments,
            shared=settings.covariance == "shared",
            count=self.n_covariances if uses_bootstrap else None,
            random_state=self.random_state,
        )
        return uncertainty.groups(settings.radius, class_weights)

    def _solve_margin_problems(
        self,
        encoding: Encoding,
        moments: ClassMoments,
        class_weights: Array,
        settings: ClassifierCandidate,
        loss: ConvexLoss,
        notes: list[str],
    ) -> _ClassifierSolutions:
        """Minimise the worst-case expected loss of the margin, for each class against the rest."""
        groups = self._class_groups(moments, class_weights, settings)
        ridge = usable_ridge(settings.ridge, notes)
        bounds = standardised_bounds(self.bounds, encoding)
        penalty = standardised_penalty(self.penalty, self.constraints, encoding)
        slope_constraints = SlopeConstraints.of(penalty, self.l1, **bounds)
        options = {name: getattr(self, name) for name in ("smoothing", "l1", "distribution")}
        options |= {"ridge": ridge, "loss": loss, "penalty": penalty, **bounds}
        problems = tuple(MarginProblem(signed_groups, **options) for signed_groups in one_vs_rest(groups))
        solutions = []
        for problem in problems:
            solutions.append(solve_with_notes(problem, notes, self.solver, self.tol, self.max_iter))
        thetas = np.array([solution.theta for solution in solutions])
        # The logistic loss's scores are log-odds already.
        odds_scale = 1.0 if isinstance(loss, Logistic) else fit_odds_scale(groups, thetas)
        used = settings._replace(ridge=ridge)
        return _ClassifierSolutions(problems, tuple(solutions), thetas, odds_scale, used, slope_constraints)

    def _solve_regressions(
        self,
        moments: ClassMoments,
        labels: np.ndarray,
        class_totals: Indices | Array,
        class_weights: Array,
        settings: ClassifierCandidate,
        notes: list[str],
    ) -> _ClassifierSolutions:
        """Fit a robust regression to each class's indicator, and shift it so that its threshold is at 0."""
        options = {name: getattr(self, name) for name in ("solver", "tol", "max_iter", "random_state")}
        regressor = RobustRegressor(radius=self.radius, ridge=self.ridge, moments=settings.moments, **options)
        problems: list[Any] = []
        solutions = []
        theta_rows = []
        n_classes = len(class_weights)
        for code in [1] if n_classes == 2 else range(n_classes):
            indicator = pd.Series(moments.codes == code, dtype=float).where(moments.codes >= 0)
            regressor.fit(moments.table, indicator, moments.weights)
            # At this probability, the two kinds of error have the same weighted cost.
            weight_of_rest = np.average(np.delete(class_weights, code), weights=np.delete(class_totals, code))
            threshold = weight_of_rest / (weight_of_rest + class_weights[code])
            problems.append(regressor.problem_)
            solutions.append(regressor.solution_)
            theta_rows.append(np.append(regressor.coef_, regressor.intercept_ - threshold))
            own_settings = f"radius {regressor.radius_:g} and ridge {regressor.ridge_:g}"
            notes.append(f"The regression for class {labels[code]} used its own settings: {own_settings}.")
        thetas = np.array(theta_rows)
        nominal_groups = self._class_groups(moments, class_weights, settings._replace(radius=0.0))
        odds_scale = fit_odds_scale(nominal_groups, thetas)
        # Each regression has its own settings, which the notes give. The last one's are reported.
        used = settings._replace(radius=regressor.radius_, ridge=regressor.ridge_)
        return _ClassifierSolutions(tuple(problems), tuple(solutions), thetas, odds_scale, used)

    def _store_solutions(self, solved: _ClassifierSolutions) -> None:
        """Set the fitted attributes that come from the solved problems."""
        self.problems_ = solved.problems
        self.solutions_ = solved.solutions
        self._thetas = solved.thetas
        self._odds_scale = solved.odds_scale
        self._slope_constraints = solved.slope_constraints
        self.tails_ = solved.settings.transform
        self.moments_ = solved.settings.moments
        self.covariance_ = solved.settings.covariance
        self.radius_ = solved.settings.radius
        self.ridge_ = solved.settings.ridge
        self.coef_, self.intercept_ = self._encoding.to_original_units(solved.thetas[:, :-1], solved.thetas[:, -1])

    def _separation_notes(self, data: EncodedClassData) -> list[str]:
        """Return a note if the fitted scores separate the classes."""
        # Any score that separates the classes will do, so this skips declared constraints, which cost a solve for
        # each missingness pattern.
        score = self._scores if self._slope_constraints is None else self._unconstrained_scores
        is_labelled = data.codes >= 0
        return separation_notes(self.classes_, score(data.terms[is_labelled]), data.codes[is_labelled])

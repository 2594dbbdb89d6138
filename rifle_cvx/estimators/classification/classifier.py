"""Robust linear classification from a table with gaps."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from rifle_cvx._utils.blocks import sampled_weights
from rifle_cvx._utils.checks import Array, Indices, check_choice, check_count, check_number
from rifle_cvx._utils.cross_validation import candidate_values
from rifle_cvx._utils.seeds import Seed
from rifle_cvx.core.solution import Solution
from rifle_cvx.estimators.classification.fitted import FittedClassifier
from rifle_cvx.estimators.classification.odds import best_codes, odds_scale
from rifle_cvx.estimators.classification.summary import classification_summary
from rifle_cvx.estimators.classification.tables import Encoded, encodings
from rifle_cvx.estimators.classification.tuning import RADII, RIDGES, ClassTuner, Setting, rough_path
from rifle_cvx.estimators.declarations import ConstraintsLike, PenaltyLike, standardised_penalty
from rifle_cvx.estimators.margins import LossLike, as_loss, solve_with_notes, standardised_bounds, usable_ridge
from rifle_cvx.estimators.regression.regressor import RobustRegressor
from rifle_cvx.estimators.scoring import MissingLabelClassifierMixin
from rifle_cvx.estimators.slope_constraints import SlopeConstraints
from rifle_cvx.estimators.summary import Summary
from rifle_cvx.estimators.uncertainty import COVARIANCE_SETS, ClassUncertainty, check_set_size, one_vs_rest
from rifle_cvx.formulations.margin.problem import DISTRIBUTIONS, Group, MarginProblem
from rifle_cvx.formulations.ridge.problem import RidgeProblem
from rifle_cvx.formulations.solve import UserSolver
from rifle_cvx.losses.expectation import ConvexLoss, Logistic
from rifle_cvx.moments.classes import ClassMoments
from rifle_cvx.moments.estimate import METHODS
from rifle_cvx.moments.scores import conditional_scores
from rifle_cvx.moments.standardised_estimate import FIT_STOPPING_RULE, affordable_methods
from rifle_cvx.preprocessing.bounds import BoundsLike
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

_COVARIANCES = ("shared", "per-class")
_RELABELLINGS = 5


class Solved(NamedTuple):
    """One problem for two classes, and else one for each. `odds_scale` turns their scores into log-odds."""

    problems: tuple[MarginProblem | RidgeProblem, ...]
    solutions: tuple[Solution, ...]
    thetas: Array
    odds_scale: float
    setting: Setting
    limits: SlopeConstraints | None = None


@dataclass(kw_only=True, eq=False, repr=False)
class RobustClassifier(MissingLabelClassifierMixin, FittedClassifier):
    """A linear classifier that is best in the worst case over the classes' means and covariances.

    NaN is allowed in X and y. More than two classes are fitted one against the rest.

    Parameters
    ----------
    loss : "logistic", "hinge", "squared-hinge", or a `Loss` of the margin.
    radius, ridge, moments : as in `RobustRegressor`.
    covariance : "shared" (robust LDA), "per-class" (the paper's robust QDA), or "auto".
    covariance_set : "bootstrap" guards against `n_covariances` resampled matrices, and "box" against every
        PSD matrix of the confidence box. `smoothing` is the paper's δ, for the former.
    distribution : "normal", or "any" for the worst one with those moments (piecewise-linear losses).
    l1, bounds : a lasso penalty on the standardised coefficients, and limits on `coef_`: (low, high), or a
        dict of those by term. (0, None) fixes a sign.
    penalty, constraints : functions of a CVXPY vector with an entry for each term. The first gives a convex penalty
        on the standardised coefficients, and the second a list of constraints on `coef_`, for each class's row.
    degree : 2 adds the products of columns, which curves the boundary.
    tails : "asinh" squashes heavy-tailed columns, "none" does not, and "auto" tries both.
    class_weight : None, "balanced", or a dict by label.
    missing_labels : how rows without a label count. "moments": they inform EM's moments of the columns.
        "posterior": EM over their Gaussian posterior. "relabel": EM that labels them by the model.
    method : "margin", or "regression" to threshold a robust regression on the labels.
    solver, tol, max_iter : as in `solve`.

    Attributes
    ----------
    classes_, coef_, intercept_ : as in scikit-learn, for the terms named in `terms_`.
    feature_importances_ : for each column of X, the standard deviation of its part of the score.
    problems_, solutions_ : what was solved, and its certificates: one for two classes, else one per class.
        `problem_` and `solution_` are the first of each.
    moments_, covariance_, radius_, ridge_, tails_ : the settings used. `cv_results_` scores the candidates.
    effective_rows_ : as in `RobustRegressor`.
    notes_ : each decision taken for the user, in words.
    """

    loss: LossLike = "logistic"
    radius: float | str = "auto"
    ridge: float | str = "auto"
    moments: str = "auto"
    covariance: str = "auto"
    covariance_set: str = "bootstrap"
    n_covariances: int = 10
    smoothing: float = 0.0
    distribution: str = "normal"
    l1: float = 0.0
    bounds: BoundsLike | None = None
    penalty: PenaltyLike = None
    constraints: ConstraintsLike = None
    degree: int = 1
    tails: str = "auto"
    class_weight: str | Mapping[Hashable, float] | None = None
    missing_labels: str = "moments"
    method: str = "margin"
    solver: str | UserSolver = "auto"
    tol: float = 1e-7
    max_iter: int | None = None
    random_state: Seed = 0

    def fit(
        self, X: "TableLike | TrainingData", y: "ColumnLike | None", sample_weight: ArrayLike | None = None
    ) -> Self:
        """`sample_weight` is as in `RobustRegressor.fit`, and `class_weight` multiplies it."""
        loss, notes = self._checked_loss(), list[str]()
        training = self._start_fit(X, y, sample_weight)
        labels, sizes = classes_and_sizes(training.targets, training.target_name)
        masses = sizes if training.weights is None else class_weight_totals(training.targets, labels, training.weights)
        weights = read_class_weight(self.class_weight, labels, masses)
        tails = "none" if self.tails == "auto" and _any_given(self.bounds, self.constraints) else self.tails
        encoded = encodings(training, labels, tails, check_degree(self.degree))
        setting, scores = self._tuned(encoded, weights, loss, notes)
        rows = encoded[setting.transform]
        classes = self._classes(rows, labels, sizes, setting, notes)
        if self.method == "margin":
            solved = self._margins(rows.encoding, classes, weights, setting, loss, notes)
        else:
            solved = self._regressions(classes, labels, masses, weights, setting, notes)
        self.target_name_, self.n_rows_, self.cv_results_ = training.target_name, rows.blocks.n_rows, scores
        self.classes_, self.class_count_, self._encoding, self._whole = labels, sizes, rows.encoding, classes.marginal
        self.problems_, self.solutions_, self._thetas, self._odds_scale, used, self._limits = solved
        self.tails_, self.moments_, self.covariance_, self.radius_, self.ridge_ = used
        self.coef_, self.intercept_ = rows.encoding.to_original_units(solved.thetas[:, :-1], solved.thetas[:, -1])
        # Any score can show that classes are separable, and declared limits may cost a solve for each row.
        known, score = rows.codes >= 0, self._scores if solved.limits is None else self._averaged_scores
        self.notes_ = rows.notes + notes + separation_notes(labels, score(rows.terms[known]), rows.codes[known])
        return self

    def summary(self) -> Summary:
        """The settings, the certificates and a table of coefficients, as text."""
        check_is_fitted(self)
        return classification_summary(self)

    def _checked_loss(self) -> ConvexLoss:
        check_choice("moments", self.moments, ("auto", *METHODS))
        check_choice("covariance", self.covariance, ("auto", *_COVARIANCES))
        check_choice("covariance_set", self.covariance_set, COVARIANCE_SETS)
        check_choice("distribution", self.distribution, DISTRIBUTIONS)
        check_choice("tails", self.tails, ("auto", "asinh", "none"))
        check_choice("missing_labels", self.missing_labels, ("moments", "posterior", "relabel"))
        check_choice("method", self.method, ("margin", "regression"))
        check_count("n_covariances", self.n_covariances)
        check_number("smoothing", self.smoothing)
        check_number("l1", self.l1)
        loss = as_loss(self.loss, of_margin=True)
        if self.distribution == "any":
            loss.pieces()
        is_plain = isinstance(loss, Logistic) and not self.l1
        if self.method == "regression" and (not is_plain or _any_given(self.bounds, self.penalty, self.constraints)):
            raise ValueError(
                "method='regression' is least squares on the labels, and takes no loss, l1 or bounds, "
                "and no penalty or constraints"
            )
        return loss

    def _tuned(
        self, encoded: dict[str, Encoded], weights: Array, loss: ConvexLoss, notes: list[str]
    ) -> tuple[Setting, pd.DataFrame | None]:
        radii, ridges = candidate_values("radius", self.radius, RADII), candidate_values("ridge", self.ridge, RIDGES)
        encoding, blocks, terms, codes, _, shares = next(iter(encoded.values()))
        # Bad limits are refused before the slow part.
        standardised_bounds(self.bounds, encoding)
        is_declared = standardised_penalty(self.penalty, self.constraints, encoding) is not None
        sets = len(weights) if self.covariance == "per-class" else 1
        check_set_size(sets * (self.n_covariances if max(radii) else 1), terms.shape[1])
        methods = affordable_methods(self.moments, terms, 5 * len(encoded) + blocks.n_rows / len(terms), notes)
        covariances = _COVARIANCES if self.covariance == "auto" else [self.covariance]
        tables = {name: each.terms for name, each in encoded.items()}
        tuner = ClassTuner(
            tables, codes, sampled_weights(shares, len(terms)), weights, loss, self.l1, self.random_state
        )
        setting, scores = tuner.choose(methods, covariances, radii, ridges, notes)
        if scores is not None and self.covariance_set != "bootstrap":
            notes.append(f"The settings were tuned with the {loss.name} loss and bootstrap covariances, for speed.")
        if scores is not None and self.distribution != "normal":
            notes.append("The settings were tuned for normal classes, for speed.")
        if scores is not None and is_declared:
            notes.append("The settings were tuned without the declared penalty and constraints, for speed.")
        return setting, scores

    def _classes(
        self, rows: Encoded, labels: np.ndarray, sizes: Indices, setting: Setting, notes: list[str]
    ) -> ClassMoments:
        classes = ClassMoments.of(
            rows.terms, rows.codes, len(labels), setting.moments, FIT_STOPPING_RULE, rows.blocks, rows.weights
        )
        notes += class_notes(labels, sizes, classes.counts, rows.encoding.active_terms)
        if classes.sampled_share < 1:
            sample = f"a sample of {len(rows.terms)} rows"
            notes.append(f"All but the class means and the shared covariance comes from {sample}.")
        if unlabelled := rows.blocks.n_rows - sizes.sum():
            classes, use = self._with_unlabelled_rows(classes, setting)
            notes.append(f"{unlabelled} rows have no label; {use}.")
        return classes

    def _with_unlabelled_rows(self, classes: ClassMoments, setting: Setting) -> tuple[ClassMoments, str]:
        if self.missing_labels == "posterior":
            return classes.with_posterior_labels(), "they count for each class by their Gaussian posterior"
        if self.missing_labels == "moments":
            return classes, "they inform the moments" if setting.moments == "em" else "they only set the columns' units"
        terms, given, count = classes.table, classes.codes, len(classes.counts)
        for _ in range(_RELABELLINGS):
            groups = self._groups(classes, np.ones(count), setting, is_rough=True)
            thetas = rough_path(groups, [setting.ridge], self.l1, Logistic())[0]
            scores = conditional_scores(classes.marginal, terms, thetas[:, :-1])[0] + thetas[:, -1]
            guessed = np.where(given < 0, best_codes(scores), given)
            if (guessed == classes.codes).all():
                break
            classes = ClassMoments.of(
                terms, guessed, count, setting.moments, FIT_STOPPING_RULE, weights=classes.weights
            )
        return classes, "they were labelled by the logistic model, which was then fitted again"

    def _groups(
        self, classes: ClassMoments, weights: Array, setting: Setting, *, is_rough: bool = False
    ) -> list[Group]:
        """A rough solve has no route for a box, so it takes bootstrap covariances."""
        count = self.n_covariances if is_rough or self.covariance_set == "bootstrap" else None
        shared = setting.covariance == "shared"
        uncertainty = ClassUncertainty(classes, shared=shared, count=count, random_state=self.random_state)
        return uncertainty.groups(setting.radius, weights)

    def _margins(
        self,
        encoding: Encoding,
        classes: ClassMoments,
        weights: Array,
        setting: Setting,
        loss: ConvexLoss,
        notes: list[str],
    ) -> Solved:
        groups, ridge = self._groups(classes, weights, setting), usable_ridge(setting.ridge, notes)
        options = {name: getattr(self, name) for name in ("smoothing", "l1", "distribution")}
        bounds = standardised_bounds(self.bounds, encoding)
        penalty = standardised_penalty(self.penalty, self.constraints, encoding)
        limits = SlopeConstraints.of(penalty, self.l1, **bounds)
        options |= {"ridge": ridge, "loss": loss, "penalty": penalty, **bounds}
        problems = tuple(MarginProblem(signed, **options) for signed in one_vs_rest(groups))
        solve = partial(solve_with_notes, notes=notes, solver=self.solver, tol=self.tol, max_iter=self.max_iter)
        solutions = tuple(map(solve, problems))
        thetas = np.array([solution.theta for solution in solutions])
        scale = 1.0 if isinstance(loss, Logistic) else odds_scale(groups, thetas)
        return Solved(problems, solutions, thetas, scale, setting._replace(ridge=ridge), limits)

    def _regressions(
        self,
        classes: ClassMoments,
        labels: np.ndarray,
        sizes: Indices | Array,
        weights: Array,
        setting: Setting,
        notes: list[str],
    ) -> Solved:
        options = {name: getattr(self, name) for name in ("solver", "tol", "max_iter", "random_state")}
        regressor = RobustRegressor(radius=self.radius, ridge=self.ridge, moments=setting.moments, **options)
        found, codes = [], classes.codes
        for code in range(len(weights) == 2, len(weights)):
            regressor.fit(classes.table, pd.Series(codes == code, dtype=float).where(codes >= 0), classes.weights)
            rest = np.average(np.delete(weights, code), weights=np.delete(sizes, code))
            theta = np.append(regressor.coef_, regressor.intercept_ - rest / (rest + weights[code]))
            found.append((regressor.problem_, regressor.solution_, theta))
            used = f"radius {regressor.radius_:g} and ridge {regressor.ridge_:g}"
            notes.append(f"The regression for class {labels[code]} used its own settings: {used}.")
        problems, solutions, thetas = zip(*found, strict=True)
        scale = odds_scale(self._groups(classes, weights, setting._replace(radius=0.0)), np.array(thetas))
        setting = setting._replace(radius=regressor.radius_, ridge=regressor.ridge_)
        return Solved(problems, solutions, np.array(thetas), scale, setting)


def _any_given(*options: object) -> bool:
    return any(option is not None for option in options)

"""The largest mean loss over finitely many scenarios, as plain data, and its solution."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from importlib import import_module
from typing import NamedTuple, cast

import numpy as np

from rifle_cvx._utils.checks import Array, check_number, finite_array
from rifle_cvx._utils.rounding import EPSILON, LONG_EPSILON
from rifle_cvx._utils.weights import Weights
from rifle_cvx.core.problem import Problem
from rifle_cvx.core.solution import Solution
from rifle_cvx.formulations.scenario.baseline import InterceptOnlyModel, fit_intercept_only
from rifle_cvx.losses.row_loss import LossWithTargets, RowLoss, ValueAndDerivatives
from rifle_cvx.penalties.protocol import WeightPenalty

# A row's excess loss is its loss above the least that any score could give it. A model that fits almost exactly is
# judged against this share of the intercept-only model's mean excess.
_LEAST_SCALE_SHARE = 1e-3
# Outliers may raise the scale to this many times the median row's excess loss. Heavy-tailed noise seldom needs more.
_MOST_SCALE_IN_MEDIANS = 10.0
# A penalty's value comes rounded up. A lower bound takes off this share of it, which is far more than was added.
_PENALTY_ROUNDING = 1e-9


class WeightedLosses(NamedTuple):
    """Each row's loss times its weight, which is a convex loss of that row like any other."""

    unweighted: LossWithTargets
    weights: Array

    def values_and_errors(self, scores: Array) -> tuple[Array, Array]:
        """Return the weighted losses, and bounds on their rounding errors."""
        values, errors = self.unweighted.values_and_errors(scores)
        with np.errstate(over="ignore"):
            values = values * self.weights
            return values, (1 + 4 * EPSILON) * self.weights * errors + EPSILON * np.abs(values)

    def smoothed_derivatives(self, start: Array) -> Callable[[Array, float], ValueAndDerivatives]:
        """Return the function that gives the smoothed, weighted losses and their first two derivatives."""
        unweighted_at = self.unweighted.smoothed_derivatives(start)

        def weighted_at(scores: Array, smoothing: float) -> ValueAndDerivatives:
            plain = unweighted_at(scores, smoothing)
            return ValueAndDerivatives(
                plain.value * self.weights, plain.slope * self.weights, plain.curvature * self.weights
            )

        return weighted_at


class ObjectiveBounds(NamedTuple):
    """Bounds on the objective at one θ, which differ by rounding."""

    lower: float
    upper: float


@dataclass(frozen=True, eq=False, kw_only=True)
class ScenarioSolution(Solution):
    """The solution of a `ScenarioProblem`. It has every attribute of a `Solution`.

    Attributes
    ----------
    theta : ndarray of shape (d + 1,)
        The coefficients, with the intercept last.
    weights : ndarray of shape (m,)
        The worst-case probabilities of the scenarios, which prove `lower`.
    """

    weights: Array = field(repr=False)


@dataclass(frozen=True, eq=False)
class ScenarioProblem(Problem[ScenarioSolution]):
    """A generalised linear model under the worst of finitely many scenarios, such as imputed data sets.

    With θ = (w, w₀), the problem is::

        minimise over θ:   max over k of  mean_i loss(tables[k, i]'w + w₀, y[i])  +  ridge·‖w‖² + penalty(w)

    Parameters
    ----------
    tables : array_like of shape (m, n, d)
        The m scenarios. Each is a complete table of the same n rows and d columns.
    y : array_like of shape (n,)
        The target, which all scenarios share.
    loss : str or the result of `Loss.of_score`
        A loss that is convex in the score. The built-in ones are "poisson", "gamma" (both with the log link),
        "logistic" (for targets from 0 to 1), "huber" and "quantile". "huber:2" sets the threshold, and "quantile:0.3"
        the level. The attribute `loss` holds the loss itself, and not its name.
    ridge : float, default 0
        The weight of ‖w‖². The intercept is not penalised.
    penalty : Penalty, optional
        A declared penalty with its constraints, as `RobustGLM` builds it from its `penalty` and `constraints`.
    row_weights : array_like of shape (n,), optional
        Positive numbers that multiply the rows' losses. They are not rescaled.

    Attributes
    ----------
    dim : int
        The length of θ, which is d + 1.

    See Also
    --------
    RobustGLM : Builds this problem from an incomplete table, and keeps it as `problem_`.

    Examples
    --------
    The last value of the column is 2 in one scenario and 4 in the other.

    >>> import rifle_cvx as rc
    >>> tables = [[[0.0], [1.0], [2.0]], [[0.0], [1.0], [4.0]]]
    >>> solution = rc.solve(rc.ScenarioProblem(tables, [1.0, 2.0, 4.0], "poisson", ridge=0.1))
    >>> print(solution.status, solution.theta.shape, solution.weights.shape)
    optimal (2,) (2,)
    """

    has_intercept = True

    tables: Array = field(repr=False)
    y: Array = field(repr=False)
    loss: RowLoss | str
    _: KW_ONLY
    ridge: float = 0.0
    penalty: WeightPenalty | None = None
    row_weights: Weights = field(default=None, repr=False)

    def __post_init__(self) -> None:
        tables = finite_array("tables", self.tables)
        y = finite_array("y", self.y)
        if tables.ndim != 3 or y.shape != tables.shape[1:2] or 0 in tables.shape[:2]:
            raise ValueError(
                "tables must have shape (m, n, d), for m ≥ 1 scenarios of n ≥ 1 rows, and y shape (n,); "
                f"got {tables.shape} and {y.shape}"
            )
        object.__setattr__(self, "tables", tables)
        object.__setattr__(self, "y", y)
        object.__setattr__(self, "ridge", check_number("ridge", self.ridge))
        object.__setattr__(self, "loss", as_score_loss(self.loss))
        object.__setattr__(self, "row_weights", _checked_row_weights(self.row_weights, len(y)))
        _check_penalty(self.penalty, tables.shape[2])
        _ = self.baseline  # It refuses a target outside the loss's domain.

    @property
    def dim(self) -> int:
        """The length of θ, with the intercept."""
        return self.tables.shape[2] + 1

    @cached_property
    def losses(self) -> LossWithTargets:
        """Each row's loss as a function of its score, times the row's weight."""
        unweighted = cast(RowLoss, self.loss).with_targets(self.y)
        return unweighted if self.row_weights is None else WeightedLosses(unweighted, self.row_weights)

    @cached_property
    def design(self) -> Array:
        """The tables, each with a last column of ones."""
        m, n, _ = self.tables.shape
        return np.concatenate([self.tables, np.ones((m, n, 1))], axis=2)

    @cached_property
    def basis(self) -> Array:
        """Directions of θ that whiten the design: their scores are uncorrelated and of size 1.

        The ridge counts as further rows. Without a ridge or a penalty, the directions along which the columns cancel
        up to rounding are left out.
        """
        rows = self.design.reshape(-1, self.dim)
        baseline = self.baseline
        ridge_rows = np.sqrt(self.ridge / baseline.median_excess) * baseline.score_spread * np.eye(self.dim)
        ridge_rows[-1] = 0.0  # The intercept is not penalised.
        root = np.linalg.qr(np.vstack([rows / np.sqrt(len(rows)), ridge_rows]), mode="r")
        column_sizes = np.abs(root).max(axis=0)
        column_sizes[column_sizes == 0] = 1.0
        _, singular_values, right_vectors = np.linalg.svd(root / column_sizes)
        is_resolved = singular_values > 16 * np.sqrt(self.dim) * EPSILON * singular_values[0]
        directions = right_vectors.T / np.where(is_resolved, singular_values, 1.0) / column_sizes[:, None]
        return directions if self.ridge or self.penalty else directions[:, is_resolved]

    @cached_property
    def baseline(self) -> InterceptOnlyModel:
        """The intercept-only model, which gives the units of the scores and of the losses."""
        return fit_intercept_only(self.losses, self.y, cast(RowLoss, self.loss).name)

    @property
    def greatest_scale(self) -> float:
        """The cap on `scale`."""
        return _MOST_SCALE_IN_MEDIANS * self.baseline.untied_median_excess

    def scale(self, lower: float, upper: float) -> float:
        """Return the size that a duality gap is measured against.

        Parameters
        ----------
        lower, upper : float
            Proved bounds on the optimum.

        Returns
        -------
        float
            The lower bound's excess over the loss of the saturated model, or a share of the intercept-only model's
            excess if that is more. It is at most `greatest_scale`.

        Notes
        -----
        For a likelihood the two excesses are half the mean deviance and half the mean null deviance. An outlier adds
        the same large loss to every sensible θ, so the scale is capped by a multiple of the median row's excess.
        """
        excess = max(lower - self.baseline.least_loss, _LEAST_SCALE_SHARE * self.baseline.mean_excess)
        return min(excess, self.greatest_scale)

    def scores(self, theta: Array) -> tuple[Array, Array]:
        """Return the score of each row in each scenario.

        Parameters
        ----------
        theta : ndarray of shape (dim,)
            The coefficients, with the intercept last.

        Returns
        -------
        scores, errors : ndarray of shape (m, n)
            The scores, and bounds on their rounding errors.
        """
        scores = np.array([table @ theta.astype(np.longdouble) for table in self.design], dtype=np.float64)
        summation_errors = (self.dim + 2) * LONG_EPSILON * np.abs(self.design) @ np.abs(theta)
        return scores, 2 * EPSILON * np.abs(scores) + summation_errors

    def bracket(self, theta: Array) -> ObjectiveBounds:
        """Bound the objective at θ, allowing for rounding.

        Parameters
        ----------
        theta : ndarray of shape (dim,)
            The coefficients, with the intercept last.

        Returns
        -------
        lower, upper : float
            The bounds. Both are +∞ if θ breaks a constraint, and they are −∞ and +∞ if the loss overflows.
        """
        w = theta[:-1]
        penalty_value = self.penalty.upper(w) if self.penalty else 0.0
        if penalty_value == np.inf:
            return ObjectiveBounds(np.inf, np.inf)

        # The loss is convex. So over a score's interval it is greatest at an end, and it can fall from the middle by
        # no more than it rises.
        scores, errors = self.scores(theta)
        values, rounding = self.losses.values_and_errors(np.array([scores - errors, scores, scores + errors]))
        highest = (values + rounding).max(axis=0)
        if not np.isfinite(highest).all():
            return ObjectiveBounds(-np.inf, np.inf)
        lowest = 2 * (values[1] - rounding[1]) - highest

        ridge_value = self.ridge * w @ w
        penalties = ridge_value + penalty_value
        size = np.abs(highest).mean(axis=1).max() + ridge_value + abs(penalty_value)
        slack = (4 * EPSILON + len(self.y) * LONG_EPSILON) * size + self.dim * EPSILON * self.ridge * w @ w
        lower = lowest.mean(axis=1, dtype=np.longdouble).max() + penalties
        upper = highest.mean(axis=1, dtype=np.longdouble).max() + penalties
        return ObjectiveBounds(float(lower - slack - _PENALTY_ROUNDING * abs(penalty_value)), float(upper + slack))


def is_score_loss(loss: object) -> bool:
    """Return whether this is a loss of a score and a target, as `Loss.of_score` makes."""
    return hasattr(loss, "with_targets") and hasattr(loss, "name")


def as_score_loss(loss: object) -> RowLoss:
    """Return the built-in loss of this name, or the loss itself. Anything else raises `TypeError`."""
    if isinstance(loss, str):
        # A loss is a CVXPY expression, and the hand-written solvers, which import this module, must not depend on
        # CVXPY. So a name is looked up at run time, as the registry looks up a solver.
        return import_module(f"{__package__}.named_losses").score_loss_named(loss)
    if not is_score_loss(loss):
        raise TypeError(f"loss must be a name such as 'poisson', or come from Loss.of_score; got {loss!r}")
    return cast(RowLoss, loss)


def _checked_row_weights(row_weights: Weights, n_rows: int) -> Weights:
    if row_weights is None:
        return None
    weights = finite_array("row_weights", row_weights)
    if weights.shape != (n_rows,) or weights.min() <= 0:
        raise ValueError(f"row_weights must be {n_rows} numbers above 0")
    return weights


def _check_penalty(penalty: object, n_columns: int) -> None:
    if penalty is None:
        return
    if not hasattr(penalty, "minorant"):
        raise TypeError(f"penalty must be None, or the one that RobustGLM builds for its problem_; got {penalty!r}")
    n_weights = getattr(penalty, "dim", n_columns)
    if n_weights != n_columns:
        raise ValueError(f"the penalty is of {n_weights} weights, but the tables have {n_columns} columns")

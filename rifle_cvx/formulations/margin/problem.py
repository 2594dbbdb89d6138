"""The distributionally robust problem for any convex loss of a linear score, and proved bounds on its objective."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rifle_cvx._utils.checks import Array, check_choice, check_count, check_number
from rifle_cvx._utils.rounding import EPSILON, NEGLIGIBLE_ROUNDING, quadratic_forms
from rifle_cvx._utils.simplex import worst_case_simplex_weights
from rifle_cvx.core.problem import Problem
from rifle_cvx.core.solution import Solution
from rifle_cvx.formulations.margin.expected_loss import (
    EvaluationPoints,
    MarginMoments,
    distribution_free_bounds,
    evaluation_grid,
    normal_bounds,
)
from rifle_cvx.losses.expectation import ConvexLoss, Logistic
from rifle_cvx.penalties.protocol import WeightPenalty
from rifle_cvx.sets.box import Box
from rifle_cvx.sets.covariances import Covariances

DISTRIBUTIONS = ("normal", "any")
# For each group with a covariance box, a factor V of the multiplier of Σ ⪰ 0.
Factors = Sequence[Array | None]
# The sign of the rounding allowance in a lower bound, a computed value and an upper bound.
_ROUNDING_SIGNS = np.array([[-1.0], [0.0], [1.0]])


@dataclass(frozen=True, eq=False)
class Group:
    """One class of a `MarginProblem`, with the uncertainty sets of its mean and covariance.

    Parameters
    ----------
    mean : Box
        A box around the mean vector.
    covariance : Covariances, Box or array_like
        A finite set of covariances, or a box whose positive semidefinite matrices are the set.
    weight : float, default 1.0
        The class's share of the loss.
    sign : {1, -1}, default 1
        The class's label.
    """

    mean: Box
    covariance: Covariances | Box
    _: KW_ONLY
    weight: float = 1.0
    sign: int = 1

    def __post_init__(self) -> None:
        if not isinstance(self.mean, Box) or self.mean.center.ndim != 1:
            raise TypeError("mean must be a Box(center, half_width) around a vector")
        if not isinstance(self.covariance, Covariances | Box):
            object.__setattr__(self, "covariance", Covariances(self.covariance))
        first = self.covariance.center if isinstance(self.covariance, Box) else self.covariance.matrices[0]
        if first.shape != self.mean.center.shape * 2:  # (d,) * 2 is (d, d).
            raise ValueError(f"the mean has length {len(self.mean.center)}, but the covariance has shape {first.shape}")
        object.__setattr__(self, "weight", check_number("weight", self.weight, positive=True))
        if self.sign not in (1, -1):
            raise ValueError(f"sign must be 1 or -1; got {self.sign!r}")

    @property
    def count(self) -> int:
        """The number of covariances, where a box is one."""
        return 1 if isinstance(self.covariance, Box) else len(self.covariance.matrices)


class ObjectiveBracket(NamedTuple):
    """A computed objective between proved bounds.

    Attributes
    ----------
    lower, value, upper : float
        The lower bound, the computed value and the upper bound.
    """

    lower: float
    value: float
    upper: float


@dataclass(frozen=True, eq=False, kw_only=True)
class MarginSolution(Solution):
    """The `Solution` of a `MarginProblem`.

    Attributes
    ----------
    theta : ndarray
        The coefficients, and last the intercept.
    weights : tuple of ndarray
        For each group, the worst-case weights on its covariances.
    """

    weights: tuple[Array, ...] = field(repr=False)


@dataclass(frozen=True, eq=False)
class MarginProblem(Problem[MarginSolution]):
    """Distributionally robust classification or regression under a convex loss of a linear score.

    The problem is::

        minimise over θ = (w, w₀):  Σ weight · max E loss(sign·(w'x + w₀)) + ridge·‖w‖² + l1·‖w‖₁

    The sum is over the groups, and each maximum is over the group's means and covariances. Groups that share one
    covariance object give robust LDA.

    Parameters
    ----------
    groups : sequence of Group
        The classes, with their uncertainty sets.
    ridge : float
        The weight of ‖w‖². It must be above 0, because the lower bound rests on it.
    loss : Loss, optional
        The loss of the margin or the residual. The default is logistic.
    smoothing : float, default 0.0
        The paper's δ. With f the weighted expected losses under a group's covariances, their maximum becomes that of
        p'f − δ‖p‖² over the probability vectors p.
    l1 : float, default 0.0
        The weight of ‖w‖₁.
    lower, upper : float or array_like, optional
        Bounds on w.
    residual : bool, default False
        Whether the moments' last column is a target y, so that the loss is of y − w'x − w₀.
    distribution : {"normal", "any"}, default "normal"
        "any" takes the worst distribution with those moments, and needs a piecewise-linear loss.
    nodes : int, default 40
        The order of the quadrature rule from which the CVXPY reference starts. The expectation itself is exact.
    penalty : WeightPenalty, optional
        A declared penalty and constraints on w. The estimators build it from their `penalty=` and `constraints=`.

    Examples
    --------
    >>> import rifle_cvx as rc
    >>> groups = [rc.Group(rc.Box([sign], 0.1), [[1.0]], weight=0.5, sign=sign) for sign in (1, -1)]
    >>> problem = rc.MarginProblem(groups, ridge=0.01)
    >>> round(problem.objective([0.0, 0.0]), 4)
    0.6931
    """

    has_intercept = True

    groups: Sequence[Group]
    _: KW_ONLY
    ridge: float
    loss: ConvexLoss = field(default_factory=Logistic)
    smoothing: float = 0.0
    l1: float = 0.0
    lower: Any = -np.inf
    upper: Any = np.inf
    residual: bool = False
    distribution: str = "normal"
    nodes: int = 40
    penalty: WeightPenalty | None = None

    def __post_init__(self) -> None:
        groups = tuple(self.groups)
        if not groups or not all(isinstance(group, Group) for group in groups):
            raise TypeError("groups must be a list of at least one Group")
        if len({len(group.mean.center) for group in groups}) > 1:
            raise ValueError("every group must have the same number of columns")
        if not hasattr(self.loss, "normal"):
            raise TypeError(f"loss must be a Loss, such as Loss.named('hinge'); got {self.loss!r}")
        if self.penalty is not None and not hasattr(self.penalty, "minorant"):
            raise TypeError("give a function as an estimator's penalty=; its problem_ then holds it in the form needed")
        object.__setattr__(self, "groups", groups)
        if self.dim < 2:
            raise ValueError("a residual problem needs at least one column beside the target")
        for name in ("ridge", "smoothing", "l1"):
            object.__setattr__(self, name, check_number(name, getattr(self, name), positive=name == "ridge"))
        self._set_bounds()
        check_count("nodes", self.nodes, least=2)
        if check_choice("distribution", self.distribution, DISTRIBUTIONS) == "any":
            self.loss.pieces()  # This raises unless the loss is piecewise linear.
        if self.smoothing and self.has_box:
            raise ValueError("smoothing applies to a finite set of covariances, not to a box")

    def _set_bounds(self) -> None:
        """Check `lower` and `upper`, and store each as a vector."""
        for name in ("lower", "upper"):
            bound = np.array(getattr(self, name), dtype=np.float64)
            if bound.shape not in ((), (self.dim - 1,)) or np.isnan(bound).any():
                raise ValueError(f"{name} must be one number or {self.dim - 1} of them; got {getattr(self, name)!r}")
            object.__setattr__(self, name, np.full(self.dim - 1, bound))
        is_empty = (self.lower > self.upper) | np.isposinf(self.lower) | np.isneginf(self.upper)
        if is_empty.any():
            raise ValueError(f"no value lies between lower and upper for coefficient {np.argmax(is_empty)}")

    @property
    def dim(self) -> int:
        """The length of θ: the coefficients, and last the intercept."""
        n_columns = len(self.groups[0].mean.center)
        return n_columns if self.residual else n_columns + 1

    @property
    def has_box(self) -> bool:
        """Whether any group's covariances form a box."""
        return any(isinstance(group.covariance, Box) for group in self.groups)

    @cached_property
    def signs(self) -> Array:
        """The sign of each group's margin, sign·(v'z + w₀), where v is the `direction` and z is a row."""
        return np.array([-group.sign if self.residual else group.sign for group in self.groups], dtype=np.float64)

    @cached_property
    def ridge_weights(self) -> Array:
        """The ridge of each coefficient. Like `l1_weights`, they differ only in a rescaled problem."""
        return np.full(self.dim - 1, self.ridge)

    @cached_property
    def l1_weights(self) -> Array:
        """The weight of each coefficient's absolute value."""
        return np.full(self.dim - 1, self.l1)

    def repaired(self, w: Array) -> Array:
        """Move coefficients to a feasible point close by.

        Parameters
        ----------
        w : ndarray
            Coefficients, without the intercept.

        Returns
        -------
        ndarray
            Coefficients that are within the bounds and meet the constraints.
        """
        if self.penalty is not None:
            w = self.penalty.repaired(w, self.lower, self.upper)
        return np.clip(w, self.lower, self.upper)

    def direction(self, theta: Array) -> Array:
        """Return the vector v that multiplies a row in the margin.

        Parameters
        ----------
        theta : ndarray
            The coefficients w, and last the intercept.

        Returns
        -------
        ndarray
            w, followed in a residual problem by −1 for the target.
        """
        return np.append(theta[:-1], -1.0) if self.residual else theta[:-1]

    def scale(self, lower: float, upper: float) -> float:
        """Return the size that a duality gap is measured against.

        Parameters
        ----------
        lower, upper : float
            Proved bounds on the optimum.

        Returns
        -------
        float
            The optimum's proved distance from the `floor`, or from 0 if there is none. For the built-in losses without
            smoothing, that is the optimum itself.
        """
        floor = self.floor
        if floor > -np.inf:
            return max(0.0, lower - floor, floor - upper)
        return max(0.0, lower, -upper)

    @property
    def floor(self) -> float:
        """The objective of a model that made the least possible loss on every row, with no penalty."""
        return sum(group.weight * self.loss.least - self.smoothing / group.count for group in self.groups)

    def objective(self, theta: ArrayLike, factors: Factors | None = None) -> float:
        """Compute the worst-case expected loss of θ, with the penalties.

        Parameters
        ----------
        theta : array_like
            The coefficients, and last the intercept.
        factors : sequence of ndarray or None, optional
            For each group with a covariance box, a factor V of the multiplier of Σ ⪰ 0.

        Returns
        -------
        float
            The objective, which is infinite outside the bounds. For a covariance box it is an upper bound, which
            `factors` tightens.
        """
        return self.bracket(theta, factors).value

    def quadrature_error(self, theta: ArrayLike) -> float:
        """Bound the error with which `objective` computes the expectations.

        Parameters
        ----------
        theta : array_like
            The coefficients, and last the intercept.

        Returns
        -------
        float
            A bound on the absolute error at θ.
        """
        bracket = self.bracket(theta)
        return max(bracket.upper - bracket.value, bracket.value - bracket.lower)

    def bracket(self, theta: ArrayLike, factors: Factors | None = None, accuracy: float = 1e-9) -> ObjectiveBracket:
        """Compute the objective between proved bounds.

        Parameters
        ----------
        theta : array_like
            The coefficients, and last the intercept.
        factors : sequence of ndarray or None, optional
            As for `objective`.
        accuracy : float, default 1e-9
            The relative width at which the bounds aim.

        Returns
        -------
        ObjectiveBracket
            The named tuple (lower, value, upper).
        """
        point = np.asarray(theta, dtype=np.float64)
        w = point[:-1]
        is_within_bounds = np.isfinite(point).all() and (self.lower <= w).all() and (w <= self.upper).all()
        if not is_within_bounds:
            return ObjectiveBracket(np.inf, np.inf, np.inf)
        declared_penalty = self.penalty.upper(w) if self.penalty else 0.0
        if declared_penalty == np.inf:
            return ObjectiveBracket(np.inf, np.inf, np.inf)
        elastic_net = self.ridge_weights @ w**2 + self.l1_weights @ np.abs(w)
        # Running sums of (lower, value, upper), and of the sizes that bound their rounding error.
        totals = np.full(3, elastic_net) + declared_penalty
        magnitude = elastic_net + 4 * abs(declared_penalty)
        margins = self.margins(point, factors, accuracy / 10)
        for risk_bounds in self._risk_bounds(margins, accuracy, only_worst=not self.smoothing):
            if not np.isfinite(risk_bounds).all():
                return ObjectiveBracket(-np.inf, np.inf, np.inf)
            worst = ObjectiveBracket._make(_smoothed_maximum(risks, self.smoothing) for risks in risk_bounds)
            totals = totals + worst
            magnitude = magnitude + abs(worst.value) + 2 * self.smoothing
        lower, value, upper = totals
        rounding = (self.dim + 8) * EPSILON * magnitude
        return ObjectiveBracket(float(lower - rounding), float(value), float(upper + rounding))

    def risks(self, theta: Array, factors: Factors | None = None) -> list[Array]:
        """Compute each group's expected loss at its worst mean.

        Parameters
        ----------
        theta : ndarray
            The coefficients, and last the intercept.
        factors : sequence of ndarray or None, optional
            As for `objective`.

        Returns
        -------
        list of ndarray
            For each group, its weighted expected loss under each of its covariances.
        """
        bounds = self._risk_bounds(self.margins(theta, factors), 1e-9, only_worst=False)
        return [values for _, values, _ in bounds]

    def margins(
        self, theta: Array, factors: Factors | None = None, accuracy: float = NEGLIGIBLE_ROUNDING
    ) -> list[MarginMoments]:
        """Compute the candidates for the worst-case mean and standard deviation of the margin at θ.

        Parameters
        ----------
        theta : ndarray
            The coefficients, and last the intercept.
        factors : sequence of ndarray or None, optional
            As for `objective`.
        accuracy : float, default 1e-10
            The relative rounding error in a variance beyond which it is computed in extended precision.

        Returns
        -------
        list of MarginMoments
            One record for each group.
        """
        v = self.direction(theta)
        abs_v = np.abs(v)
        intercept = theta[-1]
        is_decreasing = self.loss.decreasing
        margins = []
        for g, group in enumerate(self.groups):
            radius = group.mean.half_width @ abs_v
            offsets = [-radius] if is_decreasing else [-radius, radius]
            means = self.signs[g] * (group.mean.center @ v + intercept) + np.array(offsets)
            mean_error = (len(v) + 4) * EPSILON * (group.mean.magnitude @ abs_v + abs(intercept))
            factor = None if factors is None else factors[g]
            variances, variance_errors = _variances(group.covariance, v, factor, accuracy)
            deviations = np.sqrt(np.maximum(variances + _ROUNDING_SIGNS * variance_errors, 0.0))
            margins.append(MarginMoments(means, mean_error, deviations))
        return margins

    def _risk_bounds(self, margins: list[MarginMoments], accuracy: float, *, only_worst: bool) -> list[Array]:
        """Return, for each group, rows of lower bounds, values and upper bounds, with a column for each covariance.

        With `only_worst`, there is one column, for the largest deviation.
        """
        grids = [evaluation_grid(margin, only_worst) for margin in margins]
        # All groups go through the loss in one call.
        points = EvaluationPoints._make(np.concatenate(field, axis=None) for field in zip(*grids, strict=True))
        if self.distribution == "any":
            bounds = distribution_free_bounds(self.loss, points)
        else:
            bounds = normal_bounds(self.loss, points, accuracy)
        by_group = []
        start = 0
        for group, grid in zip(self.groups, grids, strict=True):
            stop = start + grid.means.size
            by_end = bounds[:, start:stop].reshape(3, len(grid.means), -1)
            by_group.append(group.weight * by_end.max(axis=1))
            start = stop
        return by_group


def _variances(covariance: Covariances | Box, v: Array, factor: Array | None, accuracy: float) -> tuple[Array, Array]:
    """Return v'Σv for each Σ of a set, or a bound on it over a box, and their rounding errors."""
    if isinstance(covariance, Covariances):
        _, _, variances, errors = quadratic_forms(covariance.matrices, v, accuracy)
        return variances, errors
    root = v[:, None] if factor is None else np.column_stack([v, factor])
    value, error = covariance.support_of_square(root, accuracy)
    return np.array([value]), np.array([error])


def _smoothed_maximum(risks: Array, smoothing: float) -> float:
    """Return the maximum of p'risks − smoothing·‖p‖² over the simplex."""
    if not smoothing:
        return float(risks.max())
    p = worst_case_simplex_weights(risks, smoothing)
    return float(p @ risks - smoothing * p @ p)

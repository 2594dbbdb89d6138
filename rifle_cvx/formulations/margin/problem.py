"""The robust problem for any convex loss of a linear score."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rifle_cvx._utils.checks import Array, check_choice, check_count, check_number
from rifle_cvx._utils.rounding import EPSILON, NEGLIGIBLE, quadratic_forms
from rifle_cvx._utils.simplex import weights_by_sorting
from rifle_cvx.core.problem import Problem
from rifle_cvx.core.solution import Solution
from rifle_cvx.losses.expectation import ConvexLoss, Logistic, worst_expectation
from rifle_cvx.penalties.protocol import WeightPenalty
from rifle_cvx.sets.box import Box
from rifle_cvx.sets.covariances import Covariances

DISTRIBUTIONS = ("normal", "any")
# For each group with a covariance box, a factor V of the multiplier of Σ ⪰ 0.
Factors = Sequence[Array | None]
_SIDES = np.array([[-1.0], [0.0], [1.0]])
# Rounding in a piecewise-linear loss's lines, relative to the largest of them.
PIECES_ERROR = 32 * EPSILON


@dataclass(frozen=True, eq=False)
class Group:
    """One class: a box on its mean, a set or a box of covariances, its share of the loss, and its label."""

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
        if first.shape != self.mean.center.shape * 2:
            raise ValueError(f"the mean has length {len(self.mean.center)}, but the covariance has shape {first.shape}")
        object.__setattr__(self, "weight", check_number("weight", self.weight, positive=True))
        if self.sign not in (1, -1):
            raise ValueError(f"sign must be 1 or -1; got {self.sign!r}")

    @property
    def count(self) -> int:
        """The number of covariances, where a box is one."""
        return 1 if isinstance(self.covariance, Box) else len(self.covariance.matrices)


class Margins(NamedTuple):
    """The ends of a margin's mean that may be worst, their rounding error, and its deviation under each
    covariance, in three rows: rounded down, as computed, and rounded up.
    """

    means: Array
    error: float
    deviations: Array


class Bracket(NamedTuple):
    lower: float
    value: float
    upper: float


@dataclass(frozen=True, eq=False, kw_only=True)
class MarginSolution(Solution):
    """`theta` ends with the intercept. `weights` holds each group's worst-case weights on its covariances."""

    weights: tuple[Array, ...] = field(repr=False)


@dataclass(frozen=True, eq=False)
class MarginProblem(Problem[MarginSolution]):
    """min over θ = (w, w₀) of Σ weight · max E loss(sign·(w'x + w₀)) + ridge·‖w‖² + l1·‖w‖₁.

    The sum is over the groups, and each maximum is over the group's means and covariances. Groups that
    share one covariance object give robust LDA.

    Parameters
    ----------
    ridge : above 0, because the lower bound rests on it.
    smoothing : the paper's δ. A group's maximum becomes that of p'f − δ‖p‖² over weights p on its covariances.
    lower, upper : bounds on w, each a number or a vector.
    residual : the moments' last column is a target, and the loss is of y − w'x − w₀.
    distribution : "normal", or "any" for the worst one with those moments; that needs a piecewise-linear loss.
    nodes : the order of the rule from which the CVXPY reference starts. The expectation itself is exact.
    penalty : what the estimators make of their `penalty=` and `constraints=`.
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
        for name in ("lower", "upper"):
            bound = np.array(getattr(self, name), dtype=np.float64)
            if bound.shape not in ((), (self.dim - 1,)) or np.isnan(bound).any():
                raise ValueError(f"{name} must be one number or {self.dim - 1} of them; got {getattr(self, name)!r}")
            object.__setattr__(self, name, np.full(self.dim - 1, bound))
        crossed = (self.lower > self.upper) | np.isposinf(self.lower) | np.isneginf(self.upper)
        if crossed.any():
            raise ValueError(f"no value lies between lower and upper for coefficient {np.argmax(crossed)}")
        check_count("nodes", self.nodes, least=2)
        if check_choice("distribution", self.distribution, DISTRIBUTIONS) == "any":
            self.loss.pieces()
        if self.smoothing and self.has_box:
            raise ValueError("smoothing applies to a finite set of covariances, not to a box")

    @property
    def dim(self) -> int:
        """The length of θ: the coefficients, and last the intercept."""
        return len(self.groups[0].mean.center) + (not self.residual)

    @property
    def has_box(self) -> bool:
        return any(isinstance(group.covariance, Box) for group in self.groups)

    @cached_property
    def signs(self) -> Array:
        """Each group's loss is of sign·(v'z + w₀), where v is the `direction`."""
        return np.array([-group.sign if self.residual else group.sign for group in self.groups], dtype=np.float64)

    @cached_property
    def ridge_weights(self) -> Array:
        """The ridge of each coefficient. Like `l1_weights`, they differ only in a rescaled problem."""
        return np.full(self.dim - 1, self.ridge)

    @cached_property
    def l1_weights(self) -> Array:
        return np.full(self.dim - 1, self.l1)

    def repaired(self, w: Array) -> Array:
        """Weights close by that are within the bounds and meet the constraints."""
        if self.penalty is not None:
            w = self.penalty.repaired(w, self.lower, self.upper)
        return np.clip(w, self.lower, self.upper)

    def direction(self, theta: Array) -> Array:
        return np.append(theta[:-1], -1.0) if self.residual else theta[:-1]

    def scale(self, lower: float, upper: float) -> float:
        """What a gap is measured against, given bounds on the optimum: its height above the `floor`.

        For the built-in losses without smoothing, that is the optimum itself.
        """
        floor = self.floor
        return max(0.0, lower - floor, floor - upper) if floor > -np.inf else max(0.0, lower, -upper)

    @property
    def floor(self) -> float:
        """The objective of a model that made the least possible loss on every row, with no penalty."""
        return sum(g.weight * self.loss.least - self.smoothing / g.count for g in self.groups)

    def objective(self, theta: ArrayLike, factors: Factors | None = None) -> float:
        """The worst-case expected loss of θ, with the penalties; infinite outside the bounds.

        For a covariance box it is an upper bound, which a factor V of the multiplier of Σ ⪰ 0 tightens.
        """
        return self.bracket(theta, factors).value

    def quadrature_error(self, theta: ArrayLike) -> float:
        """A bound on the error with which `objective` computes the expectations at θ."""
        lower, value, upper = self.bracket(theta)
        return max(upper - value, value - lower)

    def bracket(self, theta: ArrayLike, factors: Factors | None = None, accuracy: float = 1e-9) -> Bracket:
        """The objective between proved bounds, which aim to be within the relative `accuracy`."""
        point = np.asarray(theta, dtype=np.float64)
        w = point[:-1]
        is_inside = np.isfinite(point).all() and (self.lower <= w).all() and (w <= self.upper).all()
        if not is_inside or (declared := self.penalty.upper(w) if self.penalty else 0.0) == np.inf:
            return Bracket(np.inf, np.inf, np.inf)
        totals = np.full(3, self.ridge_weights @ w**2 + self.l1_weights @ np.abs(w))
        totals, size = totals + declared, totals[0] + 4 * abs(declared)
        for risks in self._risks(self.margins(point, factors, accuracy / 10), accuracy, not self.smoothing):
            if not np.isfinite(risks).all():
                return Bracket(-np.inf, np.inf, np.inf)
            found = np.array([_smoothed_maximum(row, self.smoothing) for row in risks])
            totals, size = totals + found, size + abs(found[1]) + 2 * self.smoothing
        rounding = (self.dim + 8) * EPSILON * size
        return Bracket(float(totals[0] - rounding), float(totals[1]), float(totals[2] + rounding))

    def risks(self, theta: Array, factors: Factors | None = None) -> list[Array]:
        """For each group, its weighted loss at the worst mean under each of its covariances."""
        return [each[1] for each in self._risks(self.margins(theta, factors), 1e-9, False)]

    def margins(self, theta: Array, factors: Factors | None = None, accuracy: float = NEGLIGIBLE) -> list[Margins]:
        """For each group, the means and deviations that may be the worst for θ."""
        v, found = self.direction(theta), []
        sizes, count = np.abs(v), 1 if self.loss.decreasing else 2
        for g, group in enumerate(self.groups):
            reach = group.mean.half_width @ sizes
            means = self.signs[g] * (group.mean.center @ v + theta[-1]) + np.array([-reach, reach][:count])
            error = (len(v) + 4) * EPSILON * (group.mean.magnitude @ sizes + abs(theta[-1]))
            variances, errors = _variances(group.covariance, v, None if factors is None else factors[g], accuracy)
            found.append(Margins(means, error, np.sqrt(np.maximum(variances + _SIDES * errors, 0.0))))
        return found

    def _risks(self, margins: list[Margins], accuracy: float, only_worst: bool) -> list[Array]:
        """For each group, rows of lower bounds, values and upper bounds, with a column for each covariance."""
        blocks = []
        for means, error, deviations in margins:
            # A convex loss's expectation rises with the deviation, and is greatest at an end of the mean's range.
            deviations = deviations.max(axis=1, keepdims=True) if only_worst else deviations
            block = np.empty((4, len(means), deviations.shape[1]))
            block[0], block[1] = (means + _SIDES[::2, 0][: len(means)] * error)[:, None], deviations[2]
            block[2], block[3] = 2 * error, deviations[2] - deviations[0]
            blocks.append(block)
        m, s, m_error, s_error = np.concatenate([block.reshape(4, -1) for block in blocks], axis=1)
        if self.distribution == "any":
            slopes, intercepts = pieces = self.loss.pieces()
            value = np.array([worst_expectation(pieces, *point) for point in zip(m, s, strict=True)])
            steepest = np.abs(slopes).max()
            error = PIECES_ERROR * (np.abs(intercepts).max() + steepest * (np.abs(m) + s))
            # The search for the worst distribution errs upwards.
            rows = np.array([value - 1e3 * error - steepest * (m_error + s_error), value, value + error])
        else:
            value, upper, planes, errors = self.loss.normal(m, s, accuracy)
            (c, a, b), errors = planes.T, errors.T
            allowance = errors[0] + errors[1] * np.abs(m) + errors[2] * s + np.abs(a) * m_error + np.abs(b) * s_error
            rows = np.array([c + a * m + b * s - allowance, value, upper])
        found, start = [], 0
        for group, block in zip(self.groups, blocks, strict=True):
            found.append(group.weight * rows[:, start : start + block[0].size].reshape(3, *block[0].shape).max(axis=1))
            start += block[0].size
        return found


def _variances(covariance: Covariances | Box, v: Array, factor: Array | None, accuracy: float) -> tuple[Array, Array]:
    """v'Σv for each Σ of a set, or a bound on it over a box, and their rounding errors."""
    if isinstance(covariance, Covariances):
        return quadratic_forms(covariance.matrices, v, accuracy)[2:]
    root = v[:, None] if factor is None else np.column_stack([v, factor])
    value, error = covariance.support_of_square(root, accuracy)
    return np.array([value]), np.array([error])


def _smoothed_maximum(risks: Array, smoothing: float) -> float:
    if not smoothing:
        return float(risks.max())
    p = weights_by_sorting(risks, smoothing)
    return float(p @ risks - smoothing * p @ p)

"""The largest mean loss over several imputed copies of one table."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.checks import Array, check_number, finite_array
from rifle_cvx._utils.rounding import EPSILON, LONG_EPSILON
from rifle_cvx._utils.weights import Weights
from rifle_cvx.core.problem import Problem
from rifle_cvx.core.solution import Solution
from rifle_cvx.losses.row_loss import LARGEST_SCORE, Jet, RowLoss, RowLosses, resolution, usual
from rifle_cvx.penalties.protocol import WeightPenalty

# A model that fits almost exactly is judged against this share of what the columns had to explain.
_LEAST_SHARE = 1e-3
# Outliers may raise the scale to this many times the median row's loss. Heavy-tailed noise seldom needs more.
_MOST_MEDIAN_HEIGHTS = 10.0


class WeightedLosses(NamedTuple):
    """Each row's loss times its weight, which is a convex loss of that row like any other."""

    plain: RowLosses
    weights: Array

    def rounded(self, scores: Array) -> tuple[Array, Array]:
        values, errors = self.plain.rounded(scores)
        with np.errstate(over="ignore"):
            values = values * self.weights
            return values, (1 + 4 * EPSILON) * self.weights * errors + EPSILON * np.abs(values)

    def smoothed(self, start: Array) -> Callable[[Array, float], Jet]:
        jet = self.plain.smoothed(start)
        return lambda scores, smoothing: Jet(*(part * self.weights for part in jet(scores, smoothing)))


@dataclass(frozen=True, eq=False, kw_only=True)
class TablesSolution(Solution):
    """`theta` ends with the intercept. `weights` are the worst-case weights on the tables."""

    weights: Array = field(repr=False)


class Baseline(NamedTuple):
    """The best score for all rows alike, and how the rows' own best scores and losses differ from it.

    `least` is the mean of the rows' least losses, and `height` is the baseline's mean loss above that.
    `spread` and `usual_height` are medians, which an outlier does not move. `untied_height` is the median height
    without the rows that share the median target, such as the zeros of a target that is mostly zero.
    """

    score: float
    least: float
    height: float
    spread: float
    usual_height: float
    untied_height: float


@dataclass(frozen=True, eq=False)
class TablesProblem(Problem[TablesSolution]):
    """minimise over θ = (w, w₀):  max over k of mean_i loss(tables[k, i]'w + w₀, y[i]) + ridge·‖w‖² + penalty(w)

    Each row's loss is multiplied by its entry of `row_weights`, if there are any.
    """

    has_intercept = True

    tables: Array = field(repr=False)
    y: Array = field(repr=False)
    loss: RowLoss
    _: KW_ONLY
    ridge: float = 0.0
    penalty: WeightPenalty | None = None
    row_weights: Weights = field(default=None, repr=False)

    def __post_init__(self) -> None:
        tables, y = finite_array("tables", self.tables), finite_array("y", self.y)
        if tables.ndim != 3 or y.shape != tables.shape[1:2] or 0 in tables.shape[:2]:
            raise ValueError(f"tables must have shape (m, n, d), and y shape (n,); got {tables.shape} and {y.shape}")
        for name, value in (("tables", tables), ("y", y), ("ridge", check_number("ridge", self.ridge))):
            object.__setattr__(self, name, value)
        if self.row_weights is not None:
            weights = finite_array("row_weights", self.row_weights)
            if weights.shape != y.shape or weights.min() <= 0:
                raise ValueError(f"row_weights must be {len(y)} numbers above 0")
            object.__setattr__(self, "row_weights", weights)
        _ = self.baseline  # It refuses a target outside the loss's domain.

    @property
    def dim(self) -> int:
        return self.tables.shape[2] + 1

    @cached_property
    def losses(self) -> RowLosses:
        plain = self.loss.of(self.y)
        return plain if self.row_weights is None else WeightedLosses(plain, self.row_weights)

    @cached_property
    def design(self) -> Array:
        """The tables, each with a last column of ones."""
        return np.concatenate([self.tables, np.ones((*self.tables.shape[:2], 1))], axis=2)

    @cached_property
    def basis(self) -> Array:
        """Directions of θ whose scores are uncorrelated and of size 1, with the ridge counted as further rows.

        Without a ridge or a penalty, those along which the columns cancel up to rounding are left out.
        """
        rows = self.design.reshape(-1, self.dim)
        ridge = np.sqrt(self.ridge / self.baseline.usual_height) * self.baseline.spread * np.eye(self.dim)
        ridge[-1] = 0.0
        root = np.linalg.qr(np.vstack([rows / np.sqrt(len(rows)), ridge]), mode="r")
        sizes = np.abs(root).max(axis=0)
        sizes[sizes == 0] = 1.0
        _, values, vectors = np.linalg.svd(root / sizes)
        kept = values > 16 * np.sqrt(self.dim) * EPSILON * values[0]
        directions = vectors.T / np.where(kept, values, 1.0) / sizes[:, None]
        return directions if self.ridge or self.penalty else directions[:, kept]

    @cached_property
    def baseline(self) -> Baseline:
        n = len(self.y)
        jet = self.losses.smoothed(np.zeros(n))
        own = _where_least(lambda scores: jet(scores, 0.0).slope, n)
        score = _where_least(lambda one: jet(np.repeat(one, n), 0.0).slope.sum(keepdims=True), 1)
        least, error = self.losses.rounded(own)
        is_endless = ~np.isfinite(least) | (np.abs(own) > LARGEST_SCORE / 2) & (least + error < self._lowest(own / 1e9))
        if is_endless.any():
            raise ValueError(
                f"the target {self.y[is_endless][0]:g} is outside the domain of the loss {self.loss.name!r}, "
                "which has no least value there"
            )
        heights = np.maximum(self._lowest(np.repeat(score, n)) - least - error, 0.0)
        # A row whose loss falls for ever towards a limit has no best score.
        apart, has_best = np.abs(own - score), self._lowest(own + (own - score)) > least + error
        differs = apart > resolution(score)
        is_untied = self.y != np.median(self.y)
        found = (
            score[0],
            np.mean(least + error),
            heights.mean(),
            usual(apart[differs & has_best]),
            usual(heights[differs]),
            usual(heights[differs & is_untied]),
        )
        return Baseline(*map(float, found))

    def scale(self, lower: float, upper: float) -> float:
        """The lower bound's height above the least loss of every row, or a share of the baseline's if that is more.

        For a likelihood the two heights are half the mean deviance and half the mean null deviance. An outlier adds
        the same large loss to every sensible θ, so the scale is capped by a multiple of the median row's height.
        """
        height = max(lower - self.baseline.least, _LEAST_SHARE * self.baseline.height)
        return min(height, self.greatest_scale)

    @property
    def greatest_scale(self) -> float:
        return _MOST_MEDIAN_HEIGHTS * self.baseline.untied_height

    def scores(self, theta: Array) -> tuple[Array, Array]:
        """Each table's scores, and bounds on their rounding errors."""
        scores = np.array([table @ theta.astype(np.longdouble) for table in self.design], dtype=np.float64)
        return scores, 2 * EPSILON * np.abs(scores) + (self.dim + 2) * LONG_EPSILON * np.abs(self.design) @ np.abs(
            theta
        )

    def bracket(self, theta: Array) -> tuple[float, float]:
        """Bounds on the objective at θ. The loss is convex, so over a score's error it is greatest at an end."""
        w, (scores, errors) = theta[:-1], self.scores(theta)
        price = self.penalty.upper(w) if self.penalty else 0.0
        values, rounding = self.losses.rounded(np.array([scores - errors, scores, scores + errors]))
        high = (values + rounding).max(axis=0)
        if price == np.inf or not np.isfinite(high).all():
            return np.inf if price == np.inf else -np.inf, np.inf
        low, penalties = 2 * (values - rounding)[1] - high, self.ridge * w @ w + price
        size = np.abs(high).mean(axis=1).max() + self.ridge * w @ w + abs(price)
        slack = (4 * EPSILON + len(self.y) * LONG_EPSILON) * size + self.dim * EPSILON * self.ridge * w @ w
        lower, upper = (each.mean(axis=1, dtype=np.longdouble).max() + penalties for each in (low, high))
        return float(lower - slack - 1e-9 * abs(price)), float(upper + slack)

    def _lowest(self, scores: Array) -> Array:
        values, errors = self.losses.rounded(scores)
        return np.subtract(values, errors, out=values.copy(), where=np.isfinite(errors))


def _where_least(slope: Callable[[Array], Array], count: int) -> Array:
    """Where each slope turns positive. Bisecting the bits of a float finds that in any units."""

    def numbers(bits: np.ndarray) -> Array:
        return np.copysign(np.abs(bits).view(np.float64), bits)

    high = np.full(count, LARGEST_SCORE).view(np.int64)
    low = -high
    for _ in range(64):
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        with np.errstate(all="ignore"):
            found = slope(numbers(middle))
        # On a flat stretch, and where the loss overflows, the way to go is towards 0.
        rises = np.where(np.isnan(found) | (found == 0), middle > 0, found > 0)
        low, high = np.where(rises, low, middle), np.where(rises, middle, high)
    return numbers(np.where(np.abs(low) > np.abs(high), low, high))

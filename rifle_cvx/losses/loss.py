"""`Loss`: from one convex CVXPY expression to everything that the references and the certificate need."""

from collections.abc import Callable
from functools import cached_property

import cvxpy as cp
import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx.losses.builtin import named_expression
from rifle_cvx.losses.chords import at_points, between_chords
from rifle_cvx.losses.expectation import Expected, Logistic
from rifle_cvx.losses.lines import linear_pieces, supporting_lines
from rifle_cvx.losses.piecewise import NotPiecewise, Piecewise, read_piecewise
from rifle_cvx.losses.score import OfScore, ScoreLoss

_PROBES = np.array([-7.3, -2.1, -0.6, 0.0, 0.4, 1.0, 1.9, 8.2])
_LADDER = np.concatenate([-np.logspace(12, -12, 49), [0.0], np.logspace(-12, 12, 49)])


class Loss:
    """A convex function of the margin (for a classifier) or of the residual (for a regressor).

    `expression` takes a CVXPY vector and returns the loss of each entry, by CVXPY's rules for convexity.
    Calling the loss on an array gives its values.
    """

    _last_reading: "_Reading | None" = None

    def __init__(self, name: str, expression: Callable[[cp.Expression], cp.Expression]) -> None:
        if not isinstance(name, str) or not callable(expression):
            raise TypeError("Loss takes a name and a function, as in Loss('hinge', lambda u: cp.pos(1 - u))")
        self.name, self.expression = name, expression
        self._check()

    @staticmethod
    def named(name: str) -> "Loss":
        """A built-in loss: "logistic", "hinge", "squared-hinge", "squared", "huber", "absolute" or "quantile".

        "huber:1" sets the threshold, and "quantile:0.9" the level.
        """
        name, expression = named_expression(name)
        return (_LogisticLoss if name == Logistic.name else BuiltinLoss)(name, expression)

    @staticmethod
    def of_score(name: str, expression: OfScore) -> ScoreLoss:
        """A loss for `RobustGLM`, from a function of the scores (in CVXPY) and the targets (in NumPy)."""
        return ScoreLoss(name, expression)

    def __call__(self, points: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            return np.reshape(self._at(points).value, np.shape(points))

    @property
    def decreasing(self) -> bool:
        """Whether CVXPY's rules prove that the loss never rises."""
        return self._reading.decreasing

    @property
    def nonnegative(self) -> bool:
        """Whether the loss is proved never to be below 0."""
        return self._reading.nonnegative

    @property
    def least(self) -> float:
        """The loss's infimum, or a little more. It is −∞ for a loss that falls for ever."""
        return self._reading.least

    @property
    def piecewise(self) -> Piecewise | None:
        """The loss's pieces, if they are linear or quadratic."""
        return self._reading.piecewise

    def normal(self, means: Array, deviations: Array, accuracy: Array | float) -> Expected:
        """Expectations under normal margins: in closed form if the loss is `piecewise`, and else between bounds."""
        reading = self._reading
        if reading.piecewise:
            return reading.piecewise.normal(means, deviations)
        is_point = deviations == 0
        # Slopes come from differences of values, which need some room.
        deviations = np.maximum(deviations, 1e-12 * np.abs(means) + 1e-100)
        points, places = np.unique(np.column_stack([means, deviations]), axis=0, return_inverse=True)
        places, wanted = places.ravel(), np.ones(len(points))
        np.minimum.at(wanted, places, accuracy)
        with np.errstate(over="ignore", invalid="ignore"):
            rows = [
                between_chords(self._at, m, s, each, reading.least) for (m, s), each in zip(points, wanted, strict=True)
            ]
        found = np.array(rows)[places]
        if is_point.any():
            found[is_point, :2] = at_points(self._at(means[is_point]))
        return Expected(found[:, 0], found[:, 1], found[:, 2:5], found[:, 5:])

    def tangents(self, points: Array, slopes: Array | None = None) -> tuple[Array, Array]:
        """Slopes and intercepts of lines below the loss that touch it near `points`, with `slopes` as a hint."""
        return supporting_lines(self, points, slopes)

    def pieces(self) -> tuple[Array, Array]:
        """Slopes and intercepts of the lines whose maximum is the loss."""
        if (lines := self._reading.lines) is None:
            raise ValueError(
                f"the worst case over all distributions needs a piecewise-linear loss, and {self.name!r} is not"
            )
        return lines

    def _at(self, points: Array) -> cp.Expression:
        variable = cp.Variable(np.size(points))
        variable.save_value(np.asarray(points, dtype=np.float64).ravel())
        return self.expression(variable)

    @property
    def _reading(self) -> "_Reading":
        """A parameter inside the expression may have changed, so it is read again whenever its values have."""
        values = self(_LADDER)
        if self._last_reading is None or self._last_reading.values != values.tobytes():
            self._last_reading = _Reading(self, values.tobytes())
        return self._last_reading

    def __repr__(self) -> str:
        return f"Loss({self.name!r})"

    def _check(self) -> None:
        variable = cp.Variable(len(_PROBES), name="u")
        try:
            found = self.expression(variable)
        except Exception as error:
            raise ValueError(
                f"loss {self.name!r} is not a CVXPY expression of its argument; use cvxpy's functions, "
                f"not NumPy's or Python's ({type(error).__name__}: {str(error).strip().splitlines()[:1]})"
            ) from error
        if not isinstance(found, cp.Expression) or found.shape != variable.shape:
            raise ValueError(f"loss {self.name!r} must return a CVXPY expression with one value for each entry")
        if [each.id for each in found.variables()] != [variable.id]:
            raise ValueError(f"loss {self.name!r} must depend on its argument, and on no other variable")
        if not found.is_convex():
            raise ValueError(f"loss {self.name!r} is not convex: {_objection(found)}")
        # A power of |u| asks for 0 ≤ |u|, which is no limit.
        if limits := [each for each in found.domain if not each.expr.is_nonpos()]:
            raise ValueError(f"loss {self.name!r} must be defined for every number, but needs {limits[0]}")
        if not np.allclose(self(_PROBES), [self(np.full(len(_PROBES), probe))[0] for probe in _PROBES]):
            raise ValueError(f"loss {self.name!r} must treat each entry alone and alike")


class BuiltinLoss(Loss):
    """Its name is enough to make it again, so a model file can hold it."""

    builtin = True


class _LogisticLoss(Logistic, BuiltinLoss):
    """The expression serves the references, and the closed forms serve the hand-written solvers."""


class _Reading:
    """What a loss's expression tells, when its values on the ladder are `values`."""

    def __init__(self, loss: Loss, values: bytes) -> None:
        self.loss, self.values, self.expression = loss, values, loss.expression(cp.Variable(2))
        self.decreasing = _trends(self.expression) <= {-1}
        try:
            self.piecewise: Piecewise | None = read_piecewise(self.expression)
        except NotPiecewise:
            self.piecewise = None
        self.least = self.piecewise.least() if self.piecewise else _least_value(loss)
        self.nonnegative = bool(self.least >= 0 if self.piecewise else self.expression.is_nonneg())

    @cached_property
    def lines(self) -> tuple[Array, Array] | None:
        if self.piecewise:
            return (self.piecewise.terms[:, 1], self.piecewise.terms[:, 0]) if self.piecewise.is_linear else None
        return linear_pieces(self.loss) if self.expression.is_pwl() else None


def _least_value(loss: Loss) -> float:
    points = _LADDER
    values = loss(points)
    if (values[[0, -1]] < values[[1, -2]] - 1e-6 * abs(np.nanmin(values))).any():
        return -np.inf
    for _ in range(8):
        best = int(np.nanargmin(values))
        points = np.linspace(points[max(best - 1, 0)], points[min(best + 1, len(points) - 1)], 129)
        values = loss(points)
    return float(np.nanmin(values))


def _objection(expression: cp.Expression) -> str:
    if expression.is_concave():
        return f"{expression} is concave"
    while broken := [part for part in expression.args if not part.is_dcp()]:
        expression = broken[0]
    return f"CVXPY's composition rules cannot give {expression} a curvature; if it is convex, write it another way"


def _trends(expression: cp.Expression) -> set[int]:
    """The ways in which the expression may move as its variable rises: 1, −1, both or neither."""
    if expression.is_constant():
        return set()
    if isinstance(expression, cp.Variable):
        return {1}
    found = set()
    for place, part in enumerate(expression.args):
        ways = (1,) if expression.is_incr(place) else (-1,) if expression.is_decr(place) else (1, -1)
        found |= {way * trend for way in ways for trend in _trends(part)}
    return found

"""`Loss`: from one convex CVXPY expression to everything that the references and the certificate need."""

from collections.abc import Callable
from functools import cached_property

import cvxpy as cp
import numpy as np

from rifle_cvx._compat.cvxpy import assign_unchecked
from rifle_cvx._utils.checks import Array
from rifle_cvx.losses.builtin import named_expression
from rifle_cvx.losses.chords import expectation_by_chords, values_and_upper_bounds
from rifle_cvx.losses.expectation import Logistic, NormalExpectation
from rifle_cvx.losses.lines import linear_pieces, supporting_lines
from rifle_cvx.losses.piecewise import NotPiecewise, Piecewise, read_piecewise
from rifle_cvx.losses.score import ScoreFunction, ScoreLoss

# Irregular points of both signs, at which a new loss is checked to act on each entry alone.
_PROBES = np.array([-7.3, -2.1, -0.6, 0.0, 0.4, 1.0, 1.9, 8.2])
# Points of every magnitude. The values there show a changed parameter, and start the search for the infimum.
_WIDE_GRID = np.concatenate([-np.logspace(12, -12, 49), [0.0], np.logspace(-12, 12, 49)])


class Loss:
    """A convex function of the margin (for a classifier) or of the residual (for a regressor).

    Calling the loss on an array gives its values.

    Parameters
    ----------
    name : str
        The name in messages and summaries.
    expression : callable
        It takes a CVXPY vector and returns the loss of each entry. CVXPY's rules must prove it convex, and it must be
        defined for every number.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import numpy as np
    >>> import rifle_cvx as rc
    >>> hinge = rc.Loss("hinge", lambda u: cp.pos(1 - u))
    >>> hinge(np.array([-1.0, 0.5, 2.0])).tolist()
    [2.0, 0.5, 0.0]
    >>> hinge.decreasing
    True
    """

    _last_analysis: "_LossAnalysis | None" = None

    def __init__(self, name: str, expression: Callable[[cp.Expression], cp.Expression]) -> None:
        if not isinstance(name, str) or not callable(expression):
            raise TypeError("Loss takes a name and a function, as in Loss('hinge', lambda u: cp.pos(1 - u))")
        self.name = name
        self.expression = expression
        self._check()

    @staticmethod
    def named(name: str) -> "Loss":
        """Return a built-in loss.

        Parameters
        ----------
        name : str
            "logistic", "hinge", "squared-hinge", "squared", "huber", "absolute" or "quantile". "huber:1" sets the
            threshold, and "quantile:0.9" the level.

        Returns
        -------
        Loss
            The loss, which a model file can hold by its name.
        """
        name, expression = named_expression(name)
        loss_class = _BuiltinLogisticLoss if name == Logistic.name else BuiltinLoss
        return loss_class(name, expression)

    @staticmethod
    def of_score(name: str, expression: ScoreFunction) -> ScoreLoss:
        """Declare a loss of each row's score and target.

        Parameters
        ----------
        name : str
            The name in messages and summaries.
        expression : callable
            It takes the scores (a CVXPY vector) and the targets (a NumPy one), and returns the loss of each row.

        Returns
        -------
        ScoreLoss
            A loss for `RobustGLM`.
        """
        return ScoreLoss(name, expression)

    def __call__(self, points: Array) -> Array:
        """Return the loss at each point."""
        with np.errstate(over="ignore", invalid="ignore"):
            return np.reshape(self._expression_at(points).value, np.shape(points))

    @property
    def decreasing(self) -> bool:
        """Whether CVXPY's rules prove that the loss never rises."""
        return self._analysis.decreasing

    @property
    def nonnegative(self) -> bool:
        """Whether the loss is proved never to be below 0."""
        return self._analysis.nonnegative

    @property
    def least(self) -> float:
        """The loss's infimum, or a little more. It is −∞ for a loss that falls for ever."""
        return self._analysis.least

    @property
    def piecewise(self) -> Piecewise | None:
        """The loss as a piecewise-quadratic function, or None if it cannot be read as one."""
        return self._analysis.piecewise

    def normal(self, means: Array, deviations: Array, accuracy: Array | float) -> NormalExpectation:
        """Compute the expected loss of normal margins: in closed form if it is `piecewise`, and else between bounds.

        Parameters
        ----------
        means, deviations : ndarray
            The mean and the standard deviation of each margin.
        accuracy : float or ndarray
            The relative width at which the bounds aim, for all margins or for each.

        Returns
        -------
        NormalExpectation
            For each margin: the value, an upper bound, and a supporting plane with its rounding errors.
        """
        analysis = self._analysis
        if analysis.piecewise:
            return analysis.piecewise.normal(means, deviations)
        # A margin with no variance gets the loss's own value at the end, and keeps only the plane from the chords.
        is_constant = deviations == 0
        # Slopes come from differences of values, which need some room.
        deviations = np.maximum(deviations, 1e-12 * np.abs(means) + 1e-100)
        # A repeated point is computed once, to the finest accuracy asked of it.
        points, inverse = np.unique(np.column_stack([means, deviations]), axis=0, return_inverse=True)
        inverse = inverse.ravel()
        accuracies = np.ones(len(points))
        np.minimum.at(accuracies, inverse, accuracy)
        with np.errstate(over="ignore", invalid="ignore"):
            by_point = [
                expectation_by_chords(self._expression_at, m, s, point_accuracy, analysis.least)
                for (m, s), point_accuracy in zip(points, accuracies, strict=True)
            ]
        result = NormalExpectation._make(np.concatenate(field)[inverse] for field in zip(*by_point, strict=True))
        if is_constant.any():
            values, upper_bounds = values_and_upper_bounds(self._expression_at(means[is_constant]))
            result.value[is_constant] = values
            result.upper[is_constant] = upper_bounds
        return result

    def tangents(self, points: Array, slopes: Array | None = None) -> tuple[Array, Array]:
        """Find lines below the loss that touch it near some points.

        Parameters
        ----------
        points : ndarray
            Where the lines should touch.
        slopes : ndarray, optional
            A hint of each line's slope, which matters at a kink.

        Returns
        -------
        slopes, intercepts : ndarray
            One line for each point.
        """
        return supporting_lines(self, points, slopes)

    def pieces(self) -> tuple[Array, Array]:
        """Return the lines whose maximum is the loss.

        Returns
        -------
        slopes, intercepts : ndarray
            The lines, by rising slope.

        Raises
        ------
        ValueError
            If the loss is not piecewise linear.
        """
        lines = self._analysis.lines
        if lines is None:
            raise ValueError(
                f"the worst case over all distributions needs a piecewise-linear loss, and {self.name!r} is not"
            )
        return lines

    def _expression_at(self, points: Array) -> cp.Expression:
        """Return the loss of a new variable whose value is `points`."""
        variable = cp.Variable(np.size(points))
        assign_unchecked(variable, np.asarray(points, dtype=np.float64).ravel())
        return self.expression(variable)

    @property
    def _analysis(self) -> "_LossAnalysis":
        """The loss's properties. A parameter in the expression may change, so they are redone when its values do."""
        fingerprint = self(_WIDE_GRID).tobytes()
        if self._last_analysis is None or self._last_analysis.fingerprint != fingerprint:
            self._last_analysis = _LossAnalysis(self, fingerprint)
        return self._last_analysis

    def __repr__(self) -> str:
        return f"Loss({self.name!r})"

    def _check(self) -> None:
        """Raise `ValueError` unless the expression is convex, elementwise and defined everywhere."""
        variable = cp.Variable(len(_PROBES), name="u")
        try:
            expression = self.expression(variable)
        except Exception as error:
            raise ValueError(
                f"loss {self.name!r} is not a CVXPY expression of its argument; use cvxpy's functions, "
                f"not NumPy's or Python's ({type(error).__name__}: {str(error).strip().splitlines()[:1]})"
            ) from error
        if not isinstance(expression, cp.Expression) or expression.shape != variable.shape:
            raise ValueError(f"loss {self.name!r} must return a CVXPY expression with one value for each entry")
        if [used.id for used in expression.variables()] != [variable.id]:
            raise ValueError(f"loss {self.name!r} must depend on its argument, and on no other variable")
        if not expression.is_convex():
            raise ValueError(f"loss {self.name!r} is not convex: {_why_not_convex(expression)}")
        # A power of |u| asks for 0 ≤ |u|, which is no limit.
        for constraint in expression.domain:
            if not constraint.expr.is_nonpos():
                raise ValueError(f"loss {self.name!r} must be defined for every number, but needs {constraint}")
        values_alone = [self(np.full(len(_PROBES), probe))[0] for probe in _PROBES]
        if not np.allclose(self(_PROBES), values_alone):
            raise ValueError(f"loss {self.name!r} must treat each entry alone and alike")


class BuiltinLoss(Loss):
    """A built-in loss. Its name is enough to make it again, so a model file can hold it."""

    builtin = True


class _BuiltinLogisticLoss(Logistic, BuiltinLoss):
    """The logistic loss, with an expression for the references and closed forms for the hand-written solvers."""


class _LossAnalysis:
    """The properties of a loss, which hold while its values on the wide grid are those in `fingerprint`."""

    def __init__(self, loss: Loss, fingerprint: bytes) -> None:
        self.loss = loss
        self.fingerprint = fingerprint
        # The loss treats all entries alike, so a vector of any length shows its structure.
        self.expression = loss.expression(cp.Variable(2))
        self.decreasing = _slope_signs(self.expression) <= {-1}
        try:
            self.piecewise: Piecewise | None = read_piecewise(self.expression)
        except NotPiecewise:
            self.piecewise = None
        if self.piecewise:
            self.least = self.piecewise.least()
            self.nonnegative = bool(self.least >= 0)
        else:
            self.least = _search_infimum(loss)
            self.nonnegative = bool(self.expression.is_nonneg())

    @cached_property
    def lines(self) -> tuple[Array, Array] | None:
        """The slopes and intercepts of a piecewise-linear loss, and None for any other."""
        if not self.piecewise:
            return linear_pieces(self.loss) if self.expression.is_pwl() else None
        if not self.piecewise.is_linear:
            return None
        intercepts, slopes, _ = self.piecewise.terms.T
        return slopes, intercepts


def _search_infimum(loss: Loss) -> float:
    """Minimise the loss by refining a grid. Return −∞ if it is still falling at an end of the wide grid."""
    points = _WIDE_GRID
    values = loss(points)
    if (values[[0, -1]] < values[[1, -2]] - 1e-6 * abs(np.nanmin(values))).any():
        return -np.inf
    # Each pass narrows the interval 64-fold, so eight of them approach the resolution of a double.
    for _ in range(8):
        best = int(np.nanargmin(values))
        points = np.linspace(points[max(best - 1, 0)], points[min(best + 1, len(points) - 1)], 129)
        values = loss(points)
    return float(np.nanmin(values))


def _why_not_convex(expression: cp.Expression) -> str:
    """Explain CVXPY's refusal, naming the innermost part that breaks its rules."""
    if expression.is_concave():
        return f"{expression} is concave"
    for argument in expression.args:
        if not argument.is_dcp():
            return _why_not_convex(argument)
    return f"CVXPY's composition rules cannot give {expression} a curvature; if it is convex, write it another way"


def _slope_signs(expression: cp.Expression) -> set[int]:
    """Return the signs that CVXPY's rules allow the expression's slope: 1, −1, both or neither."""
    if expression.is_constant():
        return set()
    if isinstance(expression, cp.Variable):
        return {1}
    signs = set()
    for position, argument in enumerate(expression.args):
        if expression.is_incr(position):
            outer_signs = {1}
        elif expression.is_decr(position):
            outer_signs = {-1}
        else:
            outer_signs = {1, -1}
        signs |= {outer * inner for outer in outer_signs for inner in _slope_signs(argument)}
    return signs

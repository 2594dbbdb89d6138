"""Losses of a row's score and its target, which `Loss.of_score` declares, and the built-in ones."""

from collections.abc import Callable
from functools import partial

import cvxpy as cp
import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx.losses.derivatives import RowExpression

ScoreFunction = Callable[[cp.Expression, Array], cp.Expression]

# A loss need suit only some of these targets, since its domain is not known until a fit.
_PROBE_TARGETS = ([0.3, 0.8, 0.6], [2.0, 5.0, 3.0], [1.0, 0.0, 1.0], [-1.0, -3.0, -2.0], [1e9, 3e9, 2e9])


class ScoreLoss:
    """A convex loss of each row's score and target, as `Loss.of_score` returns it.

    Attributes
    ----------
    name : str
        The name in messages and summaries.
    expression : callable
        ``expression(score, y)`` takes a CVXPY vector and a NumPy one, and returns the loss of each row.
    """

    def __init__(self, name: str, expression: ScoreFunction) -> None:
        if not isinstance(name, str) or not callable(expression):
            raise TypeError("Loss.of_score takes a name and a function of the score and the target")
        self.name = name
        self.expression = expression
        errors = []
        for y in _PROBE_TARGETS:
            try:
                self.with_targets(np.array(y))
                return
            except ValueError as error:
                errors.append(error)
        raise errors[0]

    def with_targets(self, y: Array) -> RowExpression:
        """Check the loss at some targets, since its convexity may depend on their signs, and bind it to them.

        Parameters
        ----------
        y : ndarray
            The target of each row.

        Returns
        -------
        RowExpression
            The loss of each row, as a function of the scores alone.
        """
        label = f"loss {self.name!r}"
        score = cp.Variable(len(y), name="score")
        expression = self._build_expression(score, y, label)
        losses = RowExpression(expression, score)
        # These are irregular scores of both signs, and the same at every call.
        probe_scores = np.sin(np.arange(1.0, len(y) + 1))
        values, _ = losses.values_and_errors(probe_scores)
        values_at_zero, _ = losses.values_and_errors(0 * probe_scores)
        if not np.isfinite(values_at_zero).all() and np.isnan(values).any():
            raise ValueError(f"the target {y[np.isnan(values)][0]:g} is outside the domain of the {label}")
        if not expression.is_convex():
            raise ValueError(
                f"{label} is not convex in the score by CVXPY's rules, for targets from {y.min():g} to {y.max():g}"
            )
        # Moving the other rows' scores must leave these rows' losses alone.
        for fixed_rows in (slice(0, None, 2), slice(0, 1), slice(-1, None)):
            moved_scores = probe_scores + 1.0
            moved_scores[fixed_rows] = probe_scores[fixed_rows]
            moved_values, _ = losses.values_and_errors(moved_scores)
            if not np.array_equal(moved_values[fixed_rows], values[fixed_rows], equal_nan=True):
                raise ValueError(f"{label} must give each row a value that depends on its own score alone")
        return losses

    def _build_expression(self, score: cp.Variable, y: Array, label: str) -> cp.Expression:
        """Call the user's function, and check the shape, variables and domain of what it returns."""
        try:
            with np.errstate(all="ignore"):
                expression = self.expression(score, y.copy())
        except Exception as error:
            raise ValueError(
                f"{label} failed on a score and targets from {y.min():g} to {y.max():g}; check its domain, and apply "
                f"only cvxpy's functions to the score ({type(error).__name__}: {' '.join(str(error).split())[:200]})"
            ) from error
        if not isinstance(expression, cp.Expression) or expression.shape != score.shape:
            returned = getattr(expression, "shape", type(expression).__name__)
            raise ValueError(
                f"{label} must return a CVXPY expression with one value for each row, of shape {score.shape}; "
                f"got {returned}. Multiply by cp.multiply, and do not sum"
            )
        if [variable.id for variable in expression.variables()] != [score.id]:
            raise ValueError(f"{label} must depend on the score, and on no other variable")
        for constraint in expression.domain:
            if constraint.variables() and not constraint.expr.is_nonpos():
                raise ValueError(f"{label} must be defined for every score, but needs {str(constraint)[:80]}")
        return expression

    # The method was released under this name.
    of = with_targets

    def __repr__(self) -> str:
        return f"Loss.of_score({self.name!r})"


def poisson(score: cp.Expression, y: Array) -> cp.Expression:
    """Return the Poisson negative log-likelihood under the log link, up to a constant."""
    return cp.exp(score) - cp.multiply(y, score)


def logistic(score: cp.Expression, y: Array) -> cp.Expression:
    """Return the Bernoulli negative log-likelihood under the logit link."""
    return cp.logistic(score) - cp.multiply(y, score)


def gamma(score: cp.Expression, y: Array) -> cp.Expression:
    """Return the gamma negative log-likelihood under the log link, up to its scale and a constant."""
    return cp.exp(np.log(y) - score) + score


def huber(score: cp.Expression, y: Array, setting: float) -> cp.Expression:
    """Return Huber's loss of the residual, with the threshold `setting`."""
    return cp.huber(y - score, setting)


def quantile(score: cp.Expression, y: Array, setting: float) -> cp.Expression:
    """Return the pinball loss of the residual, at the quantile level `setting`."""
    return cp.maximum(setting * (y - score), (setting - 1) * (y - score))


def builtin_score_loss(kind: str, setting: float | None) -> ScoreLoss:
    """Return a built-in loss by name. `setting` is Huber's threshold or the quantile level, and otherwise None."""
    if setting is None:
        return ScoreLoss(kind, {"poisson": poisson, "logistic": logistic, "gamma": gamma}[kind])
    expression = {"huber": huber, "quantile": quantile}[kind]
    return ScoreLoss(f"{kind}:{setting:g}", partial(expression, setting=setting))

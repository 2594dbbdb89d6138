"""Losses of a row's score and its target, which `Loss.of_score` declares, and the built-in ones."""

from collections.abc import Callable
from functools import partial

import cvxpy as cp
import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx.losses.derivatives import RowExpression

OfScore = Callable[[cp.Expression, Array], cp.Expression]

# A loss need suit only some of these targets, since its domain is not known until a fit.
_PROBES = ([0.3, 0.8, 0.6], [2.0, 5.0, 3.0], [1.0, 0.0, 1.0], [-1.0, -3.0, -2.0], [1e9, 3e9, 2e9])


class ScoreLoss:
    """`expression(score, y)` takes a CVXPY vector and a NumPy one, and returns the loss of each row."""

    def __init__(self, name: str, expression: OfScore) -> None:
        if not isinstance(name, str) or not callable(expression):
            raise TypeError("Loss.of_score takes a name and a function of the score and the target")
        self.name, self.expression = name, expression
        objections = []
        for y in _PROBES:
            try:
                self.of(np.array(y))
                return
            except ValueError as error:
                objections.append(error)
        raise objections[0]

    def of(self, y: Array) -> RowExpression:
        """The loss at these targets, once it is checked. Whether it is convex may depend on their signs."""
        score, label = cp.Variable(len(y), name="score"), f"loss {self.name!r}"
        try:
            with np.errstate(all="ignore"):
                found = self.expression(score, y.copy())
        except Exception as error:
            raise ValueError(
                f"{label} failed on a score and targets from {y.min():g} to {y.max():g}; check its domain, and apply "
                f"only cvxpy's functions to the score ({type(error).__name__}: {' '.join(str(error).split())[:200]})"
            ) from error
        if not isinstance(found, cp.Expression) or found.shape != score.shape:
            raise ValueError(
                f"{label} must return a CVXPY expression with one value for each row, of shape {score.shape}; "
                f"got {getattr(found, 'shape', type(found).__name__)}. Multiply by cp.multiply, and do not sum"
            )
        if [each.id for each in found.variables()] != [score.id]:
            raise ValueError(f"{label} must depend on the score, and on no other variable")
        losses, probe = RowExpression(found, score), np.sin(np.arange(1.0, len(y) + 1))
        if limits := [each for each in found.domain if each.variables() and not each.expr.is_nonpos()]:
            raise ValueError(f"{label} must be defined for every score, but needs {str(limits[0])[:80]}")
        values = losses.rounded(probe)[0]
        if not np.isfinite(losses.rounded(0 * probe)[0]).all() and np.isnan(values).any():
            raise ValueError(f"the target {y[np.isnan(values)][0]:g} is outside the domain of the {label}")
        if not found.is_convex():
            raise ValueError(
                f"{label} is not convex in the score by CVXPY's rules, for targets from {y.min():g} to {y.max():g}"
            )
        for kept in (slice(0, None, 2), slice(0, 1), slice(-1, None)):
            others = probe + 1.0
            others[kept] = probe[kept]
            if not np.array_equal(losses.rounded(others)[0][kept], values[kept], equal_nan=True):
                raise ValueError(f"{label} must give each row a value that depends on its own score alone")
        return losses

    def __repr__(self) -> str:
        return f"Loss.of_score({self.name!r})"


def poisson(score: cp.Expression, y: Array) -> cp.Expression:
    return cp.exp(score) - cp.multiply(y, score)


def logistic(score: cp.Expression, y: Array) -> cp.Expression:
    return cp.logistic(score) - cp.multiply(y, score)


def gamma(score: cp.Expression, y: Array) -> cp.Expression:
    return cp.exp(np.log(y) - score) + score


def huber(score: cp.Expression, y: Array, setting: float) -> cp.Expression:
    return cp.huber(y - score, setting)


def quantile(score: cp.Expression, y: Array, setting: float) -> cp.Expression:
    return cp.maximum(setting * (y - score), (setting - 1) * (y - score))


def builtin_score_loss(kind: str, setting: float | None) -> ScoreLoss:
    if setting is None:
        return ScoreLoss(kind, {"poisson": poisson, "logistic": logistic, "gamma": gamma}[kind])
    return ScoreLoss(f"{kind}:{setting:g}", partial({"huber": huber, "quantile": quantile}[kind], setting=setting))

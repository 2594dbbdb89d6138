"""The built-in losses of a margin or a residual. Each is one CVXPY expression, like a user's."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import cvxpy as cp


def logistic(margin: cp.Expression) -> cp.Expression:
    """Return log(1 + exp(−u))."""
    return cp.logistic(-margin)


def hinge(margin: cp.Expression) -> cp.Expression:
    """Return (1 − u)₊."""
    return cp.pos(1 - margin)


def squared_hinge(margin: cp.Expression) -> cp.Expression:
    """Return (1 − u)₊²."""
    return cp.square(cp.pos(1 - margin))


def huber(residual: cp.Expression, threshold: float = 1.0) -> cp.Expression:
    """Return Huber's loss: r² up to the threshold M, and 2M|r| − M² beyond it."""
    return cp.huber(residual, threshold)


def quantile(residual: cp.Expression, level: float = 0.5) -> cp.Expression:
    """Return the pinball loss of quantile regression, max(τr, (τ − 1)r) at the level τ."""
    return cp.maximum(level * residual, (level - 1) * residual)


class _LossParameter(NamedTuple):
    """The number after the colon in a loss's name. It must lie strictly between 0 and `upper_limit`."""

    keyword: str
    upper_limit: float


MARGIN_LOSSES = {"logistic": logistic, "hinge": hinge, "squared-hinge": squared_hinge}
RESIDUAL_LOSSES = {"squared": cp.square, "huber": huber, "absolute": cp.abs, "quantile": quantile}
_PARAMETERS = {"huber": _LossParameter("threshold", math.inf), "quantile": _LossParameter("level", 1.0)}


def named_expression(name: str) -> tuple[str, Callable[[cp.Expression], cp.Expression]]:
    """Return the standard spelling of a name such as "huber:0.5", and the loss's expression."""
    kind, colon, parameter_text = str(name).partition(":")
    kind = kind.replace("_", "-")
    expression: Callable[..., cp.Expression] | None = (MARGIN_LOSSES | RESIDUAL_LOSSES).get(kind)
    if expression is None or (colon and kind not in _PARAMETERS):
        known = ", ".join([*MARGIN_LOSSES, *RESIDUAL_LOSSES, "huber:THRESHOLD", "quantile:LEVEL"])
        raise ValueError(f"loss must be a Loss, or one of {known}; got {name!r}")
    if not colon:
        return kind, expression
    keywords = {_PARAMETERS[kind].keyword: _parse_parameter(kind, parameter_text)}
    return f"{kind}:{parameter_text}", partial(expression, **keywords)


def _parse_parameter(kind: str, text: str) -> float:
    parameter = _PARAMETERS[kind]
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < parameter.upper_limit:
        raise ValueError(
            f"the {parameter.keyword} of the {kind} loss must lie between 0 and {parameter.upper_limit:g}; got {text!r}"
        )
    return value

"""`Loss`: from one convex CVXPY expression to everything that the references and the certificate need."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from rifle_cvx.losses.lines import linear_pieces, supporting_lines
from rifle_cvx.support.checks import Array

_PROBES = np.array([-7.3, -2.1, -0.6, 0.0, 0.4, 1.0, 1.9, 8.2])


class Loss:
    """A convex function of the margin (for a classifier) or of the residual (for a regressor).

    `expression` takes a CVXPY vector and returns the loss of each entry, by CVXPY's rules for convexity.
    Calling the loss on an array gives its values.
    """

    def __init__(self, name: str, expression: Callable[[Any], Any]) -> None:
        if not isinstance(name, str) or not callable(expression):
            raise TypeError("Loss takes a name and a function, as in Loss('hinge', lambda u: cp.pos(1 - u))")
        self.name, self.expression = name, expression
        self._check()

    @staticmethod
    def named(name: str) -> "Loss":
        """A built-in loss: "logistic", "hinge", "squared-hinge", "squared", "huber", "absolute" or "quantile".

        "huber:1" sets the threshold, and "quantile:0.9" the level.
        """
        from rifle_cvx.losses.builtin import named_loss  # That module builds on this class.

        return named_loss(name)

    def __call__(self, points: Array) -> Array:
        points = np.asarray(points, dtype=np.float64)
        variable = cp.Variable(points.size, value=points.ravel())
        with np.errstate(over="ignore"):
            return np.reshape(self.expression(variable).value, points.shape)

    @cached_property
    def decreasing(self) -> bool:
        """Whether CVXPY's rules prove that the loss never rises."""
        return _trends(self.expression(cp.Variable(2))) <= {-1}

    def tangents(self, points: Array, slopes: Array | None = None) -> tuple[Array, Array]:
        """Slopes and intercepts of lines below the loss that touch it near `points`, with `slopes` as a hint."""
        return supporting_lines(self, points, slopes)

    def pieces(self) -> tuple[Array, Array]:
        """Slopes and intercepts of the lines whose maximum is the loss."""
        return self._pieces

    @cached_property
    def _pieces(self) -> tuple[Array, Array]:
        if not self.expression(cp.Variable(2)).is_pwl():
            raise ValueError(
                f"the worst case over all distributions needs a piecewise-linear loss, and {self.name!r} is not"
            )
        return linear_pieces(self)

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
        if found.domain:
            raise ValueError(f"loss {self.name!r} must be defined for every number, but needs {found.domain[0]}")
        if not np.allclose(self(_PROBES), [self(np.full(len(_PROBES), probe))[0] for probe in _PROBES]):
            raise ValueError(f"loss {self.name!r} must treat each entry alone and alike")


def _objection(expression: Any) -> str:
    if expression.is_concave():
        return f"{expression} is concave"
    while broken := [part for part in expression.args if not part.is_dcp()]:
        expression = broken[0]
    return f"CVXPY's composition rules cannot give {expression} a curvature; if it is convex, write it another way"


def _trends(expression: Any) -> set[int]:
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

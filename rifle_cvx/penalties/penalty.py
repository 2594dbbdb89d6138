"""`Penalty`: a user's penalty and constraints on the weights, with what a certificate needs of them."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.rounding import EPSILON, power_of_two
from rifle_cvx.core.conic.form import minorant
from rifle_cvx.core.declarations.feasible_set import ROUNDING, WeightRegion
from rifle_cvx.core.declarations.functions import declared_constraints, declared_penalty
from rifle_cvx.core.declarations.polyhedron import Interval
from rifle_cvx.core.declarations.presolve import convex_domain
from rifle_cvx.sets.base import Constraints

# Up to this many standard units, a conic solver needs no help with the weights' size.
_USUAL_SIZE = 16.0


class Penalty:
    """`expression(w)` where `constraints(w)` hold, and infinite elsewhere. Either may be None.

    `units` has the usual size of each weight, by which the distance to the constraints is measured.
    """

    def __init__(
        self,
        dim: int,
        expression: Callable[[Any], Any] | None = None,
        constraints: Constraints | None = None,
        units: Array | float = 1.0,
    ) -> None:
        for name, function in (("penalty", expression), ("constraints", constraints)):
            if function is not None and not callable(function):
                raise TypeError(f"{name} must be a function of the weights; got {function!r}")
        self.dim, self.expression, self.constraints, self.units = dim, expression, constraints, np.ones(dim) * units
        value, region = self._stated
        x = region.variables[0]
        if len(region.variables) > 1 or any(variable.id != x.id for variable in value.variables()):
            raise ValueError("the penalty and the constraints must depend on the weights, and on no other variable")
        # A point that meets the constraints outweighs a solver's claim that there is none.
        if self.allows(np.zeros(dim)) or self.allows(self.repaired(np.zeros(dim))):
            return
        if minorant(value, region.constraints, x, np.zeros(dim), np.eye(dim)).status == "infeasible":
            raise ValueError("no weights meet the constraints")

    def state(self, w: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
        value = cp.Constant(0.0) if self.expression is None else declared_penalty(self.expression, w)
        limits = [] if self.constraints is None else declared_constraints("the constraints", self.constraints, w)
        return cp.sum(value), limits

    def rescaled(self, columns: Array, size: float) -> "Penalty":
        """The penalty of φ, where w = `columns` ∘ φ, over `size`."""
        other = object.__new__(Penalty)
        other.dim, other.units = self.dim, self.units / columns
        other.expression = lambda phi: self.state(cp.multiply(columns, phi))[0] / size
        other.constraints = lambda phi: self.state(cp.multiply(columns, phi))[1]
        return other

    def repaired(self, w: Array, lower: Array | float = -np.inf, upper: Array | float = np.inf) -> Array:
        """About the nearest weights that meet the constraints and these bounds, or the same ones if none are found."""
        if not np.isfinite(w).all():
            return w
        _, region = self._stated
        moved = region.repaired(w / self.units, Interval(lower / self.units, upper / self.units))
        return w if moved is None else self.units * moved

    def allows(self, w: Array) -> bool:
        """Whether each scalar constraint holds, up to the rounding of its own terms."""
        _, region = self._stated
        return region.violation(w / self.units) <= ROUNDING

    def overshoot(self, w: Array) -> float:
        """The largest violation of a limit other than 0, as a share of that constraint's own terms."""
        _, region = self._stated
        return region.overshoot(w / self.units)

    def upper(self, w: Array) -> float:
        """The penalty, rounded up. It is infinite if a constraint is broken by more than rounding."""
        if not self.allows(w):
            return np.inf
        value, region = self._stated
        region.point = w / self.units
        with np.errstate(all="ignore"):
            found = float(np.nan_to_num(value.value, nan=np.inf, posinf=np.inf))
        return found + abs(found) * (self.dim + 32) * EPSILON

    def stretch(self, w: Array) -> float:
        """The factor by which these weights are larger than usual, as constraints may force them to be. At least 1."""
        size = np.abs(w / self.units).max()
        return float(power_of_two(size)) if _USUAL_SIZE < size < np.inf else 1.0

    def minorant(self, slope: Array, near: Array, curvature: Array | float) -> tuple[float, Array]:
        """(c, g) with penalty(w) ≥ c + g'w wherever the constraints hold.

        It touches at the minimum of penalty(w) − slope'w + (w − near)'K(w − near), where K is the `curvature`: a
        matrix or its diagonal. So g is about `slope` if that is a subgradient at `near`.
        """
        K = np.asarray(curvature) if np.ndim(curvature) == 2 else np.diag(np.ones(self.dim) * curvature)
        units = self.units * self.stretch(near)
        x = cp.Variable(self.dim)
        size = float(np.mean(K.diagonal() * units**2) + np.abs(slope) @ np.abs(near)) or 1.0
        value, limits = self.state(near + cp.multiply(units, x))
        found = minorant(value / size, limits, x, -slope * units / size, K * np.outer(units, units) / size)
        g = size * found.slope / units
        return float(size * found.constant - g @ near - (self.dim + 4) * EPSILON * np.abs(g) @ np.abs(near)), g

    @cached_property
    def _stated(self) -> tuple[cp.Expression, WeightRegion]:
        x = cp.Variable(self.dim)
        value, limits = self.state(cp.multiply(self.units, x))
        return value, WeightRegion(limits + convex_domain(value), x)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_stated"}

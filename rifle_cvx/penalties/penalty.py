"""`Penalty`: a user's penalty and constraints on the weights, with what a certificate needs of them."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.rounding import EPSILON, power_of_two
from rifle_cvx.core.conic.minorant import affine_minorant
from rifle_cvx.core.declarations.feasible_set import FEASIBILITY_TOLERANCE
from rifle_cvx.core.declarations.feasible_weights import FeasibleWeights
from rifle_cvx.core.declarations.functions import declared_constraints, declared_penalty
from rifle_cvx.core.declarations.polyhedron import VariableBounds
from rifle_cvx.core.declarations.presolve import convex_domain
from rifle_cvx.sets.base import ConstraintFunction

# Up to this many standard units, a conic solver needs no help with the weights' size.
_USUAL_SIZE = 16.0


class _StandardPenalty(NamedTuple):
    """The penalty's value and its feasible set, both in one CVXPY variable: the weights in standard units."""

    value: cp.Expression
    feasible: FeasibleWeights


class Penalty:
    """The function that is `expression(w)` where `constraints(w)` hold, and infinite elsewhere. Either may be None.

    `units` has the usual size of each weight, and w / units is the weights in *standard units*. The distance to the
    constraints is measured in those.
    """

    def __init__(
        self,
        dim: int,
        expression: Callable[[Any], Any] | None = None,
        constraints: ConstraintFunction | None = None,
        units: Array | float = 1.0,
    ) -> None:
        for name, function in (("penalty", expression), ("constraints", constraints)):
            if function is not None and not callable(function):
                raise TypeError(f"{name} must be a function of the weights; got {function!r}")
        self.dim = dim
        self.expression = expression
        self.constraints = constraints
        self.units = np.ones(dim) * units
        self._check_variables()
        self._check_feasible()

    def state(self, w: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
        """Return the penalty's value and the constraints in CVXPY, at an affine expression for the weights."""
        value = cp.Constant(0.0) if self.expression is None else declared_penalty(self.expression, w)
        constraints = [] if self.constraints is None else declared_constraints("the constraints", self.constraints, w)
        return cp.sum(value), constraints

    def rescaled(self, columns: Array, size: float) -> "Penalty":
        """Return the function φ ↦ penalty(`columns` ∘ φ) / `size`, with the constraints on `columns` ∘ φ."""

        def expression(phi: cp.Expression) -> cp.Expression:
            value, _ = self.state(cp.multiply(columns, phi))
            return value / size

        def constraints(phi: cp.Expression) -> list[cp.Constraint]:
            _, stated_constraints = self.state(cp.multiply(columns, phi))
            return stated_constraints

        # The constructor's checks have been passed already, and would cost a conic solve.
        rescaled = object.__new__(Penalty)
        rescaled.dim = self.dim
        rescaled.units = self.units / columns
        rescaled.expression = expression
        rescaled.constraints = constraints
        return rescaled

    def repaired(self, w: Array, lower: Array | float = -np.inf, upper: Array | float = np.inf) -> Array:
        """Return about the nearest weights that meet the constraints and these bounds, or `w` if none are found."""
        if not np.isfinite(w).all():
            return w
        bounds = VariableBounds(lower / self.units, upper / self.units)
        moved = self._standard.feasible.repaired(w / self.units, bounds)
        return w if moved is None else self.units * moved

    def allows(self, w: Array) -> bool:
        """Return whether each scalar constraint holds, up to the rounding of its own terms."""
        return self._standard.feasible.violation(w / self.units) <= FEASIBILITY_TOLERANCE

    def overshoot(self, w: Array) -> float:
        """Return the largest violation among the constraints with a constant term, relative to each one's own terms."""
        return self._standard.feasible.overshoot(w / self.units)

    def upper(self, w: Array) -> float:
        """Return the penalty's value, rounded up. It is infinite if a constraint is violated by more than rounding."""
        if not self.allows(w):
            return np.inf
        standard = self._standard
        standard.feasible.point = w / self.units
        with np.errstate(all="ignore"):
            value = float(np.nan_to_num(standard.value.value, nan=np.inf, posinf=np.inf))
        return value + abs(value) * (self.dim + 32) * EPSILON

    def weight_scale(self, w: Array) -> float:
        """Return a power of two near the largest weight in standard units, or 1 if the weights are of usual size.

        Constraints can force weights far beyond their `units`, and a conic solver then needs larger ones.
        """
        size = np.abs(w / self.units).max()
        return float(power_of_two(size)) if _USUAL_SIZE < size < np.inf else 1.0

    def minorant(self, slope: Array, near: Array, curvature: Array | float) -> tuple[float, Array]:
        """Return (c, g) with penalty(w) ≥ c + g'w wherever the constraints hold.

        The plane touches at the minimum of penalty(w) − slope'w + (w − near)'K(w − near), where K is the `curvature`:
        a matrix or its diagonal. So g is about `slope` if that is a subgradient at `near`.
        """
        K = np.asarray(curvature) if np.ndim(curvature) == 2 else np.diag(np.ones(self.dim) * curvature)
        # The conic solver sees x, where w = near + units ∘ x, and an objective of size about 1.
        units = self.units * self.weight_scale(near)
        x = cp.Variable(self.dim)
        size = float(np.mean(K.diagonal() * units**2) + np.abs(slope) @ np.abs(near)) or 1.0
        value, constraints = self.state(near + cp.multiply(units, x))
        plane = affine_minorant(
            value / size, constraints, x, linear=-slope * units / size, curvature=K * np.outer(units, units) / size
        )
        g = size * plane.slope / units
        rounding = (self.dim + 4) * EPSILON * np.abs(g) @ np.abs(near)
        return float(size * plane.constant - g @ near - rounding), g

    @cached_property
    def _standard(self) -> _StandardPenalty:
        x = cp.Variable(self.dim)
        value, constraints = self.state(cp.multiply(self.units, x))
        return _StandardPenalty(value, FeasibleWeights(constraints + convex_domain(value), x))

    def _check_variables(self) -> None:
        """Refuse a declaration that has a CVXPY variable of its own."""
        feasible = self._standard.feasible
        variables = feasible.variables + self._standard.value.variables()
        if any(variable.id != feasible.main.id for variable in variables):
            raise ValueError("the penalty and the constraints must depend on the weights, and on no other variable")

    def _check_feasible(self) -> None:
        """Refuse constraints that no weights meet."""
        origin = np.zeros(self.dim)
        # A point that meets the constraints outweighs a solver's claim that there is none.
        if self.allows(origin) or self.allows(self.repaired(origin)):
            return
        feasible = self._standard.feasible
        plane = affine_minorant(self._standard.value, feasible.constraints, feasible.main, origin, np.eye(self.dim))
        if plane.status == "infeasible":
            raise ValueError("no weights meet the constraints")

    def __getstate__(self) -> dict[str, Any]:
        # A copy states the penalty again, with CVXPY variables of its own.
        return {name: value for name, value in vars(self).items() if name != "_standard"}

"""Judging a point against declared constraints, and moving a solver's point onto them."""

from collections.abc import Iterator
from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.sparse
from cvxpy.constraints import Inequality
from scipy.sparse.linalg import lsqr

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.rounding import EPSILON, unit_diagonal
from rifle_cvx.core.conic.form import ConicForm
from rifle_cvx.core.declarations.polyhedron import Halfspaces, Interval
from rifle_cvx.core.declarations.presolve import convex_domain
from rifle_cvx.core.declarations.residuals import Sized, dense, is_equality, residuals

# Violations are relative to the size of each scalar constraint's own terms.
ROUNDING = 12 * EPSILON
# A set's member may be this far out where the set has no interior, since the bound then pays for the violation.
_WITHOUT_INTERIOR = 1e-9
_STEPS_INWARD = (1e-12, 1e-11, 1e-10, 1e-9, 1e-8, 1e-7, 1e-6, 1e-4, 1e-2)
# Cuts converge in two or three rounds, unless the constraints only touch: then each round gains one bit.
_CUTTING_ROUNDS = 60
# Extrapolating from a longer step would err by more than rounding does.
_SHORT_STEP = 3e-5
# A linear constraint whose coefficients differ by more than this, in standard units, mixes entries of unlike size.
_ALIKE = 4.0
_PROBED_UP_TO = 30
# At a point this far out, an affine expression's constant is lost in rounding, which leaves its exact coefficient.
_FAR = 2.0**400


class Region:
    """The points that meet some constraints. A point is the values of all their variables, end to end.

    The `main` variable comes first, and is in standard units.
    """

    # Each entry of the main variable counts as at least this large when a constraint's terms are sized.
    least_size: float

    def __init__(self, constraints: list[cp.Constraint], main: cp.Variable, solver: str = "clarabel") -> None:
        helpers = {variable.id: variable for constraint in constraints for variable in constraint.variables()}
        self.variables = list(({main.id: main} | helpers).values())
        self.solver = solver
        domains = [limit for constraint in constraints for side in constraint.args for limit in convex_domain(side)]
        self.constraints = constraints + domains
        self.size = sum(variable.size for variable in self.variables)

    @property
    def point(self) -> Array:
        parts = [np.zeros(each.size) if each.value is None else dense(each.value) for each in self.variables]
        return np.concatenate([np.ravel(part, order="F") for part in parts])

    @point.setter
    def point(self, values: Array) -> None:
        for variable, part in zip(self.variables, self._split(values), strict=True):
            variable.save_value(part)

    @cached_property
    def inside(self) -> Array | None:
        """With nothing to minimise, an interior-point solver ends near the middle. None if it finds no point."""
        main = self.variables[0]
        form = ConicForm(cp.Problem(cp.Minimize(0 * cp.sum(main)), self.constraints), self.solver, [main])
        form.run(1e-10, 200 if self.solver == "clarabel" else 5000)
        return self._on_linear_constraints(self.point) if form.unpack() else None

    def residuals(self, point: Array) -> list[Sized]:
        """Those of each constraint."""
        self.point = point
        parts = zip(self.variables, self._split(point), self._split(self._sizes(point)), strict=True)
        values = {variable.id: Sized(value, size) for variable, value, size in parts}
        return [residuals(constraint, values) for constraint in self.constraints]

    def violation(self, point: Array) -> float:
        """The worst of any scalar constraint, relative to the size of its own terms."""
        return max((float(part.relative.max(initial=0.0)) for part in self.residuals(point)), default=0.0)

    def _on_linear_constraints(self, point: Array) -> Array:
        raise NotImplementedError

    def _towards_inside(self, start: Array, steps: tuple[float, ...]) -> Iterator[Array]:
        if (inside := self.inside) is not None:
            yield from (start + step * (inside - start) for step in steps)

    def _split(self, point: Array) -> list[Array]:
        ends = np.cumsum([variable.size for variable in self.variables])
        parts = zip(self.variables, np.split(point, ends[:-1]), strict=True)
        return [part.reshape(variable.shape, order="F") for variable, part in parts]

    def _sizes(self, point: Array) -> Array:
        sizes = np.abs(point)
        sizes[: self.variables[0].size] += self.least_size
        return sizes

    @cached_property
    def _linear(self) -> dict[int, Halfspaces]:
        """The rows of each linear constraint, by its position. An equality's rows hold in both directions."""
        rows = {}
        for number, constraint in enumerate(self.constraints):
            if is_equality(constraint) or (isinstance(constraint, Inequality) and constraint.expr.is_affine()):
                limits = -self._value(constraint.expr, np.zeros(self.size))
                finite = np.flatnonzero(np.isfinite(limits))
                rows[number] = Halfspaces(self._coefficients(constraint.expr, -limits)[finite], limits[finite])
        return rows

    @cached_property
    def _halfspaces(self) -> Halfspaces:
        """All the linear constraints."""
        empty = Halfspaces(scipy.sparse.csr_array((0, self.size)), np.zeros(0))
        opposites = [Halfspaces(-rows.matrix, -rows.limits) for rows in self._equalities]
        return empty.joined(*self._linear.values(), *opposites)

    @property
    def _equalities(self) -> list[Halfspaces]:
        return [rows for number, rows in self._linear.items() if is_equality(self.constraints[number])]

    def _value(self, expression: cp.Expression, point: Array) -> Array:
        self.point = point
        return np.ravel(dense(expression.value), order="F")

    def _coefficients(self, affine: cp.Expression, at_origin: Array) -> scipy.sparse.csr_array:
        """The matrix of an affine expression. For a few variables, evaluating it is far quicker than its gradient."""
        if self.size > _PROBED_UP_TO:
            return self._jacobian(affine)
        with np.errstate(all="ignore"):
            changes = [self._value(affine, probe) - at_origin for probe in _FAR * np.eye(self.size)]
        return scipy.sparse.csr_array(np.column_stack(changes) / _FAR)

    def _jacobian(self, expression: cp.Expression) -> scipy.sparse.csr_array:
        """At the variables' present values. Raises NotImplementedError where CVXPY has no subgradient."""
        gradients = {variable.id: gradient for variable, gradient in expression.grad.items()}
        blocks = []
        for variable in self.variables:
            shape = (variable.size, expression.size)
            gradient = gradients.get(variable.id, scipy.sparse.csc_array(shape))
            if gradient is None:
                raise NotImplementedError("the point is on the edge of an atom's domain")
            blocks.append(gradient if scipy.sparse.issparse(gradient) else np.reshape(gradient, shape))
        jacobian = scipy.sparse.csr_array(scipy.sparse.vstack([scipy.sparse.csc_array(each) for each in blocks]).T)
        jacobian.eliminate_zeros()
        return jacobian


class SetRegion(Region):
    """A set of moments. Its points prove lower bounds, which pay for any violation that is left."""

    least_size = 1.0

    def repaired(self, point: Array) -> tuple[Array | None, float]:
        """A point close by that meets the constraints, and its violation: rounding, if they have an interior."""
        start = self._on_linear_constraints(point)
        least = self.violation(start)
        if least <= ROUNDING:
            return start, least
        for moved in self._towards_inside(start, _STEPS_INWARD):
            if (violation := self.violation(moved)) <= ROUNDING:
                return moved, violation
        return start if least <= _WITHOUT_INTERIOR else None, least

    def may_hide_violation(self, point: Array) -> bool:
        """Whether a constraint that weighs unlike entries together, as a trace does, binds to within its rounding.

        The small entries may then be outside the set by the rounding of the largest.
        """
        for number, part in enumerate(self.residuals(point)):
            is_entrywise = isinstance(self.constraints[number], cp.PSD) or number in self._entrywise
            if not is_entrywise and (part.relative > -ROUNDING).any():
                return True
        return False

    @cached_property
    def _entrywise(self) -> set[int]:
        """The linear constraints in each row of which the moments have coefficients of about one size."""
        numbers = set()
        for number, rows in self._linear.items():
            entries = scipy.sparse.coo_array(abs(rows.matrix[:, : self.variables[0].size]))
            largest = np.zeros(len(rows.limits))
            np.maximum.at(largest, entries.row, entries.data)
            if (largest[entries.row] <= _ALIKE * entries.data).all():
                numbers.add(number)
        return numbers

    def _on_linear_constraints(self, point: Array) -> Array:
        """Within the bounds, and then on the equalities by the least change relative to each variable's size."""
        bounds = self._halfspaces.bounds()
        point = np.clip(point, bounds.lower, bounds.upper)
        if not (equalities := self._equalities):
            return point
        matrix = scipy.sparse.vstack([rows.matrix for rows in equalities])
        misses = matrix @ point - np.concatenate([rows.limits for rows in equalities])
        sizes = self._sizes(point)
        weights = 1 / np.maximum(abs(matrix) @ sizes, 1e-150)
        freedom = np.where(bounds.lower < bounds.upper, sizes, 0.0)
        system = scipy.sparse.diags_array(weights) @ matrix @ scipy.sparse.diags_array(freedom)
        return point - freedom * lsqr(system, weights * misses, atol=1e-14, btol=1e-14)[0]


class WeightRegion(Region):
    """The weights that a model may have. Nothing pays for a violation here, so only rounding is allowed."""

    # Both sides of w[0] <= w[1] can vanish, and then only this gives the constraint a scale.
    least_size = EPSILON

    def repaired(self, point: Array, bounds: Interval) -> Array | None:
        """About the nearest point that meets the constraints and the `bounds`. None if none is found."""
        own = self._bounds
        bounds = Interval(np.maximum(own.lower, bounds.lower), np.minimum(own.upper, bounds.upper))
        start = self._by_cutting_planes(point, bounds)
        if self.violation(start) <= ROUNDING:
            return start
        for moved in self._towards_inside(start, (*_STEPS_INWARD, 0.1, 0.5, 1.0)):
            moved = self._by_cutting_planes(moved, bounds, rounds=3)
            if self.violation(moved) <= ROUNDING:
                return moved
        return None

    def overshoot(self, point: Array) -> float:
        """The violation among the scalar constraints that have a constant term, and so a scale of their own."""
        pairs = zip(self.residuals(point), self.residuals(np.zeros(self.size)), strict=True)
        scaled = [part.relative[(origin.value != 0) & np.isfinite(part.value)] for part, origin in pairs]
        return max((float(part.max(initial=0.0)) for part in scaled), default=0.0)

    @cached_property
    def _bounds(self) -> Interval:
        return self._halfspaces.bounds().narrowed()

    def _on_linear_constraints(self, point: Array) -> Array:
        return self._by_cutting_planes(point, self._bounds, rounds=3)

    def _by_cutting_planes(self, point: Array, bounds: Interval, rounds: int = _CUTTING_ROUNDS) -> Array:
        """Project onto the linear constraints and the tangents of the others that are broken, and repeat."""
        halfspaces = self._halfspaces
        point = np.clip(point, bounds.lower, bounds.upper)
        last_length = np.inf
        for _ in range(rounds):
            broken = {n: part for n, part in enumerate(self.residuals(point)) if (part.relative > ROUNDING).any()}
            if not broken:
                break
            for number, part in broken.items():
                if number not in self._linear and (tangents := self._tangents(self.constraints[number], part, point)):
                    halfspaces = halfspaces.joined(tangents)
            moved = halfspaces.projected(point, bounds)
            if moved is None:
                # A weight at its bound may dwarf the others in a row, which hides the way out. So hold it there.
                is_held = (point <= bounds.lower) | (point >= bounds.upper)
                held = Interval(np.where(is_held, point, bounds.lower), np.where(is_held, point, bounds.upper))
                moved = halfspaces.projected(point, held)
            if moved is None or np.array_equal(moved, point):
                break
            length = float(np.linalg.norm(moved - point))
            if length < _SHORT_STEP and abs(length / last_length - 0.5) < 0.05:
                # Steps halve where constraints only touch, so the point of contact is one more step away.
                contact = np.clip(2 * moved - point, bounds.lower, bounds.upper)
                if self.violation(contact) <= ROUNDING:
                    return contact
            point = moved
            last_length = length
        return point

    def _tangents(self, constraint: cp.Constraint, residual: Sized, point: Array) -> Halfspaces | None:
        """Halfspaces that hold wherever the constraint does, and that cut off the point."""
        if isinstance(constraint, cp.PSD) and constraint.expr.ndim == 2 and np.isfinite(residual.value).all():
            return self._eigenvector_cut(constraint.expr, point)
        if not isinstance(constraint, Inequality):
            return None
        rows = np.flatnonzero((residual.value > 0) & np.isfinite(residual.value))
        try:
            with np.errstate(all="ignore"):
                slopes = self._jacobian(constraint.expr)[rows]
        except (NotImplementedError, TypeError, ValueError):
            return None  # CVXPY lacks the subgradients of some atoms, and then the interior point has to serve.
        return Halfspaces(slopes, slopes @ point - residual.value[rows]) if np.isfinite(slopes.data).all() else None

    def _eigenvector_cut(self, matrix: cp.Expression, point: Array) -> Halfspaces:
        """u'Au >= 0, for the direction u in which the matrix A is most negative."""
        value = dense(matrix.value)
        scales = unit_diagonal(value.diagonal())
        direction = scales * np.linalg.eigh((value + value.T) * np.outer(scales, scales))[1][:, 0]
        form = -cp.sum(cp.multiply(np.outer(direction, direction), matrix))
        slopes = self._jacobian(form)
        return Halfspaces(slopes, slopes @ point - form.value)

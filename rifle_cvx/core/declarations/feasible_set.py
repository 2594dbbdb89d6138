"""The feasible set of declared CVXPY constraints: how far a point violates them, and their linear part as arrays.

`FeasibleMoments` and `FeasibleWeights` build on this to move a solver's point onto the constraints.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.sparse
from cvxpy.constraints import Inequality

from rifle_cvx._compat.cvxpy import assign_unchecked
from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.rounding import EPSILON
from rifle_cvx.core.conic.form import ConicForm
from rifle_cvx.core.declarations.polyhedron import Halfspaces
from rifle_cvx.core.declarations.presolve import convex_domain
from rifle_cvx.core.declarations.residuals import SizedValues, dense, is_equality, residuals

# A violation up to this, relative to the size of its scalar constraint's own terms, is only rounding.
FEASIBILITY_TOLERANCE = 12 * EPSILON
# The shares of the way to an interior point that a repair tries. The smallest come first, since they cost the least.
STEPS_INWARD = (1e-12, 1e-11, 1e-10, 1e-9, 1e-8, 1e-7, 1e-6, 1e-4, 1e-2)
# For up to this many unknowns, evaluating an affine expression once for each is far quicker than CVXPY's gradient.
_PROBED_UP_TO = 30
# At a point this far out, an affine expression's constant is lost in rounding, which leaves its exact coefficient.
_PROBE_DISTANCE = 2.0**400


class FeasibleSet(ABC):
    """The points that meet some constraints. A point is the values of all their variables, end to end.

    The `main` variable comes first, and is in standard units: its entries are of size about 1. Any others are
    auxiliary. The domains of the constraints' atoms count as constraints too.
    """

    # Each entry of the main variable counts as at least this large when a constraint's terms are sized.
    least_size: float

    def __init__(self, constraints: list[cp.Constraint], main: cp.Variable, solver: str = "clarabel") -> None:
        variables_by_id = {main.id: main}
        domains = []
        for constraint in constraints:
            variables_by_id |= {variable.id: variable for variable in constraint.variables()}
            for side in constraint.args:
                domains += convex_domain(side)
        self.main = main
        self.variables = list(variables_by_id.values())
        self.constraints = constraints + domains
        self.solver = solver
        self.size = sum(variable.size for variable in self.variables)

    @property
    def point(self) -> Array:
        """The values that the CVXPY variables now hold, with zeros for those that hold none."""
        parts = [
            np.zeros(variable.size) if variable.value is None else dense(variable.value) for variable in self.variables
        ]
        return np.concatenate([np.ravel(part, order="F") for part in parts])

    @point.setter
    def point(self, values: Array) -> None:
        for variable, part in zip(self.variables, self._split(values), strict=True):
            assign_unchecked(variable, part)

    @cached_property
    def interior_point(self) -> Array | None:
        """A point near the middle, where an interior-point method ends if it has nothing to minimise, or None."""
        form = ConicForm(cp.Problem(cp.Minimize(0 * cp.sum(self.main)), self.constraints), self.solver, [self.main])
        form.run(eps=1e-10, max_iter=200 if self.solver == "clarabel" else 5000)
        return self._onto_linear_constraints(self.point) if form.unpack() else None

    def residuals(self, point: Array) -> list[SizedValues]:
        """Return the residuals of each constraint. The CVXPY variables are left at this point."""
        self.point = point
        parts = zip(self.variables, self._split(point), self._split(self._sizes(point)), strict=True)
        values = {variable.id: SizedValues(value, size) for variable, value, size in parts}
        return [residuals(constraint, values) for constraint in self.constraints]

    def violation(self, point: Array) -> float:
        """Return the largest violation of any scalar constraint, relative to the size of its own terms."""
        violations = [float(residual.relative.max(initial=0.0)) for residual in self.residuals(point)]
        return max(violations, default=0.0)

    @abstractmethod
    def _onto_linear_constraints(self, point: Array) -> Array:
        """Return a point close by that meets the linear constraints."""

    def _towards_interior(self, start: Array, shares: tuple[float, ...]) -> Iterator[Array]:
        """Yield the points at these shares of the way to the interior point, if there is one."""
        interior = self.interior_point
        if interior is not None:
            for share in shares:
                yield start + share * (interior - start)

    def _split(self, point: Array) -> list[Array]:
        """Return each variable's part of a point, in that variable's shape."""
        ends = np.cumsum([variable.size for variable in self.variables])
        parts = zip(self.variables, np.split(point, ends[:-1]), strict=True)
        return [part.reshape(variable.shape, order="F") for variable, part in parts]

    def _sizes(self, point: Array) -> Array:
        """Return the size of each entry of a point, by which `residuals` sizes the constraints' terms."""
        sizes = np.abs(point)
        sizes[: self.main.size] += self.least_size
        return sizes

    @cached_property
    def _linear_rows(self) -> dict[int, Halfspaces]:
        """The rows with a finite limit of each linear constraint, by its index. An equality gives only its ≤ half."""
        rows = {}
        for index, constraint in enumerate(self.constraints):
            if is_equality(constraint) or (isinstance(constraint, Inequality) and constraint.expr.is_affine()):
                at_origin = self._value(constraint.expr, np.zeros(self.size))
                finite = np.flatnonzero(np.isfinite(at_origin))
                rows[index] = Halfspaces(self._coefficients(constraint.expr, at_origin)[finite], -at_origin[finite])
        return rows

    @cached_property
    def _halfspaces(self) -> Halfspaces:
        """All the linear constraints, with each equality as two opposite inequalities."""
        no_rows = Halfspaces(scipy.sparse.csr_array((0, self.size)), np.zeros(0))
        opposites = [Halfspaces(-rows.matrix, -rows.limits) for rows in self._equalities]
        return no_rows.joined(list(self._linear_rows.values()) + opposites)

    @property
    def _equalities(self) -> list[Halfspaces]:
        return [rows for index, rows in self._linear_rows.items() if is_equality(self.constraints[index])]

    def _value(self, expression: cp.Expression, point: Array) -> Array:
        self.point = point
        return np.ravel(dense(expression.value), order="F")

    def _coefficients(self, affine: cp.Expression, at_origin: Array) -> scipy.sparse.csr_array:
        """Return the matrix A of an affine expression Ax + b, given b as `at_origin`."""
        if self.size > _PROBED_UP_TO:
            return self._jacobian(affine)
        with np.errstate(all="ignore"):
            changes = [self._value(affine, probe) - at_origin for probe in _PROBE_DISTANCE * np.eye(self.size)]
        return scipy.sparse.csr_array(np.column_stack(changes) / _PROBE_DISTANCE)

    def _jacobian(self, expression: cp.Expression) -> scipy.sparse.csr_array:
        """Return the Jacobian at the variables' present values, or raise `NotImplementedError` if CVXPY has none."""
        gradients = {variable.id: gradient for variable, gradient in expression.grad.items()}
        blocks = []
        for variable in self.variables:
            shape = (variable.size, expression.size)
            gradient = gradients.get(variable.id, scipy.sparse.csc_array(shape))
            if gradient is None:
                raise NotImplementedError("the point is on the edge of an atom's domain")
            if not scipy.sparse.issparse(gradient):
                gradient = np.reshape(gradient, shape)
            blocks.append(scipy.sparse.csc_array(gradient))
        jacobian = scipy.sparse.csr_array(scipy.sparse.vstack(blocks).T)
        jacobian.eliminate_zeros()
        return jacobian

"""By how much a point breaks each scalar constraint, and the size of the terms that went into that number.

The size is that of a running error analysis: rounding moves a residual by a few times EPSILON times its size. So each
entry of a constraint is judged on its own scale, whatever the other entries hold.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse
from cvxpy.constraints import Equality, Inequality

from rifle_cvx._compat.cvxpy import AffAtom
from rifle_cvx._utils.checks import Array

# The relative step that measures an atom's sensitivity. It is far above rounding, yet sees only the atom's local slope.
_SENSITIVITY_STEP = 2.0**-44


class SizedValues(NamedTuple):
    """Values, each with the size of the terms that went into it. A residual above 0 breaks its constraint."""

    value: Array
    size: Array

    @property
    def relative(self) -> Array:
        """Each value over its size. It is infinite where the value is undefined."""
        with np.errstate(all="ignore"):
            ratios = np.where(np.isfinite(self.value), self.value / np.maximum(self.size, 1e-300), self.value)
        return np.where(np.isnan(ratios), np.inf, ratios)


def dense(value: Any) -> Array:
    """Return a CVXPY value, which may be sparse or a scalar, as an array of floats."""
    return np.asarray(value.toarray() if scipy.sparse.issparse(value) else value, dtype=np.float64)


def is_equality(constraint: cp.Constraint) -> bool:
    """Return whether this is either of CVXPY's kinds of equality."""
    return isinstance(constraint, Equality | cp.Zero)


def residuals(constraint: cp.Constraint, variables: Mapping[int, SizedValues]) -> SizedValues:
    """Return a residual for each scalar constraint or cone, in column-major order.

    `variables` has each variable's value and size, by its id. The CVXPY variables must hold the same values, since
    CVXPY itself judges the cones that have no rule here.
    """
    with np.errstate(all="ignore"):
        residual = _residual(constraint, variables)
    return SizedValues(np.ravel(residual.value, order="F"), np.ravel(residual.size, order="F"))


def _residual(constraint: cp.Constraint, variables: Mapping[int, SizedValues]) -> SizedValues:
    """Return the residuals in the constraint's own shape."""
    if isinstance(constraint, Inequality):
        return _evaluated(constraint.expr, variables)
    if is_equality(constraint):
        difference = _evaluated(constraint.expr, variables)
        return SizedValues(np.abs(difference.value), difference.size)
    if isinstance(constraint, cp.PSD):
        return _semidefinite_residual(_evaluated(constraint.expr, variables))
    if isinstance(constraint, cp.PowCone3D):
        x, y, z = (_evaluated(arg, variables) for arg in constraint.args)
        alpha = constraint.alpha.value
        return SizedValues(
            value=np.abs(z.value) - x.value**alpha * y.value ** (1 - alpha),
            size=z.size + x.size**alpha * y.size ** (1 - alpha),
        )
    # Any other cone is judged by CVXPY, on the scale of its largest argument.
    violation = dense(constraint.violation())
    largest = max(_evaluated(arg, variables).size.max() for arg in constraint.args)
    return SizedValues(violation, np.full(violation.shape, largest))


def _semidefinite_residual(matrix: SizedValues) -> SizedValues:
    """Return minus the least eigenvalue of DAD, where D scales the sizes on A's diagonal to 1, so units drop out."""
    if not np.isfinite(matrix.value).all():
        return SizedValues(np.array(np.inf), np.array(1.0))
    roots = np.sqrt(np.maximum(np.diagonal(matrix.size, axis1=-2, axis2=-1), 1e-150))
    scaled = matrix.value / (roots[..., :, None] * roots[..., None, :])
    least = np.linalg.eigvalsh((scaled + np.swapaxes(scaled, -1, -2)) / 2)[..., 0]
    return SizedValues(-least, np.ones(least.shape))


def _evaluated(expression: Any, variables: Mapping[int, SizedValues]) -> SizedValues:
    """Evaluate an expression from its leaves up, with the size of each result.

    An affine atom is applied to its arguments' sizes. Any other has the size of its value, plus its sensitivity to a
    relative change in its arguments, by a finite difference.
    """
    if isinstance(expression, cp.Variable):
        return variables[expression.id]
    if expression.is_constant():
        value = expression.value
        return SizedValues(value, abs(value))
    args = [_evaluated(arg, variables) for arg in expression.args]
    value = _applied(expression, [arg.value for arg in args])
    if isinstance(expression, AffAtom):
        return SizedValues(value, np.abs(_applied(expression, [arg.size for arg in args])))
    perturbed = [
        arg.value if part.is_constant() else arg.value + np.copysign(_SENSITIVITY_STEP * arg.size, arg.value)
        for part, arg in zip(expression.args, args, strict=True)
    ]
    sensitivity = np.abs(_applied(expression, perturbed) - value) / _SENSITIVITY_STEP
    return SizedValues(value, np.abs(value) + np.where(np.isfinite(sensitivity), sensitivity, 0.0))


def _applied(atom: Any, values: list[Array]) -> Array:
    """Return an atom's value at these arguments, in the atom's shape. It is NaN outside the atom's domain."""
    try:
        result = dense(atom.numeric(values))
    except (np.linalg.LinAlgError, ValueError):
        return np.full(atom.shape, np.nan)  # Matrix atoms raise outside their domain.
    return result.reshape(atom.shape) if result.size == atom.size else np.broadcast_to(result, atom.shape)

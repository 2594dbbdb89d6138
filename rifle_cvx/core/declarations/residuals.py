"""By how much a point breaks each scalar constraint, and the size of the terms that went into that number.

The size is that of a running error analysis: rounding moves a residual by a few times EPSILON times its size. So each
entry of a constraint is judged on its own scale, whatever the other entries hold.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.constraints import Equality, Inequality

from rifle_cvx._utils.checks import Array

# The relative step that measures an atom's sensitivity. It is far above rounding, yet sees only the atom's local slope.
_STEP = 2.0**-44


class Sized(NamedTuple):
    """Values, with the size of each. A residual above 0 breaks its constraint."""

    value: Array
    size: Array

    @property
    def relative(self) -> Array:
        """Each value over its size. It is infinite where the value is undefined."""
        with np.errstate(all="ignore"):
            ratios = np.where(np.isfinite(self.value), self.value / np.maximum(self.size, 1e-300), self.value)
        return np.where(np.isnan(ratios), np.inf, ratios)


def dense(value: Any) -> Array:
    return np.asarray(value.toarray() if scipy.sparse.issparse(value) else value, dtype=np.float64)


def is_equality(constraint: cp.Constraint) -> bool:
    return isinstance(constraint, Equality | cp.Zero)


def residuals(constraint: cp.Constraint, variables: Mapping[int, Sized]) -> Sized:
    """One residual for each scalar constraint or cone, in column-major order. `variables` is keyed by id."""
    with np.errstate(all="ignore"):
        if isinstance(constraint, Inequality) or is_equality(constraint):
            value, size = _evaluated(constraint.expr, variables)
            value = np.abs(value) if is_equality(constraint) else value
        elif isinstance(constraint, cp.PSD):
            value, size = _of_semidefinite(_evaluated(constraint.expr, variables))
        elif isinstance(constraint, cp.PowCone3D):
            x, y, z = (_evaluated(arg, variables) for arg in constraint.args)
            alpha = constraint.alpha.value
            value = np.abs(z.value) - x.value**alpha * y.value ** (1 - alpha)
            size = z.size + x.size**alpha * y.size ** (1 - alpha)
        else:
            value = dense(constraint.violation())
            size = np.full(value.shape, max(_evaluated(arg, variables).size.max() for arg in constraint.args))
    return Sized(np.ravel(value, order="F"), np.ravel(size, order="F"))


def _of_semidefinite(matrix: Sized) -> Sized:
    """The most negative eigenvalue, once the diagonal has size 1. That does not depend on the units of the rows."""
    if not np.isfinite(matrix.value).all():
        return Sized(np.array(np.inf), np.array(1.0))
    roots = np.sqrt(np.maximum(np.diagonal(matrix.size, axis1=-2, axis2=-1), 1e-150))
    scaled = matrix.value / (roots[..., :, None] * roots[..., None, :])
    least = np.linalg.eigvalsh((scaled + np.swapaxes(scaled, -1, -2)) / 2)[..., 0]
    return Sized(-least, np.ones(least.shape))


def _evaluated(expression: Any, variables: Mapping[int, Sized]) -> Sized:
    if isinstance(expression, cp.Variable):
        return variables[expression.id]
    if expression.is_constant():
        value = expression.value
        return Sized(value, abs(value))
    args = [_evaluated(arg, variables) for arg in expression.args]
    value = _applied(expression, [arg.value for arg in args])
    if isinstance(expression, AffAtom):
        return Sized(value, np.abs(_applied(expression, [arg.size for arg in args])))
    moved = [
        arg.value if part.is_constant() else arg.value + np.copysign(_STEP * arg.size, arg.value)
        for part, arg in zip(expression.args, args, strict=True)
    ]
    sensitivity = np.abs(_applied(expression, moved) - value) / _STEP
    return Sized(value, np.abs(value) + np.where(np.isfinite(sensitivity), sensitivity, 0.0))


def _applied(atom: Any, values: list[Array]) -> Array:
    try:
        result = dense(atom.numeric(values))
    except (np.linalg.LinAlgError, ValueError):
        return np.full(atom.shape, np.nan)  # Matrix atoms raise outside their domain.
    return result.reshape(atom.shape) if result.size == atom.size else np.broadcast_to(result, atom.shape)

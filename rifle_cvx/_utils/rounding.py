"""Sums with a bound on their rounding error."""

import numpy as np

from rifle_cvx._utils.checks import Array

EPSILON = float(np.finfo(np.float64).eps)
# Rounding this small, relative to the value, is not worth a second pass.
NEGLIGIBLE = 1e-10
# Where a long double is only a double, the second pass gains nothing and the bound is as true.
LONG_EPSILON = float(np.finfo(np.longdouble).eps)


def quadratic_forms(matrices: Array, x: Array, accuracy: float) -> tuple[Array, Array, Array, Array]:
    """Σx and x'Σx for a stack of PSD matrices, each followed by a bound on its error. Each may have its own x.

    Long doubles take over if cancellation leaves less than the relative `accuracy`.
    """
    roots, terms = np.sqrt(np.abs(matrices.diagonal(axis1=1, axis2=2))), x.shape[-1] + 4
    reach, rounding = np.vecdot(roots, np.abs(x)), terms * EPSILON
    products = (matrices @ x[..., None])[..., 0]
    forms = np.vecdot(products, x)
    if (rounding * reach**2 > accuracy * forms).any():
        long, rounding = (matrices @ x[..., None].astype(np.longdouble))[..., 0], terms * LONG_EPSILON
        products, forms = long.astype(np.float64), np.vecdot(long, x).astype(np.float64)
    product_errors = rounding * reach[:, None] * roots + EPSILON * np.abs(products)
    return products, product_errors, forms, rounding * reach**2 + 4 * EPSILON * np.abs(forms)


def power_of_two(size: Array) -> Array:
    """The nearest powers of two, or 1 for 0. Scaling by them adds no rounding."""
    return np.exp2(np.rint(np.log2(np.where(size > 0, size, 1.0))))


def unit_diagonal(diagonal: Array) -> Array:
    """The column factors that bring a matrix's diagonal close to 1."""
    return 1 / power_of_two(np.sqrt(np.abs(diagonal)))

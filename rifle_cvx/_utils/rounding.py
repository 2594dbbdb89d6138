"""Quadratic forms with a bound on their rounding error, and scalings that add no rounding."""

from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.checks import Array

EPSILON = float(np.finfo(np.float64).eps)
# A relative rounding error this small is not worth computing again in long doubles.
NEGLIGIBLE_ROUNDING = 1e-10
# On a platform whose long double is only a double, this equals EPSILON, and the error bounds still hold.
LONG_EPSILON = float(np.finfo(np.longdouble).eps)


class QuadraticForms(NamedTuple):
    """Σx and x'Σx for each matrix Σ of a stack, with bounds on their absolute rounding errors."""

    products: Array
    product_errors: Array
    forms: Array
    form_errors: Array


def quadratic_forms(matrices: Array, x: Array, accuracy: float) -> QuadraticForms:
    """Compute Σx and x'Σx for a stack of PSD matrices. Its shape is (k, d, d), and that of x is (d,) or (k, d).

    A PSD matrix has |Σᵢⱼ| ≤ σᵢσⱼ, where σᵢ² = Σᵢᵢ. So in d dimensions the forward error of x'Σx is at most about
    (d + 4)·ε·(σ'|x|)². Long doubles take over if cancellation leaves less than the relative `accuracy`.
    """
    sigma = np.sqrt(np.abs(matrices.diagonal(axis1=1, axis2=2)))
    magnitude = np.vecdot(sigma, np.abs(x))
    n_roundings = x.shape[-1] + 4
    relative_error = n_roundings * EPSILON
    products = (matrices @ x[..., None])[..., 0]
    forms = np.vecdot(products, x)
    if (relative_error * magnitude**2 > accuracy * forms).any():
        relative_error = n_roundings * LONG_EPSILON
        long_products = (matrices @ x[..., None].astype(np.longdouble))[..., 0]
        products = long_products.astype(np.float64)
        forms = np.vecdot(long_products, x).astype(np.float64)
    product_errors = relative_error * magnitude[:, None] * sigma + EPSILON * np.abs(products)
    form_errors = relative_error * magnitude**2 + 4 * EPSILON * np.abs(forms)
    return QuadraticForms(products, product_errors, forms, form_errors)


def power_of_two(size: Array) -> Array:
    """Return the nearest powers of two, or 1 for 0. Scaling by them adds no rounding."""
    return np.exp2(np.rint(np.log2(np.where(size > 0, size, 1.0))))


def unit_diagonal_scaling(diagonal: Array) -> Array:
    """Return the powers of two s for which diag(s)·A·diag(s) has a diagonal close to 1, given A's diagonal."""
    return 1 / power_of_two(np.sqrt(np.abs(diagonal)))

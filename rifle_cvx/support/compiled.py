"""Small dense kernels for use inside compiled loops, where a LAPACK call would cost more than its work.

Each works on the leading k×k block of a scratch matrix, so one buffer serves every size.
"""

import numpy as np
from numba import njit

from rifle_cvx.support.checks import Array

# Reassociation lets sums vectorise; NaN and infinity keep their meaning.
compiled = njit(cache=True, nogil=True, fastmath={"reassoc", "contract", "nsz"}, error_model="numpy")


@compiled
def cholesky_in_place(a: Array, k: int) -> bool:
    """Overwrite the lower triangle with its Cholesky factor. False if it is not positive definite."""
    for i in range(k):
        row = a[i]
        for j in range(i):
            other = a[j]
            total = row[j]
            for m in range(j):
                total -= row[m] * other[m]
            row[j] = total / other[j]
        total = row[i]
        for m in range(i):
            total -= row[m] * row[m]
        if not total > 0.0:
            return False
        row[i] = np.sqrt(total)
    return True


@compiled
def cholesky_solve_in_place(factor: Array, k: int, x: Array) -> None:
    """Overwrite x with (L L')⁻¹ x."""
    for i in range(k):
        row = factor[i]
        total = x[i]
        for m in range(i):
            total -= row[m] * x[m]
        x[i] = total / row[i]
    for i in range(k - 1, -1, -1):
        row = factor[i]
        value = x[i] / row[i]
        x[i] = value
        for m in range(i):
            x[m] -= row[m] * value

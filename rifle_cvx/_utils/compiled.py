"""The decorator of every compiled kernel, and a Cholesky factorisation and solve for use inside kernels.

On small matrices a call to LAPACK would cost more than the arithmetic. The two routines here work on the leading k×k
block of a scratch matrix, so one buffer serves every size.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from rifle_cvx._compat.numba.kernel import Kernel
from rifle_cvx._utils.checks import Array


def compiled(function: Callable[..., object]) -> Callable[..., Any]:
    """Compile on first use, and keep the machine code on disk if there is a folder to keep it in."""
    return function if numba.config.DISABLE_JIT else Kernel(function)


@compiled
def cholesky_in_place(a: Array, k: int) -> bool:
    """Overwrite the lower triangle with L, where A = LL'. Return False if A is not positive definite.

    Row by row, L[i, j] = (A[i, j] − Σ_{m<j} L[i, m]·L[j, m]) / L[j, j], and L[i, i]² is that numerator at j = i.
    """
    for top in range(0, k, 4):
        n_shared_columns = top if top + 4 <= k else 0
        # Left of their diagonal block, four rows at a time share the loads of the finished rows above them.
        # A last group of fewer than four rows is left wholly to the plain loop below.
        for j in range(n_shared_columns):
            t0 = a[top, j]
            t1 = a[top + 1, j]
            t2 = a[top + 2, j]
            t3 = a[top + 3, j]
            for m in range(j):
                t0 -= a[top, m] * a[j, m]
                t1 -= a[top + 1, m] * a[j, m]
                t2 -= a[top + 2, m] * a[j, m]
                t3 -= a[top + 3, m] * a[j, m]
            scale = 1 / a[j, j]
            a[top, j] = t0 * scale
            a[top + 1, j] = t1 * scale
            a[top + 2, j] = t2 * scale
            a[top + 3, j] = t3 * scale
        for i in range(top, min(top + 4, k)):
            for j in range(n_shared_columns, i + 1):
                total = a[i, j]
                for m in range(j):
                    total -= a[i, m] * a[j, m]
                if j == i and not total > 0.0:
                    return False
                a[i, j] = total / a[j, j] if j < i else np.sqrt(total)
    return True


@compiled
def cholesky_solve_in_place(factor: Array, k: int, x: Array) -> None:
    """Overwrite x with (LL')⁻¹x, by forward and then back substitution."""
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

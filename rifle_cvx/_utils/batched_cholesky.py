"""Batched Cholesky factorisation, in the form A = LDL', of many small positive definite matrices.

One matrix alone is too small for vector instructions, so the batch is stored along the last axis: a[:, :, c] is
matrix c, and every innermost loop runs over c. Each kernel works on the leading k×k block of the first n matrices.

L is unit lower triangular and D is diagonal. For j < i,

    L[i, j]·D[j] = A[i, j] − Σ_{m<j} L[i, m]·D[m]·L[j, m],        D[i] = A[i, i] − Σ_{m<i} L[i, m]²·D[m].
"""

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.compiled import compiled

# Beyond this order a batch leaves the processor's cache, and one system at a time is as quick.
MAX_BATCHED_ORDER = 28
# A logarithm is slow, so it is taken of a product of the pivots' roots. A product of this few stays in range.
_PIVOTS_PER_LOGARITHM = 8


@compiled
def factor_batch(a: Array, k: int, n: int) -> Array:
    """Factor each matrix in place, reading only its upper triangle.

    Afterwards L is below the diagonal, 1/D is on it, and DL' is above it. Return the log determinants, which are not
    finite where a matrix is not positive definite.
    """
    total = np.empty(n)
    root_product = np.ones(n)
    log_dets = np.zeros(n)
    for i in range(k):
        for j in range(i + 1):
            for c in range(n):
                total[c] = a[j, i, c]
            for m in range(j):
                for c in range(n):
                    total[c] -= a[m, i, c] * a[j, m, c]
            if j < i:
                for c in range(n):
                    a[j, i, c] = total[c]
                for c in range(n):
                    a[i, j, c] = total[c] * a[j, j, c]
        # The last pass had j = i, so `total` holds D[i].
        for c in range(n):
            a[i, i, c] = 1 / total[c]
            root_product[c] *= np.sqrt(total[c])
        if (i + 1) % _PIVOTS_PER_LOGARITHM == 0 or i == k - 1:
            for c in range(n):
                log_dets[c] += 2 * np.log(root_product[c])
                root_product[c] = 1.0
    return log_dets


@compiled
def solve_batch(factor: Array, k: int, n: int, x: Array) -> Array:
    """Overwrite each x[:, c] with A⁻¹x, given the result of `factor_batch`, and return each x'A⁻¹x."""
    total = np.empty(n)
    forms = np.zeros(n)
    # Forward substitution: x becomes D⁻¹L⁻¹x.
    for i in range(k):
        for c in range(n):
            total[c] = x[i, c]
        for m in range(i):
            for c in range(n):
                total[c] -= factor[m, i, c] * x[m, c]
        for c in range(n):
            x[i, c] = total[c] * factor[i, i, c]
            forms[c] += total[c] * total[c] * factor[i, i, c]
    # Back substitution with L'.
    for i in range(k - 2, -1, -1):
        for c in range(n):
            total[c] = x[i, c]
        for m in range(i + 1, k):
            for c in range(n):
                total[c] -= factor[m, i, c] * x[m, c]
        for c in range(n):
            x[i, c] = total[c]
    return forms


@compiled
def invert_batch(factor: Array, k: int, n: int) -> None:
    """Put Z = A⁻¹ in the upper triangle of each factor.

    This is Takahashi's recurrence, from the last row up: Z[i, j] = δ[i, j]/D[i] − Σ_{m>i} L[m, i]·Z[m, j] for j ≥ i.
    """
    total = np.empty(n)
    for i in range(k - 1, -1, -1):
        for j in range(k - 1, i - 1, -1):
            for c in range(n):
                total[c] = factor[i, i, c] if j == i else 0.0
            for m in range(i + 1, k):
                row = min(m, j)
                column = max(m, j)
                for c in range(n):
                    total[c] -= factor[m, i, c] * factor[row, column, c]
            for c in range(n):
                factor[i, j, c] = total[c]

"""Many small positive definite systems side by side, one in each lane of the last axis.

One system alone is too small for vector instructions. Each kernel works on the leading k×k block and `n` lanes.
"""

import numpy as np

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.compiled import compiled

# Beyond this order the lanes leave the processor's cache, and one system at a time is as quick.
MOST_ORDER = 28


@compiled
def factor_lanes(a: Array, k: int, n: int) -> Array:
    """From the upper triangle to LDL', with L below the diagonal and 1/D on it.

    Returns the log determinants, which are not finite where a matrix is not positive definite.
    """
    total, product, log_dets = np.empty(n), np.ones(n), np.zeros(n)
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
        for c in range(n):
            a[i, i, c] = 1 / total[c]
            product[c] *= np.sqrt(total[c])
        # A logarithm is slow, and a product of a few roots stays in range.
        if i % 8 == 7 or i == k - 1:
            for c in range(n):
                log_dets[c], product[c] = log_dets[c] + 2 * np.log(product[c]), 1.0
    return log_dets


@compiled
def solve_lanes(factor: Array, k: int, n: int, x: Array) -> Array:
    """Overwrite x with A⁻¹x, and return x'A⁻¹x."""
    total, forms = np.empty(n), np.zeros(n)
    for i in range(k):
        for c in range(n):
            total[c] = x[i, c]
        for m in range(i):
            for c in range(n):
                total[c] -= factor[m, i, c] * x[m, c]
        for c in range(n):
            x[i, c] = total[c] * factor[i, i, c]
            forms[c] += total[c] * total[c] * factor[i, i, c]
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
def invert_lanes(factor: Array, k: int, n: int) -> None:
    """Put A⁻¹ in the upper triangle, by Takahashi's recurrence from the last row up."""
    total = np.empty(n)
    for i in range(k - 1, -1, -1):
        for j in range(k - 1, i - 1, -1):
            for c in range(n):
                total[c] = factor[i, i, c] if j == i else 0.0
            for m in range(i + 1, k):
                first, second = min(m, j), max(m, j)
                for c in range(n):
                    total[c] -= factor[m, i, c] * factor[first, second, c]
            for c in range(n):
                factor[i, j, c] = total[c]

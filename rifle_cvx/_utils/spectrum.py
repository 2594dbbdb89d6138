"""The few lowest eigenpairs of a symmetric matrix, for solvers whose matrices are nearly PSD.

LAPACK makes the matrix tridiagonal. Its own bisection takes one eigenvalue at a time and waits on each division;
here they go side by side, which is several times as fast on small matrices.
"""

import numpy as np
from scipy.linalg import lapack

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.compiled import compiled

# Inverse iteration finds the digits that bisection leaves.
_HALVINGS, _INVERSE_STEPS = 42, 2
_TINY = 1e-18
# Beyond the first order LAPACK's blocked reduction is the quicker, and beyond the second its whole decomposition is.
_BLOCKED_ORDER, _MOST_ORDER = 128, 600


def eigen_below(matrix: Array, level: float) -> tuple[Array, Array]:
    """The eigenvalues below `level`, ascending, and their vectors as rows. It is quickest when they are few."""
    if (found := few_lowest(matrix, level)) is not None:
        return found
    values, vectors = np.linalg.eigh(matrix, "U")
    count = np.searchsorted(values, level)
    return values[:count], np.ascontiguousarray(vectors.T[:count])


def few_lowest(matrix: Array, level: float) -> tuple[Array, Array] | None:
    """The eigenvalues below `level`, ascending, and their vectors as rows. None if a full decomposition is better."""
    n = len(matrix)
    if not 2 < n < _MOST_ORDER:
        return None
    packed, diagonal, beside, scales, _ = lapack.dsytrd(matrix.T, 1, 16 * n if n > _BLOCKED_ORDER else n)
    is_few, values, vectors = _from_tridiagonal(packed.T, diagonal, beside, scales, level, 2 + n // 3)
    return (values, vectors) if is_few else None


@compiled
def _from_tridiagonal(
    reflectors: Array, diagonal: Array, beside: Array, scales: Array, level: float, most: int
) -> tuple[bool, Array, Array]:
    n, size = len(diagonal), 1e-300
    for i in range(n):
        size += abs(diagonal[i]) + (abs(beside[i - 1]) if i else 0.0)
    d, e = np.empty(n), np.zeros(n + 1)
    for i in range(n):
        d[i], e[i] = diagonal[i] / size, beside[i - 1] / size if i else 0.0
    shifts, counts = np.full(1, min(level / size, 2.0)), np.empty(1)
    _count_below(d, e, shifts, np.empty(1), counts)
    count = int(counts[0])
    if count > most or not size < np.inf:
        return False, np.empty(0), np.empty((0, n))
    values, vectors, work = _bisected(d, e, shifts[0], count), np.empty((count, n)), np.empty((3, n + 1))
    for k in range(count):
        x = vectors[k]
        for i in range(n):
            x[i] = (0.6180339887 * (i + 1) * (i + 7 * k + 2)) % 1.0 - 0.5
        for _ in range(_INVERSE_STEPS):
            _solve_shifted(d, e, values[k], x, work)
            for earlier in range(k):
                _subtract_along(x, vectors[earlier], 1.0)
            scale = 1 / np.sqrt(_inner(x, x))
            for i in range(n):
                x[i] *= scale
        quotient = d[0] * x[0] ** 2
        for i in range(1, n):
            quotient += x[i] * (d[i] * x[i] + 2 * e[i] * x[i - 1])
        values[k] = min(quotient * size, level)
    for i in range(n - 2, -1, -1):
        reflectors[i, i + 1] = 1.0
        for k in range(count):
            _subtract_along(vectors[k, i + 1 :], reflectors[i, i + 1 :], scales[i])
    return True, values, vectors


@compiled
def _inner(x: Array, y: Array) -> float:
    total = 0.0
    for i in range(len(x)):
        total += x[i] * y[i]
    return total


@compiled
def _subtract_along(x: Array, direction: Array, scale: float) -> None:
    step = scale * _inner(x, direction)
    for i in range(len(x)):
        x[i] -= step * direction[i]


@compiled
def _count_below(d: Array, e: Array, shifts: Array, pivots: Array, counts: Array) -> None:
    """Sturm's count of the eigenvalues below each shift. `e[i]` joins rows i − 1 and i."""
    for k in range(len(shifts)):
        pivots[k], counts[k] = 1.0, 0.0
    for i in range(len(d)):
        square, entry = e[i] * e[i], d[i]
        for k in range(len(shifts)):
            pivot = entry - shifts[k] - square / pivots[k]
            pivots[k] = pivot if pivot != 0 else _TINY
            counts[k] += pivot < 0


@compiled
def _bisected(d: Array, e: Array, level: float, count: int) -> Array:
    """The entries' sizes add up to 1, so no eigenvalue is below −1."""
    width = (level + 1) / 2
    middles, pivots, counts = np.full(count, level - width), np.empty(count), np.empty(count)
    for _ in range(_HALVINGS):
        _count_below(d, e, middles, pivots, counts)
        width /= 2
        for k in range(count):
            middles[k] += -width if counts[k] > k else width
    return middles


@compiled
def _solve_shifted(d: Array, e: Array, shift: float, x: Array, upper: Array) -> None:
    """Overwrite x with (T − shift·I)⁻¹x, by elimination with row swaps. `upper` takes the factor's three diagonals."""
    n, pivot, right = len(d), d[0] - shift, e[1]
    for i in range(n - 1):
        below, following = e[i + 1], d[i + 1] - shift
        if abs(below) > max(abs(pivot), _TINY):
            upper[0, i], upper[1, i], upper[2, i] = 1 / below, following, e[i + 2]
            ratio = pivot * upper[0, i]
            pivot, right = right - ratio * following, -ratio * e[i + 2]
            x[i], x[i + 1] = x[i + 1], x[i] - ratio * x[i + 1]
        else:
            upper[0, i], upper[1, i], upper[2, i] = 1 / (pivot if abs(pivot) > _TINY else _TINY), right, 0.0
            ratio = below * upper[0, i]
            pivot, right = following - ratio * right, e[i + 2]
            x[i + 1] -= ratio * x[i]
    x[n - 1] /= pivot if abs(pivot) > _TINY else _TINY
    for i in range(n - 2, -1, -1):
        x[i] = (x[i] - upper[1, i] * x[i + 1] - (upper[2, i] * x[i + 2] if i + 2 < n else 0.0)) * upper[0, i]

"""The few lowest eigenpairs of a symmetric matrix, for solvers whose matrices are nearly PSD.

The method is bisection with inverse iteration:

1. LAPACK reduces A to a tridiagonal matrix T = Q'AQ, by Householder reflections.
2. Bisection on Sturm counts locates the eigenvalues λ of T that lie below a given level.
3. Inverse iteration, x ← (T − λI)⁻¹x, finds each eigenvector, and the Rayleigh quotient x'Tx refines λ.
4. Qx is then an eigenvector of A.

LAPACK's own bisection takes one eigenvalue at a time and waits on each division. Here all are bisected together, which
is several times as fast on small matrices.

In the kernels, d is the diagonal of T, and e[i] is the entry that joins rows i − 1 and i, with e[0] = e[n] = 0.
"""

import numpy as np
from scipy.linalg import lapack

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.compiled import compiled

# Inverse iteration finds the digits that bisection leaves.
_BISECTION_STEPS = 42
_INVERSE_ITERATIONS = 2
# This stands in for a pivot of zero. T is scaled to entries of at most 1, so it is below their rounding.
_TINY_PIVOT = 1e-18
# Beyond this order, LAPACK's blocked reduction is quicker than its plain one.
_MAX_UNBLOCKED_ORDER = 128
# From this order on, LAPACK's full eigendecomposition is quicker than this module.
_FULL_DECOMPOSITION_ORDER = 600
# Multiples of the golden ratio, modulo 1, give starting vectors that are irregular and need no random generator.
_GOLDEN_FRACTION = 0.6180339887


def eigen_below(matrix: Array, level: float) -> tuple[Array, Array]:
    """Return the eigenvalues below `level`, ascending, and their vectors as rows. It is quickest when they are few."""
    eigenpairs = eigen_below_by_bisection(matrix, level)
    if eigenpairs is not None:
        return eigenpairs
    values, vectors = np.linalg.eigh(matrix, "U")
    count = np.searchsorted(values, level)
    return values[:count], np.ascontiguousarray(vectors.T[:count])


def eigen_below_by_bisection(matrix: Array, level: float) -> tuple[Array, Array] | None:
    """Return what `eigen_below` does, by bisection, or None where a full eigendecomposition is the better way."""
    n = len(matrix)
    if not 2 < n < _FULL_DECOMPOSITION_ORDER:
        return None
    # LAPACK reduces by blocks only if it is given the room.
    workspace = 16 * n if n > _MAX_UNBLOCKED_ORDER else n
    reflectors, diagonal, off_diagonal, tau, _ = lapack.dsytrd(matrix.T, 1, workspace)
    max_count = 2 + n // 3  # With more eigenpairs to find, the full decomposition is used.
    succeeded, values, vectors = _lowest_eigenpairs(reflectors.T, diagonal, off_diagonal, tau, level, max_count)
    return (values, vectors) if succeeded else None


@compiled
def _lowest_eigenpairs(
    reflectors: Array, diagonal: Array, off_diagonal: Array, tau: Array, level: float, max_count: int
) -> tuple[bool, Array, Array]:
    """Carry out steps 2 to 4, given LAPACK's reduction, and return whether that succeeded, and the eigenpairs.

    It fails if more than `max_count` eigenvalues lie below the level, or if the matrix is not finite.
    """
    n = len(diagonal)
    # Scale T so that the absolute values of d and e add up to 1. The tiny start allows for T = 0.
    size = 1e-300
    for i in range(n):
        size += abs(diagonal[i]) + (abs(off_diagonal[i - 1]) if i else 0.0)
    d = np.empty(n)
    e = np.zeros(n + 1)
    for i in range(n):
        d[i] = diagonal[i] / size
        e[i] = off_diagonal[i - 1] / size if i else 0.0

    # The scaled eigenvalues lie in [−1, 1], so any level above 2 selects the same ones as 2 does.
    scaled_level = np.full(1, min(level / size, 2.0))
    counts = np.empty(1)
    _count_below(d, e, scaled_level, np.empty(1), counts)
    count = int(counts[0])
    if count > max_count or not size < np.inf:
        return False, np.empty(0), np.empty((0, n))

    values = _bisect_eigenvalues(d, e, scaled_level[0], count)
    vectors = np.empty((count, n))
    workspace = np.empty((3, n + 1))
    for k in range(count):
        _inverse_iteration(d, e, values[k], vectors, k, workspace)
        values[k] = min(_rayleigh_quotient(d, e, vectors[k]) * size, level)

    # Multiply by Q, the product of the reflections I − τvv'. Reflection i has its v in reflectors[i, i + 1 :], but for
    # the leading 1, which LAPACK does not store.
    for i in range(n - 2, -1, -1):
        reflectors[i, i + 1] = 1.0
        for k in range(count):
            _subtract_along(vectors[k, i + 1 :], reflectors[i, i + 1 :], tau[i])
    return True, values, vectors


@compiled
def _inverse_iteration(d: Array, e: Array, eigenvalue: float, vectors: Array, k: int, workspace: Array) -> None:
    """Put a unit eigenvector of T in vectors[k], kept orthogonal to the earlier rows by Gram–Schmidt."""
    x = vectors[k]
    for i in range(len(x)):
        # The starting vector has entries in [−½, ½), and differs for each k.
        x[i] = (_GOLDEN_FRACTION * (i + 1) * (i + 7 * k + 2)) % 1.0 - 0.5
    for _ in range(_INVERSE_ITERATIONS):
        _solve_shifted(d, e, eigenvalue, x, workspace)
        for earlier in range(k):
            _subtract_along(x, vectors[earlier], 1.0)
        scale = 1 / np.sqrt(_inner(x, x))
        for i in range(len(x)):
            x[i] *= scale


@compiled
def _rayleigh_quotient(d: Array, e: Array, x: Array) -> float:
    """Return x'Tx, for a unit vector x."""
    quotient = d[0] * x[0] ** 2
    for i in range(1, len(x)):
        quotient += x[i] * (d[i] * x[i] + 2 * e[i] * x[i - 1])
    return quotient


@compiled
def _inner(x: Array, y: Array) -> float:
    total = 0.0
    for i in range(len(x)):
        total += x[i] * y[i]
    return total


@compiled
def _subtract_along(x: Array, direction: Array, scale: float) -> None:
    """Overwrite x with (I − scale·vv')x, where v is the direction."""
    step = scale * _inner(x, direction)
    for i in range(len(x)):
        x[i] -= step * direction[i]


@compiled
def _count_below(d: Array, e: Array, shifts: Array, pivots: Array, counts: Array) -> None:
    """Put in `counts` the number of eigenvalues below each shift. `pivots` is workspace.

    This is the Sturm count: the number of negative pivots in the LDL' factorisation of T − shift·I.
    """
    for k in range(len(shifts)):
        pivots[k] = 1.0
        counts[k] = 0.0
    for i in range(len(d)):
        square = e[i] * e[i]
        entry = d[i]
        for k in range(len(shifts)):
            pivot = entry - shifts[k] - square / pivots[k]
            pivots[k] = pivot if pivot != 0 else _TINY_PIVOT
            counts[k] += pivot < 0


@compiled
def _bisect_eigenvalues(d: Array, e: Array, level: float, count: int) -> Array:
    """Locate the `count` eigenvalues below `level`. T is scaled so that none is below −1."""
    half_width = (level + 1) / 2
    midpoints = np.full(count, level - half_width)
    pivots = np.empty(count)
    counts = np.empty(count)
    for _ in range(_BISECTION_STEPS):
        _count_below(d, e, midpoints, pivots, counts)
        half_width /= 2
        for k in range(count):
            midpoints[k] += -half_width if counts[k] > k else half_width
    return midpoints


@compiled
def _solve_shifted(d: Array, e: Array, shift: float, x: Array, upper: Array) -> None:
    """Overwrite x with (T − shift·I)⁻¹x, by Gaussian elimination with partial pivoting.

    `upper` is workspace for the triangular factor: row 0 takes the reciprocals of its diagonal, and rows 1 and 2 take
    its first and second superdiagonals.
    """
    n = len(d)
    # At step i, the two rows in play are (pivot, right, 0) and (below, next_diagonal, e[i + 2]).
    pivot = d[0] - shift
    right = e[1]
    for i in range(n - 1):
        below = e[i + 1]
        next_diagonal = d[i + 1] - shift
        if abs(below) > max(abs(pivot), _TINY_PIVOT):
            # The rows change places.
            upper[0, i] = 1 / below
            upper[1, i] = next_diagonal
            upper[2, i] = e[i + 2]
            multiplier = pivot * upper[0, i]
            pivot = right - multiplier * next_diagonal
            right = -multiplier * e[i + 2]
            eliminated = x[i] - multiplier * x[i + 1]
            x[i] = x[i + 1]
            x[i + 1] = eliminated
        else:
            upper[0, i] = 1 / (pivot if abs(pivot) > _TINY_PIVOT else _TINY_PIVOT)
            upper[1, i] = right
            upper[2, i] = 0.0
            multiplier = below * upper[0, i]
            pivot = next_diagonal - multiplier * right
            right = e[i + 2]
            x[i + 1] -= multiplier * x[i]
    # Back substitution.
    x[n - 1] /= pivot if abs(pivot) > _TINY_PIVOT else _TINY_PIVOT
    for i in range(n - 2, -1, -1):
        second_term = upper[2, i] * x[i + 2] if i + 2 < n else 0.0
        x[i] = (x[i] - upper[1, i] * x[i + 1] - second_term) * upper[0, i]

"""The distances behind round sets of moments, each with its standard error."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import norm

from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.psd import eigh


class Distance(NamedTuple):
    """`error` is about how far an estimate lies from the truth, given its second moment and entries' errors."""

    between: Callable[[Array, Array], float]
    error: Callable[[Array, Array], float]


def _length(matrix: Array) -> float:
    return float(norm(matrix.ravel()))  # SciPy's does not overflow.


def _root(matrix: Array) -> Array:
    values, vectors = eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, 0.0))


def _gelbrich(first: Array, second: Array) -> float:
    """The least distance between two factors. The usual formula by traces cancels when the matrices are close."""
    ours, theirs = _root(first), _root(second)
    left, _, right = np.linalg.svd(theirs.T @ ours)
    return _length(ours - theirs @ left @ right)


def _gelbrich_error(second: Array, errors: Array) -> float:
    """Near a diagonal M the squared distance is Σ Δᵢⱼ² / 2(Mᵢᵢ + Mⱼⱼ)."""
    sizes = np.sqrt(2 * np.add.outer(second.diagonal(), second.diagonal()))
    return _length(errors / np.where(sizes > 0, sizes, 1.0))


FROBENIUS = Distance(lambda first, second: _length(first - second), lambda second, errors: _length(errors))
GELBRICH = Distance(_gelbrich, _gelbrich_error)

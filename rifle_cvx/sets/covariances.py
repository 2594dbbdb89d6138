"""A finite set of covariance matrices."""

from dataclasses import dataclass

from numpy.typing import ArrayLike

from rifle_cvx._utils.checks import Array, finite_array, symmetric_matrix
from rifle_cvx._utils.psd import is_psd


@dataclass(frozen=True, eq=False, init=False)
class Covariances:
    """A finite uncertainty set of covariance matrices.

    Parameters
    ----------
    matrices : array_like
        One positive semidefinite matrix, or a stack of them. It is kept as a read-only stack.

    Examples
    --------
    >>> import numpy as np
    >>> import rifle_cvx as rc
    >>> rc.Covariances([np.eye(3), 2 * np.eye(3)]).matrices.shape
    (2, 3, 3)
    """

    matrices: Array

    def __init__(self, matrices: ArrayLike) -> None:
        stack = finite_array("matrices", matrices)
        if stack.ndim == 2:
            stack = stack[None]
        if stack.ndim != 3 or stack.shape[1] != stack.shape[2] or not stack.size:
            raise ValueError(f"matrices must be a square matrix or a stack of them; got shape {stack.shape}")
        for number, matrix in enumerate(stack):
            matrix[:] = symmetric_matrix(f"covariance {number}", matrix)
            if not is_psd(matrix):
                raise ValueError(f"covariance {number} is not positive semidefinite")
        stack.flags.writeable = False
        object.__setattr__(self, "matrices", stack)

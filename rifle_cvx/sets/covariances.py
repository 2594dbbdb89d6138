"""A finite set of covariance matrices."""

from dataclasses import dataclass

from numpy.typing import ArrayLike

from rifle_cvx._utils.checks import Array, finite_array, symmetric_matrix
from rifle_cvx._utils.psd import is_psd


@dataclass(frozen=True, eq=False, init=False)
class Covariances:
    """A finite set of PSD matrices, from one matrix or a stack of them."""

    matrices: Array

    def __init__(self, matrices: ArrayLike) -> None:
        stack = finite_array("matrices", matrices)
        stack = stack[None] if stack.ndim == 2 else stack
        if stack.ndim != 3 or stack.shape[1] != stack.shape[2] or not stack.size:
            raise ValueError(f"matrices must be a square matrix or a stack of them; got shape {stack.shape}")
        for number, matrix in enumerate(stack):
            matrix[:] = symmetric_matrix(f"covariance {number}", matrix)
            if not is_psd(matrix):
                raise ValueError(f"covariance {number} is not positive semidefinite")
        stack.flags.writeable = False
        object.__setattr__(self, "matrices", stack)

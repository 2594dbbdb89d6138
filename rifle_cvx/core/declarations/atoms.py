"""Replacing the parts of a user's expression whose value in CVXPY is not the one that a conic solver sees."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse

from rifle_cvx._compat.cvxpy import Power, largest_denominator, sparsity_pattern, symmetric_wrap

# CVXPY approximates an exponent by a fraction. With denominators up to this, the error is usually about 1e-12.
_EXPONENT_DENOMINATOR = 2**20


class Substitution:
    """Restates expressions with finer fractions for exponents, and with structured variables by their free entries.

    Attributes
    ----------
    constraints : list of cvxpy.Constraint
        What the attributes of the replaced variables required, such as being nonnegative or semidefinite.
    """

    def __init__(self) -> None:
        self.constraints: list[cp.Constraint] = []
        self._replacements: dict[int, cp.Expression] = {}

    def apply(self, node: Any) -> Any:
        """Return the expression or constraint after the replacements. Parts that need none are not copied."""
        if isinstance(node, cp.Variable):
            return self._variable(node)
        args = [self.apply(arg) for arg in node.args]
        if _is_fractional_power(node):
            return cp.power(args[0], float(node.p.value), max(largest_denominator(node), _EXPONENT_DENOMINATOR))
        is_unchanged = all(new is old for new, old in zip(args, node.args, strict=True))
        return node if is_unchanged else node.copy(args)

    def _variable(self, variable: cp.Variable) -> cp.Expression:
        """Return a variable's replacement, which is the same wherever the variable occurs."""
        if variable.id not in self._replacements:
            replacement = _from_free_entries(variable)
            self._replacements[variable.id] = replacement
            if replacement is not variable:
                self.constraints += [self.apply(constraint) for constraint in variable.domain]
        return self._replacements[variable.id]


def _is_fractional_power(node: Any) -> bool:
    return isinstance(node, Power) and isinstance(node.p, cp.Constant) and bool(node.p.value % 1)


def _from_free_entries(variable: cp.Variable) -> cp.Expression:
    """Restate a diagonal, sparse or symmetric variable by a plain vector of its free entries. Keep any other."""
    attributes = variable.attributes
    if attributes["diag"]:
        return _array_of_unknowns(np.diag(np.arange(1, variable.shape[0] + 1)))
    pattern = sparsity_pattern(variable)
    if pattern is not None:
        numbers = np.zeros(variable.shape, dtype=int)
        numbers[pattern] = np.arange(1, len(pattern[0]) + 1)
        return _array_of_unknowns(numbers)
    if variable.ndim == 2 and (attributes["symmetric"] or attributes["PSD"] or attributes["NSD"]):
        numbers = np.zeros(variable.shape, dtype=int)
        upper = np.triu_indices(len(numbers))
        numbers[upper] = np.arange(1, len(upper[0]) + 1)
        return symmetric_wrap(_array_of_unknowns(np.maximum(numbers, numbers.T)))
    return variable


def _array_of_unknowns(numbers: np.ndarray) -> cp.Expression:
    """Return an array expression in a new vector variable z, with z[k − 1] wherever `numbers` has k.

    The entry is 0 wherever `numbers` has 0.
    """
    flat = numbers.ravel(order="F")
    places = np.flatnonzero(flat)
    n_unknowns = int(flat.max())
    unknowns = flat[places] - 1
    selection = scipy.sparse.csc_array((np.ones(len(places)), (places, unknowns)), shape=(len(flat), n_unknowns))
    return cp.reshape(selection @ cp.Variable(n_unknowns), numbers.shape, order="F")

"""Equilibration of a conic program whose rows and auxiliary variables are in a user's units, however far from 1.

The scaling is logarithmic: the base-2 exponents r of the rows and s of the columns minimise, approximately::

    Σ |log₂|a_ij| + r_i + s_j|   over the nonzero entries of A, b and c

Logarithms make the user's units drop out. Absolute deviations, fitted by iteratively reweighted least squares, keep
entries that are only noise from counting. The rows of one cone are tied together, so that scaling preserves the cone.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import lsqr

from rifle_cvx._compat.cvxpy import ConeSizes, cone_sizes
from rifle_cvx._utils.checks import Array, Indices, Mask

# The solvers' own scaling reaches this many powers of two, so smaller imbalances are left to them.
_SOLVER_SCALING_EXPONENT = 8
# With this few scales to fit, dense algebra is the quicker.
_DENSE_UP_TO = 120
# A slight ridge on the exponents, so that a scale stays 1 if no entry determines it.
_DAMPING = 1e-3
# An entry of b or c can be small in any units, so its weight in the fit is low enough that it only breaks ties.
_VECTOR_ENTRY_WEIGHT = 0.3
# The exponents are rounded to whole numbers, so a few reweightings are accurate enough.
_REWEIGHTINGS = 6


class _RowFactors(NamedTuple):
    """For each row, the indices of two scale factors. Their geometric mean scales the row, and preserves its cone.

    Entry (i, j) of a semidefinite cone takes factors i and j, which is a congruence. All the rows of any other cone
    take one factor twice.
    """

    first: Indices
    second: Indices

    @classmethod
    def from_cones(cls, dims: ConeSizes, n_rows: int, solver: str) -> "_RowFactors":
        """Assign the factors, for CVXPY's list of cones in the order of the program's rows."""
        block_sizes = np.concatenate([np.ones(dims.zero + dims.nonneg), dims.soc]).astype(int)
        n_factors = len(block_sizes)
        leading = np.repeat(np.arange(n_factors), block_sizes)
        first = [leading]
        second = [leading]
        for side in dims.psd:
            # SCS stores the lower triangle by columns, and Clarabel the upper. By rows, those are the opposite ones.
            rows, columns = np.triu_indices(side) if solver == "scs" else np.tril_indices(side)
            first.append(n_factors + rows)
            second.append(n_factors + columns)
            n_factors += side
        # Exponential and power cones have three rows each. Any rows after them share one factor.
        triples = np.full(dims.exp + len(dims.p3d), 3)
        n_other_rows = n_rows - sum(map(len, first)) - triples.sum()
        trailing = n_factors + np.repeat(np.arange(len(triples) + 1), np.append(triples, n_other_rows))
        first.append(trailing)
        second.append(trailing)
        return cls(np.concatenate(first), np.concatenate(second))

    def row_scales(self, exponents: Array) -> Array:
        """Return the rows' scales, from the factors' exponents."""
        return np.exp2((exponents[self.first] + exponents[self.second]) / 2)


class _LargestEntries(NamedTuple):
    """For each pair of row factors and each column that they meet in, log₂ of the largest entry there."""

    first_factor: Indices
    second_factor: Indices
    column: Indices
    log_size: Array


def equilibrate(data: dict[str, Any], standard: Mask, solver: str = "clarabel") -> tuple[Array, Array]:
    """Return scales for the rows and for the columns. The `standard` columns and the objective are not scaled.

    The scales are powers of two. The `solver` tells the order of a semidefinite cone's entries.
    """
    factors = _RowFactors.from_cones(cone_sizes(data), len(data["b"]), solver)
    factor_exponents, column_exponents = _fitted_exponents(data, standard, factors)

    # An auxiliary variable with a huge cost is the multiplier of a loose limit, and stays tiny.
    log_costs = _log_size(data["c"]) + column_exponents
    column_exponents -= np.where(~standard & (log_costs > _SOLVER_SCALING_EXPONENT), np.rint(log_costs), 0.0)
    column_scales = np.exp2(column_exponents)

    # The fit brings a cone's typical entry near 1, but a solver's tolerance is relative to the largest, such as a loose
    # limit. So a factor is corrected if the largest entry of its rows is still far from 1.
    entries = abs(scipy.sparse.csr_array(data["A"]) @ scipy.sparse.diags_array(column_scales))
    row_sizes = np.maximum(entries.max(axis=1).toarray().ravel(), data["b"]) * factors.row_scales(factor_exponents)
    is_diagonal = factors.first == factors.second
    factor_sizes = np.zeros(len(factor_exponents))
    np.maximum.at(factor_sizes, factors.first[is_diagonal], row_sizes[is_diagonal])
    excess = np.where(factor_sizes > 0, _log_size(factor_sizes), 0.0)
    factor_exponents -= np.where(np.abs(excess) > _SOLVER_SCALING_EXPONENT, _nearest_even(excess), 0.0)
    return factors.row_scales(factor_exponents), column_scales


def _fitted_exponents(data: dict[str, Any], standard: Mask, factors: _RowFactors) -> tuple[Array, Array]:
    """Return the exponents of the row factors and of the columns that bring each largest entry close to 1."""
    # The objective is one more row, and b one more column. Neither is scaled.
    objective_factor = factors.first.max(initial=-1) + 1
    b_column = len(standard)
    entries = _largest_entries(data, factors, objective_factor)
    n_entries = len(entries.log_size)

    # The unknowns are the factors' exponents, and then the columns'. Each entry gives one equation in three of them.
    first_column = objective_factor + 1
    is_free = np.concatenate([np.ones(objective_factor, dtype=bool), [False], ~standard, [False]])
    unknowns = np.concatenate([entries.first_factor, entries.second_factor, first_column + entries.column])
    coefficients = np.repeat([0.5, 0.5, 1.0], n_entries) * is_free[unknowns]
    equations = np.tile(np.arange(n_entries), 3)
    design = scipy.sparse.csr_array((coefficients, (equations, unknowns)), shape=(n_entries, len(is_free)))
    if len(is_free) <= _DENSE_UP_TO:
        design = design.toarray()

    # Nothing is scaled unless the imbalance is more than the solver's own scaling can remove.
    exponents = np.zeros(len(is_free))
    if np.abs(entries.log_size).max(initial=0.0) > _SOLVER_SCALING_EXPONENT / 2:
        is_in_vector = (entries.first_factor == objective_factor) | (entries.column == b_column)
        prior_weights = np.where(is_in_vector, _VECTOR_ENTRY_WEIGHT, 1.0)
        fitted = _least_absolute_deviations(design, -entries.log_size, prior_weights)
        if np.abs(fitted).max() > _SOLVER_SCALING_EXPONENT:
            exponents = fitted
    return _nearest_even(exponents[:objective_factor]), np.rint(exponents[first_column:-1])


def _largest_entries(data: dict[str, Any], factors: _RowFactors, objective_factor: int) -> _LargestEntries:
    """Return the largest entries of the matrix [[A, b], [c', 0]], whose last row has the factor `objective_factor`."""
    entries = scipy.sparse.bmat([[data["A"], data["b"][:, None]], [data["c"][None], None]], format="coo")
    entries.eliminate_zeros()
    first = np.append(factors.first, objective_factor)[entries.row]
    second = np.append(factors.second, objective_factor)[entries.row]
    shape = (objective_factor + 1, objective_factor + 1, entries.shape[1])
    keys, group_of_entry = np.unique(np.ravel_multi_index((first, second, entries.col), shape), return_inverse=True)
    log_sizes = np.full(len(keys), -np.inf)
    np.maximum.at(log_sizes, group_of_entry, _log_size(entries.data))
    first_factor, second_factor, column = np.unravel_index(keys, shape)
    return _LargestEntries(first_factor, second_factor, column, log_sizes)


def _least_absolute_deviations(design: Any, targets: Array, prior_weights: Array) -> Array:
    """Fit by iteratively reweighted least squares. Residuals well below 1 count by their squares."""
    weights = prior_weights
    for _ in range(_REWEIGHTINGS):
        coefficients = _damped_least_squares(design, targets, weights)
        weights = prior_weights / np.sqrt(1 + np.abs(design @ coefficients - targets))
    return coefficients


def _damped_least_squares(design: Any, targets: Array, weights: Array) -> Array:
    """Return the x that minimises ‖weights ∘ (design·x − targets)‖² + damping²·‖x‖². `design` may be sparse."""
    if scipy.sparse.issparse(design):
        weighted = scipy.sparse.diags_array(weights) @ design
        return lsqr(weighted, weights * targets, damp=_DAMPING, atol=1e-5, btol=1e-5)[0]
    weighted = weights[:, None] * design
    normal_matrix = weighted.T @ weighted + _DAMPING**2 * np.eye(design.shape[1])
    return np.linalg.solve(normal_matrix, (weights * targets) @ weighted)


def _nearest_even(exponents: Array) -> Array:
    """Round to even numbers, so that the mean of two factors' exponents is a whole number."""
    return 2 * np.rint(exponents / 2)


def _log_size(values: Array) -> Array:
    return np.log2(np.maximum(np.abs(values), 1e-300))

"""Scaling a conic program whose rows and helper variables are in a user's units, however far those are from 1."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import lsqr

from rifle_cvx._utils.checks import Array, Indices, Mask

# In powers of two. The solvers' own scaling reaches this far.
_LEFT_TO_THE_SOLVER = 8
# With this few scales to fit, dense algebra is the quicker.
_DENSE_UP_TO = 120
_DAMPING = 1e-3


class _RowFactors(NamedTuple):
    """Each row is scaled by the geometric mean of two factors, in a way that keeps every cone itself.

    Entry (i, j) of a semidefinite cone takes factors i and j, which is a congruence. All the rows of any other cone
    take one factor twice.
    """

    first: Indices
    second: Indices

    @classmethod
    def of(cls, dims: Any, n_rows: int, solver: str) -> "_RowFactors":
        sizes = np.array([1] * (dims.zero + dims.nonneg) + dims.soc, dtype=int)
        first = [np.repeat(np.arange(len(sizes)), sizes)]
        second = list(first)
        count = len(sizes)
        for side in dims.psd:
            rows, columns = np.triu_indices(side) if solver == "scs" else np.tril_indices(side)
            first.append(count + rows)
            second.append(count + columns)
            count += side
        triples = [3] * (dims.exp + len(dims.p3d))
        n_others = n_rows - sum(map(len, first)) - sum(triples)
        last = count + np.repeat(np.arange(len(triples) + 1), [*triples, n_others])
        return cls(np.concatenate([*first, last]), np.concatenate([*second, last]))

    def of_rows(self, shifts: Array) -> Array:
        """The rows' scales, from the factors' logarithms."""
        return np.exp2((shifts[self.first] + shifts[self.second]) / 2)


def balance(data: dict[str, Any], standard: Mask, solver: str = "clarabel") -> tuple[Array, Array]:
    """Scales for the rows and the columns, where the `standard` columns and the objective keep theirs.

    They are powers of two. The `solver` tells the order of a semidefinite cone's entries.
    """
    factors = _RowFactors.of(data["dims"], len(data["b"]), solver)
    row_shifts, column_shifts = _fitted_shifts(data, standard, factors)

    # A helper with a huge cost is a multiplier of a loose limit, and stays tiny.
    costs = _log_size(data["c"]) + column_shifts
    column_shifts -= np.where(~standard & (costs > _LEFT_TO_THE_SOLVER), np.rint(costs), 0.0)
    columns = np.exp2(column_shifts)

    # The fit goes by a cone's typical entry, but a solver's tolerance goes by the largest, such as a loose limit.
    entries = abs(scipy.sparse.csr_array(data["A"]) @ scipy.sparse.diags_array(columns))
    largest = np.maximum(entries.max(axis=1).toarray().ravel(), data["b"]) * factors.of_rows(row_shifts)
    is_diagonal = factors.first == factors.second
    sizes = np.zeros(len(row_shifts))
    np.maximum.at(sizes, factors.first[is_diagonal], largest[is_diagonal])
    excess = np.where(sizes > 0, _log_size(sizes), 0.0)
    row_shifts -= np.where(np.abs(excess) > _LEFT_TO_THE_SOLVER, 2 * np.rint(excess / 2), 0.0)
    return factors.of_rows(row_shifts), columns


def _fitted_shifts(data: dict[str, Any], standard: Mask, factors: _RowFactors) -> tuple[Array, Array]:
    """The logarithms that bring the largest entry of each cone in each column, b and c included, close to 1.

    The fit is of logarithms, so the user's units drop out, and by absolute deviations, so that entries that are only
    noise do not count.
    """
    # The objective is one more row, and b one more column. Neither is scaled.
    objective, constants = factors.first.max(initial=-1) + 1, len(standard)
    entries = scipy.sparse.bmat([[data["A"], data["b"][:, None]], [data["c"][None], None]], format="coo")
    entries.eliminate_zeros()
    shape = (objective + 1, objective + 1, constants + 1)
    rows = [np.append(part, objective)[entries.row] for part in factors]
    keys, places = np.unique(np.ravel_multi_index((*rows, entries.col), shape), return_inverse=True)
    first, second, column = np.unravel_index(keys, shape)
    logs = np.full(len(keys), -np.inf)
    np.maximum.at(logs, places, _log_size(entries.data))

    is_free = np.concatenate([np.ones(objective, dtype=bool), [False], ~standard, [False]])
    unknowns = np.concatenate([first, second, objective + 1 + column])
    shares = np.repeat([0.5, 0.5, 1.0], len(keys)) * is_free[unknowns]
    equations = np.tile(np.arange(len(keys)), 3)
    design = scipy.sparse.csr_array((shares, (equations, unknowns)), shape=(len(keys), len(is_free)))
    if len(is_free) <= _DENSE_UP_TO:
        design = design.toarray()
    shifts = np.zeros(len(is_free))
    if np.abs(logs).max(initial=0.0) > _LEFT_TO_THE_SOLVER / 2:
        # An entry of b or c can be small by right, so it only breaks ties.
        trust = np.where((first == objective) | (column == constants), 0.3, 1.0)
        weights = trust
        for _ in range(6):
            shifts = _least_squares(design, -logs, weights)
            weights = trust / np.sqrt(1 + np.abs(design @ shifts + logs))
    shifts *= np.abs(shifts).max() > _LEFT_TO_THE_SOLVER
    # Even powers keep the mean of two factors a whole power.
    return 2 * np.rint(shifts[:objective] / 2), np.rint(shifts[objective + 1 : -1])


def _least_squares(design: Any, targets: Array, weights: Array) -> Array:
    """Slightly damped, so that a scale which nothing determines stays 1."""
    if scipy.sparse.issparse(design):
        weighted = scipy.sparse.diags_array(weights) @ design
        return lsqr(weighted, weights * targets, damp=_DAMPING, atol=1e-5, btol=1e-5)[0]
    weighted = weights[:, None] * design
    normal_matrix = weighted.T @ weighted + _DAMPING**2 * np.eye(design.shape[1])
    return np.linalg.solve(normal_matrix, (weights * targets) @ weighted)


def _log_size(values: Array) -> Array:
    return np.log2(np.maximum(np.abs(values), 1e-300))

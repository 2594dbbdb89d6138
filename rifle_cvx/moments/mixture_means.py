"""Imputation by the conditional mean under Gaussian mixtures, for rows with few missing values.

Under one mixture, E[x_m | x_o] = Σₖ rₖ E[x_m | x_o, k], where rₖ is the row's responsibility for component k. The
result is the average of that over several mixtures. One batched Cholesky factorisation handles all their components
at once, in the precision form that `conditional` states.
"""

from collections.abc import Sequence

import numpy as np

from rifle_cvx._utils.batched_cholesky import factor_batch, solve_batch
from rifle_cvx._utils.checks import Array, Indices, Mask
from rifle_cvx._utils.compiled import compiled
from rifle_cvx._utils.threads import thread_map
from rifle_cvx.moments.conditional import InvertedCovariance, inverse_and_log_det
from rifle_cvx.moments.mixture import OUT_OF_RANGE, Mixture

# Enough rows to repay the cost of handing them to a thread.
_ROWS_PER_TASK = 2000
# Rows are multiplied by the precisions in chunks: small enough to stay in the cache, and large enough for BLAS.
_NUMBERS_PER_CHUNK = 60_000
_MIN_CHUNK_ROWS = 16


def mixture_conditional_means(mixtures: Sequence[Mixture], table: Array) -> Array:
    """Return the table with each missing value at the average of the mixtures' conditional means."""
    inverses = []
    for mixture in mixtures:
        for covariance in mixture.covariances:
            inverted = inverse_and_log_det(covariance)
            if inverted is None:
                # The NaNs reach any imputed value, and are reported below.
                inverted = InvertedCovariance(np.full(covariance.shape, np.nan), 0.0)
            inverses.append(inverted)
    # The components of all the mixtures lie along the last axis.
    precisions = np.stack([inverted.precision for inverted in inverses], axis=-1)
    log_dets = np.array([inverted.log_det for inverted in inverses])
    means = np.vstack([mixture.means for mixture in mixtures]).T.copy()
    precision_means = np.einsum("ijk,jk->ik", precisions, means)
    log_constants = np.log(np.concatenate([mixture.weights for mixture in mixtures])) - log_dets / 2
    # Mixture m has the components starts[m] : starts[m + 1].
    starts = np.append(0, np.cumsum([len(mixture.weights) for mixture in mixtures]))

    missing = np.ascontiguousarray(np.isnan(table))
    imputed = np.ascontiguousarray(np.where(missing, 0.0, table))
    chunk_rows = max(_MIN_CHUNK_ROWS, _NUMBERS_PER_CHUNK // means.size)

    def impute_from(first_row: int) -> None:
        rows = slice(first_row, first_row + _ROWS_PER_TASK)
        _impute(imputed[rows], missing[rows], precisions, means, precision_means, log_constants, starts, chunk_rows)

    thread_map(impute_from, range(0, len(table), _ROWS_PER_TASK))
    if not np.isfinite(imputed).all():
        raise np.linalg.LinAlgError(OUT_OF_RANGE)
    return imputed


@compiled
def _impute(
    rows: Array,
    missing: Mask,
    precisions: Array,
    means: Array,
    precision_means: Array,
    log_constants: Array,
    starts: Indices,
    chunk_rows: int,
) -> None:
    """Impute in place rows that hold 0 where they are missing. Mixture m's components begin at `starts[m]`.

    For a component c, let z be such a row less the mean. The conditional mean is the step −P_mm⁻¹ (Pz)_m, which
    minimises z'Pz over the missing values.
    """
    d, n_components = means.shape
    max_missing = missing.sum(axis=1).max()
    factor = np.empty((max_missing, max_missing, n_components))
    solution = np.empty((max_missing, n_components))
    posterior = np.empty(n_components)  # Log joint densities at first, and then weights.
    for first in range(0, len(rows), chunk_rows):
        # These are Px for each row x and each component. Subtracting Pμ below makes them Pz.
        products = np.dot(rows[first : first + chunk_rows], precisions.reshape(d, d * n_components))
        for row, Pz in enumerate(products.reshape(-1, d, n_components), first):
            for c in range(n_components):
                posterior[c] = log_constants[c]
            for j in range(d):
                value = rows[row, j]
                for c in range(n_components):
                    Pz[j, c] -= precision_means[j, c]
                    posterior[c] -= (value - means[j, c]) * Pz[j, c] / 2
            columns = np.flatnonzero(missing[row])
            for i, column in enumerate(columns):
                for c in range(n_components):
                    solution[i, c] = Pz[column, c]
                for m in range(i + 1):
                    for c in range(n_components):
                        factor[m, i, c] = precisions[columns[m], column, c]
            # Integrating out the missing values adds ((Pz)_m' P_mm⁻¹ (Pz)_m − log det P_mm)/2 to a log density.
            log_dets = factor_batch(factor, len(columns), n_components)
            quadratic_forms = solve_batch(factor, len(columns), n_components, solution)
            for c in range(n_components):
                posterior[c] += (quadratic_forms[c] - log_dets[c]) / 2
            _softmax_by_mixture(posterior, starts)
            for i, column in enumerate(columns):
                for c in range(n_components):
                    rows[row, column] -= posterior[c] * solution[i, c]


@compiled
def _softmax_by_mixture(log_densities: Array, starts: Indices) -> None:
    """Overwrite log joint densities with each mixture's responsibilities, divided by the number of mixtures."""
    n_mixtures = len(starts) - 1
    for m in range(n_mixtures):
        values = log_densities[starts[m] : starts[m + 1]]
        largest = values.max()
        total = 0.0
        for c in range(len(values)):
            values[c] = np.exp(values[c] - largest)
            total += values[c]
        for c in range(len(values)):
            values[c] /= total * n_mixtures

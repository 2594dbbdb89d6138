"""The compiled loops of the E-step, whose two forms are stated in `conditional`.

`condition_by_pattern` shares one Cholesky factor among the rows of a missingness pattern. `condition_in_batches` is
for rare patterns, and factors many small matrices at once. Both end with the same arguments:

- `covariance`, `precision` and `log_det` are Σ, P = Σ⁻¹ and log det Σ.
- `rows` holds each row x less the mean, with 0 where it is missing. A row in the precision form gets its conditional
  means. A mostly missing row, in the covariance form, gets Σ_oo⁻¹ x_o, which the caller multiplies by Σ.
- `precision_products` holds Px for each row.
- `deviances` receives log det Σ_oo + x_o' Σ_oo⁻¹ x_o. In the precision form that is
  log det Σ + log det P_mm + x'Px − (Px)_m' P_mm⁻¹ (Px)_m.

Both return the sum of P_mm⁻¹ over rows in the precision form, the sum of Σ_oo⁻¹ over the others, and whether every
factorisation succeeded. The sums count each row `weights` times, and fill only the lower triangle. If `rows` is
empty, only those sums are computed.
"""

import numpy as np

from rifle_cvx._utils.batched_cholesky import MAX_BATCHED_ORDER, factor_batch, invert_batch, solve_batch
from rifle_cvx._utils.checks import Array, Indices, Mask
from rifle_cvx._utils.compiled import cholesky_in_place, cholesky_solve_in_place, compiled

# Rows that are factored at once: enough to fill the vector registers, and few enough to stay in the cache.
_BATCH_SIZE = 32


@compiled
def centre_observed(values: Array, observed: Mask, mean: Array) -> Array:
    """Subtract the mean from the observed values, and put 0 elsewhere.

    `values` must be finite in the missing cells too, since the mask multiplies them.
    """
    centred = np.empty(values.shape)
    for i in range(len(values)):
        for j in range(len(mean)):
            centred[i, j] = (values[i, j] - mean[j]) * observed[i, j]
    return centred


@compiled
def _add_inverse(factor: Array, k: int, scratch: Array, columns: Indices, weight: float, total: Array) -> None:
    """Add weight·(LL')⁻¹ to the lower triangle of `total`, at `columns`. L is the leading k×k block of `factor`."""
    for j in range(k):  # Row j of the scratch becomes column j of L⁻¹.
        column = scratch[j]
        column[:j] = 0.0
        column[j] = 1.0 / factor[j, j]
        for i in range(j + 1, k):
            left = factor[i, j:i]
            right = column[j:i]
            value = 0.0
            for m in range(i - j):
                value += left[m] * right[m]
            column[i] = -value / factor[i, i]
    for i in range(k):
        left = scratch[i, i:k]
        total_row = total[columns[i]]
        for j in range(i + 1):
            right = scratch[j, i:k]
            value = 0.0
            for m in range(k - i):
                value += left[m] * right[m]
            total_row[columns[j]] += weight * value


@compiled
def condition_by_pattern(
    observed: Mask,
    starts: Indices,
    order: Indices,
    covariance: Array,
    precision: Array,
    log_det: float,
    weights: Array,
    rows: Array,
    precision_products: Array,
    deviances: Array,
) -> tuple[Array, Array, bool]:
    """Run the E-step for the patterns in `observed`. Pattern p has the rows `order[starts[p] : starts[p + 1]]`."""
    d = len(covariance)
    missing_inverses = np.zeros((d, d))
    observed_inverses = np.zeros((d, d))
    factor = np.empty((d, d))
    scratch = np.empty((d, d))
    columns = np.empty(d, dtype=np.intp)
    solution = np.empty(d)
    for pattern in range(len(observed)):
        members = order[starts[pattern] : starts[pattern + 1]]
        pattern_weight = 0.0
        for row in members:
            pattern_weight += weights[row]
        if pattern_weight == 0 and len(rows) == 0:
            continue

        # Factor Σ_oo or P_mm. Its k `columns` are the observed ones if `mostly_missing`, and else the missing ones.
        mostly_missing = 2 * observed[pattern].sum() < d
        matrix = covariance if mostly_missing else precision
        k = 0
        for j in range(d):
            if observed[pattern, j] == mostly_missing:
                columns[k] = j
                k += 1
        for i in range(k):
            for j in range(i + 1):
                factor[i, j] = matrix[columns[i], columns[j]]
        if not cholesky_in_place(factor, k):
            return missing_inverses, observed_inverses, False
        if pattern_weight > 0:
            inverses = observed_inverses if mostly_missing else missing_inverses
            _add_inverse(factor, k, scratch, columns, pattern_weight, inverses)
        if len(rows) == 0:
            continue

        # Solve with that factor for each row.
        observed_log_det = 0.0 if mostly_missing else log_det
        for i in range(k):
            observed_log_det += 2 * np.log(factor[i, i])
        for row in members:
            right_side = rows[row] if mostly_missing else precision_products[row]
            deviance = observed_log_det
            if not mostly_missing:
                for j in range(d):
                    deviance += rows[row, j] * right_side[j]
            for i in range(k):
                solution[i] = right_side[columns[i]]
            cholesky_solve_in_place(factor, k, solution)
            sign = 1.0 if mostly_missing else -1.0
            for i in range(k):
                deviance += sign * solution[i] * right_side[columns[i]]
                rows[row, columns[i]] = sign * solution[i]
            deviances[row] = deviance
    return missing_inverses, observed_inverses, True


@compiled
def condition_in_batches(
    observed: Mask,
    order: Indices,
    counts: Indices,
    covariance: Array,
    precision: Array,
    log_det: float,
    weights: Array,
    rows: Array,
    precision_products: Array,
    deviances: Array,
) -> tuple[Array, Array, bool]:
    """Run the E-step for the rows in `order`, which are sorted by their `counts` of observed values.

    `observed` is the whole table's mask, and `counts[i]` belongs to row `order[i]`. Each row must have at most
    `MAX_BATCHED_ORDER` observed values, or at most that many missing.
    """
    d = len(covariance)
    missing_inverses = np.zeros((d, d))
    observed_inverses = np.zeros((d, d))
    max_order = min(d // 2, MAX_BATCHED_ORDER)
    factor = np.empty((max_order, max_order, _BATCH_SIZE))
    solution = np.empty((max_order, _BATCH_SIZE))
    # The spare entry takes the last write of the branch-free listing below.
    columns = np.empty((_BATCH_SIZE, max_order + 1), dtype=np.uint32)
    members = np.empty(_BATCH_SIZE, dtype=np.intp)
    position = 0
    while position < len(order):
        # Gather n rows with equally many observed values. If only the sums are wanted, a row of weight 0
        # does not advance n, and the next row overwrites it.
        n_observed = counts[position]
        n = 0
        batch_weight = 0.0
        while position < len(order) and counts[position] == n_observed and n < _BATCH_SIZE:
            members[n] = order[position]
            batch_weight += weights[order[position]]
            n += len(rows) > 0 or weights[order[position]] > 0
            position += 1

        # Factor Σ_oo or P_mm, which is k×k, for each member b of the batch.
        mostly_missing = 2 * n_observed < d
        k = min(n_observed, d - n_observed)
        matrix = covariance if mostly_missing else precision
        inverses = observed_inverses if mostly_missing else missing_inverses
        right_sides = rows if mostly_missing else precision_products
        for b in range(n):
            n_listed = 0
            for j in range(d):  # Without a branch: a column that is not wanted is overwritten by the next.
                columns[b, n_listed] = j
                n_listed += observed[members[b], j] == mostly_missing
        for i in range(k):
            for j in range(i, k):
                for b in range(n):
                    factor[i, j, b] = matrix[columns[b, j], columns[b, i]]
        log_dets = factor_batch(factor, k, n)
        if not np.isfinite(log_dets.sum()):
            return missing_inverses, observed_inverses, False

        if len(rows):
            for b in range(n):
                row = members[b]
                deviance = log_dets[b]
                for i in range(k):
                    solution[i, b] = right_sides[row, columns[b, i]]
                if not mostly_missing:
                    for j in range(d):
                        deviance += rows[row, j] * precision_products[row, j]
                deviances[row] = deviance if mostly_missing else deviance + log_det
            quadratic_forms = solve_batch(factor, k, n, solution)
            sign = 1.0 if mostly_missing else -1.0
            for b in range(n):
                deviances[members[b]] += sign * quadratic_forms[b]
                for i in range(k):
                    rows[members[b], columns[b, i]] = sign * solution[i, b]

        if batch_weight > 0:
            invert_batch(factor, k, n)
            for b in range(n):
                weight = weights[members[b]]
                for j in range(k):
                    for i in range(j + 1):
                        inverses[columns[b, j], columns[b, i]] += weight * factor[i, j, b]
    return missing_inverses, observed_inverses, True

"""The E-step for a normal distribution: the distribution of each row's missing values given its observed ones.

Let x be a row less the mean, with observed part o and missing part m, and let P = Σ⁻¹. There are two equal forms:

    precision form     E[x_m | x_o] = −P_mm⁻¹ P_mo x_o     Cov[x_m | x_o] = P_mm⁻¹
    covariance form    E[x_m | x_o] = Σ_mo Σ_oo⁻¹ x_o      Cov[x_m | x_o] = Σ_mm − Σ_mo Σ_oo⁻¹ Σ_om

Each row takes the form with the smaller Cholesky factor: the covariance form if most of its values are missing.
The loops are in `conditional_kernels`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from rifle_cvx._utils.batched_cholesky import MAX_BATCHED_ORDER
from rifle_cvx._utils.checks import Array
from rifle_cvx._utils.patterns import MissingnessPatterns
from rifle_cvx._utils.threads import thread_map
from rifle_cvx._utils.weights import Weights
from rifle_cvx.moments.conditional_kernels import centre_observed, condition_by_pattern, condition_in_batches

# A missingness pattern with more rows than this is worth a factor of its own.
_MAX_RARE_PATTERN_ROWS = 3
# A task needs about this many operations to repay the cost of handing it to a thread.
_WORK_PER_TASK = 1e6
# Each task has d×d sums of its own, which must be added up afterwards.
_MAX_TASKS = 8
# What a row costs beside its factorisation, in operations.
_ROW_OVERHEAD = 300

_Task = Callable[..., tuple[Array, Array, bool]]


@dataclass(frozen=True)
class Expectation:
    """The result of an E-step.

    `centred_rows` holds the rows less the mean, with each missing value at its conditional mean. `covariance_sum` is
    the sum of the rows' conditional covariances. `deviances` is −2 log-likelihood of each row's observed values, up to
    a constant. `precision` is the inverse of the covariance.
    """

    centred_rows: Array
    covariance_sum: Array
    deviances: Array
    precision: Array


class InvertedCovariance(NamedTuple):
    """A covariance's inverse, and the logarithm of the covariance's determinant."""

    precision: Array
    log_det: float


def e_step_work(patterns: MissingnessPatterns) -> float:
    """Estimate the arithmetic operations in one E-step.

    They are k³ for each pattern's k×k factor, nd² for the product of the rows with P, and d³ to invert Σ. A matrix
    product is fast, so its operations count as a quarter each.
    """
    n = len(patterns.order)
    d = patterns.observed.shape[1]
    n_observed = patterns.observed.sum(axis=1)
    factor_orders = np.minimum(n_observed, d - n_observed)
    return float((factor_orders**3.0).sum()) + n * d * d / 4 + d**3


class IncompleteRows:
    """An incomplete table, prepared for repeated E-steps. A fit to it counts each row `weights` times."""

    def __init__(self, table: Array, weights: Weights = None) -> None:
        self.weights = weights
        self.observed = np.ascontiguousarray(~np.isnan(table))
        self.values = np.ascontiguousarray(np.where(self.observed, table, 0.0))
        self._mostly_missing = 2 * self.observed.sum(axis=1) < table.shape[1]

    @cached_property
    def patterns(self) -> MissingnessPatterns:
        """The rows, grouped by missingness pattern."""
        return MissingnessPatterns.of(self.observed)

    def e_step(
        self, mean: Array, covariance: Array, *, with_covariances: bool = True, weights: Array | None = None
    ) -> Expectation | None:
        """Run the E-step, or return None if the covariance is not positive definite.

        `weights` count the rows in the sum of conditional covariances; `self.weights` is not read. Without them each
        row counts once, unless `with_covariances` is False, which saves time and leaves that sum at 0.
        """
        inverted = inverse_and_log_det(covariance)
        if inverted is None:
            return None
        rows = centre_observed(self.values, self.observed, np.array(mean, dtype=np.float64))
        deviances = np.zeros(len(rows))
        if weights is None:
            weights = np.full(len(rows), float(with_covariances))
        covariance_sum = self._run_tasks(covariance, inverted, weights, rows, rows @ inverted.precision, deviances)
        if covariance_sum is None or not np.isfinite(deviances.sum()):
            return None
        if self._mostly_missing.any():
            # The kernels leave Σ_oo⁻¹ x_o in these rows.
            rows[self._mostly_missing] = rows[self._mostly_missing] @ covariance
        return Expectation(rows, covariance_sum, deviances, inverted.precision)

    def conditional_covariance_sum(self, covariance: Array, precision: Array, weights: Array) -> Array | None:
        """Return the sum of the rows' conditional covariances, each counted `weights` times."""
        # Given no rows, the kernels compute only this sum, and never read the log determinant.
        no_rows = np.empty((0, len(covariance)))
        return self._run_tasks(covariance, InvertedCovariance(precision, 0.0), weights, no_rows, no_rows, np.empty(0))

    def _run_tasks(
        self,
        covariance: Array,
        inverted: InvertedCovariance,
        weights: Array,
        rows: Array,
        precision_products: Array,
        deviances: Array,
    ) -> Array | None:
        """Write into `rows` and `deviances`. Return the sum of conditional covariances, or None if a factor fails."""
        contiguous = np.ascontiguousarray(covariance)

        def run(task: _Task) -> tuple[Array, Array, bool]:
            return task(contiguous, inverted.precision, inverted.log_det, weights, rows, precision_products, deviances)

        missing_inverses, observed_inverses, succeeded = zip(*thread_map(run, self._tasks), strict=True)
        if not all(succeeded):
            return None
        total = _symmetric_from_lower(reduce(np.add, missing_inverses))
        mostly_missing_weight = weights @ self._mostly_missing
        if mostly_missing_weight:
            # In the covariance form, Cov[x | x_o] = Σ − Σ Σ_oo⁻¹ Σ, with Σ_oo⁻¹ padded by zeros to d×d.
            observed_inverse = _symmetric_from_lower(reduce(np.add, observed_inverses))
            total += mostly_missing_weight * covariance - covariance @ observed_inverse @ covariance
        return total

    @cached_property
    def _tasks(self) -> list[_Task]:
        """The kernel calls. They depend on the table alone, never on the thread count, so sums are reproducible."""
        n_observed = np.count_nonzero(self.patterns.observed, axis=1)
        sizes = np.diff(self.patterns.starts)
        factor_orders = np.minimum(n_observed, self.observed.shape[1] - n_observed)
        is_rare = (sizes <= _MAX_RARE_PATTERN_ROWS) & (factor_orders <= MAX_BATCHED_ORDER)
        row_is_rare = np.repeat(is_rare, sizes)

        tasks: list[_Task] = []
        common_starts = np.append(0, sizes[~is_rare].cumsum())
        common = MissingnessPatterns(self.patterns.observed[~is_rare], self.patterns.order[~row_is_rare], common_starts)
        # An empty table needs one task too, for its sums of 0. Overstating the work by 4 asks for smaller chunks.
        if len(common.order) or not len(sizes):
            for first, last in common.chunks(4 * e_step_work(common)):
                starts = common.starts[first : last + 1]
                tasks.append(partial(condition_by_pattern, common.observed[first:last], starts, common.order))

        if is_rare.any():
            # A batch needs factors of one order, so the rare patterns' rows are sorted by their number of values.
            counts = np.repeat(n_observed[is_rare], sizes[is_rare])
            by_count = counts.argsort(kind="stable")
            rows = self.patterns.order[row_is_rare][by_count]
            work = (factor_orders[is_rare] ** 3.0 / 2 + _ROW_OVERHEAD).sum()
            n_tasks = int(np.clip(work / _WORK_PER_TASK, 1, _MAX_TASKS))
            split_rows = np.array_split(rows, n_tasks)
            split_counts = np.array_split(counts[by_count], n_tasks)
            for task_rows, task_counts in zip(split_rows, split_counts, strict=True):
                tasks.append(partial(condition_in_batches, self.observed, task_rows, task_counts))
        return tasks


def inverse_and_log_det(covariance: Array) -> InvertedCovariance | None:
    """Invert a covariance by its Cholesky factor, or return None if it is not positive definite."""
    factor, failed = lapack.dpotrf(covariance, lower=True)
    if failed:
        return None
    lower_inverse, _ = lapack.dpotri(factor, lower=True)
    return InvertedCovariance(_symmetric_from_lower(lower_inverse), 2 * float(np.log(factor.diagonal()).sum()))


def _symmetric_from_lower(lower: Array) -> Array:
    """Complete a symmetric matrix from its lower triangle; the upper one must be zero."""
    symmetric = np.add(lower, lower.T, order="C")
    diagonal = symmetric.reshape(-1)[:: len(lower) + 1]
    diagonal /= 2
    return symmetric

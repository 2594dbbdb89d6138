"""One way to predict a row's gaps from its other cells: normal components, each with a box on its covariance."""

from dataclasses import dataclass

import numpy as np

from rifle_cvx._utils.batched_cholesky import MOST_ORDER
from rifle_cvx._utils.checks import Array, Mask, check_number, check_shapes
from rifle_cvx._utils.psd import plus_diagonal
from rifle_cvx.formulations.ridge.problem import RidgeProblem
from rifle_cvx.formulations.ridge.solvers.batched import predict_by_pattern
from rifle_cvx.formulations.solve import solve
from rifle_cvx.moments.conditional import GappyRows
from rifle_cvx.moments.mixed_means import mixed_means
from rifle_cvx.moments.mixture import Mixture
from rifle_cvx.sets.box import Box

# Far finer than a fill's own error.
_PRECISION = 1e-5
# Keeps a repaired covariance, whose least eigenvalues are nearly 0, safe to factor.
_LEAST_RIDGE = 1e-9


@dataclass(frozen=True, eq=False)
class Expert:
    """The average over `mixtures` of their components' predictions, weighted by each row's responsibilities.

    `errors` has the standard errors of each mixture's covariances; it is empty at radius 0, which has no box.
    """

    moments: str
    radius: float
    ridge: float
    mixtures: tuple[Mixture, ...]
    errors: tuple[Array, ...]
    unseen: Mask

    def __post_init__(self) -> None:
        d = len(self.unseen)
        check_shapes(self, unseen=(d, d))
        check_number("ridge", self.ridge)
        shapes = [mixture.covariances.shape for mixture in self.mixtures]
        boxed = shapes if check_number("radius", self.radius) else []
        if {shape[1] for shape in shapes} != {d} or [each.shape for each in self.errors] != boxed:
            raise ValueError("an expert's mixtures and errors do not fit together")

    def predict(self, table: Array, rows: GappyRows, wanted: Mask) -> Array:
        """Predictions for the first columns of a standardised table; only the `wanted` ones mean anything."""
        if self.radius or self.ridge or len(self.mixtures[0].weights) == 1:
            return self._by_component(table, rows, wanted)
        few, found = np.count_nonzero(~rows.seen, axis=1) <= MOST_ORDER, np.empty(wanted.shape)
        if few.any():
            found[few] = mixed_means(self.mixtures, table[few])[:, : wanted.shape[1]]
        if not few.all():
            found[~few] = self._by_component(table[~few], GappyRows(table[~few]), wanted[~few])
        return found

    def _by_component(self, table: Array, rows: GappyRows, wanted: Mask) -> Array:
        total, width = np.zeros(wanted.shape), wanted.shape[1]
        for number, mixture in enumerate(self.mixtures):
            posterior = mixture.posterior(rows) if len(mixture.weights) > 1 else None
            for k, (mean, covariance) in enumerate(zip(mixture.means, mixture.covariances, strict=True)):
                if self.radius:
                    setting, errors = [(self.radius, self.ridge)], self.errors[number][k]
                    centred = predict_by_pattern(
                        covariance, errors, self.unseen, setting, table - mean, np.arange(width), wanted, _PRECISION
                    ).values[0]
                elif posterior is not None and self.ridge == 0:
                    centred = posterior.expectations[k].filled[:, :width]
                else:
                    centred = conditional_means(rows, mean, covariance, self.ridge)[:, :width]
                total += (1.0 if posterior is None else posterior.responsibilities[:, [k]]) * (centred + mean[:width])
        return total / len(self.mixtures)

    def predict_from_one_worst_case(self, table: Array, wanted: Mask, related: Mask) -> Array:
        """The paper's shortcut: solve once per column, and give each pattern that worst case's sub-matrices.

        `related[t]` marks the terms that are missing whenever t is, and so never predict it.
        """
        mean, covariance = self.mixtures[0].means[0], self.mixtures[0].covariances[0]
        widths = np.where(self.unseen, 1.0, self.radius) * self.errors[0][0] if self.radius else 0 * covariance
        found = np.tile(mean[: wanted.shape[1]], (len(table), 1))
        for t in np.flatnonzero(wanted.any(axis=0) & ~related.all(axis=1)):
            others, rows = np.flatnonzero(~related[t]), np.flatnonzero(wanted[:, t])
            block = np.ix_(others, others)
            C, b = Box(covariance[block], widths[block]), Box(covariance[t, others], widths[t, others])
            worst = solve(RidgeProblem(C, b, self.ridge), tol=1e-6)
            joint = np.block([[worst.C, worst.b[:, None]], [worst.b, 1.0]])
            centred = np.column_stack([table[np.ix_(rows, others)] - mean[others], np.full(len(rows), np.nan)])
            none, last = np.zeros_like(joint), np.array([len(others)])
            batch = predict_by_pattern(joint, none, none > 0, [(0.0, self.ridge)], centred, last, wanted[rows][:, [t]])
            found[rows, t] += batch.values[0, :, 0]
        return found


def conditional_means(rows: GappyRows, mean: Array, covariance: Array, ridge: float = 0.0) -> Array:
    """The rows less the mean, with each gap at its ridge regression on the row's other cells."""
    expected = rows.expect(mean, plus_diagonal(covariance, max(ridge, _LEAST_RIDGE)), with_spread=False)
    if expected is None:
        raise ValueError("a row's values are too far from those of the fit to fill its gaps")
    return expected.filled

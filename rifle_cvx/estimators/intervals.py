"""Conformal prediction intervals whose width depends on which cells a row lacks.

Each held-out error is divided by the spread that its row's gaps suggest, and an interval is a quantile of those
scores times the new row's spread. One width for all would under-cover the rows that lack what matters
(Zaffran, Dieuleveut, Josse and Romano, 2023).
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import nnls

from rifle_cvx._utils.checks import Array, Mask, check_probability, check_shapes
from rifle_cvx._utils.weights import Weights
from rifle_cvx.preprocessing.scaler import Units

# What is expected of a gap's cost counts for this many rows beside the errors that were seen.
_PRIOR_ROWS = 10
_REWEIGHTINGS = 4
# One wild error must not decide the cost of its row's gaps.
_MOST_SQUARED_SCORE = 9.0
_PARTS = 5
_LEAST_SHARE, _LEAST_VARIANCE = 0.2, 1e-24


class Lacking(NamedTuple):
    """Each row's `gaps`, by column, and the variance of the linear prediction that is `lost` with them."""

    gaps: Mask
    lost: Array

    @property
    def causes(self) -> Array:
        return np.column_stack([np.ones(len(self.lost)), self.lost, self.gaps])


@dataclass(frozen=True, eq=False)
class Calibration:
    """In standard deviations of the target. `costs` has the variance that each of `Lacking.causes` adds.

    `scores` are in rising order, and `shares` has their rows' weights.
    """

    costs: Array
    scores: Array
    shares: Array

    def __post_init__(self) -> None:
        check_shapes(self, costs=(len(self.costs),), scores=(len(self.shares),), shares=(len(self.scores),))
        if (np.diff(self.scores) < 0).any() or not all((each >= 0).all() for each in vars(self).values()):
            raise ValueError("a calibration holds values that are negative or out of order")

    @classmethod
    def of(cls, errors: Array, rows: Lacking, weights: Weights, expected: Array | None = None) -> Self:
        """From held-out errors. `expected` is what each column's gap should cost beyond the linear loss."""
        causes, shares = rows.causes, np.ones(len(errors)) if weights is None else weights / weights.mean()
        prior = np.append(1.0, np.zeros(rows.gaps.shape[1]) if expected is None else expected)
        spreads, parts = np.empty(len(errors)), np.arange(len(errors)) % _PARTS
        # A new row's error has no say in its own spread, so a held-out one's must have none either.
        for own in (parts == part for part in np.unique(parts)):
            spreads[own] = _spreads(causes[own], _costs(errors[~own], causes[~own], shares[~own], prior))
        order = np.argsort(scores := np.abs(errors) / spreads)
        return cls(_costs(errors, causes, shares, prior), scores[order], shares[order])

    def half_widths(self, rows: Lacking, level: float) -> Array:
        # The new row counts too, with the usual weight of a row drawn from the population.
        masses = np.cumsum(self.shares) / (self.shares.sum() + self.shares @ self.shares / self.shares.sum())
        place = np.searchsorted(masses, check_probability("level", level) - 1e-12)
        if place == len(masses):
            raise ValueError(
                f"{len(masses)} held-out rows support a level of at most {np.floor(1e4 * masses[-1]) / 1e4:g}; "
                f"got {level:g}. Lower it, or fit to more rows"
            )
        return self.scores[place] * _spreads(rows.causes, self.costs)


def limits(predictions: Array, half_widths: Array, units: Units) -> Array:
    """A lower and an upper limit for each row, in the target's own units."""
    return units.location + units.scale * (predictions[:, None] + half_widths[:, None] * [-1, 1])


def _spreads(causes: Array, costs: Array) -> Array:
    # Gaps together cannot cost more than the target's whole variance, unless one of them misleads the model.
    most = costs[2:].max(initial=1.0)
    return np.sqrt(max(costs[0], _LEAST_VARIANCE) + np.minimum(causes[:, 1:] @ costs[1:], most))


def _costs(errors: Array, causes: Array, shares: Array, prior: Array) -> Array:
    """Non-negative least squares on the squared errors, each row counted by the inverse of its own variance."""
    squares = errors**2
    whole = max(np.average(squares, weights=shares), _LEAST_VARIANCE)
    costs, usual = np.append(whole, prior), np.append(causes[:, 1].mean(), np.ones(len(prior) - 1))
    for _ in range(_REWEIGHTINGS):
        variances = _spreads(causes, costs) ** 2
        counted = np.sqrt(shares) / variances
        pull = np.sqrt(_PRIOR_ROWS) * usual / (np.median(variances) + usual * np.maximum(prior, costs[1:]))
        # With no gaps to learn from, a cost stays as it was expected.
        pull[0] = max(pull[0], 1e-3)
        design = np.vstack([causes * counted[:, None], np.diag(np.append(0.0, pull))[1:]])
        wanted = np.append(np.minimum(squares, _MOST_SQUARED_SCORE * variances) * counted, pull * prior)
        sizes = np.linalg.norm(design, axis=0)
        costs = nnls(design / sizes, wanted, maxiter=50 * len(costs))[0] / sizes
        # A complete row still has some error, even where none was there to show it.
        costs[0] = max(costs[0], _LEAST_SHARE * whole / (1 + np.count_nonzero(~causes[:, 2:].any(axis=1))))
    return costs

"""New values for a column's gaps, from its regression: by the shape of its noise, or from similar rows.

A `Tilt` multiplies that distribution by a likelihood, such as the outcome's or a rule's. Markov steps that start
from the present values then leave the product unchanged, however sharp the likelihood is.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtr, ndtri

from rifle_cvx._utils.checks import Array, Indices, Mask

# The log-likelihood of values (terms, some) in some of the gaps, which are numbered through all the chains.
Tilt = Callable[[Array, Indices], Array]

_STEP, _WINDOW = 0.2, 2
_SCORES = _STEP * np.arange(-35, 36)
_DENSITY = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()
_LEAST_SHRINKINGS, _MOST_SHRINKINGS, _STRAGGLERS, _OFFERS = 8, 40, 0.02, 8
_MATCHED_DIRECTIONS = 4


@dataclass(frozen=True, eq=False)
class Noise:
    """Each chain's residual quantiles at a grid of normal scores. Beyond the rows, the tails are normal."""

    quantiles: Array

    @classmethod
    def of(cls, residuals: Array, counted: Mask) -> "Noise":
        """Of mean 0 and variance 1, from the `counted` entries of (chains, rows)."""
        count = counted.sum(axis=1, keepdims=True)
        ordered = np.sort(np.where(counted, residuals, np.inf), axis=1)
        reach = -ndtri(0.5 / np.maximum(count, 1))
        inner = np.clip(_SCORES, -reach, reach)
        places = np.clip(ndtr(inner) * count - 0.5, 0, np.maximum(count - 1, 0))
        low, high = (np.take_along_axis(ordered, end(places).astype(np.intp), 1) for end in (np.floor, np.ceil))
        low, high = np.nan_to_num([low, high], posinf=0.0)
        found = low + (high - low) * (places % 1)
        found = _standardised(_standardised(found) + _SCORES - inner + 1e-6 * _SCORES)
        return cls(found)

    def at(self, scores: Array, chains: Indices) -> Array:
        places = np.clip((scores - _SCORES[0]) / _STEP, 0, len(_SCORES) - 1.000001)
        left, flat = places.astype(np.intp), self.quantiles.ravel()
        low = flat[chains * len(_SCORES) + left]
        return low + (flat[chains * len(_SCORES) + left + 1] - low) * (places - left)

    def scores(self, residuals: Array, chains: Indices) -> Array:
        """The inverse of `at`."""
        return self._looked_up(residuals, chains, np.broadcast_to(_SCORES, self.quantiles.shape))

    def log_density(self, residuals: Array, chains: Indices) -> Array:
        """Smoothed, and up to a constant. It goes on falling beyond the grid, so that a far row is drawn back."""
        low, high = self.quantiles[:, 0][chains], self.quantiles[:, -1][chains]
        beyond = np.abs(residuals - residuals.clip(low, high))
        return self._looked_up(residuals, chains, self._log_densities) - _SCORES[-1] * beyond

    @cached_property
    def _log_densities(self) -> Array:
        padded = np.pad(self.quantiles, [(0, 0), (_WINDOW, _WINDOW)], "reflect", reflect_type="odd")
        return -(_SCORES**2) / 2 - np.log(padded[:, 2 * _WINDOW :] - padded[:, : -2 * _WINDOW])

    def _looked_up(self, residuals: Array, chains: Indices, values: Array) -> Array:
        """All the chains' knots lie end to end, so that one interpolation serves them."""
        low, high = self.quantiles[:, 0], self.quantiles[:, -1]
        starts = np.cumsum(high - low + 1) - high
        inside = residuals.clip(low[chains], high[chains]) + starts[chains]
        return np.interp(inside, (self.quantiles + starts[:, None]).ravel(), values.ravel())


def _standardised(quantiles: Array) -> Array:
    centred = quantiles - (quantiles @ _DENSITY)[:, None]
    return centred / np.maximum(np.sqrt(centred**2 @ _DENSITY), np.finfo(float).tiny)[:, None]


def sliced(
    value_at: Callable[[Array, Indices], Array], present: Array, scores: Array, tilt: Tilt, rng: np.random.Generator
) -> Array:
    """An elliptical slice step (Murray, Adams and MacKay, 2010) on the normal scores of the untilted draws."""
    found, waiting = present.copy(), np.arange(present.shape[1])
    level = tilt(present, waiting) - rng.standard_exponential(len(waiting))
    fresh, angles = rng.standard_normal(len(waiting)), 2 * np.pi * rng.random(len(waiting))
    low, high = angles - 2 * np.pi, angles
    for shrinking in range(_MOST_SHRINKINGS):
        offers = value_at(scores[waiting] * np.cos(angles) + fresh[waiting] * np.sin(angles), waiting)
        taken = tilt(offers, waiting) >= level
        found[:, waiting[taken]] = offers[:, taken]
        left = np.flatnonzero(~taken)
        # The last few can keep their values for a sweep, which leaves the distribution as it is.
        if len(left) <= (shrinking >= _LEAST_SHRINKINGS) * _STRAGGLERS * len(scores):
            break
        waiting, level, angles = waiting[left], level[left], angles[left]
        low, high = np.where(angles < 0, angles, low[left]), np.where(angles < 0, high[left], angles)
        angles = low + (high - low) * rng.random(len(left))
    return found


def accepted(offers: Array, present: Array, tilt: Tilt, rng: np.random.Generator) -> Array:
    """Metropolis steps through `offers`, which are untilted draws (terms, steps, gaps)."""
    found, everyone = present.copy(), np.arange(present.shape[1])
    level = tilt(present, everyone)
    for offer in offers.swapaxes(0, 1):
        new = np.flatnonzero((offer != found).any(axis=0))
        likelihood = tilt(offer[:, new], new)
        taken = likelihood >= level[new] - rng.standard_exponential(len(new))
        found[:, new[taken]], level[new[taken]] = offer[:, new[taken]], likelihood[taken]
    return found


def donors(means: Array, weights: Array, gaps: Indices, is_tilted: bool, rng: np.random.Generator) -> Indices:
    """Predictive mean matching in one chain: rows (offers, gaps) with predictions (terms, rows) near the gaps'.

    They come from a resample of the rows, which carries the uncertainty of the column's distribution. A tilt
    needs several offers, and a wider circle to choose from.
    """
    count, totals = int(np.count_nonzero(weights)), np.cumsum(weights)
    pool = np.searchsorted(totals, np.sort(rng.random(count)) * totals[-1], side="right")
    circle = min(count, int(np.clip(1.5 * count**0.5, 5, 60)) if is_tilted else 5)
    picks = rng.integers(circle, size=(_OFFERS if is_tilted else 1, len(gaps)))
    if len(means) > _MATCHED_DIRECTIONS:
        means = np.linalg.eigh(np.cov(means))[1][:, -_MATCHED_DIRECTIONS:].T @ means
    # The noise breaks ties, which would otherwise send every gap to the same few donors.
    offered, wanted = (each + 1e-9 * rng.standard_normal(each.shape) for each in (means[:, pool], means[:, gaps]))
    if len(means) > 1:
        nearest = KDTree(offered.T, balanced_tree=False).query(wanted.T, list(range(1, circle + 1)))[1]
        return pool[nearest[np.arange(len(gaps)), picks]]
    order = np.argsort(offered[0])
    line = offered[0, order]
    # On a line the nearest rows are a run, which moves on as the gap passes the middle of its two ends.
    return pool[order[np.searchsorted((line[: count - circle] + line[circle:]) / 2, wanted[0]) + picks]]

"""Finding the curves, interactions and uneven noise that a column's rows show."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy.special import expit, ndtri

from rifle_cvx._utils.checks import Array
from rifle_cvx.imputation.multiple.chains import Chains, Offer
from rifle_cvx.imputation.multiple.fitting.features import Bend, Design, Feature, Plain, Product
from rifle_cvx.preprocessing.clusters import Clusters

_PAIRED_TERMS, _MOST_FOUND, _ROWS_PER_FIND, _MOST_ROWS = 8, 8, 15, 20_000
_KNOTS = (0.1, 0.3, 0.5, 0.7, 0.9)
# A bend fits almost as well as a square, but leads elsewhere beyond the rows; it must fit better by this χ².
_BEND_HANDICAP = 4.0
# Before the data, the odds that any one of the candidates belongs. Finds with less chance are dropped.
_PRIOR_ODDS, _LEAST_CHANCE = 0.1, 0.25
_ROUNDING, _TIED = 1e-9, 0.1


@dataclass(frozen=True)
class Finds:
    """Each find's chance of belonging, the log-likelihood that they gain together, and what they leave."""

    chances: Mapping[Feature, float]
    gain: float
    residuals: Array


class Search:
    """Forward selection in one chain, by weighted least squares. With clusters it looks within them."""

    def __init__(self, pilot: Chains, weights: Array, terms: Sequence[int], clusters: Clusters | None) -> None:
        """`terms` are the possible factors, strongest first."""
        rows = np.flatnonzero(weights)
        units = np.arange(len(rows)) if clusters is None else clusters.codes[rows]
        thinned = rows[units % (1 + len(rows) // _MOST_ROWS) == 0]
        self.rows = rows = thinned if len(thinned) > _MOST_ROWS // 4 else rows
        self._view, self._weights, self._terms = Offer(pilot, rows), weights[rows], terms[:_PAIRED_TERMS]
        self._clusters = None if clusters is None else Clusters(clusters.codes[rows])
        self._roots = np.sqrt(self._weights)
        self._bends: list[Feature] = []
        for term in self._terms:
            values = np.sort(self._view.standard(term))
            knots = set(values[(np.array(_KNOTS) * len(values)).astype(int)].tolist()) - {values[0], values[-1]}
            self._bends += [Bend(term, knot) for knot in sorted(knots)]

    def curves(self, response: Array, features: Sequence[Feature]) -> Finds:
        """What some features leave out of the response's mean."""
        products = [Product(*pair) for pair in combinations_with_replacement(sorted(self._terms), 2)]
        candidates = [*products, *self._bends]
        base = Design.of(features, self._view).columns
        table = np.vstack([response[self.rows], base, self._columns(candidates)])
        if self._clusters is not None:
            table = table - self._clusters.means(table, self._weights)[:, self._clusters.codes]
        return self._selected(table, len(base), candidates)

    def spread(self, residuals: Array) -> list[Feature]:
        """What the size of some finds' residuals follows."""
        return [feature for feature, chance in self._sizes(residuals).chances.items() if chance > 0.5]

    def merit(self, response: Array, finds: Finds) -> float:
        """The log-likelihood for each row of taking this response last, so that it is the others' effect.

        It is against the joint normal, with every other column free to have its own shape.
        """
        sizes = np.abs(finds.residuals)
        scales = np.maximum(sizes - self._sizes(finds.residuals).residuals, 0.2 * sizes.mean()) + np.finfo(float).tiny
        noise = finds.residuals / scales
        if not noise.std() > 0:
            return 0.0
        even = np.log(finds.residuals.std() / noise.std()) - np.log(scales).mean()
        return finds.gain / len(self.rows) + even + negentropy(noise) - negentropy(response[self.rows])

    def _sizes(self, residuals: Array) -> Finds:
        candidates: list[Feature] = [*map(Plain, self._terms), *(Product(term, term) for term in self._terms)]
        candidates += self._bends
        table = np.vstack([np.abs(residuals), np.ones(len(self.rows)), self._columns(candidates)])
        return self._selected(table, 1, candidates)

    def _columns(self, features: Sequence[Feature]) -> Array:
        return np.array([feature.columns(self._view)[0] for feature in features]).reshape(-1, len(self._weights))

    def _selected(self, table: Array, width: int, candidates: Sequence[Feature]) -> Finds:
        """`table` has the response, `width` columns that are in already, and the candidates."""
        table, count = table * self._roots, len(self.rows)
        base, rest = table[1 : 1 + width], np.delete(table, slice(1, 1 + width), axis=0)
        floors = _ROUNDING * np.einsum("ij,ij->i", rest, rest) + np.finfo(float).tiny
        base = base / np.maximum(np.linalg.norm(base, axis=1, keepdims=True), np.finfo(float).tiny)
        values, vectors = np.linalg.eigh(base @ base.T)
        basis = (vectors[:, values > 1e-13] / np.sqrt(values[values > 1e-13])).T @ base
        rest -= rest @ basis.T @ basis
        leverage, first = np.einsum("ij,ij->j", basis, basis), rest[0] @ rest[0]
        handicaps = np.array([_BEND_HANDICAP * isinstance(each, Bend) for each in candidates])
        chances: dict[Feature, float] = {}
        while len(chances) < min(_MOST_FOUND, (count - width) // _ROWS_PER_FIND, len(candidates)):
            squares = np.einsum("ij,ij->i", rest, rest)
            if squares[0] <= _ROUNDING * floors[0]:
                break
            units = rest[1:] * ((squares > floors) / np.sqrt(np.maximum(squares, floors)))[1:, None]
            pulls = units @ rest[0]
            left = np.maximum(squares[0] - pulls**2, _ROUNDING * squares[0])
            # Each row's residual as if it had been left out, so that a few far rows prove nothing.
            errors = (rest[0] - pulls[:, None] * units) / np.maximum(1 - leverage - units**2, 0.01)
            robust = np.einsum("ij,ij->i", units**2, errors**2)
            evidence = pulls**2 / np.maximum(robust, left / (count - len(basis) - len(chances) - 1))
            odds = expit((evidence - handicaps / 2) / 2 + np.log(_PRIOR_ODDS / len(candidates)))
            best = int(np.argmax(np.where(odds >= _LEAST_CHANCE, -count * np.log(left) - handicaps, -np.inf)))
            if odds[best] < _LEAST_CHANCE:
                break
            chances[candidates[best]] = float(odds[best])
            rest -= np.outer(rest @ units[best], units[best])
            leverage = leverage + units[best] ** 2
        gain = count / 2 * np.log(first / max(rest[0] @ rest[0], _ROUNDING * first)) if chances else 0.0
        return Finds(chances, float(gain), rest[0] / self._roots)


def negentropy(values: Array) -> float:
    """How much better than a normal their own shape fits, from the spacings of the sorted values."""
    window = max(1, round(len(values) ** 0.5))
    ordered = np.sort(values) / max(values.std(), np.finfo(float).tiny)
    normal = ndtri((np.arange(len(values)) + 0.5) / len(values))
    ours, theirs = (np.pad(each, window, mode="edge") for each in (ordered, normal))
    ratios = (ours[2 * window :] - ours[: -2 * window]) / (theirs[2 * window :] - theirs[: -2 * window])
    return float(-np.log(np.maximum(ratios, _TIED)).mean())

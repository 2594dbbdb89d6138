"""What an ensemble's members see of a row. All of it is learnt without the target, so every fold can share it."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from rifle_cvx._utils.checks import Array, Indices, Mask, check_shapes
from rifle_cvx._utils.forest import Float32Array, as_float32
from rifle_cvx._utils.patterns import MissingnessPatterns
from rifle_cvx._utils.weights import Weights
from rifle_cvx.imputation.single.candidates import CandidateFitter, ImputerCandidate
from rifle_cvx.moments.conditional import IncompleteRows, e_step_work
from rifle_cvx.moments.mixture import Mixture
from rifle_cvx.preprocessing.encoding import Encoding
from rifle_cvx.preprocessing.scaler import ColumnScaler

_SIZES = (4, 8, 2, 12, 6, 3)
_ROWS_PER_COMPONENT = 15
# Operations in one E-step over all components.
_MIXTURE_WORK = 3e8
# From fewer gaps than this, a tree cannot learn where to send one.
_TELLING_GAPS = 5


class View(NamedTuple):
    """For each component of every mixture, its `shares` of the rows, and the rows as it has `filled` them.

    For trees, `given` has the terms with their gaps, `fills` has them filled, and `gaps` marks each column's.
    """

    n_mixtures: int
    shares: Array
    filled: Array
    given: Float32Array
    fills: Float32Array
    gaps: Float32Array

    def among(self, rows: Indices) -> "View":
        for_trees = self.given[rows], self.fills[rows], self.gaps[rows]
        return View(self.n_mixtures, self.shares[:, rows], self.filled[:, rows], *for_trees)

    def features(self, linear: Array) -> Float32Array:
        """All that any tree may split on."""
        return np.hstack([self.given, self.fills, self.gaps, as_float32(linear)])

    def places(self, linear: Array) -> list[Indices]:
        """Where `given`, `fills`, `gaps` and the linear prediction lie among the features."""
        ends = np.cumsum([each.shape[1] for each in (self.given, self.fills, self.gaps, linear)])
        return np.split(np.arange(ends[-1]), ends[:-1])


@dataclass(frozen=True, eq=False)
class Viewer:
    """Trees work in single precision, so they get `units` of the usual values, in which one huge value cannot
    round the others together. A term that was `rarely_missing` is filled for all of them.
    """

    mixtures: tuple[Mixture, ...]
    units: ColumnScaler
    rarely_missing: Mask

    def __post_init__(self) -> None:
        d = len(self.rarely_missing)
        check_shapes(self.units, location=(d,), scale=(d,))
        if {mixture.means.shape[1] for mixture in self.mixtures} != {d}:
            raise ValueError("an ensemble's mixtures do not fit its terms")

    @classmethod
    def of(cls, terms: Array, weights: Weights, seed: int) -> Self:
        gaps, sizes = np.isnan(terms), [size for size in _SIZES if size * _ROWS_PER_COMPONENT <= len(terms)]
        affordable = np.cumsum(sizes) * e_step_work(MissingnessPatterns.of(~gaps)) <= _MIXTURE_WORK
        recipe = ImputerCandidate("em", 0.0, 0.0, tuple(sizes[: affordable.sum()]) or (min(sizes, default=1),))
        # A sample of the rows may lack a term altogether.
        low, middle, high = np.nanquantile(np.where(gaps.all(axis=0), 0.0, terms), [0.25, 0.5, 0.75], axis=0)
        mixtures = CandidateFitter(terms, seed, row_weights=weights).fit(recipe).mixtures
        return cls(
            mixtures, ColumnScaler(middle, np.where(high > low, high - low, 1.0)), gaps.sum(axis=0) < _TELLING_GAPS
        )

    @property
    def n_components(self) -> int:
        return sum(len(mixture.weights) for mixture in self.mixtures)

    def view(self, encoding: Encoding, terms: Array) -> View:
        rows = IncompleteRows(terms)
        posteriors = [mixture.posterior(rows) for mixture in self.mixtures]
        shares = np.hstack([each.responsibilities for each in posteriors]).T / len(posteriors)
        filled = np.array([expected.centred_rows for each in posteriors for expected in each.expectations])
        filled += np.vstack([mixture.means for mixture in self.mixtures])[:, None]
        fills = np.where(rows.observed, terms, np.einsum("kn,knd->nd", shares, filled))
        given, fills = map(self.units.standardise, (np.where(self.rarely_missing, fills, terms), fills))
        gaps = encoding.missing_columns(terms).astype(np.float32)
        return View(len(posteriors), shares, filled, as_float32(given), as_float32(fills), gaps)

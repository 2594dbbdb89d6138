"""The features that an ensemble's members get: the terms, their imputations by Gaussian mixtures, and missingness.

None of it is learnt from the target, so every fold can share it.
"""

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

# The mixtures' numbers of components, in order of preference. As many are fitted as the work allows.
_MIXTURE_SIZES = (4, 8, 2, 12, 6, 3)
# A mixture is left out if its components would have fewer rows than this to be estimated from.
_MIN_ROWS_PER_COMPONENT = 15
# The most operations in one E-step over all components, which trades the number of mixtures against time.
_MAX_E_STEP_WORK = 3e8
# From fewer missing values than this, a tree cannot learn where to send one.
_MIN_MISSING_TO_SPLIT = 5


class TreeMatrixColumns(NamedTuple):
    """The indices of each block of columns in `MemberFeatures.tree_matrix`."""

    incomplete: Indices
    imputed: Indices
    missing_indicators: Indices
    linear: Indices


class MemberFeatures(NamedTuple):
    """The features of some rows. The components of all the mixtures are listed together.

    Attributes
    ----------
    n_mixtures : int
        The number of mixtures.
    responsibilities : ndarray of shape (components, rows)
        Each component's posterior probability, divided by `n_mixtures` so that they add up to 1 for a row.
    imputed_by_component : ndarray of shape (components, rows, terms)
        The rows with each component's conditional means for their missing values.
    incomplete, imputed : ndarray of shape (rows, terms)
        For trees, the terms with their missing values, and with those imputed by all the mixtures together.
    missing_indicators : ndarray of shape (rows, columns)
        For trees, 1 where a column is missing.
    """

    n_mixtures: int
    responsibilities: Array
    imputed_by_component: Array
    incomplete: Float32Array
    imputed: Float32Array
    missing_indicators: Float32Array

    def select_rows(self, rows: Indices) -> "MemberFeatures":
        """Return the features of these rows alone."""
        return MemberFeatures(
            self.n_mixtures,
            self.responsibilities[:, rows],
            self.imputed_by_component[:, rows],
            self.incomplete[rows],
            self.imputed[rows],
            self.missing_indicators[rows],
        )

    def tree_matrix(self, linear: Array) -> Float32Array:
        """Return every column that a tree may split on, ending with the linear model's predictions."""
        return np.hstack([self.incomplete, self.imputed, self.missing_indicators, as_float32(linear)])

    def tree_columns(self, linear: Array) -> TreeMatrixColumns:
        """Return where each block lies in `tree_matrix`."""
        blocks = (self.incomplete, self.imputed, self.missing_indicators, linear)
        ends = np.cumsum([block.shape[1] for block in blocks])
        return TreeMatrixColumns._make(np.split(np.arange(ends[-1]), ends[:-1]))


@dataclass(frozen=True, eq=False)
class MemberFeatureTransformer:
    """The fitted transformer from standardised terms to `MemberFeatures`.

    Trees work in single precision. So `scaler` scales their terms by the median and the interquartile range, which
    keeps one huge value from rounding the others together. A term that was `rarely_missing` in the training rows is
    imputed even in `MemberFeatures.incomplete`.
    """

    mixtures: tuple[Mixture, ...]
    scaler: ColumnScaler
    rarely_missing: Mask

    def __post_init__(self) -> None:
        n_terms = len(self.rarely_missing)
        check_shapes(self.scaler, location=(n_terms,), scale=(n_terms,))
        if {mixture.means.shape[1] for mixture in self.mixtures} != {n_terms}:
            raise ValueError("an ensemble's mixtures do not fit its terms")

    @classmethod
    def of(cls, terms: Array, weights: Weights, seed: int) -> Self:
        """Fit the mixtures and the trees' scaler to the training rows."""
        is_missing = np.isnan(terms)
        # A sample of the rows may lack a term altogether. Zeros give such a term the location 0 and the scale 1.
        q1, median, q3 = np.nanquantile(np.where(is_missing.all(axis=0), 0.0, terms), [0.25, 0.5, 0.75], axis=0)
        scaler = ColumnScaler(median, np.where(q3 > q1, q3 - q1, 1.0))
        candidate = ImputerCandidate("em", radius=0.0, ridge=0.0, sizes=_affordable_sizes(is_missing))
        mixtures = CandidateFitter(terms, seed, row_weights=weights).fit(candidate).mixtures
        return cls(mixtures, scaler, is_missing.sum(axis=0) < _MIN_MISSING_TO_SPLIT)

    @property
    def n_components(self) -> int:
        """The number of components in all the mixtures together."""
        return sum(len(mixture.weights) for mixture in self.mixtures)

    def transform(self, encoding: Encoding, terms: Array) -> MemberFeatures:
        """Return the features of some rows of standardised terms."""
        rows = IncompleteRows(terms)
        posteriors = [mixture.posterior(rows) for mixture in self.mixtures]
        responsibilities = np.hstack([posterior.responsibilities for posterior in posteriors]).T / len(posteriors)
        by_component = np.array(
            [expectation.centred_rows for posterior in posteriors for expectation in posterior.expectations]
        )
        by_component += np.vstack([mixture.means for mixture in self.mixtures])[:, None]
        imputed = np.where(rows.observed, terms, np.einsum("kn,knd->nd", responsibilities, by_component))
        incomplete = np.where(self.rarely_missing, imputed, terms)
        return MemberFeatures(
            n_mixtures=len(posteriors),
            responsibilities=responsibilities,
            imputed_by_component=by_component,
            incomplete=as_float32(self.scaler.standardise(incomplete)),
            imputed=as_float32(self.scaler.standardise(imputed)),
            missing_indicators=encoding.missing_columns(terms).astype(np.float32),
        )


def _affordable_sizes(is_missing: Mask) -> tuple[int, ...]:
    """Return the sizes of the mixtures that the rows support and the work allows. There is always at least one."""
    sizes = [size for size in _MIXTURE_SIZES if size * _MIN_ROWS_PER_COMPONENT <= len(is_missing)]
    is_affordable = np.cumsum(sizes) * e_step_work(MissingnessPatterns.of(~is_missing)) <= _MAX_E_STEP_WORK
    if not is_affordable.any():
        return (min(sizes, default=1),)
    return tuple(sizes[: is_affordable.sum()])

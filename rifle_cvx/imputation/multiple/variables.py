"""The unit that chained equations impute in one step: a column, or the 0/1 columns that store one category."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.checks import Array, Indices, Mask
from rifle_cvx.imputation.multiple.ranges import ValueRange

# A number with no more distinct values than this is taken for a rating scale or a code, if it has at
# least two observed rows for each value.
_MOST_DISCRETE_VALUES = 10
# A value is a point mass, as zero is beside amounts, if it has this share of the rows...
_POINT_MASS_SHARE = 0.02
# ...and is this many times as common as the next, which the mode of a rounded measurement seldom is.
_POINT_MASS_RATIO = 3
# Fewer rows than this can share a value by chance.
_FEWEST_IN_POINT_MASS = 5
# Up to this share of the imputed values may lie far beyond the observed range with no warning, as in a long tail.
_MOST_EXTRAPOLATED_SHARE = 0.002
# The cost of contradicting an observed 0/1 column. It exceeds any distance from a draw to a category, so it decides.
_CONTRADICTION_COST = 1e6


class _FrequencyTable(NamedTuple):
    values: Array
    counts: Indices


@dataclass(frozen=True, eq=False)
class ImputationVariable:
    """One variable's observed data, and the properties that decide its imputation method.

    `known` is (terms, rows), with NaN where there is no value. `is_missing` marks the rows to impute, which leaves
    out those where a skip pattern rules the question out. Only a numeric column has a `range`.
    `is_cluster_level` says that the rows of a cluster share one value (a level-2 variable). `is_rounded` says that
    the variable's few distinct values are those of a rounded measurement, so that others are possible.
    """

    name: str
    terms: Indices
    known: Array
    is_missing: Mask
    range: ValueRange | None
    is_cluster_level: bool
    is_rounded: bool = False

    @property
    def first_term(self) -> int:
        """Its first term, which is the only one unless it is a category with more than two levels."""
        return int(self.terms[0])

    @cached_property
    def is_observed(self) -> Mask:
        """The rows in which all its terms are known."""
        return np.asarray(~np.isnan(self.known).any(axis=0))

    @cached_property
    def is_partly_observed(self) -> bool:
        """Whether some row has only some of a category's 0/1 columns."""
        return bool((self.is_missing & ~np.isnan(self.known).all(axis=0)).any())

    @cached_property
    def _frequencies(self) -> _FrequencyTable:
        if len(self.terms) > 1:
            values, counts = np.unique(self.known[:, self.is_observed], axis=1, return_counts=True)
            return _FrequencyTable(values, counts)
        values, counts = np.unique(self.known[0, self.is_observed], return_counts=True)
        return _FrequencyTable(values[None], counts)

    @property
    def distinct_values(self) -> Array:
        """The distinct observed values, as (terms, values)."""
        return self._frequencies.values

    @property
    def sorted_values(self) -> Array:
        """The distinct observed values of a variable with one term, in ascending order."""
        return self.distinct_values[0]

    @property
    def observed_range(self) -> Array:
        """The least and the greatest observed value of a variable with one term."""
        return self.sorted_values[[0, -1]]

    @property
    def is_binary(self) -> bool:
        """Whether it has one term with two values."""
        return self.distinct_values.shape == (1, 2)

    @cached_property
    def is_discrete(self) -> bool:
        """Whether only observed values may be imputed: it is a category, has few values, or has a point mass."""
        if self.range is None or self.has_point_mass:
            return True
        if self.is_rounded:
            return False
        n_values = self.distinct_values.shape[1]
        return n_values < 3 or n_values <= min(_MOST_DISCRETE_VALUES, int(self.is_observed.sum()) / 2)

    @property
    def has_point_mass(self) -> bool:
        """Whether one value is far commoner than the rest, as in a semicontinuous variable."""
        counts = np.sort(self._frequencies.counts)
        if len(counts) < 2:
            return True
        needed = max(_POINT_MASS_SHARE * counts.sum(), _POINT_MASS_RATIO * counts[-2], _FEWEST_IN_POINT_MASS)
        return bool(counts[-1] >= needed)

    @property
    def is_count_like(self) -> bool:
        """Whether it has many ties, as a count has: it is discrete or has under √rows values, and is not binary."""
        if self.is_binary:
            return False
        return self.is_discrete or self.distinct_values.shape[1] ** 2 < self.is_observed.sum()

    def is_extrapolated(self, values: Array) -> bool:
        """Say whether more than a few imputed values pass the observed range by more than its width.

        `values` is (all terms, chains, rows).
        """
        low, high = self.observed_range
        imputed = values[self.first_term][:, self.is_missing]
        # One width beyond an end is 1.5 widths from the midpoint.
        is_far = np.abs(imputed - (low / 2 + high / 2)) > 1.5 * (high - low)
        return bool(is_far.sum() > _MOST_EXTRAPOLATED_SHARE * is_far.size)

    def nearest_valid(self, values: Array, rows: Indices, is_categorical: bool) -> Array:
        """Return the valid values nearest to `values` (terms, draws), which were drawn for `rows`.

        `is_categorical` says that the analysis formula takes this number as a category.
        """
        if len(self.terms) > 1:
            return self._nearest_categories(values, rows)
        if self.is_discrete or is_categorical:
            midpoints = (self.sorted_values[1:] + self.sorted_values[:-1]) / 2
            values = self.sorted_values[np.searchsorted(midpoints, values)]
        return values if self.range is None else self.range.clip_hard(values)

    def _nearest_categories(self, values: Array, rows: Indices) -> Array:
        """Return the nearest observed categories that agree with the 0/1 columns known in each row."""
        known = self.known[:, rows]
        categories = self.distinct_values
        known_zeros = (known == 0).T.astype(np.float64)
        known_ones = (known == 1).T.astype(np.float64)
        # For each draw and category, count the known 0/1 columns that differ. NaN equals neither 0 nor 1.
        contradictions = known_zeros @ categories + known_ones @ (1 - categories)
        # This is ‖c − v‖² less ‖v‖², which is the same for every category c. As c is 0/1, ‖c‖² is its sum.
        distances = categories.sum(axis=0) - 2 * values.T @ categories
        return categories[:, (distances + _CONTRADICTION_COST * contradictions).argmin(axis=1)]

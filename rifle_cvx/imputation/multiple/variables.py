"""What is drawn in one step: a column, or a set of 0/1 columns that stands for one category."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rifle_cvx._utils.checks import Array, Indices, Mask
from rifle_cvx.imputation.multiple.ranges import Range

_FEW_VALUES, _STRAY_SHARE = 10, 0.002
# A value is a point mass, as zero is beside amounts, if it has this share of the rows and outnumbers the next so.
_MASS_SHARE, _MASS_RATIO = 0.02, 3
# Fewer rows than this can share a value by chance.
_FEWEST_IN_MASS = 5


@dataclass(frozen=True, eq=False)
class Variable:
    """`known` is (terms, rows), with NaN for gaps. `gaps` leaves out the rows where the question was not asked.

    Only a number has a `range`. `is_shared` says that the rows of a cluster have one value. `is_rounded` says
    that its few values are those of a rounded measurement, so that others are possible.
    """

    name: str
    terms: Indices
    known: Array
    gaps: Mask
    range: Range | None
    is_shared: bool
    is_rounded: bool = False

    @cached_property
    def seen(self) -> Mask:
        return np.asarray(~np.isnan(self.known).any(axis=0))

    @cached_property
    def is_partly_known(self) -> bool:
        """Whether some row has only some of a set's columns."""
        return bool((self.gaps & ~np.isnan(self.known).all(axis=0)).any())

    @cached_property
    def _tally(self) -> tuple[Array, Indices]:
        if len(self.terms) > 1:
            return np.unique(self.known[:, self.seen], axis=1, return_counts=True)
        values, counts = np.unique(self.known[0, self.seen], return_counts=True)
        return values[None], counts

    @property
    def choices(self) -> Array:
        """The distinct values, as (terms, values)."""
        return self._tally[0]

    @property
    def is_two_valued(self) -> bool:
        return self.choices.shape == (1, 2)

    @cached_property
    def is_lumpy(self) -> bool:
        """Whether only the values that were seen make sense as fills."""
        if self.range is None or self.has_point_mass:
            return True
        count = self.choices.shape[1]
        return not self.is_rounded and (count < 3 or count <= min(_FEW_VALUES, int(self.seen.sum()) / 2))

    @property
    def has_point_mass(self) -> bool:
        counts = np.sort(self._tally[1])
        return len(counts) < 2 or bool(
            counts[-1] >= max(_MASS_SHARE * counts.sum(), _MASS_RATIO * counts[-2], _FEWEST_IN_MASS)
        )

    @property
    def is_coarse(self) -> bool:
        """Whether it has more than two values, but many ties, as a count has."""
        return not self.is_two_valued and (self.is_lumpy or self.choices.shape[1] ** 2 < self.seen.sum())

    def strays(self, values: Array) -> bool:
        """Whether more than a few fills in (terms, chains, rows) pass the observed range by more than its width."""
        low, high = self.choices[0, [0, -1]]
        far = np.abs(values[self.terms[0]][:, self.gaps] - (low / 2 + high / 2)) > 1.5 * (high - low)
        return bool(far.sum() > _STRAY_SHARE * far.size)

    def snapped(self, values: Array, rows: Indices, is_discrete: bool) -> Array:
        """The nearest valid values to (terms, cells) that agree with what is known of their rows."""
        if len(self.terms) > 1:
            known = self.known[:, rows]
            clashes = (known == 0).T * 1.0 @ self.choices + (known == 1).T * 1.0 @ (1 - self.choices)
            distances = self.choices.sum(axis=0) - 2 * values.T @ self.choices
            return self.choices[:, (distances + 1e6 * clashes).argmin(axis=1)]
        if self.is_lumpy or is_discrete:
            values = self.choices[0, np.searchsorted((self.choices[0, 1:] + self.choices[0, :-1]) / 2, values)]
        return values if self.range is None else self.range.kept(values)

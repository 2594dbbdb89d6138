"""Sufficient statistics for pairwise moments and their errors, which merge exactly across tables.

The sums Σ uᵢᵃuⱼᵇ for a, b ≤ 2 determine the same sums of any v = gain·u + offset, by the binomial theorem. So the
sums of two tables can be brought to one origin and unit, and added.
"""

from dataclasses import dataclass

import numpy as np

from rifle_cvx._utils.checks import Array, Indices, Mask, check_shapes
from rifle_cvx._utils.psd import EPSILON
from rifle_cvx._utils.rounding import power_of_two
from rifle_cvx.moments.pairwise import PairwiseSums, row_blocks
from rifle_cvx.preprocessing.scaler import ColumnScaler


@dataclass(frozen=True, eq=False)
class PowerSums:
    """`sums[a, b, i, j]` is Σ uᵢᵃuⱼᵇ over the rows that hold both columns, where u = (z − shift)/unit.

    The shift stays near the mean, so that a column far from 0 keeps the digits of its variance.
    """

    shift: Array
    unit: Array
    sums: Array

    def __post_init__(self) -> None:
        d = len(self.shift)
        check_shapes(self, shift=(d,), unit=(d,), sums=(3, 3, d, d))

    @classmethod
    def of(cls, table: Array) -> "PowerSums":
        """Sum over the rows of a table."""
        d = table.shape[1]
        scaler = ColumnScaler.of(table)
        unit = power_of_two(np.where(scaler.scale > 0, scaler.scale, np.abs(scaler.location)))
        gram = np.zeros((3 * d, 3 * d))
        for _, values, observed in row_blocks(table):
            u = (values - scaler.location) / unit * observed
            powers = np.hstack([observed, u, u**2])
            gram += powers.T @ powers
        return cls(scaler.location, unit, np.ascontiguousarray(gram.reshape(3, d, 3, d).transpose(0, 2, 1, 3)))

    @property
    def counts(self) -> Array:
        """The number of observed values in each column."""
        return self.sums[0, 0].diagonal()

    @property
    def scaler(self) -> ColumnScaler:
        """Each column's mean and standard deviation. A spread within the mean's rounding counts as 0."""
        counts = np.maximum(self.counts, 1)
        mean = self.sums[1, 0].diagonal() / counts
        mean_square = self.sums[2, 0].diagonal() / counts
        location = self.shift + self.unit * mean
        scale = self.unit * np.sqrt(np.maximum(mean_square - mean**2, 0.0))
        return ColumnScaler(location, np.where(scale > 4 * EPSILON * np.abs(location), scale, 0.0))

    def about(self, shift: Array, unit: Array) -> "PowerSums":
        """Return the same sums about another origin and in other units."""
        is_empty = self.counts == 0
        gain = np.where(is_empty, 0.0, self.unit / unit)
        offset = np.where(is_empty, 0.0, (self.shift - shift) / unit)
        one = np.ones_like(gain)
        zero = np.zeros_like(gain)
        # Row a has the coefficients of (gain·u + offset)ᵃ as a polynomial in u.
        binomial = np.array([[one, zero, zero], [offset, gain, zero], [offset**2, 2 * offset * gain, gain**2]])
        second_factor_moved = np.einsum("bej,ceij->cbij", binomial, self.sums)
        return PowerSums(shift, unit, np.einsum("aci,cbij->abij", binomial, second_factor_moved))

    def select_columns(self, sources: Indices, is_zero: Mask | None = None) -> "PowerSums":
        """Select the columns at `sources`.

        A source of −1 gives a column that no row has. A column that `is_zero` is 0 wherever its source is observed.
        """
        exists = sources >= 0
        has_values = exists if is_zero is None else exists & ~is_zero
        # A column of zeros keeps only its counts, the power 0. A source of −1 reads the last column, and keeps none.
        kept_powers = np.array([exists, has_values, has_values])
        sums = self.sums[:, :, sources][..., sources] * kept_powers[:, None, :, None] * kept_powers[None, :, None, :]
        return PowerSums(self.shift[sources] * has_values, np.where(has_values, self.unit[sources], 1.0), sums)

    def __add__(self, other: "PowerSums") -> "PowerSums":
        """Merge two tables' sums, about their pooled mean and in a unit near their pooled spread."""
        other_share = other.counts / np.maximum(self.counts + other.counts, 1)
        # A column that only one table has keeps that table's shift.
        difference = np.where((other_share > 0) & (other_share < 1), other.shift - self.shift, 0.0)
        shift = np.where(other_share < 1, self.shift + other_share * difference, other.shift)
        spread = np.array([self.scaler.scale, other.scaler.scale, np.abs(difference)]).max(axis=0)
        unit = power_of_two(np.where(spread > 0, spread, np.abs(shift)))
        left = self._without_constant_units().about(shift, unit)
        right = other._without_constant_units().about(shift, unit)
        return PowerSums(shift, unit, left.sums + right.sums)

    def pairwise(self, units: ColumnScaler) -> PairwiseSums:
        """Return the pairwise sums of the columns, once they are standardised by `units`."""
        scale = np.where(units.scale > 0, units.scale, 1.0)
        sums = self._without_constant_units().about(units.location, scale).sums
        return PairwiseSums(sums[1, 0].diagonal(), products=sums[1, 1], fourth_powers=sums[2, 2], counts=sums[0, 0])

    def _without_constant_units(self) -> "PowerSums":
        """Zero the unit of a column that equals its shift: its sums are 0 anyway, and the unit could only overflow."""
        return PowerSums(self.shift, np.where(self.sums[2, 0].diagonal() > 0, self.unit, 0.0), self.sums)

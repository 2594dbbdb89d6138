"""Sums from which pairwise moments and their errors follow about any centre, and which therefore merge exactly."""

from dataclasses import dataclass

import numpy as np

from rifle_cvx._utils.checks import Array, Indices, Mask, check_shapes
from rifle_cvx._utils.psd import EPSILON
from rifle_cvx._utils.rounding import power_of_two
from rifle_cvx.moments.pairwise import PairwiseSums, row_blocks
from rifle_cvx.preprocessing.scaler import Units


@dataclass(frozen=True, eq=False)
class PowerSums:
    """`sums[a, b, i, j]` is Σ uᵢᵃuⱼᵇ over the rows that hold both columns, where u = (z − shift)/unit.

    The shift stays near the mean, so that a column far from 0 keeps the digits of its spread.
    """

    shift: Array
    unit: Array
    sums: Array

    def __post_init__(self) -> None:
        d = len(self.shift)
        check_shapes(self, shift=(d,), unit=(d,), sums=(3, 3, d, d))

    @classmethod
    def of(cls, table: Array) -> "PowerSums":
        units, d = Units.of(table), table.shape[1]
        unit, total = (
            power_of_two(np.where(units.scale > 0, units.scale, np.abs(units.location))),
            np.zeros((3 * d,) * 2),
        )
        for _, values, seen in row_blocks(table):
            values = (values - units.location) / unit * seen
            powers = np.hstack([seen, values, values**2])
            total += powers.T @ powers
        return cls(units.location, unit, np.ascontiguousarray(total.reshape(3, d, 3, d).transpose(0, 2, 1, 3)))

    @property
    def counts(self) -> Array:
        return self.sums[0, 0].diagonal()

    @property
    def units(self) -> Units:
        offset, square = (self.sums[a, 0].diagonal() / np.maximum(self.counts, 1) for a in (1, 2))
        location, scale = self.shift + self.unit * offset, self.unit * np.sqrt(np.maximum(square - offset**2, 0.0))
        return Units(location, np.where(scale > 4 * EPSILON * np.abs(location), scale, 0.0))

    def about(self, shift: Array, unit: Array) -> "PowerSums":
        """The same sums about another centre and in other units, by the binomial theorem."""
        is_empty = self.counts == 0
        gain, step = np.where(is_empty, 0.0, self.unit / unit), np.where(is_empty, 0.0, (self.shift - shift) / unit)
        one, zero = np.ones_like(gain), np.zeros_like(gain)
        binomial = np.array([[one, zero, zero], [step, gain, zero], [step**2, 2 * step * gain, gain**2]])
        return PowerSums(
            shift, unit, np.einsum("aci,cbij->abij", binomial, np.einsum("bej,ceij->cbij", binomial, self.sums))
        )

    def picked(self, sources: Indices, is_zero: Mask | None = None) -> "PowerSums":
        """Other columns: −1 is one that no row has, and one that `is_zero` is 0 wherever its source is present."""
        kept = np.array([sources >= 0] * 3)
        kept[1:] &= True if is_zero is None else ~is_zero
        sums = self.sums[:, :, sources][..., sources] * kept[:, None, :, None] * kept[None, :, None, :]
        return PowerSums(self.shift[sources] * kept[1], np.where(kept[1], self.unit[sources], 1.0), sums)

    def __add__(self, other: "PowerSums") -> "PowerSums":
        share = other.counts / np.maximum(self.counts + other.counts, 1)
        apart = np.where((share > 0) & (share < 1), other.shift - self.shift, 0.0)
        shift = np.where(share < 1, self.shift + share * apart, other.shift)
        spreads = np.array([self.units.scale, other.units.scale, np.abs(apart)]).max(axis=0)
        unit = power_of_two(np.where(spreads > 0, spreads, np.abs(shift)))
        left, right = (each._without_idle_units().about(shift, unit) for each in (self, other))
        return PowerSums(shift, unit, left.sums + right.sums)

    def pairwise(self, units: Units) -> PairwiseSums:
        """The sums of the columns in these units."""
        sums = self._without_idle_units().about(units.location, np.where(units.scale > 0, units.scale, 1.0)).sums
        return PairwiseSums(sums[1, 0].diagonal(), sums[1, 1], sums[2, 2], sums[0, 0])

    def _without_idle_units(self) -> "PowerSums":
        """A column that equals its shift has sums of 0 in any unit, and its own unit could only overflow."""
        return PowerSums(self.shift, np.where(self.sums[2, 0].diagonal() > 0, self.unit, 0.0), self.sums)

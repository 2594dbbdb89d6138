"""Standardising columns by the cells that are present."""

from dataclasses import dataclass

import numpy as np

from rifle_cvx.problems.psd import EPSILON
from rifle_cvx.problems.scaling import power_of_two
from rifle_cvx.support.checks import Array


@dataclass(frozen=True, eq=False)
class Units:
    """Each column's mean and standard deviation. `scale` is 0 for a column that is constant or empty."""

    location: Array
    scale: Array

    @classmethod
    def of(cls, table: Array) -> "Units":
        seen = ~np.isnan(table)
        count = np.maximum(seen.sum(axis=0), 1)
        values = np.where(seen, table, 0.0)
        largest = np.maximum(values.max(axis=0, initial=0.0), -values.min(axis=0, initial=0.0))
        unit = power_of_two(largest / 2)
        values /= unit
        location = np.zeros(table.shape[1])
        # The second pass removes the first one's rounding, so that a constant column has no spread.
        for _ in range(2):
            shift = values.sum(axis=0) / count
            location += shift
            values -= shift
            values *= seen
        scale = np.sqrt(np.einsum("ij,ij->j", values, values) / count)
        return cls(location * unit, np.where(scale > 8 * EPSILON, scale * unit, 0.0))

    def standardise(self, table: Array) -> Array:
        standard = table - self.location
        standard /= np.where(self.scale > 0, self.scale, 1.0)
        return standard

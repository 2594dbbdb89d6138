"""Grouping a table's rows by their missingness pattern, that is, by which of their values are observed."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rifle_cvx._utils.checks import Indices, Mask

# Chunks depend on the table alone, never on the thread count, so that sums are reproducible.
# A chunk has enough arithmetic operations to repay its handing to a thread.
_MIN_CHUNK_OPERATIONS = 1e7
# More chunks would balance the threads' loads better, but each has a partial result to hold and to add.
_MAX_CHUNKS = 32


@dataclass(frozen=True)
class MissingnessPatterns:
    """The distinct missingness patterns of a table, and the rows of each.

    Pattern g has observed values in the columns `observed[g]`, and holds the rows `order[starts[g]:starts[g + 1]]`.
    """

    observed: Mask
    order: Indices
    starts: Indices

    @classmethod
    def of(cls, seen: Mask) -> "MissingnessPatterns":
        """Group the rows of a mask that is true where a value is observed."""
        packed = np.packbits(seen, axis=1)
        order = np.lexsort(packed.T[::-1])
        ordered = packed[order]
        is_boundary = np.ones(len(order) + 1, dtype=bool)
        is_boundary[1:-1] = (ordered[1:] != ordered[:-1]).any(axis=1)
        starts = np.flatnonzero(is_boundary)
        first_rows = order[starts[:-1]]
        return cls(np.ascontiguousarray(seen[first_rows]), order, starts)

    def rows(self, pattern: int) -> Indices:
        """Return the rows that have this pattern."""
        return self.order[self.starts[pattern] : self.starts[pattern + 1]]

    def chunks(self, work: float) -> list[tuple[int, int]]:
        """Split the patterns into half-open ranges for threads, given the total `work` in arithmetic operations."""
        count = int(max(1, min(work / _MIN_CHUNK_OPERATIONS, _MAX_CHUNKS, len(self.observed))))
        edges = np.linspace(0, len(self.observed), count + 1).astype(int).tolist()
        return list(pairwise(edges))

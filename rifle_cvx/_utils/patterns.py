"""Grouping a table's rows by which of their cells are present."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rifle_cvx._utils.checks import Indices, Mask

# Chunks depend on the table alone, never on the thread count, so that sums are reproducible.
_CHUNK_WORK = 1e7
_MOST_CHUNKS = 32


@dataclass(frozen=True)
class Patterns:
    """Pattern g has the columns `seen[g]`, and holds the rows `order[starts[g]:starts[g + 1]]`."""

    seen: Mask
    order: Indices
    starts: Indices

    @classmethod
    def of(cls, seen: Mask) -> "Patterns":
        packed = np.packbits(seen, axis=1)
        order = np.lexsort(packed.T[::-1])
        ordered, is_new = packed[order], np.ones(len(order) + 1, dtype=bool)
        is_new[1:-1] = (ordered[1:] != ordered[:-1]).any(axis=1)
        starts = np.flatnonzero(is_new)
        return cls(np.ascontiguousarray(seen[order[starts[:-1]]]), order, starts)

    def rows(self, pattern: int) -> Indices:
        return self.order[self.starts[pattern] : self.starts[pattern + 1]]

    def chunks(self, work: float) -> list[tuple[int, int]]:
        """Ranges of patterns for threads to share, given the total work in arithmetic operations."""
        count = int(max(1, min(work / _CHUNK_WORK, _MOST_CHUNKS, len(self.seen))))
        edges = np.linspace(0, len(self.seen), count + 1).astype(int).tolist()
        return list(pairwise(edges))

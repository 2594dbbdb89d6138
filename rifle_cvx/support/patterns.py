"""Grouping a table's rows by which of their cells are present."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rifle_cvx.support.checks import Indices, Mask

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
        packed = np.ascontiguousarray(np.packbits(seen, axis=1))
        keys = packed.view(np.dtype((np.void, packed.shape[1]))).ravel()
        _, first, group, sizes = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
        starts = np.concatenate([[0], np.cumsum(sizes)]).astype(np.intp)
        return cls(np.ascontiguousarray(seen[first]), np.argsort(group, kind="stable"), starts)

    def rows(self, pattern: int) -> Indices:
        return self.order[self.starts[pattern] : self.starts[pattern + 1]]

    def chunks(self, work: float) -> list[tuple[int, int]]:
        """Ranges of patterns for threads to share, given the total work in arithmetic operations."""
        count = int(max(1, min(work / _CHUNK_WORK, _MOST_CHUNKS, len(self.seen))))
        edges = np.linspace(0, len(self.seen), count + 1).astype(int).tolist()
        return list(pairwise(edges))

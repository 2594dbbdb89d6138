"""Counts of the rows that violate a constraint, in a form that adds up over blocks of rows."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.checks import Indices, Mask

# A note names this many rows: enough to look the fault up, and few enough to read.
_MOST_ROWS_SHOWN = 5


class ViolatingRows(NamedTuple):
    """The number of rows with one kind of violation, and the positions of the first few."""

    total: int
    first_rows: list[int]


class ConstraintViolations(NamedTuple):
    """The violations in a block of `n_rows` rows, by their description in words."""

    by_description: dict[str, ViolatingRows]
    n_rows: int

    @classmethod
    def from_masks(cls, masks: Mapping[str, Mask], n_rows: int) -> "ConstraintViolations":
        """Summarise a mask of the violating rows for each description."""
        by_description = {}
        for description, mask in masks.items():
            first_rows = np.flatnonzero(mask)[:_MOST_ROWS_SHOWN].tolist()
            by_description[description] = ViolatingRows(int(mask.sum()), first_rows)
        return cls(by_description, n_rows)

    def followed_by(self, next_block: "ConstraintViolations") -> "ConstraintViolations":
        """Return the violations of this block and the next together."""
        merged = dict(self.by_description)
        for description, later in next_block.by_description.items():
            earlier = merged.get(description, ViolatingRows(0, []))
            first_rows = earlier.first_rows + [self.n_rows + row for row in later.first_rows]
            merged[description] = ViolatingRows(earlier.total + later.total, first_rows[:_MOST_ROWS_SHOWN])
        return ConstraintViolations(merged, self.n_rows + next_block.n_rows)

    def notes(self, row_positions: Indices | None = None) -> list[str]:
        """Return a note for each kind of violation that occurs, with rows counted from 1.

        `row_positions` has each row's position in the user's table, if some rows were left out.
        """
        notes = []
        for description, violating in self.by_description.items():
            if not violating.total:
                continue
            rows = violating.first_rows if row_positions is None else row_positions[violating.first_rows]
            listing = ", ".join(str(row + 1) for row in rows)
            if violating.total > len(rows):
                listing += f" and {violating.total - len(rows)} more"
            noun = "rows" if violating.total > 1 else "row"
            notes.append(f"{description}: data {noun} {listing}.")
        return notes

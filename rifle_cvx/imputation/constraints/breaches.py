"""Rows that contradict what was declared, counted in a form that adds up over blocks of rows."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.checks import Indices, Mask

_SHOWN = 5


class Breaches(NamedTuple):
    """For each kind of breach, in words: how many of `n_rows` rows have it, and the first few of those."""

    found: dict[str, tuple[int, list[int]]]
    n_rows: int

    @classmethod
    def of(cls, rows: Mapping[str, Mask], n_rows: int) -> "Breaches":
        return cls({k: (int(mask.sum()), np.flatnonzero(mask)[:_SHOWN].tolist()) for k, mask in rows.items()}, n_rows)

    def followed_by(self, later: "Breaches") -> "Breaches":
        found = dict(self.found)
        for label, (count, rows) in later.found.items():
            before, first = found.get(label, (0, []))
            found[label] = before + count, [*first, *(self.n_rows + row for row in rows)][:_SHOWN]
        return Breaches(found, self.n_rows + later.n_rows)

    def notes(self, places: Indices | None = None) -> list[str]:
        """`places` has each row's position in the user's table, if some rows were left out."""
        notes = []
        for label, (count, rows) in self.found.items():
            shown = ", ".join(str(row + 1) for row in (rows if places is None else places[rows]))
            more = f" and {count - len(rows)} more" * (count > len(rows))
            notes += [f"{label}: data row{'s' * (count > 1)} {shown}{more}."] * bool(count)
        return notes

"""The quick way to read a column whose cells are all gaps, or numbers such as -1.5e3."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rifle_cvx._utils.checks import Array, Indices
from rifle_cvx.io.tables.cells.texts import (
    Texts,
    as_mask,
    characters_in,
    edge_bytes,
    filled_cells,
    texts_of,
    with_points,
)
from rifle_cvx.io.tables.numbers import NUMBER_GAPS

# "None" may yet turn out to be a level, so it is left to the careful path.
_USUAL_GAPS = ["NaN", *(spelled for gap in NUMBER_GAPS - {"none"} for spelled in (gap, gap.upper()))]
# Arrow is slow to refuse a column of words, so it is shown a few cells first.
_FIRST_CELLS = 16


class Plain(NamedTuple):
    """`values` has NaN at the gaps. The other `places` hold `numbers`, read as `found` by the decimal `mark`."""

    values: Array
    places: Indices
    numbers: Texts
    found: Array
    mark: str
    gaps: set[str]


def plain_numbers(cells: Texts, marks: str = ".", codes: Collection[str] = ()) -> Plain | None:
    """None unless the numbers are finite, and have at most one of the decimal `marks` among them."""
    places, numbers = filled_cells(cells)
    gaps = {""} if len(places) < len(cells) else set()
    if codes or not np.all(edge_bytes(numbers, last=True) - ord("0") < 10):
        coded = as_mask(pc.is_in(numbers, texts_of([*_USUAL_GAPS, *codes])))
        gaps.update(pc.filter(numbers, coded).unique().to_pylist())
        places, numbers = places[~coded], pc.filter(numbers, ~coded)
    if len(mark := characters_in(numbers, ".,")) > 1 or mark not in marks:
        return None
    try:
        for some in (numbers[:_FIRST_CELLS], numbers):
            found = as_floats(with_points(some) if mark == "," else some)
    except pa.ArrowInvalid:
        return None
    values = np.full(len(cells), np.nan)
    values[places] = found
    return Plain(values, places, numbers, found, mark, gaps) if np.isfinite(found).all() else None


def as_floats(numbers: Texts) -> Array:
    return numbers.cast(pa.float64()).to_numpy()

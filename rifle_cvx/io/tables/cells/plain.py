"""The quick way to read a column whose cells are all missing values, or plain numbers such as -1.5e3."""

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
    nonempty_cells,
    texts_of,
    with_points,
)
from rifle_cvx.io.tables.numbers import NUMERIC_MISSING_MARKERS

# "None" may yet turn out to be a level, so it is left to the caller's parsing of one cell at a time.
_SURE_MARKERS = NUMERIC_MISSING_MARKERS - {"none"}
_USUAL_SPELLINGS = ["NaN", *_SURE_MARKERS, *map(str.upper, _SURE_MARKERS)]
# Arrow is slow to refuse a column of words, so it is shown a few cells first.
_FIRST_CELLS = 16


class PlainNumbers(NamedTuple):
    """A column of plain numbers.

    `values` has an entry for every cell, with NaN where it is missing. The three `observed` fields leave those out.
    `mark` is the decimal mark that the cells have, or "", and `missing_markers` are the missing cells as written.
    """

    values: Array
    observed_rows: Indices
    observed_texts: Texts
    observed_values: Array
    mark: str
    missing_markers: set[str]


def plain_numbers(cells: Texts, marks: str = ".", codes: Collection[str] = ()) -> PlainNumbers | None:
    """Parse a column with Arrow, or return None if a cell is neither missing nor a finite plain number.

    `marks` has the decimal marks that are allowed, and the column may use only one of them. `codes` are more ways to
    write a missing value.
    """
    rows, texts = nonempty_cells(cells)
    missing_markers = {""} if len(rows) < len(cells) else set()
    # No usual marker ends in a digit. The bytes are unsigned, so those below "0" wrap around to large values.
    if codes or not np.all(edge_bytes(texts, last=True) - ord("0") < 10):
        is_missing = as_mask(pc.is_in(texts, texts_of([*_USUAL_SPELLINGS, *codes])))
        missing_markers.update(pc.filter(texts, is_missing).unique().to_pylist())
        rows = rows[~is_missing]
        texts = pc.filter(texts, ~is_missing)
    mark = characters_in(texts, ".,")
    # `mark` is "" if no cell has one, and "" is in every string.
    if len(mark) > 1 or mark not in marks:
        return None
    try:
        for sample in (texts[:_FIRST_CELLS], texts):
            observed = as_floats(with_points(sample) if mark == "," else sample)
    except pa.ArrowInvalid:
        return None
    if not np.isfinite(observed).all():
        return None
    values = np.full(len(cells), np.nan)
    values[rows] = observed
    return PlainNumbers(values, rows, texts, observed, mark, missing_markers)


def as_floats(numbers: Texts) -> Array:
    """Parse numbers with a decimal point. Anything else raises `pyarrow.ArrowInvalid`."""
    return numbers.cast(pa.float64()).to_numpy()

"""What the cells of one column of text look like, gathered block by block."""

import math
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from rifle_cvx._utils.checks import Array, Indices
from rifle_cvx.io.tables.cells.plain import Plain, as_floats, plain_numbers
from rifle_cvx.io.tables.cells.texts import Texts, as_mask, characters_in, distinct, edge_bytes, lengths, matches
from rifle_cvx.io.tables.numbers import NUMBER_GAPS, Number, parse_number, parse_quantity, tidied

# Spellings of a missing value that are also Namibia, sodium or a name.
WORDLIKE_GAPS = frozenset({"na", "nan", "null"})
_MOST_KEPT = 300
_THOUSANDS_OR_DECIMAL = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}([eE].*)?$"
_PADDED = re.compile(r"\n0\d+\n")
_LONG = re.compile(r"\d{16}")


class Cell(NamedTuple):
    file: str
    line: int
    text: str

    def __str__(self) -> str:
        return f"{self.text!r} on line {self.line} of {self.file}"


@dataclass
class Profile:
    """`examples` holds the first cell of each sort: "word"; "." or "," for a number that can have only that
    decimal mark; "either" for one such as 1,234 whose value depends on the mark; "round" for such a one that
    ends in 0; "plain" for one with no mark; "wordlike" for a missing value such as NA; and "quantity" for one such
    as 3750 g. Quantities count as neither numbers nor words until the whole column has been seen: `suffixes`
    counts them by unit. `gaps` has the ways in which gaps are written, and `sums` the total under each mark.
    `n_cells` counts only the rows that have a value in some column, and `n_rows` all that the file keeps.
    """

    n_numbers: int = 0
    n_words: int = 0
    n_rows: int = 0
    n_cells: int = 0
    whole: bool = True
    padded: bool = False
    long: bool = False
    numbers: set[float] = field(default_factory=set)
    words: set[str] = field(default_factory=set)
    units: set[str] = field(default_factory=set)
    examples: dict[str, Cell] = field(default_factory=dict)
    quantities: dict[str, float] = field(default_factory=dict)
    suffixes: Counter[str] = field(default_factory=Counter)
    gaps: set[str] = field(default_factory=set)
    sums: Number = field(default=Number(0.0, 0.0))
    low: float = math.inf
    high: float = -math.inf

    @property
    def n_filled(self) -> int:
        return self.n_numbers + self.n_words + self.suffixes.total()

    def add_stored(self, values: Array, cells: Texts) -> None:
        """Numbers that a sheet stores as such. They say nothing of how its text writes decimals."""
        self.n_rows += len(values)
        self.n_cells += len(values)
        self._add_values(values)
        self._add_digits("\n".join(cells.to_pylist()))

    def _add_values(self, values: Array, sums: Number | None = None) -> None:
        self.n_numbers += len(values)
        if len(self.numbers) < _MOST_KEPT:
            # Measurements show enough different values in their first cells.
            first = pd.unique(values[: 2 * _MOST_KEPT])
            self.numbers.update((first if len(first) >= _MOST_KEPT else pd.unique(values))[:_MOST_KEPT].tolist())
        if len(values):
            total = _total(values)
            self._add_sum(sums or Number(total, total), float(values.min()), float(values.max()))

    def _add_sum(self, total: Number, low: float, high: float) -> None:
        self.sums = Number(self.sums.dot + total.dot, self.sums.comma + total.comma)
        self.low, self.high = min(self.low, low), max(self.high, high)

    def add(self, file: str, cells: Texts, lines: Indices, codes: Collection[str], mark: str | None) -> Plain | None:
        """Returns the cells as plain numbers, if they are."""
        self.n_rows += len(cells)
        self.n_cells += len(cells)
        if (plain := plain_numbers(cells, mark or ".,", codes)) is None:
            self._add_each(file, cells, lines, codes, mark)
            return None
        self.gaps.update(gap.lower() for gap in plain.gaps)
        if len(plain.numbers):
            self._add_plain(file, plain, lines, is_mark_given=mark is not None)
        return plain

    def _add_plain(self, file: str, plain: Plain, lines: Indices, *, is_mark_given: bool) -> None:
        values, numbers, mark, sums = plain.found, plain.numbers, plain.mark, None
        self.units.add("")
        self.whole = self.whole and not mark and not characters_in(numbers, "eE")
        if self.whole:
            suspects = (edge_bytes(numbers) == ord("0")) | (lengths(numbers) > 15)
            self._add_digits("\n".join(pc.filter(numbers, suspects).unique().to_pylist()))
        if not mark and "plain" not in self.examples:
            self.examples["plain"] = Cell(file, int(lines[plain.places[0]]), numbers[0].as_py())
        if mark and mark not in self.examples:
            self._add_marked(file, numbers, lines[plain.places], mark, is_mark_given=is_mark_given)
        if mark == ",":
            # Until a cell shows the mark, the commas may be those of thousands.
            is_decimal = mark in self.examples
            grouped = values * np.nan if is_decimal else as_floats(pc.replace_substring(numbers, ",", ""))
            values, sums = values if is_decimal else grouped, Number(_total(grouped), _total(values))
        self._add_values(values, sums)

    def _add_marked(self, file: str, numbers: Texts, lines: Indices, mark: str, *, is_mark_given: bool) -> None:
        """Look for a cell that shows which the decimal mark is. One of the first few mostly does."""
        for some in (numbers[:50], numbers):
            unsure = matches(some, _THOUSANDS_OR_DECIMAL) & (not is_mark_given)
            is_marked = as_mask(pc.match_substring(some, mark))
            is_round = unsure & (edge_bytes(some, last=True) == ord("0"))
            sorts = {mark: is_marked & ~unsure, "either": unsure, "round": is_round, "plain": ~is_marked}
            for sort, found in sorts.items():
                if found.any():
                    place = int(found.argmax())
                    self.examples.setdefault(sort, Cell(file, int(lines[place]), some[place].as_py()))
            if mark in self.examples:
                return

    def _add_digits(self, text: str) -> None:
        self.whole = self.whole and not any(char in text for char in ".,eEi")
        if self.whole:
            self.padded = self.padded or bool(_PADDED.search(f"\n{text}\n"))
            self.long = self.long or bool(_LONG.search(text))

    def _add_each(self, file: str, cells: Texts, lines: Indices, codes: Collection[str], mark: str | None) -> None:
        different, positions = distinct(cells)
        # Positions count up in order of appearance.
        first, counts = np.maximum.accumulate(positions).searchsorted(np.arange(len(different))), np.bincount(positions)
        for cell, line, count in zip(different, lines[first].tolist(), counts.tolist(), strict=True):
            text = cell.strip()
            if text.lower() in NUMBER_GAPS or text.lower() in codes:
                self.gaps.add(text.lower())
                if text.lower() in WORDLIKE_GAPS and text.lower() not in codes:
                    self.examples.setdefault("wordlike", Cell(file, line, text))
                if text.lower() == "none":
                    self.words.add(text)
                continue
            bare = parse_number(text)
            number = bare or parse_quantity(text)
            values = {} if number is None else {".": number.dot, ",": number.comma}
            values = {key: value for key, value in values.items() if not math.isnan(value) and mark in (None, key)}
            if number is None or not values:
                self.n_words += count
                sort = "word"
                if len(self.words) < _MOST_KEPT:
                    self.words.add(text)
            else:
                value = next(iter(values.values()))
                sort = "".join(values) if len(values) == 1 else "either" if number.dot != number.comma else "plain"
                self._add_digits(tidied(text if bare else text.removesuffix(number.unit)))
                if sort == "either" and text.endswith("0"):
                    self.examples.setdefault("round", Cell(file, line, text))
                self._add_sum(Number(count * number.dot, count * number.comma), value, value)
                if bare:
                    self.n_numbers += count
                    self.units.add(number.unit)
                    if len(self.numbers) < _MOST_KEPT:
                        self.numbers.add(value)
                else:
                    self.suffixes[number.unit if len(self.suffixes) < _MOST_KEPT else ""] += count
                    self.examples.setdefault("quantity", Cell(file, line, text))
                    if len(self.quantities) < _MOST_KEPT:
                        self.quantities[text] = value
            self.examples.setdefault(sort, Cell(file, line, text))


def _total(values: Array) -> float:
    with np.errstate(over="ignore", invalid="ignore"):
        return float(values.sum())


def merged(profiles: list[Profile]) -> Profile:
    """One column's profile over several files."""
    return Profile(
        n_numbers=sum(each.n_numbers for each in profiles),
        n_words=sum(each.n_words for each in profiles),
        n_rows=sum(each.n_rows for each in profiles),
        whole=all(each.whole for each in profiles),
        padded=any(each.padded for each in profiles),
        long=any(each.long for each in profiles),
        numbers=set().union(*(each.numbers for each in profiles)),
        words=set().union(*(each.words for each in profiles)),
        units=set().union(*(each.units for each in profiles)),
        examples={sort: cell for each in reversed(profiles) for sort, cell in each.examples.items()},
        quantities={text: value for each in profiles for text, value in each.quantities.items()},
        suffixes=sum((each.suffixes for each in profiles), Counter()),
    )

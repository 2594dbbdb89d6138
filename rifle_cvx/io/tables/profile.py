"""A summary of the cells of one column of text, gathered block by block, from which its kind is guessed."""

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
from rifle_cvx.io.tables.cells.plain import PlainNumbers, as_floats, plain_numbers
from rifle_cvx.io.tables.cells.texts import Texts, as_mask, characters_in, distinct, edge_bytes, lengths, matches
from rifle_cvx.io.tables.numbers import NUMERIC_MISSING_MARKERS, ParsedNumber, parse_number, parse_quantity, tidied

# Spellings of a missing value that are also Namibia, sodium or a name.
_WORDLIKE_MARKERS = frozenset({"na", "nan", "null"})
# The sets of distinct values stop growing at about this size, which bounds the memory for a long column.
_MOST_DISTINCT = 300
# One of the first few numbers mostly shows the decimal mark, which saves a search of the rest.
_MARK_SAMPLE_CELLS = 50
# A float holds every whole number of up to this many digits exactly.
_EXACT_DIGITS = 15
# A number such as 1,234 or 1.234, whose value depends on which the decimal mark is.
_THOUSANDS_OR_DECIMAL = r"^[+-]?[1-9]\d{0,2}[.,]\d{3}([eE].*)?$"
_LEADING_ZERO = re.compile(r"\n0\d+\n")
_TOO_MANY_DIGITS = re.compile(r"\d{16}")


class ExampleCell(NamedTuple):
    """A cell that a message can point to."""

    file: str
    line: int
    text: str

    def __str__(self) -> str:
        return f"{self.text!r} on line {self.line} of {self.file}"


@dataclass
class ColumnProfile:
    """Counts and examples of the cells of one column.

    Each cell is a missing value, a number, a quantity such as 3750 g, or a word, which is any other text.
    Quantities count as neither numbers nor words until the whole column has been seen.

    Attributes
    ----------
    n_numbers, n_words : int
        How many cells are numbers, and how many are words.
    n_rows : int
        How many rows the file keeps. It is set when the scan is over.
    all_whole, has_leading_zeros, has_long_digits : bool
        Whether all numbers are written as whole numbers and, if so, whether one starts with 0 or has over 15 digits.
    numbers, words : set
        A sample of the distinct numbers and words.
    units : set of str
        The currency and percent signs of the numbers, with "" for none.
    examples : dict
        The first cell of each sort: "word"; "quantity"; "." or "," for a number that can have only that decimal
        mark; "either" for one such as 1,234 whose value depends on the mark; "round" for such a one that ends in 0;
        "plain" for one with no mark; and "wordlike" for a missing value such as NA.
    quantities : dict
        A sample of the distinct quantities, with their values.
    quantity_units : Counter
        How many quantities have each unit.
    missing_markers : set of str
        The ways in which missing values are written, in lower case.
    sums : ParsedNumber
        The column's total under each decimal mark.
    low, high : float
        The least and the greatest value.
    """

    n_numbers: int = 0
    n_words: int = 0
    n_rows: int = 0
    all_whole: bool = True
    has_leading_zeros: bool = False
    has_long_digits: bool = False
    numbers: set[float] = field(default_factory=set)
    words: set[str] = field(default_factory=set)
    units: set[str] = field(default_factory=set)
    examples: dict[str, ExampleCell] = field(default_factory=dict)
    quantities: dict[str, float] = field(default_factory=dict)
    quantity_units: Counter[str] = field(default_factory=Counter)
    missing_markers: set[str] = field(default_factory=set)
    sums: ParsedNumber = field(default=ParsedNumber(0.0, 0.0))
    low: float = math.inf
    high: float = -math.inf

    @property
    def n_observed(self) -> int:
        """The number of cells that are not missing."""
        return self.n_numbers + self.n_words + self.quantity_units.total()

    def add_stored(self, values: Array, cells: Texts) -> None:
        """Add numbers that a sheet stores as such. They say nothing of how its text writes decimals."""
        self._add_values(values)
        self._add_digits("\n".join(cells.to_pylist()))

    def add(
        self, file: str, cells: Texts, lines: Indices, codes: Collection[str], mark: str | None
    ) -> PlainNumbers | None:
        """Add cells of text, and return them as plain numbers if that is what they are.

        `codes` are the user's codes for a missing value, and `mark` is the decimal mark if the user gave one.
        """
        plain = plain_numbers(cells, mark or ".,", codes)
        if plain is None:
            self._add_cell_by_cell(file, cells, lines, codes, mark)
            return None
        self.missing_markers.update(marker.lower() for marker in plain.missing_markers)
        if len(plain.observed_texts):
            self._add_plain(file, plain, lines, is_mark_given=mark is not None)
        return plain

    def _add_values(self, values: Array, sums: ParsedNumber | None = None) -> None:
        """Add parsed numbers. `sums` is needed only if their total depends on the decimal mark."""
        self.n_numbers += len(values)
        if len(self.numbers) < _MOST_DISTINCT:
            # Measurements show enough different values in their first cells.
            different = pd.unique(values[: 2 * _MOST_DISTINCT])
            if len(different) < _MOST_DISTINCT:
                different = pd.unique(values)
            self.numbers.update(different[:_MOST_DISTINCT].tolist())
        if len(values):
            total = _total(values)
            self._add_sum_and_range(sums or ParsedNumber(total, total), float(values.min()), float(values.max()))

    def _add_sum_and_range(self, total: ParsedNumber, low: float, high: float) -> None:
        self.sums = ParsedNumber(self.sums.dot + total.dot, self.sums.comma + total.comma)
        self.low = min(self.low, low)
        self.high = max(self.high, high)

    def _add_plain(self, file: str, plain: PlainNumbers, lines: Indices, *, is_mark_given: bool) -> None:
        """Add plain numbers, all at once."""
        texts = plain.observed_texts
        values = plain.observed_values
        self.units.add("")
        self.all_whole = self.all_whole and not plain.mark and not characters_in(texts, "eE")
        if self.all_whole:
            may_be_identifier = (edge_bytes(texts) == ord("0")) | (lengths(texts) > _EXACT_DIGITS)
            self._add_digits("\n".join(pc.filter(texts, may_be_identifier).unique().to_pylist()))
        if not plain.mark and "plain" not in self.examples:
            self.examples["plain"] = ExampleCell(file, int(lines[plain.observed_rows[0]]), texts[0].as_py())
        if plain.mark and plain.mark not in self.examples:
            self._find_mark_examples(file, texts, lines[plain.observed_rows], plain.mark, is_mark_given=is_mark_given)
        if plain.mark != ",":
            self._add_values(values)
        elif "," in self.examples:
            self._add_values(values, ParsedNumber(dot=math.nan, comma=_total(values)))
        else:
            # Until a cell shows the mark, the commas may be those of thousands.
            thousands = as_floats(pc.replace_substring(texts, ",", ""))
            self._add_values(thousands, ParsedNumber(dot=_total(thousands), comma=_total(values)))

    def _find_mark_examples(self, file: str, numbers: Texts, lines: Indices, mark: str, *, is_mark_given: bool) -> None:
        """Look for a cell in which `mark` can only be the decimal mark, and record examples of the other sorts."""
        for sample in (numbers[:_MARK_SAMPLE_CELLS], numbers):
            is_ambiguous = matches(sample, _THOUSANDS_OR_DECIMAL) & (not is_mark_given)
            has_mark = as_mask(pc.match_substring(sample, mark))
            is_round = is_ambiguous & (edge_bytes(sample, last=True) == ord("0"))
            sorts = {mark: has_mark & ~is_ambiguous, "either": is_ambiguous, "round": is_round, "plain": ~has_mark}
            for sort, is_of_sort in sorts.items():
                if is_of_sort.any():
                    row = int(is_of_sort.argmax())
                    self.examples.setdefault(sort, ExampleCell(file, int(lines[row]), sample[row].as_py()))
            if mark in self.examples:
                return

    def _add_digits(self, text: str) -> None:
        """Record how some numbers are written. `text` has one on each line."""
        # The i is that of inf.
        self.all_whole = self.all_whole and not any(char in text for char in ".,eEi")
        if self.all_whole:
            self.has_leading_zeros = self.has_leading_zeros or bool(_LEADING_ZERO.search(f"\n{text}\n"))
            self.has_long_digits = self.has_long_digits or bool(_TOO_MANY_DIGITS.search(text))

    def _add_cell_by_cell(
        self, file: str, cells: Texts, lines: Indices, codes: Collection[str], mark: str | None
    ) -> None:
        """Add cells of any sort, parsing each distinct one once."""
        different, positions = distinct(cells)
        # Positions count up in order of appearance, so their running maximum rises at each first occurrence.
        first_rows = np.maximum.accumulate(positions).searchsorted(np.arange(len(different)))
        counts = np.bincount(positions)
        for text, line, count in zip(different, lines[first_rows].tolist(), counts.tolist(), strict=True):
            cell = ExampleCell(file, line, text.strip())
            lowered = cell.text.lower()
            if lowered in NUMERIC_MISSING_MARKERS or lowered in codes:
                self._add_missing(cell, is_declared=lowered in codes)
            else:
                self._add_observed(cell, count, mark)

    def _add_missing(self, cell: ExampleCell, *, is_declared: bool) -> None:
        marker = cell.text.lower()
        self.missing_markers.add(marker)
        if marker in _WORDLIKE_MARKERS and not is_declared:
            self.examples.setdefault("wordlike", cell)
        if marker == "none":
            # It is a level if the column turns out to be text.
            self.words.add(cell.text)

    def _add_observed(self, cell: ExampleCell, count: int, mark: str | None) -> None:
        """Add a number, quantity or word that occurs `count` times."""
        bare_number = parse_number(cell.text)
        number = bare_number or parse_quantity(cell.text)
        possible_marks = number.possible_marks(mark or ".,") if number else ""
        if number is None or not possible_marks:
            self.n_words += count
            if len(self.words) < _MOST_DISTINCT:
                self.words.add(cell.text)
            self.examples.setdefault("word", cell)
            return

        if len(possible_marks) == 1:
            self.examples.setdefault(possible_marks, cell)
        elif number.dot == number.comma:
            self.examples.setdefault("plain", cell)
        else:
            self.examples.setdefault("either", cell)
            if cell.text.endswith("0"):
                self.examples.setdefault("round", cell)

        value = number.dot if "." in possible_marks else number.comma
        self._add_digits(tidied(cell.text if bare_number else cell.text.removesuffix(number.unit)))
        self._add_sum_and_range(ParsedNumber(count * number.dot, count * number.comma), value, value)
        if bare_number:
            self.n_numbers += count
            self.units.add(number.unit)
            if len(self.numbers) < _MOST_DISTINCT:
                self.numbers.add(value)
        else:
            # Once there are too many units to keep, further quantities are counted under "".
            unit = number.unit if len(self.quantity_units) < _MOST_DISTINCT else ""
            self.quantity_units[unit] += count
            self.examples.setdefault("quantity", cell)
            if len(self.quantities) < _MOST_DISTINCT:
                self.quantities[cell.text] = value


def _total(values: Array) -> float:
    with np.errstate(over="ignore", invalid="ignore"):
        return float(values.sum())


def merged(profiles: list[ColumnProfile]) -> ColumnProfile:
    """Combine one column's profiles from several files. The examples of the earlier files are preferred.

    `missing_markers`, `sums`, `low` and `high` are not combined, and keep their defaults.
    """
    total = ColumnProfile()
    for profile in profiles:
        total.n_numbers += profile.n_numbers
        total.n_words += profile.n_words
        total.n_rows += profile.n_rows
        total.all_whole &= profile.all_whole
        total.has_leading_zeros |= profile.has_leading_zeros
        total.has_long_digits |= profile.has_long_digits
        total.numbers |= profile.numbers
        total.words |= profile.words
        total.units |= profile.units
        total.examples = profile.examples | total.examples
        total.quantities |= profile.quantities
        total.quantity_units += profile.quantity_units
    return total

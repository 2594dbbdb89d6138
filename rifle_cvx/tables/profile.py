"""What the cells of one column of text look like, gathered block by block."""

import math
import re
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from rifle_cvx.support.checks import Indices
from rifle_cvx.tables.numbers import NUMBER_GAPS, parse_number, plain_numbers

_MOST_KEPT = 300
_THOUSANDS_OR_DECIMAL = r"[+-]?[1-9]\d{0,2}\.\d{3}"
_SURE_DOT = re.compile(rf"^(?!{_THOUSANDS_OR_DECIMAL}$).*\..*$", re.MULTILINE)
_UNSURE_DOT = re.compile(rf"^{_THOUSANDS_OR_DECIMAL}$", re.MULTILINE)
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
    decimal mark; and "either" for one such as 1,234 whose value depends on the mark.
    """

    n_numbers: int = 0
    n_words: int = 0
    n_rows: int = 0
    whole: bool = True
    padded: bool = False
    long: bool = False
    numbers: set[float] = field(default_factory=set)
    words: set[str] = field(default_factory=set)
    units: set[str] = field(default_factory=set)
    examples: dict[str, Cell] = field(default_factory=dict)

    def add(self, file: str, cells: np.ndarray, lines: Indices, codes: Collection[str], mark: str | None) -> None:
        self.n_rows += len(cells)
        plain = None if codes or mark == "," else plain_numbers(cells)
        if plain is None:
            self._add_each(file, cells, lines, codes, mark)
            return
        values, joined = plain
        values = values[~np.isnan(values)]
        self.n_numbers += len(values)
        if len(self.numbers) < _MOST_KEPT:
            self.numbers.update(pd.unique(values)[:_MOST_KEPT].tolist())
        self.units.update([""] * bool(joined))
        self._add_digits(joined)
        if "." in joined and "." not in self.examples:
            for sort, pattern in ((".", _SURE_DOT), ("either", _UNSURE_DOT)):
                if found := pattern.search(joined):
                    line = int(lines[np.argmax(cells == found[0])])
                    self.examples.setdefault(sort, Cell(file, line, found[0]))
                    break

    def _add_digits(self, text: str) -> None:
        self.whole = self.whole and not any(char in text for char in ".,eEi")
        if self.whole:
            self.padded = self.padded or bool(_PADDED.search(f"\n{text}\n"))
            self.long = self.long or bool(_LONG.search(text))

    def _add_each(self, file: str, cells: np.ndarray, lines: Indices, codes: Collection[str], mark: str | None) -> None:
        positions, distinct = pd.factorize(cells)
        _, first, counts = np.unique(positions, return_index=True, return_counts=True)
        for cell, line, count in zip(distinct, lines[first].tolist(), counts.tolist(), strict=True):
            text = cell.strip()
            if text.lower() in NUMBER_GAPS or text.lower() in codes:
                if text.lower() == "none":
                    self.words.add(text)
                continue
            number = parse_number(text)
            values = {} if number is None else {".": number.dot, ",": number.comma}
            values = {key: value for key, value in values.items() if not math.isnan(value) and mark in (None, key)}
            if number is None or not values:
                self.n_words += count
                sort = "word"
                if len(self.words) < _MOST_KEPT:
                    self.words.add(text)
            else:
                self.n_numbers += count
                self.units.add(number.unit)
                self._add_digits(text)
                sort = "".join(values) if len(values) == 1 else "either" if number.dot != number.comma else "plain"
                if len(self.numbers) < _MOST_KEPT:
                    self.numbers.add(next(iter(values.values())))
            self.examples.setdefault(sort, Cell(file, line, text))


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
    )

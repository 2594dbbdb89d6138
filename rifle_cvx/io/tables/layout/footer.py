"""Which of a file's last rows are totals or notes, and not data."""

import math
import re
from collections.abc import Collection, Sequence

from rifle_cvx.io.tables.cells.texts import Record
from rifle_cvx.io.tables.layout.header import count_filled
from rifle_cvx.io.tables.numbers import NUMBER_GAPS, is_number, parse_number, parse_quantity
from rifle_cvx.io.tables.options import Remarks
from rifle_cvx.io.tables.profile import Profile

_LABEL = re.compile(
    r"(?i)((grand|overall|column) )?(totals?|totale?s?|totaal|sums?|summe|somme|suma|gesamt(summe|ergebnis)?|insgesamt"
    r"|mean|average|median)( \(.*\)| of .*| all.*)?:?"
)
# These may be a state or a name, so they count only below a row of totals or means.
_STATISTIC = re.compile(r"(?i)(s\.?[de]m?|std|st\w*\.? ?(dev|err)\w*|var(iance)?|(min|max)(imum)?|n|count)[.:]?")
_SUBTOTAL = re.compile(r"(?i)sub-?totals?\b.*|zwischensumme|sous-total")
_NOTE = re.compile(
    r"(?i)(sources?|notes?|quelle|footnotes?)\s*:|[*†©#]+\s*\w|\(\d+ rows?\b|(generated|exported) \w|```$"
)


def counted_start(tail: Sequence[Record], n_rows: int) -> int:
    """Where the last `n_rows` rows that are not blank start."""
    filled = [position for position, (_, cells) in enumerate(tail) if count_filled(cells)]
    return filled[-n_rows:][0] if n_rows and filled else len(tail)


def notes_start(tail: Sequence[Record], width: int) -> int:
    """Notes fill only their first cell, and either read like a note or are prose set apart by a blank row."""
    start = len(tail)
    for position in range(len(tail) - 1, 0, -1) if width > 1 else ():
        cells = tail[position][1]
        if count_filled(cells[1:]):
            break
        is_apart = not count_filled(tail[position - 1][1])
        if cells and (_NOTE.match(cells[0].strip()) or (is_apart and len(cells[0].split()) > 2)):
            start = position
    return start


def totals_start(tail: Sequence[Record], summing: Collection[int]) -> int:
    """Where totals would start: at the closing rows that are labelled so or sum by formula, or else at the last."""
    filled = [position for position, (line, cells) in enumerate(tail) if count_filled(cells) or line in summing]
    start = filled[-1] if filled else len(tail)
    for position in reversed(filled):
        line, cells = tail[position]
        if _label(cells) or line in summing:
            start = position
        elif not _label(cells, _STATISTIC):
            break
    return start


def with_blanks_above(tail: Sequence[Record], start: int) -> int:
    while 0 < start < len(tail) and not count_filled(tail[start - 1][1]):
        start -= 1
    return start


def are_totals(file: str, row: Record, profiles: Sequence[Profile], remarks: Remarks) -> bool:
    """Judge a row against the columns above it. A doubtful row stays in the data, with a warning."""
    line, cells = row
    pairs = [(cell.strip(), each) for cell, each in zip(cells, profiles, strict=False)]
    pairs = [(cell, each) for cell, each in pairs if cell.lower() not in NUMBER_GAPS]
    numbers = [(cell, each) for cell, each in pairs if _values(cell) and each.n_filled > each.n_words]
    beyond = [(cell, each) for cell, each in numbers if not any(each.low <= v <= each.high for v in _values(cell))]
    n_sums = sum(_is_sum(cell, each) for cell, each in beyond)
    has_level = any(cell in each.words for cell, each in pairs)
    n_above = max(each.n_filled for each in profiles)
    if label := _label(cells):
        is_among_numbers = any(cell == label and each.n_numbers and not each.n_words for cell, each in pairs)
        is_mean = any(_is_sum(cell, each, mean=True) for cell, each in numbers)
        is_sure = n_above > 1 and (
            n_sums > 0 or (not has_level and (is_among_numbers or is_mean or 2 * len(beyond) > len(numbers)))
        )
        is_doubtful = n_above > 1 and not any(label in each.words for each in profiles)
    else:
        n_all = sum(_is_sum(cell, each) for cell, each in numbers)
        is_doubtful = n_sums > 0 and n_above > 2 and 2 * n_all >= len(numbers)
        is_sure = is_doubtful and not has_level and (n_above >= 8 or (n_sums > 1 and n_all == len(numbers)))
    if is_doubtful and not is_sure:
        remarks.warnings.append(
            f"{file}: line {line} may be a row of totals, but was kept as data; --footer 1 leaves it out, "
            "and --footer 0 confirms it."
        )
    return is_sure


def warn_of_inner_totals(file: str, profiles: Sequence[Profile], remarks: Remarks) -> None:
    """Subtotals, or a total above the other rows, which is then half of its column's sum."""
    words = sorted(word for each in profiles for word in each.words)
    has_half = any(
        each.n_numbers > 3 and each.high > 0 and math.isclose(2 * each.high, each.sums.dot) for each in profiles
    )
    if found := [word for word in words if _SUBTOTAL.fullmatch(word) or (has_half and _LABEL.fullmatch(word))]:
        remarks.warnings.append(f"{file}: rows marked {found[0]!r} were kept as data; if they are totals, delete them.")


def _label(cells: list[str], pattern: re.Pattern[str] = _LABEL) -> str | None:
    first = next((cell.strip() for cell in cells if cell.strip() and not is_number(cell)), "")
    return first if pattern.fullmatch(first) else None


def _values(cell: str) -> list[float]:
    number = parse_number(cell) or parse_quantity(cell)
    return [value for value in (number.dot, number.comma) if math.isfinite(value)] if number else []


def _is_sum(cell: str, profile: Profile, *, mean: bool = False) -> bool:
    """Equal but for rounding, of the total itself or of the values that it was summed from."""
    count = profile.n_filled - profile.n_words
    decimals = re.search(r"[.,](\d+)\D*$", cell)
    step = 10.0 ** -min(len(decimals[1]), 300) if decimals else float(mean or not profile.whole)
    for total in (profile.sums.dot, profile.sums.comma):
        expected = total / count if mean else total
        slack = min(step * (0.5 if mean else math.sqrt(count)), 0.01 * abs(expected)) + 1e-6 * abs(expected)
        if math.isfinite(total) and any(abs(value - expected) <= slack for value in _values(cell)):
            return True
    return False

"""Which of a file's last rows are totals or notes, and not data.

`tail` is always the last records of the file, and the functions that find a start return a position in it.
"""

import math
import re
from collections.abc import Collection, Sequence

from rifle_cvx.io.tables.cells.texts import Record
from rifle_cvx.io.tables.layout.header import count_nonblank
from rifle_cvx.io.tables.numbers import NUMERIC_MISSING_MARKERS, is_number, parse_number, parse_quantity
from rifle_cvx.io.tables.options import ReaderMessages
from rifle_cvx.io.tables.profile import ColumnProfile

# Below this many rows, a value that equals its column's sum is taken to be no coincidence.
_LEAST_ROWS_FOR_ONE_SUM = 8
# A total may miss the sum by its rounding, but by no more than this share, or coarse values would match anything.
_MOST_ROUNDING_SHARE = 0.01
# This much more is allowed for the error of floating-point arithmetic.
_ARITHMETIC_SHARE = 1e-6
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
    """Return where the last `n_rows` rows that are not blank start."""
    nonblank = [position for position, (_, cells) in enumerate(tail) if count_nonblank(cells)]
    return nonblank[-n_rows:][0] if n_rows and nonblank else len(tail)


def notes_start(tail: Sequence[Record], width: int) -> int:
    """Return where the closing notes start.

    A note has text only in its first cell. It starts as notes do ("Source:"), or has three words or more and follows a
    blank row. A table of one column is taken to have none.
    """
    start = len(tail)
    if width <= 1:
        return start
    rows = [cells for _, cells in tail]
    for position in reversed(range(1, len(rows))):
        cells = rows[position]
        if count_nonblank(cells[1:]):
            break
        is_apart = not count_nonblank(rows[position - 1])
        if cells and (_NOTE.match(cells[0].strip()) or (is_apart and len(cells[0].split()) > 2)):
            start = position
    return start


def totals_start(tail: Sequence[Record], sum_lines: Collection[int]) -> int:
    """Return where a footer of totals would start, for `are_totals` to confirm.

    That is the first of the closing rows that have a label such as "Total", or whose line is in `sum_lines`. If there
    is no such row, it is the last row that is not blank.
    """
    nonblank = [position for position, (line, cells) in enumerate(tail) if count_nonblank(cells) or line in sum_lines]
    start = nonblank[-1] if nonblank else len(tail)
    for position in reversed(nonblank):
        line, cells = tail[position]
        if _label(cells) or line in sum_lines:
            start = position
        elif not _label(cells, _STATISTIC):
            break
    return start


def with_blanks_above(tail: Sequence[Record], start: int) -> int:
    """Move the start of a footer, if there is one, up over the blank rows above it."""
    rows = [cells for _, cells in tail]
    while 0 < start < len(rows) and not count_nonblank(rows[start - 1]):
        start -= 1
    return start


def are_totals(file: str, row: Record, profiles: Sequence[ColumnProfile], messages: ReaderMessages) -> bool:
    """Return whether a row is surely totals or means of the columns above it. A doubtful row gets a warning."""
    line, cells = row
    observed = [
        (cell.strip(), profile)
        for cell, profile in zip(cells, profiles, strict=False)
        if cell.strip().lower() not in NUMERIC_MISSING_MARKERS
    ]
    numbers = [(cell, profile) for cell, profile in observed if _values(cell) and profile.n_observed > profile.n_words]
    out_of_range = [(cell, profile) for cell, profile in numbers if not _is_in_range(cell, profile)]
    # A sum within its column's range could be an ordinary value, so it is weaker evidence.
    n_clear_sums = sum(_is_sum(cell, profile) for cell, profile in out_of_range)
    has_known_level = any(cell in profile.words for cell, profile in observed)
    n_rows_above = max(profile.n_observed for profile in profiles)

    label = _label(cells)
    if label:
        is_in_numeric_column = any(
            cell == label and profile.n_numbers and not profile.n_words for cell, profile in observed
        )
        has_mean = any(_is_sum(cell, profile, mean=True) for cell, profile in numbers)
        is_unlike_data = is_in_numeric_column or has_mean or 2 * len(out_of_range) > len(numbers)
        is_sure = n_rows_above > 1 and (n_clear_sums > 0 or (is_unlike_data and not has_known_level))
        is_possible = n_rows_above > 1 and not any(label in profile.words for profile in profiles)
    else:
        n_sums = sum(_is_sum(cell, profile) for cell, profile in numbers)
        is_possible = n_clear_sums > 0 and n_rows_above > 2 and 2 * n_sums >= len(numbers)
        is_no_coincidence = n_rows_above >= _LEAST_ROWS_FOR_ONE_SUM or (n_clear_sums > 1 and n_sums == len(numbers))
        is_sure = is_possible and is_no_coincidence and not has_known_level
    if is_possible and not is_sure:
        messages.warnings.append(
            f"{file}: line {line} may be a row of totals, but was kept as data; --footer 1 leaves it out, "
            "and --footer 0 confirms it."
        )
    return is_sure


def _is_in_range(cell: str, profile: ColumnProfile) -> bool:
    return any(profile.low <= value <= profile.high for value in _values(cell))


def warn_of_inner_totals(file: str, profiles: Sequence[ColumnProfile], messages: ReaderMessages) -> None:
    """Warn of subtotals, or of a total above the other rows, which is then half of its column's sum."""
    words = sorted(word for profile in profiles for word in profile.words)
    has_half = any(
        profile.n_numbers > 3 and profile.high > 0 and math.isclose(2 * profile.high, profile.sums.dot)
        for profile in profiles
    )
    labels = [word for word in words if _SUBTOTAL.fullmatch(word) or (has_half and _LABEL.fullmatch(word))]
    if labels:
        messages.warnings.append(
            f"{file}: rows marked {labels[0]!r} were kept as data; if they are totals, delete them."
        )


def _label(cells: list[str], pattern: re.Pattern[str] = _LABEL) -> str | None:
    """Return a row's first cell of text, if it matches the pattern."""
    first = next((cell.strip() for cell in cells if cell.strip() and not is_number(cell)), "")
    return first if pattern.fullmatch(first) else None


def _values(cell: str) -> list[float]:
    """Return the finite values that a cell has under either decimal mark."""
    number = parse_number(cell) or parse_quantity(cell)
    return [value for value in (number.dot, number.comma) if math.isfinite(value)] if number else []


def _is_sum(cell: str, profile: ColumnProfile, *, mean: bool = False) -> bool:
    """Return whether a cell is its column's sum, or mean, but for the rounding of itself or of the values."""
    count = profile.n_observed - profile.n_words
    decimals = re.search(r"[.,](\d+)\D*$", cell)
    if decimals:
        # The value of the last written digit. The cap keeps it within the range of a float.
        last_place = 10.0 ** -min(len(decimals[1]), 300)
    elif profile.all_whole and not mean:
        last_place = 0.0
    else:
        last_place = 1.0
    # The rounding errors of the terms of a sum add up like a random walk.
    rounding = last_place * (0.5 if mean else math.sqrt(count))
    for total in (profile.sums.dot, profile.sums.comma):
        expected = total / count if mean else total
        tolerance = min(rounding, _MOST_ROUNDING_SHARE * abs(expected)) + _ARITHMETIC_SHARE * abs(expected)
        if math.isfinite(total) and any(abs(value - expected) <= tolerance for value in _values(cell)):
            return True
    return False

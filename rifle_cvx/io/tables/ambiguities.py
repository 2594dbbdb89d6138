"""Warnings about columns of text that can be read in more than one way."""

import re
from collections.abc import Mapping

from rifle_cvx.io.tables.numbers import tidied
from rifle_cvx.io.tables.profile import ColumnProfile

_NUMBER = r"[-+]?[.,]?\d[\d.,'`_· ]*"
_DECIMAL = r"[-+]?\d*[.,·]\d+"
# Cells that are meant as numbers but cannot be parsed as one. Dates, times, ranges and labels such as A12 do not match.
_ALMOST_NUMBER = re.compile(
    "|".join(
        [
            rf"[<>≤≥~≈]=? ?{_NUMBER}",  # Censored or approximate.
            rf"{_NUMBER}([-*†‡‰]+|,-+|[kKM]|bn|mn|[¼-¾⅐-⅞])",  # Flagged, abbreviated, or with a late sign.
            rf"{_DECIMAL} ?(\(?[a-z]\)?|[B+]|[-+]\d{{3}})",  # With a footnote, or an exponent without its letter.
            rf"{_NUMBER}(±|\+/-) ?{_NUMBER}|{_DECIMAL} \({_NUMBER}\)",  # With a margin of error.
            rf"{_NUMBER}[x×*] ?10\^?[-+⁻]?[\d⁰¹²³⁴-⁹]+",  # Times a power of ten.
            r"(\d+ )?\d{1,2}/\d{1,2}",  # A fraction.
            rf"""=?["']{_NUMBER}["']?""",  # In quotes.
            # With a currency that the parser does not know.
            rf"(kr|Rs|Rp|RM|Fr|zł|Kč|CAD|AUD|JPY|CNY|INR|SEK|NOK|DKK)\.? ?{_NUMBER}|[A-Z]{{3}} {_DECIMAL}|R {_DECIMAL}",
            # With an unusual separator or decimal mark, or in Arabic, Persian or Devanagari digits.
            r"[-+]?\d{1,3}([`_]\d{3})+|[-+]?\d+·\d+|[٠-٩۰-۹०-९٫.]+",
            rf"(.* )?({_DECIMAL} +{_NUMBER}|{_NUMBER} {_DECIMAL})( .*)?",  # Several columns that were not split.
        ]
    )
)
# What Stata, SAS, MySQL, pandas, C and spreadsheets in other languages write for a missing value.
_PROGRAM_MARKER = re.compile(r"\.[a-z_A-Z.]|\\N|NaT|-nan|-?1\.#[A-Z]+0*|#(NV|N/[BD]|[¡¿]?[A-ZÀ-Ý/0]+[!?])")
# More distinct words than this beside numbers are labels, and not markers for missing or censored values.
_MOST_MARKERS = 3
# Fewer distinct values than this, such as <50 and >50, are classes.
_LEAST_MEASUREMENTS = 3
# A longer word is prose, on which the patterns could be slow.
_LONGEST_TESTED_WORD = 200
# Codes for countries, regions and the like have at most this many letters.
_LONGEST_ABBREVIATION = 4


def looks_numeric(profile: ColumnProfile) -> bool:
    """Return whether a column with words in it is probably measurements all the same.

    It is if most of its distinct words are almost numbers, such as <0.5, or if it has only a few other words beside
    numbers that are fractional or at least twice as varied as the words.
    """
    short_words = [word for word in profile.words if len(word) < _LONGEST_TESTED_WORD]
    n_almost = sum(bool(_ALMOST_NUMBER.fullmatch(tidied(word))) for word in short_words)
    n_distinct = n_almost + len(profile.numbers)
    if 2 * n_almost > len(profile.words) and n_distinct >= _LEAST_MEASUREMENTS:
        return True
    are_measured = not profile.all_whole or len(profile.numbers) >= 2 * len(profile.words)
    return len(profile.numbers) > 1 and are_measured and len(profile.words) - n_almost <= _MOST_MARKERS


def marker_warning(name: str, profile: ColumnProfile) -> str | None:
    """Return a warning if a level is some program's way to write a missing value."""
    markers = sorted(filter(_PROGRAM_MARKER.fullmatch, profile.words))
    if not markers:
        return None
    return f"Column {name!r} has {markers[0]!r}, which was kept as a level; --na '{markers[0]}' declares it missing."


def lost_level_warning(name: str, profiles: Mapping[str, ColumnProfile]) -> str | None:
    """Return a warning if a cell such as NA, Nan or Null was read as missing, but may be a level (North America).

    There is none if a numeric column of the file writes its missing values in the same way.

    In a text column it warns only of a title-case spelling, such as Na, and of NA beside empty cells or mostly upper-
    case codes. It never warns if the levels are only yes and no, or true and false.
    """
    profile = profiles[name]
    cell = profile.examples.get("wordlike")
    if cell is None or not profile.n_words:
        return None
    if any(cell.text.lower() in other.missing_markers for other in profiles.values() if not other.n_words):
        return None
    codes = [word for word in profile.words if len(word) > 1 and word.isalpha() and word.isupper()]
    has_abbreviation = any(len(code) <= _LONGEST_ABBREVIATION for code in codes)
    is_like_codes = cell.text == "NA" and 2 * len(codes) > len(profile.words) and has_abbreviation
    is_yes_or_no = {word.lower() for word in profile.words} <= {"true", "false", "yes", "no"}
    # The column has empty cells too, so NA would be its second way to write a missing value.
    is_second_spelling = cell.text == "NA" and "" in profile.missing_markers
    if is_yes_or_no or not (is_like_codes or is_second_spelling or cell.text.istitle()):
        return None
    return (
        f"Column {name!r} has {cell}, which was read as missing; if it is a level, write it as '{cell.text} with a "
        f"leading apostrophe. --na {cell.text} confirms the guess."
    )


def thousands_warning(name: str, profile: ColumnProfile, mark: str) -> str | None:
    """Return a warning for 1.200 beside 900: a program that writes decimals as 1.200 would write 900.000."""
    cell = profile.examples.get("round")
    plain = profile.examples.get("plain")
    if cell is None or plain is None or mark not in cell.text or mark in profile.examples:
        return None
    other = "," if mark == "." else "."
    return (
        f"Column {name!r} has {cell}, which was read as a decimal, beside the whole number {plain.text}; "
        f"if it counts thousands, use --decimal {other} (and --decimal {mark} confirms the guess)."
    )

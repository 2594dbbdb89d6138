"""Deciding what each column of text holds, and converting it."""

import math
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from rifle_cvx._utils.checks import Array, name_list
from rifle_cvx.io.tables.ambiguities import looks_numeric, marker_warning
from rifle_cvx.io.tables.cells.plain import plain_numbers
from rifle_cvx.io.tables.cells.texts import Texts, distinct, lengths
from rifle_cvx.io.tables.escapes import unescaped
from rifle_cvx.io.tables.numbers import SHEET_ERRORS, TEXT_MISSING_MARKERS, is_measure, parse_number, parse_quantity
from rifle_cvx.io.tables.options import ReaderMessages, TableError
from rifle_cvx.io.tables.profile import ColumnProfile

_TRUTHS = {"true": True, "false": False}
# A column with more distinct words is free text, in which near duplicates are no surprise.
_MOST_COMPARED_WORDS = 200
# A lone word among numbers may be the real header if it is this near the top of the file.
_LAST_HEADER_LINE = 10
# With this many numbers for each word, the words are stray cells whatever the numbers look like.
_OVERWHELMING_MAJORITY = 50
# A smaller majority is enough if the numbers look like measurements.
_CLEAR_MAJORITY = 3
# Coded answers such as "1 low" have about one distinct number for each word. Measurements have at least this many.
_VALUES_PER_LABEL = 4


def guess_kind(name: str, profile: ColumnProfile, declared: str | None, messages: ReaderMessages) -> str:
    """Return a column's kind: "number", "integer", "boolean" or "text".

    `declared` is the kind that the user or a fitted model has set: "number", "text" or None. "Word" and "quantity" are
    defined in `ColumnProfile`.
    """
    if profile.quantity_units and declared != "text":
        profile = _with_quantities_settled(name, profile, declared == "number", messages)
    if declared != "number" and len(profile.words) < _MOST_COMPARED_WORDS:
        _warn_of_spellings(name, profile.words, messages)
    if declared == "text":
        return "text"
    is_declared_numeric = declared == "number"
    if profile.n_words:
        return _kind_with_words(name, profile, is_declared_numeric, messages)
    return _kind_without_words(name, profile, is_declared_numeric, messages)


def _kind_with_words(name: str, profile: ColumnProfile, is_declared_numeric: bool, messages: ReaderMessages) -> str:
    """Return "boolean" or "text", or refuse a numeric column that has stray words in it."""
    word = profile.examples["word"]
    if is_declared_numeric or _is_numeric_with_strays(profile):
        raise TableError(
            f"column {name!r} holds numbers, but has {word}; correct it, declare it missing "
            f"with --na, or read the column as levels with --categorical{_header_hint(profile)}"
        )
    is_mostly_numbers = profile.n_numbers > profile.n_words
    if is_mostly_numbers or looks_numeric(profile):
        messages.warnings.append(
            f"Column {name!r} {'is mostly' if is_mostly_numbers else 'looks like'} numbers, but was read as levels "
            f"because of {word}; write that as a plain number, or declare it missing with "
            f"--na. --categorical confirms the guess{_header_hint(profile)}."
        )
    elif warning := marker_warning(name, profile):
        messages.warnings.append(warning)
    is_boolean = not profile.n_numbers and all(level.lower() in _TRUTHS for level in profile.words)
    return "boolean" if is_boolean else "text"


def _kind_without_words(name: str, profile: ColumnProfile, is_declared_numeric: bool, messages: ReaderMessages) -> str:
    """Return "number" or "integer", or "text" for digits that are labels, such as postcodes."""
    is_complete = profile.n_numbers == profile.n_rows
    if not is_declared_numeric:
        if profile.words and not profile.n_numbers:
            # The column has nothing but "None", which is then a level.
            return "text"
        if profile.all_whole and (profile.has_leading_zeros or profile.has_long_digits):
            if not profile.has_leading_zeros and is_complete and max(map(abs, profile.numbers)) < 2**63:
                return "integer"
            messages.notes.append(f"Column {name!r} has leading zeros or over 15 digits, so it is text; see --numeric.")
            return "text"
    _check_units(name, profile, messages)
    return "integer" if profile.all_whole and not profile.has_long_digits and is_complete else "number"


def _header_hint(profile: ColumnProfile) -> str:
    """Suggest --skip if the column's only word may be its real header."""
    line = profile.examples["word"].line
    if profile.n_words == 1 and line <= _LAST_HEADER_LINE:
        return f"; if that line is the header, use --skip {line - 1}"
    return ""


def _with_quantities_settled(
    name: str, profile: ColumnProfile, is_declared_numeric: bool, messages: ReaderMessages
) -> ColumnProfile:
    """Count a column's quantities as numbers or as words.

    Cells such as 3750 g are numbers if they share one unit. Those such as 1 low and 2 high are words.
    """
    n_quantities = profile.quantity_units.total()
    example = profile.examples["quantity"]
    # One spelling of each distinct unit.
    units = sorted({_normalised_unit(unit): unit.strip() for unit in profile.quantity_units}.values())
    values = profile.numbers | set(profile.quantities.values())
    has_known_unit = any(map(is_measure, units))
    may_be_numeric = is_declared_numeric or n_quantities + profile.n_numbers >= _CLEAR_MAJORITY * profile.n_words

    if may_be_numeric and len(units) > 1:
        n_measured = sum(count for unit, count in profile.quantity_units.items() if is_measure(unit))
        if 2 * n_measured > n_quantities or (has_known_unit and len(values) > _VALUES_PER_LABEL * len(units)):
            raise TableError(
                f"column {name!r} mixes the units {' and '.join(units[:5])}; convert them to one, "
                "or read the column as levels with --categorical"
            )

    # An unknown word is a unit only if no number goes without it.
    is_unit = has_known_unit or (not profile.n_numbers and (is_declared_numeric or len(values) > 1))
    if may_be_numeric and len(units) == 1 and is_unit:
        _report_dropped_unit(name, profile, units[0], messages)
        return replace(profile, n_numbers=profile.n_numbers + n_quantities, numbers=values)

    if may_be_numeric and len(values) > _VALUES_PER_LABEL * (len(units) + 1) and n_quantities > profile.n_numbers:
        messages.warnings.append(f"Column {name!r} was read as text; if {example} is a measurement, give all one unit.")
    return replace(
        profile,
        n_words=profile.n_words + n_quantities,
        words=profile.words | set(profile.quantities),
        examples={"word": example} | profile.examples,
    )


def _report_dropped_unit(name: str, profile: ColumnProfile, unit: str, messages: ReaderMessages) -> None:
    """Say that a column's one unit was dropped, or refuse the column if it has a currency or percent sign too."""
    example = profile.examples["quantity"]
    message = f"Column {name!r} is in {unit}, as in {example}; the unit was dropped, and the numbers kept"
    if profile.n_numbers:
        messages.warnings.append(f"{message}. Its {profile.n_numbers} bare numbers were taken to be in {unit} too.")
    else:
        messages.notes.append(f"{message}. --categorical reads it as levels.")
    if signs := sorted(profile.units - {""}):
        raise TableError(f"column {name!r} mixes the units {signs[0]} and {unit}; convert them to one")


def _normalised_unit(unit: str) -> str:
    """Return one spelling for the forms of a unit, such as lb, Lbs and lbs."""
    unit = unicodedata.normalize("NFKC", unit.strip().rstrip("."))
    # In a symbol of up to three letters, the case of a leading m tells milli from mega.
    unit = unit[0] + unit[1:].casefold() if unit[:1] in ("m", "M") and len(unit) < 4 else unit.casefold()
    # In a short symbol such as ms, the s is not a plural.
    return unit.removesuffix("s") if len(unit) > 2 else unit


def settle_missing_markers(
    file: str, profiles: Mapping[str, ColumnProfile], categorical: Collection[str], messages: ReaderMessages
) -> list[str]:
    """Report how a file writes its missing values, and return the text columns in which "." means missing.

    It does if the file's numeric columns use it too. It also does if the file has no usual marker, such as NA or an
    empty cell, unless the user declared the column `categorical`.
    """
    _note_error_cells(file, profiles, messages)
    numeric_markers = {
        marker for profile in profiles.values() if not profile.n_words for marker in profile.missing_markers
    }
    text_markers = {name: profile.missing_markers for name, profile in profiles.items() if profile.n_words}
    has_usual_marker = any(profile.missing_markers & TEXT_MISSING_MARKERS for profile in profiles.values())
    dotted = [
        name
        for name, markers in text_markers.items()
        if "." in markers and ("." in numeric_markers or (not has_usual_marker and name not in categorical))
    ]
    if dotted or "." in numeric_markers:
        also = f", in the text of {name_list(dotted)} too" if dotted else ""
        messages.notes.append(f"{file} writes its missing values as '.', so those cells were read as missing{also}.")
    settled = {*dotted, *categorical}
    for marker in sorted({"."} | (numeric_markers - TEXT_MISSING_MARKERS - {"none"})):
        kept = [name for name, markers in text_markers.items() if marker in markers and name not in settled]
        if kept:
            messages.warnings.append(
                f"{marker!r} was kept as a level in {name_list(kept)}; --na {marker} declares it missing."
            )
    return dotted


def _note_error_cells(file: str, profiles: Mapping[str, ColumnProfile], messages: ReaderMessages) -> None:
    """Report a spreadsheet's error cells, such as #DIV/0!."""
    names = [name for name, profile in profiles.items() if profile.missing_markers & SHEET_ERRORS]
    if names:
        errors = sorted({error.upper() for name in names for error in profiles[name].missing_markers & SHEET_ERRORS})
        messages.notes.append(f"{file}: error cells ({', '.join(errors)}) in {name_list(names)} were read as missing.")


def _warn_of_spellings(name: str, words: Collection[str], messages: ReaderMessages) -> None:
    """Warn of the first two levels that differ only in letter case or outer punctuation."""
    seen: dict[str, str] = {}
    for word in sorted(words):
        other = seen.setdefault(unicodedata.normalize("NFKC", word).casefold().rstrip(".").lstrip("# "), word)
        if other != word and word.lower() not in _TRUTHS:
            messages.warnings.append(f"Column {name!r} has both {other!r} and {word!r}, which were kept as two levels.")
            return


def _is_numeric_with_strays(profile: ColumnProfile) -> bool:
    """Return whether a column is measurements with stray words, rather than codes such as 1, 2, 3 and U."""
    if profile.n_numbers >= _OVERWHELMING_MAJORITY * profile.n_words:
        return True
    if len(profile.numbers) >= _VALUES_PER_LABEL * (len(profile.words) + 1):
        return True
    # Measurements have fractions, or else are mostly distinct.
    looks_measured = not profile.all_whole or 2 * len(profile.numbers) > profile.n_numbers
    return looks_measured and profile.n_numbers >= _CLEAR_MAJORITY * profile.n_words


def _check_units(name: str, profile: ColumnProfile, messages: ReaderMessages) -> None:
    """Report a currency or percent sign that is dropped, and refuse a mixture of them."""
    units = sorted(profile.units - {""})
    if len(units) > 1:
        raise TableError(f"column {name!r} mixes the units {' and '.join(units)}; convert them to one")
    if units == ["%"] and "" in profile.units:
        messages.warnings.append(f"Only some cells of {name!r} have a % sign; 12% was read as 12, not as 0.12.")
    elif units:
        messages.notes.append(f"Column {name!r} is in {units[0]}; the sign was dropped, and the numbers kept.")


def decimal_marks(profiles: Mapping[str, ColumnProfile], sep: str) -> dict[str, str]:
    """Return the decimal mark of each numeric column: its own where it shows one, and otherwise the file's."""
    file_marks = {mark for profile in profiles.values() for mark in ".," if mark in profile.examples}
    default_mark = "," if file_marks == {","} else "."
    marks = {}
    for name, profile in profiles.items():
        own_marks = [mark for mark in ".," if mark in profile.examples]
        if len(own_marks) == 2:
            raise TableError(
                f"column {name!r} mixes decimal marks: {profile.examples['.']}, but {profile.examples[',']}; "
                "correct one of them"
            )
        ambiguous = profile.examples.get("either")
        # 1.234 is taken for a decimal, unless something in the file suggests decimal commas.
        if ambiguous and not own_marks and len(file_marks) != 1 and ("," in ambiguous.text or sep == ";" or file_marks):
            raise TableError(
                f"column {name!r} has {ambiguous}, which could be a decimal or a number of thousands; "
                "give the decimal mark with --decimal . or --decimal ,"
            )
        marks[name] = own_marks[0] if own_marks else default_mark
    return marks


def convert(
    cells: Texts, kind: str, mark: str, codes: Collection[str], stored: Array | None = None
) -> np.ndarray | pd.api.extensions.ExtensionArray:
    """Convert a column's cells to values of its kind, given its decimal mark and its codes for a missing value.

    `stored` has the numbers that need no parsing, such as those that a sheet stores, and NaN elsewhere.
    """
    if kind in ("number", "integer"):
        values = _as_floats(cells, mark, codes, stored)
        if kind == "number" or np.isnan(values).any():
            return values
        return _as_integers(cells, values)
    different, positions = distinct(cells)
    markers = TEXT_MISSING_MARKERS.union(codes)
    if kind == "boolean":
        markers |= {".", "-"}
    levels = [np.nan if cell.strip().lower() in markers else unescaped(cell) for cell in different]
    if kind == "text":
        return pd.Series(np.array(levels, dtype=object)).infer_objects().array.take(positions)
    truths = pd.array([_TRUTHS.get(str(level).lower()) for level in levels], dtype="boolean")[positions]
    return truths if truths.isna().any() else truths.to_numpy(dtype=bool)


def _as_floats(cells: Texts, mark: str, codes: Collection[str], stored: Array | None) -> Array:
    """Parse the cells that have no value in `stored`, and turn the `codes` for a missing value into NaN."""
    if stored is None:
        values = _numbers(cells, mark, codes)
    else:
        values = stored.copy()
        unparsed = np.flatnonzero(np.isnan(stored) & (lengths(cells) > 0))
        if len(unparsed):
            values[unparsed] = _numbers(cells.take(unparsed), mark, codes)
    if codes:
        values = np.where(np.isin(values, code_values(codes, mark)), np.nan, values)
    return values


def _as_integers(cells: Texts, values: Array) -> np.ndarray:
    """Convert whole numbers to integers. Those too large for a float to hold exactly are read again from the text."""
    if np.abs(values).max(initial=0) < 2**53:
        return values.astype(np.int64)
    pairs = zip(cells.to_pylist(), values, strict=True)
    return np.array([int(cell if cell.strip().lstrip("+-").isdecimal() else value) for cell, value in pairs])


def _numbers(cells: Texts, mark: str, codes: Collection[str]) -> Array:
    """Parse cells with Arrow if they are all plain, and otherwise one by one."""
    plain = plain_numbers(cells, mark, codes)
    if plain is not None:
        return plain.values
    different, positions = distinct(cells)
    return np.array([_number(cell, mark) for cell in different], dtype=np.float64)[positions]


def _number(text: str, mark: str) -> float:
    """Return a cell's value under this decimal mark, without any unit, or NaN if it is not a number."""
    number = parse_number(text) or parse_quantity(text)
    if number is None:
        return math.nan
    return number.dot if mark == "." else number.comma


def code_values(codes: Collection[str], mark: str = ".") -> list[float]:
    """Return the codes for a missing value as numbers, so that -999 matches -999.0. One that is text gives NaN."""
    return [_number(code, "." if "," not in code else mark) for code in codes]

"""Deciding what each column of text holds, and converting it."""

import math
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from rifle_cvx._utils.checks import Array, name_list
from rifle_cvx.io.tables.cells.plain import plain_numbers
from rifle_cvx.io.tables.cells.texts import Texts, distinct, lengths
from rifle_cvx.io.tables.doubts import looks_numeric, marker_warning
from rifle_cvx.io.tables.escapes import unescaped
from rifle_cvx.io.tables.numbers import SHEET_ERRORS, TEXT_GAPS, is_measure, parse_number, parse_quantity
from rifle_cvx.io.tables.options import Remarks, TableError
from rifle_cvx.io.tables.profile import Profile

_TRUTHS = {"true": True, "false": False}
_FEW_WORDS = 200


def guess_kind(name: str, profile: Profile, declared: str | None, remarks: Remarks) -> str:
    """ "number", "integer", "boolean" or "text". `declared` is "number", "text" or None."""
    if profile.suffixes and declared != "text":
        profile = _with_quantities_settled(name, profile, declared == "number", remarks)
    if declared != "number" and len(profile.words) < _FEW_WORDS:
        _warn_of_spellings(name, profile.words, remarks)
    if declared == "text":
        return "text"
    if profile.n_words and (declared or _is_numeric_with_strays(profile)):
        raise TableError(
            f"column {name!r} holds numbers, but has {profile.examples['word']}; correct it, make it a gap "
            f"with --na, or read the column as levels with --categorical{_header_hint(profile)}"
        )
    if profile.n_words:
        is_mostly_numbers = profile.n_numbers > profile.n_words
        if is_mostly_numbers or looks_numeric(profile):
            remarks.warnings.append(
                f"Column {name!r} {'is mostly' if is_mostly_numbers else 'looks like'} numbers, but was read as levels "
                f"because of {profile.examples['word']}; write that as a plain number, or declare it missing with "
                f"--na. --categorical confirms the guess{_header_hint(profile)}."
            )
        elif warning := marker_warning(name, profile):
            remarks.warnings.append(warning)
        is_boolean = not profile.n_numbers and all(word.lower() in _TRUTHS for word in profile.words)
        return "boolean" if is_boolean else "text"
    if not declared and profile.words and not profile.n_numbers:
        return "text"
    if not declared and profile.whole and (profile.padded or profile.long):
        if not profile.padded and profile.n_numbers == profile.n_rows and max(map(abs, profile.numbers)) < 2**63:
            return "integer"
        remarks.notes.append(f"Column {name!r} has leading zeros or over 15 digits, so it is text; see --numeric.")
        return "text"
    _check_units(name, profile, remarks)
    return "integer" if profile.whole and not profile.long and profile.n_numbers == profile.n_rows else "number"


def _header_hint(profile: Profile) -> str:
    line = profile.examples["word"].line
    return f"; if that line is the header, use --skip {line - 1}" if profile.n_words == 1 and line <= 10 else ""


def _with_quantities_settled(name: str, profile: Profile, is_numeric: bool, remarks: Remarks) -> Profile:
    """Cells such as 3750 g are numbers if they share one unit. Those such as 1 low and 2 high are words."""
    count, example = profile.suffixes.total(), profile.examples["quantity"]
    units = sorted({_singular(unit): unit.strip() for unit in profile.suffixes}.values())
    values = profile.numbers | set(profile.quantities.values())
    known = sum(map(is_measure, units))
    is_plausible = is_numeric or count + profile.n_numbers >= 3 * profile.n_words
    is_measured = 2 * sum(n for unit, n in profile.suffixes.items() if is_measure(unit)) > count
    if is_plausible and len(units) > 1 and (is_measured or (known and len(values) > 4 * len(units))):
        raise TableError(
            f"column {name!r} mixes the units {' and '.join(units[:5])}; convert them to one, "
            "or read the column as levels with --categorical"
        )
    is_unit = known or (not profile.n_numbers and (is_numeric or len(values) > 1))
    if is_plausible and len(units) == 1 and is_unit:
        said = f"Column {name!r} is in {units[0]}, as in {example}; the unit was dropped, and the numbers kept"
        if profile.n_numbers:
            remarks.warnings.append(f"{said}. Its {profile.n_numbers} bare numbers were taken to be in {units[0]} too.")
        else:
            remarks.notes.append(f"{said}. --categorical reads it as levels.")
        if signs := sorted(profile.units - {""}):
            raise TableError(f"column {name!r} mixes the units {signs[0]} and {units[0]}; convert them to one")
        return replace(profile, n_numbers=profile.n_numbers + count, numbers=values)
    if is_plausible and len(values) > 4 * len(units) + 4 and count > profile.n_numbers:
        remarks.warnings.append(f"Column {name!r} was read as text; if {example} is a measurement, give all one unit.")
    words, examples = profile.words | set(profile.quantities), {"word": example} | profile.examples
    return replace(profile, n_words=profile.n_words + count, words=words, examples=examples)


def _singular(unit: str) -> str:
    unit = unicodedata.normalize("NFKC", unit.strip().rstrip("."))
    # The case of a leading m tells milli from mega.
    unit = unit[0] + unit[1:].casefold() if unit[:1] in ("m", "M") and len(unit) < 4 else unit.casefold()
    return unit.removesuffix("s") if len(unit) > 2 else unit


def dotted_columns(file: str, profiles: Mapping[str, Profile], levels: Collection[str], remarks: Remarks) -> list[str]:
    """The text columns in which "." is a gap. The file's ways of writing gaps go into the remarks."""
    if errors := [name for name, each in profiles.items() if each.gaps & SHEET_ERRORS]:
        shown = sorted({gap.upper() for name in errors for gap in profiles[name].gaps & SHEET_ERRORS})
        remarks.notes.append(f"{file}: error cells ({', '.join(shown)}) in {name_list(errors)} were read as gaps.")
    among_numbers = {gap for each in profiles.values() if not each.n_words for gap in each.gaps}
    texts = {name: each.gaps for name, each in profiles.items() if each.n_words}
    is_only_gap = not any(each.gaps & TEXT_GAPS for each in profiles.values())
    dotted = [
        name
        for name, gaps in texts.items()
        if "." in gaps and ("." in among_numbers or (is_only_gap and name not in levels))
    ]
    if dotted or "." in among_numbers:
        also = f", in the text of {name_list(dotted)} too" if dotted else ""
        remarks.notes.append(f"{file} writes its gaps as '.', so those cells were read as gaps{also}.")
    for mark in sorted({"."} | (among_numbers - TEXT_GAPS - {"none"})):
        if kept := [name for name, gaps in texts.items() if mark in gaps and name not in (*dotted, *levels)]:
            remarks.warnings.append(f"{mark!r} was kept as a level in {name_list(kept)}; --na {mark} makes it a gap.")
    return dotted


def _warn_of_spellings(name: str, words: Collection[str], remarks: Remarks) -> None:
    seen: dict[str, str] = {}
    for word in sorted(words):
        other = seen.setdefault(unicodedata.normalize("NFKC", word).casefold().rstrip(".").lstrip("# "), word)
        if other != word and word.lower() not in _TRUTHS:
            remarks.warnings.append(f"Column {name!r} has both {other!r} and {word!r}, which were kept as two levels.")
            return


def _is_numeric_with_strays(profile: Profile) -> bool:
    """Codes such as 1, 2, 3 and U are levels. Measurements are not, whatever words stand among them."""
    if profile.n_numbers >= 50 * profile.n_words or len(profile.numbers) >= 4 * len(profile.words) + 4:
        return True
    measured = not profile.whole or 2 * len(profile.numbers) > profile.n_numbers
    return measured and profile.n_numbers >= 3 * profile.n_words


def _check_units(name: str, profile: Profile, remarks: Remarks) -> None:
    units = sorted(profile.units - {""})
    if len(units) > 1:
        raise TableError(f"column {name!r} mixes the units {' and '.join(units)}; convert them to one")
    if units == ["%"] and "" in profile.units:
        remarks.warnings.append(f"Only some cells of {name!r} have a % sign; 12% was read as 12, not as 0.12.")
    elif units:
        remarks.notes.append(f"Column {name!r} is in {units[0]}; the sign was dropped, and the numbers kept.")


def decimal_marks(profiles: Mapping[str, Profile], sep: str) -> dict[str, str]:
    """The mark of each numeric column of a file: its own where it shows one, and otherwise the file's."""
    shown = {mark for profile in profiles.values() for mark in ".," if mark in profile.examples}
    marks = {}
    for name, profile in profiles.items():
        own = [mark for mark in ".," if mark in profile.examples]
        if len(own) == 2:
            dot, comma = profile.examples["."], profile.examples[","]
            raise TableError(f"column {name!r} mixes decimal marks: {dot}, but {comma}; correct one of them")
        unsure = profile.examples.get("either")
        if not own and len(shown) != 1 and unsure and ("," in unsure.text or sep == ";" or shown):
            raise TableError(
                f"column {name!r} has {unsure}, which could be a decimal or a number of thousands; "
                "give the decimal mark with --decimal . or --decimal ,"
            )
        marks[name] = own[0] if own else "," if shown == {","} else "."
    return marks


def convert(
    cells: Texts, kind: str, mark: str, codes: Collection[str], stored: Array | None = None
) -> np.ndarray | pd.api.extensions.ExtensionArray:
    """`stored` has the numbers that need no parsing, such as those that a sheet stores, and NaN elsewhere."""
    if kind in ("number", "integer"):
        values = _numbers(cells, mark, codes) if stored is None else stored.copy()
        if stored is not None and len(rest := np.flatnonzero(np.isnan(stored) & (lengths(cells) > 0))):
            values[rest] = _numbers(cells.take(rest), mark, codes)
        if codes:
            values = np.where(np.isin(values, code_values(codes, mark)), np.nan, values)
        if kind == "number" or np.isnan(values).any():
            return values
        if np.abs(values).max(initial=0) < 2**53:
            return values.astype(np.int64)
        pairs = zip(cells.to_pylist(), values, strict=True)
        return np.array([int(cell if cell.strip().lstrip("+-").isdecimal() else value) for cell, value in pairs])
    different, positions = distinct(cells)
    gaps = TEXT_GAPS.union(codes, ".-" if kind == "boolean" else "")
    levels = [np.nan if cell.strip().lower() in gaps else unescaped(cell) for cell in different]
    if kind == "text":
        return pd.Series(np.array(levels, dtype=object)).infer_objects().array.take(positions)
    truths = pd.array([_TRUTHS.get(str(level).lower()) for level in levels], dtype="boolean")[positions]
    return truths if truths.isna().any() else truths.to_numpy(dtype=bool)


def _numbers(cells: Texts, mark: str, codes: Collection[str]) -> Array:
    if (plain := plain_numbers(cells, mark, codes)) is not None:
        return plain.values
    different, positions = distinct(cells)
    return np.array([_number(cell, mark) for cell in different], dtype=np.float64)[positions]


def _number(text: str, mark: str) -> float:
    number = parse_number(text) or parse_quantity(text)
    return math.nan if number is None else number.dot if mark == "." else number.comma


def code_values(codes: Collection[str], mark: str = ".") -> list[float]:
    """The numbers among the codes for a gap, which match by value: -999 is also -999.0."""
    return [_number(code, "." if "," not in code else mark) for code in codes]

"""What a user can tell the reader, and what it says back."""

import codecs
import difflib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from rifle_cvx._utils.checks import name_list

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "pipe": "|", "space": " "}

GapCodes = str | float | Iterable[str | float] | Mapping[str, str | float | Iterable[str | float]]


class TableError(ValueError):
    """A table cannot be read or written as asked."""


class TableWarning(UserWarning):
    """A table was read or written, but something in it needs a look."""


@dataclass
class Remarks:
    """`notes` record the reader's guesses; `warnings` are those that may well be wrong."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The arguments of `read_table`. `expected` gives a fitted model's kind for each column it knows.

    `rewrite_as` is the suffix under which the file will be written back: formulas that are kept need no value.
    `keep_empty_rows` keeps the place of blank rows between the records, for output that lines up with the input.
    With `all_rows_are_records` too, they and the closing blank rows are records in which every value is missing.
    """

    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    skip: int | None = None
    footer: int | None = None
    header: bool = True
    na: GapCodes = ()
    ignore: Sequence[str] = ()
    categorical: Sequence[str] = ()
    numeric: Sequence[str] = ()
    ids: Sequence[str] = ()
    keep_empty_rows: bool = False
    all_rows_are_records: bool = False
    expected: Mapping[str, str] | None = None
    rewrite_as: str | None = None

    def __post_init__(self) -> None:
        if self.sep is not None:
            object.__setattr__(self, "sep", separator(self.sep))
        if self.decimal is not None:
            decimal_mark(self.decimal)
        if self.footer is not None and self.footer < 0:
            raise TableError(f"footer counts rows, so it cannot be {self.footer}")
        if self.encoding is not None:
            try:
                "".encode(codecs.lookup(self.encoding).name)
            except LookupError:
                raise TableError(f"{self.encoding!r} is not an encoding; try utf-8 or cp1252") from None

    def gap_codes(self, names: Sequence[str]) -> dict[str, list[str]]:
        """Each column's extra codes for a gap, from "CODE", "COLUMN=CODE" or {column: codes}."""
        codes: dict[str, list[str]] = {name: [] for name in names}
        pairs: list[tuple[str, object]] = (
            [(column, code) for column, given in self.na.items() for code in as_list(given)]
            if isinstance(self.na, Mapping)
            else [str(code).rpartition("=")[::2] for code in as_list(self.na)]
        )
        for column, code in pairs:
            for name in [find_column(str(column), names, "--na")] if column else names:
                codes[name].append(str(code).strip())
        return codes


def separator(text: str) -> str:
    sep = _SEPARATOR_NAMES.get(text.lower(), text)
    if len(sep) != 1 or sep in '"\r\n':
        raise TableError(f"the separator must be one character, or 'tab'; got {text!r}")
    return sep


def decimal_mark(text: str) -> str:
    if text not in (".", ","):
        raise TableError(f"the decimal mark must be '.' or ','; got {text!r}")
    return text


def as_list(value: object) -> list[object]:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def matching_columns(wanted: str, names: Sequence[str]) -> list[str]:
    """The exact name if it is there, and otherwise those that differ only in letter case or outer spaces."""
    if wanted in names:
        return [wanted]
    return [name for name in names if name.strip().casefold() == wanted.strip().casefold()]


def find_column(wanted: str, names: Sequence[str], flag: str) -> str:
    found = matching_columns(str(wanted), names)
    if len(found) == 1:
        return found[0]
    if found:
        raise TableError(f"{flag} {wanted!r} could mean any of {name_list(found)}; match the letter case")
    close = difflib.get_close_matches(str(wanted), names, n=1)
    hint = f"did you mean {close[0]!r}?" if close else f"the columns are {name_list(names, most=30)}"
    raise TableError(f"{flag} names {wanted!r}, which is not a column; {hint}")


def find_columns(wanted: str | Iterable[str], names: Sequence[str], flag: str) -> list[str]:
    """Each item is a name, or several joined by commas."""
    return [
        find_column(part, names, flag)
        for item in map(str, as_list(wanted))
        for part in ([item] if matching_columns(item, names) else item.split(","))
    ]

"""What a user can tell the reader, and what it says back."""

import codecs
import difflib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from rifle_cvx._utils.checks import name_list

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "pipe": "|", "space": " "}

MissingCodes = str | float | Iterable[str | float] | Mapping[str, str | float | Iterable[str | float]]


class TableError(ValueError):
    """A table cannot be read or written as asked.

    The message says where the problem is and, where there is one, which option settles it. It is a `ValueError`.
    """


class TableWarning(UserWarning):
    """A table was read or written, but something in it needs a look.

    `read_table` issues one for each guess that may well be wrong, and `write_table` for each thing that it had to
    change or leave out. It is a `UserWarning`.
    """


@dataclass
class ReaderMessages:
    """The reader's messages. `notes` record its guesses, and `warnings` those that may well be wrong."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The arguments of `read_table`, and a few more for the commands.

    `expected` maps each column that a fitted model uses to its kind; those of kind "number" must be numeric.
    `rewrite_as` is the suffix of the output. If that writes a workbook back, uncomputed formulas are kept, not refused.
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
    na: MissingCodes = ()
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
                # Encoding an empty text also refuses codecs that are not for text, such as base64.
                "".encode(codecs.lookup(self.encoding).name)
            except LookupError:
                raise TableError(f"{self.encoding!r} is not an encoding; try utf-8 or cp1252") from None

    def missing_codes(self, names: Sequence[str]) -> dict[str, list[str]]:
        """Return each column's extra codes for a missing value, from "CODE", "COLUMN=CODE" or {column: codes}."""
        codes: dict[str, list[str]] = {name: [] for name in names}
        for column, code in self._columns_and_codes():
            targets = [find_column(str(column), names, "--na")] if column else names
            for name in targets:
                codes[name].append(str(code).strip())
        return codes

    def _columns_and_codes(self) -> Iterator[tuple[str, object]]:
        """Yield each code of `na` after its column, which is "" for a code of all columns."""
        if isinstance(self.na, Mapping):
            for column, codes in self.na.items():
                for code in as_list(codes):
                    yield column, code
        else:
            for entry in as_list(self.na):
                column, _, code = str(entry).rpartition("=")
                yield column, code


def separator(text: str) -> str:
    """Return the separator that the user gave as a character or by name, after checking it."""
    sep = _SEPARATOR_NAMES.get(text.lower(), text)
    if len(sep) != 1 or sep in '"\r\n':
        raise TableError(f"the separator must be one character, or 'tab'; got {text!r}")
    return sep


def decimal_mark(text: str) -> str:
    """Return the decimal mark that the user gave, after checking it."""
    if text not in (".", ","):
        raise TableError(f"the decimal mark must be '.' or ','; got {text!r}")
    return text


def as_list(value: object) -> list[object]:
    """Return a collection as a list, and a string or other single value as a list of one."""
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def matching_columns(wanted: str, names: Sequence[str]) -> list[str]:
    """Return the exact name if it is there, or else those that differ only in letter case or outer spaces."""
    if wanted in names:
        return [wanted]
    return [name for name in names if name.strip().casefold() == wanted.strip().casefold()]


def find_column(wanted: str, names: Sequence[str], flag: str) -> str:
    """Return the one column that the user means, or raise an error that names the `flag` and suggests a column."""
    matches = matching_columns(str(wanted), names)
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise TableError(f"{flag} {wanted!r} could mean any of {name_list(matches)}; match the letter case")
    close = difflib.get_close_matches(str(wanted), names, n=1)
    hint = f"did you mean {close[0]!r}?" if close else f"the columns are {name_list(names, most=30)}"
    raise TableError(f"{flag} names {wanted!r}, which is not a column; {hint}")


def find_columns(wanted: str | Iterable[str], names: Sequence[str], flag: str) -> list[str]:
    """Return the columns that the user means. Each item of `wanted` is a name, or several joined by commas."""
    columns: list[str] = []
    for item in map(str, as_list(wanted)):
        parts = [item] if matching_columns(item, names) else item.split(",")
        columns.extend(find_column(part, names, flag) for part in parts)
    return columns

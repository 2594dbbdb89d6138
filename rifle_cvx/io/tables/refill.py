"""Writing a table back with its gaps filled, and everything else as it was."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from rifle_cvx._utils.blocks import Streamed
from rifle_cvx._utils.checks import Mask, name_list
from rifle_cvx.io.tables.cells.texts import replaced
from rifle_cvx.io.tables.delimited import Dialect
from rifle_cvx.io.tables.files import Part, TextFile
from rifle_cvx.io.tables.formats.base import Fills, Original, Output, Rows, library_errors
from rifle_cvx.io.tables.formats.registry import output_format, output_suffix
from rifle_cvx.io.tables.formats.text import TEXT
from rifle_cvx.io.tables.numbers import number_text
from rifle_cvx.io.tables.table import File, Table
from rifle_cvx.io.tables.write import check_output, destination, named_separator, write_output
from rifle_cvx.preprocessing.series import rounded_decimal, with_fills

# From some rows, the columns that a model can fill, with its fills in them.
Filler = Callable[[pd.DataFrame], Mapping[str, pd.Series]]

_WHY_KEPT = {
    "declared": "declared missing values; --fill-declared fills them all, and --na COLUMN=CODE one code",
    "sheet": "gaps that are formulas or lie under a merged cell",
}


class Refill:
    """One file that goes back to its own format is changed only at its gaps. Anything else is written afresh."""

    def __init__(self, table: Table, path: str, *, verbatim: bool, fill_declared: bool) -> None:
        self._table, self._path, self._verbatim, self._fill_declared = table, path, verbatim, fill_declared
        original = table.files[0].original if len(table.files) == 1 else None
        self._original = original if original and output_suffix(path) in original.suffixes else None
        if self._original is None:
            check_output(path)
        self._counts: Counter[str] = Counter()

    def losses(self) -> list[str]:
        """What the input has and the output will not."""
        if self._original:
            return list(self._original.losses)
        table, found = self._table, output_format(self._path)
        said = []
        if any(file.sheet for file in table.texts):
            said.append("The output will have the values of one sheet, and not other sheets, formulas or formats.")
        if table.description.has_labels and not found.keeps_labels:
            said.append("The output will have labels in place of codes, and no labels of variables or of the file.")
        elif table.description.has_labels:
            said.append("The output will keep codes and labels, but not storage types or display formats.")
        if not self._fill_declared and (names := [name for file in table.typed for name in file.declared]):
            said.append(f"The declared missing values of {name_list(names)} will be plain gaps in the output.")
        return said

    def write(self, filler: Filler) -> list[str]:
        """Returns the notes on what was written."""
        messages = self._rewrite(self._original, filler) if self._original else self._write_afresh(filler)
        filled, left = self._counts["filled"], self._counts["gaps"] - self._counts["filled"]
        kept = [f"Not filled: {self._counts[why]} {words}." for why, words in _WHY_KEPT.items() if self._counts[why]]
        return [f"Filled {filled} gaps" + (f", and left {left}." if left else "."), *kept, *messages]

    def _fills(self, filler: Filler) -> Iterator[tuple[File, Part, dict[str, pd.Series]]]:
        """Each block of rows, with the new values of the cells to fill."""
        for file, part, filled in self._table.results(lambda frame: filler(frame) if len(frame) else {}):
            is_record = ~self._table.blank_rows(file, part)
            self._counts["gaps"] += int(part.frame.isna().to_numpy()[is_record].sum())
            kept, fills = self._kept(file, part), {}
            for name, column in filled.items():
                new = pd.isna(part.frame[name].array) & pd.notna(column.array) & is_record
                if name in kept:
                    self._counts["sheet" if isinstance(file, TextFile) else "declared"] += int((new & kept[name]).sum())
                    new = new & ~kept[name]
                if new.any():
                    self._counts["filled"] += new.sum()
                    fills[name] = column.take(np.flatnonzero(new))
                    if digits := self._table.description[name].decimal:
                        fills[name] = fills[name].astype(float).apply(rounded_decimal, places=digits[1])
            yield file, part, fills

    def _kept(self, file: File, part: Part) -> dict[str, Mask]:
        if not isinstance(file, TextFile):
            declared = {} if self._fill_declared else file.declared
            return {name: np.isin(part.rows, codes.index) for name, codes in declared.items()}
        if file.sheet is None or self._original is None:
            return {}
        fixed = file.sheet.unfillable()
        return {name: fixed[part.rows, file.position(name)] for name in file.names}

    def _rewrite(self, original: Original, filler: Filler) -> list[str]:
        each, suffix = (self._stored(*found) for found in self._fills(filler)), output_suffix(self._path)
        # All the fills are made first, since errors in making them are not the library's.
        if original.write_batches:
            write = partial(original.write_batches, Streamed(lambda: each).kept().each(dict))
        else:
            parts = list(each)
            columns = dict.fromkeys(j for part in parts for j in part)
            write = partial(original.write, {j: pd.concat(part[j] for part in parts if j in part) for j in columns})
        with destination(self._path) as stream, library_errors(f"write {self._path}"):
            write(suffix, stream)
        return []

    def _stored(self, file: File, part: Part, fills: Mapping[str, pd.Series]) -> Fills:
        found = {}
        for name, values in fills.items():
            stored = file.as_stored(name, values)
            if isinstance(file, TextFile) and file.sheet and file.sheet.is_all_text(part.rows, file.position(name)):
                stored = pd.Series(self._spelled(values, name, file.decimal_mark(name), always=True) or stored)
            found[file.position(name)] = stored.set_axis(part.rows[values.index])
        return found

    def _write_afresh(self, filler: Filler) -> list[str]:
        table, dialect = self._table, self._dialect()
        is_text = output_format(self._path) is TEXT
        blocks = (
            self._text_rows(file, part, fills, dialect.decimal) if is_text else self._typed_rows(file, part, fills)
            for file, part, fills in self._fills(filler)
        )
        above, below = table.texts[0].around_the_data() if table.texts and len(table.files) == 1 else (None, [])
        output = Output(blocks, table.description, dialect, self._verbatim, above, below, is_streamed=not table.is_held)
        return write_output(output, self._path)

    def _text_rows(self, file: File, part: Part, fills: Mapping[str, pd.Series], decimal: str) -> Rows:
        # Another file's decimal mark cannot be copied.
        is_copied = isinstance(file, TextFile) and (file.dialect or Dialect()).decimal == decimal
        text = dict(part.text) if is_copied else {}
        if isinstance(file, TextFile) and file.sheet:
            text = {name: cells for name, cells in text.items() if file.decimal_mark(name) != ","}
        for name, values in fills.items():
            text[name] = replaced(text.get(name), _places(part.frame, values), self._spelled(values, name, decimal))
        if (is_blank := self._table.blank_rows(file, part)).any():
            text = {name: replaced(text.get(name), is_blank, [""] * is_blank.sum()) for name in part.frame}
        return Rows(_with_fills(part.frame, fills), text)

    def _typed_rows(self, file: File, part: Part, fills: Mapping[str, pd.Series]) -> Rows:
        frame = _with_fills(part.frame, fills)
        if isinstance(file, TextFile) and file.sheet:
            frame = pd.DataFrame({name: file.as_stored(name, column) for name, column in frame.items()}).infer_objects()
        is_blank = self._table.blank_rows(file, part)
        return Rows(frame[~is_blank].reset_index(drop=True) if is_blank.any() else frame)

    def _dialect(self) -> Dialect:
        first = self._table.files[0]
        dialect = (first.dialect if isinstance(first, TextFile) else None) or Dialect()
        if self._path == "-":
            dialect = replace(dialect, encoding="utf-8", newline="\n")
        elif len(self._table.files) > 1 and not dialect.encoding.startswith("utf"):
            dialect = replace(dialect, encoding="utf-8")
        if dialect.sep == " " and output_suffix(self._path) == ".csv" and not first.name.lower().endswith(".csv"):
            dialect = replace(dialect, sep=",")
        return replace(dialect, sep=named_separator(self._path) or dialect.sep)

    def _spelled(self, values: pd.Series, name: str, decimal: str, *, always: bool = False) -> list[str | None] | None:
        """Fills as the file writes its own values: 3 and not 3.0, TRUE and not True. None leaves it to the writer."""
        profile = self._table.profiles.get(name)
        if profile is None:
            return None
        if values.dtype.kind == "f":
            # A spreadsheet would take a bare 4 among percentages for 400%.
            unit = "%" * (profile.units == {"%"})
            if profile.suffixes and not profile.n_numbers:
                unit = profile.suffixes.most_common(1)[0][0]
            is_whole = profile.whole and not (values % 1).any()
            if unit or is_whole or always:
                return [
                    (str(int(value)) if is_whole else number_text(value, decimal)) + unit for value in values.tolist()
                ]
        if values.dtype.kind == "b":
            words = {word.lower(): word for word in sorted(profile.words)}
            return [words.get(str(value).lower(), str(value)) for value in values]
        return None


def _places(frame: pd.DataFrame, values: pd.Series) -> Mask:
    """A part's rows are numbered from 0."""
    return np.bincount(values.index, minlength=len(frame)) > 0


def _with_fills(frame: pd.DataFrame, fills: Mapping[str, pd.Series]) -> pd.DataFrame:
    frame = frame.copy(deep=False)
    for name, values in fills.items():
        if frame[name].dtype == values.dtype == np.float64:
            numbers = frame[name].to_numpy(copy=True)
            numbers[values.index] = values.to_numpy()
            frame[name] = numbers
        elif frame[name].notna().any() or frame[name].dtype == "category":
            frame[name] = with_fills(frame[name], _places(frame, values), values.tolist(), name)
        else:  # A column of nothing but gaps has no type of its own.
            frame[name] = values.astype(object).reindex(frame.index).infer_objects()
    return frame

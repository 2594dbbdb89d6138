"""Writing a table back with its missing values imputed, and everything else as it was."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from rifle_cvx._utils.blocks import StreamedBlocks
from rifle_cvx._utils.checks import Mask, name_list
from rifle_cvx.io.tables.cells.texts import replaced
from rifle_cvx.io.tables.delimited import Dialect
from rifle_cvx.io.tables.formats.base import FileRewriter, ImputedCells, OutputBlock, OutputTable, library_errors
from rifle_cvx.io.tables.formats.registry import output_format, output_suffix
from rifle_cvx.io.tables.formats.text import TEXT
from rifle_cvx.io.tables.numbers import number_text
from rifle_cvx.io.tables.profile import ColumnProfile
from rifle_cvx.io.tables.table import File, Table
from rifle_cvx.io.tables.text_file import TablePart, TextFile
from rifle_cvx.io.tables.write import check_output, destination, named_separator, write_output
from rifle_cvx.preprocessing.series import rounded_decimal, with_imputed_values

# Given some rows, this returns the columns that a model can impute, with the imputed values in them.
ImputeFunction = Callable[[pd.DataFrame], Mapping[str, pd.Series]]


class ImputedPart(NamedTuple):
    """Some rows of a file, and each column's imputed values, indexed by their position among those rows."""

    file: File
    part: TablePart
    imputed: dict[str, pd.Series]


class ImputedTableWriter:
    """The writer of an imputed table.

    One file that goes back to its own format is changed only at its missing values, if the format allows that.
    Anything else is written afresh. `fill_declared` imputes the values that a file declares missing too.
    """

    def __init__(self, table: Table, path: str, *, verbatim: bool, fill_declared: bool) -> None:
        self._table = table
        self._path = path
        self._verbatim = verbatim
        self._imputes_declared = fill_declared
        original = table.files[0].original if len(table.files) == 1 else None
        self._original = original if original and output_suffix(path) in original.suffixes else None
        if self._original is None:
            check_output(path)
        self._n_missing = 0
        self._n_imputed = 0
        self._n_declared_left = 0
        self._n_sheet_cells_left = 0

    def losses(self) -> list[str]:
        """Describe what the input has and the output will not."""
        if self._original:
            return list(self._original.losses)
        table = self._table
        target = output_format(self._path)
        losses = []
        if any(file.sheet for file in table.text_files):
            losses.append("The output will have the values of one sheet, and not other sheets, formulas or formats.")
        if table.description.has_labels and not target.keeps_labels:
            losses.append("The output will have labels in place of codes, and no labels of variables or of the file.")
        elif table.description.has_labels:
            losses.append("The output will keep codes and labels, but not storage types or display formats.")
        declared = [name for file in table.typed_files for name in file.declared_missing]
        if declared and not self._imputes_declared:
            losses.append(f"The declared missing values of {name_list(declared)} will lose their codes in the output.")
        return losses

    def write(self, impute_block: ImputeFunction) -> list[str]:
        """Impute and write the table, and return notes on what was written."""
        if self._original:
            self._rewrite(self._original, impute_block)
            return self._count_notes()
        messages = self._write_afresh(impute_block)
        return self._count_notes() + messages

    def _count_notes(self) -> list[str]:
        """Say how many values were imputed, and why others were not."""
        n_left = self._n_missing - self._n_imputed
        ending = f", and left {n_left}." if n_left else "."
        notes = [f"Imputed {self._n_imputed} missing values{ending}"]
        if self._n_declared_left:
            notes.append(
                f"Not imputed: {self._n_declared_left} declared missing values; --fill-declared imputes them all, "
                "and --na COLUMN=CODE one code."
            )
        if self._n_sheet_cells_left:
            notes.append(
                f"Not imputed: {self._n_sheet_cells_left} missing values that are formulas or lie under a merged cell."
            )
        return notes

    def _imputed_parts(self, impute_block: ImputeFunction) -> Iterator[ImputedPart]:
        """Yield each block of rows with its imputed values, and count them."""
        for file, part, completed in self._table.map_parts(lambda frame: impute_block(frame) if len(frame) else {}):
            is_record = ~self._table.blank_rows(file, part)
            self._n_missing += int(part.frame.isna().to_numpy()[is_record].sum())
            protected = self._protected_cells(file, part)
            imputed = {}
            for name, column in completed.items():
                is_imputed = pd.isna(part.frame[name].array) & pd.notna(column.array) & is_record
                if name in protected:
                    n_left = int((is_imputed & protected[name]).sum())
                    if isinstance(file, TextFile):
                        self._n_sheet_cells_left += n_left
                    else:
                        self._n_declared_left += n_left
                    is_imputed = is_imputed & ~protected[name]
                if is_imputed.any():
                    self._n_imputed += int(is_imputed.sum())
                    imputed[name] = self._rounded(name, column.take(np.flatnonzero(is_imputed)))
            yield ImputedPart(file, part, imputed)

    def _rounded(self, name: str, values: pd.Series) -> pd.Series:
        """Round values to the places of their column, if it holds exact decimals."""
        decimal = self._table.description[name].decimal
        if not decimal:
            return values
        _, places = decimal
        return values.astype(float).apply(rounded_decimal, places=places)

    def _protected_cells(self, file: File, part: TablePart) -> dict[str, Mask]:
        """Return, by column, the cells to leave alone: declared missing values, formulas, and covered cells."""
        if not isinstance(file, TextFile):
            declared = {} if self._imputes_declared else file.declared_missing
            return {name: np.isin(part.rows, codes.index) for name, codes in declared.items()}
        if file.sheet is None or self._original is None:
            return {}
        is_protected = file.sheet.protected_cells()
        return {name: is_protected[part.rows, file.position(name)] for name in file.names}

    def _rewrite(self, original: FileRewriter, impute_block: ImputeFunction) -> None:
        """Write a copy of the input file in which only the imputed cells differ."""
        lazy_changes = (self._stored(block) for block in self._imputed_parts(impute_block))
        # All the values are imputed first, so that errors in that are not blamed on the library.
        if original.write_batches:
            write = partial(original.write_batches, StreamedBlocks(lambda: lazy_changes).persist().results(dict))
        else:
            changes = list(lazy_changes)
            positions = dict.fromkeys(j for block in changes for j in block)
            by_column = {j: pd.concat(block[j] for block in changes if j in block) for j in positions}
            write = partial(original.write, by_column)
        with destination(self._path) as stream, library_errors(f"write {self._path}"):
            write(output_suffix(self._path), stream)

    def _stored(self, block: ImputedPart) -> ImputedCells:
        """Return the imputed values as the file stores them, by their column and row in the file."""
        file = block.file
        changes = {}
        for name, values in block.imputed.items():
            position = file.position(name)
            stored = file.as_stored(name, values)
            # Where a sheet stores a column's numbers as text, the imputed ones are stored as text too.
            if isinstance(file, TextFile) and file.sheet and file.sheet.is_all_text(block.part.rows, position):
                stored = pd.Series(self._spelled(values, name, file.decimal_mark(name), always=True) or stored)
            changes[position] = stored.set_axis(block.part.rows[values.index])
        return changes

    def _write_afresh(self, impute_block: ImputeFunction) -> list[str]:
        """Write a new file from the table's values, and return the format's messages about what had to change."""
        table = self._table
        dialect = self._dialect()
        if output_format(self._path) is TEXT:
            blocks = (self._text_rows(block, dialect.decimal) for block in self._imputed_parts(impute_block))
        else:
            blocks = (self._typed_rows(block) for block in self._imputed_parts(impute_block))
        output = OutputTable(blocks, table.description, dialect, self._verbatim, is_streamed=not table.is_held)
        if table.text_files and len(table.files) == 1:
            above, below = table.text_files[0].around_the_data()
            output = replace(output, above=above, below=below)
        return write_output(output, self._path)

    def _text_rows(self, block: ImputedPart, decimal: str) -> OutputBlock:
        """Prepare rows for a text file, in which the observed cells are copied as they were written."""
        file = block.file
        part = block.part
        # Another file's decimal mark cannot be copied.
        is_copied = isinstance(file, TextFile) and (file.dialect or Dialect()).decimal == decimal
        text = dict(part.text) if is_copied else {}
        if isinstance(file, TextFile) and file.sheet:
            text = {name: cells for name, cells in text.items() if file.decimal_mark(name) != ","}
        for name, values in block.imputed.items():
            spelled = self._spelled(values, name, decimal)
            text[name] = replaced(text.get(name), _imputed_rows(part.frame, values), spelled)
        is_blank = self._table.blank_rows(file, part)
        if is_blank.any():
            text = {name: replaced(text.get(name), is_blank, [""] * is_blank.sum()) for name in part.frame}
        return OutputBlock(_completed(part.frame, block.imputed), text)

    def _typed_rows(self, block: ImputedPart) -> OutputBlock:
        """Prepare rows for a file with typed columns, which has no place for blank rows."""
        file = block.file
        frame = _completed(block.part.frame, block.imputed)
        if isinstance(file, TextFile) and file.sheet:
            frame = pd.DataFrame({name: file.as_stored(name, column) for name, column in frame.items()}).infer_objects()
        is_blank = self._table.blank_rows(file, block.part)
        return OutputBlock(frame[~is_blank].reset_index(drop=True) if is_blank.any() else frame)

    def _dialect(self) -> Dialect:
        """Return the first file's dialect, changed where the destination or the other files need that."""
        first = self._table.files[0]
        dialect = first.dialect if isinstance(first, TextFile) and first.dialect else Dialect()
        if self._path == "-":
            dialect = replace(dialect, encoding="utf-8", newline="\n")
        elif len(self._table.files) > 1 and not dialect.encoding.startswith("utf"):
            dialect = replace(dialect, encoding="utf-8")
        if dialect.sep == " " and output_suffix(self._path) == ".csv" and not first.name.lower().endswith(".csv"):
            dialect = replace(dialect, sep=",")
        return replace(dialect, sep=named_separator(self._path) or dialect.sep)

    def _spelled(self, values: pd.Series, name: str, decimal: str, *, always: bool = False) -> list[str] | None:
        """Spell imputed values as the file spells its own: 3 and not 3.0, TRUE and not True.

        Return None to leave the spelling to the format's writer. With `always`, floats are spelled here in any case.
        """
        profile = self._table.profiles.get(name)
        if profile is None:
            return None
        if values.dtype.kind == "f":
            unit = _written_unit(profile)
            if profile.all_whole and not (values % 1).any():
                return [str(int(value)) + unit for value in values.tolist()]
            if unit or always:
                return [number_text(value, decimal) + unit for value in values.tolist()]
        if values.dtype.kind == "b":
            words = {word.lower(): word for word in sorted(profile.words)}
            return [words.get(str(value).lower(), str(value)) for value in values]
        return None


def _written_unit(profile: ColumnProfile) -> str:
    """Return the unit that follows every number of a column, or ""."""
    if profile.quantity_units and not profile.n_numbers:
        unit, _ = profile.quantity_units.most_common(1)[0]
        return unit
    # A spreadsheet would take a bare 4 among percentages for 400%.
    return "%" if profile.units == {"%"} else ""


def _imputed_rows(frame: pd.DataFrame, values: pd.Series) -> Mask:
    """Return a mask of the frame's rows that are in the index of `values`, which holds positions from 0."""
    return np.bincount(values.index, minlength=len(frame)) > 0


def _completed(frame: pd.DataFrame, imputed: Mapping[str, pd.Series]) -> pd.DataFrame:
    """Return a copy of the frame with the imputed values in it."""
    frame = frame.copy(deep=False)
    for name, values in imputed.items():
        if frame[name].dtype == values.dtype == np.float64:
            numbers = frame[name].to_numpy(copy=True)
            numbers[values.index] = values.to_numpy()
            frame[name] = numbers
        elif frame[name].notna().any() or frame[name].dtype == "category":
            frame[name] = with_imputed_values(frame[name], _imputed_rows(frame, values), values.tolist(), name)
        else:  # A column with no observed value has no type of its own.
            frame[name] = values.astype(object).reindex(frame.index).infer_objects()
    return frame

"""The stacked ("long") form of multiply imputed data, as R's mice has it.

The imputed data sets lie one under another in a single table. The column .imp numbers them, with the incomplete
original as 0, and .id labels the rows within each.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from rifle_cvx._utils.checks import Mask, name_list
from rifle_cvx.io.tables.cells.texts import Texts, replaced
from rifle_cvx.io.tables.delimited import Dialect
from rifle_cvx.io.tables.formats.base import ROW_NAMES, OutputBlock, OutputTable
from rifle_cvx.io.tables.formats.registry import output_format
from rifle_cvx.io.tables.formats.text import TEXT
from rifle_cvx.io.tables.options import find_column, matching_columns
from rifle_cvx.io.tables.table import Table
from rifle_cvx.io.tables.typed_file import TypedFile
from rifle_cvx.io.tables.write import named_separator, write_output
from rifle_cvx.preprocessing.series import rounded_decimal, with_imputed_values

IMPUTATION_COLUMN = ".imp"
ROW_ID_COLUMN = ".id"
# The column in which pandas stores an unnamed index in Parquet and Feather files.
_PANDAS_INDEX_COLUMN = "__index_level_0__"
# Floats are written as integers only below this size, where they hold every whole number exactly.
_MAX_EXACT_INTEGER = 1e15


def check_stackable(table: Table, path: str, *, replaces_input: bool) -> None:
    """Raise ValueError if the table's stacked form cannot be written to `path`, or would destroy part of an input."""
    file_format = output_format(path)
    if file_format.library == "pyreadstat":
        raise ValueError(
            f"{file_format.name} files cannot have columns named {IMPUTATION_COLUMN} and {ROW_ID_COLUMN}, which the "
            "stacked form needs; write .csv, .tsv, .xlsx, .parquet or .feather"
        )
    taken = [name for name in (IMPUTATION_COLUMN, ROW_ID_COLUMN) if matching_columns(name, table.names)]
    if taken:
        raise ValueError(f"the table already has {name_list(taken)}; to impute a stacked file again, keep only .imp 0")
    if replaces_input and (table.description.has_labels or any(file.sheet for file in table.text_files)):
        raise ValueError(f"replacing {path} would lose its labels, or its other sheets and formats; name another file")


def write_stacked(
    table: Table,
    frame: pd.DataFrame,
    data_sets: Sequence[pd.DataFrame],
    path: str,
    *,
    verbatim: bool,
    fill_declared: bool,
) -> list[str]:
    """Write the original and then each imputed data set, and return the notes for the user.

    `frame` is the whole table. The `data_sets` may have only some of its columns; the others are copied. Values that
    the file declares missing with a code stay missing unless `fill_declared` is true.
    """
    frame, row_ids = _split_off_row_ids(frame)
    left_missing = {} if fill_declared else _declared_missing(table)
    is_text = output_format(path) is TEXT
    missing_counts = []

    def blocks() -> Iterator[OutputBlock]:
        nothing_imputed = frame[[]]
        for number, data_set in enumerate([nothing_imputed, *data_sets]):
            rows = frame.copy()
            for name, column in data_set.items():
                rows[name] = _completed_column(table, frame[name], column, left_missing.get(name))
            missing_counts.append(int(rows.isna().sum().sum()))
            labels = pd.DataFrame({IMPUTATION_COLUMN: number, ROW_ID_COLUMN: row_ids})
            rows = pd.concat([labels, rows], axis=1)
            if is_text:
                yield OutputBlock(rows.apply(_as_integers_if_whole), _missing_as_na(rows))
            else:
                yield OutputBlock(rows)

    dialect = Dialect(named_separator(path) or ",")
    writer_notes = write_output(OutputTable(blocks(), table.description, dialect, verbatim), path)

    notes = [_count_note(len(data_sets), n_missing=missing_counts[0], n_left=missing_counts[1])]
    if left_missing:
        names = name_list(list(left_missing))
        notes.append(f"Not imputed: the declared missing values of {names}; --fill-declared imputes them.")
    if table.description.has_labels:
        notes.append("The output has labels in place of codes, and no labels of variables or of the file.")
    return notes + writer_notes


def _count_note(m: int, n_missing: int, n_left: int) -> str:
    """Say how many of the original's missing values the first data set imputed, and how many it left."""
    ending = f", and left {n_left}." if n_left else "."
    return (
        f"Wrote the original as .imp 0, then {m} imputed data sets. "
        f"In the first, imputed {n_missing - n_left} missing values{ending}"
    )


def _missing_as_na(rows: pd.DataFrame) -> dict[str, Texts]:
    """Return the text "NA" for each missing value, since R would read an empty cell of text as a level."""
    return {
        name: replaced(None, is_missing.to_numpy(), ["NA"] * is_missing.sum())
        for name, is_missing in rows.isna().items()
    }


def _split_off_row_ids(frame: pd.DataFrame) -> tuple[pd.DataFrame, pd.Series]:
    """Return the data and the values of .id.

    mice turns .id into row names, so a file's own go there if they are distinct. Otherwise rows count from 1.
    """
    for name in (ROW_NAMES, _PANDAS_INDEX_COLUMN):
        if name in frame and frame[name].is_unique and frame[name].notna().all():
            return frame.drop(columns=name), frame[name]
    row_numbers = pd.Series(np.arange(len(frame)) + 1, frame.index)
    return frame.rename(columns={ROW_NAMES: "row_name"}), row_numbers


def _declared_missing(table: Table) -> dict[str, Mask]:
    """Return, by column, the rows that a Stata, SPSS or SAS file declares missing with a code."""
    masks: dict[str, Mask] = {}
    first_row = 0
    for file in table.files:
        if isinstance(file, TypedFile):
            for name, codes in file.declared_missing.items():
                mask = masks.setdefault(name, np.zeros(table.n_rows, dtype=bool))
                mask[first_row + codes.index] = True
        first_row += file.n_rows
    return masks


def _completed_column(table: Table, original: pd.Series, imputed: pd.Series, left_missing: Mask | None) -> pd.Series:
    """Put the imputed values into the original column, except in the rows that are to be left missing."""
    is_imputed = (original.isna() & imputed.notna()).to_numpy()
    if left_missing is not None:
        is_imputed = is_imputed & ~left_missing
    values = imputed[is_imputed].tolist()
    decimal_type = table.description[original.name].decimal
    if decimal_type:
        _precision, places = decimal_type
        values = [rounded_decimal(value, places=places) for value in values]
    if not values:
        return original
    return with_imputed_values(original, is_imputed, values, original.name)


def _as_integers_if_whole(column: pd.Series) -> pd.Series:
    """Convert a column of whole floats to nullable integers, so that 3 is not written as 3.0."""
    observed = column.dropna()
    is_whole = column.dtype.kind == "f" and (observed.abs() < _MAX_EXACT_INTEGER).all() and not (observed % 1).any()
    return column.astype("Int64") if is_whole else column


def unstack_imputations(frame: pd.DataFrame, column: str) -> list[pd.DataFrame]:
    """Split a stacked table into its imputed data sets, which `column` numbers. The original is left out."""
    if column == IMPUTATION_COLUMN and not matching_columns(column, list(frame.columns)):
        raise ValueError(
            f"the table has no column {IMPUTATION_COLUMN} to number its imputations; make one with rifle-cvx impute "
            "-m 20, or name yours with --imputation"
        )
    name = find_column(column, list(frame.columns), "--imputation")
    numbers = pd.to_numeric(frame[name].astype(object), errors="coerce")
    is_invalid = ~((numbers >= 0) & (numbers % 1 == 0))
    if is_invalid.any():
        row = is_invalid.argmax() + 1
        raise ValueError(f"{name} must be a whole number of at least 0, and is not in data row {row}")

    data_sets = {int(number): rows.reset_index(drop=True) for number, rows in frame.groupby(numbers) if number != 0}
    if len(data_sets) < 2:
        raise ValueError(f"pooling needs at least two imputations, and {name} numbers {len(data_sets)}")
    sizes = {number: len(rows) for number, rows in data_sets.items()}
    shortest = min(sizes, key=lambda number: sizes[number])
    longest = max(sizes, key=lambda number: sizes[number])
    if sizes[shortest] != sizes[longest]:
        raise ValueError(
            f"imputation {shortest} has {sizes[shortest]} rows and imputation {longest} has {sizes[longest]}, but all "
            "must be of the same rows; is the file cut short?"
        )
    return list(data_sets.values())

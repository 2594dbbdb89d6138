"""Imputed tables in one file, as R's mice has them: one under another, numbered by .imp, with the original as 0."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from rifle_cvx._utils.checks import Mask, name_list
from rifle_cvx.io.tables.cells.texts import Texts, replaced
from rifle_cvx.io.tables.delimited import Dialect
from rifle_cvx.io.tables.formats.base import ROW_NAMES, Output, Rows
from rifle_cvx.io.tables.formats.registry import output_format
from rifle_cvx.io.tables.formats.text import TEXT
from rifle_cvx.io.tables.options import find_column, matching_columns
from rifle_cvx.io.tables.table import Table
from rifle_cvx.io.tables.typed_file import TypedFile
from rifle_cvx.io.tables.write import named_separator, write_output
from rifle_cvx.preprocessing.series import rounded_decimal, with_imputed_values

IMPUTATION, ROW = ".imp", ".id"


def check_stackable(table: Table, path: str, *, replaces_input: bool) -> None:
    found = output_format(path)
    if found.library == "pyreadstat":
        raise ValueError(
            f"{found.name} files cannot have columns named {IMPUTATION} and {ROW}, which the stacked form needs; "
            "write .csv, .tsv, .xlsx, .parquet or .feather"
        )
    if taken := [name for name in (IMPUTATION, ROW) if matching_columns(name, table.names)]:
        raise ValueError(f"the table already has {name_list(taken)}; to impute a stacked file again, keep only .imp 0")
    if replaces_input and (table.description.has_labels or any(file.sheet for file in table.text_files)):
        raise ValueError(f"replacing {path} would lose its labels, or its other sheets and formats; name another file")


def write_stacked(
    table: Table, frame: pd.DataFrame, drawn: Sequence[pd.DataFrame], path: str, *, verbatim: bool, fill_declared: bool
) -> list[str]:
    """`frame` is the whole table, and each of `drawn` has some of its columns, filled. Returns the notes."""
    frame, ids = _row_labels(frame)
    kept = {} if fill_declared else _declared(table)
    is_text, gaps = output_format(path) is TEXT, []

    def blocks() -> Iterator[Rows]:
        for number, each in enumerate([frame[[]], *drawn]):
            rows = frame.copy()
            for name, column in each.items():
                rows[name] = _filled(table, frame[name], column, kept.get(name))
            gaps.append(int(rows.isna().sum().sum()))
            rows = pd.concat([pd.DataFrame({IMPUTATION: number, ROW: ids}), rows], axis=1)
            yield Rows(rows.apply(_whole), _gaps_as_na(rows)) if is_text else Rows(rows)

    messages = write_output(Output(blocks(), table.description, Dialect(named_separator(path) or ","), verbatim), path)
    said = (
        f"Wrote the original as .imp 0, then {len(drawn)} filled tables. In the first, filled {gaps[0] - gaps[1]} gaps"
    )
    notes = [said + (f", and left {gaps[1]}." if gaps[1] else ".")]
    if kept:
        notes.append(f"Not filled: the declared missing values of {name_list(list(kept))}; --fill-declared fills them.")
    if table.description.has_labels:
        notes.append("The output has labels in place of codes, and no labels of variables or of the file.")
    return notes + messages


def _gaps_as_na(rows: pd.DataFrame) -> dict[str, Texts]:
    """R would read an empty cell of text as a level."""
    return {name: replaced(None, gaps.to_numpy(), ["NA"] * gaps.sum()) for name, gaps in rows.isna().items()}


def _row_labels(frame: pd.DataFrame) -> tuple[pd.DataFrame, pd.Series]:
    """mice makes .id the row names, so a file's own go there if they are distinct."""
    for name in (ROW_NAMES, "__index_level_0__"):
        if name in frame and frame[name].is_unique and frame[name].notna().all():
            return frame.drop(columns=name), frame[name]
    return frame.rename(columns={ROW_NAMES: "row_name"}), pd.Series(np.arange(len(frame)) + 1, frame.index)


def _declared(table: Table) -> dict[str, Mask]:
    found: dict[str, Mask] = {}
    for file, start in zip(table.files, np.cumsum([0, *(file.n_rows for file in table.files)]), strict=False):
        for name, codes in file.declared_missing.items() if isinstance(file, TypedFile) else ():
            found.setdefault(name, np.zeros(table.n_rows, dtype=bool))[start + codes.index] = True
    return found


def _filled(table: Table, original: pd.Series, drawn: pd.Series, kept: Mask | None) -> pd.Series:
    new = (original.isna() & drawn.notna()).to_numpy() & (True if kept is None else ~kept)
    values, digits = drawn[new].tolist(), table.description[original.name].decimal
    if digits:
        values = [rounded_decimal(value, places=digits[1]) for value in values]
    return with_imputed_values(original, new, values, original.name) if values else original


def _whole(column: pd.Series) -> pd.Series:
    """3 and not 3.0, where only the gaps made a column of floats."""
    present = column.dropna()
    is_whole = column.dtype.kind == "f" and (present.abs() < 1e15).all() and not (present % 1).any()
    return column.astype("Int64") if is_whole else column


def unstacked(frame: pd.DataFrame, column: str) -> list[pd.DataFrame]:
    """The filled tables of a stacked one, without the original."""
    if column == IMPUTATION and not matching_columns(column, list(frame.columns)):
        raise ValueError(
            f"the table has no column {IMPUTATION} to number its imputations; make one with rifle-cvx impute -m 20, or "
            "name yours with --imputation"
        )
    name = find_column(column, list(frame.columns), "--imputation")
    numbers = pd.to_numeric(frame[name].astype(object), errors="coerce")
    if (odd := ~((numbers >= 0) & (numbers % 1 == 0))).any():
        raise ValueError(f"{name} must be a whole number of at least 0, and is not in data row {odd.argmax() + 1}")
    tables = {int(number): rows.reset_index(drop=True) for number, rows in frame.groupby(numbers) if number}
    if len(tables) < 2:
        raise ValueError(f"pooling needs at least two imputations, and {name} numbers {len(tables)}")
    short, long = (pick(tables, key=lambda number: len(tables[number])) for pick in (min, max))
    if len(tables[short]) != len(tables[long]):
        raise ValueError(
            f"imputation {short} has {len(tables[short])} rows and imputation {long} has {len(tables[long])}, but all "
            "must be of the same rows; is the file cut short?"
        )
    return list(tables.values())

"""Writing a table back with its gaps filled, and every other cell as it was written."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rifle_cvx.cli import flags, inputs
from rifle_cvx.tables.delimited import Dialect
from rifle_cvx.tables.numbers import number_text
from rifle_cvx.tables.options import find_column
from rifle_cvx.tables.table import Table
from rifle_cvx.tables.write import Rows, named_separator, output_format, write_rows

_ISO_DATE = r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d:\d\d(\.\d+)?)?"


def bounds_of(flags: Sequence[str], table: Table) -> dict[str, tuple[float | None, ...]] | None:
    bounds = {}
    for flag in flags:
        name, _, sides = flag.rpartition("=")
        try:
            low, high = (float(side) if side.strip() else None for side in sides.split(":"))
        except ValueError:
            raise ValueError(f"write --bounds as COLUMN=LOW:HIGH, as in age=0:120 or age=0:; got {flag!r}") from None
        bounds[find_column(name, table.names, "--bounds")] = (low, high)
    return bounds or None  # type: ignore[return-value]


def refuse_replacing_a_workbook(output: str, data: Sequence[str]) -> None:
    if output_format(output) == "excel" and flags.is_an_input(output, data):
        raise ValueError(f"replacing {output} would lose its other sheets, formulas and formats; name another file")


def write_filled(model: Any, table: Table, output: str, verbatim: bool) -> list[str]:
    """Returns the notes on what was written."""
    matches, dialect = inputs.matched_columns(table, model._encoding.columns), _dialect(table, output)
    filled = left = 0

    def blocks() -> Iterator[Rows]:
        nonlocal filled, left
        for file, (frame, text) in table.parts():
            found = pd.DataFrame(model.transform(inputs.model_columns(model, table.with_categories(frame), matches)))
            # Another file's decimal mark cannot be copied.
            is_copied = text is not None and (file.dialect or Dialect()).decimal == dialect.decimal
            written = text.to_numpy(dtype=object, copy=True) if is_copied else np.full(frame.shape, None)  # type: ignore[union-attr]
            frame = frame.copy()
            for j, name in enumerate(matches):
                if name is not None:
                    values = found.iloc[:, j].set_axis(frame.index)
                    new = (frame[name].isna() & values.notna()).to_numpy()
                    written[new, frame.columns.get_loc(name)] = _spelled(values[new], table, name, dialect.decimal)
                    frame[name], filled = values, filled + int(new.sum())
            left += int(frame.isna().sum().sum())
            yield Rows(_with_dates(frame) if file.grid and not file.dialect else frame, written)

    is_workbook = output_format(output) == "excel" and any(file.grid and not file.dialect for file in table.files)
    sheet = (
        "The output has this sheet's values, and not the workbook's other sheets, formulas or formats." * is_workbook
    )
    marked = write_rows(blocks(), output, dialect, verbatim=verbatim, above=_above(table))
    return [f"Filled {filled} gaps" + (f", and left {left}." if left else "."), *filter(None, [marked, sheet])]


def _with_dates(frame: pd.DataFrame) -> pd.DataFrame:
    """A sheet's dates are read as ISO text, and go back as dates."""
    for name, column in frame.items():
        present = column.dropna()
        if pd.api.types.infer_dtype(present) == "string" and len(present) and present.str.fullmatch(_ISO_DATE).all():
            dates = pd.to_datetime(column, format="ISO8601", errors="coerce")
            frame[name] = dates if dates.count() == len(present) else column
    return frame


def _dialect(table: Table, output: str) -> Dialect:
    dialect = table.files[0].dialect or Dialect()
    if output == "-":
        dialect = replace(dialect, encoding="utf-8", newline="\n")
    elif len(table.files) > 1 and not dialect.encoding.startswith("utf"):
        dialect = replace(dialect, encoding="utf-8")
    return replace(dialect, sep=named_separator(output) or dialect.sep)


def _above(table: Table) -> list[list[str]] | None:
    """One text file keeps its titles and its header as they were written."""
    file: Any = table.files[0]
    if len(table.files) > 1 or file.grid is None:
        return None
    header = [file.header_text(name) for name in [""] * file.row_names + file.names]
    return file.grid.titles + ([header] if file.grid.header else [])


def _spelled(values: pd.Series, table: Table, name: str, decimal: str) -> Any:
    """Fills as the file writes its own values: 3 and not 3.0, TRUE and not True. None leaves it to the writer."""
    profile = table.profiles.get(name)
    if profile is None or values.empty:
        return None
    if values.dtype.kind == "f":
        # A spreadsheet would take a bare 4 among percentages for 400%.
        unit, is_whole = "%" * (profile.units == {"%"}), profile.whole and not (values % 1).any()
        if unit or is_whole:
            return [(str(int(value)) if is_whole else number_text(value, decimal)) + unit for value in values.tolist()]
    if values.dtype.kind == "b":
        words = {word.lower(): word for word in sorted(profile.words)}
        return [words.get(str(value).lower()) for value in values]
    return None

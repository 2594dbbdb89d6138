"""Delimited text, such as CSV. This module writes it; `delimited` splits it into cells for reading."""

import io
from collections.abc import Iterator
from decimal import Decimal
from functools import partial
from typing import IO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from rifle_cvx._utils.checks import Array, Mask
from rifle_cvx._utils.threads import thread_stream
from rifle_cvx.io.tables.cells.plain import plain_numbers
from rifle_cvx.io.tables.cells.texts import Texts, as_mask, characters_in, lengths, replaced, texts_of
from rifle_cvx.io.tables.delimited import Dialect, find_dialect, records, records_and_blocks
from rifle_cvx.io.tables.escapes import escaped, is_formula
from rifle_cvx.io.tables.formats.base import OutputBlock, OutputTable, TableFormat, UntypedContent, plain_values
from rifle_cvx.io.tables.numbers import number_text
from rifle_cvx.io.tables.options import ReaderMessages, ReadOptions, TableError
from rifle_cvx.io.tables.source import TableSource

SEPARATORS = {".tsv": "\t", ".tab": "\t", ".psv": "|"}
# The size of the chunk that one thread formats. Larger chunks need more memory, and fewer calls for each column.
_CELLS_PER_CHUNK = 250_000
_MIN_ROWS_PER_CHUNK = 500


def _read(source: TableSource, options: ReadOptions, messages: ReaderMessages) -> UntypedContent:
    """Detect the file's dialect, and return its rows as text."""
    dialect = find_dialect(source, options, messages)
    return UntypedContent(
        partial(records, source, dialect), dialect, records_and_blocks=partial(records_and_blocks, source, dialect)
    )


def _write(output: OutputTable, suffix: str, stream: IO[bytes]) -> list[str]:
    """Write a table, formatting chunks of rows in threads. Return a message if any cell was escaped."""
    dialect = output.dialect
    formatter = _CellFormatter(dialect.decimal, output.verbatim)
    text = io.TextIOWrapper(stream, dialect.encoding, newline="", write_through=True)

    def chunks() -> Iterator[OutputBlock]:
        for number, block in enumerate(output.blocks):
            frame = block.frame
            if number == 0:
                # The column names are known only once the first block has arrived.
                text.writelines(line + dialect.newline for line in _top_lines(output, frame.columns, formatter))
            step = max(_CELLS_PER_CHUNK // frame.shape[1], _MIN_ROWS_PER_CHUNK)
            for start in range(0, len(frame), step):
                rows = slice(start, start + step)
                yield OutputBlock(frame.iloc[rows], {name: cells[rows] for name, cells in block.text.items()})

    def format_chunk(rows: OutputBlock) -> tuple[str, int]:
        # Each chunk has its own formatter, so that threads share no count.
        chunk_formatter = _CellFormatter(dialect.decimal, output.verbatim)
        columns = [chunk_formatter.format_column(column, rows.text.get(name)) for name, column in rows.frame.items()]
        return _lines(columns, dialect, _copied_blank_rows(rows)), chunk_formatter.n_escaped

    try:
        for lines, n_escaped in thread_stream(format_chunk, chunks()):
            text.write(lines)
            formatter.n_escaped += n_escaped
        for row in output.below:
            text.write(_line(formatter.escape_formulas(texts_of(row)), dialect.sep) + dialect.newline)
    except UnicodeEncodeError as error:
        raise TableError(f"cannot write {error.object[error.start]!r} in {dialect.encoding}") from None
    finally:
        text.detach()
    if not formatter.n_escaped:
        return []
    noun = "cells" if formatter.n_escaped > 1 else "cell"
    return [
        f"{formatter.n_escaped} text {noun} got a leading apostrophe, so as not to be run as a "
        "formula or misread. rifle_cvx removes it on reading, and --verbatim leaves it off."
    ]


def _top_lines(output: OutputTable, names: pd.Index, formatter: "_CellFormatter") -> list[str]:
    """Return the lines above the rows: any `sep=` line, and then the header or the lines that replace it."""
    if output.above is None:
        rows = [texts_of([formatter.format_value(name) for name in names])]
    else:
        rows = [formatter.escape_formulas(texts_of(row)) for row in output.above]
    lines = [_line(row, output.dialect.sep) for row in rows]
    if len(names) == 1 and lines:
        lines[-1] = _quoted_single_name(lines[-1])
    if output.dialect.sep_line:
        lines.insert(0, f"sep={output.dialect.sep}")
    return lines


def _quoted(texts: Texts, sep: str) -> Texts:
    """Quote the cells that hold a separator, a quotation mark or a line break."""
    separators = " \t" if sep == " " else sep
    special = characters_in(texts, separators + '"\r\n')
    if not special:
        return texts
    needed = np.any([as_mask(pc.match_substring(texts, character)) for character in special], axis=0)
    quote, nothing = texts_of(['"', ""])
    inner = pc.replace_substring(pc.filter(texts, needed), '"', '""')
    return replaced(texts, needed, pc.binary_join_element_wise(quote, inner, quote, nothing))


def _line(row: Texts, sep: str) -> str:
    """Join one row's cells. A single empty cell is quoted, so that the line is not blank."""
    cells = _quoted(row, sep).to_pylist()
    return '""' if cells == [""] else sep.join(cells)


def _copied_blank_rows(rows: OutputBlock) -> Mask:
    """Mark the rows whose every cell is given as empty text. They were blank in the input, and stay so."""
    # If some column is not given as text, no row qualifies.
    is_blank = np.full(len(rows.frame), all(name in rows.text for name in rows.frame))
    for cells in rows.text.values():
        if not is_blank.any():
            break
        is_blank &= (lengths(cells) == 0) & as_mask(cells.is_valid())
    return is_blank


def _lines(columns: list[Texts], dialect: Dialect, is_blank: Mask) -> str:
    """Join columns of text into lines.

    A missing value is an empty cell, with two exceptions, where it is NA: a row of bare separators could be taken for
    a blank line, and spaces as separators cannot mark an empty cell.
    """
    # Its shape is (columns, rows).
    needs_na = np.array([lengths(column) == 0 for column in columns])
    if len(columns) > 1:
        needs_na &= ~is_blank
    if dialect.sep != " ":
        needs_na &= needs_na.all(axis=0)
    quoted_columns = []
    for column, is_na in zip(columns, needs_na, strict=True):
        if is_na.any():
            column = replaced(column, is_na, ["NA"] * is_na.sum())
        quoted_columns.append(_quoted(column, dialect.sep))
    sep, newline = texts_of([dialect.sep, dialect.newline])
    lines = pc.binary_join_element_wise(*quoted_columns, sep)
    # Arrow joins the items of a list, so all the lines are wrapped as one list.
    return pc.binary_join(pa.LargeListArray.from_arrays([0, len(lines)], lines), newline)[0].as_py() + dialect.newline


def _float_texts(values: Array) -> Texts:
    """Format floats as `repr` does.

    Arrow finds the same digits far sooner, but differs on whole numbers and on exponents. So whole numbers, and sizes
    outside [1e-4, 1e9), are left to `repr`.
    """
    needs_repr = (np.abs(values) < 1e-4) | (np.abs(values) >= 1e9) | (values == np.trunc(values))
    return replaced(pa.array(values).cast(pa.large_string()), needs_repr, list(map(repr, values[needs_repr].tolist())))


def _quoted_single_name(line: str) -> str:
    """Quote the name of a table's only column if a reader could split it."""
    return f'"{line}"' if '"' not in line and any(other in line for other in ",;\t| ") else line


class _CellFormatter:
    """Turns values into text, and counts the cells that it escapes with a leading apostrophe."""

    def __init__(self, decimal: str, verbatim: bool) -> None:
        self._decimal = decimal
        self._verbatim = verbatim
        self.n_escaped = 0

    def format_column(self, column: pd.Series, input_text: Texts | None) -> Texts:
        """Format a column. A cell that is not null in `input_text` keeps that text."""
        needs_formatting = column.notna().to_numpy()
        if input_text is not None:
            needs_formatting = needs_formatting & as_mask(input_text.is_null())
            input_text = self.escape_formulas(input_text)
        if column.dtype == np.float64 and self._decimal == ".":
            new = _float_texts(column.to_numpy().compress(needs_formatting))
        else:
            new = [self.format_value(value) for value in plain_values(column[needs_formatting])]
        return replaced(input_text, needs_formatting, new).fill_null("")

    def format_value(self, value: object) -> str:
        """Format one value, escaping text that would be run as a formula or misread."""
        if isinstance(value, float):
            return number_text(float(value), self._decimal)
        if isinstance(value, Decimal):
            return f"{value:f}".replace(".", self._decimal)
        text = str(value)
        if self._verbatim or isinstance(value, int) or escaped(text) == text:
            return text
        self.n_escaped += 1
        return escaped(text)

    def escape_formulas(self, texts: Texts) -> Texts:
        """Escape the formulas among texts that were copied from a file, and leave the rest as they were."""
        if self._verbatim or not characters_in(texts, "=@+-") or plain_numbers(texts.drop_null(), ".,") is not None:
            return texts
        # The dashes under the header of a Markdown table compute nothing, and must still be read as a rule.
        formulas = [text for text in texts.drop_null().unique().to_pylist() if is_formula(text) and text.strip("-+: ")]
        is_formula_cell = as_mask(pc.is_in(texts, texts_of(formulas)))
        self.n_escaped += int(is_formula_cell.sum())
        return replaced(texts, is_formula_cell, ["'" + text for text in pc.filter(texts, is_formula_cell).to_pylist()])


TEXT = TableFormat(
    name="text",
    signature=b"",
    read=_read,
    suffixes=(".csv", ".txt", ".text", ".dat", ".data", ".out", ".tmp", *SEPARATORS),
    write=_write,
)

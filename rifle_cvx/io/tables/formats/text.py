"""Delimited text."""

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
from rifle_cvx.io.tables.formats.base import Cells, Format, Output, Rows, plain_values
from rifle_cvx.io.tables.numbers import number_text
from rifle_cvx.io.tables.options import ReaderMessages, ReadOptions, TableError
from rifle_cvx.io.tables.source import TableSource

SEPARATORS = {".tsv": "\t", ".tab": "\t", ".psv": "|"}
_CELLS_AT_ONCE, _LEAST_ROWS_AT_ONCE = 250_000, 500


def _read(source: TableSource, options: ReadOptions, remarks: ReaderMessages) -> Cells:
    dialect = find_dialect(source, options, remarks)
    return Cells(partial(records, source, dialect), dialect, runs=partial(records_and_blocks, source, dialect))


def _write(output: Output, suffix: str, stream: IO[bytes]) -> list[str]:
    dialect, cells = output.dialect, _Cells(output.dialect.decimal, output.verbatim)

    def pieces() -> Iterator[Rows]:
        for number, (frame, written) in enumerate(output.blocks):
            if number == 0:
                text.writelines(line + dialect.newline for line in _top_lines(output, frame.columns, cells))
            step = max(_CELLS_AT_ONCE // frame.shape[1], _LEAST_ROWS_AT_ONCE)
            for some in (slice(start, start + step) for start in range(0, len(frame), step)):
                yield Rows(frame.iloc[some], {name: each[some] for name, each in written.items()})

    def spelled(rows: Rows) -> tuple[str, int]:
        own = _Cells(dialect.decimal, output.verbatim)
        columns = [own.of_column(column, rows.text.get(name)) for name, column in rows.frame.items()]
        return _lines(columns, dialect, _copied_blank_rows(rows)), own.marked

    text = io.TextIOWrapper(stream, dialect.encoding, newline="", write_through=True)
    try:
        for lines, marked in thread_stream(spelled, pieces()):
            text.write(lines)
            cells.marked += marked
        text.writelines(_line(cells.guarded(texts_of(row)), dialect.sep) + dialect.newline for row in output.below)
    except UnicodeEncodeError as error:
        raise TableError(f"cannot write {error.object[error.start]!r} in {dialect.encoding}") from None
    finally:
        text.detach()
    said = (
        f"{cells.marked} text cell{'s' * (cells.marked > 1)} got a leading apostrophe, so as not to be run as a "
        "formula or misread. rifle_cvx removes it on reading, and --verbatim leaves it off."
    )
    return [said] if cells.marked else []


def _top_lines(output: Output, names: pd.Index, cells: "_Cells") -> list[str]:
    if output.above is None:
        rows = [texts_of([cells.of_value(name) for name in names])]
    else:
        rows = [cells.guarded(texts_of(row)) for row in output.above]
    lines = [_line(row, output.dialect.sep) for row in rows]
    if len(names) == 1 and lines:
        lines[-1] = _lone_name(lines[-1])
    return [f"sep={output.dialect.sep}"] * output.dialect.sep_line + lines


def _quoted(texts: Texts, sep: str) -> Texts:
    if not (special := characters_in(texts, (" \t" if sep == " " else sep) + '"\r\n')):
        return texts
    needed = np.any([as_mask(pc.match_substring(texts, each)) for each in special], axis=0)
    quote, nothing = texts_of(['"', ""])
    inner = pc.replace_substring(pc.filter(texts, needed), '"', '""')
    return replaced(texts, needed, pc.binary_join_element_wise(quote, inner, quote, nothing))


def _line(row: Texts, sep: str) -> str:
    cells = _quoted(row, sep).to_pylist()
    return '""' if cells == [""] else sep.join(cells)


def _copied_blank_rows(rows: Rows) -> Mask:
    """The rows whose every cell is given as empty text. They were blank in the input, and stay so."""
    is_blank = np.full(len(rows.frame), all(name in rows.text for name in rows.frame))
    for cells in rows.text.values():
        if not is_blank.any():
            break
        is_blank &= (lengths(cells) == 0) & as_mask(cells.is_valid())
    return is_blank


def _lines(columns: list[Texts], dialect: Dialect, is_blank: Mask) -> str:
    # A row of bare separators could be taken for a blank line, and spaces cannot mark an empty cell.
    gaps = np.array([lengths(each) == 0 for each in columns])
    if len(columns) > 1:
        gaps &= ~is_blank
    gaps = gaps if dialect.sep == " " else gaps & gaps.all(axis=0)
    columns = [
        _quoted(replaced(each, empty, ["NA"] * empty.sum()) if empty.any() else each, dialect.sep)
        for each, empty in zip(columns, gaps, strict=True)
    ]
    sep, newline = texts_of([dialect.sep, dialect.newline])
    lines = pc.binary_join_element_wise(*columns, sep)
    return pc.binary_join(pa.LargeListArray.from_arrays([0, len(lines)], lines), newline)[0].as_py() + dialect.newline


def _float_texts(values: Array) -> Texts:
    """As `repr` has them. Arrow finds the same digits far sooner, but differs on exponents and whole numbers."""
    odd = (np.abs(values) < 1e-4) | (np.abs(values) >= 1e9) | (values == np.trunc(values))
    return replaced(pa.array(values).cast(pa.large_string()), odd, list(map(repr, values[odd].tolist())))


def _lone_name(line: str) -> str:
    """The only column's name is quoted if a reader could split it."""
    return f'"{line}"' if '"' not in line and any(other in line for other in ",;\t| ") else line


class _Cells:
    """Turns values into text, counting the cells that it marks."""

    def __init__(self, decimal: str, verbatim: bool) -> None:
        self._decimal, self._verbatim, self.marked = decimal, verbatim, 0

    def of_column(self, column: pd.Series, written: Texts | None) -> Texts:
        needed = column.notna().to_numpy()
        if written is not None:
            written, needed = self.guarded(written), needed & as_mask(written.is_null())
        if column.dtype == np.float64 and self._decimal == ".":
            new = _float_texts(column.to_numpy().compress(needed))
        else:
            new = [self.of_value(value) for value in plain_values(column[needed])]
        return replaced(written, needed, new).fill_null("")

    def of_value(self, value: object) -> str:
        if isinstance(value, float):
            return number_text(float(value), self._decimal)
        if isinstance(value, Decimal):
            return f"{value:f}".replace(".", self._decimal)
        text = str(value)
        if self._verbatim or isinstance(value, int) or escaped(text) == text:
            return text
        self.marked += 1
        return escaped(text)

    def guarded(self, texts: Texts) -> Texts:
        """Text from a file, as it was but for formulas."""
        if self._verbatim or not characters_in(texts, "=@+-") or plain_numbers(texts.drop_null(), ".,") is not None:
            return texts
        # The dashes under the header of a Markdown table compute nothing, and must still be read as a rule.
        formulas = [text for text in texts.drop_null().unique().to_pylist() if is_formula(text) and text.strip("-+: ")]
        risky = as_mask(pc.is_in(texts, texts_of(formulas)))
        self.marked += int(risky.sum())
        return replaced(texts, risky, ["'" + text for text in pc.filter(texts, risky).to_pylist()])


TEXT = Format(
    name="text",
    signature=b"",
    read=_read,
    suffixes=(".csv", ".txt", ".text", ".dat", ".data", ".out", ".tmp", *SEPARATORS),
    write=_write,
)

"""Splitting delimited text into records, and finding its separator."""

import csv
import itertools
import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from rifle_cvx._utils.threads import thread_stream
from rifle_cvx.io.tables.cells.texts import Block, Record, Texts, total_length
from rifle_cvx.io.tables.numbers import NUMBER_GAPS, are_years, is_number, parse_quantity
from rifle_cvx.io.tables.options import ReadOptions, Remarks, TableError
from rifle_cvx.io.tables.source import MAX_LINE, Source, are_lines_clean, count_bytes

# On a tie the comma loses, because it is the one that also turns up inside numbers.
_SEPARATORS = "\t;|,"
_SAMPLE_LINES = 300
_SAMPLE_CHARACTERS = 2**20
_END = "\0"
_CHUNKS_AHEAD = 3
_QUOTED_OR_TAB = re.compile(r'("[^"]*")|\t')
# These are never guessed, since they also stand inside times and names. --sep takes them.
_RARE_SEPARATORS = ":~^!¦§"
# So many last lines may be totals or notes, which need not be separated as the rows are.
_FOOTER_LINES = 3


@dataclass(frozen=True)
class Dialect:
    sep: str = ","
    decimal: str = "."
    encoding: str = "utf-8"
    newline: str = "\n"
    sep_line: bool = False


def find_dialect(source: Source, options: ReadOptions, remarks: Remarks) -> Dialect:
    encoding = options.encoding or source.find_encoding(remarks)
    sample, size = [], 0
    for line in itertools.islice(source.lines(encoding), _SAMPLE_LINES):
        sample.append(line)
        size += len(line)
        if size > _SAMPLE_CHARACTERS and len(sample) > 3:
            break
    first = sample[0] if sample else ""
    declared = re.fullmatch(r'"?sep=([^"\r\n])"?\1*\s*', first, re.IGNORECASE)
    sep = options.sep or (declared[1] if declared else None)
    sep = sep or _find_separator(source.name, sample[options.skip or 0 :], options.header, remarks)
    _warn_of_escaped_quotes(source.name, sample, sep, remarks)
    newline = first[len(first.rstrip("\r\n")) :] or "\n"
    return Dialect(sep, options.decimal or ".", encoding, newline, sep_line=bool(declared))


def _warn_of_escaped_quotes(name: str, sample: list[str], sep: str, remarks: Remarks) -> None:
    """R's write.table and MySQL put a backslash before a quote in a cell, where CSV doubles the quote."""
    escaped_quote = re.compile(rf'\\"[^"\r\n{re.escape(sep)}]')
    for number, line in enumerate(sample, start=1):
        if '\\"' in line and (match := escaped_quote.search(line)) and not re.search(r'\\""[^\r\n]*\\""', line):
            remarks.warnings.append(
                f"{name}: line {number} has {line[match.start() :][:20].strip()}, but a backslash does not escape a "
                'quote; write "" for a quote inside a cell.'
            )
            return


def records(source: Source, dialect: Dialect) -> Iterator[Record]:
    return cast(Iterator[Record], runs(source, dialect, 0))


def runs(source: Source, dialect: Dialect, width: int) -> Iterator[Record | Block]:
    """The records. Where a long run of lines all have `width` cells, it comes as one block."""

    def split(chunk: str) -> tuple[str, list[Texts] | None]:
        return chunk, _regular_columns(chunk, dialect.sep, width)

    texts, waiting = source.chunks(dialect.encoding), deque[str]()
    chunks = thread_stream(split, texts, _CHUNKS_AHEAD) if width else zip(texts, itertools.repeat(None))
    line, n_lines, was_blank = 1, 0, False

    def load(chunk: str) -> None:
        nonlocal n_lines
        waiting.extend(source.lines_of(chunk, n_lines + 1))
        n_lines += len(waiting)

    def feed() -> Iterator[str]:
        """Only an open quote reads past its chunk. One that never closes swallows the end marker."""
        while True:
            if not waiting and (following := next(chunks, None)):
                load(following[0])
            if not waiting:
                yield _END
                return
            yield waiting.popleft()

    reader = _reader(feed(), dialect.sep)
    try:
        for chunk, columns in chunks:
            if columns and n_lines:
                n_lines += len(columns[0])
                yield Block(columns, np.arange(line, n_lines + 1))
                line, was_blank = n_lines + 1, False
                continue
            load(chunk)
            while waiting:
                if (cells := next(reader)) and cells[-1].endswith(_END):
                    raise TableError(f"{source.name}, line {line}: a quote opens and never closes")
                # One blank line stands for a run of them.
                if (cells or not was_blank) and (line > 1 or not dialect.sep_line):
                    yield line, cells
                line, was_blank = n_lines - len(waiting) + 1, not cells
    except csv.Error as error:
        raise TableError(f"{source.name}, line {line}: {error}; is a quote left open?") from None


def _regular_columns(chunk: str, sep: str, width: int) -> list[Texts] | None:
    """Arrow's reading, if each line is one record of this width, and the csv module would read it the same."""
    if sep == " " or not sep.isascii() or not chunk.endswith(("\n", "\r")) or not are_lines_clean(chunk):
        return None
    # The csv module skips the spaces that start a cell, but not those inside quotes.
    is_padded = " " in chunk and (chunk[0] == " " or any(before + " " in chunk for before in (sep, "\n", "\r")))
    is_quoted = '"' in chunk
    if is_padded and is_quoted and (' "' in chunk or '" ' in chunk):
        return None
    content, names = chunk.encode(), [str(j) for j in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(content),
            pyarrow.csv.ReadOptions(use_threads=False, block_size=len(content) + 1, column_names=names),
            pyarrow.csv.ParseOptions(delimiter=sep, quote_char=is_quoted and '"', newlines_in_values=is_quoted),
            pyarrow.csv.ConvertOptions(check_utf8=False, column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return None
    columns = [each.chunk(0) if each.num_chunks == 1 else each.combine_chunks() for each in table.columns]
    if is_quoted or "\r" in chunk:
        n_lines = count_bytes(content, b"\n")
        if "\r" in chunk:
            n_lines += count_bytes(content, b"\r") - content.count(b"\r\n")
        if len(table) != n_lines or table[-1][-1].as_py().endswith(("\n", "\r")):
            return None
    # Each cell is followed by one byte, so any more are blank lines.
    elif sum(map(total_length, columns)) + width * len(table) != len(content):
        return None
    return [pc.ascii_ltrim(each, " ") for each in columns] if is_padded else columns


def _reader(lines: Iterable[str], sep: str):  # type: ignore[no-untyped-def]  # csv does not name its reader's type
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE))
    if sep == " ":
        lines = (line if line == _END else _tabs_as_spaces(line).rstrip("\r\n").rstrip(" ") + "\n" for line in lines)
    return csv.reader(lines, delimiter=sep, skipinitialspace=True)


def _tabs_as_spaces(line: str) -> str:
    """Where spaces separate the cells, so does a tab outside quotes."""
    return _QUOTED_OR_TAB.sub(lambda match: match[1] or " ", line) if "\t" in line else line


def _find_separator(name: str, sample: list[str], has_header: bool, remarks: Remarks) -> str:
    scores = {sep: _agreeing_rows(sample, sep) for sep in _SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    spaced = _spaced_rows(sample, has_header) if any(" " in line for line in sample) else 0
    is_mixed = best == "\t" and scores[best] > 0 and _mixes_tabs_and_spaces(sample, scores[best])
    # A comma in a title, or decimal commas, do not outweigh spaces that split every row.
    if is_mixed or spaced > scores[best] * (1 if best == "," else 2):
        remarks.notes.append(f"{name} was read as separated by spaces; --sep changes that.")
        return " "
    if scores[best]:
        return best
    lines = [line for line in map(str.strip, sample) if line]
    n_divided = sum(bool(re.search(r"[\s,;|]", line)) and not is_number(line) for line in lines)
    has_rare_separator = any(all(sep in line for line in lines) for sep in _RARE_SEPARATORS) and len(lines) > 1
    if 2 * n_divided > len(lines) or has_rare_separator:
        remarks.warnings.append(f"{name} was read as one column; if it has more, use --sep, and --skip for a title.")
    # One column: take a separator that splits nothing, so that "1,5" stays whole.
    return next((sep for sep in ",;\t|" if all(len(row) <= 1 for row in _rows(sample, sep))), ",")


def _mixes_tabs_and_spaces(sample: list[str], n_tabbed_rows: int) -> bool:
    """Whether tabs are only some of the white space between the columns. Spaces inside names must not count."""
    if not any(" " in line for line in sample) or _spaced_rows(sample, has_header=False) < n_tabbed_rows:
        return False
    spaced, tabbed = _rows(sample, " "), _rows(sample, "\t")
    if len(spaced) < 2 or len(spaced[0]) != len(spaced[1]) or not any(map(is_number, spaced[1])):
        return False
    if are_years(spaced[1]):
        return False
    # A header, or a row, that tabs do not split as they split the others.
    early = tabbed[: max(2, len(tabbed) - _FOOTER_LINES)]
    if len({len(row) for row in early}) > 1:
        return all(len(row) == len(spaced[0]) for row in spaced[: len(early)]) and all(map(all, early))
    columns = zip(*early[1:], strict=True)
    return any(all(map(_holds_several_values, column)) for column in columns)


def _holds_several_values(cell: str) -> bool:
    """Whether a cell is several numbers, or is aligned by runs of spaces and has a number."""
    words = cell.split()
    if len(words) < 2 or is_number(cell) or parse_quantity(" ".join(words)):
        return False
    is_value = [is_number(word) or word.lower() in NUMBER_GAPS for word in words]
    return all(is_value) or (any(is_value) and "  " in cell.strip())


def _spaced_rows(sample: list[str], has_header: bool) -> int:
    """Spaces also stand inside names and numbers, so they must give a header of their own and a numeric column."""
    rows = _rows(sample, " ")
    width, count = Counter(map(len, rows)).most_common(1)[0] if rows else (0, 0)
    if width < 2 or count < 0.8 * (len(rows) - 3):
        return 0
    start = next(i for i, row in enumerate(rows) if len(row) == width)
    body = [row for row in rows[start:] if len(row) == width]
    if has_header:
        # R leaves its column of row names out of the header.
        is_short = start > 0 and len(rows[start - 1]) == width - 1 > 1 and any(map(is_number, rows[start]))
        header = rows[start - 1] if is_short else body.pop(0)
        is_data = all(map(is_number, header)) and not is_number(" ".join(header))
        if any(map(is_number, header)) and not are_years(header) and not is_data:
            return 0
    if not body or all(len(row) == 2 and parse_quantity(" ".join(row)) and row[1] == body[0][1] for row in body):
        return 0
    if any(mark in cell for mark in ";\t|" for cell in body[0]) or any(cell.endswith(",") for cell in body[0]):
        return 0
    return count if any(2 * sum(map(is_number, column)) >= len(column) for column in zip(*body, strict=True)) else 0


def _rows(sample: list[str], sep: str) -> list[list[str]]:
    try:
        return [cells for cells in _reader(sample, sep) if len(cells) > 1 or "".join(cells).strip()]
    except csv.Error:
        return []


def _agreeing_rows(sample: list[str], sep: str) -> int:
    """How many rows this separator splits into the same number of cells, from a plausible header on."""
    rows = _rows(sample, sep)
    widths = Counter(len(row) for row in rows if len(row) > 1)
    if not widths:
        return 0
    width, count = widths.most_common(1)[0]
    if len(rows[0]) > 1:
        return count
    start = next(i for i, row in enumerate(rows) if len(row) == width)
    # Decimal commas in a single column split only numbers, and only in two.
    is_header = width > 2 or not any(map(is_number, rows[start])) or (start and len(rows[start - 1]) > 1)
    is_header = is_header and not all(is_number(sep.join(row)) for row in rows[start:] if len(row) == width)
    return count if is_header and count >= max(2, 0.8 * (len(rows) - start)) else 0

"""Splitting delimited text into records.

The csv module defines the result. A chunk of regular lines is split by Arrow instead, which is far quicker, but only
where the two are sure to agree.
"""

import csv
import itertools
import re
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from rifle_cvx._utils.threads import thread_stream
from rifle_cvx.io.tables.cells.texts import Record, TextBlock, Texts, total_length
from rifle_cvx.io.tables.options import ReaderMessages, ReadOptions, TableError
from rifle_cvx.io.tables.separators import END_MARKER, csv_reader, find_separator
from rifle_cvx.io.tables.source import TableSource, are_lines_clean, count_bytes

# The separator is guessed from enough lines to outvote a title, but from fewer if they are very long.
_MOST_SAMPLE_LINES = 300
_LEAST_SAMPLE_LINES = 4
_SAMPLE_CHARACTERS = 2**20
# Splitting more chunks in advance keeps more threads busy, and takes more memory.
_CHUNKS_AHEAD = 3
# Excel's way to declare the separator on the first line, such as sep=;
_SEP_LINE = re.compile(r'"?sep=([^"\r\n])"?\1*\s*', re.IGNORECASE)


@dataclass(frozen=True)
class Dialect:
    """How a text file is written. With `sep_line`, its first line declares the separator."""

    sep: str = ","
    decimal: str = "."
    encoding: str = "utf-8"
    newline: str = "\n"
    sep_line: bool = False


class _SplitChunk(NamedTuple):
    """Some whole lines, and their columns if Arrow could split them."""

    text: str
    columns: list[Texts] | None


def find_dialect(source: TableSource, options: ReadOptions, messages: ReaderMessages) -> Dialect:
    """Detect what the options leave open, but for the decimal mark, which needs the profiles of the columns."""
    encoding = options.encoding or source.find_encoding(messages)
    sample = _first_lines(source, encoding)
    first_line = sample[0] if sample else ""
    declared = _SEP_LINE.fullmatch(first_line)
    if options.sep:
        sep = options.sep
    elif declared:
        sep = declared[1]
    else:
        sep = find_separator(source.name, sample[options.skip or 0 :], options.header, messages)
    _warn_of_escaped_quotes(source.name, sample, sep, messages)
    newline = first_line[len(first_line.rstrip("\r\n")) :] or "\n"
    return Dialect(sep, options.decimal or ".", encoding, newline, sep_line=bool(declared))


def _first_lines(source: TableSource, encoding: str) -> list[str]:
    sample = []
    n_characters = 0
    for line in itertools.islice(source.lines(encoding), _MOST_SAMPLE_LINES):
        sample.append(line)
        n_characters += len(line)
        if n_characters > _SAMPLE_CHARACTERS and len(sample) >= _LEAST_SAMPLE_LINES:
            break
    return sample


def _warn_of_escaped_quotes(name: str, sample: list[str], sep: str, messages: ReaderMessages) -> None:
    """Warn of a backslash before a quote in a cell, as R's write.table and MySQL write it. CSV doubles the quote."""
    escaped_quote = re.compile(rf'\\"[^"\r\n{re.escape(sep)}]')
    for number, line in enumerate(sample, start=1):
        if '\\"' not in line:
            continue
        match = escaped_quote.search(line)
        # In valid CSV, such as JSON inside a cell, a backslash may stand before a doubled quote.
        has_doubled_quotes = re.search(r'\\""[^\r\n]*\\""', line)
        if match and not has_doubled_quotes:
            messages.warnings.append(
                f"{name}: line {number} has {line[match.start() :][:20].strip()}, but a backslash does not escape a "
                'quote; write "" for a quote inside a cell.'
            )
            return


def records(source: TableSource, dialect: Dialect) -> Iterator[Record]:
    """Yield the records one at a time."""
    return cast(Iterator[Record], records_and_blocks(source, dialect, width=0))


def records_and_blocks(source: TableSource, dialect: Dialect, width: int) -> Iterator[Record | TextBlock]:
    """Yield the records. Where a long run of lines all have `width` cells, it comes as one block."""
    chunks = _split_chunks(source, dialect, width)
    unparsed_lines: deque[str] = deque()
    n_lines_loaded = 0

    def load(chunk: _SplitChunk) -> None:
        nonlocal n_lines_loaded
        unparsed_lines.extend(source.lines_of(chunk.text, n_lines_loaded + 1))
        # The queue was empty before, so its length is that of this chunk.
        n_lines_loaded += len(unparsed_lines)

    def feed() -> Iterator[str]:
        """Give lines to the csv reader. Only an open quote makes it ask for more than its chunk has."""
        while True:
            if not unparsed_lines:
                following = next(chunks, None)
                if following is None:
                    yield END_MARKER
                    return
                load(following)
            yield unparsed_lines.popleft()

    # `feed` and the loop below draw on the same iterator of chunks. `line` is where the next record starts.
    reader = csv_reader(feed(), dialect.sep)
    line = 1
    was_blank = False
    try:
        for chunk in chunks:
            # The first chunk is always read record by record, since it has the header.
            if chunk.columns and n_lines_loaded:
                n_lines_loaded += len(chunk.columns[0])
                yield TextBlock(chunk.columns, np.arange(line, n_lines_loaded + 1))
                line = n_lines_loaded + 1
                was_blank = False
                continue
            load(chunk)
            while unparsed_lines:
                cells = next(reader)
                if cells and cells[-1].endswith(END_MARKER):
                    raise TableError(f"{source.name}, line {line}: a quote opens and never closes")
                # Only the first of a run of blank lines is yielded, and a `sep=` line is not.
                if (cells or not was_blank) and (line > 1 or not dialect.sep_line):
                    yield line, cells
                line = n_lines_loaded - len(unparsed_lines) + 1
                was_blank = not cells
    except csv.Error as error:
        raise TableError(f"{source.name}, line {line}: {error}; is a quote left open?") from None


def _split_chunks(source: TableSource, dialect: Dialect, width: int) -> Iterator[_SplitChunk]:
    """Return the file's chunks, split by Arrow in other threads unless `width` is 0."""

    def split(text: str) -> _SplitChunk:
        return _SplitChunk(text, _regular_columns(text, dialect.sep, width))

    texts = source.chunks(dialect.encoding)
    if not width:
        return (_SplitChunk(text, None) for text in texts)
    return thread_stream(split, texts, _CHUNKS_AHEAD)


def _regular_columns(chunk: str, sep: str, width: int) -> list[Texts] | None:
    """Split a chunk with Arrow, if each line is one record of this width that the csv module would read the same."""
    if sep == " " or not sep.isascii() or not chunk.endswith(("\n", "\r")) or not are_lines_clean(chunk):
        return None
    # The csv module skips the spaces that start a cell, but not those inside quotes.
    is_padded = " " in chunk and (chunk[0] == " " or any(before + " " in chunk for before in (sep, "\n", "\r")))
    is_quoted = '"' in chunk
    if is_padded and is_quoted and (' "' in chunk or '" ' in chunk):
        return None
    content = chunk.encode()
    try:
        table = _read_with_arrow(content, sep, width, is_quoted=is_quoted)
    except pa.ArrowInvalid:
        return None
    columns = [column.chunk(0) if column.num_chunks == 1 else column.combine_chunks() for column in table.columns]
    if is_quoted or "\r" in chunk:
        n_lines = count_bytes(content, b"\n")
        if "\r" in chunk:
            n_lines += count_bytes(content, b"\r") - content.count(b"\r\n")
        # A quote that is still open takes the last newline into the last cell.
        if len(table) != n_lines or columns[-1][-1].as_py().endswith(("\n", "\r")):
            return None
    # Each cell is followed by one separator or newline, so any more bytes are blank lines that Arrow dropped.
    elif sum(map(total_length, columns)) + width * len(table) != len(content):
        return None
    return [pc.ascii_ltrim(column, " ") for column in columns] if is_padded else columns


def _read_with_arrow(content: bytes, sep: str, width: int, *, is_quoted: bool) -> pa.Table:
    """Read lines as `width` columns of text, with no header."""
    names = [str(j) for j in range(width)]
    return pyarrow.csv.read_csv(
        pa.BufferReader(content),
        pyarrow.csv.ReadOptions(use_threads=False, block_size=len(content) + 1, column_names=names),
        pyarrow.csv.ParseOptions(delimiter=sep, quote_char='"' if is_quoted else False, newlines_in_values=is_quoted),
        pyarrow.csv.ConvertOptions(check_utf8=False, column_types=dict.fromkeys(names, pa.large_string())),
    )

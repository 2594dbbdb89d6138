"""Splitting delimited text into records, and finding its separator."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from rifle_cvx.tables.numbers import is_number
from rifle_cvx.tables.options import ReadOptions, Remarks, TableError
from rifle_cvx.tables.source import MAX_LINE, Source

# A line number, and the cells of the record that starts there.
Record = tuple[int, list[str]]

# On a tie the comma loses, because it is the one that also turns up inside numbers.
_SEPARATORS = "\t;|,"
_SAMPLE_LINES = 300
_SAMPLE_CHARACTERS = 2**20
_END = "\0"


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
    sep = options.sep or (declared[1] if declared else _find_separator(sample[options.skip or 0 :]))
    newline = first[len(first.rstrip("\r\n")) :] or "\n"
    return Dialect(sep, options.decimal or ".", encoding, newline, sep_line=bool(declared))


def records(source: Source, dialect: Dialect) -> Iterator[Record]:
    # The end marker is swallowed by a quote that never closes, which the csv module would let pass.
    reader = _reader(itertools.chain(source.lines(dialect.encoding), [_END]), dialect.sep)
    line = 1
    try:
        for cells in reader:
            if cells and cells[-1].endswith(_END):
                if cells == [_END]:
                    return
                raise TableError(f"{source.name}, line {line}: a quote opens and never closes")
            if line > 1 or not dialect.sep_line:
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise TableError(f"{source.name}, line {line}: {error}; is a quote left open?") from None


def _reader(lines: Iterable[str], sep: str):  # type: ignore[no-untyped-def]  # csv does not name its reader's type
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE))
    return csv.reader(lines, delimiter=sep, skipinitialspace=True)


def _find_separator(sample: list[str]) -> str:
    scores = {sep: _agreeing_rows(sample, sep) for sep in _SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    if scores[best]:
        return best
    # One column: take a separator that splits nothing, so that "1,5" stays whole.
    return next((sep for sep in ",;\t|" if all(len(row) <= 1 for row in _rows(sample, sep))), ",")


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
    is_header = not any(map(is_number, rows[start][:2]))
    return count if is_header and count >= max(2, 0.8 * (len(rows) - start)) else 0

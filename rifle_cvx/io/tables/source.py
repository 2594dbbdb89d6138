"""A file's bytes, whether piped or compressed, and the encoding of its text."""

import codecs
import io
import itertools
import os
import re
import shutil
import sys
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, cast

import numpy as np

from rifle_cvx._utils.files import PathLike
from rifle_cvx.io.tables.options import Remarks, TableError
from rifle_cvx.io.tables.packing import MAX_EXPANSION, Unpacked, packing_of, table_in_zip

MAX_LINE = 2**22
MAX_COLUMNS = 20_000
FREE_CELLS = 10_000_000
_BLOCK = 2**20
_FIRST_CHUNK, _LARGEST_CHUNK = 2**14, 2**21
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_UNDECODED, _DECODED = re.compile(r"[\udc80-\udcff]"), re.compile(r"[\x80-\ud7ff\ue000-\U0010ffff]")
# What the letters of other code pages become in Windows-1252: control characters, or signs inside a word.
_GARBLED = re.compile(r"[\x80-\x9f]|[^\W\d]{1,10}(Ÿ|[ƒ„†‡ˆ‰”£¤¥¹³¿][^\W\d])[^\W\d]{0,10}")
_AS_WESTERN = "rifle_cvx.western"


def _as_western(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeDecodeError) or error.encoding != "utf-8":
        raise error
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_AS_WESTERN, _as_western)


def count_bytes(content: bytes, byte: bytes) -> int:
    """Several times as fast as `bytes.count`."""
    return int(np.count_nonzero(np.frombuffer(content, np.uint8) == ord(byte)))


def are_lines_clean(chunk: str) -> bool:
    """Whether no line has to be refused or trimmed."""
    return len(chunk) <= MAX_LINE and not any(odd in chunk for odd in "\0\ufeff\x1a")


class Source:
    """A path, "-" for standard input, or an open file. It can be read any number of times."""

    def __init__(self, given: PathLike | IO[bytes] | IO[str]) -> None:
        if given == "-":
            self.name, self.path = "standard input", self._spool(sys.stdin.buffer)
        elif hasattr(given, "read"):
            stream = io.BytesIO(given.read().encode()) if isinstance(given, io.TextIOBase) else given
            self.name, self.path = str(getattr(given, "name", "the stream")), self._spool(cast(IO[bytes], stream))
        else:
            self.name = self.path = os.fspath(given)
        try:
            with open(self.path, "rb") as file:
                if not os.path.isfile(self.path):
                    self.path = self._spool(file)
            with open(self.path, "rb") as file:
                self._packing = packing_of(file.read(16))
        except OSError as error:
            raise type(error)(f"cannot read {self.name}: {error.strerror}") from None
        self.size = os.path.getsize(self.path)
        self.member = table_in_zip(self.path, self.name) if self._packing == "zip" else None
        if self._packing == "zip" and self.member is None:
            self._packing = None
        self._plain_path = None if self._packing else self.path
        self._errors = "strict"
        with self.open() as unpacked:
            self.head = unpacked.read(2**16)

    def _spool(self, stream: IO[bytes]) -> str:
        """A pipe can be read only once, so it is copied to a file that lives as long as this source."""
        handle, path = tempfile.mkstemp(prefix="rifle-cvx-")
        weakref.finalize(self, os.unlink, path)
        with open(handle, "wb") as copy:
            shutil.copyfileobj(stream, copy)
        return path

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        with open(self.path, "rb") as file:
            if self._packing is None:
                yield file
            else:
                yield io.BufferedReader(Unpacked(file, self.name, self._packing, self.member), 2**16)

    def plain_path(self) -> str:
        """A path to the uncompressed bytes, for libraries that open files themselves."""
        if self._plain_path is None:
            with self.open() as stream:
                self._plain_path = self._spool(stream)
        return self._plain_path

    def is_larger_than(self, size: int) -> bool:
        if self._packing is None:
            return self.size > size
        with self.open() as stream:
            return len(stream.read(size + 1)) > size

    def check_shape(self, rows: int, columns: int) -> None:
        """Refuse a table that is too wide, or far larger than its file, before the memory is spent."""
        if columns > MAX_COLUMNS:
            raise TableError(f"{self.name} has {columns:,} columns, and the limit is {MAX_COLUMNS:,}")
        if rows * columns > max(FREE_CELLS, MAX_EXPANSION * self.size):
            raise TableError(
                f"{self.name} spans at least {rows:,} rows and {columns:,} columns in {self.size:,} bytes, and the "
                f"limit is {MAX_EXPANSION} cells to a byte; remove any stray far-off cell, or save it as CSV"
            )

    def chunks(self, encoding: str) -> Iterator[str]:
        """The text in runs of whole lines, which start short. A line over the limit may be cut off."""
        with self.open() as stream:
            text, size = io.TextIOWrapper(stream, encoding, self._errors, newline=""), _FIRST_CHUNK
            try:
                while chunk := text.read(size):
                    yield chunk + text.readline(MAX_LINE + 1)
                    size = min(4 * size, _LARGEST_CHUNK)
            except UnicodeError:
                raise TableError(f"{self.name} is not valid {encoding}; name its encoding with --encoding") from None

    def lines_of(self, chunk: str, first: int) -> list[str]:
        lines = io.StringIO(chunk, newline="").readlines()
        if are_lines_clean(chunk):
            return lines
        for number, line in enumerate(lines, first):
            if len(line) > MAX_LINE:
                raise TableError(f"{self.name}, line {number} is over the limit of {MAX_LINE:,} characters")
            if "\0" in line:
                raise TableError(f"{self.name} is damaged, or is a binary file: line {number} has a zero byte")
        return [line.lstrip("\ufeff").removesuffix("\x1a") for line in lines]

    def lines(self, encoding: str) -> Iterator[str]:
        first = 1
        for chunk in self.chunks(encoding):
            yield from (lines := self.lines_of(chunk, first))
            first += len(lines)

    def find_encoding(self, remarks: Remarks) -> str:
        encoding = next((name for mark, name in _MARKS if self.head.startswith(mark)), None)
        even, odd = self.head[::2].count(0), self.head[1::2].count(0)
        if encoding is None and max(even, odd) > len(self.head) / 4 > 10 * min(even, odd):
            encoding = "utf-16-le" if odd > even else "utf-16-be"
        sample = self.head.decode(encoding or "latin-1", errors="ignore")
        if sample.count("\0") > 2 or len(_CONTROL.findall(sample)) > max(8, len(sample) / 20):
            raise TableError(f"{self.name} is a binary file, not a table in a format that can be read")
        if encoding is None or encoding == "utf-8-sig":
            return self._eight_bit_encoding(encoding or "utf-8", remarks)
        return encoding

    def _eight_bit_encoding(self, encoding: str, remarks: Remarks) -> str:
        """UTF-8, perhaps with stray bytes, or else a Western code page."""
        self._errors = _AS_WESTERN
        # An endless first line is refused before the whole file is scanned.
        list(itertools.islice(self.lines(encoding), 3))
        with self.open() as stream:
            if all(map(bytes.isascii, iter(lambda: stream.read(_BLOCK), b""))):
                return encoding
        decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
        n_good = n_stray = 0
        line, sample, is_cp1252 = 1, b"", True
        with self.open() as stream:
            for block in itertools.chain(iter(lambda: stream.read(_BLOCK), b""), [b""]):
                text = decoder.decode(block, final=not block)
                stray = None if text.isascii() else _UNDECODED.search(text)
                if not n_stray:
                    line += text.count("\n", 0, stray.start()) if stray else count_bytes(block, b"\n")
                if stray:
                    n_stray, sample = n_stray + _UNDECODED.subn("", text)[1], sample or block
                    is_cp1252 = is_cp1252 and not re.search(rb"[\x81\x8d\x8f\x90\x9d]", block)
                if not text.isascii() and (n_stray or n_good < 1000):
                    n_good += _DECODED.subn("", text)[1]
        # Western text has its accents one or two at a time; longer runs are another script.
        is_western = not re.search(rb"[\x80-\xff]{4}", sample)
        if n_good >= n_stray or (n_good and is_western):
            if n_stray:
                remarks.warnings.append(
                    f"{self.name} is UTF-8 but for {n_stray} stray byte{'s' * (n_stray > 1)}, from line {line}, "
                    "read as cp1252; --encoding changes that."
                )
            return encoding
        if not is_western:
            from charset_normalizer import from_bytes

            guess = from_bytes(sample).best()
            hint = f"; it may be {guess.encoding}" if guess else ""
            raise TableError(f"{self.name} is not UTF-8 or Western text; name its encoding with --encoding{hint}")
        encoding = "cp1252" if is_cp1252 else "latin-1"
        said = f"{self.name} is not UTF-8 (see line {line}), and was read as {encoding}"
        if garbled := _GARBLED.search(sample.decode(encoding, "replace")):
            remarks.warnings.append(
                f"{said}, which gives {garbled[0]!r}; if that is wrong, name the encoding with --encoding, "
                "such as cp1250, cp850, mac_roman or shift_jis."
            )
        else:
            remarks.notes.append(f"{said}; --encoding changes that.")
        return encoding

"""A file's bytes: standard input, gzip, the kind of file, and the encoding of its text."""

import codecs
import gzip
import io
import os
import re
import shutil
import sys
import tempfile
import weakref
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

from rifle_cvx.tables.options import Remarks, TableError

MAX_LINE = 2**22
_BLOCK = 2**20
_SIGNATURES = (
    (rb"PK\x03\x04", "excel"),
    (rb"PAR1[\x00-\x1f]", "parquet"),
    (rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00", "stata"),
    (rb"\$FL[23]@", "spss"),
    (rb"HEADER RECORD\*{7}LIB", "sas"),
)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")


class Source:
    """A path, "-" for standard input, or an open file. It can be read any number of times."""

    def __init__(self, given: Any) -> None:
        if given == "-":
            self.name, self.path = "standard input", self._spool(sys.stdin.buffer)
        elif hasattr(given, "read"):
            stream = io.BytesIO(given.read().encode()) if isinstance(given, io.TextIOBase) else given
            self.name, self.path = str(getattr(given, "name", "the stream")), self._spool(stream)
        else:
            self.name = self.path = os.fspath(given)
        try:
            with open(self.path, "rb") as stream:
                if not os.path.isfile(self.path):
                    self.path = self._spool(stream)
            with open(self.path, "rb") as stream:
                self.gzipped = stream.read(2) == b"\x1f\x8b"
        except OSError as error:
            raise type(error)(f"cannot read {self.name}: {error.strerror}") from None
        with self.open() as stream:
            self.head = stream.read(2**16)
        self.format = next((name for mark, name in _SIGNATURES if re.match(mark, self.head)), "text")

    def _spool(self, stream: IO[bytes]) -> str:
        """A pipe can be read only once, so it is copied to a file that lives as long as this source."""
        handle, path = tempfile.mkstemp(prefix="rifle-cvx-")
        weakref.finalize(self, os.unlink, path)
        with open(handle, "wb") as copy:
            shutil.copyfileobj(stream, copy)
        return path

    @contextmanager
    def open(self) -> Iterator[Any]:
        try:
            with gzip.open(self.path) if self.gzipped else open(self.path, "rb") as stream:
                yield stream
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise TableError(f"{self.name} is a truncated or damaged gzip file: {error}") from None

    def plain_path(self) -> str:
        """A path to the uncompressed bytes, for libraries that open files themselves."""
        if not self.gzipped:
            return self.path
        with self.open() as stream:
            return self._spool(stream)

    def is_larger_than(self, size: int) -> bool:
        with self.open() as stream:
            stream.seek(size)
            return bool(stream.read(1))

    def lines(self, encoding: str) -> Iterator[str]:
        with self.open() as stream:
            text, number = io.TextIOWrapper(stream, encoding, newline=""), 0
            try:
                while line := text.readline(MAX_LINE + 1):
                    number += 1
                    if len(line) > MAX_LINE:
                        raise TableError(f"{self.name}, line {number} is over the limit of {MAX_LINE:,} characters")
                    if "\0" in line:
                        raise TableError(f"{self.name} is a binary file, not a table: line {number} has a zero byte")
                    yield line.lstrip("\ufeff").removesuffix("\x1a")
            except UnicodeError:
                raise TableError(f"{self.name} is not valid {encoding}; name its encoding with --encoding") from None

    def find_encoding(self, remarks: Remarks) -> str:
        if self.head.startswith(b"\xd0\xcf\x11\xe0"):
            raise TableError(f"{self.name} is an old or encrypted Excel file; save it as .xlsx or CSV")
        encoding = next((name for mark, name in _MARKS if self.head.startswith(mark)), None)
        even, odd = self.head[::2].count(0), self.head[1::2].count(0)
        if encoding is None and max(even, odd) > len(self.head) / 4 > 10 * min(even, odd):
            encoding = "utf-16-le" if odd > even else "utf-16-be"
        sample = self.head.decode(encoding or "latin-1", errors="ignore")
        if "\0" in sample or len(_CONTROL.findall(sample)) > max(8, len(sample) / 20):
            raise TableError(f"{self.name} is a binary file, not a table in a format that can be read")
        return encoding or self._eight_bit_encoding(remarks)

    def _eight_bit_encoding(self, remarks: Remarks) -> str:
        block = self._first_undecodable("utf-8")
        if block is None:
            return "utf-8"
        # Western text has its accents one or two at a time; longer runs are another script.
        if re.search(rb"[\x80-\xff]{4}", block):
            from charset_normalizer import from_bytes

            guess = from_bytes(block).best()
            hint = f"; it may be {guess.encoding}" if guess else ""
            raise TableError(f"{self.name} is not UTF-8 or Western text; name its encoding with --encoding{hint}")
        encoding = "cp1252" if self._first_undecodable("cp1252") is None else "latin-1"
        remarks.notes.append(f"{self.name} is not UTF-8, and was read as {encoding}; --encoding changes that.")
        return encoding

    def _first_undecodable(self, encoding: str) -> bytes | None:
        decoder, block = codecs.getincrementaldecoder(encoding)(), b""
        with self.open() as stream:
            try:
                while block := stream.read(_BLOCK):
                    decoder.decode(block)
                decoder.decode(b"", final=True)
            except UnicodeDecodeError:
                return block
        return None

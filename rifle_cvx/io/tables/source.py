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
from dataclasses import dataclass
from typing import IO, cast

import numpy as np

from rifle_cvx._utils.files import PathLike
from rifle_cvx.io.tables.compression import MAX_EXPANSION, DecompressedStream, compression_of, table_in_zip
from rifle_cvx.io.tables.options import ReaderMessages, TableError

# These limits on the characters in a line and on the columns stop a damaged file before it exhausts the memory.
MAX_LINE = 2**22
MAX_COLUMNS = 20_000
# A table of up to this many cells is accepted however small its file is.
FREE_CELLS = 10_000_000
# The format and the encoding are recognised from so many first bytes.
_HEAD_BYTES = 2**16
# The whole file is scanned for its encoding in blocks of this size, to bound the memory.
_SCAN_BYTES = 2**20
# Chunks of text start short, since often only the header is wanted, and grow until the cost of each is negligible.
_FIRST_CHUNK = 2**14
_LARGEST_CHUNK = 2**21
# Until a stray byte is met, valid characters are counted only this far, which saves time on a file of good UTF-8.
_ENOUGH_VALID_CHARACTERS = 1000
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
# What the error handler "surrogateescape" makes of a byte that is not UTF-8, and any other character beyond ASCII.
_UNDECODED = re.compile(r"[\udc80-\udcff]")
_DECODED = re.compile(r"[\x80-\ud7ff\ue000-\U0010ffff]")
_UNDEFINED_IN_CP1252 = re.compile(rb"[\x81\x8d\x8f\x90\x9d]")
# What the letters of other code pages become in Windows-1252: control characters, or signs inside a word.
_GARBLED = re.compile(r"[\x80-\x9f]|[^\W\d]{1,10}(Ÿ|[ƒ„†‡ˆ‰”£¤¥¹³¿][^\W\d])[^\W\d]{0,10}")
_AS_WESTERN = "rifle_cvx.western"


def _as_western(error: UnicodeError) -> tuple[str, int]:
    """Decode the stray bytes of a UTF-8 file as Windows-1252. This is an error handler for `codecs`."""
    if not isinstance(error, UnicodeDecodeError) or error.encoding != "utf-8":
        raise error
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_AS_WESTERN, _as_western)


def count_bytes(content: bytes, byte: bytes) -> int:
    """Count one byte's occurrences, several times as fast as `bytes.count`."""
    return int(np.count_nonzero(np.frombuffer(content, np.uint8) == ord(byte)))


def are_lines_clean(chunk: str) -> bool:
    """Return whether no line has to be refused or trimmed."""
    # These are a zero byte, a byte order mark, and the end-of-file mark of DOS.
    return len(chunk) <= MAX_LINE and not any(odd in chunk for odd in "\0\ufeff\x1a")


@dataclass
class Utf8Scan:
    """How well a file decodes as UTF-8.

    `n_valid` counts the characters beyond ASCII that decode, and `n_stray` the bytes that do not. The first stray
    byte is on `first_stray_line`, within `first_stray_block`.
    """

    n_valid: int = 0
    n_stray: int = 0
    first_stray_line: int = 1
    first_stray_block: bytes = b""
    may_be_cp1252: bool = True


def _unicode_encoding(head: bytes) -> str | None:
    """Return the encoding that a byte order mark shows, or UTF-16 if most of every second byte is zero."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    n_even_zeros = head[::2].count(0)
    n_odd_zeros = head[1::2].count(0)
    # ASCII in UTF-16 has a zero in every second byte. Over half of those must be zero, and under 5% of the others.
    if max(n_even_zeros, n_odd_zeros) > len(head) / 4 > 10 * min(n_even_zeros, n_odd_zeros):
        return "utf-16-le" if n_odd_zeros > n_even_zeros else "utf-16-be"
    return None


def _byte_blocks(stream: IO[bytes]) -> Iterator[bytes]:
    while block := stream.read(_SCAN_BYTES):
        yield block


def _count_matches(pattern: re.Pattern[str], text: str) -> int:
    _, count = pattern.subn("", text)
    return count


def _scan_as_utf8(stream: IO[bytes]) -> Utf8Scan:
    decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
    scan = Utf8Scan()
    # The empty block at the end flushes the decoder.
    for block in itertools.chain(_byte_blocks(stream), [b""]):
        text = decoder.decode(block, final=not block)
        stray = None if text.isascii() else _UNDECODED.search(text)
        if not scan.n_stray:
            scan.first_stray_line += text.count("\n", 0, stray.start()) if stray else count_bytes(block, b"\n")
        if stray:
            scan.n_stray += _count_matches(_UNDECODED, text)
            scan.first_stray_block = scan.first_stray_block or block
            scan.may_be_cp1252 = scan.may_be_cp1252 and not _UNDEFINED_IN_CP1252.search(block)
        if not text.isascii() and (scan.n_stray or scan.n_valid < _ENOUGH_VALID_CHARACTERS):
            scan.n_valid += _count_matches(_DECODED, text)
    return scan


class TableSource:
    """A path, "-" for standard input, or an open file. It can be read any number of times.

    `name` is for messages, `size` counts the bytes as stored, and `head` has the first bytes after decompression.
    `member` names the table inside a zip file.
    """

    def __init__(self, given: PathLike | IO[bytes] | IO[str]) -> None:
        if given == "-":
            self.name = "standard input"
            self.path = self._spool(sys.stdin.buffer)
        elif hasattr(given, "read"):
            stream = io.BytesIO(given.read().encode()) if isinstance(given, io.TextIOBase) else given
            self.name = str(getattr(given, "name", "the stream"))
            self.path = self._spool(cast(IO[bytes], stream))
        else:
            self.name = self.path = os.fspath(given)
        try:
            with open(self.path, "rb") as file:
                # A named pipe or a device can be read only once.
                if not os.path.isfile(self.path):
                    self.path = self._spool(file)
            with open(self.path, "rb") as file:
                self._packing = compression_of(file.read(16))
        except OSError as error:
            raise type(error)(f"cannot read {self.name}: {error.strerror}") from None
        self.size = os.path.getsize(self.path)
        self.member = table_in_zip(self.path, self.name) if self._packing == "zip" else None
        # A workbook is a zip file too, which its own library opens.
        if self._packing == "zip" and self.member is None:
            self._packing = None
        self._plain_path = None if self._packing else self.path
        self._errors = "strict"
        with self.open() as unpacked:
            self.head = unpacked.read(_HEAD_BYTES)

    def _spool(self, stream: IO[bytes]) -> str:
        """Copy a stream, which can be read only once, to a file that lives as long as this source. Return its path."""
        handle, path = tempfile.mkstemp(prefix="rifle-cvx-")
        weakref.finalize(self, os.unlink, path)
        with open(handle, "wb") as copy:
            shutil.copyfileobj(stream, copy)
        return path

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """Open the decompressed bytes."""
        with open(self.path, "rb") as file:
            if self._packing is None:
                yield file
            else:
                yield io.BufferedReader(DecompressedStream(file, self.name, self._packing, self.member), 2**16)

    def plain_path(self) -> str:
        """Return a path to the decompressed bytes, for libraries that open files themselves."""
        if self._plain_path is None:
            with self.open() as stream:
                self._plain_path = self._spool(stream)
        return self._plain_path

    def is_larger_than(self, size: int) -> bool:
        """Return whether there are more than `size` bytes after decompression."""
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
        """Yield the text in runs of whole lines, which start short. A line over the limit may be cut off."""
        with self.open() as stream:
            text = io.TextIOWrapper(stream, encoding, self._errors, newline="")
            size = _FIRST_CHUNK
            try:
                while chunk := text.read(size):
                    yield chunk + text.readline(MAX_LINE + 1)
                    size = min(4 * size, _LARGEST_CHUNK)
            except UnicodeError:
                raise TableError(f"{self.name} is not valid {encoding}; name its encoding with --encoding") from None

    def lines_of(self, chunk: str, first: int) -> list[str]:
        """Split a chunk that starts at line number `first` into checked lines."""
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
        """Yield the lines, with their endings."""
        first = 1
        for chunk in self.chunks(encoding):
            lines = self.lines_of(chunk, first)
            yield from lines
            first += len(lines)

    def find_encoding(self, messages: ReaderMessages) -> str:
        """Detect the encoding of the text, and refuse a binary file."""
        encoding = _unicode_encoding(self.head)
        sample = self.head.decode(encoding or "latin-1", errors="ignore")
        # Text may have a few control characters by accident.
        if sample.count("\0") > 2 or len(_CONTROL.findall(sample)) > max(8, len(sample) / 20):
            raise TableError(f"{self.name} is a binary file, not a table in a format that can be read")
        if encoding is None or encoding == "utf-8-sig":
            return self._eight_bit_encoding(encoding or "utf-8", messages)
        return encoding

    def _eight_bit_encoding(self, utf8: str, messages: ReaderMessages) -> str:
        """Choose between `utf8`, perhaps with stray bytes, and a Western code page. Other scripts are refused."""
        self._errors = _AS_WESTERN
        # An endless first line is refused before the whole file is scanned.
        list(itertools.islice(self.lines(utf8), 3))
        with self.open() as stream:
            if all(block.isascii() for block in _byte_blocks(stream)):
                return utf8
        with self.open() as stream:
            scan = _scan_as_utf8(stream)
        # Western text has its accents one or two at a time; longer runs are another script.
        is_western = not re.search(rb"[\x80-\xff]{4}", scan.first_stray_block)
        if scan.n_valid >= scan.n_stray or (scan.n_valid and is_western):
            if scan.n_stray:
                noun = "bytes" if scan.n_stray > 1 else "byte"
                messages.warnings.append(
                    f"{self.name} is UTF-8 but for {scan.n_stray} stray {noun}, from line {scan.first_stray_line}, "
                    "read as cp1252; --encoding changes that."
                )
            return utf8
        if not is_western:
            from charset_normalizer import from_bytes

            guess = from_bytes(scan.first_stray_block).best()
            hint = f"; it may be {guess.encoding}" if guess else ""
            raise TableError(f"{self.name} is not UTF-8 or Western text; name its encoding with --encoding{hint}")
        return self._western_encoding(scan, messages)

    def _western_encoding(self, scan: Utf8Scan, messages: ReaderMessages) -> str:
        """Choose a Western code page, with a warning if the text that it gives looks garbled."""
        encoding = "cp1252" if scan.may_be_cp1252 else "latin-1"
        message = f"{self.name} is not UTF-8 (see line {scan.first_stray_line}), and was read as {encoding}"
        if garbled := _GARBLED.search(scan.first_stray_block.decode(encoding, "replace")):
            messages.warnings.append(
                f"{message}, which gives {garbled[0]!r}; if that is wrong, name the encoding with --encoding, "
                "such as cp1250, cp850, mac_roman or shift_jis."
            )
        else:
            messages.notes.append(f"{message}; --encoding changes that.")
        return encoding

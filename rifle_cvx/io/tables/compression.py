"""Compressed files: gzip, bzip2, xz and zip, with a limit on how far they may expand."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import PurePath
from typing import IO, cast

from rifle_cvx._utils.checks import name_list
from rifle_cvx.io.tables.options import TableError

SUFFIXES = (".gz", ".bz2", ".xz", ".zip")
# A file may expand to FREE_BYTES, or to MAX_EXPANSION times its size if that is more. Real tables shrink to a tenth
# or a hundredth, and without a limit a small file could exhaust the memory.
FREE_BYTES = 2**24
MAX_EXPANSION = 300
# The expansion is checked after each read, so no read may be longer than this.
_LONGEST_READ = 2**20
_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\x00",
    "zip": rb"PK(\x03\x04|\x05\x06)",
}
_DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, NotImplementedError, UnicodeError)
# Members that show a zip file to be an Office or OpenDocument file.
_DOCUMENT_PARTS = {"[Content_Types].xml", "mimetype"}
# Members that are not tables: hidden files and documentation.
_BESIDE_THE_TABLE = re.compile(
    r"(?i)__MACOSX/.*|(.*/)?(\.[^/]*|(read_?me|licen[cs]e)[^/]*|[^/]*\.(md|pdf|html?|docx?))"
)


def compression_of(head: bytes) -> str | None:
    """Return the compression that a file's first bytes show, or None."""
    return next((name for name, signature in _SIGNATURES.items() if re.match(signature, head)), None)


def check_expansion(name: str, packed: int, unpacked: int, advice: str = "unpack it first") -> None:
    """Refuse a file whose `packed` bytes have expanded to too many `unpacked` ones."""
    if unpacked > max(FREE_BYTES, MAX_EXPANSION * packed):
        raise TableError(
            f"{name} expands to over {MAX_EXPANSION} times its size, which is the limit for compressed input; "
            f"if it is a real table, {advice}"
        )


def zip_members(path: str, name: str) -> list[zipfile.ZipInfo]:
    """Return the files in a zip file, and refuse one that cannot be read safely."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = [member for member in archive.infolist() if not member.filename.endswith("/")]
    except _DAMAGE:
        raise TableError(f"cannot read {name}: it is a truncated or damaged zip file or workbook") from None
    # The lowest flag bit marks an encrypted member.
    if any(member.flag_bits & 1 for member in members):
        raise TableError(f"{name} is protected by a password; unzip it first")
    # zipfile unpacks the other methods without any bound on memory.
    if any(member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for member in members):
        raise TableError(f"{name} is a zip file compressed by a method other than deflate; unzip it first")
    return members


def table_in_zip(path: str, name: str) -> str | None:
    """Return the name of the one table in a zip file, or None for a workbook or another zipped document."""
    names = [member.filename for member in zip_members(path, name)]
    if _DOCUMENT_PARTS.intersection(names):
        return None
    tables = [member for member in names if not _BESIDE_THE_TABLE.fullmatch(member)]
    if len(tables) != 1:
        held = f"{len(tables)} files, {name_list(tables)}; unzip it and name those to read" if tables else "no table"
        raise TableError(f"{name} is a zip file that holds {held}")
    return tables[0]


class DecompressedStream(io.RawIOBase):
    """The content of a compressed file. Damage and too much expansion raise a `TableError`.

    `packing` is the result of `compression_of`. `member` names the table in a zip file, and is None for the others.
    """

    def __init__(self, file: IO[bytes], name: str, packing: str, member: str | None) -> None:
        self._file = file
        self._name = name
        self._packing = packing
        self._size = 0
        with self._reporting_damage():
            if member:
                # The caller closes the file under it.
                self._stream = zipfile.ZipFile(file).open(member)  # noqa: SIM115
            else:
                library = {"gzip": gzip, "bzip2": bz2, "xz": lzma}[packing]
                self._stream = cast(IO[bytes], library.open(file))

    @contextmanager
    def _reporting_damage(self) -> Iterator[None]:
        try:
            yield
        except _DAMAGE as error:
            raise TableError(f"{self._name} is a truncated or damaged {self._packing} file: {error}") from None

    def readable(self) -> bool:
        """Return True, as the stream is for reading."""
        return True

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]  # BufferedReader passes a memoryview
        """Decompress the next bytes into `buffer`, and return their number."""
        with self._reporting_damage():
            data = self._stream.read(min(len(buffer), _LONGEST_READ))
        buffer[: len(data)] = data
        self._size += len(data)
        check_expansion(self._name, self._file.tell(), self._size)
        return len(data)


def split_suffixes(path: str) -> tuple[str, str]:
    """Return the suffix of the format and that of the compression, in lower case. Either may be empty."""
    name = PurePath(path.lower())
    return (PurePath(name.stem).suffix, name.suffix) if name.suffix in SUFFIXES else (name.suffix, "")


@contextmanager
def compressing(stream: IO[bytes], path: str) -> Iterator[IO[bytes]]:
    """Yield a stream that is compressed into `stream` as the path's suffix asks."""
    format_suffix, suffix = split_suffixes(path)
    with ExitStack() as stack:
        # With no name and no time in gzip's header, the same table gives the same bytes.
        if suffix == ".gz":
            stream = cast(
                IO[bytes], stack.enter_context(gzip.GzipFile("", "wb", compresslevel=6, fileobj=stream, mtime=0))
            )
        elif suffix == ".zip":
            archive = stack.enter_context(zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED))
            stem = PurePath(path).stem
            member = stem if format_suffix else f"{stem}.csv"
            stream = stack.enter_context(archive.open(member, "w", force_zip64=True))
        elif suffix == ".bz2":
            stream = stack.enter_context(bz2.open(stream, "wb"))
        elif suffix == ".xz":
            stream = stack.enter_context(lzma.open(stream, "wb"))
        yield stream

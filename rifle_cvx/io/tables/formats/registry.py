"""The formats, found by a file's content for reading and by its suffix for writing."""

import importlib
import os
import re

from rifle_cvx._utils.files import PathLike
from rifle_cvx.io.tables import compression
from rifle_cvx.io.tables.formats import arrow, sas, spss, stata, text, xls, xlsx
from rifle_cvx.io.tables.formats.base import BatchedContent, TableFormat, TypedContent, UntypedContent, library_errors
from rifle_cvx.io.tables.formats.unreadable import refuse_if_known
from rifle_cvx.io.tables.options import ReaderMessages, ReadOptions, TableError
from rifle_cvx.io.tables.source import TableSource

# Text has no signature, and takes whatever these leave.
FORMATS: list[TableFormat] = [
    xlsx.XLSX,
    xls.XLS,
    arrow.PARQUET,
    arrow.FEATHER,
    stata.DTA,
    spss.SAV,
    spss.POR,
    sas.XPT,
    sas.SAS7BDAT,
]
# The extra of this package that installs each optional library.
_EXTRAS = {"openpyxl": "excel", "xlrd": "excel", "pyreadstat": "stats"}
# CSV under one of these names would be a damaged file to the program that opens it. Any other name gets CSV.
_UNWRITABLE_SUFFIXES = {
    # Office documents.
    ".xls", ".xlsb", ".xlsm", ".xltx", ".xltm", ".ods", ".docx", ".pdf",
    # Files of statistical and numerical programs.
    ".sas7bdat", ".por", ".rds", ".rda", ".rdata", ".h5", ".hdf5", ".npy", ".npz", ".pkl", ".pickle",
    # Other data files.
    ".json", ".jsonl", ".ndjson", ".orc", ".avro", ".sqlite",
    # Archives and compressed files.
    ".zst", ".lz4", ".7z", ".rar", ".tar", ".tgz",
}  # fmt: skip


def read_source(
    source: TableSource, options: ReadOptions, messages: ReaderMessages, *, hold: bool
) -> UntypedContent | TypedContent | BatchedContent:
    """Read a file in the format that its first bytes show. Without `hold`, read it in batches where possible."""
    file_format = next(
        (candidate for candidate in FORMATS if re.match(candidate.signature, source.head, re.DOTALL)), None
    )
    if file_format is None:
        refuse_if_known(source, options)
        return text.TEXT.read(source, options, messages)
    _require_library(file_format)
    with library_errors(f"read {source.name} as {file_format.name}"):
        if not hold and file_format.read_large:
            return file_format.read_large(source, options, messages)
        return file_format.read(source, options, messages)


def output_suffix(path: PathLike) -> str:
    """Return the suffix that names a path's format, ignoring any suffix of compression."""
    return compression.split_suffixes(os.fspath(path))[0]


def output_format(path: PathLike) -> TableFormat:
    """Return the format that a path's suffix asks for. An unknown suffix gets delimited text."""
    suffix = output_suffix(path)
    for file_format in FORMATS:
        if suffix in file_format.suffixes:
            _require_library(file_format)
            return file_format
    if suffix not in _UNWRITABLE_SUFFIXES:
        return text.TEXT
    typed_suffixes = [writable for file_format in FORMATS for writable in file_format.suffixes]
    known = ", ".join([".csv", ".tsv", ".txt", *typed_suffixes])
    raise TableError(f"cannot write {suffix} files; use {known}, or add one of {', '.join(compression.SUFFIXES)}")


def _require_library(file_format: TableFormat) -> None:
    """Raise a `TableError` that says what to install if the format's optional library is absent."""
    if file_format.library:
        try:
            importlib.import_module(file_format.library)
        except ImportError:
            extra = _EXTRAS[file_format.library]
            raise TableError(
                f'{file_format.name} files need the {extra!r} extra: run pip install ".[{extra}]" in a clone of '
                f"rifle_cvx, or pip install {file_format.library}"
            ) from None

"""The formats, found by a file's content for reading and by its suffix for writing."""

import importlib
import os
import re
from pkgutil import resolve_name

from rifle_cvx._utils.files import PathLike
from rifle_cvx.io.tables import compression as packing
from rifle_cvx.io.tables.formats import text
from rifle_cvx.io.tables.formats.base import Batches, Cells, Columns, Format, library_errors
from rifle_cvx.io.tables.formats.unreadable import refuse_if_known
from rifle_cvx.io.tables.options import ReaderMessages, ReadOptions, TableError
from rifle_cvx.io.tables.source import TableSource

# Text has no signature, and takes whatever these leave.
_TYPED = "xlsx:XLSX xls:XLS arrow:PARQUET arrow:FEATHER stata:DTA spss:SAV spss:POR sas:XPT sas:SAS7BDAT"
FORMATS: list[Format] = [resolve_name(f"{__package__}.{each}") for each in _TYPED.split()]
_EXTRAS = {"openpyxl": "excel", "xlrd": "excel", "pyreadstat": "stats"}
# CSV under one of these names would be a damaged file to the program that opens it. Any other name gets CSV.
_OTHER_FORMATS = {
    *(".xls", ".xlsb", ".xlsm", ".xltx", ".xltm", ".ods", ".docx", ".pdf"),
    *(".sas7bdat", ".por", ".rds", ".rda", ".rdata", ".h5", ".hdf5", ".npy", ".npz", ".pkl", ".pickle"),
    *(".json", ".jsonl", ".ndjson", ".orc", ".avro", ".sqlite"),
    *(".zst", ".lz4", ".7z", ".rar", ".tar", ".tgz"),
}


def read_source(
    source: TableSource, options: ReadOptions, remarks: ReaderMessages, *, hold: bool
) -> Cells | Columns | Batches:
    found = next((each for each in FORMATS if re.match(each.signature, source.head, re.DOTALL)), None)
    if found is None:
        refuse_if_known(source, options)
        return text.TEXT.read(source, options, remarks)
    _require_library(found)
    with library_errors(f"read {source.name} as {found.name}"):
        return (found.read if hold else found.read_large or found.read)(source, options, remarks)


def output_suffix(path: PathLike) -> str:
    return packing.split_suffixes(os.fspath(path))[0]


def output_format(path: PathLike) -> Format:
    suffix = output_suffix(path)
    for each in FORMATS:
        if suffix in each.suffixes:
            _require_library(each)
            return each
    if suffix not in _OTHER_FORMATS:
        return text.TEXT
    known = ", ".join([".csv", ".tsv", ".txt", *(each for found in FORMATS for each in found.suffixes)])
    raise TableError(f"cannot write {suffix} files; use {known}, or add one of {', '.join(packing.SUFFIXES)}")


def _require_library(found: Format) -> None:
    if found.library:
        try:
            importlib.import_module(found.library)
        except ImportError:
            extra = _EXTRAS[found.library]
            raise TableError(
                f'{found.name} files need the {extra!r} extra: run pip install ".[{extra}]" in a clone of rifle_cvx, '
                f"or pip install {found.library}"
            ) from None

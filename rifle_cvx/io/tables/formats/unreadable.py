"""Files that people mistake for readable tables, so that a refusal can say what they are."""

import re

from rifle_cvx.io.tables.compression import compression_of
from rifle_cvx.io.tables.options import ReadOptions, TableError
from rifle_cvx.io.tables.source import TableSource

_BOM_AND_SPACES = rb"(\xef\xbb\xbf)?\s*"
_ARCHIVES = {
    rb".{257}ustar(\x00|  \x00)": "a tar archive",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    rb"\x04\x22\x4d\x18": "compressed with LZ4",
    rb"7z\xbc\xaf": "a 7-Zip archive",
    rb"Rar!\x1a": "a RAR archive",
}
_OTHERS = {
    rb"(?i)" + _BOM_AND_SPACES + rb"<(!doctype html|html|table)[\s>]": "a web page",
    _BOM_AND_SPACES + rb"<\?xml\s": "an XML document",
    _BOM_AND_SPACES + rb'(\[\s*)?\{\s*"[^"]*"\s*:|\[\s*\[.*\]\s*,\s*\[': "JSON",
    rb"%PDF-": "a PDF document",
    rb"RD[ABX][23]\n|X\n\x00\x00\x00": "an R data file",
    rb"\x89HDF\r\n": "an HDF5 file",
    rb"MATLAB [\d.]+ MAT-file": "a MATLAB file",
    rb"SQLite format 3\x00": "an SQLite database",
    rb"\x93NUMPY": "a NumPy array",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"ORC(?=[\x00-\x1f]).*[\x00-\x08]": "an ORC file",
    rb"Obj\x01": "an Avro file",
    rb".{8}ENCRYPTEDSAV": "an SPSS file with a password",
    rb"\*\*COMPRESSED\*\*": "a SAS CPORT file",
}
# The rows of these are delimited text, which can be read once the lines above them are skipped.
_WITH_PREAMBLE = {rb"(?i)(%[^\n]*\n|\s)*@relation\s": "an ARFF file"}


def refuse_if_known(source: TableSource, options: ReadOptions) -> None:
    """Raise a `TableError` that names the kind of file, if its first bytes show one that cannot be read."""
    if compression_of(source.head):
        raise TableError(f"{source.name} is compressed twice; unpack it first")
    others = _OTHERS if options.skip else _OTHERS | _WITH_PREAMBLE
    for kinds, advice in ((_ARCHIVES, "unpack it first"), (others, "save its table as CSV")):
        for signature, kind in kinds.items():
            if re.match(signature, source.head, re.DOTALL):
                raise TableError(f"{source.name} is {kind}, which cannot be read; {advice}")

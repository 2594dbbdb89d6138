"""SPSS files: .sav, its compressed form .zsav, and the portable .por, which is only read."""

import re
from dataclasses import replace
from functools import partial
from typing import IO

from rifle_cvx.io.tables.formats import calendars, readstat, readstat_output
from rifle_cvx.io.tables.formats.base import FileRewriter, ImputedCells, OutputTable, TableFormat, TypedContent
from rifle_cvx.io.tables.options import ReaderMessages, ReadOptions, TableError
from rifle_cvx.io.tables.source import TableSource

# Where the header says how the rows are compressed, and which variable weights them.
_COMPRESSION = slice(72, 76)
_WEIGHT = slice(76, 80)
# The start of an extension record of attributes. SPSS writes every variable's role there, 0 unless it was set.
_ATTRIBUTES = re.compile(rb"\x07\0\0\0[\x11\x12]\0\0\0\x01\0\0\0(.{4})", re.DOTALL)
# Attributes precede the rows, so only the start is searched. More would cover larger headers, but read more data.
_MAX_HEADER_BYTES = 2**23
# The length of a line of the file's documents.
_NOTE_BYTES = 80
_LIMITS = readstat_output.FormatLimits(
    calendar=calendars.SPSS,
    file_label=64,
    variable_label=256,
    value_label=120,
    # Any code but the lettered missing values of Stata and SAS, such as ".a".
    takes_code=lambda code: not re.fullmatch(r"\.[a-zA-Z_]", str(code)),
    text=32_767,
    pads_text=True,
    # The last few floats stand for a missing value and for the ends of ranges.
    largest_number=1.797e308,
    has_infinity=True,
)


def _read(source: TableSource, options: ReadOptions, messages: ReaderMessages) -> TypedContent:
    """Read a .sav or .zsav file, and list what writing it again would lose."""
    parsed = readstat.read(source, "sav", options.encoding)
    lost = {
        "choice of a weight variable": any(source.head[_WEIGHT]),
        "multiple-response sets": bool(getattr(parsed.metadata, "mr_sets", None)),
        "custom attributes and roles": _has_attributes(source),
    }
    losses = [f"The output will not have the {what} of {source.name}." for what, is_lost in lost.items() if is_lost]
    # A label that fitted in the file's own encoding may be too long in UTF-8.
    metadata = parsed.metadata
    converter = readstat_output.ReadstatConverter(_LIMITS)
    labels = converter.label_options(
        metadata.file_label or "", metadata.column_names_to_labels, metadata.variable_value_labels
    )
    write = partial(_write_imputed, parsed, labels, any(source.head[_COMPRESSION]))
    return replace(parsed.columns, original=FileRewriter(SAV.suffixes, write, losses + converter.messages))


def _has_attributes(source: TableSource) -> bool:
    """Tell whether the file has custom attributes, or a variable whose role is not the default."""
    with source.open() as stream:
        header = stream.read(_MAX_HEADER_BYTES)
    for record in _ATTRIBUTES.finditer(header):
        length = int.from_bytes(record[1], "little")
        text = header[record.end() : record.end() + length]
        # An attribute is written as name('value'), so a bracket that remains shows one other than the default role.
        if b"(" in text.replace(b"$@Role('0'\n)", b""):
            return True
    return False


def _write_imputed(
    parsed: readstat.ReadstatContent,
    labels: dict[str, object],
    is_compressed: bool,
    imputed: ImputedCells,
    suffix: str,
    stream: IO[bytes],
) -> None:
    """Write the input's stored values and metadata again, with the imputed values in place."""
    frame = parsed.stored.copy()
    metadata = parsed.metadata
    formats = dict(metadata.original_variable_types)
    for j, name in enumerate(frame.columns):
        is_text = metadata.readstat_variable_types[name] == "string"
        column = frame[name].fillna("").astype(object) if is_text else frame[name].astype(float)
        if j in imputed:
            try:
                column.iloc[imputed[j].index] = imputed[j].astype(str if is_text else float).to_numpy()
            except ValueError as error:
                raise TableError(
                    f"column {name!r} holds numbers, so it cannot hold its imputed values: {error}"
                ) from None
        if is_text and len(column):
            # pyreadstat makes a column as wide as its longest text, and SPSS pads with spaces anyway.
            declared_width = int(re.sub(r"\D", "", formats[name] or "") or 1)
            column.iloc[0] += " " * (declared_width - len(column.iloc[0].encode()))
            formats[name] = f"A{max(len(text.encode()) for text in column)}"
        frame[name] = column
    readstat_output.save(
        "sav",
        frame,
        stream,
        compress=suffix == ".zsav",
        row_compress=is_compressed and suffix != ".zsav",
        note=[line for note in metadata.notes for line in _note_lines(note)] or None,
        missing_ranges=metadata.missing_ranges,
        variable_display_width=metadata.variable_display_width,
        variable_measure={name: level for name, level in metadata.variable_measure.items() if level != "undetermined"},
        variable_format=formats,
        **labels,
    )


def _note_lines(note: str) -> list[str]:
    """Split a line of a document into several if it has outgrown its record in UTF-8."""
    line = note.encode()[:_NOTE_BYTES].decode(errors="ignore")
    return [line] if line == note else [line, *_note_lines(note[len(line) :])]


def _write(output: OutputTable, suffix: str, stream: IO[bytes]) -> list[str]:
    """Write a new file, and return messages about what had to change."""
    table = readstat_output.prepare_table(output, _LIMITS)
    frame = table.frame
    variables = {name: output.description[name] for name in frame}
    # A declaration of missing values is kept only if its codes still have the column's type.
    missing = {
        name: [{"lo": low, "hi": high} for low, high in variable.missing]
        for name, variable in variables.items()
        if variable.missing and isinstance(variable.missing[0][0], str) == (frame[name].dtype.kind != "f")
    }
    measures = {name: variable.measure for name, variable in variables.items() if variable.measure}
    readstat_output.save(
        "sav",
        frame,
        stream,
        compress=suffix == ".zsav",
        missing_ranges=missing,
        variable_measure=measures,
        **table.options,
    )
    return table.messages


def _read_portable(source: TableSource, options: ReadOptions, messages: ReaderMessages) -> TypedContent:
    """Read a .por file, whose declarations of missing values pyreadstat does not report."""
    messages.notes.append(
        f"{source.name}: any values that a portable file declares missing are read as ordinary missing values."
    )
    return readstat.read(source, "por", None).columns


SAV = TableFormat(
    name="SPSS",
    signature=rb"\$FL[23]@",
    read=_read,
    library="pyreadstat",
    suffixes=(".sav", ".zsav"),
    write=_write,
    keeps_labels=True,
)
POR = TableFormat(name="SPSS portable", signature=rb".{440,480}SPSSPORT", read=_read_portable, library="pyreadstat")

"""Writing a model file: a zip of one JSON document and its arrays. `schema` fixes the names in the document."""

import datetime
import json
import os
import zipfile
from typing import NamedTuple

import numpy as np
import pandas as pd

from rifle_cvx._utils.files import PathLike, atomic_write
from rifle_cvx._utils.interrupts import interrupts_unwrapped
from rifle_cvx._utils.version import __version__
from rifle_cvx.io.model_files import schema
from rifle_cvx.io.model_files.saved_code import SavedFunction, SavedPenalty
from rifle_cvx.losses.expectation import Logistic
from rifle_cvx.sets.box import Box
from rifle_cvx.sets.covariances import Covariances

SIGNATURE = "rifle_cvx model"
FORMAT = 3
# These limits on the unpacked sizes keep a small compressed file from exhausting memory. The document's is lower,
# since parsed JSON takes several times the room of its text.
MAX_BYTES = 4 * 2**30
_MAX_DOCUMENT_BYTES = 2**27
# The allowance for the header of each .npy member.
_ARRAY_HEADER_BYTES = 128
DOCUMENT = "model.json"
# The stored type for each kind of NumPy array.
ARRAY_TYPES = {"f": "<f8", "i": "<i8", "b": "|b1"}
# Arrays of these 32-bit types are stored as they are, since those of decision trees are large.
NARROW_TYPES = ("<f4", "<i4")


class ModelFileError(ValueError):
    """The error for a file that is not a model, is damaged, is too large, or comes from a newer version.

    `load` raises it, and so does saving a model that is over the size limit. It is a `ValueError`.
    """


class EstimatorRecord(NamedTuple):
    """An estimator as a file holds it, which its `_record` method gives."""

    tag: str
    options: dict[str, object]
    fitted: dict[str, object]


def save(model: object, path: PathLike) -> None:
    """Write a model or a moment summary to a file, atomically."""
    packer = _ModelPacker()
    document = {"signature": SIGNATURE, "format": FORMAT, "written_by": __version__, "model": packer.pack(model)}
    text = json.dumps(document, indent=1).encode()
    check_size(path, len(text), sum(array.nbytes + _ARRAY_HEADER_BYTES for array in packer.arrays))
    with interrupts_unwrapped(), atomic_write(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        # ZipInfo's fixed date makes the same model give the same bytes.
        archive.writestr(zipfile.ZipInfo(DOCUMENT), text)
        for number, array in enumerate(packer.arrays):
            with archive.open(zipfile.ZipInfo(f"{number}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, version=(1, 0), allow_pickle=False)


def check_size(path: PathLike, document: int, total: int) -> None:
    """Refuse a file if the size in bytes of its document, or its total size, is over the limit."""
    for part, size, limit in (("description", document, _MAX_DOCUMENT_BYTES), ("arrays", total, MAX_BYTES)):
        if size > limit:
            raise ModelFileError(
                f"{os.fspath(path)}: {size >> 20} MiB for the model's {part} is over the limit of {limit >> 20} MiB"
            )


class _ModelPacker:
    """Turns a value into JSON, and sets its arrays aside."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        self._shared: dict[Box | Covariances, int] = {}

    def pack(self, value: object) -> object:
        """Convert a value to JSON data, in which "$" holds the tag of a type. Raise a `TypeError` if it has none."""
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, str | bool | int | float):
            return value
        if isinstance(value, list):
            return [self.pack(item) for item in value]
        if hasattr(value, "_record"):
            return self._pack_estimator(value._record())
        # Losses and penalties may be a user's own classes, so they are recognised by their methods.
        if hasattr(value, "tangents") and hasattr(value, "name"):
            builtin = isinstance(value, Logistic) or getattr(value, "builtin", False)
            return {"$": "loss", "name": value.name, "builtin": builtin}
        if hasattr(value, "minorant"):
            return self._pack_record(SavedPenalty("the penalty or constraints"))
        if isinstance(value, Box | Covariances):
            # A classifier's problems, one for each class, refer to the same large sets, so each is written once.
            if value in self._shared:
                return {"$": "shared", "number": self._shared[value]}
            self._shared[value] = len(self._shared)
            return {"$": "shared", "number": self._shared[value], "record": self._pack_record(value)}
        if schema.tag_of(type(value)) in schema.RECORDS:
            return self._pack_record(value)
        if isinstance(value, np.ndarray) and value.dtype.kind in ARRAY_TYPES:
            stored_dtype = value.dtype if value.dtype.str in NARROW_TYPES else ARRAY_TYPES[value.dtype.kind]
            self.arrays.append(np.ascontiguousarray(value, dtype=stored_dtype))
            return {"$": "array", "number": len(self.arrays) - 1}
        tag, items = _tag_and_items(value)
        return {"$": tag, "items": self.pack(items)}

    def _pack_estimator(self, record: EstimatorRecord) -> object:
        """Pack an estimator's options and fitted attributes."""
        options = {name: self._pack_option(name, item) for name, item in record.options.items()}
        fitted = {name: self.pack(item) for name, item in record.fitted.items()}
        return {"$": record.tag, "options": options, "fitted": fitted}

    def _pack_option(self, name: str, value: object) -> object:
        """Pack an estimator's option, or a placeholder text if it cannot be stored."""
        try:
            return self._pack_field(name, value)
        except TypeError:
            # Prediction does not need it, and a new fit refuses this stand-in by name.
            return f"<{name} was not saved>"

    def _pack_field(self, name: str, value: object) -> object:
        """Pack a named value. A function is replaced by a `SavedFunction`."""
        try:
            return self.pack(value)
        except TypeError:
            if not callable(value):
                raise
            return self._pack_record(SavedFunction(name))

    def _pack_record(self, record: object) -> object:
        """Pack the fields that `schema` lists for a record's class."""
        tag = schema.tag_of(type(record))
        if tag is None:
            raise TypeError(f"a model file cannot hold a {type(record).__name__}")
        node: dict[str, object] = {"$": tag}
        for name, attribute in schema.RECORDS[tag].attributes.items():
            node[name] = self._pack_field(name, getattr(record, attribute))
        return node


def _tag_and_items(value: object) -> tuple[str, object]:
    """Return the tag and the stored content of a container, or of a class label that has no type in JSON."""
    if isinstance(value, np.ndarray):
        return "objects", value.tolist()
    if isinstance(value, pd.DataFrame):
        return "frame", value.to_dict("list")
    if isinstance(value, tuple):
        return "tuple", list(value)
    if isinstance(value, dict):
        return "dict", [list(pair) for pair in value.items()]
    # The remaining types occur as a classifier's class labels.
    if isinstance(value, pd.Interval):
        return "interval", [value.left, value.right, value.closed]
    if isinstance(value, datetime.datetime):
        return "timestamp", value.isoformat()
    if isinstance(value, datetime.date):
        return "date", value.isoformat()
    if isinstance(value, bytes):
        return "bytes", value.hex()
    raise TypeError(f"a model file cannot hold a {type(value).__name__}")

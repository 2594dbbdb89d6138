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
MAX_BYTES = 4 * 2**30
_MAX_DOCUMENT_BYTES = 2**27
DOCUMENT = "model.json"
ARRAY_TYPES = {"f": "<f8", "i": "<i8", "b": "|b1"}
# Trees are large, so arrays of these types are not widened.
NARROW_TYPES = ("<f4", "<i4")


class ModelFileError(ValueError):
    """A file is not a model, is damaged, is too large, or comes from a newer version."""


class Record(NamedTuple):
    """An estimator as a file holds it, which its `_record` method gives."""

    tag: str
    options: dict[str, object]
    fitted: dict[str, object]


def save(model: object, path: PathLike) -> None:
    packer = _Packer()
    document = {"signature": SIGNATURE, "format": FORMAT, "written_by": __version__, "model": packer.pack(model)}
    text = json.dumps(document, indent=1).encode()
    check_size(path, len(text), sum(array.nbytes + 128 for array in packer.arrays))
    with interrupts_unwrapped(), atomic_write(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        # ZipInfo's fixed date makes the same model give the same bytes.
        archive.writestr(zipfile.ZipInfo(DOCUMENT), text)
        for number, array in enumerate(packer.arrays):
            with archive.open(zipfile.ZipInfo(f"{number}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, version=(1, 0), allow_pickle=False)


def check_size(path: PathLike, document: int, total: int) -> None:
    for part, size, limit in (("description", document, _MAX_DOCUMENT_BYTES), ("arrays", total, MAX_BYTES)):
        if size > limit:
            raise ModelFileError(
                f"{os.fspath(path)}: {size >> 20} MiB for the model's {part} is over the limit of {limit >> 20} MiB"
            )


class _Packer:
    """Turns a value into JSON, and sets its arrays aside."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        self._shared: dict[Box | Covariances, int] = {}

    def pack(self, value: object) -> object:
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, str | bool | int | float):
            return value
        if isinstance(value, list):
            return [self.pack(item) for item in value]
        if hasattr(value, "_record"):
            tag, options, fitted = value._record()
            options = {name: self._option(name, item) for name, item in options.items()}
            return {"$": tag, "options": options, "fitted": {k: self.pack(v) for k, v in fitted.items()}}
        if hasattr(value, "tangents") and hasattr(value, "name"):
            builtin = isinstance(value, Logistic) or getattr(value, "builtin", False)
            return {"$": "loss", "name": value.name, "builtin": builtin}
        if hasattr(value, "minorant"):
            return self._fields(SavedPenalty("the penalty or constraints"))
        if isinstance(value, Box | Covariances):
            # Every class's problem refers to the same large matrices, so each is written once.
            if value in self._shared:
                return {"$": "shared", "number": self._shared[value]}
            self._shared[value] = len(self._shared)
            return {"$": "shared", "number": self._shared[value], "record": self._fields(value)}
        if schema.tag_of(type(value)) in schema.RECORDS:
            return self._fields(value)
        if isinstance(value, np.ndarray) and value.dtype.kind in ARRAY_TYPES:
            stored = value.dtype if value.dtype.str in NARROW_TYPES else ARRAY_TYPES[value.dtype.kind]
            self.arrays.append(np.ascontiguousarray(value, dtype=stored))
            return {"$": "array", "number": len(self.arrays) - 1}
        tag, items = _items(value)
        return {"$": tag, "items": self.pack(items)}

    def _option(self, name: str, value: object) -> object:
        try:
            return self._field(name, value)
        except TypeError:
            # Prediction does not need it, and a new fit refuses this stand-in by name.
            return f"<{name} was not saved>"

    def _field(self, name: str, value: object) -> object:
        try:
            return self.pack(value)
        except TypeError:
            if not callable(value):
                raise
            return self._fields(SavedFunction(name))

    def _fields(self, record: object) -> object:
        tag = schema.tag_of(type(record))
        if tag is None:
            raise TypeError(f"a model file cannot hold a {type(record).__name__}")
        node: dict[str, object] = {"$": tag}
        for name, attribute in schema.RECORDS[tag].attributes.items():
            node[name] = self._field(name, getattr(record, attribute))
        return node


def _items(value: object) -> tuple[str, object]:
    if isinstance(value, np.ndarray):
        return "objects", value.tolist()
    if isinstance(value, pd.DataFrame):
        return "frame", value.to_dict("list")
    if isinstance(value, tuple):
        return "tuple", list(value)
    if isinstance(value, dict):
        return "dict", [list(pair) for pair in value.items()]
    # What else a class's label may be.
    if isinstance(value, pd.Interval):
        return "interval", [value.left, value.right, value.closed]
    if isinstance(value, datetime.date):
        return "timestamp" if isinstance(value, datetime.datetime) else "date", value.isoformat()
    if isinstance(value, bytes):
        return "bytes", value.hex()
    raise TypeError(f"a model file cannot hold a {type(value).__name__}")

"""Making a model again from its file. A file can name only the classes that `schema` lists."""

import datetime
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from rifle_cvx._utils.files import PathLike
from rifle_cvx.io.model_files import schema
from rifle_cvx.io.model_files.archive import Reader, reading
from rifle_cvx.io.model_files.saved_code import SavedLoss
from rifle_cvx.io.model_files.writer import ModelFileError

_BUILDERS: dict[str, Callable[..., object]] = {
    "bytes": bytes.fromhex,
    "date": datetime.date.fromisoformat,
    "dict": dict,
    "frame": pd.DataFrame,
    "objects": lambda items: np.array(items, dtype=object),
    "interval": lambda items: pd.Interval(*items),
    "timestamp": pd.Timestamp,
    "tuple": tuple,
}


def load(path: PathLike) -> Any:
    """Read a model or a moment summary that this or any earlier version saved. Loading runs no code.

    Raises `ModelFileError` if the file is foreign, damaged, too large or from a newer version.
    """
    with reading(path) as reader:
        model = _unpack(reader.document["model"], reader)
        if schema.tag_of(type(model)) not in (*schema.ESTIMATORS, "moment summary"):
            raise ValueError("it holds no estimator")
        return model


def _unpack(node: object, reader: Reader) -> Any:
    if isinstance(node, list):
        return [_unpack(item, reader) for item in node]
    if not isinstance(node, dict):
        return node
    tag = node["$"]
    if tag in schema.ESTIMATORS:
        return _unpack_estimator(tag, node, reader)
    fields = {name: _unpack(item, reader) for name, item in node.items() if name != "$"}
    if tag in schema.RECORDS:
        return _build_record(tag, fields)
    if tag == "shared":
        if "record" in fields:
            reader.shared[fields["number"]] = fields["record"]
        return reader.shared[fields["number"]]
    if tag == "loss":
        return SavedLoss(**fields).restored()
    if tag == "array":
        return reader.array(fields["number"])
    if tag not in _BUILDERS:
        raise ModelFileError(f"the model holds a {tag!r}, which needs a newer rifle_cvx")
    return _BUILDERS[tag](fields["items"])


def _build_record(tag: str, fields: dict[str, object]) -> object:
    stored = schema.RECORDS[tag]
    # Some files of format 1 also hold a box's limits, which follow from its centre and half-widths.
    derived = ("lower", "upper") if tag == "box" else ()
    arguments = {stored.renamed.get(name, name): value for name, value in fields.items() if name not in derived}
    return stored.load_class()(**arguments)


def _unpack_estimator(tag: str, node: dict[str, Any], reader: Reader) -> object:
    arguments = {name: _unpack(item, reader) for name, item in node["options"].items()}
    model = schema.ESTIMATORS[tag].load_class()(**arguments)
    fitted = node["fitted"]
    attributes = schema.fitted_attributes(tag, has_column_names=schema.COLUMN_NAMES_FIELD in fitted)
    for name, attribute in attributes.items():
        item = fitted.get(name) if name in schema.OPTIONAL_FIELDS else fitted[name]
        setattr(model, attribute, _unpack(item, reader))
    model._check_loaded()
    return model

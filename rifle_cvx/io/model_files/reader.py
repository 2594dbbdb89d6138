"""Making a model again from its file. A file can name only the classes that `schema` lists."""

import datetime
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from rifle_cvx._utils.files import PathLike
from rifle_cvx.io.model_files import schema
from rifle_cvx.io.model_files.archive import ModelArchive, open_model_file
from rifle_cvx.io.model_files.saved_code import SavedLoss
from rifle_cvx.io.model_files.writer import ModelFileError

# For each tag of a plain value, the function that builds it from its stored items.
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
    """Read a model or a moment summary that this or any earlier version saved.

    Parameters
    ----------
    path : str or path-like
        The file that the object's `save` method wrote.

    Returns
    -------
    estimator or MomentSummary
        The fitted estimator or the moment summary.

    Raises
    ------
    ModelFileError
        If the file is not a model file, is damaged, is too large, or comes from a newer version.

    Notes
    -----
    Loading runs no code from the file, which holds only JSON and numeric arrays. A user's own solver, loss or penalty
    is therefore not restored: the model predicts without it, but must be given it again for a new fit.
    """
    with open_model_file(path) as archive:
        model = _unpack(archive.document["model"], archive)
        if schema.tag_of(type(model)) not in (*schema.ESTIMATORS, "moment summary"):
            raise ValueError("it holds no estimator")
        return model


def _unpack(node: object, archive: ModelArchive) -> Any:
    """Build the value that a node of the JSON document stands for. A node's "$" entry is the tag of its type."""
    if isinstance(node, list):
        return [_unpack(item, archive) for item in node]
    if not isinstance(node, dict):
        return node
    tag = node["$"]
    if tag in schema.ESTIMATORS:
        return _unpack_estimator(tag, node, archive)
    fields = {name: _unpack(item, archive) for name, item in node.items() if name != "$"}
    if tag in schema.RECORDS:
        return _build_record(tag, fields)
    if tag == "shared":
        if "record" in fields:
            archive.shared[fields["number"]] = fields["record"]
        return archive.shared[fields["number"]]
    if tag == "loss":
        return SavedLoss(**fields).restored()
    if tag == "array":
        return archive.array(fields["number"])
    if tag not in _BUILDERS:
        raise ModelFileError(f"the model holds a {tag!r}, which needs a newer rifle_cvx")
    return _BUILDERS[tag](fields["items"])


def _build_record(tag: str, fields: dict[str, object]) -> object:
    """Call the constructor of a stored dataclass or named tuple, with its fields under their names in the code."""
    stored = schema.RECORDS[tag]
    # Some files of format 1 also hold a box's limits, which follow from its centre and half-widths.
    derived = ("lower", "upper") if tag == "box" else ()
    arguments = {stored.renamed.get(name, name): value for name, value in fields.items() if name not in derived}
    return stored.load_class()(**arguments)


def _unpack_estimator(tag: str, node: dict[str, Any], archive: ModelArchive) -> object:
    """Construct an estimator from its options, set its fitted attributes, and let it check them."""
    arguments = {name: _unpack(item, archive) for name, item in node["options"].items()}
    model = schema.ESTIMATORS[tag].load_class()(**arguments)
    fitted = node["fitted"]
    attributes = schema.fitted_attributes(tag, has_column_names=schema.COLUMN_NAMES_FIELD in fitted)
    for name, attribute in attributes.items():
        item = fitted.get(name) if name in schema.OPTIONAL_FIELDS else fitted[name]
        setattr(model, attribute, _unpack(item, archive))
    model._check_loaded()
    return model

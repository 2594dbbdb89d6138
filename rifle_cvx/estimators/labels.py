"""A classifier's labels: their codes, their weights, and what is worth saying about the classes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from rifle_cvx.estimators.columns import MAX_LEVELS
from rifle_cvx.support.checks import Array, Indices, check_number, name_list, refuse_infinite

_FEW_ROWS = 5


def classes_and_codes(target: pd.Series) -> tuple[np.ndarray, Indices]:
    """The sorted classes, and each row's position among them, or −1 for a missing label."""
    is_declared = isinstance(target.dtype, pd.CategoricalDtype)
    if target.dtype.kind == "f":
        values = target.to_numpy(dtype=np.float64, na_value=np.nan)
        refuse_infinite(values[:, None], [str(target.name)])
    codes, distinct = pd.factorize(target.astype(object))
    order = sorted(range(len(distinct)), key=lambda i: _sorting_key(distinct[i]))
    classes = pd.Series(distinct[order]).infer_objects()
    if classes.dtype.kind == "f" and not is_declared and (classes % 1 != 0).any():
        raise ValueError(
            f"Unknown label type: the target {target.name!r} is continuous. Use RobustRegressor, or make it a category"
        )
    if len(classes) < 2:
        raise ValueError(f"the target {target.name!r} has only one class, {classes[0]!r}; a classifier needs two")
    if len(classes) > MAX_LEVELS:
        raise ValueError(f"the target {target.name!r} has {len(classes)} classes, and the limit is {MAX_LEVELS}")
    plain = classes.to_numpy(dtype=None if classes.dtype.kind in "biuf" else object, copy=True)
    return plain, np.append(np.argsort(order), -1)[codes]


def _sorting_key(label: Any) -> tuple[bool, Any]:
    is_number = isinstance(label, int | float | np.number | np.bool_)
    return not is_number, label if is_number else str(label)


def weights_of(class_weight: Any, classes: np.ndarray, sizes: Indices) -> Array:
    if class_weight is None:
        return np.ones(len(classes))
    if isinstance(class_weight, str) and class_weight == "balanced":
        return sizes.sum() / (len(classes) * sizes)
    if not isinstance(class_weight, Mapping):
        raise ValueError(f"class_weight must be None, 'balanced' or a dict by label; got {class_weight!r}")
    labels = classes.tolist()
    # A fold of cross-validation may lack a class, so a stray key is an error only beside a class with none.
    if (unknown := [key for key in class_weight if key not in labels]) and any(c not in class_weight for c in labels):
        raise ValueError(f"class_weight names {name_list(unknown)}, but the classes are {name_list(labels)}")
    return np.array([check_number(f"class_weight[{c!r}]", class_weight.get(c, 1.0), positive=True) for c in labels])


def class_notes(classes: np.ndarray, table: Array, codes: Indices, terms: list[str]) -> list[str]:
    notes, sizes = [], np.bincount(codes[codes >= 0])
    if (sizes < _FEW_ROWS).any():
        few = name_list(list(classes[sizes < _FEW_ROWS]))
        notes.append(f"Classes with fewer than {_FEW_ROWS} rows, whose moments lean on the other classes': {few}.")
    lacking = [
        f"{terms[j]} in class {label}"
        for code, label in enumerate(classes)
        for j in np.flatnonzero(np.isnan(table[codes == code]).all(axis=0))
    ]
    if lacking:
        notes.append(f"Wholly missing within a class, and so taken from the others: {name_list(lacking, most=6)}.")
    return notes


def separation_notes(classes: np.ndarray, scores: Array, codes: Indices) -> list[str]:
    scored = enumerate(scores.T, start=len(classes) - scores.shape[1])
    apart = [classes[code] for code, score in scored if score[codes == code].min() > score[codes != code].max()]
    if not apart:
        return []
    return [f"Classes that are separable from the rest, where the ridge keeps the answer finite: {name_list(apart)}."]

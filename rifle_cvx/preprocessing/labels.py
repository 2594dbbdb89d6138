"""A classifier's labels: their codes, their weights, and what is worth saying about the classes."""

from collections import Counter
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from rifle_cvx._utils.blocks import Blocks
from rifle_cvx._utils.checks import Array, Indices, check_number, name_list, refuse_infinite
from rifle_cvx.preprocessing.inputs import empty_target
from rifle_cvx.preprocessing.kinds import MAX_LEVELS

_FEW_ROWS = 5


def classes_and_sizes(targets: Blocks, name: str) -> tuple[np.ndarray, Indices]:
    """The sorted classes, and the rows of each."""

    def tally(target: pd.Series) -> Counter[Hashable]:
        if target.dtype.kind == "f":
            values = target.to_numpy(dtype=np.float64, na_value=np.nan)
            refuse_infinite(values[:, None], [name])
            if (np.nan_to_num(values) % 1).any():
                raise ValueError(
                    f"Unknown label type: the target {name!r} is continuous. Use RobustRegressor, or make it a category"
                )
        return _limited(Counter(dict(target.astype(object).value_counts().items())), name)

    sizes = targets.total(tally, lambda ours, theirs: _limited(ours + theirs, name))
    if not sizes:
        raise empty_target(name)
    labels = sorted(sizes, key=_sorting_key)
    if len(labels) < 2:
        raise ValueError(f"the target {name!r} has only one class, {labels[0]!r}; a classifier needs two")
    classes = pd.Series(labels, dtype=object).infer_objects()
    plain = classes.to_numpy(dtype=None if classes.dtype.kind in "biuf" else object, copy=True)
    return plain, np.array([sizes[label] for label in labels])


def _limited(sizes: Counter[Hashable], name: str) -> Counter[Hashable]:
    if len(sizes) > MAX_LEVELS:
        raise ValueError(f"the target {name!r} has at least {len(sizes)} classes, and the limit is {MAX_LEVELS}")
    return sizes


def label_codes(target: pd.Series, classes: np.ndarray) -> Indices:
    """Each row's position among the classes, or −1 for a missing label."""
    codes, distinct = pd.factorize(target.astype(object))
    known = {label: position for position, label in enumerate(classes.tolist())}
    return np.array([*(known[label] for label in distinct), -1])[codes]


def class_masses(targets: Blocks[pd.Series], classes: np.ndarray, weights: Array) -> Array:
    """Each class's total weight."""
    codes = np.concatenate(list(targets.each(lambda target: label_codes(target, classes))))
    return np.bincount(codes + 1, weights, len(classes) + 1)[1:].astype(np.float64)


def _sorting_key(label: Hashable) -> tuple[bool, Hashable]:
    is_number = isinstance(label, int | float | np.number | np.bool_)
    return not is_number, label if is_number else str(label)


def weights_of(class_weight: object, classes: np.ndarray, sizes: Indices | Array) -> Array:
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


def class_notes(classes: np.ndarray, sizes: Indices, cells: Array, terms: list[str]) -> list[str]:
    notes = []
    if (sizes < _FEW_ROWS).any():
        few = name_list(list(classes[sizes < _FEW_ROWS]))
        notes.append(f"Classes with fewer than {_FEW_ROWS} rows, whose moments lean on the other classes': {few}.")
    lacking = [
        f"{terms[j]} in class {label}" for code, label in enumerate(classes) for j in np.flatnonzero(cells[code] == 0)
    ]
    if lacking:
        notes.append(f"Wholly missing within a class, and so taken from the others: {name_list(lacking, most=6)}.")
    return notes


def separation_notes(classes: np.ndarray, scores: Array, codes: Indices) -> list[str]:
    scored = enumerate(scores.T, start=len(classes) - scores.shape[1])
    apart = [
        classes[code]
        for code, score in scored
        if np.inf > score[codes == code].min(initial=np.inf) > score[codes != code].max(initial=-np.inf)
    ]
    if not apart:
        return []
    return [f"Classes that are separable from the rest, where the ridge keeps the answer finite: {name_list(apart)}."]

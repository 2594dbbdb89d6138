"""A classifier's labels: their codes, the class weights, and notes on small or separable classes."""

from collections import Counter
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from rifle_cvx._utils.blocks import Blocks
from rifle_cvx._utils.checks import Array, Indices, check_number, name_list, refuse_infinite
from rifle_cvx.preprocessing.column_types import MAX_LEVELS
from rifle_cvx.preprocessing.inputs import empty_target_error

# A class with fewer rows gets a note, since its own rows say little about its moments.
_SMALL_CLASS_ROWS = 5


def classes_and_sizes(targets: Blocks, name: str) -> tuple[np.ndarray, Indices]:
    """Return the sorted classes, and the number of rows in each."""

    def tally(target: pd.Series) -> Counter[Hashable]:
        if target.dtype.kind == "f":
            values = target.to_numpy(dtype=np.float64, na_value=np.nan)
            refuse_infinite(values[:, None], [name])
            if (np.nan_to_num(values) % 1).any():
                raise ValueError(
                    f"Unknown label type: the target {name!r} is continuous. Use RobustRegressor, or make it a category"
                )
        counts = target.astype(object).value_counts()
        return _check_class_count(Counter(dict(counts.items())), name)

    sizes = targets.map_reduce(tally, lambda left, right: _check_class_count(left + right, name))
    if not sizes:
        raise empty_target_error(name)
    labels = sorted(sizes, key=_sorting_key)
    if len(labels) < 2:
        raise ValueError(f"the target {name!r} has only one class, {labels[0]!r}; a classifier needs two")
    classes = pd.Series(labels, dtype=object).infer_objects()
    plain = classes.to_numpy(dtype=None if classes.dtype.kind in "biuf" else object, copy=True)
    return plain, np.array([sizes[label] for label in labels])


def _check_class_count(sizes: Counter[Hashable], name: str) -> Counter[Hashable]:
    """Return the classes' sizes unchanged, unless there are too many classes."""
    if len(sizes) > MAX_LEVELS:
        raise ValueError(f"the target {name!r} has at least {len(sizes)} classes, and the limit is {MAX_LEVELS}")
    return sizes


def label_codes(target: pd.Series, classes: np.ndarray) -> Indices:
    """Return each row's position among the classes, or −1 for a missing label."""
    codes, distinct = pd.factorize(target.astype(object))
    known = {label: position for position, label in enumerate(classes.tolist())}
    positions = [known[label] for label in distinct]
    # pandas codes a missing label as −1, which picks this last entry.
    positions.append(-1)
    return np.array(positions)[codes]


def class_weight_totals(targets: Blocks[pd.Series], classes: np.ndarray, weights: Array) -> Array:
    """Return the total survey weight of each class."""
    codes = np.concatenate(list(targets.results(lambda target: label_codes(target, classes))))
    # Bin 0 takes the missing labels, and is dropped.
    return np.bincount(codes + 1, weights, len(classes) + 1)[1:].astype(np.float64)


def _sorting_key(label: Hashable) -> tuple[bool, Hashable]:
    """Order numbers first, by value, and then the other labels, by their text."""
    is_number = isinstance(label, int | float | np.number | np.bool_)
    return not is_number, label if is_number else str(label)


def read_class_weight(class_weight: object, classes: np.ndarray, sizes: Indices | Array) -> Array:
    """Return a weight for each class, reading `class_weight` as scikit-learn does."""
    if class_weight is None:
        return np.ones(len(classes))
    if isinstance(class_weight, str) and class_weight == "balanced":
        return sizes.sum() / (len(classes) * sizes)
    if not isinstance(class_weight, Mapping):
        raise ValueError(f"class_weight must be None, 'balanced' or a dict by label; got {class_weight!r}")
    labels = classes.tolist()
    # A fold of cross-validation may lack a class, so an unknown key is an error only if some class has no key.
    unknown = [key for key in class_weight if key not in labels]
    if unknown and any(label not in class_weight for label in labels):
        raise ValueError(f"class_weight names {name_list(unknown)}, but the classes are {name_list(labels)}")
    weights = [
        check_number(f"class_weight[{label!r}]", class_weight.get(label, 1.0), positive=True) for label in labels
    ]
    return np.array(weights)


def class_notes(classes: np.ndarray, sizes: Indices, cells: Array, terms: list[str]) -> list[str]:
    """Name the small classes, and the terms that are wholly missing within a class.

    `cells` has the number of observed values, by class and term.
    """
    notes = []
    if (sizes < _SMALL_CLASS_ROWS).any():
        few = name_list(list(classes[sizes < _SMALL_CLASS_ROWS]))
        notes.append(
            f"Classes with fewer than {_SMALL_CLASS_ROWS} rows, whose moments lean on the other classes': {few}."
        )
    unobserved = [
        f"{terms[j]} in class {label}" for code, label in enumerate(classes) for j in np.flatnonzero(cells[code] == 0)
    ]
    if unobserved:
        notes.append(f"Wholly missing within a class, and so taken from the others: {name_list(unobserved, most=6)}.")
    return notes


def separation_notes(classes: np.ndarray, scores: Array, codes: Indices) -> list[str]:
    """Name the classes whose one-versus-rest score separates them completely from the other rows."""
    # `scores` has a column for each class, except that with two classes it has only the second's.
    first_scored = len(classes) - scores.shape[1]
    separable = []
    for code, score in enumerate(scores.T, start=first_scored):
        lowest_inside = score[codes == code].min(initial=np.inf)
        highest_outside = score[codes != code].max(initial=-np.inf)
        if highest_outside < lowest_inside < np.inf:
            separable.append(classes[code])
    if not separable:
        return []
    shown = name_list(separable)
    return [f"Classes that are separable from the rest, where the ridge keeps the answer finite: {shown}."]

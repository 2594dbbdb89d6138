"""patsy's internals."""

from typing import Any

from patsy.splines import BS

__all__ = ["BS", "category_labels", "is_stateful_transform"]


def category_labels(values: Any) -> Any:
    """Return the labels of an evaluated categorical factor. ``C()`` wraps them, with their contrast."""
    return values.data if hasattr(values, "contrast") else values


def is_stateful_transform(function: object) -> bool:
    """Return whether a function is one, such as `center` or `bs`, that patsy first fits to the data."""
    return hasattr(function, "__patsy_stateful_transform__")

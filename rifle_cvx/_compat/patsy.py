"""patsy's internals."""

from typing import Any

from patsy.splines import BS

__all__ = ["BS", "category_labels"]


def category_labels(values: Any) -> Any:
    """Return the labels of an evaluated categorical factor. ``C()`` wraps them, with their contrast."""
    return values.data if hasattr(values, "contrast") else values

"""statsmodels' internals. This module does not load statsmodels."""

from typing import Any


def unwrapped(result: Any) -> Any:
    """Return the result inside the wrapper that labels its arrays. Any other object is returned as it is."""
    return getattr(result, "_results", result)


def outcome_labels(model: Any) -> dict[int, str]:
    """Return the label of each outcome of a multinomial model, by its position."""
    return model._ynames_map

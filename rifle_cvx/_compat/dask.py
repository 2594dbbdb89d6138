"""Dask's internals: a collection's metadata, and the names of its steps and tasks. This module does not load Dask."""

import re
from typing import Any

_UNORDERED_SHUFFLE = re.compile(r"(?:diskshuffle|p2pshuffle|hashjoinp2p)-\w+")
# The base classes of the steps that give the same rows in the same order each time. A collection with any other step
# is run without Dask's optimiser when X and y must stay aligned.
_REPEATABLE_STEPS = {"Elemwise", "Filter", "FromPandas", "ReadParquet"}
# Steps that call a user's function, which may give another result each time.
_USER_FUNCTION_STEPS = {"Apply", "Map"}


def empty_partition(frame: Any) -> Any:
    """Return a pandas frame with no rows, and with the columns and types of a Dask frame."""
    return frame._meta


def is_repeatable(collection: Any) -> bool:
    """Return whether every step is known to give the same rows in the same order each time that it runs."""
    if not hasattr(type(collection), "expr"):
        return False
    for step in collection.expr.walk():
        class_names = {base.__name__ for base in type(step).__mro__}
        if not class_names & _REPEATABLE_STEPS or class_names & _USER_FUNCTION_STEPS:
            return False
    return True


def unordered_shuffles(collection: Any) -> set[str]:
    """Return the names of the shuffles in a collection's task graph that leave rows in no fixed order."""
    names = {str(key[0] if isinstance(key, tuple) else key) for key in collection.__dask_graph__()}
    return {shuffle for name in names for shuffle in _UNORDERED_SHUFFLE.findall(name)}

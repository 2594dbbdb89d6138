"""The list of formulations. This module loads no library, so that the commands' help can name the solvers.

Each formulation is a package here. Its ``__init__`` has `SOLVERS`, which maps each solver's name to the paths of
classes within the package, and its module ``formulation`` has `FORMULATION`. Where a name has several classes, the
first that handles the problem runs, and may fall back on the next. A class is imported only when it is wanted, since
CVXPY is slow to load.
"""

from collections.abc import Mapping, Sequence
from functools import cache
from importlib import import_module

PACKAGES = (
    "ridge",
    "margin",
    "moment",
    "scenario",
)


@cache
def solver_paths(package: str) -> Mapping[str, Sequence[str]]:
    """Return a formulation's solvers by name, as the full paths of their classes."""
    module = import_module(f"{__package__}.{package}")
    return {name: [f"{module.__name__}.{path}" for path in paths] for name, paths in module.SOLVERS.items()}


def solver_names() -> list[str]:
    """Return the name of every solver of any formulation."""
    names = (name for package in PACKAGES for name in solver_paths(package))
    return list(dict.fromkeys(names))

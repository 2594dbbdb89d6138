"""Keeping a fitted regressor picklable when its `covariance_set` is a function that makes the set.

The set's constraints may be a lambda, which cannot be pickled. So a pickle holds the function and its argument in their
place, and the set is made again when the constraints are next needed.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Any, cast

from rifle_cvx.moments.moments import Moments
from rifle_cvx.sets.base import ConstraintFunction, Intersection, MomentSet, TransformedSet, UncertaintySet

SetMaker = Callable[[Moments], UncertaintySet]


class _RemadeConstraints:
    """A set's constraints, which a pickle holds as the call that made them.

    `path` names the attributes that lead from the set that `make` returns to these constraints.
    """

    def __init__(
        self, constraints: ConstraintFunction, make: SetMaker, moments: Moments, path: tuple[str, ...]
    ) -> None:
        self._constraints: ConstraintFunction | None = constraints
        self._make = make
        self._moments = moments
        self._path = path

    def __call__(self, matrix: Any) -> Any:
        if self._constraints is None:
            # This is the first use since unpickling.
            self._constraints = reduce(getattr, self._path, cast(Any, self._make(self._moments)))
        return self._constraints(matrix)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_constraints": None}


def picklable(part: UncertaintySet, make: SetMaker, moments: Moments, path: tuple[str, ...] = ()) -> UncertaintySet:
    """Return `part` in a form that pickles if `make` does. It is the part of the set `make(moments)` at `path`."""
    if type(part) is MomentSet:
        return replace(part, constraints=_RemadeConstraints(part.constraints, make, moments, (*path, "constraints")))
    if isinstance(part, Intersection):
        first = picklable(part.first, make, moments, (*path, "first"))
        second = picklable(part.second, make, moments, (*path, "second"))
        return Intersection(first, second)
    if isinstance(part, TransformedSet):
        return TransformedSet(picklable(part.original, make, moments, (*path, "original")), part.matrix)
    return part

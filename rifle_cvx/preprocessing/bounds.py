"""Reading a user's `bounds` argument into arrays of lower and upper bounds."""

from collections.abc import Hashable, Mapping
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from rifle_cvx._utils.checks import Array, name_list

# (low, high), or such pairs by name. None on a side is no limit.
_Pair: TypeAlias = tuple[ArrayLike | None, ArrayLike | None]
BoundsLike: TypeAlias = _Pair | Mapping[Hashable, _Pair]


def read_bounds(bounds: BoundsLike, names: list[str], noun: str, default: Array | None = None) -> Array:
    """Return a row of lower bounds above a row of upper bounds, with a column for each name.

    `bounds` is one (low, high), or a mapping of such pairs by name or position. None is no bound. In a lone pair, low
    or high may list a value for each name. Names that a mapping omits keep their bounds in `default`, which has the
    result's shape. `noun` says in messages what the names are, such as "column".
    """
    unbounded = np.array([[-np.inf], [np.inf]])
    limits = np.tile(unbounded, len(names)) if default is None else default.copy()
    if isinstance(bounds, Mapping):
        for key, pair in bounds.items():
            _set_pair(limits, _position_of(key, names, noun), pair, noun)
    else:
        _set_pair(limits, slice(None), bounds, noun)
    # None became NaN.
    limits = np.where(np.isnan(limits), unbounded, limits)
    lower, upper = limits
    if (lower > upper).any():
        raise ValueError(f"the lower bound of {noun} {names[np.argmax(lower > upper)]!r} is above its upper")
    return limits


def _position_of(key: Hashable, names: list[str], noun: str) -> int | slice:
    """Read a key as a name if there is such a name, and otherwise as a position. An ellipsis means all of them."""
    if key is ...:
        return slice(None)
    for position, name in enumerate(names):
        if name == str(key):
            return position
    # A dict matches any key that equals a position, such as a NumPy integer.
    positions: dict[Hashable, int] = {position: position for position in range(len(names))}
    if key in positions:
        return positions[key]
    raise ValueError(f"bounds names {key!r}, which is no {noun}; they are {name_list(names)}")


def _set_pair(limits: Array, position: int | slice, pair: _Pair, noun: str) -> None:
    try:
        low, high = pair
        limits[0, position] = np.array(low, dtype=float)
        limits[1, position] = np.array(high, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"bounds must be (low, high), or map {noun}s to such pairs; got {pair!r}") from None

"""Reading a user's `bounds` argument."""

from collections.abc import Hashable, Mapping
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from rifle_cvx._utils.checks import Array, name_list

# (low, high), or such pairs by name. None on a side is no limit.
_Pair: TypeAlias = tuple[ArrayLike | None, ArrayLike | None]


Limits: TypeAlias = _Pair | Mapping[Hashable, _Pair]


def limits_by_name(bounds: Limits, names: list[str], noun: str, default: Array | None = None) -> Array:
    """Rows of lower and upper limits, from one (low, high) or a mapping of them by name or position.

    None is no limit. A side of one pair may list a value for each name.
    """
    limits = np.tile([[-np.inf], [np.inf]], len(names)) if default is None else default.copy()
    places: dict[Hashable, int] = {key: j for j, name in reversed(list(enumerate(names))) for key in (name, j)}
    for key, pair in bounds.items() if isinstance(bounds, Mapping) else [(..., bounds)]:
        place = slice(None) if key is ... else places.get(str(key), places.get(key))
        if place is None:
            raise ValueError(f"bounds names {key!r}, which is no {noun}; they are {name_list(names)}")
        try:
            low, high = pair
            limits[0, place], limits[1, place] = np.array(low, dtype=float), np.array(high, dtype=float)
        except (TypeError, ValueError):
            raise ValueError(f"bounds must be (low, high), or map {noun}s to such pairs; got {pair!r}") from None
    limits = np.where(np.isnan(limits), [[-np.inf], [np.inf]], limits)
    if (limits[0] > limits[1]).any():
        raise ValueError(f"the lower bound of {noun} {names[np.argmax(limits[0] > limits[1])]!r} is above its upper")
    return limits

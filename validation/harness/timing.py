"""Timing a call. Run nothing else on the machine meanwhile."""

import statistics
import time
from collections.abc import Callable
from typing import Any

# More calls than this would hardly steady the median of a fast function.
_MAX_CALLS = 101


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    """Return the wall-clock seconds of one call, and its result."""
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def typical_seconds(call: Callable[[], Any], budget: float = 0.3) -> float:
    """Return the median time of as many calls as fit in `budget` seconds.

    The caller should already have made one call, so that compiling is not timed.
    """
    times = [timed(call)[0]]
    while sum(times) < budget and len(times) < _MAX_CALLS:
        times.append(timed(call)[0])
    return statistics.median(times)

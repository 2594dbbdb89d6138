"""Timing a call. Run nothing else on the machine meanwhile."""

import statistics
import time
from collections.abc import Callable
from typing import Any


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def typical_seconds(call: Callable[[], Any], budget: float = 0.3) -> float:
    """The median of as many calls as fit the budget. The caller has already made one, to compile."""
    times = [timed(call)[0]]
    while sum(times) < budget and len(times) < 101:
        times.append(timed(call)[0])
    return statistics.median(times)

"""Times of day with nanoseconds, which Arrow and polars have and Python lacks."""

import datetime
from typing import SupportsIndex


class NanosecondTime(datetime.time):
    """A time of day with three more digits in `nanosecond`, as a pandas `Timestamp` has them."""

    nanosecond = 0

    def __str__(self) -> str:
        return f"{self.isoformat('microseconds')}{self.nanosecond:03}"

    def __repr__(self) -> str:
        return f"NanosecondTime({self})"

    def __eq__(self, other: object) -> bool:
        return super().__eq__(other) is True and self.nanosecond == getattr(other, "nanosecond", 0)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = datetime.time.__hash__

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[object, ...]:
        return time_of_day, (nanoseconds_since_midnight(self),)


def time_of_day(nanoseconds: int) -> datetime.time:
    """Return the time at this many nanoseconds after midnight, in Python's own type wherever that holds it."""
    microseconds, nanosecond = divmod(nanoseconds, 1000)
    time = (datetime.datetime.min + datetime.timedelta(microseconds=microseconds)).time()
    if not nanosecond:
        return time
    precise = NanosecondTime(time.hour, time.minute, time.second, time.microsecond)
    precise.nanosecond = nanosecond
    return precise


def nanoseconds_since_midnight(time: datetime.time) -> int:
    """Return the nanoseconds from midnight to this time. This is the inverse of `time_of_day`."""
    seconds = 3600 * time.hour + 60 * time.minute + time.second
    return 10**9 * seconds + 1000 * time.microsecond + getattr(time, "nanosecond", 0)

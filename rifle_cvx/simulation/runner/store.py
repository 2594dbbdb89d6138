"""A study's results on disk, as lines of JSON: a heading, and then each run as it finishes."""

import json
import os
import sys
import time
import warnings
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import BinaryIO, NamedTuple

from rifle_cvx._utils.files import PathLike, atomic_write, check_writable
from rifle_cvx.simulation.runner.answers import Estimate
from rifle_cvx.simulation.runner.plan import Problem, Run, Truth
from rifle_cvx.simulation.runner.settings import Label, described

FORMAT, VERSION = "rifle_cvx study", 1
_SYNC_SECONDS = 5.0


class Heading(NamedTuple):
    """What decides a study's results. `truth` and `data`, a fingerprint of the first sample, go by setting."""

    random_state: int
    level: float
    target: str | int | None
    settings: list[dict[str, Label]]
    truth: list[Truth | None]
    data: list[list[float]]

    def difference(self, now: "Heading") -> str | None:
        for name in ("random_state", "level", "target"):
            if getattr(self, name) != getattr(now, name):
                return f"{name}={getattr(self, name)!r}, not {getattr(now, name)!r}"
        if self.settings != now.settings:
            return f"the settings {_grid(self.settings)}, not {_grid(now.settings)}"
        for labels, data, new_data, truth, new in zip(
            self.settings, self.data, now.data, self.truth, now.truth, strict=True
        ):
            if not alike(data, new_data):
                cause = "the design or the way of making gaps has changed, or does not draw from its rng"
                return f"other data at {described(labels)}, so {cause}"
            if not alike(truth, new):
                return f"truth={truth}, not {new}"
        return None


def alike(first: object, second: object) -> bool:
    """Equal, but for the rounding of another machine or library."""
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(alike(first[key], second[key]) for key in first)
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(alike, first, second))
    if isinstance(first, float) and isinstance(second, float):
        return abs(first - second) <= 1e-6 * max(abs(first), abs(second))
    return first == second


def _grid(settings: list[dict[str, Label]]) -> str:
    return described({name: list(dict.fromkeys(each[name] for each in settings)) for name in settings[0]})


def read_store(path: PathLike) -> tuple[Heading, list[Run]]:
    """A last line that a kill cut short is passed over, and any other damaged line with a warning."""
    with open(path, "rb") as stream:
        heading, runs, damaged = _heading(path, stream.readline()), [], []
        for number, line in enumerate(stream, 2):
            try:
                runs += [_run(json.loads(line), heading)] if line.endswith(b"\n") else []
            except (ValueError, TypeError, KeyError, AttributeError):
                damaged.append(number)
    if damaged:
        count = f"{len(damaged)} damaged line{'s' * (len(damaged) > 1)}, from line {damaged[0]}"
        warnings.warn(f"{os.fspath(path)} has {count}; simulate runs again whatever they held", stacklevel=3)
    return heading, list({run[:3]: run for run in runs}.values())


def _heading(path: PathLike, line: bytes) -> Heading:
    try:
        fields = json.loads(line)
        if fields["format"] == FORMAT and fields["version"] <= VERSION:
            return Heading(*(fields[name] for name in Heading._fields))
        is_newer = fields["format"] == FORMAT
    except (ValueError, TypeError, KeyError):
        is_newer = False
    if is_newer:
        raise ValueError(f"{os.fspath(path)} was written by a later release of rifle_cvx; upgrade to read it")
    raise ValueError(f"{os.fspath(path)} is not the store of a study, and is left as it is")


def _run(fields: dict, heading: Heading) -> Run:
    run = Run(*(fields[name] for name in Run._fields))
    if run.setting not in range(len(heading.settings)) or type(run.replication) is not int:
        raise ValueError("no such replication")
    estimates = {term: Estimate(*values) for term, values in run.estimates.items()}
    if any(each.flaw() for each in estimates.values()):
        raise ValueError("only sound estimates are stored")
    return run._replace(estimates=estimates, problems=[Problem(*each) for each in run.problems])


class Store:
    """Open for adding to. `runs` are those that it held already."""

    def __init__(self, path: PathLike, heading: Heading) -> None:
        self.path, self.runs = Path(path), list[Run]()
        check_writable(path)
        self.is_new = not (self.path.exists() and self.path.stat().st_size)
        if not self.is_new:
            stored, self.runs = read_store(path)
            if difference := stored.difference(heading):
                raise self.refusal(difference)
        else:
            with atomic_write(path) as stream:
                stream.write(_line({"format": FORMAT, "version": VERSION} | heading._asdict()))
        self._stream, self._synced = self.path.open("r+b"), time.monotonic()
        if not _locked(self._stream):
            self._stream.close()
            raise ValueError(f"{self.path} is in use by a study that is still running")
        self._stream.truncate(self._stream.seek(sum(len(line) for line in self._stream if line.endswith(b"\n"))))

    def refusal(self, difference: str) -> ValueError:
        return ValueError(f"the store {self.path} was made for different settings: {difference}. Give another path")

    def forget(self, methods: Collection[str]) -> None:
        """They are run again, and of two lines for the same run the later one counts."""
        self.runs = [run for run in self.runs if run.method not in methods]

    def add(self, runs: Iterable[Run]) -> None:
        self._stream.write(b"".join(_line(run._asdict()) for run in runs))
        self._stream.flush()
        if time.monotonic() > self._synced + _SYNC_SECONDS:
            os.fsync(self._stream.fileno())
            self._synced = time.monotonic()

    def discard_if_new(self) -> None:
        """After a mistake in the call, whose cure may be other settings, for which this store would be refused."""
        if self.is_new:
            self._stream.truncate(0)

    def close(self) -> None:
        with self._stream:
            os.fsync(self._stream.fileno())


def _line(fields: dict[str, object]) -> bytes:
    return json.dumps(fields, allow_nan=False, separators=(",", ":")).encode() + b"\n"


def _locked(stream: BinaryIO) -> bool:
    """False if another study holds the file. Windows and some network disks offer no such lock."""
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return not isinstance(error, BlockingIOError)
    return True

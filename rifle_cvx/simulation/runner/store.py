"""A study's results on disk, as JSON lines: a heading, and then each run as it finishes.

The keys and the order of the arrays are a released format. The keys are spelt out in this module, so that they do
not depend on the names of the records' fields.
"""

import json
import os
import sys
import time
import warnings
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import BinaryIO, NamedTuple

from rifle_cvx._utils.files import PathLike, atomic_write, check_writable
from rifle_cvx.simulation.runner.answers import TermEstimate
from rifle_cvx.simulation.runner.plan import MethodRun, RunIssue, Truth
from rifle_cvx.simulation.runner.settings import Label, describe_setting

FORMAT = "rifle_cvx study"
VERSION = 1
# Stored numbers may differ by this relative amount, for the rounding of another machine or library.
_RELATIVE_TOLERANCE = 1e-6
# Writes are forced to disk this often, which trades their cost against the runs that a power cut would lose.
_SYNC_SECONDS = 5.0


class StudyHeading(NamedTuple):
    """What determines a study's results. Each list has one entry for each setting."""

    random_state: int
    level: float
    target: str | int | None
    settings: list[dict[str, Label]]
    truth: list[Truth | None]
    fingerprints: list[list[float]]

    def difference(self, current: "StudyHeading") -> str | None:
        """Describe the first way in which this stored heading differs from the current one, if any."""
        for name in ("random_state", "level", "target"):
            if getattr(self, name) != getattr(current, name):
                return f"{name}={getattr(self, name)!r}, not {getattr(current, name)!r}"
        if self.settings != current.settings:
            return f"the settings {_describe_grid(self.settings)}, not {_describe_grid(current.settings)}"
        for labels, fingerprint, new_fingerprint, truth, new_truth in zip(
            self.settings, self.fingerprints, current.fingerprints, self.truth, current.truth, strict=True
        ):
            if not nearly_equal(fingerprint, new_fingerprint):
                cause = "the design or the missingness mechanism has changed, or does not draw from its rng"
                return f"other data at {describe_setting(labels)}, so {cause}"
            if not nearly_equal(truth, new_truth):
                return f"truth={truth}, not {new_truth}"
        return None


def nearly_equal(first: object, second: object) -> bool:
    """Compare nested dicts, lists and numbers, allowing for rounding."""
    if isinstance(first, dict) and isinstance(second, dict):
        return first.keys() == second.keys() and all(nearly_equal(first[key], second[key]) for key in first)
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(nearly_equal, first, second))
    if isinstance(first, float) and isinstance(second, float):
        return abs(first - second) <= _RELATIVE_TOLERANCE * max(abs(first), abs(second))
    return first == second


def _describe_grid(settings: list[dict[str, Label]]) -> str:
    levels = {name: list(dict.fromkeys(labels[name] for labels in settings)) for name in settings[0]}
    return describe_setting(levels)


def read_store(path: PathLike) -> tuple[StudyHeading, list[MethodRun]]:
    """Read the heading and the runs. Of two lines for the same run, the later one counts.

    A last line that was cut short is skipped silently, and any other damaged line with a warning.
    """
    runs = []
    damaged_lines = []
    with open(path, "rb") as stream:
        heading = _decode_heading(path, stream.readline())
        for number, line in enumerate(stream, 2):
            if not line.endswith(b"\n"):
                continue
            try:
                runs.append(_decode_run(json.loads(line), heading))
            except (ValueError, TypeError, KeyError, AttributeError):
                damaged_lines.append(number)
    if damaged_lines:
        noun = "lines" if len(damaged_lines) > 1 else "line"
        damage = f"{len(damaged_lines)} damaged {noun}, from line {damaged_lines[0]}"
        warnings.warn(f"{os.fspath(path)} has {damage}; simulate runs again whatever they held", stacklevel=3)
    return heading, list({run.key: run for run in runs}.values())


def _encode_heading(heading: StudyHeading) -> bytes:
    return _json_line(
        {
            "format": FORMAT,
            "version": VERSION,
            "random_state": heading.random_state,
            "level": heading.level,
            "target": heading.target,
            "settings": heading.settings,
            "truth": heading.truth,
            "data": heading.fingerprints,
        }
    )


def _decode_heading(path: PathLike, line: bytes) -> StudyHeading:
    try:
        fields = json.loads(line)
        if fields["format"] == FORMAT and fields["version"] <= VERSION:
            return StudyHeading(
                random_state=fields["random_state"],
                level=fields["level"],
                target=fields["target"],
                settings=fields["settings"],
                truth=fields["truth"],
                fingerprints=fields["data"],
            )
        is_newer = fields["format"] == FORMAT
    except (ValueError, TypeError, KeyError):
        is_newer = False
    if is_newer:
        raise ValueError(f"{os.fspath(path)} was written by a later release of rifle_cvx; upgrade to read it")
    raise ValueError(f"{os.fspath(path)} is not the store of a study, and is left as it is")


def _encode_run(run: MethodRun) -> bytes:
    estimates = {
        term: [value.estimate, value.se, value.low, value.high, value.pvalue] for term, value in run.estimates.items()
    }
    issues = [[issue.kind, issue.term, issue.message] for issue in run.issues]
    return _json_line(
        {
            "setting": run.setting,
            "replication": run.replication,
            "method": run.method,
            "estimates": estimates,
            "problems": issues,
            "seconds": run.seconds,
        }
    )


def _decode_run(fields: dict, heading: StudyHeading) -> MethodRun:
    if fields["setting"] not in range(len(heading.settings)) or type(fields["replication"]) is not int:
        raise ValueError("no such replication")
    estimates = {term: TermEstimate(*values) for term, values in fields["estimates"].items()}
    if any(estimate.flaw() for estimate in estimates.values()):
        raise ValueError("only sound estimates are stored")
    issues = [RunIssue(kind=kind, term=term, message=message) for kind, term, message in fields["problems"]]
    return MethodRun(
        setting=fields["setting"],
        replication=fields["replication"],
        method=fields["method"],
        estimates=estimates,
        issues=issues,
        seconds=fields["seconds"],
    )


class StudyStore:
    """A store that is locked and open for appending. `runs` are those that it held when it was opened."""

    def __init__(self, path: PathLike, heading: StudyHeading) -> None:
        self.path = Path(path)
        self.runs: list[MethodRun] = []
        check_writable(path)
        self.is_new = not (self.path.exists() and self.path.stat().st_size)
        if not self.is_new:
            stored, self.runs = read_store(path)
            difference = stored.difference(heading)
            if difference:
                raise self.refusal(difference)
        else:
            with atomic_write(path) as stream:
                stream.write(_encode_heading(heading))
        self._stream = self.path.open("r+b")
        self._synced = time.monotonic()
        if not _try_lock(self._stream):
            self._stream.close()
            raise ValueError(f"{self.path} is in use by a study that is still running")
        # Drop a last line that was cut short, so that new runs start on a line of their own.
        intact_bytes = sum(len(line) for line in self._stream if line.endswith(b"\n"))
        self._stream.seek(intact_bytes)
        self._stream.truncate(intact_bytes)

    def refusal(self, difference: str) -> ValueError:
        """Build the error for a store that belongs to a different study."""
        return ValueError(f"the store {self.path} was made for different settings: {difference}. Give another path")

    def forget(self, methods: Collection[str]) -> None:
        """Drop these methods' runs, so that they are run again. Their new lines supersede the old ones."""
        self.runs = [run for run in self.runs if run.method not in methods]

    def add(self, runs: Iterable[MethodRun]) -> None:
        """Append finished runs."""
        self._stream.write(b"".join(_encode_run(run) for run in runs))
        self._stream.flush()
        if time.monotonic() > self._synced + _SYNC_SECONDS:
            os.fsync(self._stream.fileno())
            self._synced = time.monotonic()

    def discard_if_new(self) -> None:
        """Empty a new store after a mistake in the call, since the corrected call may have other settings."""
        if self.is_new:
            self._stream.truncate(0)

    def close(self) -> None:
        """Force the runs to disk, and release the file."""
        with self._stream:
            os.fsync(self._stream.fileno())


def _json_line(fields: dict[str, object]) -> bytes:
    return json.dumps(fields, allow_nan=False, separators=(",", ":")).encode() + b"\n"


def _try_lock(stream: BinaryIO) -> bool:
    """Lock the file, or return False if another study holds it. Windows and some network disks have no lock."""
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return not isinstance(error, BlockingIOError)
    return True

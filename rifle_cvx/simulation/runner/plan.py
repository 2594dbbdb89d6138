"""The plan of a simulation study, and the running of one replication with its own random streams."""

import random
import threading
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rifle_cvx._utils.interrupts import interrupts_unwrapped, interrupts_watched
from rifle_cvx._utils.seeds import private_stream
from rifle_cvx._utils.threads import serial_blas
from rifle_cvx._utils.warning_filters import recorded_warnings
from rifle_cvx.simulation.runner.answers import AnswerReader, TermEstimate
from rifle_cvx.simulation.runner.samples import DataSource, SimulatedSample
from rifle_cvx.simulation.runner.scores import UnreadableAnswerError
from rifle_cvx.simulation.runner.settings import GridSetting, UserFunction

Truth = dict[str, float | None]
# The record of warnings and the global generators belong to the process, so its threads take turns.
_GLOBAL_STATE_LOCK = threading.RLock()
# These come when memory happens to be freed or a module first loads, whichever method is running.
_INCIDENTAL_WARNINGS = (ResourceWarning, ImportWarning)


class RunIssue(NamedTuple):
    """A failure or warning in a run. With no `term`, it concerns the whole run.

    `kind` is "error", "warning", "not finite" or "wrong answer". The fields are columns of `Simulation.failures`.
    """

    kind: str
    term: str | None
    message: str


class RunKey(NamedTuple):
    """What identifies a run. `setting` is a position in the plan's list of settings."""

    setting: int
    replication: int
    method: str


class MethodRun(NamedTuple):
    """The outcome of one method on one replication's data."""

    setting: int
    replication: int
    method: str
    estimates: dict[str, TermEstimate]
    issues: list[RunIssue]
    seconds: float

    @property
    def key(self) -> RunKey:
        """The identity of this run."""
        return RunKey(self.setting, self.replication, self.method)


class ReplicationTask(NamedTuple):
    """A worker's unit of work: draw one sample, and run these methods on it."""

    setting: int
    replication: int
    methods: tuple[str, ...]


class PlannedSetting(NamedTuple):
    """A setting, with how to draw its data, how to read the methods' answers, and the true values."""

    setting: GridSetting
    source: DataSource
    reader: AnswerReader
    truth: Truth | None = None


@dataclass(frozen=True, eq=False)
class SimulationPlan:
    """Everything that a worker needs in order to run any replication."""

    cases: Sequence[PlannedSetting]
    methods: dict[str, UserFunction]
    seed: int
    # Whether a method's exception in the first replication is raised, as a sign of bad arguments. An unreadable
    # answer, or an error in making the data, is still only recorded.
    is_strict: bool = False

    def run(self, task: ReplicationTask) -> list[MethodRun]:
        """Run a task, and record its exceptions and warnings in the runs.

        An interrupt is raised, and so is a method's exception in the first replication if `is_strict`.
        """
        # BLAS has one thread, as in a worker, so that it rounds the same way.
        with preserved_global_generators(), serial_blas(), interrupts_watched(), recorded_warnings() as caught:
            try:
                with interrupts_unwrapped():
                    sample, rng = self.draw(task.setting, task.replication)
            except Exception as error:
                issue = RunIssue("error", None, f"in making the data, {_describe_error(error)}")
                return [MethodRun(task.setting, task.replication, name, {}, [issue], 0.0) for name in task.methods]
            data_warnings = _take_warnings(caught, "in making the data, ")
            runs = []
            for name in task.methods:
                run = self._run_method(task, name, sample, rng)
                run.issues.extend(data_warnings + _take_warnings(caught))
                runs.append(run)
        return runs

    def offered(self, setting: int, replication: int) -> dict[str, object]:
        """Return the values that users' functions may take by name."""
        return self.cases[setting].setting.values | {"replication": replication}

    def draw(self, setting: int, replication: int) -> tuple[SimulatedSample, np.random.Generator]:
        """Return a replication's data, and its random stream in the state in which the draw left it."""
        case = self.cases[setting]
        seed = [self.seed, case.setting.key, replication]
        rng = private_stream(seed, "replication")
        # The generator was seeded from the first eight 32-bit words of its seed sequence. The ninth seeds the globals,
        # without advancing the stream.
        _seed_globals(int(rng.bit_generator.seed_seq.generate_state(9)[-1]))  # type: ignore[attr-defined]
        test_rng = None if case.reader.target is None else private_stream(seed, "test rows")
        return case.source.draw(self.offered(setting, replication), rng, test_rng), rng

    def _run_method(
        self, task: ReplicationTask, name: str, sample: SimulatedSample, rng: np.random.Generator
    ) -> MethodRun:
        """Call one method and read its answer. Only the call is timed."""

        def failed_run(kind: str, message: str, seconds: float) -> MethodRun:
            return MethodRun(task.setting, task.replication, name, {}, [RunIssue(kind, None, message)], seconds)

        start = time.perf_counter()
        seconds = None
        try:
            with interrupts_watched(), interrupts_unwrapped():
                answer = call_method(self.methods[name], self.offered(task.setting, task.replication), sample, rng)
                seconds = time.perf_counter() - start
                estimates, absent = self.cases[task.setting].reader.read(answer, sample)
        except UnreadableAnswerError as error:
            return failed_run("wrong answer", str(error), seconds or 0.0)
        except Exception as error:
            if self.is_strict and task.replication == 0:
                raise
            return failed_run("error", _describe_error(error), seconds or time.perf_counter() - start)

        issues = [RunIssue("wrong answer", term, message) for term, message in absent.items()]
        usable = {}
        for term, estimate in estimates.items():
            flaw = estimate.flaw()
            if flaw:
                issues.append(RunIssue("not finite", term, flaw))
            else:
                usable[term] = estimate
        return MethodRun(task.setting, task.replication, name, usable, issues, seconds)


def call_method(
    method: UserFunction, offered: dict[str, object], sample: SimulatedSample, rng: np.random.Generator
) -> object:
    """Call a method on its own copies of the table and the stream, so that no method can affect another."""
    # Drawing the seed must not advance the stream, which the next method also starts from.
    state = rng.bit_generator.state
    seed = int(rng.integers(2**31))
    rng.bit_generator.state = state
    _seed_globals(seed)
    arguments = offered | {"seed": seed, "random_state": seed}
    if "rng" in method.names:
        arguments["rng"] = deepcopy(rng)
    if "complete" in method.names:
        arguments["complete"] = deepcopy(sample.complete)
    return method(arguments, deepcopy(sample.incomplete))


@contextmanager
def preserved_global_generators() -> Iterator[None]:
    """Restore the global generators afterwards. Replications seed them, so threads take turns."""
    with _GLOBAL_STATE_LOCK:
        numpy_state = np.random.get_state(legacy=False)  # noqa: NPY002
        python_state = random.getstate()
        try:
            yield
        finally:
            np.random.set_state(numpy_state)  # noqa: NPY002
            random.setstate(python_state)


def _seed_globals(seed: int) -> None:
    """Seed the global generators, which scikit-learn draws from when random_state is None."""
    np.random.seed(seed)  # noqa: NPY002
    random.seed(seed)


def _describe_error(error: BaseException) -> str:
    # The name of a file may hold bytes that are no text, and that pandas would refuse.
    return f"{type(error).__name__}: {error}".encode(errors="backslashreplace").decode()


def _take_warnings(caught: list[warnings.WarningMessage], where: str = "") -> list[RunIssue]:
    """Empty the list of caught warnings, and return an issue for each distinct message."""
    relevant = [warning for warning in caught if not issubclass(warning.category, _INCIDENTAL_WARNINGS)]
    messages = dict.fromkeys(f"{where}{warning.category.__name__}: {warning.message}" for warning in relevant)
    caught.clear()
    return [RunIssue("warning", None, message) for message in messages]

"""What a study is to run, and the running of one replication."""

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
from rifle_cvx.simulation.runner.answers import Estimate, Reader
from rifle_cvx.simulation.runner.samples import Sample, Source
from rifle_cvx.simulation.runner.scores import Misfit
from rifle_cvx.simulation.runner.settings import Call, Setting

Truth = dict[str, float | None]
# The record of warnings and the global generators belong to the process, so its threads take turns.
_TURN = threading.RLock()
# These come when memory happens to be freed or a module first loads, whichever method is running.
_INCIDENTAL_WARNINGS = (ResourceWarning, ImportWarning)


class Problem(NamedTuple):
    """`kind` is "error", "warning", "not finite" or "wrong answer". With no `term`, it concerns the whole run."""

    kind: str
    term: str | None
    message: str


class Run(NamedTuple):
    """One method on one replication's data. `setting` is a place in the plan's list."""

    setting: int
    replication: int
    method: str
    estimates: dict[str, Estimate]
    problems: list[Problem]
    seconds: float


class Task(NamedTuple):
    setting: int
    replication: int
    methods: tuple[str, ...]


class Case(NamedTuple):
    setting: Setting
    source: Source
    reader: Reader
    truth: Truth | None = None


@dataclass(frozen=True, eq=False)
class Plan:
    cases: Sequence[Case]
    methods: dict[str, Call]
    seed: int
    # Whether an exception in the first replication is raised, as a sign of bad arguments.
    is_strict: bool = False

    def run(self, task: Task) -> list[Run]:
        """Whatever goes wrong is recorded, and only an interrupt is raised."""
        # BLAS has one thread, as in a worker, so that it rounds the same way.
        with kept_generators(), serial_blas(), interrupts_watched(), recorded_warnings() as caught:
            try:
                with interrupts_unwrapped():
                    sample, rng = self.draw(task.setting, task.replication)
            except Exception as error:
                problem = Problem("error", None, f"in making the data, {_told(error)}")
                return [Run(task.setting, task.replication, name, {}, [problem], 0.0) for name in task.methods]
            of_data, runs = _warnings(caught, "in making the data, "), []
            for name in task.methods:
                estimates, problems, seconds = self._measured(task, name, sample, rng)
                problems += of_data + _warnings(caught)
                runs.append(Run(task.setting, task.replication, name, estimates, problems, seconds))
        return runs

    def offered(self, setting: int, replication: int) -> dict[str, object]:
        return self.cases[setting].setting.values | {"replication": replication}

    def draw(self, setting: int, replication: int) -> tuple[Sample, np.random.Generator]:
        """The data, and the stream as they left it."""
        case = self.cases[setting]
        seed = [self.seed, case.setting.key, replication]
        rng = private_stream(seed, "replication")
        _seed_globals(int(rng.bit_generator.seed_seq.generate_state(9)[-1]))  # type: ignore[attr-defined]
        test_rng = None if case.reader.target is None else private_stream(seed, "test rows")
        return case.source.draw(self.offered(setting, replication), rng, test_rng), rng

    def _measured(
        self, task: Task, name: str, sample: Sample, rng: np.random.Generator
    ) -> tuple[dict[str, Estimate], list[Problem], float]:
        start, seconds = time.perf_counter(), None
        try:
            with interrupts_watched(), interrupts_unwrapped():
                given = answer(self.methods[name], self.offered(*task[:2]), sample, rng)
                seconds = time.perf_counter() - start
                found, absent = self.cases[task.setting].reader.read(given, sample)
        except Misfit as error:
            return {}, [Problem("wrong answer", None, str(error))], seconds or 0.0
        except Exception as error:
            if self.is_strict and not task.replication:
                raise
            return {}, [Problem("error", None, _told(error))], seconds or time.perf_counter() - start
        flaws = {term: flaw for term, each in found.items() if (flaw := each.flaw())}
        problems = [Problem("wrong answer", *each) for each in absent.items()]
        problems += [Problem("not finite", *each) for each in flaws.items()]
        return {term: each for term, each in found.items() if term not in flaws}, problems, seconds


def answer(method: Call, offered: dict[str, object], sample: Sample, rng: np.random.Generator) -> object:
    """The method gets its own copies of the table and the stream, so that no method can affect another."""
    state = rng.bit_generator.state
    seed = int(rng.integers(2**31))
    rng.bit_generator.state = state
    _seed_globals(seed)
    copies = {
        name: deepcopy(each) for name, each in (("rng", rng), ("complete", sample.complete)) if name in method.names
    }
    return method(offered | copies | {"seed": seed, "random_state": seed}, deepcopy(sample.gappy))


@contextmanager
def kept_generators() -> Iterator[None]:
    """Replications seed the global generators, so threads take turns, and the caller's are put back afterwards."""
    with _TURN:
        numpy_state = np.random.get_state(legacy=False)  # noqa: NPY002
        python_state = random.getstate()
        try:
            yield
        finally:
            np.random.set_state(numpy_state)  # noqa: NPY002
            random.setstate(python_state)


def _seed_globals(seed: int) -> None:
    """For code that draws from the global generators, as scikit-learn does with random_state=None."""
    np.random.seed(seed)  # noqa: NPY002
    random.seed(seed)


def _told(error: BaseException) -> str:
    # The name of a file may hold bytes that are no text, and that pandas would refuse.
    return f"{type(error).__name__}: {error}".encode(errors="backslashreplace").decode()


def _warnings(caught: list[warnings.WarningMessage], where: str = "") -> list[Problem]:
    """Takes them from the list, each message once."""
    relevant = [warning for warning in caught if not issubclass(warning.category, _INCIDENTAL_WARNINGS)]
    messages = dict.fromkeys(f"{where}{warning.category.__name__}: {warning.message}" for warning in relevant)
    caught.clear()
    return [Problem("warning", None, message) for message in messages]

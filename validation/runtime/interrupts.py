"""Ctrl-C at random moments of every estimator's work, of saving and of a stored study.

One child process repeats a job until it is signalled. It must then get KeyboardInterrupt, find its files whole and the
process's settings as they were, and do the job again with the result of an uninterrupted run.
"""

import multiprocessing
import os
import signal
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_info, threadpool_limits

import rifle_cvx as rc
from rifle_cvx import diagnostics as dx
from validation.harness.bench import Bench, Task, grid
from validation.harness.datasets import Datasets
from validation.harness.report import markdown

CLEAN = "clean"
# Long enough to compile every kernel on a busy machine.
_PATIENCE_SECONDS = 600


def _sample(n: int, rng: np.random.Generator) -> pd.DataFrame:
    table = pd.DataFrame(rng.normal(size=(n, 4)) + rng.normal(size=(n, 1)), columns=list("abcd"))
    outcome = table["a"] + table["b"] ** 2 + rng.normal(size=n)
    return table.mask(rng.random(table.shape) < 0.2).assign(y=outcome)


class Job:
    """`run` is interrupted. `recover` must then give what `run` gives when it is left alone."""

    def __init__(self, table: pd.DataFrame, folder: Path) -> None:
        self.X = table.drop(columns="y")
        self.y = table["y"]
        self.folder = folder

    def run(self) -> np.ndarray:
        raise NotImplementedError

    def recover(self) -> np.ndarray:
        return self.run()


class Fit(Job):
    """The same estimator is fitted again, so that nothing of an interrupted fit may linger in it."""

    def __init__(self, estimator: Callable[[], Any], classes: int, table: pd.DataFrame, folder: Path) -> None:
        super().__init__(table, folder)
        self.model = estimator()
        if classes:
            self.y = pd.qcut(self.y, classes, labels=False)

    def run(self) -> np.ndarray:
        self.model.fit(self.X, self.y)
        method = next(name for name in ("predict_proba", "predict", "transform") if hasattr(self.model, name))
        return np.asarray(getattr(self.model, method)(self.X))


class MultipleImputation(Job):
    def run(self) -> np.ndarray:
        return np.array([np.asarray(table) for table in rc.multiple_impute(self.X.assign(y=self.y), 3)])


class Save(Job):
    """A good model file is replaced over and over."""

    def __init__(self, table: pd.DataFrame, folder: Path) -> None:
        super().__init__(table, folder)
        self.model = rc.RobustRegressor().fit(self.X, self.y)
        self.path = folder / "model.rifle"

    def run(self) -> np.ndarray:
        self.model.save(self.path)
        return self.recover()

    def recover(self) -> np.ndarray:
        return rc.load(self.path).predict(self.X)


class StoredStudy(Job):
    def run(self) -> np.ndarray:
        (self.folder / "study.jsonl").unlink(missing_ok=True)
        return self.recover()

    def recover(self) -> np.ndarray:
        methods = {"regressor": partial(_slopes, rc.RobustRegressor), "classifier": partial(_slopes, _Signs)}
        study = dx.simulate(_sample, methods, n=60, replications=4, store=self.folder / "study.jsonl", progress=False)
        if len(study.failures):
            raise RuntimeError(f"the study holds a failure: {study.failures['message'].iloc[0]}")
        return study.estimates["estimate"].to_numpy()


class _Signs(rc.RobustClassifier):
    def fit(self, X: pd.DataFrame, y: pd.Series) -> rc.RobustClassifier:
        return super().fit(X, y > y.median())


def _slopes(estimator: Callable[[], Any], table: pd.DataFrame) -> dict[str, float]:
    model = estimator().fit(table.drop(columns="y"), table["y"])
    return dict(zip(model.terms_, np.ravel(model.coef_), strict=True))


JOBS: dict[str, Callable[[pd.DataFrame, Path], Job]] = {
    "RobustRegressor": partial(Fit, rc.RobustRegressor, 0),
    "RobustRegressor, by CVXPY": partial(Fit, partial(rc.RobustRegressor, solver="cvxpy-dual"), 0),
    "RobustClassifier": partial(Fit, rc.RobustClassifier, 4),
    "RobustGLM": partial(Fit, partial(rc.RobustGLM, loss="logistic"), 2),
    "RobustImputer": partial(Fit, rc.RobustImputer, 0),
    "EnsembleRegressor": partial(Fit, rc.EnsembleRegressor, 0),
    "EnsembleClassifier": partial(Fit, rc.EnsembleClassifier, 2),
    "multiple_impute": MultipleImputation,
    "save and load": Save,
    "stored study": StoredStudy,
}


def _settings() -> dict[str, object]:
    return {
        "warning filters": list(warnings.filters),
        "thread limits": [library["num_threads"] for library in threadpool_info()],
        "signal handler": signal.getsignal(signal.SIGINT),
    }


class Rehearsed:
    """A job, with the result and the seconds of an uninterrupted run."""

    def __init__(self, job: Job) -> None:
        self.job = job
        job.run()  # Loads the kernels.
        start = time.perf_counter()
        self.expected = job.run()
        self.seconds = time.perf_counter() - start

    def outcome(self, parent: Connection) -> str:
        before = _settings()
        try:
            parent.send(self.seconds)
            while not parent.poll():
                self.job.run()
            time.sleep(0.2)  # The parent has signalled, and the signal may still be on its way.
            return "the interrupt was lost"
        except KeyboardInterrupt:
            pass
        finally:
            parent.recv()
        if changed := [name for name, value in _settings().items() if value != before[name]]:
            return f"changed the {changed[0]}"
        if list(self.job.folder.glob(".*")):
            return "left a partial file"
        if not np.allclose(self.job.recover(), self.expected, rtol=1e-9, atol=1e-12):
            return "another result afterwards"
        return CLEAN


def _serve(parent: Connection, rows: int) -> None:
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background shell would have it ignored.
    table = _sample(rows, np.random.default_rng(0))
    rehearsed: dict[tuple[str, int], Rehearsed] = {}
    with tempfile.TemporaryDirectory() as root:
        for name, threads in iter(parent.recv, None):
            with threadpool_limits(threads):
                if (name, threads) not in rehearsed:
                    rehearsed[name, threads] = Rehearsed(JOBS[name](table, Path(tempfile.mkdtemp(dir=root))))
                try:
                    parent.send(rehearsed[name, threads].outcome(parent))
                except Exception as error:
                    parent.send(f"{type(error).__name__}: {error}")


class Child:
    """The process that is interrupted. It is started when needed, and again after a crash."""

    def __init__(self, rows: int) -> None:
        self._rows = rows
        self._process: Any = None

    def interrupted(self, datasets: Datasets, job: str, threads: int, trial: int) -> Task:
        if self._process is None:
            self._start()
        moment = np.random.default_rng([list(JOBS).index(job), threads, trial]).random()
        try:
            self._connection.send((job, threads))
            time.sleep(moment * self._answer())
            os.kill(self._process.pid, signal.SIGINT)
            self._connection.send("signalled")
            return {"outcome": self._answer()}
        except (EOFError, OSError):
            return {"outcome": f"crashed or hung, with exit status {self._ended(1)}"}

    def close(self) -> int:
        """Its exit status."""
        if self._process is None:
            return 0
        self._connection.send(None)
        return self._ended(_PATIENCE_SECONDS)

    def _start(self) -> None:
        context = multiprocessing.get_context("spawn")
        self._connection, far_end = context.Pipe()
        self._process = context.Process(target=_serve, args=(far_end, self._rows), daemon=True)
        self._process.start()
        far_end.close()

    def _answer(self) -> Any:
        if not self._connection.poll(_PATIENCE_SECONDS):
            raise TimeoutError
        return self._connection.recv()

    def _ended(self, seconds: float) -> int:
        process = self._process
        self._process = None
        process.join(seconds)
        process.kill()
        process.join()
        return process.exitcode


def run(bench: Bench) -> str:
    child = Child(rows=bench.pick(200, 60))
    tasks = grid(job=JOBS, threads=bench.pick([1, 2], [1]), trial=range(bench.pick(10, 1)))
    trials = bench.table(child.interrupted, tasks)
    if status := child.close():
        bench.failures.append(f"interrupts: the child process ended with exit status {status}")
    trials["clean"] = trials["outcome"] == CLEAN
    for trial in trials[~trials["clean"]].itertuples():
        bench.failures.append(f"interrupts at job={trial.job}, trial={trial.trial}: {trial.outcome}")
    counts = trials.groupby("job", sort=False)["clean"].agg(["size", "sum"])
    counts.loc["all"] = counts.sum()
    return markdown(counts.set_axis(["interrupts", "stopped cleanly"], axis=1))

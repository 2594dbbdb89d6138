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

# The outcome of a trial in which nothing went wrong.
CLEAN = "clean"
# Long enough to compile every kernel on a busy machine.
_TIMEOUT_SECONDS = 600


def _sample(n: int, rng: np.random.Generator) -> pd.DataFrame:
    """Draw four correlated predictors with 20% MCAR, and a complete outcome that is nonlinear in one of them."""
    table = pd.DataFrame(rng.normal(size=(n, 4)) + rng.normal(size=(n, 1)), columns=list("abcd"))
    outcome = table["a"] + table["b"] ** 2 + rng.normal(size=n)
    return table.mask(rng.random(table.shape) < 0.2).assign(y=outcome)


class InterruptibleJob:
    """Work to interrupt. After an interrupted `run`, `recover` must give the result of an uninterrupted one."""

    def __init__(self, table: pd.DataFrame, folder: Path) -> None:
        self.X = table.drop(columns="y")
        self.y = table["y"]
        self.folder = folder

    def run(self) -> np.ndarray:
        """Do the work, and return its result."""
        raise NotImplementedError

    def recover(self) -> np.ndarray:
        """Get the result after an interrupt, as a user would."""
        return self.run()


class FitJob(InterruptibleJob):
    """Fitting an estimator. The same one is fitted again, to show that nothing of an interrupted fit lingers in it.

    The outcome is cut into `n_classes` classes, or left continuous if that is 0.
    """

    def __init__(self, estimator: Callable[[], Any], n_classes: int, table: pd.DataFrame, folder: Path) -> None:
        super().__init__(table, folder)
        self.model = estimator()
        if n_classes:
            self.y = pd.qcut(self.y, n_classes, labels=False)

    def run(self) -> np.ndarray:
        """Fit, and return the predictions or the imputed table."""
        self.model.fit(self.X, self.y)
        method = next(name for name in ("predict_proba", "predict", "transform") if hasattr(self.model, name))
        return np.asarray(getattr(self.model, method)(self.X))


class MultipleImputationJob(InterruptibleJob):
    """Drawing three imputed data sets."""

    def run(self) -> np.ndarray:
        """Return the imputed data sets."""
        return np.array([np.asarray(table) for table in rc.multiple_impute(self.X.assign(y=self.y), 3)])


class SaveJob(InterruptibleJob):
    """Replacing a good model file over and over. It must always stay readable."""

    def __init__(self, table: pd.DataFrame, folder: Path) -> None:
        super().__init__(table, folder)
        self.model = rc.RobustRegressor().fit(self.X, self.y)
        self.path = folder / "model.rifle"

    def run(self) -> np.ndarray:
        """Save the model, and predict from the file."""
        self.model.save(self.path)
        return self.recover()

    def recover(self) -> np.ndarray:
        """Predict from the file as it is."""
        return rc.load(self.path).predict(self.X)


class StoredStudyJob(InterruptibleJob):
    """Running a simulation with a store, from which it must resume."""

    def run(self) -> np.ndarray:
        """Run the simulation from the start."""
        (self.folder / "study.jsonl").unlink(missing_ok=True)
        return self.recover()

    def recover(self) -> np.ndarray:
        """Run whatever the store lacks, and return the estimates."""
        methods = {
            "regressor": partial(_slopes, rc.RobustRegressor),
            "classifier": partial(_slopes, _MedianSplitClassifier),
        }
        study = dx.simulate(_sample, methods, n=60, replications=4, store=self.folder / "study.jsonl", progress=False)
        if len(study.failures):
            raise RuntimeError(f"the study holds a failure: {study.failures['message'].iloc[0]}")
        return study.estimates["estimate"].to_numpy()


class _MedianSplitClassifier(rc.RobustClassifier):
    """A classifier of whether the outcome is above its median."""

    def fit(self, X: pd.DataFrame, y: pd.Series) -> rc.RobustClassifier:
        return super().fit(X, y > y.median())


def _slopes(estimator: Callable[[], Any], table: pd.DataFrame) -> dict[str, float]:
    """Fit an estimator, and return its coefficients by term."""
    model = estimator().fit(table.drop(columns="y"), table["y"])
    return dict(zip(model.terms_, np.ravel(model.coef_), strict=True))


JOBS: dict[str, Callable[[pd.DataFrame, Path], InterruptibleJob]] = {
    "RobustRegressor": partial(FitJob, rc.RobustRegressor, 0),
    "RobustRegressor, by CVXPY": partial(FitJob, partial(rc.RobustRegressor, solver="cvxpy-dual"), 0),
    "RobustClassifier": partial(FitJob, rc.RobustClassifier, 4),
    "RobustGLM": partial(FitJob, partial(rc.RobustGLM, loss="logistic"), 2),
    "RobustImputer": partial(FitJob, rc.RobustImputer, 0),
    "EnsembleRegressor": partial(FitJob, rc.EnsembleRegressor, 0),
    "EnsembleClassifier": partial(FitJob, rc.EnsembleClassifier, 2),
    "multiple_impute": MultipleImputationJob,
    "save and load": SaveJob,
    "stored study": StoredStudyJob,
}


def _process_settings() -> dict[str, object]:
    """Return the process-wide settings that an interrupted job must leave as they were."""
    return {
        "warning filters": list(warnings.filters),
        "thread limits": [library["num_threads"] for library in threadpool_info()],
        "signal handler": signal.getsignal(signal.SIGINT),
    }


class RehearsedJob:
    """A job, with the result and the seconds of an uninterrupted run."""

    def __init__(self, job: InterruptibleJob) -> None:
        self.job = job
        job.run()  # Loads the kernels.
        start = time.perf_counter()
        self.expected = job.run()
        self.seconds = time.perf_counter() - start

    def outcome(self, parent: Connection) -> str:
        """Repeat the job until the parent interrupts it. Return `CLEAN`, or what went wrong."""
        before = _process_settings()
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
        return self._check_recovery(before)

    def _check_recovery(self, settings_before: dict[str, object]) -> str:
        """Check the process's settings, the job's files, and its result after the interrupt."""
        changed = [name for name, value in _process_settings().items() if value != settings_before[name]]
        if changed:
            return f"changed the {changed[0]}"
        if list(self.job.folder.glob(".*")):
            return "left a partial file"
        if not np.allclose(self.job.recover(), self.expected, rtol=1e-9, atol=1e-12):
            return "another result afterwards"
        return CLEAN


def _serve(parent: Connection, rows: int) -> None:
    """Run in the child process: do one trial for each job that the parent sends, until it sends None."""
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background shell would have it ignored.
    table = _sample(rows, np.random.default_rng(0))
    rehearsed: dict[tuple[str, int], RehearsedJob] = {}
    with tempfile.TemporaryDirectory() as root:
        for name, threads in iter(parent.recv, None):
            with threadpool_limits(threads):
                if (name, threads) not in rehearsed:
                    rehearsed[name, threads] = RehearsedJob(JOBS[name](table, Path(tempfile.mkdtemp(dir=root))))
                try:
                    parent.send(rehearsed[name, threads].outcome(parent))
                except Exception as error:
                    parent.send(f"{type(error).__name__}: {error}")


class InterruptedProcess:
    """The process that is interrupted. It is started when needed, and again after a crash."""

    def __init__(self, rows: int) -> None:
        self._rows = rows
        self._process: Any = None

    def interrupted(self, datasets: Datasets, job: str, threads: int, trial: int) -> Task:
        """Interrupt a job at a random moment of its run, and return the outcome."""
        if self._process is None:
            self._start()
        share_of_run = np.random.default_rng([list(JOBS).index(job), threads, trial]).random()
        try:
            self._connection.send((job, threads))
            run_seconds = self._receive()
            time.sleep(share_of_run * run_seconds)
            os.kill(self._process.pid, signal.SIGINT)
            self._connection.send("signalled")
            return {"outcome": self._receive()}
        except (EOFError, OSError):
            return {"outcome": f"crashed or hung, with exit status {self._wait_for_exit(1)}"}

    def close(self) -> int:
        """Stop the process, and return its exit status."""
        if self._process is None:
            return 0
        self._connection.send(None)
        return self._wait_for_exit(_TIMEOUT_SECONDS)

    def _start(self) -> None:
        context = multiprocessing.get_context("spawn")
        self._connection, child_end = context.Pipe()
        self._process = context.Process(target=_serve, args=(child_end, self._rows), daemon=True)
        self._process.start()
        child_end.close()

    def _receive(self) -> Any:
        """Return the child's next message, or raise TimeoutError if it hangs."""
        if not self._connection.poll(_TIMEOUT_SECONDS):
            raise TimeoutError
        return self._connection.recv()

    def _wait_for_exit(self, seconds: float) -> int:
        """Give the process some seconds to exit, kill it if it has not, and return its exit status."""
        process = self._process
        self._process = None
        process.join(seconds)
        process.kill()
        process.join()
        return process.exitcode


def run(bench: Bench) -> str:
    """Count, for each job, the interrupts and those that stopped it cleanly."""
    child = InterruptedProcess(rows=bench.pick(200, 60))
    tasks = grid(job=JOBS, threads=bench.pick([1, 2], [1]), trial=range(bench.pick(10, 1)))
    trials = bench.table(child.interrupted, tasks)
    status = child.close()
    if status:
        bench.failures.append(f"interrupts: the child process ended with exit status {status}")
    trials["clean"] = trials["outcome"] == CLEAN
    for trial in trials[~trials["clean"]].itertuples():
        bench.failures.append(f"interrupts at job={trial.job}, trial={trial.trial}: {trial.outcome}")
    counts = trials.groupby("job", sort=False)["clean"].agg(["size", "sum"])
    counts.loc["all"] = counts.sum()
    return markdown(counts.set_axis(["interrupts", "stopped cleanly"], axis=1))
